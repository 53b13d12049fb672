"""Theorem 1's scoring rules as a training loss."""

import copy
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple, Protocol, Self

import torch
from torch import Tensor, nn

from scorematch.derivatives.algebra import ScaledExpansion
from scorematch.derivatives.checks import check_batch, check_reduction, reduce
from scorematch.derivatives.compiled import compiled_derivatives, warn_not_compiled
from scorematch.derivatives.expansion import Expansion
from scorematch.derivatives.layerwise.engine import averaging
from scorematch.derivatives.modes import uncompiled, with_ordinary_tensors
from scorematch.derivatives.paths import Energy, ScoreField, expand
from scorematch.derivatives.traces import ExactTrace, HutchinsonTrace, Trace, trace_or_exact
from scorematch.hooks import implements
from scorematch.rules.domains import Domain, require_domain
from scorematch.rules.domains.base import prepare_for_loss
from scorematch.rules.kernels import Hyvarinen, Kernel, LogCosh, has_radial_terms, radial_terms
from scorematch.rules.traits import LossTraits

_COMPILED_TRACES = (ExactTrace, HutchinsonTrace)


class ScoreTerms(NamedTuple):
    """The two parts of each row's loss, both of shape (B,). Their sum is the loss."""

    gradient: Tensor
    """k - ⟨s, ∇_y k⟩, which is |s|² for Hyvärinen's rule."""
    curvature: Tensor
    """The terms with second derivatives, which are 2 tr H for Hyvärinen's rule."""


