"""The schema of a run's config: each key's type, and the description that ``--help`` prints.

The values are in configs/. The data options, with their defaults, are in ``scorematch/data/options.py``.
"""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar, get_args

from pydantic import ConfigDict, Field, ValidationError, field_validator, model_validator
from pydantic_core import ErrorDetails

from scorematch.data.options import LoadingOptions, PreprocessingOptions, ReaderOptions
from scorematch.schema import Count, Names, NonNegative, Positive, Section, Seed, Share, Size

Portion = Size | Annotated[float, Field(gt=0, le=1)]
"""As in Lightning, a whole number is a count and a fraction is a share."""
Spec = dict[str, Any]
"""A class's dotted path under ``_target_``, beside its arguments."""
Schema = TypeVar("Schema", bound=Section)

_PRECISIONS = {"32": "32-true", "64": "64-true", "16": "16-mixed", "bf16": "bf16-mixed"}
_TRAIN_HELP = "Run scorematch-train --help to see the keys."


class _RefusalError(Exception):
    """Passes through pydantic, which would reword a ValueError."""


class OpenSection(Section):
    """A section whose other keys are meant for a class, which checks them."""

    model_config = ConfigDict(extra="allow")

    @property
    def others(self) -> Spec:
        """The keys that are not fields, except those set to null."""
        extra = self.model_extra or {}
        return {key: value for key, value in extra.items() if value is not None}


class ReaderSettings(ReaderOptions):
    """A file, and how to read it."""

    path: str | None = None
    """The file to read: delimited text, a workbook, Parquet, .npy, .npz or .pt. A run also takes a folder of
    pictures, whose subfolders are classes."""
    exclude: Names = None

    @property
    def options(self) -> dict[str, Any]:
        """The keyword arguments for ``read_table`` that say how the file is laid out."""
        return self.model_dump(include=set(ReaderOptions.model_fields), exclude_none=True)


class DataSettings(OpenSection, LoadingOptions, ReaderSettings):
    """Where a run's rows come from. With ``_target_``, the other keys are the arguments of the user's class."""

    model_config = ConfigDict(extra="allow")

    source: Literal["faithful", "digits", "file", "gaussian", "two_modes", "far_modes", "ring", "banana"]
    """The kind of data. The choice of data=NAME sets it."""
    val_path: str | None = None
    """A file of validation rows. Without it, data.val_fraction of the rows are held out."""
    test_path: str | None = None
    """A file of test rows. Without it, data.test_fraction of the rows are held out."""
    columns: Names = None
    given: bool | Names = None
    """The columns or keys that hold the conditions c, to fit p(x | c). Set it to true for a Dataset of (x, c) items."""
    weights: str | None = None
    """The column that holds the rows' weights."""
    dim: Size = 2
    """The number of columns of synthetic data."""
    rows: Size = 4000
    """The number of synthetic rows to draw."""
    outliers: Share = 0.0
    """The share of the synthetic rows that is replaced by uniform draws on [-20, 20]."""
    measurement_noise: NonNegative = 0.0
    """The standard deviation of Gaussian noise that is added once to synthetic rows."""

    @model_validator(mode="after")
    def _others_need_a_target(self) -> Self:
        if self.others and "_target_" not in self.others:
            raise _RefusalError(f"Unknown key data.{next(iter(self.others))}. {_TRAIN_HELP}")
        return self


class LossSettings(Section):
    """One of the built-in losses. Each uses only some of the keys."""

    rule: Literal["hyvarinen", "logcosh", "radial", "kernel", "denoising"]
    """The kind of loss. The choice of loss=NAME sets it."""
    log_weight: Annotated[float, Field(ge=0, le=1)] = 0.0
    """The share of the negative log-likelihood in the loss, from 0 to 1. It needs a normalised model."""
    compile: bool = False
    """Whether to speed the loss up with torch.compile, which takes a while at the start."""
    scale: Positive | Literal["auto"] = "auto"
    """The size of ∇log p, in the model's coordinates, beyond which log-cosh grows linearly and so resists outliers.
    auto takes a multiple of its median size."""
    function: str | None = None
    """The dotted path of your concave function: psi(t) for loss=radial, or k(x, y) for loss=kernel."""
    sigma: Positive | None = None
    """The standard deviation of the denoising loss's noise, in the model's coordinates. With null, the loss covers all
    the levels of a noise-conditional energy."""
    antithetic: bool = True
    """Whether to use each noise vector with both signs, which lowers the denoising loss's variance."""
    coupling: NonNegative = 0.0
    """The weight of a term that ties the noise levels together, so that the energy has the modes' weights too."""


