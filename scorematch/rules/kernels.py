"""The kernels k(x, y) that generate scoring rules.

Throughout, s = ∇log p is the score, H = ∇²log p, and S is the loss of one row. These kernels are the paper's, and have
nothing to do with those of a kernel density estimate.
"""

from collections.abc import Callable
from typing import TypeGuard

import torch
from torch import Tensor

from scorematch.derivatives.autograd import ordinary, pull_back, recording, variable, with_ordinary_tensors
from scorematch.derivatives.compiled import RadialDerivatives
from scorematch.derivatives.devices import has_values, holds, is_at_hand
from scorematch.derivatives.expansion import Expansion
from scorematch.derivatives.layerwise.engine import weighted_by
from scorematch.derivatives.traces import Trace
from scorematch.rules import profiles
from scorematch.validators import check_positive
from scorematch.warning import warn


class Kernel:
    """Any kernel k(x, y) that is concave in y. At y = s = ∇log p, and with H = ∇²log p, it gives the loss

        S = k - ⟨s, ∇_y k⟩ - Σ_i ∂²k/∂x_i∂y_i - tr(∇²_y k · H).

    Write a function of |y| as a ``RadialKernel``, which is faster and is right at y = 0, where autograd cannot
    differentiate a norm twice.

    Reference: W. Ehm, "Unbiased risk estimation and scoring rules", Theorem 1.

    Args:
        k: A function of x and y, both flattened to (B, d), that returns one value a row, (B,). It must be written in
            torch operations. ``check_kernel`` tests whether it gives a proper rule.

    Example:
        >>> weighted = Kernel(lambda x, y: -(x.square() * y.square()).sum(-1))
        >>> x, y = torch.tensor([[2.0]]), torch.tensor([[3.0]])
        >>> weighted(x, y).tolist(), weighted.gradient(x, y).tolist()
        ([-36.0], [[-24.0]])
    """

    def __init__(self, k: Callable[[Tensor, Tensor], Tensor]) -> None:
        if not callable(k):
            raise TypeError(f"k must be a function k(x, y) of two (B, d) tensors, not {type(k).__name__}.")
        self.k = k

    @property
    def quadratic(self) -> bool:
        """Whether this is known to be Hyvärinen's k = -|y|², whose loss is quadratic in the energy."""
        return False

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        """k(x, y) of shape (B,), for x and y of shape (B, d)."""
        values = self.k(x, y)
        if not isinstance(values, Tensor) or values.shape != y.shape[:1]:
            found = f"shape {tuple(values.shape)}" if isinstance(values, Tensor) else type(values).__name__
            raise ValueError(f"k(x, y) must return one value a row, of shape ({len(y)},), not {found}.")
        return values

    def gradient(self, x: Tensor, y: Tensor) -> Tensor:
        """The kernel's gradient in its second argument.

        Args:
            x: The rows, of shape (B, d).
            y: The points at which to differentiate, usually the scores, of shape (B, d).

        Returns:
            ∇_y k, of shape (B, d).

        Example:
            >>> Hyvarinen().gradient(torch.zeros(1, 2), torch.tensor([[1.0, 3.0]])).tolist()
            [[-2.0, -6.0]]
        """
        graph = torch.is_grad_enabled()
        with recording():
            y = variable(y, graph)
            k = with_ordinary_tensors(lambda: self(ordinary(x), y))
            return pull_back(k, [y], torch.ones_like(k), graph)[0]

    def terms(self, x: Tensor, expansion: Expansion, trace: Trace) -> tuple[Tensor, Tensor]:
        """Each row's loss in two parts, whose sum is S. ``ScoreMatchingLoss`` calls this.

        Args:
            x: The rows, flattened to (B, d).
            expansion: The derivatives of the energy at those rows.
            trace: How traces are computed or estimated.

        Returns:
            k - ⟨s, ∇_y k⟩, and the terms of S that have second derivatives. Both have shape (B,).

        Raises:
            ValueError: If autograd cannot differentiate k twice in y.

        Example:
            >>> from scorematch import ExactTrace
            >>> from scorematch.derivatives.paths import expand
            >>> x = torch.tensor([[3.0]])
            >>> normal = expand(lambda x: x.square().sum(1) / 2, x)
            >>> [part.tolist() for part in Hyvarinen().terms(x, normal, ExactTrace())]
            [[9.0], [-2.0]]
        """
        graph = torch.is_grad_enabled()
        score = -expansion.gradient
        with recording():
            xs = variable(x.to(score.dtype), graph)
            ys = variable(score, graph)
            k = with_ordinary_tensors(lambda: self(xs.clone(), ys.clone()))
            slope = None
            if k.requires_grad:
                (slope,) = torch.autograd.grad(k.sum(), ys, create_graph=True, allow_unused=True)
        if slope is None:
            raise ValueError("k(x, y) does not depend on y through autograd: write it in torch operations.")
        curvature = torch.zeros_like(k)
        for directions in trace.directions(score):
            with recording():
                pairs = [pull_back(slope, [xs, ys], v, graph) for v in ordinary(directions)]
            # The products of the kernel's two matrices of second derivatives with each direction v.
            k_xy_v, k_yy_v = (torch.stack(part) for part in zip(*pairs, strict=True))
            if is_at_hand(score) and not holds(~k_yy_v.isnan().any(-1) | (score != 0).any(-1)):
                raise ValueError(
                    "Autograd cannot differentiate k(x, y) twice at y = 0, as happens with a norm. "
                    "Write it in y.square().sum(-1) with no root at 0, or use RadialKernel."
                )
            curvature = curvature + (expansion.form(directions, k_yy_v) - (k_xy_v * directions).sum(-1)).sum(0)
        return k - (score * slope).sum(-1), curvature

    def __repr__(self) -> str:
        return f"Kernel({getattr(self.k, '__name__', self.k)})"


