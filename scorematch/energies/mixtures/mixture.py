"""Mixtures of Gaussian or Student-t components with full covariances."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from scorematch.derivatives import private
from scorematch.derivatives.expansion import Expansion
from scorematch.energies.mixtures.em import Components, DesignMatrix, fit_mixture, log_kernel
from scorematch.energies.row_blocks import row_blocks

# EM uses a random subset of a larger table.
_MAX_EM_ROWS = 20_000
# Rows are evaluated in blocks whose (K, B, d) tensors have about this many entries, and so stay in the cache.
_BLOCK_FLOATS = 2**18
_MIN_BLOCK_ROWS = 64


class MixtureEnergy(nn.Module):
    """The exactly normalised energy E(x) = -log Σ_k π_k f(x; μ_k, Σ_k) of a mixture.

    f is a Gaussian, or a multivariate Student-t with ``degrees`` degrees of freedom.
    ``initialize`` fits the mixture by EM, and drops components that explain fewer than five rows.

    Args:
        dim: The number of columns, d.
        components: The number of components at the start. K is the number that remain.
        degrees: The Student-t components' degrees of freedom, or None for Gaussians.

    Attributes:
        means: μ, of shape (K, d).

    Example:
        >>> energy = MixtureEnergy(1, components=2)
        >>> energy.initialize(torch.cat([torch.randn(100, 1) - 9, torch.randn(300, 1) + 9]))
        >>> sorted(round(weight, 2) for weight in energy.weights.tolist())
        [0.25, 0.75]
        >>> x = energy.sample(5)
        >>> torch.equal(energy.log_prob(x), -energy(x))
        True
        >>> energy.expand(x).gradient.shape
        torch.Size([5, 1])
    """

    def __init__(self, dim: int, components: int = 8, degrees: float | None = None) -> None:
        super().__init__()
        if dim < 1 or components < 1:
            raise ValueError(f"dim and components must be at least 1, not {dim} and {components}.")
        if degrees is not None and not 0 < degrees < float("inf"):
            raise ValueError(f"degrees must be positive and finite, or None for Gaussians, not {degrees}.")
        self.dim = dim
        self.components = components
        self.degrees = degrees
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
        """The energy of each row.

        Args:
            x: Rows, of shape (B, d).

        Returns:
            E(x), of shape (B,).
        """
        return -self.log_prob(x)

    def log_prob(self, x: Tensor) -> Tensor:
        """The normalised log density of each row.

        Args:
            x: Rows, of shape (B, d).

        Returns:
            log p(x), of shape (B,).
        """
        return -self._params(self.dim)(x)

    def marginal_log_prob(self, last: Tensor) -> Tensor:
        """The log density of the last columns alone, with the others integrated out.

        Args:
            last: Values of the last k columns, of shape (B, k).

        Returns:
            Their log density, of shape (B,).

        Example:
            >>> MixtureEnergy(3).marginal_log_prob(torch.zeros(5, 1)).shape
            torch.Size([5])
        """
        return -self._params(last.shape[1])(last)

    def _params(self, count: int) -> "MixtureParams":
        """The mixture of the last ``count`` columns. The last block of L_k is the factor of their precision."""
        offsets = self.logits.log_softmax(0) + self.log_scales[:, -count:].sum(1)
        return MixtureParams(offsets, self.means[:, -count:], self.factors[:, -count:, -count:], self.degrees)

    def expand(self, x: Tensor) -> Expansion:
        """The energy's derivatives, in closed form.

        Args:
            x: Rows, of shape (B, d).

        Returns:
            The gradient and the Hessian's traces at those rows.
        """
        return self._params(self.dim).expand(x)

    @torch.no_grad()
    def sample(self, n: int, generator: torch.Generator | None = None) -> Tensor:
        """Exact, independent draws.

        Args:
            n: The number of draws.
            generator: The source of randomness. It defaults to torch's global one.

        Returns:
            The draws, of shape (n, d).
        """
        dtype = self.means.dtype
        device = draw_device(generator, self.means)
        draws = torch.randn(n, self.dim, generator=generator, dtype=dtype, device=device)
        if n == 0:
            return draws.to(self.means)
        if self.degrees is not None:
            # A Student-t draw is a Gaussian one over the root of a gamma draw with mean 1.
            concentration = torch.full((n, 1), self.degrees / 2, dtype=dtype, device=device)
            draws *= (self.degrees / 2 / private.standard_gamma(concentration, generator)).sqrt()
        draws = draws.to(self.means)
        labels = choose(self.weights, n, generator)
        for label, (mean, root) in enumerate(zip(self.means, self.factors.inverse(), strict=True)):
            chosen = labels == label
            draws[chosen] = mean + draws[chosen] @ root
        return draws

    @torch.no_grad()
    def _sample_given(self, last: Tensor, generator: torch.Generator | None) -> Tensor:
        """For each row of values of the last k columns, a draw of the others joined to it, in shape (B, d)."""
        count = last.shape[1]
        free = self.dim - count
        device = draw_device(generator, self.means)
        marginal = self._params(count)
        distances = marginal.whiten(last).square().sum(2)
        shares = marginal.log_terms(distances).softmax(0).T
        labels = torch.multinomial(shares.to(device), 1, generator=generator)[:, 0].to(last.device)
        noise = torch.randn(len(last), free, generator=generator, dtype=last.dtype, device=device).to(last)
        if self.degrees is not None:
            # A Student-t's conditional has more degrees of freedom, and is wider the farther out the condition is.
            concentration = last.new_full((len(last), 1), (self.degrees + count) / 2, device=device)
            gamma = private.standard_gamma(concentration, generator).to(last)
            noise *= ((self.degrees + distances.gather(0, labels[None]).T) / 2 / gamma).sqrt()
        # The first entries of (row - μ) L are that noise, which is solved for the free columns.
        factors = self.factors
        means = self.means[labels]
        whitened = noise[:, None] - (last - means[:, free:])[:, None] @ factors[labels, free:, :free]
        offsets = whitened @ factors[:, :free, :free].inverse()[labels]
        return torch.cat([means[:, :free] + offsets[:, 0], last], 1)

    @torch.no_grad()
    def initialize(self, train: Tensor, val: Tensor | None = None) -> None:
        """Fit the mixture by EM, from the likeliest of eight starts.

        Args:
            train: The training rows, of shape (N, d). At most 20,000 of them are used.
            val: Not used.

        Raises:
            ValueError: If there are fewer than two rows, or they have another width or are not finite.
        """
        check_table(train, self.dim)
        x = train[torch.randperm(len(train))[:_MAX_EM_ROWS]].cpu().double()
        centre = x.mean(0)
        fit = fit_mixture(DesignMatrix(x - centre), self.components, self.degrees, shrinkage=3.0, steps=100, starts=8)
        self.assign(fit._replace(means=fit.means + centre))

    def assign(self, fit: Components) -> None:
        """Take over the components of another fit. Their number may differ from the present one.

        Args:
            fit: The weights (K,), the means (K, d) and the inverse scale matrices (K, d, d).

        Example:
            >>> energy = MixtureEnergy(2)
            >>> energy.assign(Components(torch.ones(1), torch.zeros(1, 2), torch.eye(2)[None]))
            >>> energy.weights.tolist()
            [1.0]
        """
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
        """Take on the stored number of components first, since EM may have dropped some."""
        if prefix + "logits" in state_dict:
            self._resize(len(state_dict[prefix + "logits"]))
        super()._load_from_state_dict(state_dict, prefix, *args)


def draw_device(generator: torch.Generator | None, like: Tensor) -> torch.device:
    """Where to draw random numbers: on the generator's device if there is one, or else beside ``like``."""
    if generator is None:
        return like.device
    return generator.device


