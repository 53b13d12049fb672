"""The few functions with a backward pass of their own. Each can be differentiated any number of times."""

from collections.abc import Callable
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from scorematch.derivatives import private
from scorematch.derivatives.activations import Jet

ONEDNN_MULTIPLICATIONS = 2**22
"""oneDNN uses AVX-512 where the default BLAS may not. It is slow to start, and wins from this size on."""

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
            slopes[-1] = next(islice(ctx.jet(z), len(slopes), None))
        total = None
        for cotangent, slope in zip(cotangents, slopes, strict=False):
            if cotangent is not None:
                total = cotangent * slope if total is None else torch.addcmul(total, cotangent, slope)
        return total, None, None


def standardized(z: Tensor, eps: float, centred: bool) -> tuple[Tensor, Tensor]:
    """y = r·(z - mean z) and r = 1/√(var z + ε) over the last axis. Unless ``centred``, the mean stays in."""
    if centred:
        z = z - z.mean(-1, keepdim=True)
    scale = ((z * z).mean(-1, keepdim=True) + eps).rsqrt()
    return z * scale, scale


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
        d_y = torch.zeros_like(y) if d_y is None else d_y
        along = (d_y * y).sum(-1, keepdim=True)
        if d_scale is not None:
            along = torch.addcmul(along, d_scale, scale)
        if ctx.centred:
            d_y = torch.sub(d_y, d_y.sum(-1, keepdim=True), alpha=1 / y.shape[-1])
        return torch.addcmul(d_y, y, along * (-1 / y.shape[-1])) * scale, None, None


def linear(rows: Tensor, weight: Tensor) -> Tensor:
    """rows @ weight.T, by the faster of two libraries."""
    if not _suits_onednn(rows, weight):
        return functional.linear(rows, weight)
    if torch.is_grad_enabled() and (rows.requires_grad or weight.requires_grad):
        return _Linear.apply(rows, weight)
    return private.onednn_linear(rows, weight, None)


def _suits_onednn(rows: Tensor, weight: Tensor) -> bool:
    return (
        _HAS_AVX512
        and rows.numel() * weight.shape[0] >= ONEDNN_MULTIPLICATIONS
        and rows.is_cpu
        and rows.dtype == weight.dtype == torch.float32
        and (weight.is_contiguous() or weight.T.is_contiguous())
        and bool(torch.backends.mkldnn.enabled)
        and not torch.compiler.is_compiling()
        and not private.is_batched(rows)
        and not private.is_batched(weight)
        and not private.transformed()
    )


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, rows: Tensor, weight: Tensor) -> Tensor:
        ctx.save_for_backward(rows, weight)
        return private.onednn_linear(rows, weight, None)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Any, ...]:
        rows, weight = ctx.saved_tensors
        d_rows = linear(cotangent, weight.T) if ctx.needs_input_grad[0] else None
        if not ctx.needs_input_grad[1]:
            return d_rows, None
        outputs, inputs = weight.shape
        return d_rows, linear(cotangent.reshape(-1, outputs).T, rows.reshape(-1, inputs).T)
