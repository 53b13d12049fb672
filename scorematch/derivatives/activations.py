"""Elementwise functions with their derivatives. To cover another activation, add it to the table."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

Jet = Iterator[Tensor]
"""σ(z), σ'(z), σ''(z) and σ'''(z), each computed only when it is asked for."""


def _logistic(s: Tensor) -> Jet:
    """The jet of the logistic function, from its value."""
    yield s
    yield (first := torch.addcmul(s, s, s, value=-1))
    yield torch.addcmul(first, first, s, value=-2)
    yield torch.addcmul(first, first, first, value=-6)


def _gated(z: Tensor, gate: Jet) -> Jet:
    """The jet of z·g(z), by Leibniz's rule."""
    previous = next(gate)
    yield z * previous
    for order in (1, 2, 3):
        current = next(gate)
        if order == 1:
            yield torch.addcmul(previous, z, current)
        else:
            yield (z * current).add_(previous, alpha=order)
        previous = current


def _composed(outer: Callable[[Tensor], Jet], inner: Jet) -> Jet:
    """The jet of f(u(z)), by Faà di Bruno's formula."""
    f = outer(next(inner))
    yield next(f)
    f1, u1 = next(f), next(inner)
    yield f1 * u1
    f2, u2 = next(f), next(inner)
    yield f2 * u1 * u1 + f1 * u2
    yield (next(f) * u1 * u1 + 3 * f2 * u2) * u1 + f1 * next(inner)


def sigmoid(z: Tensor) -> Jet:
    return _logistic(z.sigmoid())


def silu(z: Tensor) -> Jet:
    return _gated(z, sigmoid(z))


def tanh(z: Tensor) -> Jet:
    yield (t := z.tanh())
    yield (first := torch.addcmul(t.new_ones(()), t, t, value=-1))
    yield torch.addcmul(t.new_zeros(()), t, first, value=-2)
    yield torch.addcmul(4 * first, first, first, value=-6)


def softplus(z: Tensor, beta: float = 1.0, threshold: float = 20.0) -> Jet:
    yield functional.softplus(z, beta, threshold)
    # PyTorch's own slope, which is exactly 1 above the threshold.
    slope = _logistic(torch.ops.aten.softplus_backward(torch.ones_like(z), z, beta, threshold))
    for order in (0, 1, 2):
        yield next(slope) if beta == 1 else next(slope) * beta**order


def log_sigmoid(z: Tensor) -> Jet:
    yield functional.logsigmoid(z)
    slope = sigmoid(-z)
    yield next(slope)
    yield -next(slope)
    yield next(slope)


def mish(z: Tensor) -> Jet:
    return _gated(z, _composed(tanh, softplus(z, threshold=40.0)))


def _exact_gelu(z: Tensor) -> Jet:
    yield functional.gelu(z)
    yield torch.ops.aten.gelu_backward(torch.ones_like(z), z)
    squared = z * z
    density = torch.add(z.new_full((), -math.log(2 * math.pi) / 2), squared, alpha=-0.5).exp()
    yield (second := torch.addcmul(density + density, density, squared, value=-1))
    yield -z * torch.add(second, density, alpha=2)


def _gelu_cubic(z: Tensor) -> Jet:
    linear = math.sqrt(8 / math.pi)
    cubic = 0.044715 * linear
    squared = z * z
    yield z * (linear + cubic * squared)
    yield linear + 3 * cubic * squared
    yield 6 * cubic * z
    yield torch.full_like(z, 6 * cubic)


def gelu(z: Tensor, approximate: str = "none") -> Jet:
    if approximate == "tanh":
        return _gated(z, _composed(sigmoid, _gelu_cubic(z)))
    return _exact_gelu(z)


def celu(z: Tensor, alpha: float = 1.0) -> Jet:
    yield functional.celu(z, alpha)
    yield (slope := (z.clamp(max=0) / alpha).exp())
    yield (second := slope * (z <= 0) / alpha)
    yield second / alpha


def sin(z: Tensor) -> Jet:
    yield (sine := z.sin())
    yield (cosine := z.cos())
    yield -sine
    yield -cosine


def square(z: Tensor) -> Jet:
    yield z * z
    yield 2 * z
    yield torch.full_like(z, 2)
    yield torch.zeros_like(z)


def cos(z: Tensor) -> Jet:
    yield (cosine := z.cos())
    yield -(sine := z.sin())
    yield -cosine
    yield sine


