"""The mean loss of some rows as a function of an energy's parameters θ, with its derivatives."""

import copy
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from scorematch.batch import Batch
from scorematch.derivatives import paths
from scorematch.derivatives.autograd import ordinary, pull_back, recording
from scorematch.derivatives.expansion import identity_rows
from scorematch.estimation.coordinate_groups import ByAutograd, CoordinateGroups, find_groups, singletons
from scorematch.estimation.parameters import Parameters, map_rows
from scorematch.estimation.row_copies import RowCopies
from scorematch.estimation.rows import prepared_for
from scorematch.estimation.sampling import Sampling, Scatter
from scorematch.inputs import evaluating
from scorematch.rules.domains import Domain
from scorematch.rules.domains.metric import Metric
from scorematch.rules.domains.simplex import for_float64_energy
from scorematch.rules.kernels import has_radial_terms
from scorematch.rules.loss import ScoreMatchingLoss

MAX_PARAMETERS = 6000
"""The most parameters for which a Hessian is formed. It then takes 290 MB, and about a minute to decompose."""

# With fewer coordinates than this, a pass for each costs less than looking for groups of them.
_MIN_GROUPED = 8
# The size of the largest tensor of a batch. Beyond 16 MB, the allocator asks the system for fresh pages each time.
_BLOCK_FLOATS = 2**21
# The floats that an unknown module is assumed to need for each coordinate of each row.
_ASSUMED_WIDTH = 128
# A module may hold d² floats a row that nothing shows, so a batch of wide rows has no more rows than this.
_MAX_WIDE_ROWS = 512
# Whether the module runs in float64, and under vmap, is tried on about this many rows.
_PROBED_ROWS = 64
# In median absolute deviations: four standard deviations of a normal column, so that clean rows lose almost none.
_OUTLYING = 6.0


class LocalQuadratic(NamedTuple):
    """The objective to second order around some θ."""

    value: float
    size: float
    """The mean absolute loss, against which a change of the value is small or large."""
    gradient: Tensor
    hessian: Tensor
    scatter: Tensor
    """R, of shape (k, P), such that RᵀR is the sampling covariance of the gradient if its mean is 0."""


