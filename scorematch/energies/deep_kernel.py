"""The deep kernel exponential family."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn

from scorematch.derivatives.expansion import Expansion
from scorematch.energies.linear import Features, normal_equations, solve_ridge
from scorematch.energies.mixtures.mixture import check_table

_MAX_REFIT_ROWS = 10_000
_BLOCK = 256


class DeepKernelEnergy(nn.Module):
    """E(x) = -Σ_m α_m k(x, z_m) - log q₀(x), with k(x, y) = Σ_r ρ_r exp(-|φ_r(x) - φ_r(y)|² / 2).

    Each φ_r is a softplus network with a linear skip connection, the points z_m are learned, and q₀ is a
    Gaussian with independent columns. The kernel is bounded, so the density is always integrable. The
    Hyvärinen score is quadratic in α, so α is a ridge solve and not a trained parameter. ``objective`` solves
    for it on half of a batch and scores the other half, which trains all else, the ridge too, through the
    solve. After Wenliang et al. 2019 (arXiv:1811.08357), with a ridge on α as the only penalty.

    Args:
        points: The number of points z_m.
        kernels: The number of networks φ_r.
        hidden: The widths of each network's layers. The last is the size of φ_r(x).
        ridge: The starting weight of |α|².

    >>> energy = DeepKernelEnergy(1, points=20)
    >>> energy.initialize(torch.randn(500, 1))
    >>> bool(energy(torch.tensor([[0.0]])) < energy(torch.tensor([[2.0]])))
    True
    """

    def __init__(
        self,
        dim: int,
        points: int = 200,
        kernels: int = 3,
        hidden: Sequence[int] = (30, 30, 30),
        ridge: float = 1e-3,
    ) -> None:
        super().__init__()
        if not hidden or min(dim, points, kernels, *hidden) < 1:
            raise ValueError("dim, points, kernels and every width in hidden (one or more) must be at least 1.")
        if not 0 < ridge < math.inf:
            raise ValueError(f"ridge must be positive and finite, not {ridge}.")
        self.dim = self._scored = dim
        shapes = list(pairwise([dim, *hidden]))
        self.weights = nn.ParameterList(torch.randn(kernels, m, n) / math.sqrt(m) for m, n in shapes)
        self.biases = nn.ParameterList(torch.zeros(kernels, 1, n) for _, n in shapes)
        self.skip = nn.Parameter(torch.randn(kernels, dim, hidden[-1]) / math.sqrt(dim))
        # Typical rows start between one and three bandwidths apart.
        widths = math.sqrt(hidden[-1]) * torch.logspace(-0.3, 0.2, kernels)
        self.log_bandwidths = nn.Parameter(widths.log())
        self.logits = nn.Parameter(torch.zeros(kernels))
        self.points = nn.Parameter(torch.randn(points, dim))
        self.base_mean = nn.Parameter(torch.zeros(dim))
        self.base_log_precision = nn.Parameter(torch.full((dim,), -math.log(4)))
        self.log_ridge = nn.Parameter(torch.tensor(math.log(ridge)))
        self.alpha = nn.Parameter(torch.zeros(points), requires_grad=False)

    def forward(self, x: Tensor) -> Tensor:
        return _Solved(self, self.alpha, self._embed(self.points))(x)

    def expand(self, x: Tensor) -> Expansion:
        """Closed-form derivatives at the rows of ``x``."""
        return _Solved(self, self.alpha, self._embed(self.points)).expand(x)

    @torch.no_grad()
    def initialize(self, train: Tensor, val: Tensor | None = None) -> None:
        """Put the points near random rows of standardised data, and solve for α."""
        check_table(train, self.dim)
        picks = torch.randperm(max(len(train), len(self.points)))[: len(self.points)] % len(train)
        self.points.copy_(train[picks].to(self.points) + 0.05 * torch.randn_like(self.points))
        self.refit(train, val)

    def condition_on(self, count: int) -> None:
        self._scored = self.dim - count

    def objective(self, rows: Callable[..., Tensor], x: Tensor) -> Tensor:
        """The mean of ``rows(energy, ·)`` on the second half of ``x``, with α solved on the first."""
        anchors = self._embed(self.points)
        alpha = self._solve(x[: (len(x) + 1) // 2], anchors)
        return rows(_Solved(self, alpha, anchors), x[len(x) // 2 :]).mean()

    @torch.no_grad()
    def refit(self, train: Tensor, val: Tensor | None = None) -> None:
        """Solve for α on ``train``, or on 10,000 evenly spaced rows of it."""
        rows = train[:: math.ceil(len(train) / _MAX_REFIT_ROWS)].to(self.points)
        self.alpha.copy_(self._solve(rows, self._embed(self.points)))

    def _solve(self, x: Tensor, anchors: Tensor) -> Tensor:
        gram, target = normal_equations(self._features(rows, anchors) for rows in x.split(_BLOCK))
        return solve_ridge(gram, target, self.log_ridge.exp()).to(x.dtype)

    def _features(self, x: Tensor, anchors: Tensor) -> Features:
        """Derivatives of each -k(·, z_m). With δ = φ(x) - φ(z) and J = ∇φ, ∇k = -k Jδ."""
        jet = self._jet(x, self._scored)
        kernels = self._kernels(jet.value, anchors)
        pulled = _pull(jet, anchors)
        along = (jet.laplacian * jet.value).sum(2, keepdim=True) - jet.laplacian @ anchors.mT
        curvature = jet.jacobian.square().sum((2, 3))[..., None] + along - pulled.square().sum(2)
        gradients = (kernels[:, :, None] * pulled).sum(0).mT
        return Features(gradients, (kernels * curvature).sum(0), self._base_gradient(x)[:, : self._scored])

    def _base_gradient(self, x: Tensor) -> Tensor:
        return (x - self.base_mean) * self.base_log_precision.exp()

    def _kernels(self, embedded: Tensor, anchors: Tensor) -> Tensor:
        """ρ_r k_r(x, z_m), of shape (R, B, M)."""
        halves = (embedded.square().sum(2)[..., None] + anchors.square().sum(2)[:, None]) / 2
        # The clamp keeps exp away from subnormal numbers, which are many times slower.
        exponents = (embedded @ anchors.mT - halves).clamp_min(-30)
        return (exponents + self.logits.log_softmax(0)[:, None, None]).exp()

    def _check(self, x: Tensor) -> None:
        if x.ndim != 2 or x.shape[1] != self.dim:
            raise ValueError(f"Expected rows of shape (B, {self.dim}), not {tuple(x.shape)}.")

    def _embed(self, x: Tensor) -> Tensor:
        """φ_r(x), of shape (R, B, h)."""
        self._check(x)
        value = x
        for weight, bias in zip(self.weights, self.biases, strict=True):
            value = nn.functional.softplus(value @ weight + bias)
        return (value + x @ self.skip) / self.log_bandwidths.exp()[:, None, None]

    def _jet(self, x: Tensor, columns: int) -> "_Jet":
        """φ_r with its derivatives in the first ``columns``, in one forward sweep."""
        self._check(x)
        value, layers = x, []
        jacobian = torch.eye(columns, self.dim).to(x).expand(len(self.skip), 1, -1, -1)
        laplacian = torch.zeros_like(x)
        for weight, bias in zip(self.weights, self.biases, strict=True):
            before = value @ weight + bias
            tangents = (jacobian.flatten(1, 2) @ weight).unflatten(1, (-1, columns))
            value, slope = nn.functional.softplus(before), before.sigmoid()
            bend = slope * (1 - slope)
            jacobian = tangents * slope[:, :, None]
            laplacian = slope * (laplacian @ weight) + bend * tangents.square().sum(2)
            layers.append((tangents, slope, bend))
        scale = (-self.log_bandwidths).exp()[:, None, None]
        jacobian = (jacobian + self.skip[:, None, :columns]) * scale[..., None]
        return _Jet((value + x @ self.skip) * scale, jacobian, laplacian * scale, layers)


class _Jet(NamedTuple):
    value: Tensor  # (R, B, h)
    jacobian: Tensor  # (R, B, d, h)
    laplacian: Tensor  # (R, B, h)
    layers: list[tuple[Tensor, Tensor, Tensor]]  # each pre-activation's Jacobian, and softplus' and softplus''


def _pull(jet: _Jet, anchors: Tensor) -> Tensor:
    """J (φ(x) - φ(z_m)), of shape (R, B, d, M)."""
    own = (jet.jacobian * jet.value[:, :, None]).sum(3, keepdim=True)
    return own - (jet.jacobian.flatten(1, 2) @ anchors.mT).unflatten(1, jet.jacobian.shape[1:3])


class _Solved:
    """The energy at a given α, which may carry gradients from its solve. ``anchors`` are the φ_r(z_m)."""

    def __init__(self, model: DeepKernelEnergy, alpha: Tensor, anchors: Tensor) -> None:
        self.model, self.alpha, self.anchors = model, alpha, anchors

    def __call__(self, x: Tensor) -> Tensor:
        model = self.model
        kernels = model._kernels(model._embed(x), self.anchors)
        return (model._base_gradient(x) * (x - model.base_mean)).sum(1) / 2 - kernels.sum(0) @ self.alpha

    def expand(self, x: Tensor) -> Expansion:
        return _KernelExpansion(self, x)


class _KernelExpansion(Expansion):
    """∇²E is the base's precision plus terms A diag(c) Aᵀ, with A of shape (R, B, d, n) and c of (R, B, n)."""

    def __init__(self, energy: _Solved, x: Tensor) -> None:
        self._model, self._anchors = energy.model, energy.anchors
        self._jet = jet = self._model._jet(x, x.shape[1])
        self._heights = self._model._kernels(jet.value, self._anchors) * energy.alpha
        # ∂E/∂φ
        self._outer = self._heights.sum(2, keepdim=True) * jet.value - self._heights @ self._anchors
        self.gradient = (jet.jacobian * self._outer[:, :, None]).sum((0, 3)) + self._model._base_gradient(x)

    def _terms(self) -> list[tuple[Tensor, Tensor]]:
        jet, model = self._jet, self._model
        terms = [(jet.jacobian, self._heights.sum(2, keepdim=True)), (_pull(jet, self._anchors), -self._heights)]
        back = self._outer / model.log_bandwidths.exp()[:, None, None]
        for (tangents, slope, bend), weight in zip(jet.layers[::-1], list(model.weights)[::-1], strict=True):
            terms.append((tangents, back * bend))
            back = (back * slope) @ weight.mT
        return terms

    def trace(self, basis: Tensor | None = None) -> Tensor:
        precision = self._model.base_log_precision.exp()
        total = (precision if basis is None else basis.square() * precision).sum()
        for a, c in self._terms():
            total = total + ((a if basis is None else basis @ a).square().sum(2) * c).sum((0, 2))
        return total

    def form(self, u: Tensor, v: Tensor | None = None) -> Tensor:
        total = (u * (u if v is None else v) * self._model.base_log_precision.exp()).sum(2)
        for a, c in self._terms():
            left = u.transpose(0, 1) @ a
            right = left if v is None else v.transpose(0, 1) @ a
            total = total + (left * right * c[:, :, None]).sum((0, 3)).T
        return total
