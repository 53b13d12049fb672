"""Catching the mistakes that would otherwise give a wrong loss in silence."""

from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import Any, NoReturn
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from scorematch.derivatives import graphs, private
from scorematch.derivatives.devices import holds, is_check_due
from scorematch.derivatives.modes import autocasts
from scorematch.validators import check_choice
from scorematch.warning import warn

_calls: WeakKeyDictionary[Any, Counter[int]] = WeakKeyDictionary()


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
    if x.dtype != weight.dtype and not autocasts(x.device.type):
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


def check_field(scores: Any, x: Tensor) -> Tensor:
    """A score network's output, with shape (B, d)."""
    if not isinstance(scores, Tensor) or scores.shape != x.shape:
        found = f"shape {tuple(scores.shape)}" if isinstance(scores, Tensor) else type(scores).__name__
        raise ValueError(f"The network of a ScoreField must return the shape of x, {tuple(x.shape)}, not {found}.")
    return scores.reshape(len(x), -1)


def check_first_layer(energy: Any, x: Tensor) -> None:
    """Say more plainly than PyTorch that a batch does not fit a Sequential."""
    while type(energy) is nn.Sequential and len(energy):
        energy = energy[0]
    if type(energy) is nn.Linear and x.ndim == 2:
        check_rows(x, energy.in_features, energy.weight)


def refuse_cut_off(what: str) -> NoReturn:
    raise ValueError(
        f"The {what} is cut off from x: autograd finds no path from x to its output. "
        "Look for detach(), no_grad, .item(), NumPy or a cast to integers in it."
    )


def refuse_third_derivatives(names: list[str]) -> NoReturn:
    raise ValueError(
        f"The energy reaches PyTorch's fused {' and '.join(names)}, whose third derivative is wrong or missing, so "
        "the loss would have a wrong gradient. Call torch.nn's layer or function for it, outside TorchScript, and "
        "put batch normalisation in eval() mode."
    )


def check_batch_norm(modules: list[nn.Module]) -> None:
    for module in modules:
        if isinstance(module, private.BATCH_NORMS) and (module.training or module.running_mean is None):
            state = "in training mode" if module.training else "without running statistics"
            raise ValueError(
                f"{type(module).__name__} {state} makes each row's energy depend on the other rows, so its "
                "score is wrong. Use LayerNorm or GroupNorm, or eval() with running statistics."
            )


def check_graph(energy: Any, output: Tensor, x: Tensor, gradient: Tensor | None = None) -> tuple[list[str], list[str]]:
    """Check the graph from x (B, d) to energies (B,) or scores (B, d).

    ``gradient`` is that of the energies, if it is at hand.
    It returns the names of the kinks in the graph, and of the operations whose third derivative is wrong.
    """
    nodes = graphs.nodes(output.grad_fn)
    names = [node.name() for node in nodes]
    passed = _passes(energy)
    key = _signature(nodes, names, len(x))
    # These cost backward passes, so they run only at some of the calls with one graph.
    if is_check_due(passed[key] + 1, x):
        # Under vmap, values cannot be looked at.
        with suppress(RuntimeError) if private.transformed() else nullcontext():
            _check_independent_rows(output, x, gradient, names, seed=passed[key])
        if output.ndim == 1 and graphs.custom_functions(output):
            _check_twice_differentiable(output, x)
    passed[key] += 1
    if graphs.SUSPECT.isdisjoint(names):
        return [], []
    return _named(graphs.kink, nodes, x), _named(graphs.unsound, nodes, x)


def _named(fault: Callable[[Any], str | None], nodes: list[Any], x: Tensor) -> list[str]:
    origin = torch.autograd.graph.get_gradient_edge(x).node
    found: set[str] = set()
    for node in nodes:
        if (name := fault(node)) and name not in found and graphs.depends_on(node, origin):
            found.add(name)
    return sorted(found)


def warn_of_kinks(kinks: list[str]) -> None:
    warn(
        f"The energy uses {' and '.join(kinks)}, so it is not twice differentiable (condition P1): the "
        "curvature at its kinks is lost and the loss can fall without bound. Use a smooth activation such "
        "as SiLU, Softplus or GELU, and average pooling."
    )


def _passes(energy: Any) -> Counter[int]:
    """How often each of the energy's graphs has passed."""
    try:
        return _calls.setdefault(getattr(energy, "__self__", energy), Counter())
    except TypeError:
        return Counter()


def _signature(nodes: list[Any], names: list[str], rows: int) -> int:
    norms = (node for node, name in zip(nodes, names, strict=True) if "BatchNorm" in name)
    return hash((*names, *(private.saved(node, "training", None) for node in norms), rows > 1))


def _check_independent_rows(output: Tensor, x: Tensor, gradient: Tensor | None, names: list[str], seed: int) -> None:
    """Weighting each row's output must weight that row's gradient, and no other."""
    generator = torch.Generator().manual_seed(seed)
    cotangent = torch.ones_like(output)
    if output.ndim > 1:
        cotangent = cotangent * torch.rand(output.shape[1], generator=generator, device="cpu").to(output)
    # The weights are ±1, ±1/2, ..., ±1/32, since multiplying by a power of two adds no rounding error.
    kinds = torch.randperm(len(x), generator=generator, device="cpu") % 12
    weights = ((1 - kinds % 2 * 2) * 0.5 ** (kinds // 2)).to(output)

    def vjp(cotangent: Tensor) -> Tensor:
        found = None
        if output.requires_grad:
            (found,) = torch.autograd.grad(output, x, cotangent, retain_graph=True, allow_unused=True)
        if found is None:
            refuse_cut_off("energy" if output.ndim == 1 else "score network")
        return found

    def differs(gradient: Tensor) -> bool:
        sizes = gradient.abs().sum(1)
        errors = (weighted - weights[:, None] * gradient).abs().sum(1)
        # Terms that cancel, such as a maximum taken out of an exponential, leave rounding errors.
        return not holds(~(errors > (sizes + sizes.nanmedian()) * torch.finfo(output.dtype).eps ** 0.5))

    weighted = vjp((cotangent.t() * weights).t())
    # The gradient at hand may come from other formulas and round differently, so a mismatch is checked again.
    if (gradient is None or differs(gradient.detach())) and differs(vjp(cotangent)):
        normalised = any("BatchNorm" in name for name in names)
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
            "The energy uses a custom autograd Function whose backward cannot be differentiated "
            f"(among {graphs.custom_functions(values)}). Write it, or its backward, in ordinary tensor operations."
        )
