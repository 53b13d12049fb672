"""Directions."""

from torch import Tensor

from scorematch.rules.domains.base import Domain, rounding_allowance


class Sphere(Domain):
    """Unit vectors. W = I - xxᵀ projects scores onto the sphere, so the energy's values off it do not matter.

    Densities are with respect to surface area. Lengths that are 1 up to rounding are rescaled.

    Reference: K. V. Mardia, J. T. Kent and A. K. Laha (2016), "Score matching estimators for directional
    distributions".

    >>> import torch
    >>> Sphere().metric(torch.tensor([[0.0, 1.0]])).times(torch.tensor([[3.0, 4.0]])).tolist()
    [[3.0, 0.0]]
    """

    def contains(self, x: Tensor) -> Tensor:
        if x.shape[1] < 2:
            raise ValueError("Sphere takes unit vectors of at least 2 columns. For angles, use Torus.")
        return (x.norm(dim=1) - 1).abs() <= rounding_allowance(x)

    def normal(self, x: Tensor) -> Tensor:
        return x

    def metric_divergence(self, x: Tensor) -> Tensor:
        if type(self).weights is not Domain.weights:
            return super().metric_divergence(x)
        return (1 - x.shape[1]) * x / x.square().sum(1, keepdim=True)

    def _tidy(self, x: Tensor) -> Tensor:
        return x / x.norm(dim=1, keepdim=True)

    def _fault(self, row: Tensor) -> str:
        return (
            f"its length is {row.norm():.6g}, not 1. Divide each row by its length, "
            "or convert latitude and longitude to x, y and z."
        )
