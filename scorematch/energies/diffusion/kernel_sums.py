"""The energy -log Σ_k exp(height_k - u_k(x)) of K kernels at B rows, and its derivatives in closed form.

Each space has its own exponent u. Below, δ is a row's offset from a kernel's centre, κ is the kernel's precision, and r
is its share of the density at the row.
"""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor
from torch.nn.functional import pad

from scorematch.derivatives.algebra import times
from scorematch.derivatives.expansion import Expansion

# A kernel that is this many nats below the highest one at a row counts as just so far below, as subnormal numbers
# would slow the arithmetic down.
_NEGLIGIBLE = 40.0
# Up to this variance, three terms of a wrapped normal's series are right to 1e-5. From it on, so little is left of
# the higher harmonics that diffusion just mixes the kernel with the uniform density.
_WIDE_VARIANCE = 3.5


class Kernels(ABC):
    """The kernels at a batch.

    Args:
        log_densities: height - u(x) of each kernel at each row, of shape (B, K).
    """

    def __init__(self, log_densities: Tensor) -> None:
        self._highest = log_densities.detach().amax(1, keepdim=True)
        self._relative = (log_densities - self._highest).clamp(min=-_NEGLIGIBLE)

    def energies(self) -> Tensor:
        return -self._highest.squeeze(1) - self._relative.logsumexp(1)

    def shares(self) -> Tensor:
        """r, of shape (B, K)."""
        return self._relative.softmax(1)

    @abstractmethod
    def expansion(self) -> Expansion: ...


class GaussianKernels(Kernels):
    """In R^d, where u = Σ_j κ_j δ_j² / 2 has a precision for each column.

    Args:
        x: The rows, of shape (B, d).
        centres: Of shape (d, B, K). The second axis has length 1 if no conditions move them.
        precisions: Of shape (d, B, K).
        log_weights: Of shape (B, K), or (1, K).
    """

    def __init__(self, x: Tensor, centres: Tensor, precisions: Tensor, log_weights: Tensor) -> None:
        offsets = x.T[:, :, None] - centres
        self._precisions = precisions
        self._gradients = precisions * offsets
        super().__init__(log_weights + (precisions.log() - self._gradients * offsets).sum(0) / 2)

    def expansion(self) -> Expansion:
        return _SeparableExpansion(self.shares(), self._gradients, self._precisions - self._gradients.square())


class TorusKernels(Kernels):
    """On the torus, where each angle has a wrapped normal density, Σ_n N(δ + 2πn; 1 / κ).

    That is the exact result of diffusion. An approximate kernel would leave the levels at odds with each other, and the
    flow would pay for it in likelihood.

    Args:
        x: The rows, of shape (B, d).
        centres: Of shape (K, d).
        variances: Of shape (B, K).
        log_weights: Of shape (B, K), or (1, K).
    """

    def __init__(self, x: Tensor, centres: Tensor, variances: Tensor, log_weights: Tensor) -> None:
        precisions = variances.clamp(max=_WIDE_VARIANCE).reciprocal()
        # The log of the factor by which a wide kernel's departure from the uniform density has shrunk.
        fading = ((variances - _WIDE_VARIANCE) / 2).clamp(0, _NEGLIGIBLE)
        offsets = x.T[:, :, None] - centres.T[:, None]
        offsets = torch.add(offsets, (offsets.detach() / math.tau).round(), alpha=-math.tau)
        squares = offsets.square()

        # The terms n = 1 and n = -1 and the uniform part, each as a multiple of the term n = 0.
        rates = -math.tau * precisions
        ahead = (rates * (math.pi + offsets)).clamp(min=-_NEGLIGIBLE).exp()
        behind = (rates * (math.pi - offsets)).clamp(min=-_NEGLIGIBLE).exp()
        uniform = math.sqrt(_WIDE_VARIANCE / math.tau) * fading.expm1() * (squares / (2 * _WIDE_VARIANCE)).exp()
        self._outer = ahead + behind
        self._tilt = ahead - behind
        self._total = 1 + self._outer + uniform
        self._offsets = offsets
        self._precisions = precisions

        log_heights = log_weights + len(offsets) * (precisions.log() / 2 - fading)
        super().__init__(log_heights + self._total.log().sum(0) - precisions * squares.sum(0) / 2)

    def expansion(self) -> Expansion:
        # The three terms' sums of 1, of δ + 2πn and of its square.
        mass = 1 + self._outer
        first = torch.add(mass * self._offsets, self._tilt, alpha=math.tau)
        second = self._offsets * torch.add(first, self._tilt, alpha=math.tau)
        second = torch.add(second, self._outer, alpha=math.tau**2)
        factors = self._precisions / self._total
        return _SeparableExpansion(self.shares(), factors * first, factors * (mass - self._precisions * second))


