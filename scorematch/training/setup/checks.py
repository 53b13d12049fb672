"""Trying the energy and the loss on a few rows, so that a mistake shows before the first step."""

import torch
from torch import Tensor, nn

from scorematch.batch import Batch
from scorematch.derivatives.paths import explain_path
from scorematch.energies.protocols import OwnObjective
from scorematch.hooks import accepts, implements
from scorematch.inputs import trainable_parameters
from scorematch.rules.assumptions import check_energy, check_kernel
from scorematch.rules.domains import Domain
from scorematch.rules.traits import Loss, traits_of
from scorematch.training.run_log import log
from scorematch.training.steps.row_losses import TOTAL, call_loss
from scorematch.training.steps.training_step import step_loss
from scorematch.warning import warn

# A mean stays as it is when every row is repeated this many times, and a sum grows as many times.
_REPEATS = 8


def check_loss_domain(loss: Loss, domain: Domain | None) -> None:
    """Refuse a loss that says it is for another domain than the run's. It would fit a wrong density in silence."""
    traits = traits_of(loss)
    if traits.domain == "any" or _is_same_domain(traits.domain, domain):
        return
    raise ValueError(
        f"The {traits.name} is for {traits.domain or 'all of R^d'}, but the run is on "
        f"{domain or 'all of R^d'}. Pass one and the same domain to the loss and to the run."
    )


def _is_same_domain(first: object, second: Domain | None) -> bool:
    if first is second:
        return True
    if not isinstance(first, Domain) or type(first) is not type(second):
        return False
    return repr(first) == repr(second)


def try_energy(energy: nn.Module, probe: Batch) -> None:
    try:
        with torch.no_grad():
            energy.eval()(probe.x, **probe.conditions)
    except (RuntimeError, TypeError) as error:
        batch = f"a batch of shape {tuple(probe.x.shape)}"
        advice = "Choose a model that suits the data."
        if probe.conditions:
            batch += " with conditions"
        elif accepts(energy.forward, "given", by_name=True):
            advice = "Pass its conditions as given=, or data.given."
        cause = str(error).splitlines()[0]
        raise ValueError(f"{type(energy).__name__} fails on {batch}: {cause}. {advice}") from error


@torch.no_grad()
def try_loss(loss: Loss, energy: nn.Module, probe: Batch) -> bool:
    """Call the validation loss, and return whether it gives one value a row and not only their mean."""
    name = traits_of(loss).name
    _require_takes_conditions(loss, probe)
    value = call_loss(loss, energy.train(), probe)[TOTAL]
    if value.ndim == 1:
        return True
    repeated = call_loss(loss, energy, Batch.cat([probe] * _REPEATS))[TOTAL]
    if value != 0 and abs(repeated / value - _REPEATS) < 0.1 * _REPEATS:
        warn(
            f"The {name} grows with the number of rows, like a sum, so its validation values will be wrong. "
            "Return one value a row, or their mean."
        )
    return False


def _require_takes_conditions(loss: Loss, probe: Batch) -> None:
    if probe.given is not None and not accepts(loss, "given"):
        raise TypeError(
            f"The data have conditions, but the {traits_of(loss).name} does not take them. "
            "Write it as loss(energy, x, given), and call energy(x, given=given) in it."
        )


def check_gradient_flows(loss: Loss, energy: nn.Module, probe: Batch) -> None:
    """Refuse a loss that takes its own derivatives and cannot move the energy, which would train nothing in silence."""
    weights = trainable_parameters(energy)
    if not weights or not traits_of(loss).needs_autograd:
        return
    _require_takes_conditions(loss, probe)
    try:
        calls = step_loss(energy.train(), probe, loss).calls
    except (AttributeError, TypeError) as error:
        error.add_note("The trainer calls loss(energy, x), with the energy first and then the rows.")
        if implements(energy, OwnObjective):
            error.add_note(
                f"{type(energy).__name__} may hand the loss its parts one at a time, as plain functions of x. "
                "If the loss needs the whole module, choose another model, such as model=mlp."
            )
        raise
    if calls and not any(_depends_on(call[TOTAL], weights) for call in calls):
        raise ValueError(
            f"The {traits_of(loss).name} has no gradient in the energy's parameters, so nothing would be learned. "
            "Pass create_graph=True to torch.autograd.grad, and look for detach(), no_grad or .item()."
        )


def _depends_on(values: Tensor, weights: list[nn.Parameter]) -> bool:
    if not values.requires_grad:
        return False
    gradients = torch.autograd.grad(values.sum(), weights, retain_graph=True, allow_unused=True)
    return any(gradient is not None for gradient in gradients)


def check_assumptions(energy: nn.Module, loss: Loss, probe: Batch, domain: Domain | None) -> None:
    """Warn of violations of what Theorem 1 assumes of the energy and of the kernel."""
    kernel = traits_of(loss).kernel
    reports = []
    # The assumptions on an energy's tails are for all of R^d.
    if domain is None:
        reports.append(check_energy(energy.eval(), probe.x, **probe.conditions))
    if kernel is not None:
        reports.append(check_kernel(kernel, probe.x[0].numel()))
    violations = [violation for report in reports for violation in report.violations]
    for violation in violations:
        warn(violation)
    noun = "violation" if len(violations) == 1 else "violations"
    log.info(
        f"A numerical check of the paper's conditions found {len(violations) or 'no'} {noun}. "
        "It can find violations, not prove their absence."
    )
    for report in reports:
        for note in report.notes:
            log.info(note)
    if kernel is not None:
        pair = probe[:2]
        log.info(f"Derivatives: {explain_path(energy, pair.x, **pair.conditions)}")
