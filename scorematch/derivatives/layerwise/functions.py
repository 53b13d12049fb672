"""The few functions with a backward pass of their own. Each can be differentiated any number of times."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from scorematch.derivatives import private
from scorematch.derivatives.activations import Jet

ONEDNN_MULTIPLICATIONS = 2**22
"""oneDNN uses AVX-512 where the default BLAS may not. It is slow to start, and wins from this size on."""

ONEDNN_WIDTH = 32
"""It loses on narrower matrices."""

_HAS_AVX512 = torch.backends.cpu.get_cpu_capability() == "AVX512" and torch.backends.mkldnn.is_available()


class Derivatives(torch.autograd.Function):
    """z -> σ(z), σ'(z), ... up to the given order, of which the last is a constant."""

    @staticmethod
    def forward(ctx: Any, z: Tensor, jet: Callable[[Tensor], Jet], order: int) -> tuple[Tensor, ...]:
        terms: list[Tensor] = []
        for term in islice(jet(z), order + 1):
            terms.append(term.clone() if any(term is other for other in (z, *terms)) else term)
        ctx.jet = jet
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(terms[-1])
        ctx.save_for_backward(z, *terms[1:])
        return tuple(terms)

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> tuple[Any, ...]:
        z, *slopes = ctx.saved_tensors
        if torch.is_grad_enabled() and cotangents[-2] is not None:
            # This pass may be differentiated again, so the last derivative is recomputed as a function of z.
            slopes[-1] = next(islice(ctx.jet(z), len(slopes), None))
        total = None
        for cotangent, slope in zip(cotangents, slopes, strict=False):
            if cotangent is not None:
                total = cotangent * slope if total is None else torch.addcmul(total, cotangent, slope)
        return total, None, None


def standardized(z: Tensor, eps: float, centred: bool) -> tuple[Tensor, Tensor]:
    """y = r·(z - mean z) and r = 1/√(var z + ε) over the last axis. Unless ``centred``, the mean stays in."""
    if centred:
        z = centre(z)
    scale = ((z * z).mean(-1, keepdim=True) + eps).rsqrt()
    return z * scale, scale


def centre(z: Tensor) -> Tensor:
    """z - mean z over the last axis, in the form whose backward pass is shortest."""
    return z + z.sum(-1, keepdim=True) * (-1 / z.shape[-1])


class Standardized(torch.autograd.Function):
    """``standardized`` in one node. PyTorch's own takes r for a constant in its third derivative."""

    @staticmethod
    def forward(ctx: Any, z: Tensor, eps: float, centred: bool) -> tuple[Tensor, Tensor]:
        if centred:
            y, _, scale = torch.native_layer_norm(z, z.shape[-1:], None, None, eps)
        else:
            y, scale = standardized(z, eps, centred)
        ctx.centred = centred
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(y, scale)
        return y, scale

    @staticmethod
    def backward(ctx: Any, d_y: Any, d_scale: Any) -> tuple[Any, ...]:
        y, scale = ctx.saved_tensors
        if d_y is None:
            d_y = torch.zeros_like(y)
        if ctx.centred and not needs_one_graph(d_y, d_scale):
            # PyTorch's own first derivative, at an input that is already standardised.
            mean = torch.zeros_like(scale)
            rstd = torch.ones_like(scale)
            input_only = (True, False, False)
            d_z = torch.ops.aten.native_layer_norm_backward(d_y, y, y.shape[-1:], mean, rstd, None, None, input_only)[0]
            if d_scale is not None:
                d_z.addcmul_(y, d_scale * scale, value=-1 / y.shape[-1])
            return d_z.mul_(scale), None, None
        along = (d_y * y).sum(-1, keepdim=True)
        if d_scale is not None:
            along = torch.addcmul(along, d_scale, scale)
        if ctx.centred:
            d_y = centre(d_y)
        return (d_y + y * (along * (-1 / y.shape[-1]))) * scale, None, None


