"""What a domain declares, and the scoring rules that follow from it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from scorematch.derivatives.autograd import ordinary, pull_back, recording, variable
from scorematch.derivatives.checks import check_batch
from scorematch.derivatives.devices import count_call, holds, may_check
from scorematch.derivatives.expansion import Expansion
from scorematch.derivatives.traces import Trace
from scorematch.rules.domains.charts import Chart, Interior
from scorematch.rules.domains.metric import MeasuredExpansion, Metric
from scorematch.rules.domains.parametric import ChartView, ParametricChart
from scorematch.rules.domains.views import View, spans_within
from scorematch.rules.kernels import Kernel, RadialKernel, is_radial
from scorematch.rules.profiles import widened
from scorematch.validators import check_positive

_VALUES_SHOWN = 6


class OutsideDomain(ValueError):
    """A row is not in the domain.

    Attributes:
        row: The row's position, counted from 0.
        reason: Why it is outside, and what to do.
    """

    def __init__(self, row: int, reason: str) -> None:
        super().__init__(row, reason)
        self.row = row
        self.reason = reason

    def __str__(self) -> str:
        return f"Row {self.row} (counting from 0) {self.reason}"


class Domain(ABC):
    """A set that the data lie in, with a matrix W(x) = AᵀA that lets nothing flow out of it.

    Score matching integrates by parts, which leaves a term at the boundary. W vanishes across the boundary, and so
    does that term. On a domain, a kernel k gives Theorem 1's rule for the kernel k(x, A(x) y), which is as concave
    in y as k is. With s = ∇log p and H = ∇²log p, the Hyvärinen score becomes

        S = sᵀWs + 2 tr(WH) + 2 ⟨div W, s⟩.

    A subclass defines ``contains``. If the set has a boundary, it also defines ``weights``. If the set is a surface,
    it defines ``normal`` to be trained on, and ``chart`` to be sampled, normalised and drawn. Autograd supplies the
    rest.

    Example:
        >>> class Disc(Domain):
        ...     def contains(self, x):
        ...         return x.square().sum(1) <= 1
        ...     def weights(self, x):
        ...         return 1 - x.square().sum(1, keepdim=True)
        >>> disc = Disc()
        >>> x = torch.tensor([[0.5, 0.25]])
        >>> disc.contains(x).tolist(), disc.weights(x).tolist(), disc.normal(x)
        ([True], [[0.6875]], None)
        >>> disc.metric_divergence(x).tolist()
        [[-1.0, -0.5]]
    """

    default_model: str = "bounded"
    """The option of the config group ``model`` that ``fit`` uses on this domain, unless it is given another or
    trains a diffusion model."""
    is_periodic: bool = False
    """Whether every column is an angle with the period 2π."""
    has_unit_vectors: bool = False
    """Whether the rows are directions, which a table may give as a latitude and a longitude."""

    _arguments: tuple[str, ...] = ()
    """The constructor's arguments, each of which is also an attribute."""
    _stored_as: str | None = None
    """The name under which model files hold a built-in class. It does not count for that class's subclasses."""

    @property
    def orthant_power(self) -> float | None:
        """On the orthant x ≥ 0, the power with which a coordinate's weight vanishes at 0. Elsewhere None."""
        return None

    @abstractmethod
    def contains(self, x: Tensor) -> Tensor:
        """Say which rows are in the set or on its boundary.

        Args:
            x: Rows of shape (B, d).

        Returns:
            Booleans of shape (B,).

        Example:
            >>> import scorematch as sm
            >>> sm.Box(0, 1).contains(torch.tensor([[0.5], [1.5]])).tolist()
            [True, False]
        """

    def weights(self, x: Tensor) -> Tensor:
        """Give the diagonal of W, which must be continuous, positive inside and 0 on the boundary.

        Args:
            x: Rows of shape (B, d).

        Returns:
            One weight for each row, (B, 1), or for each coordinate, (B, d). The default of 1 suits no boundary.

        Example:
            >>> import scorematch as sm
            >>> sm.Positive().weights(torch.tensor([[0.0, 3.0]])).tolist()
            [[0.0, 9.0]]
        """
        return x.new_ones(len(x), 1)

    def normal(self, x: Tensor) -> Tensor | None:
        """Give the direction that leaves a surface. For the surface c(x) = 0, the gradient of c will do.

        Args:
            x: Rows of shape (B, d).

        Returns:
            Vectors (B, d) of any length but 0, made by torch operations. None, the default, if this is no surface.

        Example:
            >>> import scorematch as sm
            >>> sm.Simplex().normal(torch.tensor([[0.25, 0.75]])).tolist()
            [[1.0, 1.0]]
        """
        return None

    def chart(self, rows: Tensor) -> Chart:
        """Give the coordinates in which to sample and to integrate.

        A surface overrides this to return a ``ParametricChart``. A set with an interior needs no chart, but its
        chains mix faster with one, because they then meet no walls.

        Args:
            rows: Float64 rows (B, d) that show where the mass is.

        Returns:
            A map from all of R^m onto the domain. By default it is the identity, with no density outside the set.

        Raises:
            ValueError: If the domain is a surface and has not overridden this method.

        Example:
            >>> import scorematch as sm
            >>> rows = torch.tensor([[1.0], [math.e]], dtype=torch.float64)
            >>> sm.Positive().chart(rows).from_domain(rows).tolist()
            [[0.0], [1.0]]
        """
        if self.normal(rows) is None:
            return Interior(rows)
        raise ValueError(
            f"There is no way to sample or normalise on the surface {type(self).__name__}, as it has no chart. "
            "Write the method chart(self, rows), which returns a scorematch.rules.domains.ParametricChart. "
            "If the surface is part of a sphere or a simplex, a subclass of Sphere or Simplex has one already."
        )

    def bounding_box(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Give bounds that no row of the domain passes.

        Samplers and integrals call the energy only strictly within them, so it may be infinite on them. Figures
        extend to a bound that is near the data.

        Args:
            rows: Rows (B, d) of the width, dtype and device to use.

        Returns:
            The lowest and the highest value of each column, both of shape (d,). By default they are infinite.

        Example:
            >>> import scorematch as sm
            >>> sm.Positive().bounding_box(torch.ones(5, 2))
            (tensor([0., 0.]), tensor([inf, inf]))
        """
        high = rows.new_full(rows.shape[1:], math.inf)
        return -high, high

    def flat_view(self, rows: Tensor, columns: Sequence[str]) -> View:
        """Choose the flat picture in which a run's figures draw the domain. A subclass need not override this.

        Args:
            rows: Float64 rows (B, d) that the picture should hold.
            columns: The names of the d columns.

        Returns:
            A view of the first two coordinates of a surface's ``ParametricChart``, or else of the first two columns.

        Example:
            >>> import scorematch as sm
            >>> sm.Box(0, 1).flat_view(torch.tensor([[0.2], [0.9]]), ["share"]).spans
            [(0.0, 1.0)]
        """
        has_chart = type(self).chart is not Domain.chart
        if has_chart and self.normal(rows) is not None:
            chart = self.chart(rows)
            if isinstance(chart, ParametricChart):
                return ChartView(chart, rows)
        low, high = self.bounding_box(rows)
        return View(columns, spans_within(rows, low, high), anchor=rows.median(0).values)

    def metric(self, x: Tensor) -> Metric:
        """Build W from the weights and the normal.

        Args:
            x: Rows of shape (B, d).

        Returns:
            W at each row. For vectors y (B, d), its ``times(y)`` is Wy and its ``root(y)`` is Ay.

        Example:
            >>> import scorematch as sm
            >>> sm.Positive().metric(torch.tensor([[2.0, 3.0]])).times(torch.ones(1, 2)).tolist()
            [[4.0, 9.0]]
        """
        weights = self.weights(x)
        if weights.shape not in ((len(x), 1), x.shape):
            raise ValueError(f"weights must have shape {(len(x), 1)} or {tuple(x.shape)}, not {tuple(weights.shape)}.")
        return Metric(weights, self.normal(x))

    def metric_divergence(self, x: Tensor) -> Tensor:
        """Compute (div W)_j = Σ_i ∂W_ij/∂x_i by autograd. Override this only to supply a faster closed form.

        Args:
            x: Rows of shape (B, d).

        Returns:
            div W, of shape (B, d).

        Example:
            >>> import scorematch as sm
            >>> sm.Positive().metric_divergence(torch.tensor([[2.0, 3.0]])).tolist()
            [[4.0, 6.0]]
        """
        graph = torch.is_grad_enabled() and x.requires_grad
        with recording():
            x = variable(x, graph)
            metric = self.metric(x)
            if metric.normal is None and metric.weights.shape[1] == 1:
                return _gradient(metric.weights, x, graph)
            units = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
            if metric.normal is None:
                return torch.stack([_gradient(metric.weights @ unit, x, graph) @ unit for unit in units], 1)
            divergences = []
            for unit_j in units:
                partials = [_gradient(metric.times(unit_j) @ unit_i, x, graph) @ unit_i for unit_i in units]
                divergences.append(torch.stack(partials).sum(0))
            return torch.stack(divergences, 1)

    def tangent(self, x: Tensor, y: Tensor) -> Tensor:
        """Project vectors onto the domain.

        Args:
            x: Rows of shape (B, d).
            y: One vector at each row, of shape (B, d).

        Returns:
            The part of y that lies along the surface, of shape (B, d). It is all of y if the domain is no surface.

        Example:
            >>> import scorematch as sm
            >>> sm.Sphere().tangent(torch.tensor([[0.0, 1.0]]), torch.tensor([[3.0, 4.0]])).tolist()
            [[3.0, 0.0]]
        """
        return Metric(torch.ones_like(x[:, :1]), self.normal(x)).times(y)

    def check(self, x: Tensor) -> None:
        """Make sure that every row is in the domain.

        Args:
            x: Rows of shape (B, ...).

        Raises:
            OutsideDomain: A ValueError that names the first row outside, and counts the others.

        Example:
            >>> import scorematch as sm
            >>> sm.Positive().check(torch.tensor([[0.0, 2.0]]))
        """
        check_batch(x)
        rows = x.detach().reshape(len(x), -1)
        finite = rows.isfinite().all(1)
        inside = finite & self.contains(rows)
        if holds(inside):
            return
        outside = (~inside).nonzero()[:, 0].tolist()
        first = outside[0]
        fault = "it has a missing or infinite value."
        if finite[first]:
            fault = self._fault(rows[first])
        if len(outside) > 1:
            fault += f" In all, {len(outside)} of the {len(rows)} rows are outside."
        raise OutsideDomain(first, f"is outside the domain {type(self).__name__}: {fault}")

    def prepare(self, x: Tensor) -> Tensor:
        """Check the rows, and put them as an energy should get them.

        Args:
            x: Rows of shape (B, ...).

        Returns:
            The rows in the same shape. The built-in domains undo rounding, and move a row just off their boundary.

        Raises:
            OutsideDomain: As ``check`` does.

        Example:
            >>> import scorematch as sm
            >>> sm.Sphere().prepare(torch.tensor([[0.0, 0.999]])).tolist()
            [[0.0, 1.0]]
        """
        self.check(x)
        return self._tidy(x.reshape(len(x), -1)).reshape(x.shape)

    def check_energy(self, energy: Callable[..., Tensor], x: Tensor, conditions: Mapping[str, Any]) -> None:  # noqa: B027
        """Make sure that the energy is a function on the domain. Of the built-in domains, only the torus checks.

        Args:
            energy: Maps rows (B, ...) to (B,).
            x: Prepared rows at which to try it.
            conditions: The energy's keyword arguments for those rows.

        Raises:
            ValueError: If the energy is no function on the domain, such as one of angles that is not periodic.

        Example:
            >>> import scorematch as sm
            >>> sm.Torus().check_energy(lambda x: x.cos().sum(1), torch.rand(16, 2), {})
        """

    def terms(self, kernel: Kernel, x: Tensor, expansion: Expansion, trace: Trace) -> tuple[Tensor, Tensor]:
        """Compute the kernel's loss on this domain, as ``kernel.terms`` does on R^d.

        Args:
            kernel: The kernel k of Theorem 1.
            x: Prepared rows of shape (B, d).
            expansion: The energy's derivatives at those rows.
            trace: How to compute or estimate traces of the Hessian.

        Returns:
            The two terms whose sum is each row's loss, both of shape (B,). Only the second holds the Hessian.

        Example:
            >>> import scorematch as sm
            >>> from scorematch.derivatives.paths import expand
            >>> x = torch.tensor([[3.0]])
            >>> terms = sm.Positive().terms(sm.Hyvarinen(), x, expand(lambda x: x.sum(1), x), sm.ExactTrace())
            >>> [term.item() for term in terms]
            [9.0, -12.0]
        """
        x = x.to(torch.promote_types(x.dtype, torch.float32))
        if is_radial(kernel):
            return self._radial_terms(kernel, x, expansion, trace)
        # The loss is the same in any linear coordinates. In the coordinates z of x + scales ⊙ z, the trace's probes
        # shrink near the boundary, where the energy's curvature may be infinite.
        metric = self.metric(x)
        shrunk = Metric(metric.weights.detach().clone())
        metric_near = self._metric_near(x, metric)
        drift = self._normal_drift(x, metric)

        def kernel_in_z(z: Tensor, y: Tensor) -> Tensor:
            step = shrunk.scales * z
            moved = x + step
            values = kernel(moved, metric_near(moved).root(y / shrunk.scales))
            if drift is None:
                return values
            # The factor is 1 at z = 0, and its slope adds ⟨drift, ∇_y k⟩ to the divergence in Theorem 1.
            return values * (1 + (drift * step).sum(-1))

        return Kernel(kernel_in_z).terms(torch.zeros_like(x), MeasuredExpansion(expansion, shrunk), trace)

    def _radial_terms(
        self, kernel: RadialKernel, x: Tensor, expansion: Expansion, trace: Trace
    ) -> tuple[Tensor, Tensor]:
        """The loss of a radial kernel, with t² = sᵀWs for |s|², div(Ws) for tr H, and ⟨Ws, ∇t²⟩/2 for sᵀHs."""
        metric = self.metric(x)
        laplacian = -trace(MeasuredExpansion(expansion, metric))
        score = -expansion.gradient.to(x.dtype)
        laplacian = laplacian + (self.metric_divergence(x) * score).sum(-1)
        flow = metric.times(score)
        drift = self._normal_drift(x, metric)
        if drift is not None:
            laplacian = laplacian + (drift * flow).sum(-1)
        squared = _squared_length(metric, score)
        if kernel.quadratic:
            return squared, 2 * laplacian

        # t² changes along the flow because W changes, and because s does. The first part holds s fixed.
        graph = torch.is_grad_enabled()
        metric_near = self._metric_near(x, metric)
        with recording():
            moved = variable(x, graph)
            growth = _gradient(_squared_length(metric_near(moved), ordinary(score)), moved, graph)
        along_flow = (flow * growth).sum(-1) / 2 - expansion.form(flow[None])[0]
        constant, slope, second_derivative = kernel.coefficients(widened(squared))
        curvature = -slope * laplacian - second_derivative * along_flow
        return constant.to(x.dtype), curvature.to(x.dtype)

    def _metric_near(self, x: Tensor, metric: Metric) -> Callable[[Tensor], Metric]:
        """``self.metric``, or its first-order expansion about x if that is enough.

        The expansion spares the weights a second derivative, which a distance by ``cdist`` does not have.
        """
        if x.requires_grad or metric.normal is not None or metric.weights.shape[1] > 1:
            return self.metric
        slope = self.metric_divergence(x)
        return lambda moved: Metric(metric.weights + (ordinary(slope) * (moved - x)).sum(1, keepdim=True))

    def _normal_drift(self, x: Tensor, metric: Metric) -> Tensor | None:
        """How the unit normal n turns as x leaves the surface, (n·∇)n, of shape (B, d). None stands for 0.

        Integration by parts on a surface needs the divergence within the surface, while autograd gives that in R^d.
        For a field V along the surface, the first is the second plus ⟨(n·∇)n, V⟩.
        """
        if metric.normal is None:
            return None
        graph = torch.is_grad_enabled() and x.requires_grad
        with recording():
            x = variable(x, graph)
            normal: Any = self.normal(x)
            unit = (normal / normal.norm(dim=-1, keepdim=True)).expand_as(x)
            rates = [(_gradient(component, x, graph) * unit).sum(1) for component in unit.unbind(1)]
            drift = torch.stack(rates, 1)
            if graph:
                return drift
            return drift.detach()

    def spec(self) -> dict[str, Any] | None:
        """Describe the domain for a model file.

        Returns:
            The class and its arguments as plain data, or None if the domain holds a user's code that cannot be named.

        Example:
            >>> import scorematch as sm
            >>> sm.Positive(cap=3).spec()
            {'_target_': 'scorematch.Positive', 'power': 2.0, 'cap': 3.0}
        """
        target = vars(type(self)).get("_stored_as")
        if target is None:
            return None
        arguments = {name: getattr(self, name) for name in self._arguments}
        return {"_target_": target, **arguments}

    def _fault(self, row: Tensor) -> str:
        """What is wrong with a row that is outside, and how to fix it."""
        shown = [f"{value:.6g}" for value in row[:_VALUES_SHOWN].tolist()]
        if len(row) > _VALUES_SHOWN:
            shown.append("...")
        return f"it is at ({', '.join(shown)}). Drop the row, or widen the domain."

    def _tidy(self, x: Tensor) -> Tensor:
        """The part of ``prepare`` that changes the rows (B, d)."""
        return x

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={getattr(self, name)!r}" for name in self._arguments)
        return f"{type(self).__name__}({arguments})"


def require_domain(domain: Any) -> Domain | None:
    """The argument, once it is known to be a domain or None."""
    if domain is not None and not isinstance(domain, Domain):
        raise TypeError(f"domain must be an instance such as Positive(), Box(0, 1) or Sphere(), not {domain!r}.")
    return domain


def is_solid(domain: Domain, rows: Tensor) -> bool:
    """Whether the density is one of the columns themselves. A user's own chart may wrap them round or fold them."""
    has_own_chart = not type(domain).chart.__module__.startswith("scorematch.")
    return domain.normal(rows[:1]) is None and not has_own_chart


def check_cap(cap: Any) -> float | None:
    """A positive cap on a domain's weights, or None for no cap."""
    if cap is None:
        return None
    return check_positive("cap", cap)


def stand_in_for_zero(x: Tensor) -> float:
    """A number so small that losses there equal their limits at 0, while log x has a finite curvature.

    The number for float64 rows must also suit a float32 energy, since a fitted model passes such rows to one.
    """
    return {torch.float64: 1e-15, torch.float16: 1e-4}.get(x.dtype, 1e-10)


def rounding_allowance(x: Tensor) -> float:
    """How far a length or a sum may be from 1: enough for a table that was printed with three decimals."""
    return max(3e-3, 2 * torch.finfo(x.dtype).eps)


def _gradient(values: Tensor, x: Tensor, graph: bool) -> Tensor:
    return pull_back(values, [x], torch.ones_like(values), graph)[0]


def _squared_length(metric: Metric, y: Tensor) -> Tensor:
    """yᵀWy."""
    if metric.normal is None:
        return (metric.weights * y * y).sum(-1)
    return metric.root(y).square().sum(-1)


def prepare_for_loss(domain: Domain, x: Tensor) -> Tensor:
    """``domain.prepare(x)``. Off the CPU only the first batch is checked, and later rows outside turn into NaN."""
    cls = type(domain)
    has_own_check = cls.prepare is not Domain.prepare or cls.check is not Domain.check
    if has_own_check or may_check(x, first_call=count_call(domain) == 1):
        return domain.prepare(x)
    check_batch(x)
    return prepare_or_nan(domain, x.reshape(len(x), -1)).reshape(x.shape)


def prepare_or_nan(domain: Domain, rows: Tensor) -> Tensor:
    """``domain.prepare`` for flat rows whose values cannot be read. Those outside turn into NaN."""
    inside = rows.isfinite().all(1) & domain.contains(rows.detach())
    return torch.where(inside[:, None], domain._tidy(rows), torch.nan)