class RadialKernel(Kernel):
    """k(x, y) = ψ(|y|), for a concave ψ with ψ(0) = ψ'(0) = 0. With t = |s|, it gives the loss

        S = ψ(t) - ψ'(t)/t · (t² + tr H) - (ψ''(t) - ψ'(t)/t) · sᵀHs / t².

    A subclass may override ``psi``, or ``__call__`` if it is not radial.

    Reference: W. Ehm, "Unbiased risk estimation and scoring rules", the examples after Theorem 1.

    Args:
        psi: An elementwise tensor function of t ≥ 0. It is evaluated in float64, and the limits at t = 0 are taken
            for you.

    Example:
        >>> pseudo_huber = RadialKernel(lambda t: 1 - (1 + t**2).sqrt())
        >>> pseudo_huber.psi(torch.tensor([0.0, 0.75])).tolist()
        [0.0, -0.25]
        >>> pseudo_huber.scores(torch.zeros(1, 3), trace_h=torch.tensor([-3.0]), along=torch.zeros(1)).item()
        -3.0
    """

    _checked = False

    def __init__(self, psi: profiles.Psi) -> None:
        if not callable(psi):
            raise TypeError(f"psi must be a function psi(t) of a tensor, not {type(psi).__name__}.")
        self._psi = psi

    def psi(self, t: Tensor) -> Tensor:
        """The kernel as a function of the length of y.

        Args:
            t: Lengths t ≥ 0, of any shape.

        Returns:
            ψ(t), in the shape of t.

        Example:
            >>> Hyvarinen().psi(torch.tensor([1.0, 3.0])).tolist()
            [-1.0, -9.0]
        """
        return self._psi(t)

    def __call__(self, x: Tensor, y: Tensor) -> Tensor:
        return self._value(_squared(y)).to(y.dtype)

    def gradient(self, x: Tensor, y: Tensor) -> Tensor:
        if not is_radial(self):
            return super().gradient(x, y)
        return (self.coefficients(_squared(y)).slope[:, None] * y).to(y.dtype)

    def scores(self, score: Tensor, trace_h: Tensor, along: Tensor) -> Tensor:
        """Each row's loss, from derivatives of log p that are already known.

        Args:
            score: s = ∇log p, of shape (B, d).
            trace_h: tr H for H = ∇²log p, of shape (B,).
            along: sᵀHs, of shape (B,).

        Returns:
            S, of shape (B,).
        """
        constant, slope, bend = self.coefficients(_squared(score))
        return (constant - slope * trace_h - bend * along).to(score.dtype)

    def terms(self, x: Tensor, expansion: Expansion, trace: Trace) -> tuple[Tensor, Tensor]:
        if not is_radial(self):
            return super().terms(x, expansion, trace)
        gradient = expansion.gradient
        constant, slope, bend = self.coefficients(_squared(gradient))
        with weighted_by(slope):
            curvature = slope * trace(expansion)
        curvature = curvature + bend * expansion.form(gradient[None])[0]
        dtype = torch.promote_types(gradient.dtype, torch.float32)
        return constant.to(dtype), curvature.to(dtype)

    def coefficients(self, squared: Tensor) -> profiles.Coefficients:
        """The three factors in S = constant - slope · tr H - bend · sᵀHs, which depend on t = |s| alone.

        Args:
            squared: t², of shape (B,). Give it in float64, since the factors are differences of similar terms.

        Returns:
            A named tuple of ``constant`` = ψ - tψ', ``slope`` = ψ'/t and ``bend`` = (ψ'' - ψ'/t) / t², each (B,).

        Example:
            >>> [factor.item() for factor in Hyvarinen().coefficients(torch.tensor([9.0], dtype=torch.float64))]
            [9.0, -2.0, 0.0]
        """
        found = profiles.coefficients(self.psi, squared)
        if not self._checked and has_values(squared):
            self._warn_if_improper(found.slope)
        return found

    def _value(self, squared: Tensor) -> Tensor:
        return profiles.evaluate(self.psi, squared)

    def _has(self, psi: Callable[..., Tensor]) -> bool:
        """Whether ψ is still this method, and has not been overridden, so that its closed forms hold."""
        return getattr(self.psi, "__func__", None) is psi

    @torch.no_grad()
    def _warn_if_improper(self, like: Tensor) -> None:
        """Catch the two slips that are easy to make: the wrong sign, and a corner at 0."""
        _, (at_origin, at_one), _ = profiles.derivatives(self.psi, like.new_tensor([1e-30, 1.0]))
        if at_one > 0 or at_origin.abs() > 1e-6 * at_one.abs():
            fault = "increases, so it is not concave" if at_one > 0 else "has a slope at 0"
            warn(
                f"psi {fault}, and its scoring rule is not proper. "
                "Use a concave psi with psi'(0) = 0, such as -t**2 or 1 - sqrt(1 + t**2)."
            )
        else:
            self._checked = True

    def __repr__(self) -> str:
        psi = vars(self).get("_psi", "")
        return f"{type(self).__name__}({getattr(psi, '__name__', psi)})"


