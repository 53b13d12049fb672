"""Theorem 1's scoring rules as a training loss."""

from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from scorematch.derivatives.checks import check_batch, check_reduction, reduce
from scorematch.derivatives.expansion import Expansion
from scorematch.derivatives.layerwise.engine import averaging, compiled_with
from scorematch.derivatives.modes import uncompiled, with_ordinary_tensors
from scorematch.derivatives.paths import Energy, ScoreField, expand
from scorematch.derivatives.traces import ExactTrace, Trace
from scorematch.rules.domains import Domain, require_domain
from scorematch.rules.kernels import Hyvarinen, Kernel


class ScoreTerms(NamedTuple):
    """The two parts of each row's score, both of shape (B,). Their sum is the score."""

    gradient: Tensor
    """k - ⟨s, ∇_y k⟩, which is |s|² for Hyvärinen's rule."""
    curvature: Tensor
    """The terms with second derivatives, which are 2 tr H for Hyvärinen's rule."""


class ScoreMatchingLoss(nn.Module):
    """The proper scoring rule of a kernel k, for the density p ∝ exp(-E). Lower is better.

        S(p, x) = k(x, s) - div[p ∇_y k(x, s)] / p,    s = ∇log p = -∇E

    An energy is any callable from a batch (B, ...) to (B,) or (B, 1). Keyword arguments of a call go to it.
    A ``ScoreField`` may stand in its place.

    Args:
        kernel: ``Hyvarinen()``, the default, or ``LogCosh``, a ``RadialKernel`` or a ``Kernel``.
        trace: ``ExactTrace()``, the default, or a ``HutchinsonTrace``.
        reduction: "mean", "sum", or "none" for one score a row.
        compile: send the layer-by-layer tangents through ``torch.compile``. A string names the backend.
        domain: where the data lives, such as ``Positive()`` or ``Sphere()``. The default is all of space.

    Reference: W. Ehm, "Unbiased risk estimation and scoring rules", Theorem 1.

    Example:
        >>> loss = ScoreMatchingLoss(reduction="none")
        >>> loss(lambda x: x.square().sum(-1) / 2, torch.tensor([[0.0], [2.0]])).tolist()
        [-2.0, 2.0]
    """

    def __init__(
        self,
        kernel: Kernel | None = None,
        trace: Trace | None = None,
        reduction: str = "mean",
        compile: bool | str = False,
        *,
        domain: Domain | None = None,
    ) -> None:
        super().__init__()
        if kernel is not None and not isinstance(kernel, Kernel):
            raise TypeError(f"kernel must be Hyvarinen(), LogCosh(), RadialKernel(psi) or Kernel(k), not {kernel!r}.")
        if trace is not None and (isinstance(trace, type) or not hasattr(trace, "directions")):
            raise TypeError(f"trace must be ExactTrace() or HutchinsonTrace(), not {trace!r}.")
        if not isinstance(compile, bool) and compile not in torch.compiler.list_backends(()):
            raise ValueError(f"compile must be True, False or the name of a backend, not {compile!r}.")
        require_domain(domain)
        self.domain = domain
        self.kernel = Hyvarinen() if kernel is None else kernel
        self.trace = ExactTrace() if trace is None else trace
        self.reduction = check_reduction(reduction)
        self.backend = "inductor" if compile is True else compile or None

    def terms(self, energy: Energy, x: Tensor, /, **conditions: Any) -> ScoreTerms:
        """Each row's score, in two parts."""
        return self._terms(energy, x, conditions, reduced=False)

    @uncompiled
    def _terms(self, energy: Energy, x: Tensor, conditions: dict[str, Any], reduced: bool) -> ScoreTerms:
        if self.domain is not None:
            check_batch(x)
            x = self.domain.prepare(x)
            self.domain.check_energy(energy.projection if isinstance(energy, ScoreField) else energy, x, conditions)
        with compiled_with(self.backend):
            expansion = expand(energy, x, **conditions)
        rows = x.reshape(len(x), -1)
        with averaging() if reduced else nullcontext():
            return ScoreTerms(*with_ordinary_tensors(lambda: self._rule(rows, expansion)))

    def _rule(self, rows: Tensor, expansion: Expansion) -> tuple[Tensor, Tensor]:
        if self.domain is None:
            return self.kernel.terms(rows, expansion, self.trace)
        return self.domain.terms(self.kernel, rows, expansion, self.trace)

    def forward(self, energy: Energy, x: Tensor, /, **conditions: Any) -> Tensor:
        gradient, curvature = self._terms(energy, x, conditions, check_reduction(self.reduction) != "none")
        return reduce(gradient + curvature, self.reduction)

    def extra_repr(self) -> str:
        domain = "" if self.domain is None else f", domain={self.domain}"
        return f"kernel={self.kernel}, trace={self.trace}, reduction={self.reduction!r}{domain}"