class CustomLossSettings(OpenSection):
    """A user's loss. The other keys are its ``_target_`` and arguments, and there are none if it came from Python."""

    rule: Literal["custom"]
    """Says that the loss is the one that loss._target_ names. The choice of loss=custom sets it."""


AnyLossSettings = Annotated[LossSettings | CustomLossSettings, Field(discriminator="rule")]
_RULES = (*get_args(LossSettings.model_fields["rule"].annotation), "custom")


class DiffusionSettings(Section):
    """Training at every noise level, after which ``log_prob`` and ``sample`` come from the probability flow."""

    enabled: bool | Literal["auto"] = False
    """Whether to train a diffusion model. auto does so if the energy has noise levels and the loss is built in."""
    coupling: NonNegative | Literal["auto"] = "auto"
    """The weight of a term that ties the noise levels together, so that the energy itself has the modes' weights. It
    is for Theorem 1's losses, and loss=multiscale has loss.coupling. auto is 1, or 0 for model=diffusion on a sphere
    or a torus of up to two dimensions, where its many kernels tie the levels by themselves."""
    max_weight: Positive = 1.0
    """Each noise level σ counts 1 + σ² times in the loss, but at most this many. More than 1 favours large shapes."""
    min_rows: Count = 0
    """With fewer rows than this, the run takes model=stack and its recipe instead, or in a box model=bounded. The
    default for conditions sets it."""


class TraceSettings(Section):
    """How the loss gets the trace of the Hessian."""

    method: Literal["exact", "hutchinson"]
    """Whether the trace is exact or estimated. The choice of trace=NAME sets it."""
    probes: Size = 1
    """Random directions for each row. More of them lower the estimate's variance, and take longer."""
    distribution: Literal["rademacher", "gaussian", "sphere"] = "rademacher"
    """What the directions are drawn from: rademacher (random signs), gaussian or sphere."""


