"""The whole job, shared by ``sm.fit`` and ``scorematch-train``. ``run`` lists its stages in order."""

import os
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any, NamedTuple

from lightning import Trainer
from torch import nn

from scorematch.data.sources.processes import reading_together
from scorematch.model.fitted import FittedModel
from scorematch.progress import shown
from scorematch.rules.domains import Domain
from scorematch.rules.traits import Loss, traits_of
from scorematch.threads import shares_cores
from scorematch.training.config.overrides import CONDITIONAL_DEFAULT, compose_config, keys_of, swept_keys
from scorematch.training.config.settings import Settings, validated
from scorematch.training.early_stopping import DivergenceError
from scorematch.training.loop import distributed
from scorematch.training.loop.callbacks import schedule_with_callbacks
from scorematch.training.loop.run_module import RunModule
from scorematch.training.loop.session import RunSession
from scorematch.training.reports import likelihood, metrics, summary
from scorematch.training.run_folder import RunFolder
from scorematch.training.run_log import log
from scorematch.training.setup import resuming
from scorematch.training.setup.arguments import FitArguments
from scorematch.training.setup.builder import build_domain_and_loss, build_training_setup
from scorematch.training.setup.data_loading import (
    has_too_few_rows,
    load_data,
    require_same_rows,
    with_dependent_columns_decided,
)
from scorematch.training.steps import diffusion
from scorematch.warning import warn


def fit(
    data: Any = None,
    val: Any = None,
    overrides: Sequence[str] = (),
    *,
    given: Any = None,
    weights: Any = None,
    val_given: Any = None,
    val_weights: Any = None,
    energy: nn.Module | None = None,
    domain: Domain | None = None,
    loss: Loss | None = None,
    folder: str | os.PathLike[str] | None = None,
) -> FittedModel:
    """Fit a density p(x) ∝ exp(-E(x)), or p(x | c), to rows of data. ``scorematch-train`` runs the same code.

    **What is fitted.** The default model is a ``StackEnergy``: a weighted sum of two energies that are trained by
    score matching and of an ensemble of mixtures that is fitted by EM. Validation rows choose the weights, and on
    many real tables EM gets all of them; the closing summary says which part got what. For score matching alone,
    use ``overrides=["model=mlp"]``, ``["experiment=neural"]`` or an ``energy`` of your own. On the sphere, on the
    torus, and with conditions and at least 2,000 rows, the default is a ``DiffusionEnergy``. It is trained at every
    noise level by score matching alone, and gives separate modes their right weights. ``["experiment=diffusion"]``
    chooses it for any table. Other domains have a network of their own. The default loss is Hyvärinen's score, with
    exact Hessian traces.

    **What happens to the rows.** Each of these steps is logged or warned of.

    1. Columns of text, ids or one constant are left out. So are those that follow from others, such as a total, and
       rows with a missing value, unless ``data.incomplete=impute`` is set.
    2. 15% of the rows, and at most 10,000, are held out to choose the best step, unless ``val`` is given.
    3. Rows with a value far beyond any tail of its column, such as a stray 999999, are left out.
    4. Rounded columns get uniform noise of one rounding step, since ties would let the loss fall without bound.
    5. Columns are standardised, except on a domain. The model that is returned undoes this, so its methods take
       and give the data's own units.

    Args:
        data: An array or tensor of shape (n, ...), a DataFrame, the path of a table or of a folder of pictures, a
            Dataset, a DataLoader or a LightningDataModule. None takes the data that the config names.
        val: Validation rows, in any of those forms.
        overrides: Every other option, written as on the command line: ``["loss=logcosh", "trainer.max_steps=500"]``.
            ``scorematch-train --help`` lists and describes the keys.
        given: Conditions c, to fit p(x | c): an array of shape (n,) or (n, k), the names of columns of ``data``,
            or True if its items are pairs ``(x, c)``.
        weights: How much each row counts: an array of shape (n,), or the name of a column of ``data``.
        val_given: The conditions of the rows of ``val``, where they are not among its columns or in its items.
        val_weights: The weights of the rows of ``val``, where they are not among its columns.
        energy: Your own module from (B, ...) to (B,), in place of the config's model. It is trained in place.
        domain: The set that the rows lie in, such as ``Sphere()``.
        loss: Your own objective, in place of the config's, for both training and validation. It is called as
            ``loss(energy, x)`` on standardised rows of shape (B, ...), with ``given=c`` if there are conditions.
            It returns one value a row or their mean, and lower is better. ``LossTraits`` lets it say more.
        folder: Where to write the model, checkpoints, figures and TensorBoard logs. Without it nothing is written.

    Returns:
        The ``FittedModel`` of the step with the lowest validation loss, on the CPU. It has ``log_prob``, ``score``,
        ``sample`` and ``save``, and the summary's figures in ``metrics``.

    Raises:
        ValueError: If the data, an override or their combination cannot work. The message says what to change.
        FileExistsError: If ``folder`` already holds a run.
        scorematch.training.DivergenceError: If the loss stops being finite. Its ``model`` is the best one so far.

    Example:
        >>> import torch
        >>> x = 5 + 2 * torch.randn(1000, 2)
        >>> model = fit(x, overrides=["model=gaussian", "trainer.max_steps=20"])
        >>> model.log_prob(x).shape, model.sample(1000).mean().round().item()
        (torch.Size([1000]), 5.0)
    """
    if isinstance(overrides, str) or not all(isinstance(item, str) for item in overrides or ()):
        raise TypeError('overrides must be a list of strings, such as ["loss=logcosh", "seed=1"].')
    overrides = list(overrides or ())
    if any(key.startswith("hydra.") for key in keys_of(overrides)):
        raise ValueError("sm.fit takes no hydra.* keys. To write the run to disk, pass folder=...")
    arguments = FitArguments(data, val, given, weights, val_given, val_weights, energy, domain, loss)
    implied = arguments.implied_overrides(overrides)
    return run(compose_config(implied + overrides), overrides, folder, arguments, implied)


