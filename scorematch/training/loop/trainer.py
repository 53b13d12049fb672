"""Lightning's Trainer from a run's settings."""

import inspect
import os
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelSummary, ProgressBar, Timer
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins import ClusterEnvironment, MixedPrecision
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment, TorchElasticEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from scorematch.hooks import accepts
from scorematch.model.building import build, resolve
from scorematch.training import private
from scorematch.training.config.overrides import unknown_key
from scorematch.training.config.schedule import TrainingSchedule
from scorematch.training.config.settings import Settings, Spec, TrainerSettings
from scorematch.training.loop.callbacks import adapted
from scorematch.training.loop.distributed import KeepSignalHandlers, quiet_lightning
from scorematch.training.loop.progress_bar import StepBar


def make_trainer(settings: Settings, folder: Path | None) -> Trainer:
    """The lengths of the run and of its epochs depend on the data, and come later by ``restore_trainer_progress``."""
    passed_on = settings.trainer.others
    known = inspect.signature(Trainer).parameters
    if unknown := passed_on.keys() - known.keys():
        raise ValueError(unknown_key(f"trainer.{min(unknown)}", known=[f"trainer.{name}" for name in known]))

    # Callbacks and loggers may be named in their own section, or in Lightning's way as trainer.callbacks=[...].
    callback_specs = _specs("callbacks", settings.callbacks.others, passed_on.pop("callbacks", ()))
    logger_specs = _specs("logger", settings.logger.others, passed_on.pop("logger", ()))
    callbacks = adapted({name: _build_part(name, spec, Callback, folder) for name, spec in callback_specs.items()})
    loggers = [_build_part(name, spec, Logger, folder) for name, spec in logger_specs.items()]
    plugins = build(_as_list(passed_on.pop("plugins", ())), "trainer.plugins")
    if settings.trainer.enable_progress_bar and not _has(callbacks, ProgressBar):
        callbacks.append(StepBar())

    defaults = {
        "enable_model_summary": _has(callbacks, ModelSummary),
        "default_root_dir": folder,
        "enable_autolog_hparams": False,
    }
    fixed = {
        "callbacks": [KeepSignalHandlers(), *callbacks],
        "logger": loggers or False,
        "fast_dev_run": settings.trainer.fast_dev_run,
        "accumulate_grad_batches": settings.trainer.accumulate_grad_batches,
        "gradient_clip_val": settings.trainer.gradient_clip_val,
        "log_every_n_steps": settings.trainer.log_every_n_steps,
        "check_val_every_n_epoch": None,
        "val_check_interval": 1,
        # The run validates its starting model itself.
        "num_sanity_val_steps": 0,
        "enable_checkpointing": _has(callbacks, Checkpoint),
        "enable_progress_bar": _has(callbacks, ProgressBar),
    }
    arguments = defaults | build(passed_on, "trainer") | _hardware(settings.trainer, plugins) | fixed
    try:
        with quiet_lightning():
            return Trainer(**arguments)
    except (MisconfigurationException, ValueError, TypeError) as error:
        cause = " ".join(str(error).split())
        raise ValueError(f"Lightning refuses the trainer.* keys. Change them to suit this: {cause}") from None


def _has(objects: list[Any], kind: type) -> bool:
    return any(isinstance(item, kind) for item in objects)


def _as_list(value: Any) -> list[Any]:
    if isinstance(value, bool):
        return []
    if isinstance(value, list | tuple):
        return list(value)
    return [value]


def _specs(key: str, section: Spec, from_trainer: Any) -> dict[str, Any]:
    """The specs by their config keys. A section is one spec if it has a ``_target_``, and otherwise holds several."""
    specs = {f"{key}.{name}": spec for name, spec in section.items()}
    if "_target_" in section:
        specs = {key: section}
    for position, spec in enumerate(_as_list(from_trainer)):
        specs[f"trainer.{key}.{position}"] = spec
    return specs


def _build_part(name: str, spec: Any, base: type, folder: Path | None) -> Any:
    """A callback or a logger. One that writes files does so in the run's folder, unless its spec says where."""
    if not isinstance(spec, dict) or "_target_" not in spec:
        raise ValueError(f"{unknown_key(name)} For a class of your own, set {name}._target_=...")
    target = resolve(spec["_target_"], f"{name}._target_")
    if folder is not None:
        places = {"save_dir": folder, "dirpath": folder / "checkpoints" / name.rpartition(".")[2]}
        spec = {key: str(path) for key, path in places.items() if accepts(target, key, by_name=True)} | spec
    built = build(spec, name)
    if not isinstance(built, base):
        raise TypeError(f"{name}._target_ must give a lightning.pytorch {base.__name__}, not {type(built)}.")
    return built