class TrainerSettings(OpenSection):
    """The other keys go to Lightning's Trainer as they are."""

    other_keys: ClassVar[str] = "An argument of Lightning's Trainer, which gets it as it is."

    max_steps: Count | Literal[-1]
    """The number of optimiser steps. Early stopping may end the run sooner."""
    max_epochs: Size | None
    """The number of passes over the training rows. If it is set, it replaces trainer.max_steps."""
    min_steps: Count | None = None
    """The number of steps before which the run does not stop early."""
    min_epochs: Count | None = None
    """The number of epochs before which the run does not stop early."""
    val_check_interval: Portion | Literal["auto"]
    """Steps between validations and checkpoints, or a fraction of an epoch. auto is 100 steps, or 10 epochs if that is
    less. For a diffusion model, whose validation costs more, it is 500 steps or 15 epochs."""
    check_val_every_n_epoch: Size | None = None
    """Epochs between validations, if trainer.val_check_interval is auto."""
    limit_train_batches: Portion | None = None
    """The length of an epoch, as a number of batches or as a fraction of a pass."""
    limit_val_batches: Portion | None = None
    """How much of the validation rows to use, as a number of batches or as a fraction."""
    accumulate_grad_batches: Size = 1
    """The number of batches whose gradients make one optimiser step."""
    fast_dev_run: bool | Count = False
    """Takes only this many steps, or one for true, and writes nothing."""
    log_every_n_steps: Size
    """Steps between the logged values of the training loss."""
    schedule: Literal["cosine", "constant"]
    """How the learning rate goes on after warm-up: cosine (down to 0) or constant. A scheduler._target_ replaces it."""
    warmup_steps: Count
    """The number of steps over which the learning rate rises to optimizer.lr."""
    gradient_clip_val: NonNegative | None
    """The norm to which larger gradients are scaled down. With null, they are not clipped."""
    precision: Literal["32-true", "64-true", "bf16-mixed", "16-mixed"]
    """The floating-point precision: 32-true, 64-true, bf16-mixed or 16-mixed."""
    accelerator: Literal["cpu", "gpu", "cuda", "auto"]
    """Where to train: cpu, gpu, or auto for a GPU if there is one."""
    strategy: Literal["auto", "ddp", "ddp_find_unused_parameters_true", "ddp_find_unused_parameters_false"]
    """auto for one process, or ddp for several that share each batch."""
    devices: Size | list[Count] | Literal["auto", -1]
    """The number of processes on each node, or a list of GPUs. torchrun sets its own number."""
    num_nodes: Size
    """The number of machines that DDP runs on."""
    enable_progress_bar: bool
    """Whether to show a progress bar."""
    enable_checkpointing: bool = True
    """Whether to write the checkpoint that resume= needs."""

    @field_validator("precision", mode="before")
    @classmethod
    def _in_full(cls, value: Any) -> Any:
        """Lightning's short names, such as 16, are accepted too."""
        return _PRECISIONS.get(str(value), value)

    @model_validator(mode="before")
    @classmethod
    def _refuse(cls, config: Any) -> Any:
        for key, (applies, reason) in _REFUSALS.items():
            if key in config and applies(config[key]):
                raise _RefusalError(f"trainer.{key}={config[key]} cannot work here: {reason}")
        if config.get("max_steps") == -1 and not config.get("max_epochs"):
            raise _RefusalError("trainer.max_steps=-1 needs trainer.max_epochs, as the schedule needs an end.")
        return config


# For each argument of the Trainer that can break a run: a test for the values that do, and the reason.
_REFUSALS: dict[str, tuple[Callable[[Any], bool], str]] = {
    "strategy": (
        lambda value: value not in get_args(TrainerSettings.model_fields["strategy"].annotation),
        "derivatives need the whole energy in each process, and the model must come back to the caller. Use ddp.",
    ),
    "precision": (
        lambda value: value in ("16-true", "bf16-true"),
        "16-bit weights lose the small steps that second derivatives give. Use 16-mixed or bf16-mixed.",
    ),
    "accelerator": (lambda value: value in ("mps", "tpu"), "a model's preprocessing needs float64. Use cpu or cuda."),
    "limit_val_batches": (
        lambda value: value == 0,
        "validation chooses the model that is kept. To validate rarely, raise trainer.val_check_interval.",
    ),
    "val_check_interval": (
        lambda value: isinstance(value, Mapping) or ":" in str(value),
        "validating by the clock would make a run unrepeatable. Give a number of steps.",
    ),
    "overfit_batches": (bool, "on a few fixed rows the score has no lower bound. Try trainer.fast_dev_run=20."),
    "sync_batchnorm": (bool, "batch normalisation lets rows interact, which makes the derivatives wrong."),
    "barebones": (bool, "a run needs its validation. Use logger=none callbacks=none."),
    "model_registry": (bool, "it would upload Lightning's checkpoints, and not the run's model.pt."),
}


class LoggerSettings(OpenSection):
    """The other keys are a ``_target_`` and its arguments, or name such specs."""

    tensorboard: bool
    """Whether to write TensorBoard events into the run's folder."""
    csv: bool = False
    """Whether to write the logged values to a CSV file in the run's folder."""


class CallbackSettings(OpenSection):
    """The other keys are as for loggers."""

    patience: Size | None
    """The run stops after this many validations, past warm-up, without a lower loss. null turns this off."""
    tolerance: NonNegative
    """A later model is kept if its validation loss is within this of the lowest so far."""
    significance: NonNegative
    """A trained model is kept only if it beats the starting model by this many paired standard errors."""
    average_decay: Share
    """The decay of the moving average of the weights, which is what is validated and kept. 0 turns it off."""
    figures: Count
    """How many times to draw the figures during the run."""
    check_likelihood: bool = True
    """Whether the summary gives the held-out log-likelihood beside a baseline's, where its constant is cheap."""