class Objective:
    """The weighted mean loss Σ_i w_i S(x_i; θ), for θ of shape (P,). Make one with ``objective_of``.

    The weights w are those of ``rows``, whose positions are their places in ``sampling``.
    """

    def __init__(self, parameters: Parameters, loss: ScoreMatchingLoss, rows: Batch, sampling: Sampling) -> None:
        self.parameters = parameters
        self.energy = parameters.module
        self.loss = loss
        self.rows = rows
        self.count = len(parameters.start)
        self.dim = rows.x[0].numel()
        self.eps = torch.finfo(rows.x.dtype).eps
        self._sampling = sampling
        self._leaves = list(parameters.trainable.values())
        stride = max(1, len(rows) // _PROBED_ROWS)
        self._probe_rows = rows[::stride]

    def prepare(self, rows: Batch) -> Batch:
        """Other rows in the form in which the energy gets this objective's."""
        return _prepare(rows, self.loss.domain, self.rows.x.device, self.rows.x.dtype)

    def _batches(self, width: int = _ASSUMED_WIDTH, passes: int | None = None) -> Iterator[Batch]:
        """Batches that are small enough for this many backward passes at once, by default one for each coordinate."""
        floats_per_pass = max(self.dim, width)
        by_coordinate = _BLOCK_FLOATS // (self.dim * floats_per_pass)
        by_pass = _BLOCK_FLOATS // ((passes or self.dim) * floats_per_pass)
        return self.rows.split(max(1, by_coordinate, min(by_pass, _MAX_WIDE_ROWS)))

    def _loss_batches(self, width: int = _ASSUMED_WIDTH) -> Iterator[Batch]:
        if self._groups is None:
            return self._batches(width)
        return self._batches(width, len(self._groups.masks))

    def _losses(self, batch: Batch) -> Tensor:
        energy = self.energy if self._groups is None else ByAutograd(self.energy, self._groups)
        return self.loss(energy, batch.x, **batch.conditions).double()

    def _score(self, batch: Batch) -> Tensor:
        return paths.score(self.energy, batch.x, **batch.conditions).flatten(1)

    def _gradient(self, total: Tensor, create_graph: bool = False) -> Tensor:
        if not total.requires_grad:
            return torch.zeros_like(self.parameters.start)
        parts = torch.autograd.grad(total, self._leaves, create_graph=create_graph, allow_unused=True)
        return self.parameters.gather(parts)

    @torch.no_grad()
    def value(self, theta: Tensor) -> float:
        """The mean loss, which is infinite at a θ that the energy cannot take."""
        self.parameters.assign(theta)
        try:
            total = sum(float(self._losses(batch) @ _weights(batch)) for batch in self._loss_batches())
        except (ValueError, torch.linalg.LinAlgError):
            return torch.inf
        if not np.isfinite(total):
            return torch.inf
        return total

    def value_and_gradient(self, theta: Tensor) -> tuple[float, Tensor]:
        self.parameters.assign(theta)
        value = 0.0
        gradient = torch.zeros_like(theta)
        for batch in self._loss_batches():
            total = self._losses(batch) @ _weights(batch)
            value += total.item()
            gradient += self._gradient(total)
        return value, gradient

    def at_zero(self) -> tuple[Tensor, Tensor]:
        """The gradient and the Hessian at θ = 0."""
        zero = torch.zeros_like(self.parameters.start)
        if self._goes_by_coordinate:
            _, gradient = self.value_and_gradient(zero)
            return gradient, self._hessian_by_coordinate(zero)
        local = self.local(zero)
        return local.gradient, local.hessian

    def hessian_times(self, theta: Tensor, directions: Tensor) -> Tensor:
        """The Hessian times directions (k, P). Where it is nearly flat, this is more precise than the matrix is."""
        self.parameters.assign(theta)
        products = torch.zeros_like(directions)
        for batch in self._loss_batches():
            gradient = self._gradient(self._losses(batch) @ _weights(batch), create_graph=True)
            for product, direction in zip(products, directions, strict=True):
                product += self.parameters.gather(pull_back(gradient, self._leaves, direction, graph=False))
        return products

    def without_outliers(self) -> "Objective | None":
        """The objective of the rows that are near the median in every coordinate, if that leaves some out."""
        x = self.rows.x.flatten(1)
        offsets = (x - x.median(0).values).abs()
        spreads = offsets.median(0).values
        near = ((offsets <= _OUTLYING * spreads) | (spreads == 0)).all(1)
        if near.all() or not near.any():
            return None
        part = Objective(self.parameters, self.loss, self.rows[near], self._sampling)
        part.linear = self.linear
        part.quadratic_kernel = self.quadratic_kernel
        return part

    def local(self, theta: Tensor, hessian: Tensor | None = None) -> LocalQuadratic:
        """The value and all derivatives at θ. A ``hessian`` that is known already is not computed again."""
        by_coordinate = self._goes_by_coordinate
        if hessian is None and by_coordinate:
            hessian = self._hessian_by_coordinate(theta)
        self.parameters.assign(theta)
        value = 0.0
        size = 0.0
        gradient = torch.zeros_like(theta)
        summed_hessian = theta.new_zeros(self.count, self.count)
        scatter = Scatter(self._sampling, theta)
        width = self.count if by_coordinate else _ASSUMED_WIDTH
        for batch in self._loss_batches(width):
            if by_coordinate:
                copies = self._row_copies(batch)
                losses = self.loss(ByAutograd(copies.energy, self._groups), batch.x).double()
                row_gradients = copies.row_gradients(losses)
            else:
                losses, row_gradients = self._by_parameter(batch, summed_hessian)
            weights = _weights(batch)
            value += float(losses.detach() @ weights)
            size += float(losses.detach().abs() @ weights)
            gradient += weights @ row_gradients
            scatter.add(torch.as_tensor(batch.positions), row_gradients)
        if hessian is None:
            hessian = (summed_hessian + summed_hessian.T) / 2
        return LocalQuadratic(value, size, gradient, hessian, scatter.root())

    def _by_parameter(self, batch: Batch, hessian: Tensor) -> tuple[Tensor, Tensor]:
        """Losses (B,) and their gradients (B, P), for any module. The batch's share is added to ``hessian``.

        It takes one backward pass for each entry j of the gradient Σ_i w_i g_i. The derivative of that entry in θ is
        row j of the Hessian, and its derivative in w_i is entry j of g_i.
        """
        weights = _weights(batch).clone().requires_grad_()
        losses = self._losses(batch)
        gradient = self._gradient(losses @ weights, create_graph=True)
        row_gradients = gradient.new_zeros(self.count, len(batch))
        if not gradient.requires_grad:
            return losses, row_gradients.T

        def backward(cotangent: Tensor) -> tuple[Tensor, Tensor]:
            inputs = [weights, *self._leaves]
            in_weights, *in_theta = torch.autograd.grad(
                gradient, inputs, cotangent, retain_graph=True, allow_unused=True
            )
            if in_weights is None:
                in_weights = torch.zeros_like(weights)
            return in_weights, self.parameters.gather(in_theta)

        floats_per_pass = len(batch) * self.dim * max(self.dim, 64)
        passes = max(1, _BLOCK_FLOATS // floats_per_pass)
        for start in range(0, self.count, passes):
            unit_vectors = identity_rows(start, passes, self.count, gradient.dtype, gradient.device)
            in_weights, in_theta = map_rows(backward, unit_vectors)
            row_gradients[start : start + passes] = in_weights
            hessian[start : start + passes] += in_theta
        return losses, row_gradients.T

    def _row_copies(self, batch: Batch) -> RowCopies:
        # Slicing the rows makes new tensors only of the conditions that have one entry a row.
        per_row = [
            name
            for name, value in batch.conditions.items()
            if isinstance(value, Tensor) and value is not self.rows.conditions[name]
        ]
        return RowCopies(self.parameters, batch, per_row)

    def _hessian_by_coordinate(self, theta: Tensor) -> Tensor:
        """The Hessian for an energy that is linear in θ, from a few passes for each coordinate of x."""
        self.parameters.assign(theta)
        hessian = theta.new_zeros(self.count, self.count)
        if self._is_hyvarinen:
            groups = self._groups or singletons(self.dim, self.parameters, self.rows.x)
            for batch in self._loss_batches(self.count):
                self._row_copies(batch).add_hyvarinen_hessian(hessian, self._metric(batch), groups)
            return (hessian + hessian.T) / 2
        for batch in self._batches(self.count):
            left_factor, right_factor = self._row_copies(batch).hessian_factors(self.loss, self.quadratic_kernel)
            for left, right in zip(left_factor.unbind(1), right_factor.unbind(1), strict=True):
                # In a graphical model, few parameters touch any one coordinate.
                used = left.abs().sum(0).nonzero()[:, 0]
                hessian.index_add_(0, used, (left[:, used].T * _weights(batch)) @ right)
        return (hessian + hessian.T) / 2

    def _metric(self, batch: Batch) -> Metric:
        x = batch.x.flatten(1)
        if self.loss.domain is None:
            return Metric(torch.ones_like(x[:, :1]))
        return self.loss.domain.metric(x)

    @property
    def _is_hyvarinen(self) -> bool:
        """Whether the loss is known to be sᵀWs plus terms that are linear in the energy."""
        kernel, domain = self.loss.kernel, self.loss.domain
        has_plain_terms = domain is None or type(domain).terms.__module__.startswith("scorematch.")
        return has_plain_terms and has_radial_terms(kernel) and kernel.quadratic

    @cached_property
    def _groups(self) -> CoordinateGroups | None:
        """The coordinates that can share a pass, or None if too few can. Looking takes a pass for each coordinate."""
        is_worth_looking = _MIN_GROUPED <= self.dim <= 4 * self.count and self.count <= MAX_PARAMETERS
        if not is_worth_looking or isinstance(self.energy, paths.ScoreField) or not self.linear:
            return None
        with self._restoring_parameters():
            self.parameters.assign(self._random_thetas[0])
            probe = self._probe_rows[::4]
            try:
                groups = find_groups(self.parameters, probe, self._batches(passes=1))
                if 2 * len(groups.masks) > self.dim:
                    return None
                with torch.no_grad():
                    found = self.loss(ByAutograd(self.energy, groups), probe.x, **probe.conditions)
                    expected = self.loss(self.energy, probe.x, **probe.conditions)
            except (RuntimeError, ValueError):
                # Some energies have their second derivatives only from a closed form or a derivative rule.
                return None
        return groups if (found - expected).norm() <= self.eps**0.5 * expected.norm() else None

    @cached_property
    def _goes_by_coordinate(self) -> bool:
        """Whether passes by coordinate are fewer than passes by parameter, and give this module's derivatives."""
        shares_passes = self._is_hyvarinen and self._groups is not None
        if not (self.count > 4 * self.dim or shares_passes) or not self.linear:
            return False
        with self._restoring_parameters():
            self.parameters.assign(self._random_thetas[0])
            copies = self._row_copies(self._probe_rows)
            expected = self._gradient(self._score(self._probe_rows).square().sum())
            try:
                score = paths.score(copies.energy, self._probe_rows.x).flatten(1)
                found = copies.row_gradients(score.square().sum(1)).sum(0)
            except (RuntimeError, ValueError, TypeError):
                # vmap refuses code that branches on its rows, among other things.
                return False
        return bool((found - expected).norm() <= self.eps**0.5 * expected.norm())

    @cached_property
    def _random_thetas(self) -> Tensor:
        """Two values of θ, of shape (2, P), which are the same in every run."""
        generator = torch.Generator().manual_seed(0)
        return torch.randn(2, self.count, generator=generator, device="cpu").to(self.parameters.start)

    @contextmanager
    def _restoring_parameters(self) -> Iterator[None]:
        before = self.parameters.gather([leaf.detach() for leaf in self._leaves])
        try:
            yield
        finally:
            self.parameters.assign(before)

    @torch.no_grad()
    def _is_nonlinear_between(self, a: Tensor, b: Tensor) -> bool:
        """Whether the score ∇log p fails to be affine in θ between a and b."""

        def score_at(theta: Tensor) -> Tensor:
            self.parameters.assign(theta)
            return torch.cat([self._score(batch) for batch in self._batches(passes=1)])

        with self._restoring_parameters():
            try:
                return _is_nonlinear(score_at, a, b, self.eps)
            except (ValueError, torch.linalg.LinAlgError):
                return True

    @cached_property
    def linear(self) -> bool:
        """Whether the energy is linear in θ, up to terms without x."""
        a, b = self._random_thetas
        # The lines to -a and from 0 catch energies such as |θ| f(x), which are linear on each orthant.
        lines = [(a, b), (a, -a), (0 * a, b)]
        return not any(self._is_nonlinear_between(start, end) for start, end in lines)

    def nonlinear_parameters(self) -> list[str]:
        """The parameters in which the energy is not linear even with the others held."""
        theta = self._random_thetas[0]
        free = self.parameters.free
        names = []
        for name in self.parameters.trainable:
            is_own = torch.zeros_like(free)
            is_own[self.parameters.entries.select(name)] = True
            flipped = torch.where(is_own[free], -theta, theta)
            if self._is_nonlinear_between(theta, flipped):
                names.append(name)
        return names

    @cached_property
    @torch.no_grad()
    def quadratic_kernel(self) -> bool:
        """Whether the kernel k(x, y) is quadratic in y, as Hyvärinen's is."""
        x = self._probe_rows.x.flatten(1)
        generator = torch.Generator().manual_seed(0)
        a, b = torch.randn(2, *x.shape, generator=generator, device="cpu").to(x)
        kernel_gradient = partial(self.loss.kernel.gradient, x)
        # A robust kernel may be quadratic up to a large score, so a distant point is tried too.
        return not any(_is_nonlinear(kernel_gradient, a, distance * b, self.eps) for distance in (1, 1e12))

    @torch.no_grad()
    def unsaturated(self, theta: Tensor) -> float:
        """The share of the rows on which the kernel is still curved: 1 for a quadratic one.

        Where a robust kernel has become linear, a row says nothing about how large the score is.
        """
        if self.quadratic_kernel:
            return 1.0
        self.parameters.assign(theta)
        total = 0.0
        for batch in self._batches():
            x = batch.x.flatten(1)
            score = self._score(batch)
            if self.loss.domain is not None:
                score = self.loss.domain.metric(x).root(score)
            # Doubling the score doubles the gradient of a quadratic kernel, and leaves that of a linear one.
            slope = self.loss.kernel.gradient(x, score).norm(dim=1)
            slope_at_double = self.loss.kernel.gradient(x, 2 * score).norm(dim=1)
            growth = (slope_at_double / slope - 1).nan_to_num(1).clamp(0, 1)
            total += float(growth.double() @ _weights(batch))
        return total

    def only_shifts(self, theta: Tensor, entry: int) -> bool:
        """Whether an entry of θ moves every row's energy alike, as the coefficient of |x|² does on a sphere."""
        if isinstance(self.energy, paths.ScoreField):
            return False
        if self.linear:
            # The answer is then the same at every θ, and at 0 the energy has the least rounding.
            theta = torch.zeros_like(theta)
        self.parameters.assign(theta)
        energies = self.energy(self.rows.x.clone(), **self.rows.conditions)
        # The derivative of Σ_i w_i ∂E_i/∂θ in the weights w gives each row's ∂E_i/∂θ.
        weights = torch.ones_like(energies, requires_grad=True)
        total = self._gradient((energies * weights).sum(), create_graph=True)[entry]
        if not total.requires_grad:
            return False
        (shifts,) = torch.autograd.grad(total, weights, materialize_grads=True)
        # A parameter that cancels, as in a · x / a, leaves only the energy's own rounding.
        rounding = 10 * self.eps * energies.abs().max() / theta[entry].abs().clamp_min(1)
        return bool(shifts.max() - shifts.min() <= self.eps**0.75 * shifts.abs().max() + rounding)


@contextmanager
def objective_of(
    parameters: Parameters, loss: ScoreMatchingLoss, rows: Batch, sampling: Sampling
) -> Iterator[Objective]:
    """The objective of weighted rows, in float64 unless the module cannot compute in it.

    Inside the block, the module computes with copies of its parameters. Afterwards it is as it was.
    """
    device = parameters.start.device
    weights = _cast(sampling.weights, device, torch.float64)

    def attempt(stack: ExitStack, row_dtype: torch.dtype, parameter_dtype: torch.dtype | None) -> Objective:
        stack.enter_context(parameters.on_copies(parameter_dtype))
        parameters.assign(parameters.start)
        own_loss = copy.copy(loss)
        if parameter_dtype == torch.float64:
            own_loss.domain = for_float64_energy(loss.domain)
        prepared = _prepare(rows, own_loss.domain, device, row_dtype)
        prepared = replace(prepared, weights=weights, positions=np.arange(len(rows)))
        objective = Objective(parameters, own_loss, prepared, sampling)
        probe = objective._probe_rows
        with torch.no_grad():
            own_loss(parameters.module, probe.x, **probe.conditions)
        return objective

    own_dtype = next(iter(parameters.trainable.values())).dtype
    with recording(), evaluating(parameters.module), ExitStack() as stack:
        try:
            objective = attempt(stack, torch.float64, torch.float64)
        except (RuntimeError, TypeError):
            # A float32 tensor that is neither a parameter nor a buffer cannot be converted.
            stack.close()
            objective = attempt(stack, own_dtype, None)
        yield objective


def _weights(batch: Batch) -> Tensor:
    assert batch.weights is not None, "An objective's rows always have weights."
    return batch.weights


def _prepare(rows: Batch, domain: Domain | None, device: torch.device, dtype: torch.dtype) -> Batch:
    x = _cast(rows.x, device, dtype)
    if domain is not None:
        x = prepared_for(domain, x)
    return Batch(x, {name: _cast(value, device, dtype) for name, value in rows.conditions.items()})


def _cast(value: Any, device: torch.device, dtype: torch.dtype) -> Any:
    """Move a tensor as ``Batch.to`` does, after freeing it from the caller's graph and from inference mode."""
    if not isinstance(value, Tensor):
        return value
    value = ordinary(value.detach())
    if value.is_floating_point():
        return value.to(device, dtype)
    return value.to(device)


def _is_nonlinear(function: Callable[[Tensor], Tensor], a: Tensor, b: Tensor, eps: float) -> bool:
    """Whether the function at a point between a and b is off the chord by more than rounding."""
    at_a = function(a).double()
    at_b = function(b).double()
    between = function(a.lerp(b, 0.3)).double()
    error = (at_a.lerp(at_b, 0.3) - between).abs()
    size = at_a.abs() + at_b.abs()
    return not (error <= eps**0.5 * (size + size.mean(0))).all()