def _hardware(settings: TrainerSettings, plugins: list[Any]) -> dict[str, Any]:
    """The Trainer's arguments for devices, processes and precision."""
    devices = settings.devices
    nodes = settings.num_nodes
    environment: ClusterEnvironment | None = LightningEnvironment()
    if torch.distributed.is_available() and torch.distributed.is_torchelastic_launched():
        # This comes first, as srun may have started torchrun.
        devices = int(os.environ["LOCAL_WORLD_SIZE"])
        nodes = int(os.environ["WORLD_SIZE"]) // devices
        if settings.strategy != "auto":
            environment = TorchElasticEnvironment()
    elif settings.strategy != "auto" and SLURMEnvironment.detect() and int(os.environ["SLURM_NTASKS"]) > 1:
        nodes = int(os.environ.get("SLURM_NNODES", nodes))
        if not isinstance(devices, list):
            devices = int(os.environ["SLURM_NTASKS"]) // nodes
        # Lightning's own requeueing would write a checkpoint that resume cannot use.
        environment = SLURMEnvironment(auto_requeue=False)
    elif settings.strategy != "auto" and not SLURMEnvironment.detect():
        # Lightning also knows LSF and MPI.
        environment = None
    # Without CUDA, Lightning takes "gpu" to mean Apple's MPS.
    if settings.accelerator == "gpu" and not torch.cuda.is_available() and torch.backends.mps.is_available():
        raise ValueError(
            "trainer=gpu cannot work on this Mac: its GPU (MPS) has no float64, which a model's preprocessing needs. "
            "Leave out trainer=gpu and trainer.accelerator, to train on the CPU."
        )
    on_cpu = settings.accelerator == "cpu" or not torch.cuda.is_available()
    if settings.strategy == "auto" and nodes * _device_count(devices, on_cpu) > 1:
        raise ValueError("More than one process needs DDP. Add trainer=ddp, or trainer.strategy=ddp.")

    if environment is not None and not _has(plugins, ClusterEnvironment):
        plugins.append(environment)

    # Lightning is told only of mixed precision. A float64 run is simply one whose energy is float64.
    precision = None
    if settings.precision == "16-mixed" and on_cpu:
        # Lightning would switch to bfloat16.
        plugins.append(MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu")))
    elif settings.precision.endswith("mixed"):
        precision = settings.precision

    accelerator = settings.accelerator
    if accelerator == "auto" and on_cpu:
        accelerator = "cpu"
    return {
        "accelerator": accelerator,
        "strategy": settings.strategy,
        "devices": devices,
        "num_nodes": nodes,
        "precision": precision,
        "plugins": plugins,
    }


def _device_count(devices: int | list[int] | str, on_cpu: bool) -> int:
    """How many devices a node uses. "auto" and -1 mean every GPU."""
    if isinstance(devices, list) and devices:
        return len(devices)
    if isinstance(devices, int) and devices > 0:
        return devices
    return 1 if on_cpu else torch.cuda.device_count()


def restore_trainer_progress(
    trainer: Trainer, schedule: TrainingSchedule, step: int, state: dict[str, Any] | None
) -> None:
    """Give the Trainer the schedule, and put it at a step of that, with what ``trainer_state`` stored there.

    Lightning's own checkpoints replay or skip a validation, depending on where in an epoch they were written.
    Setting its counters continues a run exactly.
    """
    private.set_loop_limits(trainer, schedule.max_steps, schedule.max_epochs)
    trainer.limit_train_batches = 1.0
    trainer.check_val_every_n_epoch = None
    trainer.val_check_interval = schedule.batches_in(schedule.val_interval)
    private.set_loop_counters(trainer, schedule.epoch_after(step).number, schedule.batches_in(step), step)
    if state:
        trainer.precision_plugin.load_state_dict(state["precision"])
        for callback in _stateful_callbacks(trainer):
            if stored := state["callbacks"].get(callback.state_key):
                callback.load_state_dict(stored)


def trainer_state(trainer: Trainer) -> dict[str, Any]:
    """The state of the gradient scaler and of the callbacks, for a checkpoint."""
    callbacks = {callback.state_key: callback.state_dict() for callback in _stateful_callbacks(trainer)}
    return {"precision": trainer.precision_plugin.state_dict(), "callbacks": callbacks}


def _stateful_callbacks(trainer: Trainer) -> list[Callback]:
    # The timer starts afresh after each resumption, so that a run which reached trainer.max_time can go on.
    return [callback for callback in private.callbacks_of(trainer) if not isinstance(callback, Timer)]
