"""How strange a row is under a fitted model, and which of its cells make it so. docs/anomalies.md has the method."""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor, nn

from scorematch import progress
from scorematch.batch import Batch
from scorematch.data.preprocessing import Preprocessing
from scorematch.data.relations import Relations
from scorematch.inference.denoising_errors import DenoisingErrors
from scorematch.inference.density import as_features
from scorematch.inference.target import Target
from scorematch.inputs import evaluating
from scorematch.rules.domains import Domain

IMPOSSIBLE = 1e30
"""The score of a row that the model rules out. It is finite, since scikit-learn's metrics refuse infinities."""

# A model keeps at most so many validation rows, and so many of their values, but never fewer rows than the minimum.
_MAX_HELD_OUT_ROWS = 10_000
_MAX_HELD_OUT_VALUES = 2**19
_MIN_HELD_OUT_ROWS = 199
# Rows are scored in blocks of about this many values.
_BLOCK_VALUES = 2**14
# The search for a condition's least energy starts from the best of so many training rows with the nearest conditions.
_NEIGHBOURS = 16
_DESCENT_STEPS = 30
# A cell is compared with so many quantiles of its column.
_CANDIDATES = 15
# A column is named if it explains at least this share of what the row's worst column does, and so many nats.
_NAMED_SHARE = 0.5
_NAMED_NATS = 0.5
_MAX_NAMED = 3


