"""Estimating the normalising constant Z = ∫exp(-E(x)) dx."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from scorematch.derivatives.paths import Energy
from scorematch.energies.protocols import OwnNormalizer
from scorematch.hooks import implements
from scorematch.inference.conditional import FEW_CONDITIONS, shared_importance_sampling
from scorematch.inference.density import ChartedDensity, given_keyword
from scorematch.inference.exactness import has_exact_log_prob
from scorematch.inference.importance import MAX_ERROR, log_mean, log_weights, require_finite
from scorematch.inference.quadrature import log_integral, require_integrable
from scorematch.inference.target import Randomness, Target
from scorematch.inputs import evaluating
from scorematch.memory import check_memory
from scorematch.validators import check_choice, check_count
from scorematch.warning import warn

METHODS = ("auto", "exact", "quadrature", "ais")
_PARTICLES = 2048
_TEMPERATURES = 128
# With fewer effective particles than this share, the standard error itself is unreliable.
_MIN_EFFECTIVE_SHARE = 0.1
# Quadrature at a condition looks for narrow modes around this many starts, those with the nearest conditions.
_NEIGHBOURS = 200
# Measured peaks of annealing.
_BYTES_PER_PARTICLE_VALUE = 150
_BYTES_PER_TEMPERATURE = 40


@dataclass(frozen=True)
class Estimate:
    """log Z in nats, so that log p(x) = -E(x) - value.

    Attributes:
        value: The estimate of log Z.
        standard_error: The Monte Carlo error of AIS, the error estimate of quadrature, or 0 if exact.
        method: "exact", "quadrature", "ais", or "importance" for a proposal without annealing.
    """

    value: float
    standard_error: float
    method: str

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        return f"log Z = {self.value:.4f} ± {self.standard_error:.4f} ({self.method})"


class Estimates(NamedTuple):
    """log Z(c) for each of B conditions. The errors of different conditions are independent.

    Attributes:
        values: The estimates, in float64 and of shape (B,).
        standard_errors: Their errors, of shape (B,).
        method: The costliest method that any of them needed.
    """

    values: Tensor
    standard_errors: Tensor
    method: str

    def only(self) -> Estimate:
        """The estimate, where there is just one."""
        return Estimate(float(self.values), float(self.standard_errors), self.method)


def log_normalizer(
    energy: Energy,
    starts: Tensor,
    generator: torch.Generator | None = None,
    method: str = "auto",
    particles: int = _PARTICLES,
    temperatures: int = _TEMPERATURES,
) -> Estimate:
    """Estimate log ∫exp(-E(x)) dx, and warn if the estimate is unreliable. A module is held in evaluation mode.

    Args:
        energy: Any callable from (B, *shape) to (B,) or (B, 1).
        starts: Rows (N, *shape) spread like the target, such as training rows. They show where to look, so a
            narrow mode far from all of them can be missed.
        generator: The source of randomness for AIS. Torch's global one by default.
        method: "exact" (from the energy's own ``log_prob``, once it has passed a check), "quadrature" (one or
            two dimensions) or "ais" (annealed importance sampling). "auto" is the first of these to apply.
        particles: The number of independent annealing runs.
        temperatures: The length of each run, at three gradients a temperature.

    Returns:
        An ``Estimate`` with log Z in nats as ``value``, its ``standard_error``, and the ``method`` that was used.

    Raises:
        ValueError: If the method does not apply to the energy, or exp(-E) is seen not to be integrable.

    Example:
        >>> estimate = log_normalizer(lambda x: x.square().sum(1) / 2, starts=torch.randn(100, 2))
        >>> round(estimate.value, 3), estimate.method  # log 2π
        (1.838, 'quadrature')
    """
    check_count("particles", particles, 2)
    check_count("temperatures", temperatures, 1)
    check_choice("method", method, METHODS)
    density = ChartedDensity(energy, starts)
    with torch.no_grad(), evaluating(energy):
        dim = density.rows.shape[1]
    if method in ("auto", "exact") and has_exact_log_prob(energy, starts):
        methods = ["exact"]
    elif method == "exact":
        raise ValueError("This energy has no exact log_prob, so log Z must be estimated: use auto.")
    elif method == "quadrature" and dim > 2:
        raise ValueError(f"Quadrature covers one or two dimensions, not {dim}: use ais.")
    elif method == "ais":
        methods = []
    else:
        methods = ["quadrature"]
    return estimate_constants(density, None, generator, methods, particles, temperatures).only()


def estimate_constants(
    density: ChartedDensity,
    given: Tensor | None = None,
    generator: torch.Generator | None = None,
    methods: Collection[str] = ("importance", "quadrature"),
    particles: int = _PARTICLES,
    temperatures: int = _TEMPERATURES,
) -> Estimates:
    """Estimate log Z at each condition. Every constant in the library comes from here.

    Args:
        density: The density, with or without conditions and a domain.
        given: B distinct conditions, or None for the one constant of a density without conditions.
        generator: The source of randomness. Conditions use fixed seeds.
        methods: What may be used in place of annealing, where it applies. "exact" trusts the energy's ``log_prob``,
            "importance" is the energy's own ``importance_normalizer``, and "quadrature" is for up to two dimensions.
        particles: The number of annealing runs, if there are no conditions.
        temperatures: The length of each of those runs.

    Returns:
        One estimate for each condition.
    """
    conditions: Sequence[Tensor | None] = [None]
    if given is not None:
        conditions = given.split(1)
    with torch.no_grad(), evaluating(density.original):
        is_flat = density.rows.shape[1] <= 2
        if "exact" in methods:
            return _exact(density, given)
        if "importance" in methods and given is None and not is_flat and implements(density.energy, OwnNormalizer):
            own = density.energy.importance_normalizer(generator)
            if own is not None:
                return _stacked(density, [own], "importance")

        # Testing the tails at every one of many conditions would cost more than their estimates do.
        stride = math.ceil(len(conditions) / FEW_CONDITIONS)
        for condition in conditions[::stride]:
            require_integrable(density.target(condition), density.rows)
        if "quadrature" in methods and is_flat and len(conditions) <= FEW_CONDITIONS:
            return _by_quadrature(density, conditions)
        if given is None:
            return _by_annealing(density, particles, temperatures, generator)
        values, errors, method = shared_importance_sampling(density, given)
        return Estimates(values, errors, method)


def _exact(density: ChartedDensity, given: Tensor | None) -> Estimates:
    """log Z = -E(x) - log p(x) at any x. A row of high density loses the fewest digits to cancellation."""
    target = density.target(given)
    if given is None:
        rows = density.rows[target.energy(density.rows).argmin()][None]
    else:
        rows = density.rows[density.neighbours(given, 1)[:, 0]]
    energy: Any = density.energy
    log_probs = Target(energy.log_prob, density.starts, **given_keyword(given)).energy(rows)
    values = -target.energy(rows) - log_probs
    return Estimates(values, torch.zeros_like(values), "exact")


def _by_quadrature(density: ChartedDensity, conditions: Sequence[Tensor | None]) -> Estimates:
    found = []
    for condition in conditions:
        starts = density.rows_near(condition, _NEIGHBOURS)
        found.append(log_integral(density.target(condition), starts))
    value, error = max(found, key=lambda pair: pair[1])
    if error > MAX_ERROR / 5:
        worst = Estimate(value, error, "quadrature")
        warn(f"Quadrature did not converge, as the energy is too rough: {worst}.")
    return _stacked(density, found, "quadrature")


def _by_annealing(
    density: ChartedDensity, particles: int, temperatures: int, generator: torch.Generator | None
) -> Estimates:
    needed = particles * _BYTES_PER_PARTICLE_VALUE * density.rows.shape[1] + temperatures * _BYTES_PER_TEMPERATURE
    job = f"Annealing {particles:,} particles through {temperatures:,} temperatures"
    check_memory(needed, job, "Lower particles or temperatures.")
    random = Randomness(generator, density.rows)
    weights = log_weights(density.target(None), density.rows, particles, temperatures, random)
    value, error = log_mean(weights)
    require_finite(value)
    found = Estimates(value[None], error[None], "ais")
    effective = 1 / float(weights.softmax(0).square().sum())
    if effective < _MIN_EFFECTIVE_SHARE * particles or error > MAX_ERROR:
        warn(
            f"The importance weights are degenerate: {particles} particles count as {effective:.0f}. {found.only()} "
            "may be too low by more than its standard error, and log-likelihoods too high. Use more "
            "temperatures and particles."
        )
    return found


def _stacked(density: ChartedDensity, pairs: Sequence[tuple[float, float]], method: str) -> Estimates:
    """Estimates from pairs of a value and its error."""
    values, errors = density.rows.new_tensor(pairs).unbind(1)
    return Estimates(values, errors, method)
