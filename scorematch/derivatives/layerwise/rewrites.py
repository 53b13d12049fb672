"""The derivative rules that are written in terms of other rules, and so need no mathematics of their own."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from scorematch.derivatives import activations
from scorematch.derivatives.layerwise.derivative_rules import (
    Function,
    add,
    axes_of,
    dense,
    derivative_rule,
    elementwise,
    frozen,
    indexed,
    matmul,
    multiply,
    permute,
    require,
    reshaped,
    scaled,
    softmax,
    standardize,
)
from scorematch.derivatives.layerwise.operations import Copy
from scorematch.derivatives.layerwise.recorder import Recorder


def rewrite(*names: str, always: bool = False) -> Callable[[Function], Function]:
    """Register a function that gives the same result from the same arguments."""

    def register(function: Function) -> Function:
        def apply(tape: Recorder, func: Function, *args: Any, **kwargs: Any) -> Any:
            with tape:
                return function(*args, **kwargs)

        derivative_rule(*names, always=always)(apply)
        return function

    return register


# Arithmetic

rewrite("neg", "negative")(lambda z: z * -1)
rewrite("__rdiv__")(lambda z, other: z.reciprocal() * other)
rewrite("__rpow__")(lambda z, base: (z * math.log(base)).exp())
rewrite("addmm", "baddbmm")(lambda z, left, right: z + left @ right)
rewrite("lerp")(lambda start, end, weight: start + (end - start) * weight)
rewrite("linalg_vecdot")(lambda left, right, *, dim=-1: (left * right).sum(dim))
rewrite("masked_fill")(lambda z, mask, value: torch.where(mask, value, z))
rewrite("special_expit")(torch.sigmoid)
rewrite("special_erf")(torch.erf)
rewrite("special_ndtr")(lambda z: torch.erfc(z * -math.sqrt(0.5)) * 0.5)
rewrite("arctan")(torch.atan)
rewrite("arcsinh")(torch.asinh)
rewrite("log2")(lambda z: z.log() / math.log(2))
rewrite("log10")(lambda z: z.log() / math.log(10))
rewrite("exp2")(lambda z: 2**z)
rewrite("logaddexp")(lambda left, right: torch.stack(torch.broadcast_tensors(left, right), -1).logsumexp(-1))
rewrite("broadcast_tensors")(lambda zs: tuple(z.expand(torch.broadcast_shapes(*(z.shape for z in zs))) for z in zs))


@rewrite("addcmul")
def _add_product(z: Tensor, left: Tensor, right: Tensor, *, value: Any = 1) -> Tensor:
    # Two integers are multiplied in the dtype of the result, where they cannot wrap round.
    return z + (left if left.is_floating_point() else left.to(torch.result_type(z, right))) * right * value


@derivative_rule("div", "divide", "true_divide")
def _divide(tape: Recorder, func: Function, left: Any, right: Any, *, rounding_mode: str | None = None) -> Tensor:
    require(rounding_mode is None and (isinstance(right, Tensor) or right != 0))
    if tape.follows(right) or (isinstance(right, Tensor) and right.ndim > left.ndim):
        with tape:
            return left * right.to(torch.result_type(left, right)).reciprocal()
    result = left / right
    if isinstance(right, Tensor):
        return scaled(tape, left, 1 / right.to(result.dtype), result)
    return scaled(tape, left, 1 / right, result)


@derivative_rule("pow")
def _power(tape: Recorder, func: Function, z: Any, exponent: Any) -> Tensor:
    exponent = frozen(exponent)
    require(isinstance(exponent, int | float))
    return elementwise(tape, z, partial(activations.power, exponent=exponent), input_is_kept=True)


@rewrite("var")
def _variance(z: Tensor, dim: Any, unbiased: bool = True, keepdim: bool = False, *, correction: Any = None) -> Tensor:
    require(not isinstance(dim, bool))
    count = math.prod(z.shape[axis] for axis in axes_of(z, dim))
    if correction is None:
        correction = int(unbiased)
    return (z - z.mean(dim, True)).square().sum(dim, keepdim) / (count - correction)


rewrite("var_mean")(lambda z, dim, **kw: (_variance(z, dim, **kw), z.mean(dim, kw.get("keepdim", False))))


# Norms


def _root(squares: Tensor) -> Tensor:
    """√, with PyTorch's convention for norms that the derivatives at 0 are 0."""
    zero = squares <= 0
    return squares.masked_fill(zero, 1).sqrt().masked_fill(zero, 0)


