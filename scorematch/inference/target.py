"""An energy seen as a function of flat rows, and random draws to go with it."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from scorematch.batch import Batch
from scorematch.derivatives import private
from scorematch.derivatives.paths import Energy, score
from scorematch.threads import follow_load

_ROWS_PER_BLOCK = 2048


class Target:
    """Evaluates an energy on (B, d) rows of any precision, in blocks that bound the memory.

    Args:
        energy: Maps (B, *shape) to (B,) or (B, 1).
        like: Rows of the shape and dtype that the energy takes.
        **conditions: Its keyword arguments. Each is a scalar, or has one entry for all rows or one for each.
    """

    def __init__(self, energy: Energy, like: Tensor, **conditions: Tensor) -> None:
        self._energy = energy
        self._like = like
        self._conditions = conditions

    def at(self, **conditions: Tensor) -> "Target":
        """The same energy, with these conditions added or replaced."""
        return Target(self._energy, self._like, **{**self._conditions, **conditions})

    def _blocks(self, x: Tensor) -> Iterable[Batch]:
        follow_load()
        rows = x.to(self._like.dtype).reshape(len(x), *self._like.shape[1:])
        per_row = {name: value.expand(len(x), *value.shape[1:]) for name, value in self._conditions.items()}
        batch = Batch(rows, per_row)
        # Chains call this thousands of times with few rows, where slicing would be a noticeable cost.
        if len(batch) <= _ROWS_PER_BLOCK:
            return [batch]
        return batch.split(_ROWS_PER_BLOCK)

    def energy(self, x: Tensor) -> Tensor:
        """E in shape (B,). NaN, as from overflow or outside the support, counts as zero density."""
        values = []
        for block in self._blocks(x):
            found = self._energy(block.x, **block.conditions)
            if found.shape not in ((len(block),), (len(block), 1)):
                raise ValueError(f"The energy must return shape (B,) or (B, 1), not {tuple(found.shape)}.")
            values.append(found.reshape(-1))
        return torch.cat(values).to(x.dtype).nan_to_num(nan=math.inf, posinf=math.inf, neginf=-math.inf)

    def gradient(self, x: Tensor) -> Tensor:
        """∇E in shape (B, d), with zeros where it is not finite. Metropolis steps stay exact with those zeros."""
        scores = torch.cat([score(self._energy, block.x, **block.conditions) for block in self._blocks(x)])
        return -scores.reshape(x.shape).to(x.dtype).nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)

    def supported(self, x: Tensor) -> Tensor:
        """The rows at which the energy is finite."""
        kept = x[self.energy(x).isfinite()]
        if not len(kept):
            raise ValueError("The energy is not finite at any row of starts: check its parameters for NaN.")
        return kept


class Randomness:
    """Draws from one generator, in the precision and on the device of ``like``."""

    def __init__(self, generator: torch.Generator | None, like: Tensor) -> None:
        self._like = like
        self._source: dict[str, Any] = {
            "generator": generator,
            "device": like.device if generator is None else generator.device,
        }

    def like(self, other: Tensor) -> "Randomness":
        """The same stream in another precision."""
        return Randomness(self._source["generator"], other)

    def normal(self, *shape: int) -> Tensor:
        """Standard normal draws."""
        return torch.randn(shape, dtype=self._like.dtype, **self._source).to(self._like.device)

    def uniform(self, *shape: int) -> Tensor:
        """Uniform draws from [0, 1)."""
        return torch.rand(shape, dtype=self._like.dtype, **self._source).to(self._like.device)

    def gamma(self, concentration: Tensor) -> Tensor:
        """Gamma draws of scale 1, one for each entry."""
        draws = private.standard_gamma(concentration.to(self._source["device"]), self._source["generator"])
        return draws.to(self._like)

    def category(self, probabilities: Tensor) -> Tensor:
        """One index for each row of probabilities."""
        below = probabilities.cumsum(1)[:, :-1] < self.uniform(len(probabilities), 1)
        return below.sum(1)

    def rows(self, x: Tensor, n: int) -> Tensor:
        """n rows of x in random order, repeating none until all are used."""
        order = torch.randperm(len(x), **self._source).to(x.device)
        return x[order.repeat(math.ceil(n / len(x)))[:n]]


def flat_starts(starts: Tensor) -> Tensor:
    """The starting rows in shape (B, d), once they are known to be usable."""
    if not isinstance(starts, Tensor) or not starts.is_floating_point():
        raise TypeError("starts must be a floating-point tensor of rows spread like the target.")
    if starts.ndim == 0 or starts.numel() == 0:
        raise ValueError(f"starts must hold at least one row, not shape {tuple(starts.shape)}.")
    if not starts.isfinite().all():
        raise ValueError("starts holds NaN or infinite values: drop those rows.")
    return starts.detach().reshape(len(starts), -1)
