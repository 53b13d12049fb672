"""The table of derivative rules: one entry for each function that the layer-by-layer path follows.

An entry is called in place of PyTorch's function, as ``apply(tape, func, *args, **kwargs)``, where ``tape`` is the
``Recorder``. It returns the same result, and either records an operation (operations.py) or rewrites the call in terms
of other entries (rewrites.py). Calls made ``with tape:`` are themselves looked up in the table.
"""

import operator
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from scorematch.derivatives import activations, private
from scorematch.derivatives.expansion import NotCovered
from scorematch.derivatives.layerwise import functions
from scorematch.derivatives.layerwise import operations as op
from scorematch.derivatives.layerwise.recorder import DerivativeRule, Recorder
from scorematch.derivatives.modes import autocasts, no_autocast

Function = Callable[..., Any]

DERIVATIVE_RULES: dict[Any, DerivativeRule] = {}
"""By the name that a function of PyTorch's has in ``torch``, ``Tensor`` or ``functional``, or by a function itself."""

_LOW = (torch.float16, torch.bfloat16)
# For these PyTorch also saves the input, so no valid program overwrites it afterwards.
_INPUT_IS_KEPT = {"silu", "gelu", "softplus", "mish", "square", "sin", "cos"}


def find_derivative_rule(func: Function, name: str) -> DerivativeRule | None:
    found = DERIVATIVE_RULES.get(func) or DERIVATIVE_RULES.get(name)
    if found is None and name in activations.TABLE:
        return _activation_rule(name)
    return found


def derivative_rule(*keys: Any, always: bool = False) -> Callable[[Function], Function]:
    """A decorator that enters a rule in the table under these names or functions."""

    def register(apply: Function) -> Function:
        DERIVATIVE_RULES.update(dict.fromkeys(keys, DerivativeRule(apply, always)))
        return apply

    return register


def require(condition: object) -> None:
    """Leave this call to autograd unless the condition holds."""
    if not condition:
        raise NotCovered


def axes_of(z: Tensor, dim: Any) -> tuple[int, ...]:
    """The axes that a ``dim`` argument names, counted from the start."""
    if dim is None:
        dim = ()
    # One axis may be named by a NumPy integer or a tensor, too.
    dims = dim if isinstance(dim, Sequence) else (dim,)
    return tuple(sorted(range(z.ndim)[axis] for axis in dims or range(z.ndim)))


def frozen(value: Any) -> Any:
    """A copy of a call's settings, in Python's own numbers, which the energy cannot change after the call."""
    if isinstance(value, Tensor):
        return value.clone()
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, slice):
        bounds = (value.start, value.stop, value.step)
        return slice(*(None if bound is None else operator.index(bound) for bound in bounds))
    if isinstance(value, list | tuple):
        items = map(frozen, value)
        return list(items) if isinstance(value, list) else tuple(items)
    if isinstance(value, dict):
        return {key: frozen(item) for key, item in value.items()}
    return value


def _low(output: Tensor) -> torch.dtype | None:
    return output.dtype if output.dtype in _LOW else None


def _key(value: Any) -> Any:
    """Settings, indices among them, in a form that can be compared."""
    if isinstance(value, Tensor):
        require(not value.requires_grad)
        return value.shape, value.dtype, value.device, tuple(value.flatten().tolist())
    if isinstance(value, list | tuple | dict):
        return type(value), *map(_key, value.items() if isinstance(value, dict) else value)
    if isinstance(value, slice):
        return slice, *map(_key, (value.start, value.stop, value.step))
    require(value is None or value is ... or isinstance(value, int | float | str))
    return type(value), value


def _each(setting: Any, count: int) -> tuple[int, ...]:
    """A setting such as a stride, with one value for each of ``count`` axes."""
    values = tuple(map(operator.index, setting if isinstance(setting, Sequence) else (setting,)))
    return values * count if len(values) == 1 else values


# Moving entries about