class Settings(Section):
    """A run's whole config, as its config.yaml holds it."""

    seed: Seed
    """Decides the split, the starting weights, the order of the batches and all noise."""
    denoise_sigma: Positive | None
    """The standard deviation of the noise in the data. If it is set, the run reports SURE and writes denoised.csv."""
    data: DataSettings
    """Where the rows come from, and how they are split and put into batches."""
    preprocessing: PreprocessingOptions
    """How the rows are cleaned and mapped to the model's coordinates."""
    # This is empty for a module that was passed to fit.
    model: Spec
    """The energy to fit. Its sizes are filled in from the data."""
    # This is empty for a domain with the user's code that was passed to fit.
    domain: Spec | None = None
    """The set that the rows lie in, if it is not all of R^d. Choosing one also chooses a model that suits it."""
    loss: AnyLossSettings
    """What training minimises, and validation measures."""
    trace: TraceSettings
    """How the training loss gets the trace of the Hessian."""
    # Runs of formats 1 and 2 lack this section, and are no diffusions.
    diffusion: DiffusionSettings = DiffusionSettings()
    """Training at every noise level, which gives separate modes their right weights."""
    optimizer: Spec
    """A torch optimiser. Pass any other argument of its class as +optimizer.name=value."""
    scheduler: Spec = Field(default_factory=dict)
    """A torch scheduler of the learning rate, in place of trainer.warmup_steps and trainer.schedule."""
    trainer: TrainerSettings
    """The run's length and hardware. Most other arguments of Lightning's Trainer can be set here too, and one that
    cannot work is refused with the reason."""
    logger: LoggerSettings
    """Where the logged values go. Add any Lightning logger as logger.NAME._target_=..."""
    callbacks: CallbackSettings
    """Early stopping, weight averaging and figures. Add any Lightning callback as callbacks.NAME._target_=..."""


def validated(schema: type[Schema], config: Mapping[str, Any]) -> Schema:
    """The config as a typed object, or a one-line error that names the first bad key."""
    try:
        return schema.model_validate(config)
    except _RefusalError as error:
        raise ValueError(str(error)) from None
    except ValidationError as error:
        # Only a run's settings can come from Python, where "--help" alone would mean nothing.
        advice = _TRAIN_HELP if issubclass(schema, Settings) else "Run with --help to see the keys."
        raise ValueError(_short_message(error.errors(), advice)) from None


def _short_message(problems: list[ErrorDetails], advice: str) -> str:
    first = problems[0]
    key = _key_of(first)
    if first["type"] == "extra_forbidden":
        return f"Unknown key {key}. {advice}"
    if first["type"] == "missing":
        return f"The key {key} is missing. Give it a value."
    # The next two come from the choice between the built-in and the custom losses' schemas.
    if first["type"] == "union_tag_not_found":
        return "The key loss.rule is missing. Give it a value."
    if first["type"] == "union_tag_invalid":
        rules = ", ".join(map(repr, _RULES[:-1]))
        return f"Bad value {first['input']['rule']!r} for loss.rule: it should be {rules} or {_RULES[-1]!r}."
    # A union gives one complaint for each of its members.
    complaints = [problem["msg"] for problem in problems if _key_of(problem) == key]
    wanted = dict.fromkeys(complaint.removeprefix("Input should be ") for complaint in complaints)
    return f"Bad value {first['input']!r} for {key}: it should be {', or '.join(wanted)}."


def _key_of(problem: ErrorDetails) -> str:
    """The section and key that a problem is about, without any deeper place inside the value."""
    location = list(problem["loc"])
    # pydantic puts the rule between "loss" and the key, to say which of the two schemas it used.
    if len(location) > 2 and location[0] == "loss" and location[1] in _RULES:
        del location[1]
    return ".".join(map(str, location[:2]))