def _root_of(*names: str, always: bool = False) -> Callable[[Function], Function]:
    """Register a function that gives the square of the result from the same arguments. See roots.py."""

    def register(function: Function) -> Function:
        def apply(tape: Recorder, func: Function, *args: Any, **kwargs: Any) -> Tensor:
            tensors = [value for value in (*args, *kwargs.values()) if isinstance(value, Tensor)]
            require(any(z.requires_grad for z in tensors) and all(z.is_floating_point() for z in tensors))
            with tape:
                squares = function(*args, **kwargs)
                norm = _root(squares)
            tape.roots.add(norm, squares)
            return norm

        derivative_rule(*names, always=always)(apply)
        return function

    return register


_root_of("std", always=True)(_variance)


@_root_of("norm", "linalg_vector_norm", always=True)
def _squared_norm(z: Tensor, p: Any = 2, dim: Any = None, keepdim: bool = False, **options: Any) -> Tensor:
    require(options.pop("ord", p) in (2, "fro", None) and all(value is None for value in options.values()))
    return z.square().sum(dim, keepdim)


@_root_of("linalg_norm", always=True)
def _squared_matrix_norm(z: Tensor, ord: Any = None, dim: Any = None, keepdim: bool = False, **options: Any) -> Tensor:
    # Over two axes, the norm of order 2 is the largest singular value.
    require(ord != 2 or len(axes_of(z, dim)) == 1)
    return _squared_norm(z, ord, dim, keepdim, **options)


@_root_of("pairwise_distance", always=True)
def _squared_distance(x1: Tensor, x2: Tensor, p: float = 2, eps: float = 1e-6, keepdim: bool = False) -> Tensor:
    return _squared_norm(x1 - x2 + eps, p, -1, keepdim)


@_root_of("cdist", always=True)
def _squared_distances(
    x1: Tensor, x2: Tensor, p: float = 2, compute_mode: str = "use_mm_for_euclid_dist_if_necessary"
) -> Tensor:
    # For many points PyTorch, too, turns to a product of matrices, which needs less memory but rounds more.
    if max(x1.shape[-2], x2.shape[-2]) <= 25 or compute_mode == "donot_use_mm_for_euclid_dist":
        return _squared_norm(x1.unsqueeze(-2) - x2.unsqueeze(-3), p, -1)
    return _squared_norm(x1, p, -1, True) + _squared_norm(x2, p, -1).unsqueeze(-2) + (x1 * -2) @ x2.mT


@rewrite("cosine_similarity")
def _cosine(x1: Tensor, x2: Tensor, dim: int = 1, eps: float = 1e-8) -> Tensor:
    left, right = (z / z.norm(2, dim, True).clamp(min=eps) for z in torch.broadcast_tensors(x1, x2))
    return (left * right).sum(dim)


# Contractions


@rewrite("einsum")
def _einsum(equation: str, operands: Sequence[Tensor]) -> Tensor:
    """Contract the operands from left to right, each pair by one product of matrices."""
    inputs, result = equation.replace(" ", "").split("->")
    specs = inputs.split(",")
    # The axes that an ellipsis stands for are named by digits.
    extra = [z.ndim - len(spec) + 3 if "..." in spec else 0 for z, spec in zip(operands, specs, strict=True)]
    dots = "0123456789"[: max(extra)]
    specs = [spec.replace("...", dots[len(dots) - count :]) for spec, count in zip(specs, extra, strict=True)]
    result = result.replace("...", dots)
    require(all(len(set(spec)) == len(spec) for spec in specs))
    sizes = {(axis, n) for z, spec in zip(operands, specs, strict=True) for axis, n in zip(spec, z.shape, strict=True)}
    size = dict(sizes)
    require(len(size) == len(sizes))

    def arranged(z: Tensor, spec: str, *groups: Sequence[str]) -> Tensor:
        """z with one axis for each group of its axes. Those in no group are summed out."""
        order = [axis for group in groups for axis in group]
        lone = [index for index, axis in enumerate(spec) if axis not in order]
        if lone:
            z = z.sum(lone)
            spec = "".join(axis for axis in spec if axis in order)
        shape = [math.prod(size[axis] for axis in group) for group in groups]
        return z.permute([spec.index(axis) for axis in order]).reshape(shape)

    total = operands[0]
    spec = specs[0]
    for index, (z, other) in enumerate(zip(operands[1:], specs[1:], strict=True), 2):
        later = result + "".join(specs[index:])
        batch = [axis for axis in spec if axis in other and axis in later]
        inner = [axis for axis in spec if axis in other and axis not in later]
        left = [axis for axis in spec if axis not in other and axis in later]
        right = [axis for axis in other if axis not in spec and axis in later]
        total = arranged(total, spec, *batch, left, inner) @ arranged(z, other, *batch, inner, right)
        spec = "".join(batch + left + right)
        total = total.reshape([size[axis] for axis in spec])
    return arranged(total, spec, *result).contiguous()