@derivative_rule("view", "reshape", "flatten", "unflatten", "squeeze", "unsqueeze", "view_as", "reshape_as", "ravel")
@derivative_rule("contiguous", "clone", "to", "type", "type_as", "float", "double", "half", "bfloat16", "as_tensor")
def _reshape(tape: Recorder, func: Function, z: Tensor, *args: Any, **kwargs: Any) -> Any:
    result = func(z, *args, **kwargs)
    if not isinstance(result, Tensor) or not result.requires_grad:
        return result
    require(result.device == z.device and result.is_floating_point())
    return reshaped(tape, z, result)


def reshaped(tape: Recorder, z: Tensor, result: Tensor) -> Tensor:
    if result.shape == z.shape:
        return tape.alias(z, result)
    return tape.record(op.Reshape(tuple(result.shape), result.shape[:1] == z.shape[:1]), [z], result)


def _aligned(tape: Recorder, z: Any, ndim: int) -> Any:
    """An input with as many axes as the output, so that its tangents broadcast as it does."""
    if not tape.follows(z) or z.ndim == ndim:
        return z
    return reshaped(tape, z, z.view((1,) * (ndim - z.ndim) + z.shape))


@derivative_rule("permute", "transpose", "swapaxes", "swapdims", "movedim", "moveaxis", "t", "T", "mT")
def permute(tape: Recorder, func: Function, z: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    require(z.ndim)
    # The strides of this tensor show where the permutation sends each axis.
    probe = torch.empty_strided((1,) * z.ndim, tuple(range(z.ndim)), device="cpu")
    order = func(probe, *args, **kwargs).stride()
    return tape.record(op.Permute(order), [z], func(z, *args, **kwargs))


@derivative_rule("__getitem__")
def _index(tape: Recorder, func: Function, z: Tensor, index: Any) -> Tensor:
    index = frozen(index)
    parts = index if isinstance(index, tuple) else (index,)
    if not all(part is None or part is ... or type(part) in (int, slice) for part in parts):
        return _copy(tape, func, z, index)
    return indexed(tape, z, parts, z[index])


def indexed(tape: Recorder, z: Tensor, parts: tuple[Any, ...], result: Tensor) -> Tensor:
    """Record z[parts], for integers, slices, None and an ellipsis."""
    named = sum(part is not None and part is not ... for part in parts)
    keeps_rows = bool(parts) and (parts[0] == slice(None) or (parts[0] is ... and named < z.ndim))
    return tape.record(op.Copy(lambda t: t[:, *parts], _key(parts), keeps_rows), [z], result)


@derivative_rule(
    "flip", "roll", "repeat", "tile", "repeat_interleave", "index_select", "gather", "take_along_dim", "unfold"
)
@derivative_rule("diagonal", "diag_embed", "tril", "triu", "rot90", "pixel_shuffle", "pixel_unshuffle", "im2col")
@derivative_rule("upsample_nearest1d", "upsample_nearest2d", "upsample_nearest3d")
def _copy(tape: Recorder, func: Function, z: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    args, kwargs = frozen((args, kwargs))
    key = func, _key((args, kwargs))
    return tape.record(op.Copy(_for_each(func, args, kwargs), key), [z], func(z, *args, **kwargs))


def _for_each(func: Function, args: Any, kwargs: Any) -> Function:
    def apply(tangents: Tensor) -> Tensor:
        with private.quiet_vmap():
            return torch.vmap(lambda t: func(t, *args, **kwargs))(tangents)

    return apply


@derivative_rule("pad")
def _pad(tape: Recorder, func: Function, z: Tensor, pad: Any, mode: str = "constant", value: Any = None) -> Tensor:
    require(len(pad) < 2 * z.ndim)
    pad = _each(pad, 1)
    padded = partial(functional.pad, pad=pad, mode=mode)
    return tape.record(op.Resample(padded, padded, (func, *pad, mode)), [z], func(z, pad, mode, value))


@derivative_rule("expand", "expand_as", "broadcast_to")
def _expand(tape: Recorder, func: Function, z: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    return _summed(tape, [z], func(z, *args, **kwargs))


@derivative_rule("cat", "concat", "concatenate")
def _cat(tape: Recorder, func: Function, tensors: Sequence[Tensor], dim: int = 0) -> Tensor:
    result = func(tensors, dim)
    constants = tuple(None if tape.follows(piece) else piece.shape[dim] for piece in tensors)
    return tape.record(op.Concatenate(axes_of(result, dim)[0], constants), list(tensors), result)


# Linear maps


def _summed(tape: Recorder, terms: list[Any], result: Tensor) -> Tensor:
    terms = [_aligned(tape, term, result.ndim) for term in terms if tape.follows(term)]
    if len(terms) == 1 and terms[0].shape == result.shape:
        return tape.alias(terms[0], result)
    return tape.record(op.Add(tuple(result.shape)), terms, result)


@derivative_rule("add")
def add(tape: Recorder, func: Function, left: Any, right: Any, *, alpha: float = 1) -> Tensor:
    # PyTorch computes the result, since a constant integer could wrap round if it were scaled or negated first.
    return _combined(tape, left, right, frozen(alpha), func(left, right, alpha=alpha))


@derivative_rule("sub", "subtract")
def _subtract(tape: Recorder, func: Function, left: Any, right: Any, *, alpha: float = 1) -> Tensor:
    return _combined(tape, left, right, -frozen(alpha), func(left, right, alpha=alpha))


@derivative_rule("__rsub__", "rsub")
def _subtract_from(tape: Recorder, func: Function, right: Any, left: Any, *, alpha: float = 1) -> Tensor:
    return _combined(tape, left, right, -frozen(alpha), torch.rsub(right, left, alpha=alpha))


def _combined(tape: Recorder, left: Any, right: Any, factor: float, result: Tensor) -> Tensor:
    """Record that result = left + factor · right."""
    if factor != 1 and tape.follows(right):
        # Only the shape of this term is needed.
        right = scaled(tape, right, factor, right.detach())
    return _summed(tape, [left, right], result)


@derivative_rule("mul", "multiply")
def multiply(tape: Recorder, func: Function, left: Any, right: Any) -> Tensor:
    result = left * right
    left, right = _aligned(tape, left, result.ndim), _aligned(tape, right, result.ndim)
    if tape.follows(left) and tape.follows(right):
        return tape.record(op.Product(matrices=False), [left, right], result, left, right)
    if tape.follows(left):
        return scaled(tape, left, right, result)
    return scaled(tape, right, left, result)


def scaled(tape: Recorder, z: Tensor, factor: Any, result: Tensor) -> Tensor:
    """Record that result = z · factor, for a factor that does not depend on x."""
    by_row = isinstance(factor, Tensor) and factor.ndim == result.ndim > 0 and len(factor) > 1
    return tape.record(op.Scale(not by_row), [z], result, factor)


@derivative_rule("where")
def _where(tape: Recorder, func: Function, *args: Any) -> Tensor:
    result = func(*args)
    if args[0].dtype == torch.bool:
        condition, chosen, other = args
    else:
        # The method, as in chosen.where(condition, other).
        chosen, condition, other = args
    require(condition.dtype == torch.bool)
    parts = [
        tape.record(op.Mask(), [_aligned(tape, z, result.ndim)], result.view_as(result), mask.expand_as(result))
        for z, mask in ((chosen, condition), (other, ~condition))
        if tape.follows(z)
    ]
    return _summed(tape, parts, result)


@derivative_rule("clamp", "clip", "clamp_min", "clamp_max")
def _clamp(tape: Recorder, func: Function, z: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """It has kinks, but mostly serves as a guard that the data do not reach."""
    require(not any(map(tape.follows, (*args, *kwargs.values()))))
    result = func(z, *args, **kwargs)
    return tape.record(op.Mask(), [_aligned(tape, z, result.ndim)], result, result == z)


def _reduce(
    mean: bool, tape: Recorder, func: Function, z: Tensor, dim: Any = None, keepdim: bool = False, dtype: Any = None
) -> Tensor:
    require(z.ndim)
    reduce = z.mean if mean else z.sum
    result = reduce(dim, keepdim, dtype=dtype)
    return tape.record(op.Reduce(axes_of(z, dim), bool(keepdim), mean), [z], result)


derivative_rule("sum")(partial(_reduce, False))
derivative_rule("mean")(partial(_reduce, True))


@derivative_rule("cumsum")
def _cumsum(tape: Recorder, func: Function, z: Tensor, dim: int) -> Tensor:
    return tape.record(op.Cumulate(*axes_of(z, dim)), [z], z.cumsum(dim))


@derivative_rule("linear")
def dense(tape: Recorder, func: Function, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    if tape.follows(weight) or tape.follows(bias) or weight.ndim != 2 or input.ndim < 2:
        with tape:
            return input @ weight.t() if bias is None else input @ weight.t() + bias
    result = functions.linear(input, weight, bias, tape.passes)
    return tape.record(op.Linear(_low(result)), [input], result, weight)


@derivative_rule("matmul", "mm", "bmm", "mv")
def matmul(tape: Recorder, func: Function, left: Tensor, right: Tensor) -> Tensor:
    if left.ndim == 1 or right.ndim == 1:
        with tape:
            if right.ndim == 1:
                return (left @ right[:, None])[..., 0]
            return (left[None] @ right)[..., 0, :]
    if left.ndim == right.ndim == 3 and len(left) == len(right):
        func = torch.bmm
    result = func(left, right)
    if right.ndim == 2 and not tape.follows(right):
        return tape.record(op.Linear(_low(result)), [left], result, right.T)
    left, right = _aligned(tape, left, result.ndim), _aligned(tape, right, result.ndim)
    constant = None
    if not tape.follows(left):
        constant = 0
    elif not tape.follows(right):
        constant = 1
    return tape.record(op.Product(matrices=True, constant=constant), [left, right], result, left, right)


def _convolved(
    tape: Recorder,
    func: Function,
    z: Tensor,
    weight: Tensor,
    bias: Any,
    result: Tensor,
    groups: int,
    stride: Any,
    padding: Any,
    dilation: Any,
    output_padding: Any,
) -> Tensor:
    require(z.ndim == weight.ndim and not tape.follows(weight) and not tape.follows(bias))
    axes = z.ndim - 2
    operation = op.Convolution(
        func,
        shape=tuple(result.shape),
        kernel=tuple(weight.shape[2:]),
        stride=_each(stride, axes),
        padding=padding if isinstance(padding, str) else _each(padding, axes),
        dilation=_each(dilation, axes),
        groups=groups,
        output_padding=None if output_padding is None else _each(output_padding, axes),
        low=_low(result),
    )
    return tape.record(operation, [z], result, weight)


@derivative_rule("conv1d", "conv2d", "conv3d")
def _convolution(
    tape: Recorder,
    func: Function,
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    dilation: Any = 1,
    groups: int = 1,
) -> Tensor:
    result = func(input, weight, bias, stride, padding, dilation, groups)
    return _convolved(tape, func, input, weight, bias, result, groups, stride, padding, dilation, None)


@derivative_rule("conv_transpose1d", "conv_transpose2d", "conv_transpose3d")
def _transposed_convolution(
    tape: Recorder,
    func: Function,
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Any = 1,
    padding: Any = 0,
    output_padding: Any = 0,
    groups: int = 1,
    dilation: Any = 1,
) -> Tensor:
    result = func(input, weight, bias, stride, padding, output_padding, groups, dilation)
    return _convolved(tape, func, input, weight, bias, result, groups, stride, padding, dilation, output_padding)


def _resampled(tape: Recorder, func: Function, mixing: Function, z: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """``mixing(pattern, shape)`` gives the pattern of an output of that shape."""
    args, kwargs = frozen((args, kwargs))
    result = func(z, *args, **kwargs)
    key = func, _key((args, kwargs))
    operation = op.Resample(lambda t: func(t, *args, **kwargs), partial(mixing, shape=tuple(result.shape)), key)
    return tape.record(operation, [z], result)


def _average_pool(
    count: int, tape: Recorder, func: Function, z: Tensor, kernel_size: Any, stride: Any = (), *args: Any, **kwargs: Any
) -> Tensor:
    padding = args[0] if args else kwargs.get("padding", 0)
    window = [_each(setting, count) for setting in (kernel_size, stride or kernel_size, padding, 1)]

    def mixing(pattern: Tensor, shape: op.Shape) -> Tensor:
        return op.window_maximum(pattern, shape[-count:], *window)

    return _resampled(tape, func, mixing, z, kernel_size, stride or kernel_size, *args, **kwargs)


def _adaptive_pool(count: int, tape: Recorder, func: Function, z: Tensor, output_size: Any) -> Tensor:
    maximum = getattr(functional, f"adaptive_max_pool{count}d")
    return _resampled(tape, func, lambda pattern, shape: maximum(pattern, shape[-count:]), z, output_size)


for _count in (1, 2, 3):
    derivative_rule(f"avg_pool{_count}d")(partial(_average_pool, _count))
    derivative_rule(f"adaptive_avg_pool{_count}d")(partial(_adaptive_pool, _count))


@derivative_rule("upsample_linear1d", "upsample_bilinear2d", "upsample_trilinear3d", "upsample_bicubic2d")
def _interpolate(tape: Recorder, func: Function, z: Tensor, *args: Any) -> Tensor:
    return _resampled(tape, func, lambda pattern, shape: pattern.amax(tuple(range(2, len(shape))), True), z, *args)


# Curved operations


def _widened(z: Tensor) -> Tensor:
    return z.float() if z.dtype in _LOW else z


def _narrowed(tape: Recorder, result: Tensor, like: Tensor) -> Tensor:
    """Back in the input's dtype, unless autocast will see to that."""
    if result.dtype == like.dtype or autocasts(like.device.type):
        return result
    return tape.alias(result, result.to(like.dtype))


def elementwise(tape: Recorder, z: Tensor, jet: Function, input_is_kept: bool = False) -> Tensor:
    """Record an activation, whose ``jet`` yields its value and then its derivatives."""
    wide = _widened(z)
    with no_autocast(z):
        value, *derivatives = functions.Derivatives.apply(wide if input_is_kept else wide.clone(), jet, tape.order)
    return _narrowed(tape, tape.record(op.Elementwise(), [z], value, *derivatives[:2]), z)


@lru_cache
def _activation_rule(name: str) -> DerivativeRule:
    def apply(tape: Recorder, func: Function, z: Tensor, *args: Any, inplace: bool = False, **options: Any) -> Tensor:
        entry = activations.TABLE[name]
        options |= zip(entry.options[: len(args)], args, strict=True)
        options = frozen(options)
        require(activations.is_smooth(name, options) and not any(isinstance(v, Tensor) for v in options.values()))
        return elementwise(tape, z, partial(entry.jet, **options), name in _INPUT_IS_KEPT)

    return DerivativeRule(apply)


def standardize(tape: Recorder, z: Tensor, eps: float, centred: bool = True) -> Tensor:
    """Mean 0 and variance 1 over the last axis."""
    # The custom Function has no rules for torch.func or forward mode.
    function = functions.standardized if private.transformed() else functions.Standardized.apply
    with no_autocast(z):
        y, scale = function(_widened(z), eps, centred)
    if z.ndim > 1:
        tape.record(op.Standardize(centred), [z], y, y, scale)
    return _narrowed(tape, y, z)


@derivative_rule("softmax", "special_softmax")
def softmax(tape: Recorder, func: Function, z: Tensor, dim: int, dtype: Any = None) -> Tensor:
    p = z.softmax(dim, dtype=dtype)
    return tape.record(op.Softmax("softmax", *(a - z.ndim for a in axes_of(z, dim))), [z], p, p)


@derivative_rule("log_softmax", "special_log_softmax")
def _log_softmax(tape: Recorder, func: Function, z: Tensor, dim: int, dtype: Any = None) -> Tensor:
    result = z.log_softmax(dim, dtype=dtype)
    return tape.record(op.Softmax("log_softmax", *(a - z.ndim for a in axes_of(z, dim))), [z], result, result.exp())


@derivative_rule("logsumexp", "special_logsumexp")
def _logsumexp(tape: Recorder, func: Function, z: Tensor, dim: Any, keepdim: bool = False) -> Tensor:
    axes = axes_of(z, dim)
    for axis in axes:
        z = tape.record(op.Softmax("logsumexp", axis - z.ndim), [z], z.logsumexp(axis, True), z.softmax(axis))
    return z if keepdim else reshaped(tape, z, z.squeeze(axes))
