"""A trained energy as a function of rows in the data's own units."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from scorematch.data.preprocessing import Preprocessing
from scorematch.derivatives import paths
from scorematch.derivatives.algebra import AffineExpansion, times
from scorematch.derivatives.expansion import Expansion
from scorematch.energies.combinators import AffineEnergy
from scorematch.energies.warped import WarpedEnergy


def in_data_units(energy: Callable[..., Tensor], preprocessing: Preprocessing) -> nn.Module:
    """The energy of x, given the energy of z = preprocessing(x), up to the affine part's constant."""
    affine: nn.Module = AffineEnergy(energy, preprocessing.shift, preprocessing.matrix)
    if preprocessing.slopes is not None:
        affine = _Detrended(affine, preprocessing.slopes)
    if preprocessing.warp.is_identity:
        return affine
    return WarpedEnergy(affine, preprocessing.warp)


class _Detrended(nn.Module):
    """An energy of the residuals x - given @ slopes, as one of x."""

    def __init__(self, energy: nn.Module, slopes: Tensor) -> None:
        super().__init__()
        self.energy = energy
        self.slopes = slopes

    def forward(self, x: Tensor, given: Tensor, **conditions: Any) -> Tensor:
        return self.energy(x - times(given, self.slopes), given=given, **conditions)

    def parts(self) -> Iterator[nn.Module]:
        yield self.energy

    def expand(self, x: Tensor, given: Tensor, **conditions: Any) -> Expansion:
        residuals = paths.expand(self.energy, x - times(given, self.slopes), given=given, **conditions)
        # The residuals are float64, and this gives the derivatives the dtype of x.
        return AffineExpansion(residuals, torch.ones_like(self.slopes[0]), x.dtype)


class _Unflattened(nn.Module):
    """An energy of images, as one of flat rows."""

    def __init__(self, energy: nn.Module, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.energy = energy
        self.shape = shape

    def forward(self, x: Tensor, **conditions: Any) -> Tensor:
        return self.energy(x.unflatten(1, self.shape), **conditions)

    def parts(self) -> Iterator[nn.Module]:
        yield self.energy

    def expand(self, x: Tensor, **conditions: Any) -> Expansion:
        return paths.expand(self.energy, x.unflatten(1, self.shape), **conditions)


def flat_energy(energy: nn.Module, preprocessing: Preprocessing, shape: tuple[int, ...]) -> nn.Module:
    """The energy of rows (n, d) in the data's own units. ``shape`` is that of a row as the energy takes it."""
    if len(shape) != 1:
        energy = _Unflattened(energy, shape)
    return in_data_units(energy, preprocessing)
