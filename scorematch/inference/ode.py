"""An adaptive Runge-Kutta solver in which every row has a step size of its own.

Solvers that share one step make a row's result depend on the rest of its batch, and all rows pay for the hardest.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Rate = Callable[[Tensor, Tensor, Tensor], Tensor]
"""``rate(time, state, rows)``: d state / d time (n, m), for the rows at these positions (n,) and their times (n,)."""
Tolerance = Callable[[Tensor, Tensor], Tensor]
"""``tolerance(time, state)``: the error (n, m) that one step may make in each entry."""

# The usual control of the step: aim a little below the tolerance, and change by bounded factors.
_SAFETY = 0.9
_MIN_FACTOR = 0.2
_MAX_FACTOR = 4.0
# A row whose step falls below this share of the longest one has met a singularity or a value that is not finite.
_MIN_STEP = 1e-5
# A row that needs more steps is caught in a crease, along which it could crawl for hours. Most need about twenty.
_MAX_STEPS = 1000


class Solution(NamedTuple):
    state: Tensor
    """The final state (B, m). It is NaN in rows that could not be solved."""
    mean_step: float


def solve(
    rate: Rate,
    state: Tensor,
    start: float,
    end: float,
    tolerance: Tolerance,
    max_step: float,
    cheap_rate: Rate | None = None,
) -> Solution:
    """Integrate from the time ``start`` to ``end``, in either direction, by Dormand and Prince's method of order 5.

    ``cheap_rate`` may give zeros for the entries that no rate depends on. It serves a step's second stage, which only
    leads to later stages and has no weight in the result or in its error.
    """
    stage_rates = [cheap_rate or rate, rate, rate, rate, rate, rate]
    direction = math.copysign(1, end - start)
    final = torch.full_like(state, math.nan)
    rows = torch.arange(len(state), device=state.device)
    remaining = state.new_full((len(state),), abs(end - start))
    step = torch.full_like(remaining, max_step / 2)
    slope = rate(end - direction * remaining, state, rows)
    accepted_steps = 0
    for _ in range(_MAX_STEPS):
        if not len(rows):
            break
        time = end - direction * remaining
        step = torch.minimum(step, remaining)
        proposed, last_slope, error = _step(stage_rates, time, state, slope, direction * step, rows)
        with torch.no_grad():
            excess = (error / tolerance(time + direction * step / 2, state)).abs().amax(1).nan_to_num(math.inf)
        accepted = excess <= 1
        accepted_steps += int(accepted.sum())
        state = torch.where(accepted[:, None], proposed, state)
        slope = torch.where(accepted[:, None], last_slope, slope)
        remaining = torch.where(accepted, remaining - step, remaining)
        step = (step * (_SAFETY * excess**-0.2).clamp(_MIN_FACTOR, _MAX_FACTOR)).clamp(max=max_step)

        is_done = remaining <= 0
        final = final.index_put((rows[is_done],), state[is_done])
        goes_on = ~is_done & (accepted | (step > _MIN_STEP * max_step))
        rows, state, slope, remaining, step = (values[goes_on] for values in (rows, state, slope, remaining, step))
    return Solution(final, abs(end - start) * len(final) / max(1, accepted_steps))


def _step(
    rates: list[Rate], time: Tensor, state: Tensor, slope: Tensor, step: Tensor, rows: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The state after one step, the slope there, and an estimate of the step's error. SciPy has the coefficients."""
    from scipy.integrate import RK45

    slopes = [slope]

    def change(weights: list[float]) -> Tensor:
        return step[:, None] * sum(weight * slope for weight, slope in zip(weights, slopes, strict=False))

    for rate, weights, fraction in zip(rates[:-1], RK45.A[1:].tolist(), RK45.C[1:].tolist(), strict=True):
        slopes.append(rate(time + fraction * step, state + change(weights), rows))
    proposed = state + change(RK45.B.tolist())
    slopes.append(rates[-1](time + step, proposed, rows))
    return proposed, slopes[-1], change(RK45.E.tolist())