def needs_one_graph(*cotangents: Tensor | None) -> bool:
    """Whether a backward pass will be differentiated again or is vmapped, so that only autograd can do it."""
    return torch.is_grad_enabled() or any(c is not None and private.is_batched(c) for c in cotangents)


def by_one_graph(
    function: Callable[..., Sequence[Tensor]], inputs: Sequence[Any], needed: Sequence[bool], cotangents: Sequence[Any]
) -> list[Any]:
    """A backward pass by autograd, from running the function again."""
    graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # The aliases give partial derivatives where one input was computed from another.
        aliases = [value.view_as(value) if need else value for value, need in zip(inputs, needed, strict=True)]
        pairs = zip(function(*aliases), cotangents, strict=True)
        used = [(output, cotangent) for output, cotangent in pairs if cotangent is not None and output.requires_grad]
    if not used:
        return [None] * len(inputs)
    outputs, weights = zip(*used, strict=True)
    wanted = [value for value, need in zip(aliases, needed, strict=True) if need]
    found = iter(torch.autograd.grad(outputs, wanted, weights, create_graph=graph, allow_unused=True))
    return [next(found) if need else None for need in needed]


class Passes:
    """Tells ``linear`` that a backward pass is for x alone, which autograd tells only its own operations."""

    for_x_alone = False

    def __enter__(self) -> None:
        self.for_x_alone = True

    def __exit__(self, *error: object) -> None:
        self.for_x_alone = False


def linear(rows: Tensor, weight: Tensor, bias: Tensor | None = None, passes: Passes | None = None) -> Tensor:
    """rows @ weight.T + bias, by the faster of two libraries."""
    if (
        not suits_onednn(rows, weight)
        or not (bias is None or (bias.shape, bias.dtype) == (weight.shape[:1], weight.dtype))
        or torch.is_autocast_enabled("cpu")
        or private.is_batched(rows)
        or private.is_batched(weight)
        or private.transformed()
    ):
        return functional.linear(rows, weight, bias)
    if torch.is_grad_enabled():
        return _Linear.apply(rows, weight, bias, passes)
    return private.onednn_linear(rows, weight, None if bias is None else bias.contiguous())


def suits_onednn(rows: Tensor, weight: Tensor) -> bool:
    outputs, inputs = weight.shape
    return (
        _HAS_AVX512
        and rows.numel() * outputs >= ONEDNN_MULTIPLICATIONS
        and min(outputs, inputs) >= ONEDNN_WIDTH
        and rows.is_cpu
        and rows.dtype == weight.dtype == torch.float32
        and rows.shape[-1] == inputs
        and weight.stride() in ((inputs, 1), (1, outputs))
        and bool(torch.backends.mkldnn.enabled)
    )


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor, weight: Tensor, bias: Tensor | None, passes: Passes | None) -> Tensor:
        ctx.passes = passes
        ctx.save_for_backward(rows if ctx.needs_input_grad[1] else None, weight)
        # A Function's output cannot be overwritten if it is a view.
        return private.onednn_linear(rows, weight, None if bias is None else bias.contiguous()).detach()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Any, ...]:
        rows, weight = ctx.saved_tensors
        for_rows, for_weight, for_bias, _ = ctx.needs_input_grad
        # Without a graph, the checks that led here still hold.
        product = partial(linear, passes=ctx.passes) if needs_one_graph(cotangent) else private.onednn_linear
        d_rows = product(cotangent, weight.T) if for_rows else None
        if ctx.passes is not None and ctx.passes.for_x_alone:
            return d_rows, None, None, None
        cotangent = cotangent.reshape(-1, weight.shape[0])
        d_weight = d_bias = None
        if for_weight:
            d_weight = product(cotangent.T, rows.reshape(-1, weight.shape[1]).contiguous().T)
        if for_bias:
            d_bias = cotangent.sum(0)
        return d_rows, d_weight, d_bias, None