@shares_cores
def run(
    config: dict[str, Any],
    overrides: Sequence[str],
    folder: str | os.PathLike[str] | None,
    arguments: FitArguments,
    implied: Sequence[str] = (),
) -> FittedModel:
    """Train by a config that was composed from the ``implied`` overrides and the user's own."""
    started = time.perf_counter()
    resolved = _resolve_config(config, overrides, folder, arguments)
    with ExitStack() as resources:
        # Make the Trainer, start any other processes, seed torch and start the log.
        session = RunSession(resources, resolved.settings, resolved.folder, resolved.is_resumed)

        # Read, split and preprocess the rows.
        with reading_together(session.processes):
            are_few = not resolved.is_resumed and has_too_few_rows(resolved.settings, resolved.arguments)
            if all(session.processes.gather(are_few)):
                kept = [override for override in [*implied, *overrides] if override not in CONDITIONAL_DEFAULT]
                simpler = "model=bounded" if resolved.settings.domain else "model=stack"
                resolved = _resolve_config(compose_config([simpler, *kept]), overrides, folder, arguments)
                session.change_recipe(resolved.settings)
            arguments = resolved.arguments
            settings = with_dependent_columns_decided(resolved.settings, arguments.energy)
            domain, loss = build_domain_and_loss(settings, arguments)
            data, truth = load_data(
                settings,
                replace(arguments, domain=domain),
                session.trainer,
                session.sync_initial_sample,
                traits_of(loss).robust,
            )
            require_same_rows(data, session.processes)
        checkpoint = session.read_checkpoint(data.fingerprint)

        # Build the energy, start it from the data, and try the loss on it.
        is_rank_zero = session.trainer.is_global_zero
        is_new = not resolved.is_resumed
        setup = build_training_setup(settings, data, truth, arguments.energy, loss, is_rank_zero, is_new)
        setup = replace(setup, schedule=schedule_with_callbacks(setup.schedule, session.trainer))

        # Train. Lightning calls RunModule.training_step for each batch.
        recorder = session.start_recording(setup, checkpoint, swept_keys(overrides))
        module = RunModule(setup, recorder, checkpoint, started)
        _train(session.trainer, module, is_new=checkpoint is None)
        with shown(session.trainer.is_global_zero and settings.trainer.enable_progress_bar):
            return _report(module)


class _ResolvedConfig(NamedTuple):
    settings: Settings
    arguments: FitArguments
    """Those that the settings do not hold."""
    folder: RunFolder | None
    is_resumed: bool


def _resolve_config(
    config: dict[str, Any], overrides: Sequence[str], folder: str | os.PathLike[str] | None, arguments: FitArguments
) -> _ResolvedConfig:
    """Check the config. A resumed run takes the one in its folder instead."""
    config = dict(config)
    resume = config.pop("resume")
    trust = config.pop("trust")
    run_folder = None
    if resume is not None:
        run_folder = RunFolder(str(resume))
        config = resuming.resumed_config(run_folder, config, overrides)
        resuming.check_buildable(config, trust is True, arguments)
    elif folder is not None:
        run_folder = RunFolder(folder)
    config, arguments = arguments.record_in(config)
    settings = validated(Settings, config)
    if settings.trainer.fast_dev_run:
        run_folder = None
    return _ResolvedConfig(settings, arguments, run_folder, resume is not None)


def _train(trainer: Trainer, module: RunModule, is_new: bool) -> None:
    try:
        with closing(module):
            if is_new:
                module.validate_starting_model()
            if not module.training_state.finished:
                distributed.run_trainer(trainer, module)
    except DivergenceError as error:
        if module.training_state.best_state:
            error.model = module.best_model()
        raise


def _report(module: RunModule) -> FittedModel:
    model = module.best_model()
    setup = module.run_setup
    if isinstance(setup.validation_loss, diffusion.NegativeLogLikelihood):
        diffusion.choose_lowest_level(model.energy, setup.validation_loss, setup.hook_data.like(model.energy).held_out)
    model.metrics = metrics.run_metrics(setup, module.training_state)
    module.recorder.record_result(model, module.training_state.step)
    log.info(summary.describe(model.metrics, setup, module.training_state, module.recorder.folder))
    if warning := likelihood.warning(model.metrics["likelihood"], setup):
        warn(warning)
    return model
