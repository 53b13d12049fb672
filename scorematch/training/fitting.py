"""The whole job, shared by ``sm.fit`` and ``scorematch-train``."""

import os
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import torch
from torch import nn

from scorematch.data.tables.writing import write_csv
from scorematch.model.fitted import FittedModel
from scorematch.training.assembly import assemble
from scorematch.training.composition import compose_config
from scorematch.training.held_out import seeded
from scorematch.training.job import DivergenceError, Job
from scorematch.training.launching import make_trainer, train
from scorematch.training.reports import figures, summary
from scorematch.training.reports.dashboard import Dashboard
from scorematch.training.reports.run_folder import RunFolder
from scorematch.training.reports.run_log import RunLog, log
from scorematch.training.resuming import PATH_KEYS, resumed_config, with_data_paths
from scorematch.training.settings import Settings, validated
from scorematch.training.sources import load_data


def fit(
    data: Any = None,
    val: Any = None,
    overrides: Sequence[str] = (),
    *,
    energy: nn.Module | None = None,
    folder: str | os.PathLike[str] | None = None,
) -> FittedModel:
    """Fit an energy to rows, by the same code as ``scorematch-train``.

    Args:
        data: An array, tensor, DataFrame, Dataset or path. None takes the data that the config names.
        val: Validation rows. Without them, some of ``data`` is held out.
        overrides: Config overrides as on the command line, such as ``["loss=logcosh", "seed=1"]``.
        energy: A module of your own to train in place, instead of the config's model.
        folder: Where to write the run. Without it nothing is written.
    """
    if isinstance(overrides, str) or not all(isinstance(item, str) for item in overrides or ()):
        raise TypeError('overrides must be a list of strings, such as ["loss=logcosh", "seed=1"].')
    overrides = list(overrides or ())
    keys = {item.partition("=")[0] for item in overrides}
    if any(key.startswith("hydra.") for key in keys):
        raise ValueError("sm.fit takes no hydra.* keys. To write the run to disk, pass folder=...")
    implied = ["data=file"] if data is not None and not keys & {"data", "resume"} else []
    return run(compose_config(implied + with_data_paths(overrides)), overrides, folder, data, val, energy)


def run(
    config: dict[str, Any],
    overrides: Sequence[str],
    folder: str | os.PathLike[str] | None,
    data: Any = None,
    val: Any = None,
    energy: nn.Module | None = None,
) -> FittedModel:
    resume, trust = config.pop("resume"), config.pop("trust")
    place = RunFolder(str(resume)) if resume is not None else RunFolder(folder) if folder is not None else None
    if place and resume is not None:
        config = resumed_config(place, config, overrides, trust is True, energy is not None)
    settings = validated(Settings, config)
    data, val = _pin_paths(settings, data, val)
    if energy is not None:
        settings.model = {}
    trainer = make_trainer(settings.trainer)
    writes = place if trainer.is_global_zero else None
    if writes and resume is None:
        writes.check_unused()

    with (
        RunLog(trainer.is_global_zero) as run_log,
        seeded(settings.seed),
        torch.inference_mode(False),
        torch.enable_grad(),
    ):
        state = place.read_checkpoint() if place and resume is not None else None
        datamodule, truth = load_data(settings, data, val)
        if state and state["fingerprint"] != datamodule.fingerprint:
            raise ValueError(
                f"The data have changed since the run in {resume} began, so it cannot be resumed. "
                "Restore them, point data.path at the original, or start a new run."
            )
        job = assemble(settings, datamodule, truth, energy)
        if state:
            job.restore(state)
            log.info(f"Resuming from step {job.progress.step}.")
        if writes:
            if resume is None:
                writes.claim(settings.model_dump(exclude_unset=True))
            run_log.write_to(writes.log)
        job.folder = writes
        first_step = job.progress.step + 1 if state else 0
        with closing(Dashboard(writes, settings.logger.tensorboard, first_step)) as job.dashboard:
            try:
                if not state:
                    job.validate()
                if not job.progress.finished:
                    train(job, trainer)
            except DivergenceError as error:
                error.model = job.best_model() if job.progress.best_state else None
                raise
            return _finish(job)


def _pin_paths(settings: Settings, data: Any, val: Any) -> tuple[Any, Any]:
    """Move paths into the settings, made absolute so that the run resumes from any folder."""
    if isinstance(data, str | os.PathLike) and settings.data.source == "file":
        settings.data.path, data = os.fspath(data), None
    if isinstance(val, str | os.PathLike):
        settings.data.val_path, val = os.fspath(val), None
    for key in PATH_KEYS:
        if (path := getattr(settings.data, key)) is not None:
            setattr(settings.data, key, str(Path(path).expanduser().absolute()))
    return data, val


def _finish(job: Job) -> FittedModel:
    model, progress, settings = job.best_model(), job.progress, job.settings
    model.metrics = {
        "steps": progress.step,
        "best_step": progress.best_step,
        "seconds": progress.seconds,
        "validation": {
            "rule": job.objective.name,
            "coordinates": model.preprocessing.coordinates,
            "score": progress.best_score,
        },
        "held_out": summary.held_out_metrics(model, job.data),
    }
    if parts := progress.best_parts:
        model.metrics["parts"] = {name: {**part, "curve": progress.curves[name]} for name, part in parts.items()}
    if truth := summary.truth_metrics(model, job.truth, job.objective.kernel):
        model.metrics["truth"] = truth
    if sigma := settings.denoise_sigma:
        model.metrics["denoising"] = summary.denoising_metrics(model, job.data, job.truth, sigma)
    if job.folder:
        model.save(job.folder.model)
        job.folder.write_metrics(model.metrics)
        final = {
            "final/validation_score": progress.best_score,
            "final/held_out_score": model.metrics["held_out"]["model"]["mean"],
        }
        job.dashboard.hyperparameters(settings.model_dump(exclude_unset=True), final, progress.step)
        if sigma:
            noisy = torch.tensor(job.data.table.values[:], dtype=torch.float64)
            cleaned = summary.denoised(model, noisy, sigma)
            write_csv(job.folder.denoised, model.columns, cleaned.numpy())
            job.dashboard.figure("denoising", figures.denoising_figure(noisy, cleaned, model.columns), progress.step)
        if settings.callbacks.figures:
            job.dashboard.draw(model, job.data.train_sample, progress.step, final=True)
    log.info(summary.describe(model.metrics, job.folder, settings.logger.tensorboard))
    return model