class Hyvarinen(RadialKernel):
    """ψ(t) = -t², which gives S = |s|² + 2 tr H: twice the ½|s|² + tr H of most other code.

    Reference: A. Hyvärinen (2005), "Estimation of non-normalized statistical models by score matching",
    in the form of Ehm's equation (2).

    Example:
        The loss of a standard normal at x = -3, where s = 3 and H = -1:

        >>> Hyvarinen().scores(torch.tensor([[3.0]]), trace_h=torch.tensor([-1.0]), along=torch.tensor([-9.0]))
        tensor([7.])
    """

    def __init__(self) -> None:
        pass

    def psi(self, t: Tensor) -> Tensor:
        return -t.square()

    @property
    def quadratic(self) -> bool:
        return is_radial(self) and self._has(Hyvarinen.psi)

    def _value(self, squared: Tensor) -> Tensor:
        if not self._has(Hyvarinen.psi):
            return super()._value(squared)
        return -squared

    def coefficients(self, squared: Tensor) -> profiles.Coefficients:
        if not self.quadratic:
            return super().coefficients(squared)
        return profiles.Coefficients(squared, torch.full_like(squared, -2), torch.zeros_like(squared))

    def terms(self, x: Tensor, expansion: Expansion, trace: Trace) -> tuple[Tensor, Tensor]:
        if not self.quadratic:
            return super().terms(x, expansion, trace)
        # The trace comes first, as a network may then get its gradient from the same pass.
        curvature = -2 * trace(expansion)
        gradient = expansion.gradient
        dtype = torch.promote_types(gradient.dtype, torch.float32)
        return (gradient * gradient).sum(-1, dtype=dtype), curvature


