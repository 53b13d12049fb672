"""The one interface between energies and everything that needs their derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

Energy = Callable[..., Tensor]

_CHUNK_ROWS = 2**13
_CHUNK_FLOATS = 2**20
"""Chunks of directions stay below these sizes, which fit the cache."""


class NotCovered(Exception):
    """The energy is not one that a fast path handles. The message says why."""


class Expansion(ABC):
    """First and second derivatives of an energy E at a batch of B rows, flattened to d coordinates.

    An energy with closed-form derivatives returns one from a method ``expand(x)``. Every result is
    differentiable in the energy's parameters.
    """

    gradient: Tensor
    """∇E, of shape (B, d)."""

    @abstractmethod
    def trace(self, basis: Tensor | None = None) -> Tensor:
        """Σ_k b_kᵀ ∇²E b_k over the rows of a (K, d) ``basis``, or tr ∇²E without one. Shape (B,)."""

    @abstractmethod
    def form(self, u: Tensor, v: Tensor | None = None) -> Tensor:
        """uᵀ ∇²E v for directions of shape (K, B, d); v defaults to u. Shape (K, B)."""

    def diagonal(self) -> Tensor:
        """∂²E/∂x_i², of shape (B, d)."""
        return torch.cat([self.form(chunk) for chunk in axes(self.gradient)]).T


@runtime_checkable
class ClosedForm(Protocol):
    def expand(self, x: Tensor) -> Expansion:
        """The energy's own derivatives at a batch. It takes the same conditions as the energy."""


@runtime_checkable
class Composite(Protocol):
    def parts(self) -> Iterable[Energy]:
        """The energies that ``expand`` hands to ``paths.expand``, which answer for themselves."""


def chunk_size(like: Tensor) -> int:
    """How many directions to handle at once, for rows (B, d)."""
    return max(1, min(_CHUNK_ROWS // len(like), _CHUNK_FLOATS // like.numel()))


def axes(like: Tensor) -> Iterator[Tensor]:
    """The unit vectors, in chunks (K, B, d), for rows (B, d)."""
    dim, size = like.shape[1], chunk_size(like)
    for start in range(0, dim, size):
        chunk = like.new_zeros(min(size, dim - start), dim)
        chunk.diagonal(start).fill_(1)
        yield chunk[:, None].expand(-1, *like.shape)
