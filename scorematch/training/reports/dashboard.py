"""What a run shows while it goes: TensorBoard events and figure files."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from matplotlib.figure import Figure
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from scorematch.model.fitted import FittedModel
from scorematch.training.held_out import seeded
from scorematch.training.reports import figures
from scorematch.training.reports.run_folder import RunFolder
from scorematch.training.reports.run_log import log

_FIGURE_SAMPLES, _FIGURE_IMAGES = 512, 64


class Dashboard:
    """Does nothing without a folder. Events from ``first_step`` on, left by an interrupted run, are replaced."""

    def __init__(self, folder: RunFolder | None, tensorboard: bool, first_step: int) -> None:
        self.folder = folder
        self.writer = SummaryWriter(str(folder.events), purge_step=first_step) if folder and tensorboard else None

    def scalars(self, values: Mapping[str, float], step: int) -> None:
        if self.writer:
            for name, value in values.items():
                self.writer.add_scalar(name, value, step)

    def figure(self, name: str, figure: Figure, step: int) -> None:
        if self.folder:
            self.folder.figures.mkdir(exist_ok=True)
            figure.savefig(self.folder.figures / f"{name}.png")
        if self.writer:
            self.writer.add_figure(f"figures/{name}", figure, step, close=False)

    def draw(self, model: FittedModel, rows: Tensor, step: int, final: bool) -> None:
        """Tables get samples only at the end, as chains cost far more than a grid."""
        if self.folder is None:
            return
        if len(model.shape) > 1:
            images = rows.reshape(-1, *model.shape)
            self.figure("samples", figures.images_figure(images, _samples(model, _FIGURE_IMAGES, final)), step)
            return
        self.figure("density", figures.density_figure(model, rows), step)
        if final and rows.shape[1] > 2:
            samples = _samples(model, _FIGURE_SAMPLES, final)
            self.figure("marginals", figures.marginals_figure(rows, samples, model.columns), step)
            self.figure("pairs", figures.pairs_figure(rows, samples, model.columns), step)

    def hyperparameters(self, config: Mapping[str, Any], metrics: dict[str, float], step: int) -> None:
        if self.writer:
            # add_hparams would open a second run in a folder of its own.
            for summary in hparams(dict(_flattened(config)), metrics):
                self.writer._get_file_writer().add_summary(summary)
            self.scalars(metrics, step)

    def flush(self) -> None:
        if self.writer:
            self.writer.flush()

    def close(self) -> None:
        if self.writer:
            self.writer.close()


def _samples(model: FittedModel, n: int, final: bool) -> Tensor:
    with seeded(0, model.starts.device), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        drawn = model.sample_with_report(n)
    if final and not drawn.report.mixed:
        log.info("The short chains behind the figures have not mixed; scorematch-sample can run longer ones.")
    return drawn.values.cpu()


def _flattened(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in config.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key}", value if isinstance(value, bool | int | float | str) else str(value)
