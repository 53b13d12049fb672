"""Angles."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from scorematch.derivatives.devices import count_call, holds, is_check_due
from scorematch.derivatives.expansion import Expansion
from scorematch.derivatives.traces import Trace
from scorematch.rules.domains.base import Domain
from scorematch.rules.domains.charts import Chart, CutTorus
from scorematch.rules.domains.views import AngleView, View
from scorematch.rules.kernels import Kernel, is_radial

# Radians stay within three turns of 0 by any convention, while degrees and hours soon pass that.
_LARGEST_ANGLE = 6 * math.pi
# A gap this small is a few roundings of an angle in float32, in which an energy may work.
_TINY_GAP = 1e-5
# A change of the energy across a gap counts as a jump only if it exceeds the change over this much longer step.
_STEP = 1e-3
# Each trial turns two thirds of a row's angles, so this many miss a given one once in 40 million times.
_TRIALS = 16


class Torus(Domain):
    """Angles in radians, one a column. W = I, and the energy must have the period 2π in each.

    Reference: K. V. Mardia, J. T. Kent and A. K. Laha (2016), "Score matching estimators for directional
    distributions".

    Example:
        >>> Torus().contains(torch.tensor([[-3.0, 6.0], [90.0, 270.0]])).tolist()
        [True, False]
    """

    is_periodic = True
    _stored_as = "scorematch.Torus"
    default_model = "torus"

    def contains(self, x: Tensor) -> Tensor:
        return (x.abs() <= _LARGEST_ANGLE).all(1)

    def chart(self, rows: Tensor) -> Chart:
        return CutTorus(rows)

    def flat_view(self, rows: Tensor, columns: Sequence[str]) -> View:
        return AngleView(rows, columns)

    def check_energy(self, energy: Callable[..., Tensor], x: Tensor, conditions: Mapping[str, Any]) -> None:
        if not _is_due(energy, x):
            return
        fault = _aperiodicity(lambda rows: energy(rows, **conditions), x)
        if fault:
            raise ValueError(
                f"The energy is not periodic, so it is no density on the torus: {fault}. "
                "Make it a function of cos x and sin x, as TorusEnergy (model=torus) is."
            )

    def terms(self, kernel: Kernel, x: Tensor, expansion: Expansion, trace: Trace) -> tuple[Tensor, Tensor]:
        if not is_radial(kernel) and _is_due(kernel, x):
            score = -expansion.gradient.detach().to(x.dtype)
            fault = _aperiodicity(lambda rows: kernel(rows, score), x)
            if fault:
                raise ValueError(f"k(x, y) is not periodic in x, so its rule is not proper on the torus: {fault}.")
        if type(self).weights is not Domain.weights:
            return super().terms(kernel, x, expansion, trace)
        return kernel.terms(x, expansion, trace)

    def _fault(self, row: Tensor) -> str:
        j = int(row.abs().argmax())
        return f"x[{j}] is {row[j]:.6g}, which looks like degrees. Convert to radians, as by numpy.radians."


def _is_due(function: Any, x: Tensor) -> bool:
    """Whether to check this function at this call.

    One check misses a term whose weight starts at 0, which breaks the period only after some training.
    """
    return is_check_due(count_call(getattr(function, "__self__", function)), x)


@torch.no_grad()
def _aperiodicity(function: Callable[[Tensor], Tensor], x: Tensor) -> str | None:
    """How the function fails to be continuous on the torus near the rows x, if it does."""
    if torch.finfo(x.dtype).eps > _TINY_GAP:
        return None
    devices = []
    if x.is_cuda:
        devices.append(x.device)

    def at(rows: Tensor) -> Tensor:
        # Dropout must draw the same each time, and the run's random numbers must not move.
        with torch.random.fork_rng(devices), torch.autocast(x.device.type, enabled=False):
            return function(rows.to(x.dtype).reshape(x.shape).clone()).double()

    rows = x.detach().reshape(len(x), -1)
    generator = torch.Generator().manual_seed(0)
    for _ in range(math.ceil(_TRIALS / len(x))):
        turns = torch.randint(-1, 2, rows.shape, generator=generator, device="cpu").to(rows)
        # Each pair of batches is the same place on the torus, or nearly so.
        pairs = {"a whole turn changes it by {:.3g}": (rows, rows + math.tau * turns)}
        for name, seam in (("0", 0.0), ("π", math.pi)):
            before = torch.where(turns != 0, seam - _TINY_GAP * turns, rows)
            after = torch.where(turns != 0, seam + _TINY_GAP * turns, rows)
            pairs[f"it jumps by {{:.3g}} at the angle {name}"] = (before, after)
        for fault, (before, after) in pairs.items():
            values = at(before)
            jump = (at(after) - values).abs().max()
            smooth_change = (at(before - _STEP * turns) - values).abs().max()
            rounding = _TINY_GAP * (1 + values.abs().max())
            if holds(jump > smooth_change + rounding):
                return fault.format(jump)
    return None