def choose(weights: Tensor, n: int, generator: torch.Generator | None) -> Tensor:
    """``n`` labels with these probabilities, on the device of the weights."""
    probabilities = weights.to(draw_device(generator, weights))
    return torch.multinomial(probabilities, n, replacement=True, generator=generator).to(weights.device)


def log_uniform(like: Tensor, generator: torch.Generator | None) -> Tensor:
    """The logs of uniform draws, in the shape and on the device of ``like``."""
    uniform = torch.rand(like.shape, generator=generator, device=draw_device(generator, like))
    return uniform.to(like).log()


def check_table(rows: Tensor, dim: int) -> None:
    """Refuse rows that no model can be fitted to."""
    if rows.ndim != 2 or rows.shape[1] != dim or len(rows) < 2:
        raise ValueError(f"Expected at least 2 rows of shape (N, {dim}), not {tuple(rows.shape)}.")
    if not rows.isfinite().all():
        raise ValueError("The rows hold NaN or infinite values. Drop or fill them.")


@dataclass(frozen=True)
class MixtureParams:
    """The components of E(x) = -log Σ_k exp(offset_k) f(|L_kᵀ (x - μ_k)|), for the radial density f."""

    offsets: Tensor  # (K,)
    means: Tensor  # (K, d)
    factors: Tensor  # (K, d, d)
    degrees: float | None

    def __call__(self, x: Tensor) -> Tensor:
        log_densities = []
        for block in self.blocks(x):
            distances = self.whiten(block).square().sum(2)
            log_densities.append(self.log_terms(distances).logsumexp(0))
        return -torch.cat(log_densities)

    def expand(self, x: Tensor) -> Expansion:
        return _MixtureExpansion(self, x)

    def blocks(self, x: Tensor) -> tuple[Tensor, ...]:
        """The rows, in blocks whose (K, B, d) tensors stay in cache."""
        if x.ndim != 2 or x.shape[1] != self.means.shape[1]:
            raise ValueError(f"Expected rows of shape (B, {self.means.shape[1]}), not {tuple(x.shape)}.")
        return row_blocks(x, max(_BLOCK_FLOATS // self.means.numel(), _MIN_BLOCK_ROWS))

    def whiten(self, x: Tensor) -> Tensor:
        """L_kᵀ (x - μ_k), of shape (K, B, d)."""
        return (x - self.means[:, None]) @ self.factors

    def log_terms(self, distances: Tensor) -> Tensor:
        """The log of each component's term, of shape (K, B)."""
        return self.offsets[:, None] + log_kernel(distances, self.means.shape[1], self.degrees)


class _Terms(NamedTuple):
    """The quantities in ``_MixtureExpansion``'s formulas, for one block of rows."""

    residuals: Tensor
    """r_k, of shape (K, B, d)."""
    gradient_weights: Tensor
    """a_k, of shape (K, B). For Gaussians, it is the component's responsibility for the row."""
    outer_weights: Tensor
    """b_k, of shape (K, B). For Gaussians, it equals a_k."""


class _MixtureExpansion(Expansion):
    """With r_k = Σ_k⁻¹ (x - μ_k): ∇E = Σ a_k r_k and ∇²E = Σ (a_k Σ_k⁻¹ - b_k r_k r_kᵀ) + ∇E ∇Eᵀ.

    Neither r, of shape (K, B, d), nor the Hessian is kept, since an ensemble would hold one for every member.
    """

    def __init__(self, params: MixtureParams, x: Tensor) -> None:
        self._params = params
        self._blocks = params.blocks(x)
        self._precisions = params.factors @ params.factors.mT
        precision_traces = self._precisions.diagonal(dim1=1, dim2=2).sum(1)
        gradients = []
        laplacians = []
        for block in self._blocks:
            residuals, gradient_weights, outer_weights = self._terms(block)
            gradients.append((gradient_weights[..., None] * residuals).sum(0))
            from_precisions = precision_traces @ gradient_weights
            from_residuals = (outer_weights * (residuals * residuals).sum(2)).sum(0)
            laplacians.append(from_precisions - from_residuals)
        self.gradient = torch.cat(gradients)
        self._laplacian = torch.cat(laplacians) + self.gradient.square().sum(1)

    def _terms(self, block: Tensor) -> _Terms:
        params = self._params
        dim = block.shape[1]
        whitened = params.whiten(block)
        distances = (whitened * whitened).sum(2)
        log_terms = params.log_terms(distances)
        # The clamp keeps the weights, and their gradients, away from subnormal numbers, which are many times slower.
        responsibilities = (log_terms - log_terms.detach().amax(0)).clamp_min(-50).softmax(0)
        if params.degrees is None:
            return _Terms(whitened @ params.factors.mT, responsibilities, responsibilities)
        denominators = params.degrees + distances
        gradient_weights = responsibilities * (params.degrees + dim) / denominators
        outer_weights = gradient_weights * (params.degrees + dim + 2) / denominators
        return _Terms(whitened @ params.factors.mT, gradient_weights, outer_weights)

    def trace(self, basis: Tensor | None = None) -> Tensor:
        if basis is None:
            return self._laplacian
        precision_traces = (basis @ self._precisions * basis).sum((1, 2))
        traces = []
        for block in self._blocks:
            residuals, gradient_weights, outer_weights = self._terms(block)
            from_precisions = precision_traces @ gradient_weights
            from_residuals = (outer_weights * (residuals @ basis.T).square().sum(2)).sum(0)
            traces.append(from_precisions - from_residuals)
        return torch.cat(traces) + (self.gradient @ basis.T).square().sum(1)

    def form(self, u: Tensor, v: Tensor | None = None) -> Tensor:
        u = u.expand(-1, *self.gradient.shape)
        if v is None:
            v = u
        products = []
        for block, directions in zip(self._blocks, u.split(len(self._blocks[0]), 1), strict=True):
            residuals, gradient_weights, outer_weights = self._terms(block)
            from_precisions = torch.einsum("kb,kij->bij", gradient_weights, self._precisions)
            from_residuals = torch.einsum("kbi,kbj->bij", outer_weights[..., None] * residuals, residuals)
            products.append(torch.einsum("kbi,bij->kbj", directions, from_precisions - from_residuals))
        hessian_times_u = torch.cat(products, 1) + (u * self.gradient).sum(2, keepdim=True) * self.gradient
        return (hessian_times_u * v).sum(2)
