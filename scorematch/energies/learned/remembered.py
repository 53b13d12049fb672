"""An energy that keeps its derivatives, for those who need them again after a rule has used them."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor

from scorematch.derivatives import paths
from scorematch.derivatives.expansion import Expansion

E = TypeVar("E", bound=Expansion)


class Remembered:
    """Expands ``energy`` once for each batch that it meets. Its weights must not change meanwhile."""

    def __init__(self, energy: Callable[..., Tensor]) -> None:
        self.energy = energy
        self.batches: list[tuple[Tensor, Kept]] = []

    def __call__(self, x: Tensor) -> Tensor:
        return self.energy(x)

    def expand(self, x: Tensor) -> Expansion:
        for rows, expansion in self.batches:
            if torch.equal(rows, x):
                return expansion
        self.batches.append((x, Kept(paths.expand(self.energy, x))))
        return self.batches[-1][1]

    def expansion(self, kind: Callable[[Any, Tensor], E], x: Tensor) -> E:
        """The closed form of this kind that a rule used last, or else a new one at x."""
        used: Any = self.batches[-1][1].inner if self.batches else None
        return used if type(used) is kind else kind(self.energy, x)


class Kept(Expansion):
    """An expansion that computes each of its traces once."""

    def __init__(self, inner: Expansion) -> None:
        self.inner, self.gradient = inner, inner.gradient
        self._last: tuple[Tensor, Tensor] | None = None

    @cached_property
    def _trace(self) -> Tensor:
        return self.inner.trace()

    def trace(self, basis: Tensor | None = None) -> Tensor:
        if basis is None:
            return self._trace
        if self._last is None or not torch.equal(self._last[0], basis):
            self._last = basis, self.inner.trace(basis)
        return self._last[1]

    def form(self, u: Tensor, v: Tensor | None = None) -> Tensor:
        return self.inner.form(u, v)

    def diagonal(self) -> Tensor:
        return self.inner.diagonal()
