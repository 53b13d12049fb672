"""Sums and affine reparametrisations of energies."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from scorematch.derivatives import paths
from scorematch.derivatives.algebra import AffineExpansion, SumExpansion, times
from scorematch.derivatives.checks import check_values
from scorematch.derivatives.expansion import Expansion


class SumEnergy(nn.Module):
    """E(x) = Σ_i w_i E_i(x): the product of the densities, each to the power w_i. The weights default to 1.

    Each part is differentiated in the fastest way that suits it, and is given all the conditions.

    Args:
        *energies: One or more modules or functions, each from rows of shape (B, ...) to energies of shape (B,).
        weights: One fixed number for each energy.

    Example:
        >>> energy = SumEnergy(lambda x: x.square().sum(-1), lambda x: x.sum(-1), weights=[0.5, 2.0])
        >>> x = torch.tensor([[2.0]])
        >>> energy(x).tolist(), energy.expand(x).gradient.tolist(), len(energy.parts())
        ([6.0], [[4.0]], 2)
    """

    def __init__(self, *energies: paths.Energy, weights: Sequence[float] | Tensor | None = None) -> None:
        super().__init__()
        if not energies or not all(callable(energy) for energy in energies):
            raise TypeError("SumEnergy takes one or more energies as separate arguments: SumEnergy(first, second).")
        if isinstance(weights, Tensor) and weights.requires_grad:
            raise ValueError("The weights of a SumEnergy are not learned: pass weights.detach().")
        if weights is None:
            weights = [1.0] * len(energies)
        weights = torch.as_tensor(weights, dtype=torch.float64)
        if weights.shape != (len(energies),) or not weights.isfinite().all():
            raise ValueError(f"weights must be {len(energies)} finite numbers, one an energy, not {weights.tolist()}.")
        self.energies = nn.ModuleList(_as_module(energy) for energy in energies)
        self.weights: tuple[float, ...] = tuple(weights.tolist())

    def forward(self, x: Tensor, **conditions: Any) -> Tensor:
        """The energy of each row.

        Args:
            x: Rows, of shape (B, ...).
            **conditions: Keyword arguments for every part.

        Returns:
            E(x), of shape (B,).
        """
        values = [check_values(energy(x, **conditions), x.shape[0]) for energy in self.energies]
        return torch.stack([value * weight for value, weight in zip(values, self.weights, strict=True)]).sum(0)

    def parts(self) -> list[nn.Module]:
        """The energies that are summed.

        Returns:
            The parts as modules, in the order of ``weights``.
        """
        return list(self.energies)

    def expand(self, x: Tensor, **conditions: Any) -> Expansion:
        """The energy's derivatives, from those of its parts.

        Args:
            x: Rows, of shape (B, ...).
            **conditions: Keyword arguments for every part.

        Returns:
            The gradient and the Hessian's traces at those rows.
        """
        return SumExpansion([paths.expand(energy, x, **conditions) for energy in self.energies], self.weights)


class AffineEnergy(nn.Module):
    """E(x) = inner((x - shift) Aᵀ), for a fixed ``matrix`` A of shape (d, d), or (d,) for a diagonal one.

    The map is computed in the dtype of ``shift`` and ``matrix`` and then cast to the inner energy's, so
    float64 data such as 1e9 ± 1 can feed a float32 network. Conditions go to the inner energy.

    Args:
        energy: The inner energy, a module or a function.
        shift: What is subtracted from each row, of shape (d,).
        matrix: A, of shape (d, d), or its diagonal, of shape (d,).

    Example:
        >>> energy = AffineEnergy(lambda z: z.square().sum(-1), shift=torch.ones(1), matrix=torch.tensor([0.5]))
        >>> x = torch.tensor([[5.0]])
        >>> energy(x).tolist(), energy.expand(x).gradient.tolist()
        ([4.0], [[2.0]])
        >>> energy.parts() == [energy.energy]
        True
    """

    shift: Tensor
    matrix: Tensor

    def __init__(self, energy: paths.Energy, shift: Tensor, matrix: Tensor) -> None:
        super().__init__()
        if not callable(energy):
            raise TypeError(f"The inner energy must be callable, not {type(energy).__name__}.")
        shift = torch.as_tensor(shift).detach()
        matrix = torch.as_tensor(matrix).detach()
        if shift.ndim != 1 or matrix.ndim not in (1, 2) or matrix.shape[-1] != len(shift):
            raise ValueError(
                "shift must have shape (d,) and matrix (d, d) or (d,), "
                f"not {tuple(shift.shape)} and {tuple(matrix.shape)}."
            )
        dtype = torch.promote_types(torch.promote_types(shift.dtype, matrix.dtype), torch.float32)
        self.energy = energy
        self.register_buffer("shift", shift.to(dtype, copy=True))
        self.register_buffer("matrix", matrix.to(dtype, copy=True))

    def _map(self, x: Tensor) -> Tensor:
        if x.ndim != 2 or x.shape[1] != len(self.shift):
            raise ValueError(
                f"The energy takes a batch of shape (B, {len(self.shift)}), but x has shape {tuple(x.shape)}."
            )
        mapped = times(x - self.shift, self.matrix.t())
        if isinstance(self.energy, nn.Module):
            for tensor in chain(self.energy.parameters(), self.energy.buffers()):
                if tensor.is_floating_point():
                    return mapped.to(tensor.dtype)
        return mapped

    def forward(self, x: Tensor, **conditions: Any) -> Tensor:
        """The energy of each row.

        Args:
            x: Rows, of shape (B, d).
            **conditions: Keyword arguments for the inner energy.

        Returns:
            E(x), of shape (B,).
        """
        return check_values(self.energy(self._map(x), **conditions), x.shape[0])

    def parts(self) -> list[paths.Energy]:
        """The energy that is wrapped.

        Returns:
            A list of the one inner energy.
        """
        return [self.energy]

    def expand(self, x: Tensor, **conditions: Any) -> Expansion:
        """The energy's derivatives in x, from those of the inner energy.

        Args:
            x: Rows, of shape (B, d).
            **conditions: Keyword arguments for the inner energy.

        Returns:
            The gradient and the Hessian's traces at those rows.
        """
        return AffineExpansion(paths.expand(self.energy, self._map(x), **conditions), self.matrix, x.dtype)


def _as_module(energy: paths.Energy) -> nn.Module:
    if isinstance(energy, nn.Module):
        return energy
    return _Function(energy)


class _Function(nn.Module):
    """A plain callable, in a form that a ModuleList can hold."""

    def __init__(self, function: paths.Energy) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: Tensor, **conditions: Any) -> Tensor:
        return self.function(x, **conditions)
