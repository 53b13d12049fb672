"""How rows diffuse in R^d, on the sphere and on the torus, and where they end up.

A noise level σ stands for Brownian motion that has run for the time σ².
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

Noise = Callable[[], Tensor]
"""Gives fresh standard normal draws in the shape of the rows."""

# With this many steps, the walk forgets its start at the rate of Brownian motion to within 1%.
_WALK_STEPS = 16
# Outside these multiples of the mixing level, a kernel's shape has reached its limit.
_SHAPE_RANGE = (0.2, 6.0)


class KernelShape(NamedTuple):
    """The density of a diffused row on the sphere, as exp(-(q + bend × q²) / variance) up to a factor.

    q is half the squared distance from the row's start, in the embedding. Both fields have the shape of the levels.
    """

    variance: Tensor
    bend: Tensor


class Space:
    """R^d. The subclasses replace what differs on a curved or a periodic space.

    Attributes:
        dim: The number of columns.
        degrees: The number of directions in which a row can move.
        features: The number of columns of ``embed``.
        is_compact: Whether the space has a finite volume, so that rows diffuse to the uniform density.
    """

    is_compact = False

    def __init__(self, dim: int) -> None:
        self.dim = dim
        self.degrees = dim
        self.features = dim

    def diffuse(self, x: Tensor, sigma: Tensor, noise: Noise) -> Tensor:
        """Flat rows (B, d) after diffusing to the levels ``sigma``, of shape (B, 1)."""
        return x + sigma * noise()

    def project(self, x: Tensor) -> Tensor:
        """The nearest points of the space."""
        return x

    def embed(self, x: Tensor) -> Tensor:
        """Points of a Euclidean space, in which small distances are those of this one."""
        return x


class CompactSpace(Space):
    """A space that is made of spheres, each of which has ``sphere_dim`` coordinates in the embedding."""

    is_compact = True
    sphere_dim: int

    @property
    def log_volume(self) -> float:
        """The negative log of the uniform density."""
        raise NotImplementedError

    def uniform(self, noise: Noise) -> Tensor:
        """Uniform draws."""
        raise NotImplementedError

    @property
    def mixing_level(self) -> float:
        """The noise level at which the mean of diffused rows has shrunk by the factor √e."""
        return (self.sphere_dim - 1) ** -0.5


class SphereSpace(CompactSpace):
    """Unit vectors."""

    def __init__(self, dim: int) -> None:
        if dim < 2:
            raise ValueError("Sphere takes unit vectors of at least 2 columns. For angles, use Torus.")
        super().__init__(dim)
        self.degrees = dim - 1
        self.sphere_dim = dim

    @property
    def log_volume(self) -> float:
        return math.log(2) + self.dim / 2 * math.log(math.pi) - math.lgamma(self.dim / 2)

    def uniform(self, noise: Noise) -> Tensor:
        return self.project(noise())

    def diffuse(self, x: Tensor, sigma: Tensor, noise: Noise) -> Tensor:
        """A random walk along great circles, since the transition density has no closed form."""
        for _ in range(_WALK_STEPS):
            step = sigma / math.sqrt(_WALK_STEPS) * noise()
            step = step - x * (step * x).sum(1, keepdim=True)
            angle = step.norm(dim=1, keepdim=True)
            x = x * angle.cos() + step * torch.sinc(angle / math.pi)
        return self.project(x)

    def project(self, x: Tensor) -> Tensor:
        return x / x.norm(dim=-1, keepdim=True)

    def kernel_shape(self, sigma: Tensor) -> KernelShape:
        """The kernel that is closest to the density of a row that has diffused to these levels."""
        # The heat kernel has no closed form, but its moments do, and they give the score matching fit to it.
        # A von Mises-Fisher kernel, which has no bend, would make the flow's densities a quarter too peaked.
        low, high = _SHAPE_RANGE
        level = sigma.detach().double().clamp(low * self.mixing_level, high * self.mixing_level)
        _, m1, m2, m3, m4 = self._moments(level.square()).unbind(-1)
        # |∇q|² = 2q - q² and Δq = (d - 1)(1 - q). These are the normal equations for q and q².
        gram_11 = 2 * m1 - m2
        gram_12 = 2 * (2 * m2 - m3)
        gram_22 = 4 * (2 * m3 - m4)
        laplacian_1 = (self.dim - 1) * (1 - m1)
        laplacian_2 = 2 * gram_11 + 2 * (self.dim - 1) * (m1 - m2)
        determinant = gram_11 * gram_22 - gram_12.square()
        linear = (gram_22 * laplacian_1 - gram_12 * laplacian_2) / determinant
        quadratic = (gram_11 * laplacian_2 - gram_12 * laplacian_1) / determinant
        return KernelShape((sigma / level).square().to(sigma) / linear.to(sigma), (quadratic / linear).to(sigma))

    def _moments(self, time: Tensor) -> Tensor:
        """E[qⁿ] for n from 0 to 4, along a new last axis. By Itô's formula they follow a linear equation in time."""
        modes = (torch.tensor(part, dtype=time.dtype, device="cpu") for part in _moment_modes(self.dim))
        decays, amplitudes = (part.to(time.device, non_blocking=True) for part in modes)
        return (-time[..., None] * decays).exp() @ amplitudes.T

    def log_kernel_mass(self, variance: Tensor) -> Tensor:
        """About the log of the integral of that kernel, less that of a Gaussian of the same variance."""
        # A narrow kernel has a Gaussian's mass, and a wide one the space's volume. This passes from one to the other.
        log_ratio = self.degrees / 2 * (math.tau * variance).log() - self.log_volume
        return -self.degrees / 4 * torch.nn.functional.softplus(4 / self.degrees * log_ratio)


@cache
def _moment_modes(dim: int) -> tuple[list[float], list[list[float]]]:
    """The decays λ_j and amplitudes a_nj in E[qⁿ] = Σ_j a_nj exp(-λ_j t), on the sphere in ``dim`` coordinates.

    They solve m_n' = growth_n m_(n-1) - λ_n m_n, where m_0 = 1 and the other moments start at 0.
    """
    decays = [n * (n + dim - 2) / 2 for n in range(5)]
    amplitudes = [[1.0, 0.0, 0.0, 0.0, 0.0]]
    for n in range(1, 5):
        growth = n * (2 * n + dim - 3) / 2
        inherited = [growth * amplitudes[-1][j] / (decays[n] - decays[j]) for j in range(n)]
        amplitudes.append([*inherited, -sum(inherited), *[0.0] * (4 - n)])
    return decays, amplitudes


class TorusSpace(CompactSpace):
    """Angles in radians."""

    sphere_dim = 2

    def __init__(self, dim: int) -> None:
        super().__init__(dim)
        self.features = 2 * dim

    @property
    def log_volume(self) -> float:
        return self.dim * math.log(math.tau)

    def uniform(self, noise: Noise) -> Tensor:
        return math.tau * torch.special.ndtr(noise()) - math.pi

    def diffuse(self, x: Tensor, sigma: Tensor, noise: Noise) -> Tensor:
        return self.project(x + sigma * noise())

    def project(self, x: Tensor) -> Tensor:
        return x - math.tau * (x / math.tau).round()

    def embed(self, x: Tensor) -> Tensor:
        return torch.cat([x.cos(), x.sin()], 1)


SPACES: dict[str, type[Space]] = {"euclidean": Space, "sphere": SphereSpace, "torus": TorusSpace}
