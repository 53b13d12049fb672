"""Exponential families whose normalising constants are hard to compute, for ``estimate``.

The parameters are those of log p, and are held in float64. A symmetric matrix is held as its upper triangle,
row by row, so that every entry is identified.
"""

import math
from collections.abc import Sequence
from itertools import combinations, combinations_with_replacement

import numpy as np
import torch
from torch import Tensor, nn

from scorematch.memory import check_memory
from scorematch.rules.domains import Domain, Simplex, Sphere, Torus
from scorematch.validators import check_count

__all__ = [
    "PPI",
    "Bingham",
    "Dirichlet",
    "Family",
    "FisherBingham",
    "Gaussian",
    "TorusGraph",
    "TruncatedGaussian",
    "VonMisesFisher",
]

Labels = dict[str, Sequence[str]]


class Family(nn.Module):
    """The base class of an energy of ``dim`` columns that knows its domain. A subclass defines ``log_density``.

    Args:
        dim: The number of columns d.

    Example:
        >>> class Laplace(Family):
        ...     def __init__(self, dim):
        ...         super().__init__(dim)
        ...         self.rate = nn.Parameter(torch.ones(dim))
        ...     def log_density(self, x):
        ...         return -x.abs() @ self.rate
        >>> family, x = Laplace(2), torch.tensor([[1.0, -2.0]])
        >>> family.log_density(x).item(), family(x).item(), family.default_domain()
        (-3.0, 3.0, None)
    """

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.dim = check_count("dim", dim)

    def log_density(self, x: Tensor) -> Tensor:
        """log p up to a constant.

        Args:
            x: Rows of shape (B, d), in the dtype of the parameters.

        Returns:
            One value a row, of shape (B,).

        Example:
            >>> family = Gaussian(1)
            >>> family.precision.data = torch.tensor([4.0]).double()
            >>> family.log_density(torch.tensor([[1.0], [2.0]]).double()).tolist()
            [-2.0, -8.0]
        """
        raise NotImplementedError

    def default_domain(self) -> Domain | None:
        """The domain that ``estimate`` uses if it is given none.

        Returns:
            The domain, or None for R^d.

        Example:
            >>> VonMisesFisher(3).default_domain()
            Sphere()
        """
        return None

    def _zeros(self, *shape: int) -> nn.Parameter:
        job = f"{type(self).__name__} for {self.dim:,} columns, with {math.prod(shape):,} parameters,"
        check_memory(8 * math.prod(shape), job, "Use fewer columns.")
        # NumPy's zeros take no time until they are used, so that a family too large to estimate is refused at once.
        return nn.Parameter(torch.as_tensor(np.zeros(shape)))

    def forward(self, x: Tensor) -> Tensor:
        """The energy, which is minus ``log_density``.

        Args:
            x: Rows of shape (B, d), in any floating-point dtype.

        Returns:
            One value a row, of shape (B,) and in the dtype of x.
        """
        if x.ndim != 2 or x.shape[1] != self.dim:
            raise ValueError(
                f"{type(self).__name__}({self.dim}) takes rows of {self.dim} columns, not {tuple(x.shape[1:])}."
            )
        own_dtype = next(self.parameters()).dtype
        return -self.log_density(x.to(own_dtype)).to(x.dtype)


