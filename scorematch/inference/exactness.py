"""Checking that an energy's own ``log_prob`` can be taken as exact."""

import torch
from torch import Tensor

from scorematch.derivatives.paths import Energy
from scorematch.energies.protocols import is_normalized
from scorematch.inference.importance import MAX_ERROR, log_mean, log_weights
from scorematch.inference.quadrature import log_integral, require_integrable
from scorematch.inference.target import Randomness, Target, flat_starts
from scorematch.inputs import evaluating
from scorematch.warning import warn

# Enough to find a constant that is off by a tenth of a nat, at a twentieth of the cost of a full estimate.
_PARTICLES = 512
_TEMPERATURES = 16


def has_exact_log_prob(energy: Energy, starts: Tensor, **conditions: Tensor) -> bool:
    """Whether the energy has a ``log_prob`` that is -E less a constant, and whose exponential integrates to 1.

    The library's own energies are taken on trust. A user's ``log_prob`` that fails the check draws a warning.
    """
    own: object = energy
    if not is_normalized(own):
        return False
    log_prob = own.log_prob
    if type(energy).__module__.startswith("scorematch."):
        return True
    with torch.no_grad(), evaluating(energy):
        claimed = Target(lambda x, **given: -log_prob(x, **given), starts, **conditions)
        fault = _fault(Target(energy, starts, **conditions), claimed, flat_starts(starts).double())
    if fault:
        warn(
            f"{type(energy).__name__}.log_prob {fault}, so it is not used, and the constant is estimated. "
            "Correct it, or set normalized = False on the energy."
        )
    return not fault


def _fault(target: Target, claimed: Target, rows: Tensor) -> str | None:
    """What is wrong with ``claimed``, which should be the target's energy plus log Z. None if nothing is."""
    rows = target.supported(rows)
    energies = target.energy(rows)
    constants = claimed.energy(rows) - energies
    float32_rounding = 1e-3 + 1e-4 * (energies.abs() + constants.abs())
    if not ((constants - constants.median()).abs() <= float32_rounding).all():
        return "differs from -E by more than a constant"
    require_integrable(target, rows)
    if rows.shape[1] <= 2:
        value, error = log_integral(target, rows)
    else:
        random = Randomness(torch.Generator().manual_seed(0), rows)
        weights = log_weights(target, rows, _PARTICLES, _TEMPERATURES, random)
        value, error = map(float, log_mean(weights))
    excess = value - float(constants.median())
    # Degenerate weights miss mass, so an integral below 1 then proves nothing.
    if excess < 0 and error > 2 * MAX_ERROR:
        warn("The energy's own log_prob is taken as exact, but its integral could not be checked.")
    elif abs(excess) > 4 * error + MAX_ERROR / 5:
        return f"is not normalised: its exponential integrates to e^{excess:.3g}"
    return None