class _SeparableExpansion(Expansion):
    """For a u that is a sum over the columns: ∇E = Σ r ∇u and ∇²E = diag(Σ r u'') - Σ r ∇u ∇uᵀ + ∇E ∇Eᵀ.

    Args:
        shares: r, of shape (B, K).
        gradients: ∇u, of shape (d, B, K).
        concavities: u'' - u'² along each column, of the same shape. That is -p'' / p for the kernel's density p.
    """

    def __init__(self, shares: Tensor, gradients: Tensor, concavities: Tensor) -> None:
        self._shares = shares
        self._gradients = gradients
        self._concavities = concavities
        self.gradient = self._average(gradients)

    def diagonal(self) -> Tensor:
        return self._average(self._concavities) + self.gradient.square()

    def trace(self, basis: Tensor | None = None) -> Tensor:
        if basis is None:
            return self.diagonal().sum(1)
        return self.form(basis[:, None].expand(-1, *self.gradient.shape)).sum(0)

    def form(self, u: Tensor, v: Tensor | None = None) -> Tensor:
        if v is None:
            v = u
        along_u, along_v = (torch.einsum("nbj,jbk->nbk", w.to(self._gradients), self._gradients) for w in (u, v))
        spread = (self._shares * along_u * along_v).sum(2)
        slopes = (u * self.gradient).sum(2) * (v * self.gradient).sum(2)
        curvatures = self._average(self._concavities + self._gradients.square())
        return (u * v * curvatures).sum(2) - spread + slopes

    def _average(self, terms: Tensor) -> Tensor:
        """Σ r × terms, from (d, B, K) to (B, d)."""
        return (self._shares * terms).sum(2).T


class SphereKernels(Kernels):
    """On the sphere, where u = κ h(q), h(q) = q + bend × q² and q = |δ|² / 2.

    Args:
        x: The rows, of shape (B, d).
        centres: Of shape (K, d).
        precisions: Of shape (B, K).
        log_heights: The log of each kernel's weighted density at its centre, of shape (B, K).
        bend: Of shape (B, 1).
    """

    def __init__(self, x: Tensor, centres: Tensor, precisions: Tensor, log_heights: Tensor, bend: Tensor) -> None:
        self.x = x
        self.centres = centres
        self.precisions = precisions
        self.bend = bend
        self.q = _half_squared_distances(x, centres)
        # The fused products here and in the expansion spare passes over (B, K), which are most of the time.
        self.linear_part = precisions * self.q
        secants = torch.addcmul(precisions, bend, self.linear_part)
        super().__init__(torch.addcmul(log_heights, secants, self.q, value=-1))

    def expansion(self) -> Expansion:
        return _RadialExpansion(self)


def _half_squared_distances(x: Tensor, centres: Tensor) -> Tensor:
    """One matrix product, in float64 because float32's cancellation would hide distances below 0.001."""
    rows = x.double()
    centres = centres.double()
    left = pad(torch.cat([rows, rows.square().sum(1, keepdim=True) / 2], 1), (0, 1), value=1.0)
    right = torch.cat([pad(-centres, (0, 1), value=1.0), centres.square().sum(1, keepdim=True) / 2], 1)
    return (left @ right.T).to(x.dtype)


class _RadialExpansion(Expansion):
    """∇E = Σ a δ and ∇²E = (Σ a) I - Σ b δδᵀ + ∇E ∇Eᵀ, where a = r κh' and b = r ((κh')² - κh'')."""

    def __init__(self, kernels: SphereKernels) -> None:
        self._kernels = kernels
        shares = kernels.shares()
        slopes = torch.addcmul(kernels.precisions, 2 * kernels.bend, kernels.linear_part)
        pulls = shares * slopes
        self._total_pull = pulls.sum(1)
        self._outer_weights = torch.addcmul(pulls * slopes, -2 * kernels.bend, shares * kernels.precisions)
        self.gradient = self._total_pull[:, None] * kernels.x - times(pulls, kernels.centres)

    def trace(self, basis: Tensor | None = None) -> Tensor:
        if basis is not None:
            return self.form(basis[:, None].expand(-1, *self.gradient.shape)).sum(0)
        spread = 2 * (self._outer_weights * self._kernels.q).sum(1)
        return self.gradient.shape[1] * self._total_pull - spread + self.gradient.square().sum(1)

    def form(self, u: Tensor, v: Tensor | None = None) -> Tensor:
        along_u = self._offsets_along(u)
        along_v = along_u
        if v is None:
            v = u
        else:
            along_v = self._offsets_along(v)
        spread = (self._outer_weights * along_u * along_v).sum(2)
        slopes = (u * self.gradient).sum(2) * (v * self.gradient).sum(2)
        return (u * v).sum(2) * self._total_pull - spread + slopes

    def _offsets_along(self, directions: Tensor) -> Tensor:
        """⟨direction, δ⟩, with one more axis for the kernels."""
        return (directions * self._kernels.x).sum(2, keepdim=True) - times(directions, self._kernels.centres.T)
