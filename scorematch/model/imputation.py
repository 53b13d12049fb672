"""Conditional means and draws of a fitted model's missing cells. docs/imputation.md describes the method."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor, nn

from scorematch import progress
from scorematch.batch import Batch
from scorematch.data.preprocessing import Preprocessing
from scorematch.data.relations import Relations
from scorematch.energies.conditional import jitter_widths
from scorematch.energies.protocols import is_noise_conditional
from scorematch.energies.warped import Warp
from scorematch.inference import density
from scorematch.inference.gaps import inpainting
from scorematch.inference.gaps.mixtures import Mixture
from scorematch.inference.gaps.particles import Bridge, Particles, weighted_particles
from scorematch.inference.gaps.proposals import Proposal, fitted_to, mixtures_in
from scorematch.inference.gaps.slices import Slices, slices_through
from scorematch.inference.target import Randomness, Target
from scorematch.model.units import flat_energy
from scorematch.rules.domains import Domain
from scorematch.rules.domains.base import is_solid
from scorematch.rules.domains.charts import first_angles
from scorematch.warning import warn

# Every row gets at least so many weighted points. If there are few rows, they share a larger budget.
_MIN_PARTICLES = 256
_MAX_PARTICLES = 8192
_PARTICLE_BUDGET = 2**17
# Draws are picked from this many times as many points, so that few are picked twice.
_PARTICLES_PER_DRAW = 4
# A row whose points all missed the domain is tried once more, with this many times as many.
_RETRY_FACTOR = 64
# Rows are taken in blocks whose largest tensor has about this many entries.
_BLOCK_VALUES = 2**22
# The mean of an image is that of so many draws.
_IMAGE_DRAWS = 16
# The bounds of a domain are widened by this share of the rows' spread, so that a cell on one stays finite.
_MARGIN = 1e-9
# Far from 0, the margin must also survive rounding.
_SMALLEST_MARGIN = 1e-14


class Imputer:
    """Holds the known cells fixed, and lets the others follow exp(-E).

    It works in coordinates v = warp(x), in which no column has bounds and the known cells still give a flat slice.

    Args:
        energy: The trained module.
        preprocessing: The map to its coordinates.
        starts: Training rows (N, *shape) in those coordinates.
        starts_given: Their encoded conditions, or None.
        domain: Where the density lives, or None for all of space.
        relations: The columns that follow from the model's.
    """

    def __init__(
        self,
        energy: nn.Module,
        preprocessing: Preprocessing,
        starts: Tensor,
        starts_given: Tensor | None,
        domain: Domain | None,
        relations: Relations,
    ) -> None:
        self._energy = energy
        self._preprocessing = preprocessing
        self._starts = starts
        self._starts_given = starts_given
        self._domain = domain
        self._relations = relations
        self._rows = preprocessing.inverse(starts.flatten(1), starts_given)
        self._energy_of_x = flat_energy(energy, preprocessing, tuple(starts.shape[1:]))
        if domain is not None and not is_solid(domain, self._rows):
            raise ValueError(
                f"Missing cells cannot be filled on {type(domain).__name__}, whose rows lie on a surface or have "
                "coordinates of their own. To fill gaps, fit the model without the domain."
            )
        self._is_periodic = domain is not None and domain.is_periodic
        self._warp = Warp(*self._bounds())
        self._warped_rows = self._warp(self._in_window(self._rows))

    def __call__(self, batch: Batch, draws: int | None, random: Randomness) -> Tensor:
        """Fill rows of cells (n, d + k). The result is (draws, n, d + k), or (1, n, d + k) with the means."""
        cells = batch.x
        dim = self._rows.shape[1]
        x, dependent = cells.split([dim, cells.shape[1] - dim], 1)
        filled = x.repeat(draws or 1, 1, 1)
        rows = x.isnan().any(1).nonzero()[:, 0]
        gaps = replace(batch, x=x)[rows]
        if self._starts.ndim > 2 and self._domain is None and is_noise_conditional(self._energy):
            filled[:, rows] = self._inpaint(gaps, self._energy.sigmas, draws, random)
        elif len(rows):
            filled[:, rows] = self._fill(gaps, dependent[rows], draws, random)
        return torch.where(cells.isnan(), self._relations.cells(filled), cells)

    def _bounds(self) -> tuple[Tensor, Tensor]:
        if self._domain is None:
            # A relation is linear in the data's own units, so its columns stay in those.
            is_related = self._relations.slopes.any(0).to(self._rows.device)
            warp = self._preprocessing.warp
            return warp.low.masked_fill(is_related, -math.inf), warp.high.masked_fill(is_related, math.inf)
        low, high = self._domain.bounding_box(self._rows)
        if self._is_periodic:
            low = first_angles(self._rows)
            high = low + math.tau
        margin = _MARGIN * self._rows.std(0) + _SMALLEST_MARGIN * self._rows.abs().amax(0)
        return low - margin, high + margin

    def _in_window(self, x: Tensor) -> Tensor:
        """Angles, moved by whole turns into the range that the training rows use."""
        if not self._is_periodic:
            return x
        first = first_angles(self._rows)
        return first + (x - first) % math.tau

    @cached_property
    def _proposal(self) -> Proposal:
        rows = self._warped_rows
        if self._starts_given is not None:
            features = density.as_features(self._starts_given, self._starts_given)
            noise = Randomness(torch.Generator().manual_seed(0), rows).normal(*features.shape)
            rows = torch.cat([rows, features + jitter_widths(features) * noise], 1)
        own_warp = self._preprocessing.warp
        if self._domain is not None or not torch.equal(self._warp.low, own_warp.low):
            return Proposal(rows, [], is_exact=False)
        members, is_exact = mixtures_in(self._energy, rows.shape[1])
        if not members and self._preprocessing.slopes is not None:
            # The rows lie in a thin sheet, which only a fit to their residuals resolves.
            residuals = self._starts.double()
            members = [fitted_to(torch.cat([residuals, rows[:, residuals.shape[1] :]], 1))]
        return Proposal(rows, [self._in_working_coordinates(member) for member in members], is_exact)

    def _in_working_coordinates(self, mixture: Mixture) -> Mixture:
        """The energy's coordinates are matrix · (v - shift - trend), followed by the conditions."""
        matrix = self._preprocessing.matrix
        if matrix.ndim == 1:
            matrix = matrix.diag()
        conditions = mixture.means.shape[1] - len(matrix)
        matrix = torch.block_diag(matrix, torch.eye(conditions).to(matrix))
        if (slopes := self._preprocessing.slopes) is not None:
            matrix[:-conditions, -conditions:] = -matrix[:-conditions, :-conditions] @ slopes.T
        shift = torch.nn.functional.pad(self._preprocessing.shift, (0, conditions))
        means = torch.linalg.solve(matrix, mixture.means.T).T + shift
        return mixture._replace(means=means, precisions=matrix.T @ mixture.precisions @ matrix)

    def _energy_of_v(self, v: Tensor, **conditions: Tensor) -> Tensor:
        x = self._warp.inverse(v)
        is_inside = x.detach().isfinite().all(1) & ~self._warp.outside(x)
        if self._domain is not None:
            is_inside &= self._domain.contains(x.detach().nan_to_num())
        # The energy may be undefined outside, so it gets a training row in place of such a row.
        x = torch.where(is_inside[:, None], x, self._rows[:1])
        energies = self._energy_of_x(x, **conditions).to(v)
        if not self._warp.is_identity:
            energies = energies + self._warp.slopes(x)[0].log().sum(1)
        return energies.masked_fill(~is_inside, math.inf)

    def _fill(self, gaps: Batch, dependent: Tensor, draws: int | None, random: Randomness) -> Tensor:
        x = self._in_window(gaps.x)
        _require_density(gaps, self._warp.outside(x) | self._preprocessing.warp.outside(x) | x.isinf().any(1))
        v = self._warp(x).masked_fill(x.isnan(), math.nan)
        count = max(_MIN_PARTICLES, min(_MAX_PARTICLES, _PARTICLE_BUDGET // len(x)), _PARTICLES_PER_DRAW * (draws or 0))
        filled = x.new_empty(draws or 1, *x.shape)
        is_settled = torch.ones_like(x[:, 0], dtype=torch.bool)
        with progress.delayed_bar("Filling gaps", "row", len(x)) as bar:
            for rows, slices in self._blocks(v, dependent, count):
                filled[:, rows], is_settled[rows] = self._on_slices(gaps[rows], slices, count, draws, random)
                bar.update(len(rows))
        if not is_settled.all():
            warn(
                f"The sampler did not settle for {int((~is_settled).sum())} of {len(x)} rows with gaps, so their "
                "filled cells are unreliable. Such rows lie far from the training rows, or lack very many cells."
            )
        return torch.where(gaps.x.isnan(), filled, gaps.x)

    def _blocks(self, v: Tensor, dependent: Tensor, count: int) -> Iterator[tuple[Tensor, Slices]]:
        relations = self._relations
        centre = self._warped_rows.median(0).values
        for rows, slices in slices_through(v, centre, relations.slopes.to(v), dependent - relations.intercepts.to(v)):
            per_row = max(1, slices.dim) * max(count, v.shape[1]) * max(self._proposal.components, slices.dim)
            for block in torch.arange(len(rows), device=v.device).split(max(1, _BLOCK_VALUES // per_row)):
                yield rows[block], slices[block]

    def _on_slices(
        self, gaps: Batch, slices: Slices, count: int, draws: int | None, random: Randomness
    ) -> tuple[Tensor, Tensor | bool]:
        """The filled rows (draws or 1, R, d) in the data's own units, and whether each one's sampler settled."""
        if not slices.dim:
            # The relations leave no freedom.
            return self._warp.inverse(slices.origins)[None], True
        joined = slices
        if self._starts_given is not None:
            joined = slices.with_fixed(density.as_features(gaps.given, self._starts_given))
        proposal = self._proposal.on(joined)
        if self._proposal.is_exact and draws is None and self._warp.is_identity:
            return slices.points(proposal.mean()[:, None]).transpose(0, 1), True
        if self._proposal.is_exact and draws is not None:
            return self._warp.inverse(slices.points(proposal.sample(draws, random))).transpose(0, 1), True

        bridge = Bridge(proposal, self._energy_of_v, slices, gaps.given)
        particles = weighted_particles(bridge, count, random)
        filled = self._summarised(particles, slices, draws, random)
        for row in particles.log_weights.isneginf().all(1).nonzero():
            retried = weighted_particles(bridge[row], _RETRY_FACTOR * _MIN_PARTICLES + count, random)
            _require_density(gaps[row], retried.log_weights.isneginf().all(1))
            filled[:, row] = self._summarised(retried, slices[row], draws, random)
        return filled, particles.is_settled

    def _summarised(self, particles: Particles, slices: Slices, draws: int | None, random: Randomness) -> Tensor:
        """Draws (draws, R, d) from the weighted points, or their mean (1, R, d)."""
        v = slices.points(particles.t)
        if draws is not None:
            return self._warp.inverse(v.take_along_dim(particles.resampled(draws, random)[..., None], 1)).transpose(
                0, 1
            )
        weights = particles.log_weights.softmax(1)[..., None]
        x = self._warp.inverse(self._without_far_tails(v))
        if self._is_periodic:
            return self._in_window(torch.atan2((weights * x.sin()).sum(1), (weights * x.cos()).sum(1)))[None]
        return (weights * x).sum(1)[None]

    def _without_far_tails(self, v: Tensor) -> Tensor:
        """The exponential of a heavy tail has no mean. So log columns are cut off a little beyond the training rows."""
        rows = self._warped_rows
        limits = rows.amax(0).maximum(v.median(1, keepdim=True).values) + rows.std(0)
        is_logarithm = self._warp.low.isfinite() & self._warp.high.isinf()
        return torch.where(is_logarithm, v.minimum(limits), v)

    def _inpaint(self, gaps: Batch, sigmas: Tensor, draws: int | None, random: Randomness) -> Tensor:
        _require_density(gaps, gaps.x.isinf().any(1))
        count = draws or _IMAGE_DRAWS
        z = self._preprocessing(gaps.x).masked_fill(gaps.x.isnan(), math.nan)
        repeated = Batch.cat([Batch(z, gaps.conditions)] * count)
        drawn = [z[:0]]
        for block in repeated.split(max(1, inpainting.BLOCK_VALUES // z.shape[1])):
            target = Target(self._energy, self._starts, **block.conditions)
            drawn.append(inpainting.inpaint(target, sigmas, block.x, random))
        filled = self._preprocessing.inverse(torch.cat(drawn)).view(count, *z.shape)
        if draws is None:
            return filled.mean(0, keepdim=True)
        return filled


def _require_density(gaps: Batch, is_impossible: Tensor) -> None:
    if is_impossible.any():
        assert gaps.positions is not None
        row = gaps.positions[int(is_impossible.nonzero()[0])]
        raise ValueError(
            f"The model gives no density to the known cells of row {row} (counting from 0), whatever the missing ones "
            "are. Look for a cell that is infinite, or outside the domain or the bounds of a log or logit column."
        )
