"""Mixtures that a scoring rule trains from a random start."""

import torch
from torch import Tensor, nn

from scorematch.derivatives.algebra import SumExpansion
from scorematch.derivatives.checks import check_positive, check_rows, check_size
from scorematch.derivatives.expansion import Expansion
from scorematch.energies.learned.penalized import GAIN, parameter, penalized, whitening
from scorematch.energies.mixtures.mixture import Shapes, check_table
from scorematch.energies.protocols import RowScores

# Tails that are a little heavy keep far components in the gradient.
_DEGREES = 15.0
# Components start at this fraction of the data's width, since wide ones merge and never part again.
_SHARPNESS = 5.0
_RIDGE = 0.01


class MixtureNetEnergy(nn.Module):
    """E(x) = -mean_g log Σ_k π_gk t(x; μ_gk, Σ_gk): the mean energy of Student-t mixtures, with no EM.

    Components start narrow and round, on random training rows. Each member is trained on its own score, with a
    ridge that draws its components' shapes towards one that they share. It suits tables of many thin clusters.

    Args:
        dim: The number of columns.
        members: The number of mixtures.
        components: The size of each.
        penalty: The ridge's strength, in units of the score's sampling noise.

    >>> MixtureNetEnergy(3)(torch.zeros(5, 3)).shape
    torch.Size([5])
    """

    whitening: Tensor
    size: Tensor

    def __init__(self, dim: int, members: int = 6, components: int = 40, penalty: float = 1.0) -> None:
        super().__init__()
        self.dim, self.penalty = check_size("dim", dim), check_positive("penalty", penalty, zero=True)
        shape = check_size("members", members), check_size("components", components)
        self.register_buffer("whitening", torch.eye(dim))
        self.register_buffer("size", torch.tensor(10_000.0))
        self.logits = parameter(torch.zeros(shape))
        self.log_scales = parameter(torch.zeros(shape))
        self.means = parameter(torch.randn(*shape, dim) / 2)
        self.shared = parameter(torch.zeros(members, 1, dim, dim))
        self.deviations = parameter(torch.zeros(*shape, dim, dim))

    @torch.no_grad()
    def initialize(self, train: Tensor, val: Tensor | None = None) -> None:
        """Whiten by the training rows, and put the components on some of them."""
        check_table(train, self.dim)
        self.size.fill_(len(train))
        self.whitening.copy_(whitening(train))
        self.means.copy_(
            train[torch.randint(len(train), self.logits.shape)].to(self.size) @ self.whitening / (2 * GAIN)
        )

    def _members(self) -> list[Shapes]:
        identity = torch.eye(self.dim, dtype=self.size.dtype, device=self.size.device)
        deviations = 2 * GAIN * self.deviations
        log_scales = deviations.diagonal(dim1=2, dim2=3) + GAIN * self.log_scales[..., None]
        shared = self.whitening @ (identity + GAIN * self.shared) * _SHARPNESS
        factors = shared @ ((identity + deviations.tril(-1)) * log_scales.exp()[:, :, None])
        offsets, means = GAIN * self.logits + log_scales.sum(2), 2 * GAIN * self.means @ self.whitening.inverse()
        return [Shapes(*member, _DEGREES) for member in zip(offsets, means, factors, strict=True)]

    def forward(self, x: Tensor) -> Tensor:
        check_rows(x, self.dim, self.size)
        return torch.stack([member(x) for member in self._members()]).mean(0)

    def expand(self, x: Tensor) -> Expansion:
        check_rows(x, self.dim, self.size)
        members = self._members()
        return SumExpansion([member.expand(x) for member in members], [1 / len(members)] * len(members))

    def objective(self, rows: RowScores, x: Tensor) -> Tensor:
        """The mean of the members' own scores, with the ridge's gradient."""
        ridges = self.penalty * _RIDGE * (2 * GAIN * self.deviations).square().sum((1, 2, 3))
        pairs = zip(self._members(), ridges, strict=True)
        return torch.stack([penalized(rows(member, x), ridge, self.dim, self.size) for member, ridge in pairs]).mean()
