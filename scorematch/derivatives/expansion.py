"""The one interface between energies and everything that needs their derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor
from torch.nn import functional

from scorematch.derivatives.devices import block_size

Energy = Callable[..., Tensor]

_CHUNK_ROWS = 2**13
_CHUNK_FLOATS = 2**20
"""On the CPU, chunks of directions stay below these sizes, which fit the cache."""

# Elsewhere, this many tensors of a chunk's size must fit the memory budget.
_COPIES = 8


class NotCovered(Exception):
    """The energy is not one that a fast path handles. The message says why."""


class Expansion(ABC):
    """First and second derivatives of an energy E at a batch of B rows, flattened to d coordinates.

    An energy with closed-form derivatives returns one from a method ``expand(x)``. Every result is
    differentiable in the energy's parameters. A subclass sets ``gradient``, and defines ``trace`` and ``form``.

    Example:
        The energy x₀² + x₀x₁ has the Hessian [[2, 1], [1, 0]].

        >>> from scorematch.derivatives.paths import expand
        >>> expansion = expand(lambda x: x[:, 0] ** 2 + x[:, 0] * x[:, 1], torch.tensor([[1.0, 3.0]]))
        >>> expansion.gradient.tolist()
        [[5.0, 1.0]]
        >>> expansion.trace().tolist(), expansion.diagonal().tolist()
        ([2.0], [[2.0, 0.0]])
        >>> expansion.form(torch.ones(1, 1, 2)).tolist()
        [[4.0]]
    """

    gradient: Tensor
    """∇E, of shape (B, d)."""

    @abstractmethod
    def trace(self, basis: Tensor | None = None) -> Tensor:
        """The trace of each row's Hessian.

        Args:
            basis: Directions b_k of shape (K, d), which all rows share. They need not be orthogonal. The default is
                the d unit vectors.

        Returns:
            Σ_k b_kᵀ ∇²E b_k, which without a basis is tr ∇²E, of shape (B,).
        """

    @abstractmethod
    def form(self, u: Tensor, v: Tensor | None = None) -> Tensor:
        """Each row's Hessian as a bilinear form.

        Args:
            u: K directions for each row, of shape (K, B, d).
            v: Directions of the same shape. The default is u.

        Returns:
            uᵀ ∇²E v, of shape (K, B).
        """

    def diagonal(self) -> Tensor:
        """The diagonal of each row's Hessian. Unless a subclass has a faster way, it comes from ``form``.

        Returns:
            ∂²E/∂x_i², of shape (B, d).
        """
        return torch.cat([self.form(chunk) for chunk in axes(self.gradient)]).T


@runtime_checkable
class ClosedForm(Protocol):
    def expand(self, x: Tensor) -> Expansion:
        """The energy's own derivatives at a batch. It takes the same conditions as the energy."""


@runtime_checkable
class Composite(Protocol):
    def parts(self) -> Iterable[Energy]:
        """The energies that ``expand`` hands to ``paths.expand``, which are each checked on their own."""


def chunk_size(like: Tensor) -> int:
    """How many directions to handle at once, for rows (B, d)."""
    for_cache = min(_CHUNK_ROWS // len(like), _CHUNK_FLOATS // like.numel())
    return block_size(like.device, for_cache, _COPIES * like.numel())


def identity_rows(start: int, count: int, dim: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Up to ``count`` rows of the (dim, dim) identity matrix, from row ``start`` on."""
    # Filling a diagonal would make PyTorch's compiler warn about its own code.
    rest = dim - start
    return functional.pad(torch.eye(min(count, rest), rest, dtype=dtype, device=device), (start, 0))


def axes(like: Tensor) -> Iterator[Tensor]:
    """The unit vectors, in chunks (K, B, d), for rows (B, d)."""
    dim = like.shape[1]
    size = chunk_size(like)
    for start in range(0, dim, size):
        chunk = identity_rows(start, size, dim, like.dtype, like.device)
        yield chunk[:, None].expand(-1, *like.shape)
