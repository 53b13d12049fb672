"""Exact and stochastic traces."""

from collections.abc import Iterator
from itertools import product
from typing import Protocol

import torch
from torch import Tensor

from scorematch.derivatives.expansion import Expansion, axes, chunk_size
from scorematch.validators import check_choice, check_count

_DISTRIBUTIONS = ("rademacher", "gaussian", "sphere")
_SIGNS = torch.tensor(list(product([-1, 1], repeat=8)), dtype=torch.float32, device="cpu")


class Trace(Protocol):
    """A way to compute, or estimate without bias, the trace of one matrix a row."""

    def __call__(self, expansion: Expansion) -> Tensor:
        """tr ∇²E, of shape (B,)."""

    def directions(self, like: Tensor) -> Iterator[Tensor]:
        """Chunks (K, B, d) of directions v for which Σ vᵀAv is, or has mean, tr A."""


class ExactTrace:
    """tr A = Σ_i e_iᵀ A e_i, in closed form where the energy has one.

    This is the default of ``ScoreMatchingLoss``. It takes up to d directions a row, and fewer for a network with a
    narrow first layer or a local convolutional one. ``explain_path`` says how many.

    Example:
        >>> from scorematch.derivatives.paths import expand
        >>> x = torch.zeros(1, 3)
        >>> ExactTrace()(expand(lambda x: x.square().sum(1), x)).tolist()
        [6.0]
        >>> next(ExactTrace().directions(x)).shape
        torch.Size([3, 1, 3])
    """

    def __call__(self, expansion: Expansion) -> Tensor:
        """tr ∇²E at each row of an expansion, of shape (B,)."""
        return expansion.trace()

    def directions(self, like: Tensor) -> Iterator[Tensor]:
        """The d unit vectors v, for which Σ vᵀAv is the trace of any matrix A.

        Args:
            like: Rows (B, d) that give the shape, dtype and device.

        Yields:
            Chunks of K directions, of shape (K, B, d).
        """
        return axes(like)

    def __repr__(self) -> str:
        return "ExactTrace()"


class HutchinsonTrace:
    """tr A ≈ the mean of vᵀAv over random probes with E[vvᵀ] = I, drawn anew for each row and call.

    This is Hutchinson's estimator. The loss is linear in the trace, so it stays unbiased for every kernel. A probe
    costs as much as one of the exact trace's directions, so it pays in many dimensions.

    Args:
        probes: The number of probes a row. The variance falls as 1 / probes.
        distribution: "rademacher" (random signs, with the least variance), "gaussian", or "sphere" (uniform at
            radius √d).
        generator: The source of the probes. The default is PyTorch's global one.

    Example:
        >>> trace = HutchinsonTrace(probes=3)
        >>> rows = torch.zeros(5, 2)
        >>> trace.draw(rows).shape
        torch.Size([3, 5, 2])
        >>> sum(len(chunk) for chunk in trace.directions(rows))
        3
    """

    def __init__(
        self, probes: int = 1, distribution: str = "rademacher", generator: torch.Generator | None = None
    ) -> None:
        check_choice("distribution", distribution, _DISTRIBUTIONS)
        if generator is not None and not isinstance(generator, torch.Generator):
            raise TypeError("generator must be a torch.Generator, such as torch.Generator().manual_seed(0).")
        self.probes = check_count("probes", probes)
        self.distribution = distribution
        self.generator = generator

    def draw(self, like: Tensor) -> Tensor:
        """Draw new probes for each row.

        Args:
            like: Rows (B, d) that give the shape, dtype and device.

        Returns:
            The probes, of shape (probes, B, d).
        """
        device = like.device if self.generator is None else self.generator.device
        shape = (self.probes, *like.shape)
        count = self.probes * like.numel()
        if self.distribution == "rademacher":
            # Eight signs to a draw, since drawing is slow beside a small network.
            draws = torch.randint(256, ((count + 7) // 8,), generator=self.generator, device=device)
            table = _SIGNS.to(like.device, like.dtype, non_blocking=True)
            signs = table.index_select(0, draws.to(like.device))
            return signs.view(-1)[:count].view(shape)
        probes = torch.randn(shape, generator=self.generator, dtype=like.dtype, device=device)
        if self.distribution == "sphere":
            # A float32 normal draw is exactly 0 now and then, and has no direction if d = 1.
            probes.masked_fill_(probes.norm(dim=-1, keepdim=True) == 0, 1)
            probes *= like.shape[-1] ** 0.5 / probes.norm(dim=-1, keepdim=True)
        return probes.to(like.device)

    def __call__(self, expansion: Expansion) -> Tensor:
        """An unbiased estimate of tr ∇²E at each row of an expansion, of shape (B,)."""
        probes = self.draw(expansion.gradient)
        if self.probes == 1:
            return expansion.form(probes).squeeze(0)
        return torch.cat([expansion.form(chunk) for chunk in probes.split(chunk_size(probes[0]))]).mean(0)

    def directions(self, like: Tensor) -> Iterator[Tensor]:
        """New probes v, scaled so that the mean of Σ vᵀAv is the trace of any matrix A.

        Args:
            like: Rows (B, d) that give the shape, dtype and device.

        Yields:
            Chunks of K directions, of shape (K, B, d).
        """
        yield from (self.draw(like) / self.probes**0.5).split(chunk_size(like))

    def __repr__(self) -> str:
        return f"HutchinsonTrace(probes={self.probes}, distribution={self.distribution!r})"


def trace_or_exact(trace: Trace | None) -> Trace:
    """A user's argument ``trace``, once it is known to be one. None stands for the exact trace."""
    if trace is None:
        return ExactTrace()
    if isinstance(trace, type) or not hasattr(trace, "directions"):
        raise TypeError(f"trace must be ExactTrace() or HutchinsonTrace(), not {trace!r}.")
    return trace