class Gaussian(Family):
    """The Gaussian log p = ηᵀx - ½ xᵀKx. The precision matrix K is not kept positive definite.

    Args:
        dim: The number of columns d.

    Attributes:
        linear: η, of shape (d,).
        precision: The upper triangle of K, of shape (d(d + 1)/2,).

    Example:
        >>> from scorematch import estimate
        >>> family = Gaussian(1)
        >>> fit = estimate(family, [0.0, 4.0] * 20)  # mean 2 and variance 4
        >>> round(family.matrix.item(), 6), round(family.derived()["mean"].item(), 6)
        (0.25, 2.0)
        >>> Gaussian(2).labels(["a", "b"])["precision"]
        ['a,a', 'a,b', 'b,b']
    """

    def __init__(self, dim: int) -> None:
        super().__init__(dim)
        self.linear = self._zeros(dim)
        self.precision = self._zeros(dim * (dim + 1) // 2)

    @property
    def matrix(self) -> Tensor:
        """K, of shape (d, d)."""
        return _symmetric(self.precision, self.dim)

    def log_density(self, x: Tensor) -> Tensor:
        return x @ self.linear - _quadratic_form(x, self.matrix) / 2

    def derived(self) -> dict[str, Tensor]:
        """The mean K⁻¹η before any truncation.

        Returns:
            The "mean", of shape (d,), or nothing if K is not positive definite.
        """
        factor, failed = torch.linalg.cholesky_ex(self.matrix)
        if failed:
            return {}
        return {"mean": torch.cholesky_solve(self.linear[:, None], factor)[:, 0]}

    def labels(self, columns: Sequence[str]) -> Labels:
        """What the table of ``estimate`` calls each entry.

        Args:
            columns: The names of the d columns.

        Returns:
            A label for each entry, by the name of the parameter or the derived quantity.
        """
        return {"linear": columns, "precision": _pairs(columns), "mean": columns}


class TruncatedGaussian(Gaussian):
    """A ``Gaussian`` that is seen only inside a domain, which must be given to ``estimate``.

    On a bounded domain, K need not be positive definite.

    Args:
        dim: The number of columns d.

    Example:
        >>> from scorematch import Positive, estimate
        >>> x = torch.randn(2000, 1, generator=torch.Generator().manual_seed(0)).abs()
        >>> fit = estimate(TruncatedGaussian(1), x, Positive(power=1))
        >>> round(fit.parameters["precision"].item())
        1
    """

    def default_domain(self) -> Domain:
        raise ValueError("A truncated Gaussian needs its domain, such as Positive(power=1), Box(0, 1) or a Polygon.")


class VonMisesFisher(Family):
    """The von Mises-Fisher family log p = θᵀx on the sphere: directions that scatter around one mean direction.

    Args:
        dim: The number of coordinates d, which is 3 for the ordinary sphere. 1 stands for one column of angles,
            which ``estimate`` turns into points on the circle, so it is the same as 2: von Mises's family.

    Attributes:
        linear: θ, of shape (d,). It is the concentration times the mean direction.

    Example:
        >>> family = VonMisesFisher(3)
        >>> family.linear.data = torch.tensor([0.0, 3.0, 4.0]).double()
        >>> family.derived()["concentration"].item()
        5.0
        >>> family.labels(["x", "y", "z"])["direction"]
        ['x', 'y', 'z']
    """

    def __init__(self, dim: int) -> None:
        super().__init__(2 if dim == 1 else dim)
        self.linear = self._zeros(self.dim)

    def log_density(self, x: Tensor) -> Tensor:
        return x @ self.linear

    def derived(self) -> dict[str, Tensor]:
        """θ as a length and a direction.

        Returns:
            The "concentration" |θ|, a scalar, and the mean "direction" θ/|θ|, of shape (d,).
        """
        return {"concentration": self.linear.norm(), "direction": self.linear / self.linear.norm()}

    def default_domain(self) -> Domain:
        return Sphere()

    def labels(self, columns: Sequence[str]) -> Labels:
        """What the table of ``estimate`` calls each entry.

        Args:
            columns: The names of the d columns.

        Returns:
            A label for each entry, by the name of the parameter or the derived quantity.
        """
        return {"linear": columns, "direction": columns}


class Bingham(Family):
    """Bingham's family log p = xᵀAx on the sphere, for axes: x and -x are equally likely.

    Adding a multiple of the identity to A changes nothing on the sphere, so A is held at trace 0.

    Args:
        dim: The number of coordinates d, which is 3 for the ordinary sphere.

    Attributes:
        quadratic: The upper triangle of A without its last diagonal entry, of shape (d(d + 1)/2 - 1,).

    Example:
        >>> family = Bingham(2)
        >>> family.labels(["x", "y"])["quadratic"]
        ['x,x', 'x,y']
        >>> family.quadratic.data = torch.tensor([2.0, 1.0]).double()
        >>> family.matrix.tolist()
        [[2.0, 1.0], [1.0, -2.0]]
    """

    def __init__(self, dim: int) -> None:
        super().__init__(dim)
        self.quadratic = self._zeros(dim * (dim + 1) // 2 - 1)

    @property
    def matrix(self) -> Tensor:
        """A, of shape (d, d)."""
        with_last_at_zero = _symmetric(nn.functional.pad(self.quadratic, (0, 1)), self.dim)
        trace = with_last_at_zero.diagonal().sum()
        return _symmetric(torch.cat([self.quadratic, -trace[None]]), self.dim)

    def log_density(self, x: Tensor) -> Tensor:
        return _quadratic_form(x, self.matrix)

    def default_domain(self) -> Domain:
        return Sphere()

    def labels(self, columns: Sequence[str]) -> Labels:
        """What the table of ``estimate`` calls each entry.

        Args:
            columns: The names of the d columns.

        Returns:
            A label for each entry, by the name of the parameter or the derived quantity.
        """
        return {"quadratic": _pairs(columns)[:-1], "linear": columns}


class FisherBingham(Bingham):
    """The Fisher-Bingham family log p = xᵀAx + θᵀx on the sphere, which allows an oval scatter around a direction.

    Args:
        dim: The number of coordinates d, which is 3 for the ordinary sphere.

    Attributes:
        quadratic: A, held as in ``Bingham``.
        linear: θ, of shape (d,).

    Example:
        >>> {name: len(value) for name, value in FisherBingham(3).named_parameters()}
        {'quadratic': 5, 'linear': 3}
    """

    def __init__(self, dim: int) -> None:
        super().__init__(dim)
        self.linear = self._zeros(dim)

    def log_density(self, x: Tensor) -> Tensor:
        return super().log_density(x) + x @ self.linear


class TorusGraph(Family):
    """Angles in radians that interact in pairs.

    Two angles are independent given the rest if their row of ``coupling`` is 0, which ``fit.wald("coupling[a,b]")``
    tests.

    Args:
        dim: The number of angles d.

    Attributes:
        marginal: The coefficients of cos x_i and sin x_i in log p, of shape (d, 2).
        coupling: One row for each pair i < j, of shape (d(d - 1)/2, 4). It holds the coefficients of cos(x_i - x_j),
            sin(x_i - x_j), cos(x_i + x_j) and sin(x_i + x_j).

    Reference: N. Klein, J. Orellana, S. L. Brincat, E. K. Miller and R. E. Kass (2020), "Torus graphs for
    multivariate phase coupling analysis".

    Example:
        >>> TorusGraph(2).labels(["a", "b"])["coupling"]
        ['a,b,cos-', 'a,b,sin-', 'a,b,cos+', 'a,b,sin+']
    """

    def __init__(self, dim: int) -> None:
        super().__init__(dim)
        self.marginal = self._zeros(dim, 2)
        self.coupling = self._zeros(dim * (dim - 1) // 2, 4)

    def log_density(self, x: Tensor) -> Tensor:
        # By the addition theorems, the couplings are a quadratic form in the cosines and sines.
        cos_minus, sin_minus, cos_plus, sin_plus = self.coupling.unbind(1)
        # The coefficients of cos x_i cos x_j, cos x_i sin x_j, sin x_i cos x_j and sin x_i sin x_j.
        products = [cos_minus + cos_plus, sin_plus - sin_minus, sin_plus + sin_minus, cos_minus - cos_plus]
        pairs = tuple(torch.triu_indices(self.dim, self.dim, 1, device=x.device))
        blocks = cos_minus.new_zeros(self.dim, self.dim, 4).index_put(pairs, torch.stack(products, 1))
        matrix = blocks.view(self.dim, self.dim, 2, 2).transpose(1, 2).reshape(2 * self.dim, -1)
        waves = torch.stack([x.cos(), x.sin()], 2).flatten(1)
        return waves @ self.marginal.flatten() + _quadratic_form(waves, matrix)

    def derived(self) -> dict[str, Tensor]:
        """For a single angle, the parameters of von Mises's family.

        Returns:
            The "concentration", a scalar, and the cosine and the sine of the mean "direction". For several angles,
            nothing.

        Example:
            >>> family = TorusGraph(1)
            >>> family.marginal.data = torch.tensor([[3.0, 4.0]]).double()
            >>> family.derived()["concentration"].item()
            5.0
        """
        if self.dim > 1:
            return {}
        return {"concentration": self.marginal.norm(), "direction": self.marginal[0] / self.marginal.norm()}

    def default_domain(self) -> Domain:
        return Torus()

    def labels(self, columns: Sequence[str]) -> Labels:
        """What the table of ``estimate`` calls each entry.

        Args:
            columns: The names of the d columns.

        Returns:
            A label for each entry, by the name of the parameter or the derived quantity.
        """
        terms = ("cos-", "sin-", "cos+", "sin+")
        return {
            "marginal": [f"{a},{wave}" for a in columns for wave in ("cos", "sin")],
            "coupling": [f"{a},{b},{term}" for a, b in combinations(columns, 2) for term in terms],
            "direction": ["cos", "sin"],
        }


class Dirichlet(Family):
    """The Dirichlet family log p = Σ (α_j - 1) log x_j on the simplex, for proportions that sum to 1.

    Args:
        dim: The number of parts d.

    Attributes:
        concentration: α, of shape (d,). It starts at 1, the uniform density.

    Example:
        >>> Dirichlet(3).concentration.tolist()
        [1.0, 1.0, 1.0]
        >>> Dirichlet(3).labels(["sand", "silt", "clay"])
        {'concentration': ['sand', 'silt', 'clay']}
    """

    def __init__(self, dim: int) -> None:
        super().__init__(dim)
        self.concentration = nn.Parameter(torch.ones(dim, dtype=torch.float64))

    def log_density(self, x: Tensor) -> Tensor:
        return x.log() @ (self.concentration - 1)

    def default_domain(self) -> Domain:
        return Simplex()

    def labels(self, columns: Sequence[str]) -> Labels:
        """What the table of ``estimate`` calls each entry.

        Args:
            columns: The names of the d columns.

        Returns:
            A label for each entry, by the name of the parameter or the derived quantity.
        """
        return {"concentration": columns}


class PPI(Family):
    """The polynomially tilted pairwise interaction model on the simplex.

    log p = uᵀAu + bᵀu + Σ β_j log x_j, where u is x without its last part.

    Args:
        dim: The number of parts d.

    Attributes:
        quadratic: The upper triangle of A, of shape (d(d - 1)/2,).
        linear: b, of shape (d - 1,).
        power: β, of shape (d,).

    Reference: J. L. Scealy and A. T. A. Wood (2023), "Score matching for compositional distributions".

    Example:
        >>> PPI(3).labels(["sand", "silt", "clay"])["quadratic"]
        ['sand,sand', 'sand,silt', 'silt,silt']
    """

    def __init__(self, dim: int) -> None:
        super().__init__(dim)
        self.quadratic = self._zeros(dim * (dim - 1) // 2)
        self.linear = self._zeros(dim - 1)
        self.power = self._zeros(dim)

    @property
    def matrix(self) -> Tensor:
        """A, of shape (d - 1, d - 1)."""
        return _symmetric(self.quadratic, self.dim - 1)

    def log_density(self, x: Tensor) -> Tensor:
        return _quadratic_form(x[:, :-1], self.matrix) + x[:, :-1] @ self.linear + x.log() @ self.power

    def default_domain(self) -> Domain:
        return Simplex()

    def labels(self, columns: Sequence[str]) -> Labels:
        """What the table of ``estimate`` calls each entry.

        Args:
            columns: The names of the d columns.

        Returns:
            A label for each entry, by the name of the parameter or the derived quantity.
        """
        return {"quadratic": _pairs(columns[:-1]), "linear": columns[:-1], "power": columns}


def _symmetric(upper: Tensor, dim: int) -> Tensor:
    """The symmetric matrix with this upper triangle."""
    rows, columns = torch.triu_indices(dim, dim, device=upper.device)
    places = rows.new_empty(dim, dim)
    places[rows, columns] = places[columns, rows] = torch.arange(len(rows), device=upper.device)
    return upper.index_select(0, places.flatten()).view(dim, dim)


def _quadratic_form(x: Tensor, matrix: Tensor) -> Tensor:
    return (x @ matrix * x).sum(1)


def _pairs(columns: Sequence[str]) -> list[str]:
    return [f"{a},{b}" for a, b in combinations_with_replacement(columns, 2)]