@rewrite("bilinear")
def _bilinear(left: Tensor, right: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    result = _einsum("...i,oij,...j->...o", [left, weight, right])
    return result if bias is None else result + bias


# Pieces


def _piece(tape: Recorder, z: Tensor, dim: int, index: int | slice, result: Tensor) -> Tensor:
    return indexed(tape, z, (*(slice(None),) * axes_of(z, dim)[0], index), result)


@derivative_rule("split", "split_with_sizes", "chunk", "tensor_split")
def _split(tape: Recorder, func: Function, z: Tensor, sizes: Any, dim: int = 0) -> tuple[Tensor, ...]:
    pieces = func(z, sizes, dim)
    edges = list(accumulate((piece.shape[dim] for piece in pieces), initial=0))
    require(edges[-1] == z.shape[dim])
    return tuple(_piece(tape, z, dim, slice(*edges[i : i + 2]), piece) for i, piece in enumerate(pieces))


@derivative_rule("unbind")
def _unbind(tape: Recorder, func: Function, z: Tensor, dim: int = 0) -> tuple[Tensor, ...]:
    return tuple(_piece(tape, z, dim, index, piece) for index, piece in enumerate(z.unbind(dim)))


@derivative_rule("select")
def _select(tape: Recorder, func: Function, z: Tensor, dim: int, index: int) -> Tensor:
    return _piece(tape, z, dim, int(index), z.select(dim, index))


@derivative_rule("narrow")
def _narrow(tape: Recorder, func: Function, z: Tensor, dim: int, start: int, length: int) -> Tensor:
    first = int(start) + z.shape[dim] if start < 0 else int(start)
    return _piece(tape, z, dim, slice(first, first + int(length)), z.narrow(dim, start, length))


rewrite("stack")(lambda tensors, dim=0: torch.cat([z.unsqueeze(dim) for z in tensors], dim))
rewrite("hstack")(lambda tensors: torch.cat(tensors, min(1, tensors[0].ndim - 1)))


@rewrite("diff")
def _differences(z: Tensor, n: int = 1, dim: int = -1) -> Tensor:
    for _ in range(n):
        z = z.narrow(dim, 1, z.shape[dim] - 1) - z.narrow(dim, 0, z.shape[dim] - 1)
    return z


# Layers


@rewrite("glu")
def _glu(z: Tensor, dim: int = -1) -> Tensor:
    require(z.shape[dim] % 2 == 0)
    value, gate = z.chunk(2, dim)
    return value * gate.sigmoid()


@derivative_rule("dropout", "feature_dropout", functional.dropout)
def _dropout(tape: Recorder, func: Function, z: Tensor, p: float, training: bool, inplace: bool = False) -> Tensor:
    if not training or p == 0:
        return z
    mask = func(torch.ones_like(z), p, training)
    return scaled(tape, z, mask, z * mask)


def _affine(tape: Recorder, y: Tensor, weight: Any, bias: Any, shape: Sequence[int] | None = None) -> Tensor:
    """y·weight + bias, as a tensor that the caller may overwrite."""
    if shape is not None:
        with tape:
            weight, bias = (None if each is None else each.view(shape) for each in (weight, bias))
    result = tape.alias(y, y.clone()) if weight is None else multiply(tape, torch.mul, y, weight)
    if bias is not None:
        result = add(tape, torch.add, result, bias)
    return result if result.dtype == y.dtype else tape.alias(result, result.to(y.dtype))


def _standardized(tape: Recorder, z: Tensor, leading: Sequence[int], eps: float, centred: bool = True) -> Tensor:
    """Standardise each of the parts of z that have these ``leading`` sizes."""
    if tuple(leading) == z.shape[:-1]:
        return standardize(tape, z, eps, centred)
    y = standardize(tape, reshaped(tape, z, z.reshape(*leading, -1)), eps, centred)
    return reshaped(tape, y, y.reshape(z.shape))


def _leading(z: Tensor, shape: Sequence[int], *parameters: Tensor | None) -> Sequence[int]:
    require(z.shape[-len(shape) :] == tuple(shape) and all(p is None or p.shape == tuple(shape) for p in parameters))
    return z.shape[: -len(shape)]


@derivative_rule("layer_norm", always=True)
def _layer_norm(
    tape: Recorder,
    func: Function,
    input: Tensor,
    normalized_shape: Sequence[int],
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
    cudnn_enable: bool = True,
) -> Tensor:
    y = _standardized(tape, input, _leading(input, normalized_shape, weight, bias), eps)
    return _affine(tape, y, weight, bias)


@derivative_rule("rms_norm", always=True)
def _rms_norm(
    tape: Recorder, func: Function, input: Tensor, normalized_shape: Sequence[int], weight: Any = None, eps: Any = None
) -> Tensor:
    if eps is None:
        eps = torch.finfo(torch.promote_types(input.dtype, torch.float32)).eps
    y = _standardized(tape, input, _leading(input, normalized_shape, weight), eps, centred=False)
    return _affine(tape, y, weight, None)


def _by_channel(z: Tensor) -> tuple[int, ...]:
    return z.shape[1], *(1,) * (z.ndim - 2)


@derivative_rule("group_norm", always=True)
def _group_norm(
    tape: Recorder,
    func: Function,
    input: Tensor,
    num_groups: int,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
    cudnn_enabled: bool = True,
) -> Tensor:
    require(input.shape[1] % num_groups == 0)
    return _affine(tape, _standardized(tape, input, (len(input), num_groups), eps), weight, bias, _by_channel(input))


def _by_running_statistics(
    tape: Recorder, z: Tensor, weight: Any, bias: Any, mean: Any, var: Any, eps: float
) -> Tensor:
    scale = (var + eps).rsqrt()
    return _affine(tape, _affine(tape, z, scale, -mean * scale, _by_channel(z)), weight, bias, _by_channel(z))


@derivative_rule("instance_norm", always=True)
def _instance_norm(tape: Recorder, func: Function, z: Tensor, *args: Any) -> Tensor:
    weight, bias, mean, var, use_input_stats, _, eps, _ = args
    if not use_input_stats:
        return _by_running_statistics(tape, z, weight, bias, mean, var, eps)
    if mean is not None:
        with torch.no_grad():
            func(z, *args)
    return _affine(tape, _standardized(tape, z, z.shape[:2], eps), weight, bias, _by_channel(z))


@derivative_rule("batch_norm", always=True)
def _batch_norm(tape: Recorder, func: Function, z: Tensor, *args: Any) -> Tensor:
    weight, bias, mean, var, training, _, eps, _ = args
    require(not training)
    return _by_running_statistics(tape, z, weight, bias, mean, var, eps)


@rewrite("_weight_norm", always=True)
def _weight_norm(v: Tensor, g: Tensor, dim: int = 0) -> Tensor:
    return v * (g / torch.norm_except_dim(v, 2, dim))


@rewrite("scaled_dot_product_attention", always=True)
def _attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    *,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> Tensor:
    require(not (is_causal and attn_mask is not None))
    if enable_gqa:
        key, value = (z.repeat_interleave(query.shape[-3] // z.shape[-3], -3) for z in (key, value))
    if scale is None:
        scale = query.shape[-1] ** -0.5
    logits = (query * scale) @ key.mT
    if is_causal:
        attn_mask = torch.ones(logits.shape[-2:], dtype=torch.bool, device=logits.device).tril()
    if attn_mask is None:
        weights = logits.softmax(-1)
    else:
        if attn_mask.dtype == torch.bool:
            attn_mask = torch.zeros_like(attn_mask, dtype=logits.dtype).masked_fill(~attn_mask, -math.inf)
        # A query that may attend to nothing gives zeros.
        blind = attn_mask.isneginf().all(-1, keepdim=True)
        weights = (logits + attn_mask.masked_fill(blind, 0)).softmax(-1) * ~blind
    return (functional.dropout(weights, dropout_p) if dropout_p else weights).to(value.dtype) @ value


@derivative_rule("multi_head_attention_forward")
def _self_attention(
    tape: Recorder, func: Function, query: Tensor, key: Tensor, value: Tensor, *args: Any, **options: Any
) -> Any:
    """The plain case, in half as many operations as PyTorch's function takes. Others are followed through that."""
    width, heads, weight, bias, *extras, dropout, out_weight, out_bias = args
    training = options.pop("training")
    del options["average_attn_weights"]
    require(query is key is value and query.ndim == 3 and not (training and dropout))
    require(all(option is None or option is False for option in (*extras, *options.values())))
    length, rows, _ = query.shape
    size = width // heads

    def to_heads(z: Tensor) -> Tensor:
        z = z.reshape(-1, length, rows, 3, heads, size).permute(0, 3, 2, 4, 1, 5)
        return z.reshape(-1, 3, rows * heads, length, size)

    def from_heads(z: Tensor) -> Tensor:
        return z.transpose(-3, -2).reshape(-1, length, rows, width)

    def moved(move: Function, z: Tensor) -> Tensor:
        return tape.record(Copy(move, (move.__name__, heads)), [z], move(z).squeeze(0))

    q, k, v = _unbind(tape, func, moved(to_heads, dense(tape, func, query, weight, bias)))
    logits = matmul(tape, func, multiply(tape, func, q, size**-0.5), permute(tape, torch.transpose, k, 1, 2))
    mixed = matmul(tape, func, softmax(tape, func, logits, -1), v)
    return dense(tape, func, moved(from_heads, mixed), out_weight, out_bias), None
