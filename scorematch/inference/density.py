"""The density that samplers and integrators work on, whether or not it has conditions or a domain."""

import math
from functools import cached_property

import torch
from torch import Tensor

from scorematch.derivatives.expansion import Energy
from scorematch.inference.importance import Annealer
from scorematch.inference.proposal import StudentMixture, fit_proposal
from scorematch.inference.target import Randomness, Target, flat_starts
from scorematch.inputs import evaluating
from scorematch.rules.domains import Domain
from scorematch.rules.domains.charts import Chart, Identity
from scorematch.rules.domains.integrability import IntegrabilityCheck, innermost
from scorematch.rules.profiles import widened

_PROBE_ROWS = 16
# Bounds the memory of the distances between conditions.
_CONDITIONS_PER_BLOCK = 1024


class ChartedDensity:
    """p(x | c) ∝ exp(-E(x, given=c)), as a density of unconstrained coordinates z in R^m.

    A domain supplies the chart from z to x, and with no domain the chart is the identity. Where a method takes
    ``given``, None stands for the only condition of a density that has no conditions.

    Args:
        energy: The energy of x.
        starts: Rows x that are spread like the density, of shape (N, *shape).
        starts_given: The condition of each of those rows, or None if there are no conditions.
        domain: Where the density lives, or None for all of space.
        for_chains: Whether to use the domain's chart for Markov chains, and not its chart for integration.

    Attributes:
        original: The energy of x.
        energy: The energy of z. On a domain it has none of the original's hooks, which describe all of space.
        starts: The starting rows in the coordinates z.

    Raises:
        ValueError: If the energy is seen to have no density on the domain.
    """

    def __init__(
        self,
        energy: Energy,
        starts: Tensor,
        starts_given: Tensor | None = None,
        domain: Domain | None = None,
        *,
        for_chains: bool = False,
    ) -> None:
        self.original = energy
        self.starts_given = starts_given
        self.domain = domain
        self.chart: Chart = Identity()
        self.energy = energy
        self.starts = starts
        self._original_starts = starts
        if domain is None:
            return
        with torch.no_grad(), evaluating(energy):
            rows = widened(flat_starts(starts))
            domain.check_energy(energy, domain.prepare(starts), given_keyword(starts_given))
            self.chart = domain.chart(rows)
            if for_chains:
                self.chart = self.chart.for_chains()
            self.starts = self.chart.from_domain(rows)
            probes = self.chart.to_domain(self.starts[:_PROBE_ROWS])[0]
            in_chart = _EnergyInChart(energy, starts, domain, self.chart, probes)
            in_chart.check_integrable(starts_given)
            self.energy = in_chart

    def to_rows(self, z: Tensor) -> Tensor:
        """The rows x (n, *shape) at the coordinates z (n, m)."""
        x, _ = self.chart.to_domain(z)
        return x.reshape(len(x), *self._original_starts.shape[1:])

    def target(self, given: Tensor | None) -> Target:
        """The energy of flat rows z, at one condition for all rows or at one for each."""
        return Target(self.energy, self.starts, **given_keyword(given))

    @cached_property
    def rows(self) -> Tensor:
        """The starts as flat float64 rows (N, m). Without conditions, those with no density are left out."""
        rows = flat_starts(self.starts).double()
        if self.starts_given is None:
            return self.target(None).supported(rows)
        return rows

    def rows_near(self, given: Tensor | None, count: int) -> Tensor:
        """Starts that show where the mass is at one condition: the ``count`` nearest, or all if there is none."""
        if given is None:
            return self.rows
        return self.rows[self.neighbours(given, count)[0]]

    def neighbours(self, given: Tensor, count: int) -> Tensor:
        """For each of B conditions, the positions of the starts whose conditions are nearest, in shape (B, count)."""
        known = self.features(self._known_conditions)
        count = min(count, len(known))
        blocks = self.features(given).split(_CONDITIONS_PER_BLOCK)
        return torch.cat([torch.cdist(block, known).topk(count, largest=False).indices for block in blocks])

    def features(self, given: Tensor) -> Tensor:
        """Conditions as float64 columns. Class labels become one-hot."""
        return as_features(given, self._known_conditions)

    @cached_property
    def proposal(self) -> StudentMixture:
        """A mixture that is fitted once to the joined rows (c, z). Given any c, it is a proposal for z."""
        return fit_proposal(self.rows[:, None], self.fixed_randomness(0), self.features(self._known_conditions))

    @cached_property
    def annealer(self) -> Annealer:
        """Such a mixture, refitted to the energy's own draws and with step sizes for annealing."""
        given = self._known_conditions
        return Annealer.fit(self.target(given), self.rows, self.fixed_randomness(0), self.features(given))

    def fixed_randomness(self, seed: int) -> Randomness:
        """Float64 draws that repeat from call to call."""
        return Randomness(torch.Generator().manual_seed(seed), self.rows)

    @property
    def _known_conditions(self) -> Tensor:
        assert self.starts_given is not None
        return self.starts_given


def as_features(given: Tensor, known: Tensor) -> Tensor:
    """Conditions as float64 columns. Class labels become indicators of those among the ``known`` conditions."""
    if given.is_floating_point():
        return given.double()
    return (given[:, None] == known.unique()).double()


def given_keyword(given: Tensor | None) -> dict[str, Tensor]:
    """The keyword arguments that pass these conditions to an energy."""
    if given is None:
        return {}
    return {"given": given}


class _EnergyInChart:
    """E(x(z)) - log J(z). If z has this energy, then x(z) follows exp(-E) on the domain."""

    def __init__(self, energy: Energy, like: Tensor, domain: Domain, chart: Chart, probes: Tensor) -> None:
        self._energy = energy
        self._like = like
        self._domain = domain
        self._chart = chart
        self._probes = probes
        low, high = domain.bounding_box(flat_starts(like))
        self._low, self._high = innermost(low, high)
        self._is_bounded = bool(low.isfinite().any() or high.isfinite().any())

    def __call__(self, z: Tensor, given: Tensor | None = None) -> Tensor:
        x, log_jacobian = self._chart.to_domain(z)
        is_finite = x.detach().to(self._like.dtype).isfinite().all(1)
        inside = is_finite & self._domain.contains(x.detach().nan_to_num())
        # The energy may be undefined outside, so it gets a row from inside in place of such a row.
        values = self._energy_of_rows(torch.where(inside[:, None], x, self._probes[:1]), given)
        return torch.where(inside, values - log_jacobian, math.inf)

    def check_integrable(self, starts_given: Tensor | None) -> None:
        """Raise a ValueError if the mass does not die out at the domain's ends, at the first of the conditions."""

        def energy(x: Tensor) -> Tensor:
            if starts_given is None:
                return self._energy_of_rows(x, None)
            return self._energy_of_rows(x, starts_given[:1].expand(len(x), *starts_given.shape[1:]))

        self._chart.check_integrable(IntegrabilityCheck(self._domain, energy, self._probes, self._like.dtype))

    def _energy_of_rows(self, x: Tensor, given: Tensor | None) -> Tensor:
        rows = x.to(self._like.dtype)
        if self._is_bounded:
            rows = rows.clamp(self._low, self._high)
        rows = rows.reshape(len(x), *self._like.shape[1:])
        return self._energy(rows, **given_keyword(given)).reshape(len(x)).to(x.dtype)