def tan(z: Tensor) -> Jet:
    yield (t := z.tan())
    yield (first := 1 + t * t)
    yield 2 * t * first
    yield first * (6 * first - 4)


def exp(z: Tensor) -> Jet:
    yield from [z.exp()] * 4


def sinh(z: Tensor) -> Jet:
    yield from [z.sinh(), z.cosh()] * 2


def cosh(z: Tensor) -> Jet:
    yield from [z.cosh(), z.sinh()] * 2


def power(z: Tensor, exponent: float) -> Jet:
    factor = 1.0
    for order in range(4):
        yield factor * z ** (exponent - order) if factor else torch.zeros_like(z)
        factor *= exponent - order


def _primitive(function: Callable[[Tensor], Tensor], slope: Callable[[Tensor], Jet]) -> Callable[[Tensor], Jet]:
    """The jet of a function, from that of its derivative."""
    return lambda z: islice(chain([function(z)], slope(z)), 4)


def _quadric(sign: float, exponent: float) -> Callable[[Tensor], Jet]:
    """The jet of (1 + sign·z²)^exponent."""

    def jet(z: Tensor) -> Jet:
        base = 1 + sign * z * z
        yield (value := base**exponent)
        ratio = 2 * sign * z / base
        yield exponent * value * ratio
        yield exponent * value * ((exponent - 1) * ratio * ratio + 2 * sign / base)

    return jet


def _bell(factor: float) -> Callable[[Tensor], Jet]:
    """The jet of factor·exp(-z²)."""

    def jet(z: Tensor) -> Jet:
        yield (value := factor * (-z * z).exp())
        yield -2 * z * value
        yield (4 * z * z - 2) * value

    return jet


def lgamma(z: Tensor) -> Jet:
    yield z.lgamma()
    for order in range(3):
        yield z.polygamma(order)


def absolute(z: Tensor) -> Jet:
    yield from (z.abs(), z.sign(), torch.zeros_like(z), torch.zeros_like(z))


class Entry(NamedTuple):
    """An activation's jet, its module, and the options that the module, the function and the jet share."""

    jet: Callable[..., Jet]
    module: type[nn.Module] | None = None
    options: tuple[str, ...] = ()


TABLE = {
    "silu": Entry(silu, nn.SiLU),
    "softplus": Entry(softplus, nn.Softplus, ("beta", "threshold")),
    "tanh": Entry(tanh, nn.Tanh),
    "sigmoid": Entry(sigmoid, nn.Sigmoid),
    "gelu": Entry(gelu, nn.GELU, ("approximate",)),
    "mish": Entry(mish, nn.Mish),
    "log_sigmoid": Entry(log_sigmoid, nn.LogSigmoid),
    "celu": Entry(celu, nn.CELU, ("alpha",)),
    "elu": Entry(celu, nn.ELU, ("alpha",)),
    "sin": Entry(sin),
    "cos": Entry(cos),
    "tan": Entry(tan),
    "sinh": Entry(sinh),
    "cosh": Entry(cosh),
    "square": Entry(square),
    "sqrt": Entry(partial(power, exponent=0.5)),
    "rsqrt": Entry(partial(power, exponent=-0.5)),
    "reciprocal": Entry(partial(power, exponent=-1)),
    "exp": Entry(exp),
    "expm1": Entry(_primitive(torch.expm1, exp)),
    "log": Entry(_primitive(torch.log, partial(power, exponent=-1))),
    "log1p": Entry(_primitive(torch.log1p, lambda z: power(1 + z, -1))),
    "atan": Entry(_primitive(torch.atan, _quadric(1, -1))),
    "asinh": Entry(_primitive(torch.asinh, _quadric(1, -0.5))),
    "asin": Entry(_primitive(torch.asin, _quadric(-1, -0.5))),
    "atanh": Entry(_primitive(torch.atanh, _quadric(-1, -1))),
    "erf": Entry(_primitive(torch.erf, _bell(2 / math.sqrt(math.pi)))),
    "erfc": Entry(_primitive(torch.erfc, _bell(-2 / math.sqrt(math.pi)))),
    "lgamma": Entry(lgamma),
    # It has a kink, but mostly serves inside a smooth formula.
    "abs": Entry(absolute),
}
"""Activations by the name of their PyTorch function."""


def is_smooth(name: str, options: dict[str, object]) -> bool:
    """Whether the jet holds with these options: ELU is CELU at α = 1, and has a kink otherwise."""
    return name != "elu" or options.get("alpha", 1) == 1
