"""Catching the mistakes that would otherwise give a wrong score in silence."""

import math
import warnings
from collections import Counter
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction
from torch.nn.modules.batchnorm import _BatchNorm

from scorematch.derivatives import graphs

_calls: WeakKeyDictionary[Any, Counter[int]] = WeakKeyDictionary()


def check_size(name: str, size: Any) -> int:
    if isinstance(size, bool) or not hasattr(size, "__index__") or size < 1:
        raise ValueError(f"{name} must be a positive integer, not {size!r}.")
    return int(size)


def check_positive(name: str, value: Any, zero: bool = False) -> float:
    """A finite number above 0, or with ``zero`` at least 0."""
    try:
        number = math.nan if isinstance(value, bool | str) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not (0 < number < math.inf or (zero and number == 0)):
        raise ValueError(f"{name} must be a {'non-negative' if zero else 'positive'} finite number, not {value!r}.")
    return number


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if value not in choices:
        raise ValueError(f"Unknown {name} {value!r}: use {', '.join(choices[:-1])} or {choices[-1]}.")
    return value


def check_reduction(reduction: str) -> str:
    return check_choice("reduction", reduction, ("mean", "sum", "none"))


def reduce(scores: Tensor, reduction: str) -> Tensor:
    if check_reduction(reduction) == "none":
        return scores
    return scores.mean() if reduction == "mean" else scores.sum()


def check_batch(x: Any) -> None:
    if not isinstance(x, Tensor):
        raise TypeError(f"x must be a tensor, not {type(x).__name__}: convert it with torch.as_tensor(x).")
    if not x.is_floating_point():
        raise TypeError(
            f"x has dtype {x.dtype}, but scores are derivatives in x and need a floating-point batch. "
            "Use x.float(), and add noise to data that is integer by nature."
        )
    if x.ndim == 0 or x.numel() == 0:
        raise ValueError(f"x is an empty batch, of shape {tuple(x.shape)}: give at least one row, as (B, ...).")


def check_rows(x: Tensor, dim: int, weight: Tensor) -> None:
    """Check that x fits a model of ``dim`` coordinates that has this weight."""
    if x.ndim != 2 or x.shape[1] != dim:
        raise ValueError(f"The energy takes a batch of shape (B, {dim}), but x has shape {tuple(x.shape)}.")
    if x.dtype != weight.dtype and not torch.is_autocast_enabled(x.device.type):
        raise TypeError(f"x has dtype {x.dtype} but the energy has {weight.dtype}: cast one of them with .to().")


def check_values(values: Any, rows: int) -> Tensor:
    """An energy's output, with shape (B,)."""
    if not isinstance(values, Tensor):
        raise TypeError(f"The energy must return a tensor of shape (B,) or (B, 1), not {type(values).__name__}.")
    # squeeze() also drops the batch dimension of a single row.
    if values.shape not in ((rows,), (rows, 1)) and not (rows == 1 and values.ndim == 0):
        raise ValueError(
            f"The energy must return one value a row, of shape ({rows},) or ({rows}, 1), "
            f"but it returned shape {tuple(values.shape)}."
        )
    return values.reshape(rows)


def check_batch_norm(modules: list[nn.Module]) -> None:
    for module in modules:
        if isinstance(module, _BatchNorm) and (module.training or module.running_mean is None):
            state = "in training mode" if module.training else "without running statistics"
            raise ValueError(
                f"{type(module).__name__} {state} makes each row's energy depend on the other rows, so its "
                "score is wrong. Use LayerNorm or GroupNorm, or eval() with running statistics."
            )


def check_graph(energy: Any, values: Tensor, x: Tensor, gradient: Tensor) -> list[str]:
    """Check the graph from x (B, d) to values (B,), and return the names of the kinks in it."""
    nodes = graphs.nodes(values.grad_fn)
    names = [node.name() for node in nodes]
    passed, key = _passes(energy), _signature(nodes, names, len(x))
    # These cost a backward pass, so they run at the 1st, 2nd, 4th, 8th... call with one graph.
    if (passed[key] + 1).bit_count() == 1:
        _check_independent_rows(values, x, gradient, nodes)
        if any(isinstance(node, BackwardCFunction) for node in nodes):
            _check_twice_differentiable(values, x)
    passed[key] += 1
    return [] if graphs.MAYBE_KINKED.isdisjoint(names) else _kinks(nodes, x)


def _kinks(nodes: list[Any], x: Tensor) -> list[str]:
    origin = torch.autograd.graph.get_gradient_edge(x).node
    kinks: set[str] = set()
    for node in nodes:
        if (name := graphs.kink(node)) and name not in kinks and graphs.depends_on(node, origin):
            kinks.add(name)
    return sorted(kinks)


def warn_of_kinks(kinks: list[str]) -> None:
    warnings.warn(
        f"The energy uses {' and '.join(kinks)}, so it is not twice differentiable (condition P1): the "
        "curvature at its kinks is lost and the loss can fall without bound. Use a smooth activation such "
        "as SiLU, Softplus or GELU, and average pooling.",
        stacklevel=2,
    )


def _passes(energy: Any) -> Counter[int]:
    """How often each of the energy's graphs has passed."""
    try:
        return _calls.setdefault(getattr(energy, "__self__", energy), Counter())
    except TypeError:
        return Counter()


def _signature(nodes: list[Any], names: list[str], rows: int) -> int:
    norms = (node for node, name in zip(nodes, names, strict=True) if "BatchNorm" in name)
    return hash((*names, *(getattr(node, "_saved_training", None) for node in norms), rows > 1))


def _check_independent_rows(values: Tensor, x: Tensor, gradient: Tensor, nodes: list[Any]) -> None:
    """One row's energy must have no gradient in any other row."""
    if len(x) == 1:
        return
    row = len(x) // 2
    sizes = torch.autograd.grad(values[row], x, retain_graph=True)[0].abs().sum(1).nan_to_num(0, 0)
    scale = sizes[row] + gradient.detach().abs().sum(1).nanmedian()
    sizes[row] = 0
    # Terms that cancel, such as a maximum taken out of an exponential, leave rounding errors.
    if sizes.sum() > scale * torch.finfo(values.dtype).eps ** 0.5:
        normalised = any("BatchNorm" in node.name() for node in nodes)
        cause = "BatchNorm in training mode" if normalised else "a batch statistic, or attention without batch_first"
        raise ValueError(
            f"The rows of the batch interact in this energy, so its score is wrong. Look for {cause}, "
            "and make each row's energy depend on that row alone."
        )


def _check_twice_differentiable(values: Tensor, x: Tensor) -> None:
    """Autograd takes the second derivative of a ``once_differentiable`` Function in x to be zero."""
    (gradient,) = torch.autograd.grad(values, x, torch.ones_like(values, requires_grad=True), create_graph=True)
    nodes = graphs.nodes(gradient.grad_fn)
    if not nodes or any(node.name() == "torch::autograd::Error" for node in nodes):
        raise ValueError(
            "The energy uses a custom autograd Function whose backward cannot be differentiated. "
            "Write it, or its backward, in ordinary tensor operations."
        )
