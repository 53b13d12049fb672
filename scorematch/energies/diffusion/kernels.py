"""A layer of kernels that widen with the noise level, as diffusion widens them."""

from typing import Any

import torch
from torch import Tensor, nn

from scorematch.derivatives.expansion import Expansion
from scorematch.energies.diffusion.kernel_sums import GaussianKernels, Kernels, SphereKernels, TorusKernels
from scorematch.energies.diffusion.spaces import Space, SphereSpace

# Adam moves every weight at about one rate. These factors let the kernels move as fast as suits them.
_RATE = 12.0
_CENTRE_RATE = 4.0
_SHIFT_GAIN = 2.0
# A local kernel starts this many times as wide as the distance to its neighbours, and training finds the detail.
_START_WIDTH = 3.0
# The last kernel's neighbours are this many rows. The k-th of K has √(K / k) times as many, for wide tails.
_NEIGHBOURS = 3
# Bounds the time that the distances between rows and centres take.
_MAX_START_ROWS = 12_000
_DENSE_COUNT = 256
# On a sphere or a torus, each training batch leaves out this share of the kernels, so that none settles on one row.
_DROPOUT = 0.5
# With fewer kernels, dropout would often take all those of a mode.
_MIN_DROPOUT_COUNT = 32


class KernelLayer(nn.Module):
    """E(x, σ) = -log Σ_k w_k N(x; μ_k, diag(s_k² + σ²)), or the same with a sphere's or a torus's kernels.

    The same weights w_k serve at every level. So the high levels, at which the kernels overlap, set them for the low
    ones too, where the loss could not.

    Args:
        space: Where the rows lie.
        count: The number of kernels, K. ``start_at`` lowers it if there are few rows.
    """

    anchors: Tensor
    start_widths: Tensor

    def __init__(self, space: Space, count: int) -> None:
        super().__init__()
        self.space = space
        self.max_count = count
        self._place(space.project(torch.randn(count, space.dim)), torch.ones(count))

    def _place(self, anchors: Tensor, widths: Tensor) -> None:
        """The parameters are changes from this start, so weight decay pulls towards it."""
        self.register_buffer("anchors", anchors)
        self.register_buffer("start_widths", widths)
        self.moves = nn.Parameter(torch.zeros_like(anchors))
        # In R^d a kernel has a width for each column. Elsewhere it is round.
        self.log_widening = nn.Parameter(torch.zeros_like(widths if self.space.is_compact else anchors))
        self.logits = nn.Parameter(torch.zeros_like(widths))

    @torch.no_grad()
    def start_at(self, rows: Tensor, min_width: float) -> None:
        """Put equally weighted, wide kernels on random rows."""
        rows = rows[:_MAX_START_ROWS]
        points = self.space.embed(rows)
        count = min(self.max_count, max(1, len(rows) // 2))
        if self.space.is_compact:
            # Many kernels share out the rows, and each is as wide as its own neighbourhood.
            picks, _ = _spread_rows(points, count, power=0.5)
            ranks = _NEIGHBOURS * (count / torch.arange(1, count + 1)).sqrt()
            radii = []
            for pick, rank in zip(picks, ranks.long().clamp(max=len(rows)).tolist(), strict=True):
                radii.append((points - points[pick]).norm(dim=1).kthvalue(rank).values)
            widths = _START_WIDTH * torch.stack(radii)
        else:
            # A few kernels must reach every far mode.
            picks, distances = _spread_rows(points, count, power=2.0)
            widths = (distances.square().mean() / self.space.degrees).sqrt().repeat(count)
        self._place(rows[picks], widths.clamp(min=min_width))

    @property
    def is_dense(self) -> bool:
        """Whether the kernels alone can draw any density, so that their weights are the modes' at every level."""
        return self.space.is_compact and self.space.degrees <= 2 and self.max_count >= _DENSE_COUNT

    @property
    def changes_per_kernel(self) -> int:
        """Conditions change each kernel's log-weight. In R^d, they also change its centre and its log-variances."""
        if self.space.is_compact:
            return 1
        return 1 + 2 * self.space.dim

    def forward(self, x: Tensor, sigma: Tensor, changes: Tensor | None = None) -> Tensor:
        """The energies (B,) of rows (B, d) at the levels (B, 1). ``changes`` (B, K, ...) are the conditions' effect."""
        return self._kernels(x, sigma, changes).energies()

    def expand(self, x: Tensor, sigma: Tensor, changes: Tensor | None = None) -> Expansion:
        """The derivatives of ``forward``, in closed form."""
        return self._kernels(x, sigma, changes).expansion()

    def _kernels(self, x: Tensor, sigma: Tensor, changes: Tensor | None) -> Kernels:
        centres = self.anchors + _CENTRE_RATE * self.start_widths[:, None] * self.moves
        log_weights = _RATE * self.logits[None]
        if changes is not None:
            changes = changes[:, : len(centres)]
            log_weights = log_weights + changes[..., 0]
        if self.space.is_compact:
            return self._round_kernels(x, sigma, centres, log_weights)

        # The columns come first, and the kernels last, as sums over either are fastest in that order.
        centres = centres.T[:, None]
        log_variances = 2 * _RATE * self.log_widening.T[:, None]
        if changes is not None:
            shifts, widenings = changes[..., 1:].permute(2, 0, 1).contiguous().chunk(2)
            centres = centres + _SHIFT_GAIN * self.start_widths * shifts
            log_variances = log_variances + widenings
        variances = self.start_widths.square() * log_variances.exp() + sigma.square()
        return GaussianKernels(x, centres, variances.reciprocal(), log_weights.log_softmax(1))

    def _round_kernels(self, x: Tensor, sigma: Tensor, centres: Tensor, log_weights: Tensor) -> Kernels:
        variances = (self.start_widths * (_RATE * self.log_widening).exp()).square()
        if self.training and len(centres) >= _MIN_DROPOUT_COUNT:
            kept = torch.randperm(len(centres), device=x.device)[int(_DROPOUT * len(centres)) :]
            centres = centres[kept]
            variances = variances[kept]
            log_weights = log_weights[:, kept]
        log_weights = log_weights.log_softmax(1)
        if not isinstance(self.space, SphereSpace):
            return TorusKernels(x, centres, variances + sigma.square(), log_weights)

        shape = self.space.kernel_shape(sigma)
        precisions = (variances + shape.variance).reciprocal()
        log_weights = log_weights - self.space.log_kernel_mass(shape.variance)
        log_heights = torch.add(log_weights, precisions.log(), alpha=self.space.degrees / 2)
        return SphereKernels(x, self.space.project(centres), precisions, log_heights, shape.bend)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """Make as many kernels as were stored first, so that their weights have somewhere to go."""
        stored = state_dict.get(prefix + "anchors")
        if stored is not None and len(stored) != len(self.anchors):
            self._place(self.anchors.new_zeros(len(stored), self.space.dim), self.anchors.new_ones(len(stored)))
        super()._load_from_state_dict(state_dict, prefix, *args)


def _spread_rows(rows: Tensor, count: int, power: float) -> tuple[list[int], Tensor]:
    """Random rows, each likelier the farther it is from those before, and every row's distance to the nearest."""
    picks = [int(torch.randint(len(rows), ()))]
    distances = (rows - rows[picks[0]]).norm(dim=1)
    for _ in range(count - 1):
        # The floor is for data with fewer distinct rows than kernels.
        picks.append(int(torch.multinomial(distances.pow(power) + 1e-30, 1)))
        distances = torch.minimum(distances, (rows - rows[picks[-1]]).norm(dim=1))
    return picks, distances
