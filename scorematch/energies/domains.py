"""Networks for data on a domain. They take rows in the data's own units, and standardise their features."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from scorematch.derivatives.checks import check_rows
from scorematch.energies.mlp import MLPEnergy
from scorematch.validators import check_count

# The network sees no detail in the lowest 2% of a column, where rows are few and the loss gives them little weight.
_OFFSET_QUANTILE = 0.02
# A domain replaces zeros by up to 1e-10. Such values count as zeros, unless the whole column is that small.
_LARGEST_ZERO = 2e-10
_MAX_ZERO_SHARE = 1e-4


class _FeatureEnergy(nn.Module):
    """An ``MLPEnergy`` of standardised features of x, and of the conditions."""

    centre: Tensor
    spread: Tensor
    _features_per_column = 1

    def __init__(
        self, dim: int, hidden: Sequence[int] = (64, 64, 64), activation: str = "silu", given_dim: int = 0
    ) -> None:
        super().__init__()
        self.dim = check_count("dim", dim)
        self.given_dim = given_dim
        if given_dim:
            self.given_dim = check_count("given_dim", given_dim)
        width = self._features_per_column * self.dim
        self.network = MLPEnergy(width + self.given_dim, hidden, activation)
        self.register_buffer("centre", torch.zeros(width))
        self.register_buffer("spread", torch.ones(width))

    def _features(self, x: Tensor) -> Tensor:
        return x

    def _pooled(self, variances: Tensor) -> Tensor:
        """The variance by which to scale each feature."""
        return variances

    def _inputs(self, x: Tensor, given: Tensor | None) -> Tensor:
        check_rows(x, self.dim, self.centre)
        given_columns = 0 if given is None else given.shape[-1]
        if given_columns != self.given_dim:
            raise ValueError(f"The energy was built with given_dim={self.given_dim}: given must have as many columns.")
        standard = (self._features(x) - self.centre) / self.spread
        if given is None:
            return standard
        return torch.cat([standard, given.to(x.dtype).expand(x.shape[0], -1)], 1)

    @torch.no_grad()
    def initialize(self, train: Tensor, val: Tensor | None = None, given: Sequence[Tensor] | None = None) -> None:
        """Standardise the features by the training rows.

        Args:
            train: The training rows, of shape (N, d).
            val: Not used.
            given: The conditions of ``train`` and of ``val``, as a pair, if the energy takes any.

        Example:
            >>> energy = BoundedEnergy(1)
            >>> energy.initialize(torch.tensor([[10.0], [14.0]]))
            >>> energy.centre.item(), energy.spread.item()
            (12.0, 2.0)
        """
        check_rows(train, self.dim, self.centre)
        features = self._features(train)
        spread = self._pooled(features.var(0, correction=0)).sqrt()
        self.centre.copy_(features.mean(0))
        self.spread.copy_(torch.where(spread > 0, spread, 1))
        train_given = None if given is None else given[0]
        self.network.initialize(self._inputs(train, train_given))

    def forward(self, x: Tensor, given: Tensor | None = None) -> Tensor:
        """The energy of each row.

        Args:
            x: Rows in the data's own units, of shape (B, d).
            given: Their conditions, of shape (B, ``given_dim``), if the energy takes any.

        Returns:
            E(x), of shape (B,).

        Example:
            >>> BoundedEnergy(2, given_dim=1)(torch.rand(5, 2), given=torch.ones(5, 1)).shape
            torch.Size([5])
        """
        return self.network(self._inputs(x, given))


class BoundedEnergy(_FeatureEnergy):
    """For a ``Box`` or a ``Region``: an ``MLPEnergy`` of the standardised columns, smooth across the boundary.

    Args:
        dim: The number of columns, d.
        hidden: The widths of the hidden layers.
        activation: The name of a smooth activation, as for ``MLPEnergy``.
        given_dim: The number of columns of the conditions, for ``energy(x, given=c)``.

    Example:
        >>> BoundedEnergy(2)(torch.rand(5, 2)).shape
        torch.Size([5])
    """


class SphereEnergy(_FeatureEnergy):
    """For the ``Sphere``: an ``MLPEnergy`` of the centred unit vector, with one scale for all its columns.

    Args:
        dim: The number of columns, d, which is 3 for the ordinary sphere.
        hidden: The widths of the hidden layers.
        activation: The name of a smooth activation, as for ``MLPEnergy``.
        given_dim: The number of columns of the conditions, for ``energy(x, given=c)``.

    Example:
        >>> SphereEnergy(3)(torch.eye(3)).shape
        torch.Size([3])
    """

    def _pooled(self, variances: Tensor) -> Tensor:
        return variances.mean().expand_as(variances)


class TorusEnergy(_FeatureEnergy):
    """For the ``Torus``: an ``MLPEnergy`` of cos x and sin x, which is periodic whatever its weights.

    Args:
        dim: The number of angles, d. They are in radians.
        hidden: The widths of the hidden layers.
        activation: The name of a smooth activation, as for ``MLPEnergy``.
        given_dim: The number of columns of the conditions, for ``energy(x, given=c)``.

    Example:
        >>> energy, x = TorusEnergy(2), torch.rand(5, 2)
        >>> torch.allclose(energy(x), energy(x + 2 * torch.pi), atol=1e-5)
        True
    """

    _features_per_column = 2

    def _features(self, x: Tensor) -> Tensor:
        return torch.cat([x.cos(), x.sin()], 1)

    def _pooled(self, variances: Tensor) -> Tensor:
        # The cosine and the sine of one angle share a scale.
        return variances.view(2, -1).mean(0).repeat(2)


class PositiveEnergy(_FeatureEnergy):
    """For ``Positive`` and the ``Simplex``: the density under which log(x + c) follows an ``MLPEnergy``.

    It suits skewed columns of any size. The offsets c are low quantiles of the data, and keep the density
    finite at exact zeros. It is integrable whatever its weights.

    Args:
        dim: The number of columns, d.
        hidden: The widths of the hidden layers.
        activation: The name of a smooth activation, as for ``MLPEnergy``.
        given_dim: The number of columns of the conditions, for ``energy(x, given=c)``.

    Example:
        >>> energy = PositiveEnergy(2)
        >>> energy.initialize(torch.randn(100, 2).exp())
        >>> energy(torch.tensor([[0.0, 1e4]])).isfinite().item()
        True
    """

    offset: Tensor

    def __init__(
        self, dim: int, hidden: Sequence[int] = (64, 64, 64), activation: str = "silu", given_dim: int = 0
    ) -> None:
        super().__init__(dim, hidden, activation, given_dim)
        self.register_buffer("offset", torch.full((self.dim,), _OFFSET_QUANTILE))

    def _features(self, x: Tensor) -> Tensor:
        return (x + self.offset).log()

    @torch.no_grad()
    def initialize(self, train: Tensor, val: Tensor | None = None, given: Sequence[Tensor] | None = None) -> None:
        """Choose the offsets, and standardise the features, by the training rows.

        Args:
            train: The training rows, of shape (N, d).
            val: Not used.
            given: The conditions of ``train`` and of ``val``, as a pair, if the energy takes any.

        Raises:
            ValueError: If a value is negative.
        """
        check_rows(train, self.dim, self.offset)
        if (train < 0).any():
            raise ValueError("PositiveEnergy takes no negative values. Use BoundedEnergy (model=bounded).")
        for index, column in enumerate(train.T):
            largest_zero = (column.max() * _MAX_ZERO_SHARE).clamp_max(_LARGEST_ZERO)
            positive = column[column > largest_zero]
            if len(positive):
                rank = 1 + int(_OFFSET_QUANTILE * len(positive))
                self.offset[index] = positive.kthvalue(rank).values
        super().initialize(train, val, given)

    def forward(self, x: Tensor, given: Tensor | None = None) -> Tensor:
        # The second term is the change of variables from log(x + c) to x.
        return super().forward(x, given) + self._features(x).sum(1)
