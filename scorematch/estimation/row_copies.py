"""Each row's derivatives in the parameters θ from one backward pass, by giving each row its own copy of θ."""

from collections.abc import Callable, Collection
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from scorematch.batch import Batch
from scorematch.estimation.coordinate_groups import ByAutograd, CoordinateGroups
from scorematch.estimation.parameters import Parameters
from scorematch.rules.domains.metric import Metric
from scorematch.rules.loss import ScoreMatchingLoss

_SMALL_MATRIX = 512


class _ElementwiseProducts(TorchFunctionMode):
    """Multiplies one row by a small matrix entry by entry. Under vmap, that is twice as quick as many tiny matmuls."""

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if function in (torch.matmul, Tensor.matmul, Tensor.__matmul__) and len(args) == 2 and not kwargs:
            row, matrix = args
            if matrix.ndim == 2 and row.shape == (1, len(matrix)) and matrix.numel() <= _SMALL_MATRIX:
                return (row[:, :, None] * matrix).sum(1)
        return function(*args, **(kwargs or {}))


class RowCopies:
    """The energy of a batch in which row i is computed with the i-th copy of θ.

    The gradient of a sum over the rows in that copy is then the gradient of row i alone. ``per_row`` names the
    conditions that have one entry a row.
    """

    def __init__(self, parameters: Parameters, batch: Batch, per_row: Collection[str]) -> None:
        self._parameters = parameters
        self._batch = batch
        self._per_row = {name: batch.conditions[name] for name in per_row}
        self._copies = {
            name: tensor.detach().expand(len(batch), *tensor.shape).requires_grad_()
            for name, tensor in parameters.trainable.items()
        }

    def energy(self, x: Tensor) -> Tensor:
        """The energies (B,) of the batch's rows x."""
        return torch.vmap(self._energy_of_one_row)(self._copies, x, self._per_row)

    def _energy_of_one_row(self, theta: dict[str, Tensor], row: Tensor, own: dict[str, Tensor]) -> Tensor:
        conditions = dict(self._batch.conditions)
        conditions.update({name: value[None] for name, value in own.items()})
        with _ElementwiseProducts():
            return torch.func.functional_call(self._parameters.module, theta, (row[None],), conditions).reshape(())

    def row_gradients(self, values: Tensor) -> Tensor:
        """The gradients (B, P) in θ of values (B,) that were computed from ``energy``."""
        copies = list(self._copies.values())
        parts = torch.autograd.grad(values.sum(), copies, retain_graph=True, allow_unused=True)
        return self._parameters.gather(parts, (len(values),))

    def add_hyvarinen_hessian(self, hessian: Tensor, metric: Metric, groups: CoordinateGroups) -> None:
        """Add Σ_i w_i 2 J_iᵀ W_i J_i, with J = ∂s/∂θ, which is the Hessian of Hyvärinen's loss for a linear energy."""
        assert self._batch.weights is not None, "An objective's rows always have weights."
        weights = 2 * self._batch.weights[:, None]
        score = self._score()
        diagonal = weights * metric.weights.expand_as(score)
        for mask, owners in zip(*groups, strict=True):
            # Each column of J has at most one entry in this group, so one pass gives them all.
            slopes = self.row_gradients(score @ mask)
            # In a graphical model, few parameters touch any one coordinate.
            used = ((slopes.amax(0) != 0) | (slopes.amin(0) != 0)).nonzero()[:, 0]
            slopes, owners = slopes[:, used], owners[used]
            products = (diagonal[:, owners] * slopes).T @ slopes
            hessian[used[:, None], used] += products * (owners[:, None] == owners)
        if metric.removed is not None:
            outward = self.row_gradients((score * metric.removed).sum(1))
            hessian.addmm_(outward.T, weights * outward, alpha=-1)

    def _score(self) -> Tensor:
        x = self._batch.x.clone().requires_grad_()
        (energy_gradient,) = torch.autograd.grad(self.energy(x).sum(), x, create_graph=True)
        return -energy_gradient.flatten(1)

    def hessian_factors(self, loss: ScoreMatchingLoss, quadratic_kernel: bool) -> tuple[Tensor, Tensor]:
        """J and M, both (B, d, P), such that the Hessian of a row's loss S is the symmetric part of JᵀM.

        The energy must be linear in θ. The loss is affine in the energy's second derivatives in x. So with the score
        s, J = ∂s/∂θ, r = ∂S/∂s, F = ∂r/∂s and the total derivative R = dr/dθ, the factor is M = 2R - FJ. A quadratic
        kernel has R = FJ.
        """
        jacobian = self._row_jacobians(self._score())

        # Tilting the energy by -⟨t, x⟩ adds t to the score, so derivatives in t at 0 are derivatives in s.
        tilt = torch.zeros_like(self._batch.x, requires_grad=True)

        def tilted(x: Tensor) -> Tensor:
            # With a quadratic kernel, F does not depend on the energy, which is then not worth computing.
            energy = 0 if quadratic_kernel else self.energy(x)
            return energy - (tilt * x).flatten(1).sum(1)

        total = loss(ByAutograd(tilted), self._batch.x).sum()
        first_derivative = torch.autograd.grad(total, tilt, create_graph=True)[0].flatten(1)
        second_derivatives = [
            torch.autograd.grad(column.sum(), tilt, retain_graph=True)[0].flatten(1) for column in first_derivative.T
        ]
        through_score = torch.stack(second_derivatives, 1).double() @ jacobian
        if quadratic_kernel:
            return jacobian, through_score
        return jacobian, 2 * self._row_jacobians(first_derivative) - through_score

    def _row_jacobians(self, vectors: Tensor) -> Tensor:
        """The derivatives (B, d, P) in θ of vectors (B, d)."""
        return torch.stack([self.row_gradients(column) for column in vectors.T], 1)
