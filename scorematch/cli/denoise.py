"""scorematch-denoise."""

from pathlib import Path
from typing import ClassVar, Literal

from omegaconf import DictConfig

from scorematch import progress
from scorematch.cli.command import launch
from scorematch.denoising.denoiser import denoise
from scorematch.schema import Section, Seed, Size
from scorematch.training.config.overrides import resolved
from scorematch.training.config.settings import TraceSettings, validated
from scorematch.training.steps.configured_loss import build_trace


class _Data(Section):
    path: str
    """A PNG, a TIFF, another image file or a .npy file: grey or colour, with one page or many."""


class _Settings(Section):
    forwarded_to: ClassVar[str] = "scorematch.denoise"

    data: _Data
    """The noisy image."""
    sigma: float | None
    """The noise's standard deviation. By default it is estimated. An image file's integers are scaled to run from 0
    to 1. For photon counts, which are not scaled, it is the camera's read noise."""
    noise: Literal["gaussian", "poisson"]
    gain: float
    offset: float
    stack: bool
    """Whether the first axis of a .npy file counts pages. An image file says so itself."""
    output: str | None
    """A .png, .tif or .npy file for the result. By default it is NAME-denoised, in a format that holds the input."""
    steps: Size | None
    patch: Size | None
    width: Size
    dilations: list[Size]
    learning_rate: float
    trace: TraceSettings
    """How training gets the trace of the Hessian."""
    seed: Seed


def _denoise(config: DictConfig) -> None:
    settings = validated(_Settings, resolved(config))

    from scorematch.denoising.images import outputs_for, read_image, write_results

    source = Path(settings.data.path).expanduser()
    picture = read_image(source, settings.stack, counts=settings.noise == "poisson")
    outputs = outputs_for(source, picture, settings.output)
    options = settings.model_dump(exclude={"data", "output", "stack", "trace"})
    with progress.shown():
        result = denoise(picture.values(), stack=True, trace=build_trace(settings.trace), **options)
    write_results(outputs, picture, result)
    if settings.sigma is None and settings.noise == "gaussian":
        print(f"The noise is estimated at sigma={result.sigma:.3g}. SURE relies on that.")
    print(f"{result}\nWrote {', '.join(map(str, outputs))}.")


def main() -> None:
    """Remove Gaussian noise or photon noise from one image."""
    launch("denoise", _denoise, _Settings)


if __name__ == "__main__":
    main()