class ScoreMatchingLoss(nn.Module):
    """The proper scoring rule of a kernel k, for the density p ∝ exp(-E). Lower is better.

        S(p, x) = k(x, s) - div[p ∇_y k(x, s)] / p,    s = ∇log p = -∇E

    The default kernel gives Hyvärinen's |s|² + 2 tr ∇²log p, which is twice the objective of most other code.
    An energy is any callable from a batch (B, ...) to (B,) or (B, 1). Keyword arguments of a call go to it.
    A ``ScoreField`` may stand in its place.

    Args:
        kernel: ``Hyvarinen()``, the default, or ``LogCosh``, a ``RadialKernel`` or a ``Kernel``.
        trace: ``ExactTrace()``, the default, or a ``HutchinsonTrace``.
        reduction: "mean", "sum", or "none" for one value a row.
        compile: Whether to compile the energy and all its derivatives into one graph, for training with a radial kernel
            in R^d. A string names the backend of ``torch.compile``. What cannot be compiled runs as usual, with a
            warning.
        domain: Where the data live, such as ``Positive()`` or ``Sphere()``. The default is all of space.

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
        trace = trace_or_exact(trace)
        if not isinstance(compile, bool) and compile not in torch.compiler.list_backends(()):
            raise ValueError(f"compile must be True, False or the name of a backend, not {compile!r}.")
        require_domain(domain)
        self.domain = domain
        self.kernel = Hyvarinen() if kernel is None else kernel
        self.trace = trace
        self.reduction = check_reduction(reduction)
        self.backend = "inductor" if compile is True else (compile or None)

    def forward(self, energy: Energy, x: Tensor, /, **conditions: Any) -> Tensor:
        """The loss of an energy on a batch.

        Args:
            energy: A callable from (B, ...) to (B,) or (B, 1), or a ``ScoreField``.
            x: The rows, of shape (B, ...).
            **conditions: Keyword arguments for the energy, such as ``given``.

        Returns:
            A scalar, or with ``reduction="none"`` shape (B,). It is differentiable in the energy's parameters.
        """
        is_reduced = check_reduction(self.reduction) != "none"
        gradient, curvature = self._terms(energy, x, conditions, is_reduced)
        return reduce(gradient + curvature, self.reduction)

    def terms(self, energy: Energy, x: Tensor, /, **conditions: Any) -> ScoreTerms:
        """Each row's loss in two parts, whatever the reduction.

        Args:
            energy: A callable from (B, ...) to (B,) or (B, 1), or a ``ScoreField``.
            x: The rows, of shape (B, ...).
            **conditions: Keyword arguments for the energy.

        Returns:
            ``gradient``, the part with first derivatives alone, and ``curvature``, the rest. Both have shape (B,).

        Example:
            >>> terms = ScoreMatchingLoss().terms(lambda x: x.square().sum(1) / 2, torch.tensor([[3.0]]))
            >>> terms.gradient.item(), terms.curvature.item()
            (9.0, -2.0)
        """
        return self._terms(energy, x, conditions, reduced=False)

    @uncompiled
    def _terms(
        self, energy: Energy, x: Tensor, conditions: dict[str, Any], reduced: bool, scales: Tensor | None = None
    ) -> ScoreTerms:
        """With ``scales`` (B,), these are the terms of each row's energy times its scale."""
        if self.domain is not None:
            check_batch(x)
            x = prepare_for_loss(self.domain, x)
            scalar_function = energy.projection if isinstance(energy, ScoreField) else energy
            self.domain.check_energy(scalar_function, x, conditions)
        if self.backend is not None and (compiled := self._compiled(self.backend, energy, x, conditions, scales)):
            return compiled
        expansion = expand(energy, x, **conditions)
        if scales is not None:
            expansion = ScaledExpansion(expansion, scales)
        rows = x.reshape(len(x), -1)
        with averaging() if reduced else nullcontext():
            return ScoreTerms(*with_ordinary_tensors(lambda: self._rule(rows, expansion)))

    def _compiled(
        self, backend: str, energy: Energy, x: Tensor, conditions: dict[str, Any], scales: Tensor | None
    ) -> ScoreTerms | None:
        """The terms from a compiled graph, if there can be one. The kernel's few numbers a row stay outside it."""
        kernel = self.kernel
        if self.domain is not None or not has_radial_terms(kernel) or type(self.trace) not in _COMPILED_TRACES:
            warn_not_compiled("only radial kernels in R^d are compiled, with an ExactTrace or a HutchinsonTrace")
            return None
        check_batch(x)
        found = compiled_derivatives(backend, energy, x, conditions, self.trace, along=not kernel.quadratic)
        if found is None:
            return None
        return ScoreTerms(*radial_terms(kernel, found if scales is None else found.scaled(scales)))

    def _rule(self, rows: Tensor, expansion: Expansion) -> tuple[Tensor, Tensor]:
        if self.domain is None:
            return self.kernel.terms(rows, expansion, self.trace)
        return self.domain.terms(self.kernel, rows, expansion, self.trace)

    @property
    def traits(self) -> LossTraits:
        """What the trainer needs to know of this loss."""
        name = _name_of(self.kernel)
        if self.domain is not None:
            name += f" on {type(self.domain).__name__}"
        traits = LossTraits(
            robust=not self.kernel.quadratic,
            domain=self.domain,
            kernel=self.kernel,
            for_validation=self._with_trace,
        )
        # A subclass with its own forward computes something else than the sum of the two terms.
        if type(self).forward is not ScoreMatchingLoss.forward:
            return traits
        return replace(traits, name=name, needs_autograd=False, terms=self._named_terms)

    def _named_terms(self, energy: Energy, x: Tensor, /, **conditions: Any) -> dict[str, Tensor]:
        return self.terms(energy, x, **conditions)._asdict()

    def _with_trace(self, trace: Trace) -> Self:
        """The same loss with another trace. It is not compiled, as validation's batches have other shapes."""
        other = copy.copy(self)
        other.trace = trace
        other.backend = None
        return other

    def extra_repr(self) -> str:
        domain = "" if self.domain is None else f", domain={self.domain}"
        return f"kernel={self.kernel}, trace={self.trace}, reduction={self.reduction!r}{domain}"


class _Named(Protocol):
    name: str


def _name_of(kernel: Kernel) -> str:
    if type(kernel) is Hyvarinen:
        return "Hyvärinen score"
    if type(kernel) is LogCosh:
        return f"log-cosh score (scale {kernel.scale:.3g})"
    return f"score of {kernel.name if implements(kernel, _Named) else kernel}"
