"""The spectrum of an objective's Hessian: where it is flat, and how to solve with it where it is not."""

import torch
from torch import Tensor

from scorematch.estimation.objective import Objective


class Curvature:
    """A Hessian's spectrum, after scaling its diagonal to 1 so that the units of the parameters do not matter.

    With ``refine``, the Hessian must be the objective's own at θ, which is asked again where it is nearly flat.

    Attributes:
        scale: The factor of each entry of θ, of shape (P,). It is 0 for an entry that only shifts the energy.
        vectors: Directions in which the scaled Hessian is diagonal, as the columns of a matrix (P, P).
        values: The curvature along each, of shape (P,).
        floor: The size below which a curvature is mere rounding.
        flat: Which directions have no curvature. Those are orthonormal.
        convex: Whether no curvature is clearly negative.
    """

    def __init__(self, objective: Objective, theta: Tensor, hessian: Tensor, refine: bool = True) -> None:
        if not hessian.isfinite().all():
            raise ValueError(
                "The energy's derivatives are not finite on x. Check that it is defined at every row and at its "
                "starting parameters, give the domain, or standardise the rows."
            )
        # The share of the largest eigenvalue that rounding can reach: 2e-12 in float64. A nonlinear energy may have a
        # curved valley of minima, along which what is left of the gradient adds to that.
        power = 0.75 if objective.linear else 0.6
        tolerance = objective.eps**power
        diagonal = hessian.diagonal().abs()
        largest = hessian.abs().amax(1)
        fallback = torch.where(largest > 0, largest, 1)
        self.scale = torch.where(diagonal > 0, diagonal, fallback).rsqrt()
        # A row of the Hessian that is mere rounding would look like information once it was scaled up.
        is_tiny = (largest > 0) & (largest < tolerance * largest.max().clamp_min(1))
        for entry in is_tiny.nonzero()[:, 0].tolist():
            if objective.only_shifts(theta, entry):
                self.scale[entry] = 0
        self.values, self.vectors = torch.linalg.eigh(self.scale[:, None] * hessian * self.scale)
        size = self.values.abs().max().clamp_min(1)
        self.floor = tolerance * size
        self.flat = self.values.abs() <= self.floor
        is_weak = self.values.abs() < objective.eps**0.5 * size
        without_effect = (largest == 0) | (self.scale == 0)
        if refine and objective.linear and is_weak.sum() > without_effect.sum():
            self._refine(objective, theta, is_weak)
        self.convex = bool(self.values.min() >= -self.floor)

    def _refine(self, objective: Objective, theta: Tensor, is_weak: Tensor) -> None:
        """Measure the weakly curved directions again, in units in which all curvatures should be near 1.

        Rows that lie r standard deviations from 0 give curvatures of 1/r², so the matrix loses all its digits at
        r = 1e8. A product with such a direction cancels in the score, before that is squared, and loses only half.
        """
        self.vectors /= self.values.abs().clamp_min(self.floor).sqrt()
        self.values = self.values.sign()
        self._measure(objective, theta, is_weak)
        # Columns at very different distances leave some directions weak, which only now stand apart from the others.
        is_still_weak = self.values.abs() < 1e-3
        if is_still_weak.any():
            self._measure(objective, theta, is_still_weak)
        self.flat = self.values.abs() <= self.floor
        # Without their parts along the flat directions, the others give the smallest solution.
        flat_vectors = torch.linalg.qr(self.vectors[:, self.flat]).Q
        self.vectors -= flat_vectors @ (flat_vectors.T @ self.vectors)
        self.vectors[:, self.flat] = flat_vectors

    def _measure(self, objective: Objective, theta: Tensor, chosen: Tensor) -> None:
        """Ask the objective for the Hessian along the chosen directions, and make it diagonal again."""
        directions = self.scale[:, None] * self.vectors
        measured = objective.hessian_times(theta, directions.T[chosen]) @ directions
        hessian = self.values.diag()
        hessian[:, chosen] = measured.T
        hessian[chosen] = measured
        self.values, rotation = torch.linalg.eigh((hessian + hessian.T) / 2)
        self.vectors = self.vectors @ rotation

    @property
    def rank(self) -> int:
        """The number of directions that are curved."""
        return int((~self.flat).sum())

    def components(self, gradients: Tensor) -> Tensor:
        """The slopes (..., P) along the directions, from gradients (..., P) in θ."""
        return (self.scale * gradients) @ self.vectors

    def step(self, gradient: Tensor, damping: float = 0.0) -> Tensor:
        """Newton's step with absolute eigenvalues, so that it goes downhill where the curvature is negative too."""
        curvatures = (self.values.abs() + damping).clamp_min(self.floor)
        return -self.scale * (self.vectors @ (self.components(gradient) / curvatures))

    def solve(self, gradients: Tensor) -> Tensor:
        """Gradients (..., P) times a generalised inverse of the Hessian, which leaves out the flat directions."""
        steps = torch.where(self.flat, 0, self.components(gradients) / self.values)
        return steps @ self.vectors.T * self.scale

    def bounded(self, gradient: Tensor) -> bool:
        """Whether a quadratic with this Hessian and gradient has a minimum."""
        slope_where_flat = self.components(gradient)[self.flat].norm()
        return self.convex and bool(slope_where_flat <= self.floor**0.5 * (self.scale * gradient).norm())

    def identifies(self, contrasts: Tensor | None = None) -> Tensor:
        """Whether each row of ``contrasts`` times θ, or else each entry of θ, is the same at all minima."""
        along_flat = self.vectors[:, self.flat]
        if contrasts is not None:
            scale = torch.where(self.scale > 0, self.scale, self.scale.max().clamp_min(1))
            scaled = contrasts * scale
            along_flat = scaled @ along_flat / scaled.norm(dim=1, keepdim=True).clamp_min(1e-300)
        return along_flat.norm(dim=1) <= 10 * self.floor**0.5
