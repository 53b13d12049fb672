"""Mixtures of Gaussian or Student-t components with full covariances."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from scorematch.derivatives.expansion import Expansion
from scorematch.energies.mixtures.em import Components, Rows, fit_mixture, log_kernel

_MAX_EM_ROWS = 20_000
_BLOCK_FLOATS = 2**18


class MixtureEnergy(nn.Module):
    """The exactly normalised energy E(x) = -log Σ_k π_k f(x; μ_k, Σ_k) of a mixture.

    f is a Gaussian, or a multivariate Student-t with ``degrees`` degrees of freedom.
    ``initialize`` fits the mixture by EM, and drops components that explain fewer than five rows.

    >>> energy = MixtureEnergy(1, components=2)
    >>> energy.initialize(torch.cat([torch.randn(100, 1) - 9, torch.randn(300, 1) + 9]))
    >>> sorted(round(weight, 2) for weight in energy.weights.tolist())
    [0.25, 0.75]
    """

    def __init__(self, dim: int, components: int = 8, degrees: float | None = None) -> None:
        super().__init__()
        if dim < 1 or components < 1:
            raise ValueError(f"dim and components must be at least 1, not {dim} and {components}.")
        if degrees is not None and not 0 < degrees < float("inf"):
            raise ValueError(f"degrees must be positive and finite, or None for Gaussians, not {degrees}.")
        self.dim, self.components, self.degrees = dim, components, degrees
        self.logits = nn.Parameter(torch.zeros(components))
        self.means = nn.Parameter(torch.randn(components, dim))
        # Σ⁻¹ = L Lᵀ with L = (I + strictly lower shears) diag(exp(log_scales)). Shears are relative to
        # the diagonal, so that one learning rate suits wide and narrow components.
        self.log_scales = nn.Parameter(torch.zeros(components, dim))
        self.shears = nn.Parameter(torch.zeros(components, dim, dim))

    @property
    def weights(self) -> Tensor:
        """π, of shape (K,)."""
        return self.logits.softmax(0)

    @property
    def factors(self) -> Tensor:
        """The lower triangular L_k with Σ_k⁻¹ = L_k L_kᵀ, of shape (K, d, d)."""
        identity = torch.eye(self.dim, dtype=self.shears.dtype, device=self.shears.device)
        return (self.shears.tril(-1) + identity) * self.log_scales.exp()[:, None]

    def forward(self, x: Tensor) -> Tensor:
        return -self.log_prob(x)

    def log_prob(self, x: Tensor) -> Tensor:
        """The log density of each row."""
        factors = self.factors
        distances = (self._whiten(rows, factors).square().sum(2) for rows in self._blocks(x))
        return torch.cat([self._joint(block).logsumexp(0) for block in distances])

    def marginal_log_prob(self, last: Tensor) -> Tensor:
        """The log density of the last columns alone. The last block of L_k is the factor of their precision."""
        count = last.shape[1]
        white = (last - self.means[:, None, -count:]) @ self.factors[:, -count:, -count:]
        offsets = self.logits.log_softmax(0) + self.log_scales[:, -count:].sum(1)
        return (offsets[:, None] + log_kernel(white.square().sum(2), count, self.degrees)).logsumexp(0)

    def expand(self, x: Tensor) -> Expansion:
        """Closed-form derivatives at the rows of ``x``."""
        return _MixtureExpansion(self, x)

    @torch.no_grad()
    def sample(self, n: int, generator: torch.Generator | None = None) -> Tensor:
        """``n`` exact, independent draws."""
        like: dict[str, Any] = {"dtype": self.means.dtype, "device": self.means.device}
        draws = torch.randn(n, self.dim, generator=generator, **like)
        if n == 0:
            return draws
        if self.degrees is not None:
            # torch.distributions.Gamma takes no generator.
            gamma = torch._standard_gamma(torch.full((n, 1), self.degrees / 2, **like), generator)
            draws *= (self.degrees / 2 / gamma).sqrt()
        labels = torch.multinomial(self.weights, n, replacement=True, generator=generator)
        for label, (mean, root) in enumerate(zip(self.means, self.factors.inverse(), strict=True)):
            chosen = labels == label
            draws[chosen] = mean + draws[chosen] @ root
        return draws

    @torch.no_grad()
    def initialize(self, train: Tensor, val: Tensor | None = None) -> None:
        """Fit the mixture to ``train`` by EM, from the likeliest of eight starts."""
        check_table(train, self.dim)
        x = train[torch.randperm(len(train))[:_MAX_EM_ROWS]].cpu().double()
        centre = x.mean(0)
        fit = fit_mixture(Rows(x - centre), self.components, self.degrees, shrinkage=3.0, steps=100, starts=8)
        self.assign(fit._replace(means=fit.means + centre))

    def assign(self, fit: Components) -> None:
        """Take over the given weights, means and inverse scale matrices."""
        factors = torch.linalg.cholesky(fit.precisions)
        diagonal = factors.diagonal(dim1=1, dim2=2)
        self._resize(len(fit.weights))
        self.logits.data.copy_(fit.weights.log())
        self.means.data.copy_(fit.means)
        self.log_scales.data.copy_(diagonal.log())
        self.shears.data.copy_((factors / diagonal[:, None]).tril(-1))

    def _resize(self, count: int) -> None:
        for name, old in list(self.named_parameters()):
            if len(old) != count:
                setattr(self, name, nn.Parameter(old.new_zeros(count, *old.shape[1:]), old.requires_grad))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if prefix + "logits" in state_dict:
            self._resize(len(state_dict[prefix + "logits"]))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _blocks(self, x: Tensor) -> tuple[Tensor, ...]:
        """The rows, in blocks whose (K, B, d) tensors stay in cache."""
        if x.ndim != 2 or x.shape[1] != self.dim:
            raise ValueError(f"Expected rows of shape (B, {self.dim}), not {tuple(x.shape)}.")
        return x.split(max(_BLOCK_FLOATS // self.means.numel(), 64))

    def _whiten(self, x: Tensor, factors: Tensor) -> Tensor:
        """L_kᵀ (x - μ_k), of shape (K, B, d)."""
        return (x - self.means[:, None]) @ factors

    def _joint(self, distances: Tensor) -> Tensor:
        """log π_k f_k(x), of shape (K, B)."""
        offsets = self.logits.log_softmax(0) + self.log_scales.sum(1)
        return offsets[:, None] + log_kernel(distances, self.dim, self.degrees)


def check_table(rows: Tensor, dim: int) -> None:
    """Refuse rows that no model can be fitted to."""
    if rows.ndim != 2 or rows.shape[1] != dim or len(rows) < 2:
        raise ValueError(f"Expected at least 2 rows of shape (N, {dim}), not {tuple(rows.shape)}.")
    if not rows.isfinite().all():
        raise ValueError("The rows hold NaN or infinite values. Drop or fill them.")


class _MixtureExpansion(Expansion):
    """With r_k = Σ_k⁻¹ (x - μ_k): ∇E = Σ a_k r_k and ∇²E = Σ (a_k Σ_k⁻¹ - b_k r_k r_kᵀ) + ∇E ∇Eᵀ.

    The (K, B, d) tensor r is not kept, since an ensemble would hold one for every member.
    """

    def __init__(self, energy: MixtureEnergy, x: Tensor) -> None:
        self._energy, self._blocks, self._factors = energy, energy._blocks(x), energy.factors
        traces = self._factors.square().sum((1, 2))
        gradients, laplacians = [], []
        for r, a, b in map(self._terms, self._blocks):
            gradients.append((a[..., None] * r).sum(0))
            laplacians.append(traces @ a - (b * r.square().sum(2)).sum(0))
        self.gradient = torch.cat(gradients)
        self._laplacian = torch.cat(laplacians) + self.gradient.square().sum(1)

    def _terms(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        energy = self._energy
        white = energy._whiten(x, self._factors)
        distances = white.square().sum(2)
        joint = energy._joint(distances)
        # The clamp keeps the shares away from subnormal numbers, which are many times slower.
        a = b = (joint - joint.detach().amax(0)).clamp_min(-60).softmax(0)
        if energy.degrees is not None:
            spread = energy.degrees + distances
            a = a * (energy.degrees + energy.dim) / spread
            b = a * (energy.degrees + energy.dim + 2) / spread
        return white @ self._factors.mT, a, b

    @cached_property
    def _hessian(self) -> Tensor:
        precisions = self._factors @ self._factors.mT
        blocks = [
            torch.einsum("kb,kij->bij", a, precisions) - torch.einsum("kbi,kbj->bij", b[..., None] * r, r)
            for r, a, b in map(self._terms, self._blocks)
        ]
        return torch.cat(blocks) + self.gradient[:, :, None] * self.gradient[:, None]

    def trace(self, basis: Tensor | None = None) -> Tensor:
        return self._laplacian if basis is None else (self._hessian * (basis.T @ basis)).sum((1, 2))

    def form(self, u: Tensor, v: Tensor | None = None) -> Tensor:
        return (torch.einsum("kbi,bij->kbj", u, self._hessian) * (u if v is None else v)).sum(2)
