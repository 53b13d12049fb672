"""The three functions of |s| that Theorem 1 needs of a radial kernel, computed without cancellation.

With t = |s|, the loss is  S = constant - slope · tr H - bend · sᵀHs,  where

    constant = ψ - tψ',    slope = ψ'/t,    bend = (ψ'' - ψ'/t) / t².
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from scorematch.derivatives.autograd import pull_back, recording, variable, with_ordinary_tensors
from scorematch.derivatives.devices import holds, is_at_hand

Psi = Callable[[Tensor], Tensor]

# Stands for t = 0, at which autograd gets abs(t) wrong. No float can tell the two results apart.
_ORIGIN = 1e-30
# Three-point Gauss-Legendre quadrature on [0, 1].
_NODES = (0.5 - math.sqrt(0.15), 0.5, 0.5 + math.sqrt(0.15))
_WEIGHTS = (5 / 18, 8 / 18, 5 / 18)


class Coefficients(NamedTuple):
    """The factors in S = constant - slope · tr H - bend · sᵀHs, each of shape (B,)."""

    constant: Tensor
    """ψ - tψ'."""
    slope: Tensor
    """ψ'/t."""
    bend: Tensor
    """(ψ'' - ψ'/t) / t². It is 0 for a quadratic ψ."""


def widened(tensor: Tensor) -> Tensor:
    """The tensor in the most precise dtype that its device has."""
    return tensor.float() if tensor.is_mps else tensor.double()


def log_cosh(z: Tensor) -> Tensor:
    """log cosh z, to full precision near 0 and without overflow."""
    near = z.abs() < 5
    small = torch.where(near, z, 0)
    large = z.abs()
    far = large + (-2 * large).exp().log1p() - math.log(2)
    return torch.where(near, (2 * (small / 2).sinh().square()).log1p(), far)


def log_cosh_coefficients(squared: Tensor, scale: float) -> Coefficients:
    """The coefficients of ψ(t) = -τ² log cosh(t/τ) at t² = ``squared``."""
    w = squared / scale**2
    near = w < 1e-3
    large = torch.where(near, 1, w)
    z = large.sqrt()
    decay = (-2 * z).exp()
    gap = 2 * decay / (1 + decay)  # 1 - tanh z
    ratio = (1 - gap) / z
    closed = torch.stack([math.log(2) - decay.log1p() - z * gap, -ratio, (ratio - gap * (2 - gap)) / large])
    # Taylor series in w = z², whose next terms are below 1e-15.
    taylor = w.new_tensor(
        [
            [0, 1 / 2, -1 / 4, 1 / 9, -17 / 360],
            [-1, 1 / 3, -2 / 15, 17 / 315, -62 / 2835],
            [2 / 3, -8 / 15, 34 / 105, -496 / 2835, 2764 / 31185],
        ]
    )
    small = torch.where(near, w, 0)
    series = taylor[:, 4:]
    for power in (3, 2, 1, 0):
        series = torch.addcmul(taylor[:, power, None], series, small)
    constant, slope, bend = torch.where(near, series, closed)
    return Coefficients(constant * scale**2, slope, bend / scale**2)


def radius(squared: Tensor) -> Tensor:
    """t from t², with a finite gradient at 0."""
    # The square of _ORIGIN underflows in any narrower dtype.
    zero = squared < _ORIGIN**2 if squared.dtype == torch.float64 else squared == 0
    return torch.where(zero, _ORIGIN, torch.where(zero, 1, squared).sqrt())


def derivatives(psi: Psi, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """ψ, ψ' and ψ'' at t, by autograd."""
    graph = torch.is_grad_enabled()
    with recording():
        t = variable(t, graph)
        value = with_ordinary_tensors(lambda: psi(t.clone()))
        if not isinstance(value, Tensor) or value.shape != t.shape or not value.requires_grad:
            raise ValueError("psi must map a tensor t to one of the same shape, by elementwise torch operations.")
        (first,) = pull_back(value, [t], torch.ones_like(value), True)
        (second,) = pull_back(first, [t], torch.ones_like(first), graph)
    if graph:
        return value, first, second
    return value.detach(), first.detach(), second


@torch.no_grad()
def asymptote(psi: Psi, like: Tensor) -> tuple[Tensor, Tensor] | None:
    """A t well before the formula for ψ overflows, and ψ' there, if ψ is a straight line from there on.

    log(cosh(t)) overflows at t = 710, long after it has become t - log 2 to the last digit.
    """
    grid = 2 ** torch.arange(-30, 64, dtype=like.dtype, device=like.device)
    values = psi(grid.clone())
    if not isinstance(values, Tensor) or values.shape != grid.shape:
        return None
    overflows = ~values.isfinite()
    if is_at_hand(values) and holds(~overflows):
        return None
    cutoff = grid.gather(0, overflows.int().argmax(0, keepdim=True)) / 8
    _, first, second = derivatives(psi, cutoff)
    is_straight = overflows.any() & (second.abs() * cutoff <= 1e-12 * first.abs())
    # A cutoff that no t reaches is as good as none, and needs no value from the device.
    return torch.where(is_straight, cutoff, torch.finfo(cutoff.dtype).max), torch.where(is_straight, first, 0)


def evaluate(psi: Psi, squared: Tensor) -> Tensor:
    """ψ at t² = ``squared``."""
    t = radius(squared)
    line = asymptote(psi, t)
    if line is None:
        return psi(t)
    cutoff, slope = line
    return psi(torch.minimum(t, cutoff)) + slope * (t - torch.minimum(t, cutoff))


def coefficients(psi: Psi, squared: Tensor) -> Coefficients:
    """The coefficients of any ψ at t² = ``squared``."""
    t = radius(squared)
    line = asymptote(psi, t)
    # Beyond the cutoff ψ is a straight line, along which ψ' and ψ - tψ' do not change.
    within = t
    if line is not None:
        cutoff, _ = line
        within = torch.minimum(t, cutoff)
    # One call differentiates ψ at t, at the three quadrature nodes in [0, t], and at 0.
    points = torch.stack([within, *(node * within for node in _NODES), torch.full_like(t, _ORIGIN)])
    values, firsts, seconds = (part.view_as(points) for part in derivatives(psi, points.flatten()))
    first = firsts[0]
    second = seconds[0]
    at_origin = seconds[4].detach()

    # ψ'/t magnifies the rounding in ψ' near 0. It is also the mean of ψ'' over [0, t], which does not.
    mean = _WEIGHTS[0] * seconds[1] + _WEIGHTS[1] * seconds[2] + _WEIGHTS[2] * seconds[3]
    size = at_origin.abs()
    is_quadratic = ((seconds - at_origin).abs() <= 1e-3 * size).all(0) & ((mean * t - first).abs() <= 1e-10 * size)
    slope = torch.where(is_quadratic, mean, first / t)

    # A difference that is only rounding would be divided by t².
    difference = second - slope
    negligible = (t < 1e-17) | (is_quadratic & (difference.abs() <= 4 * torch.finfo(t.dtype).eps * size))
    bend = torch.where(negligible, 0, difference) / torch.where(negligible, 1, squared)
    return Coefficients(values[0] - within * first, slope, bend)