def kept_rows(val: Batch, relations: Relations) -> Batch:
    """The validation rows that a model stores, as cells. ``val`` lacks the constant columns, which come last."""
    dim = relations.slopes.shape[1]
    count = min(_MAX_HELD_OUT_ROWS, max(_MIN_HELD_OUT_ROWS, _MAX_HELD_OUT_VALUES // dim))
    # A user's validation rows may be sorted.
    kept = val[torch.randperm(len(val), generator=torch.Generator().manual_seed(0))[:count]]
    constants = relations.intercepts[kept.x.shape[1] - dim :].expand(len(kept), -1)
    return replace(kept, x=torch.cat([kept.x, constants], 1))


class AnomalyScorer:
    """Scores rows of cells (n, d + k), in float64 and the data's own units, with their encoded conditions.

    Args:
        energy: The trained module.
        preprocessing: The map to its coordinates.
        starts: Training rows (N, *shape) in those coordinates.
        starts_given: Their encoded conditions, or None.
        domain: Where the density lives, or None for all of space.
        relations: The columns that follow from the model's.
        denoises: Whether the energy was trained to remove Gaussian noise of every level.
        held_out: Normal rows that it was not trained on, or None.
    """

    def __init__(
        self,
        energy: nn.Module,
        preprocessing: Preprocessing,
        starts: Tensor,
        starts_given: Tensor | None,
        domain: Domain | None,
        relations: Relations,
        denoises: bool,
        held_out: Batch | None,
    ) -> None:
        self._energy = energy
        self._preprocessing = preprocessing
        self._starts = starts
        self._starts_given = starts_given
        self._domain = domain
        self._relations = relations
        self._denoises = denoises
        self._held_out = held_out
        self._dim = starts[0].numel()

    def scores(self, cells: Batch) -> Tensor:
        """Of shape (n,), where higher is stranger. A row with a gap in the energy's columns gets NaN."""
        x = cells.x[:, : self._dim]
        is_whole = ~x.isnan().any(1)
        is_possible = is_whole & self._is_inside(x) & ~self._relations.are_broken(cells.x).any(1)
        scores = torch.full_like(x[:, 0], IMPOSSIBLE).masked_fill(~is_whole, math.nan)
        blocks = is_possible.nonzero()[:, 0].split(max(1, _BLOCK_VALUES // self._dim))
        with torch.no_grad(), evaluating(self._energy), progress.delayed_bar("Scoring", "row", len(x)) as bar:
            for rows in filter(len, blocks):
                found = self._of_possible_rows(replace(cells[rows], x=self._to_model(x[rows], cells[rows].given)))
                scores[rows] = found.nan_to_num(IMPOSSIBLE).clamp(max=IMPOSSIBLE / 10)
                bar.update(len(rows))
        return scores

    def require_held_out(self) -> Batch:
        if self._held_out is None or not len(self._held_out):
            raise ValueError(
                "A p-value ranks a row among held-out rows, and this model keeps none, as it is from an earlier "
                "release or was built by hand. Fit it again, or rank rows by anomaly_score."
            )
        return self._held_out

    def p_values(self, scores: Tensor) -> Tensor:
        """Conformal p-values: the row itself counts as one more normal row, which keeps them valid for any m."""
        ranked, weights_from = self._reference
        at_least = weights_from[torch.searchsorted(ranked, scores.contiguous())]
        return ((1 + at_least) / (1 + weights_from[0])).masked_fill(scores.isnan(), math.nan)

    def strange_cells(self, cells: Batch) -> list[list[int]]:
        """For each whole row, the positions of the cells that make it strange, with the worst first.

        These are the cells that the model rules out. If there are none, they are those whose change alone would lower
        the energy most.
        """
        x = cells.x[:, : self._dim]
        is_faulty = torch.cat([self._are_beyond_bounds(x), self._relations.are_broken(cells.x)], 1)
        named = [row.nonzero()[:, 0].tolist() for row in is_faulty]
        rows = (self._is_inside(x) & ~is_faulty.any(1)).nonzero()[:, 0]
        with torch.no_grad(), evaluating(self._energy):
            for block in filter(len, rows.split(max(1, _BLOCK_VALUES // self._dim))):
                gains, columns = self._gains(replace(cells[block], x=x[block])).sort(1, descending=True)
                is_named = gains >= (_NAMED_SHARE * gains[:, :1]).clamp(min=_NAMED_NATS)
                for row, candidates, chosen in zip(block.tolist(), columns, is_named, strict=True):
                    named[row] = candidates[chosen][:_MAX_NAMED].tolist()
        return named

    @cached_property
    def _reference(self) -> tuple[Tensor, Tensor]:
        """The m held-out scores in ascending order, and the weight (m + 1,) of those from each one on."""
        held_out = self.require_held_out().to(self._starts.device)
        if self._starts_given is not None:
            held_out = replace(held_out, conditions={"given": held_out.given.to(self._starts_given)})
        ranked, order = self.scores(held_out).sort()
        weights = torch.ones_like(ranked)
        if held_out.weights is not None:
            weights = (held_out.weights / held_out.weights.mean()).to(ranked)
        return ranked, nn.functional.pad(weights[order].flip(0).cumsum(0).flip(0), (0, 1))

    @cached_property
    def _denoising_errors(self) -> DenoisingErrors:
        return DenoisingErrors(self._energy, self._starts, self._starts_given)

    def _of_possible_rows(self, rows: Batch) -> Tensor:
        """Here the rows are in the energy's coordinates."""
        if self._denoises:
            return self._denoising_errors(rows)
        energies = self._target(rows).energy(rows.x)
        if self._starts_given is None:
            return energies
        # Score matching leaves the energy of each condition with a constant of its own.
        distinct, positions = rows.given.unique(dim=0, return_inverse=True)
        return energies - self._least_energies(distinct, self._starts_given)[positions]

    def _least_energies(self, given: Tensor, starts_given: Tensor) -> Tensor:
        """For each condition, the energy at the mode that its nearest training rows lead to."""
        distances = torch.cdist(as_features(given, starts_given), as_features(starts_given, starts_given))
        nearest = distances.topk(min(_NEIGHBOURS, len(starts_given)), largest=False).indices
        target = Target(self._energy, self._starts, given=given)
        candidates = self._starts.flatten(1).double()[nearest.T]
        least, best = torch.stack([target.energy(rows) for rows in candidates]).min(0)
        z = candidates.take_along_dim(best[None, :, None], 0)[0]
        step = torch.ones_like(z[:, :1])
        for _ in range(_DESCENT_STEPS):
            moved = z - step * target.gradient(z)
            is_inside = self._is_inside(self._preprocessing.inverse(moved, given))
            energies = target.energy(torch.where(is_inside[:, None], moved, z))
            is_lower = is_inside & (energies < least)
            least = torch.where(is_lower, energies, least)
            z = torch.where(is_lower[:, None], moved, z)
            step = torch.where(is_lower[:, None], 1.5 * step, step / 4)
        return least

    def _gains(self, rows: Batch) -> Tensor:
        """By how much the best other value of each cell lowers its row's energy, in shape (n, d)."""
        training_rows = self._preprocessing.inverse(self._starts.flatten(1), self._starts_given)
        shares = (torch.arange(_CANDIDATES).to(training_rows) + 0.5) / _CANDIDATES
        quantiles = training_rows.quantile(shares, dim=0)
        repeated = Batch.cat([rows] * _CANDIDATES)
        own = self._target(rows).energy(self._to_model(rows.x, rows.given))
        gains = []
        for column in range(self._dim):
            changed = repeated.x.clone()
            changed[:, column] = quantiles[:, column].repeat_interleave(len(rows))
            changed = torch.where(self._is_inside(changed)[:, None], changed, repeated.x)
            energies = self._target(repeated).energy(self._to_model(changed, repeated.given))
            gains.append(own - energies.view(_CANDIDATES, -1).amin(0))
        return torch.stack(gains, 1).nan_to_num(0.0)

    def _target(self, rows: Batch) -> Target:
        return Target(self._energy, self._starts, **rows.conditions)

    def _to_model(self, x: Tensor, given: Tensor | None) -> Tensor:
        if self._domain is not None:
            x = self._domain.prepare(x)
        return self._preprocessing(x, given)

    def _is_inside(self, x: Tensor) -> Tensor:
        is_inside = x.isfinite().all(1) & ~self._preprocessing.warp.outside(x)
        if self._domain is not None:
            is_inside &= self._domain.contains(x.nan_to_num())
        return is_inside

    def _are_beyond_bounds(self, x: Tensor) -> Tensor:
        """The cells (n, d) that alone put their rows outside the model's support."""
        warp = self._preprocessing.warp
        are_beyond = (x <= warp.low) | (x >= warp.high)
        if self._domain is not None and not self._domain.is_periodic:
            low, high = self._domain.bounding_box(x)
            are_beyond |= (x < low) | (x > high)
        return are_beyond & ~self._is_inside(x)[:, None]