class LogCosh(RadialKernel):
    """ψ(t) = -τ² log cosh(t/τ) for the ``scale`` τ: quadratic where |s| ≪ τ and linear where |s| ≫ τ.

    The slope of ψ is bounded, so rows with a large score count for less than under Hyvärinen's rule, and the fit
    resists outliers. τ = 1 is the paper's rule, and τ → ∞ gives half of Hyvärinen's.

    Reference: W. Ehm, "Unbiased risk estimation and scoring rules", the examples after Theorem 1.

    Args:
        scale: τ > 0, in the units of the score. A few times the typical |s| is a good scale.

    Example:
        The loss of a standard normal at its mode, in three dimensions:

        >>> LogCosh().scores(torch.zeros(1, 3), trace_h=torch.tensor([-3.0]), along=torch.zeros(1))
        tensor([-3.])
    """

    _scale: float

    def __init__(self, scale: float = 1.0) -> None:
        self.scale = scale

    @property
    def scale(self) -> float:
        """τ, the length of the score at which ψ turns from quadratic to linear. It can be set."""
        return self._scale

    @scale.setter
    def scale(self, scale: float) -> None:
        if isinstance(scale, Tensor) and scale.numel() == 1:
            scale = scale.item()
        self._scale = check_positive("scale", scale)

    def psi(self, t: Tensor) -> Tensor:
        return -(self.scale**2) * profiles.log_cosh(t / self.scale)

    def _value(self, squared: Tensor) -> Tensor:
        if not self._has(LogCosh.psi):
            return super()._value(squared)
        # The series keeps k twice differentiable in y at 0.
        near = squared < 1e-8 * self.scale**2
        series = squared * (squared / (12 * self.scale**2) - 0.5)
        return torch.where(near, series, self.psi(torch.where(near, 1, squared).sqrt()))

    def coefficients(self, squared: Tensor) -> profiles.Coefficients:
        if not self._has(LogCosh.psi):
            return super().coefficients(squared)
        return profiles.log_cosh_coefficients(squared, self.scale)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(scale={self.scale})"


def is_radial(kernel: Kernel) -> TypeGuard[RadialKernel]:
    """Whether k(x, y) = ψ(|y|), which a subclass that overrides ``__call__`` need not be."""
    return type(kernel).__call__ is RadialKernel.__call__


def has_radial_terms(kernel: Kernel) -> TypeGuard[RadialKernel]:
    """Whether ``radial_terms`` gives what the kernel's own ``terms`` would."""
    return is_radial(kernel) and type(kernel).terms in (RadialKernel.terms, Hyvarinen.terms)


def radial_terms(kernel: RadialKernel, derivatives: RadialDerivatives) -> tuple[Tensor, Tensor]:
    """The two terms of each row's loss, from derivatives that are at hand. A quadratic kernel needs no ``along``."""
    gradient, trace, along = derivatives
    dtype = torch.promote_types(gradient.dtype, torch.float32)
    if along is None:
        return (gradient * gradient).sum(-1, dtype=dtype), -2 * trace
    constant, slope, bend = kernel.coefficients(_squared(gradient))
    return constant.to(dtype), (slope * trace + bend * along).to(dtype)


def _squared(y: Tensor) -> Tensor:
    y = profiles.widened(y)
    return (y * y).sum(-1)
