"""Choosing how to differentiate an energy: in closed form, layer by layer, or by autograd."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from scorematch.derivatives import checks, closed_forms
from scorematch.derivatives.autograd import AutogradExpansion, ForwardPass, ordinary, with_ordinary_tensors
from scorematch.derivatives.expansion import Expansion
from scorematch.derivatives.layerwise.engine import LayerwiseExpansion
from scorematch.derivatives.layerwise.modules import Outline, kind_of, require_ordinary
from scorematch.derivatives.layerwise.network import Network, NotCovered
from scorematch.derivatives.layerwise.recorder import Recorder, require_recordable

Energy = Callable[..., Tensor]


def expand(energy: Energy, x: Tensor, /, **conditions: Any) -> Expansion:
    """The derivatives of an energy at a batch x of shape (B, ...), by the fastest path that is right."""
    if not callable(energy):
        raise TypeError(
            f"The energy must be callable, not {type(energy).__name__}. "
            "The energy comes before x, and a distribution needs DistributionEnergy around it."
        )
    if isinstance(energy, type):
        raise TypeError(f"The energy must be an instance, not the class: write {energy.__name__}(...).")
    checks.check_batch(x)
    x = ordinary(x)
    try:
        route = _route(energy, x, conditions)
        network = route.network() if isinstance(route, Outline) else None
    except NotCovered:
        return AutogradExpansion(energy, x, conditions)
    if route == "closed form":
        closed: Any = energy
        return with_ordinary_tensors(lambda: closed.expand(x, **conditions))
    if network is None:
        forward = ForwardPass(energy, x, conditions, Recorder)
        try:
            network = _recorded(forward)
        except NotCovered:
            return AutogradExpansion(energy, x, conditions, forward)
    rows = x.reshape(len(x), -1)
    if isinstance(route, Outline):
        first = next(weight for weight in network.weights if weight is not None)
        checks.check_rows(rows, first.shape[1], first)
    return LayerwiseExpansion(network, rows)


def score(energy: Energy, x: Tensor, /, **conditions: Any) -> Tensor:
    """s = ∇log p = -∇E, in the shape of x.

    It works under ``no_grad`` and ``inference_mode``, and is differentiable otherwise.

    >>> score(lambda x: x.square().sum(-1) / 2, torch.tensor([[1.0, -2.0]]))
    tensor([[-1.,  2.]], grad_fn=<NegBackward0>)
    """
    return -expand(energy, x, **conditions).gradient.reshape(x.shape)


def _route(energy: Any, x: Tensor | None, conditions: dict[str, Any]) -> Outline | str:
    """An outline, "closed form" or "record": what can be decided without running the energy."""
    require_ordinary([x])
    cls: type = type(energy)
    if closed_forms.author(cls) is not None:
        closed_forms.require_trusted(energy, conditions)
        return "closed form"
    if not isinstance(energy, nn.Module):
        raise NotCovered("it is a plain callable, not an nn.Module")
    if kind_of(energy) is not None and not conditions and (x is None or x.ndim > 1):
        try:
            return Outline(energy, 2 if x is None else x.ndim)
        except NotCovered:
            if all(kind_of(module) is not None for module in energy.modules()):
                raise
    require_recordable(energy)
    return "record"


def _recorded(forward: ForwardPass) -> Network:
    assert forward.watcher is not None
    return forward.watcher.network(forward.output)


@dataclass(frozen=True, repr=False)
class PathReport:
    """Whether an energy's derivatives are computed without nested autograd, and why."""

    fast: bool
    reason: str

    def __repr__(self) -> str:
        return f"{'fast' if self.fast else 'autograd'} path: {self.reason}"


def explain_path(energy: Energy, x: Tensor | None = None, /, **conditions: Any) -> PathReport:
    """Say which path the losses take for this energy as it is now, and why.

    A sum or other composite is fast if all of its parts are. Otherwise only the parts named use autograd.
    A module with a ``forward`` of its own is run once, on x or else on zeros, to see what it does.

    >>> explain_path(nn.Sequential(nn.Linear(2, 8), nn.SiLU(), nn.Linear(8, 1)))
    fast path: Sequential is an MLP, differentiated layer by layer
    >>> explain_path(nn.Sequential(nn.Linear(2, 8), nn.LayerNorm(8), nn.Linear(8, 1)))
    autograd path: LayerNorm has no layer-by-layer rule
    """
    name = type(energy).__name__
    try:
        route = _route(energy, x, conditions)
        if route == "record":
            _try_recording(energy, x, conditions)
        elif isinstance(route, Outline) and isinstance(energy, nn.Module):
            require_ordinary(energy.parameters())
    except NotCovered as refusal:
        return PathReport(False, str(refusal))
    if route != "closed form":
        return PathReport(True, f"{name} is an MLP, differentiated layer by layer")
    paths = [explain_path(part, **conditions) for part in closed_forms.parts(energy)]
    if not paths:
        return PathReport(True, f"{name} has closed-form derivatives")
    fast = all(path.fast for path in paths)
    reasons = dict.fromkeys(path.reason for path in paths if path.fast == fast)
    return PathReport(fast, f"in {name}, {'; '.join(reasons)}")


def _try_recording(energy: Any, x: Tensor | None, conditions: dict[str, Any]) -> None:
    """Record one forward pass, and put back the random state and the buffers."""
    guessed = x is None
    if x is None:
        first = next(module for module in energy.modules() if isinstance(module, nn.Linear))
        x = next(first.parameters()).new_zeros(2, first.in_features)
    buffers = [(buffer, buffer.clone()) for buffer in energy.buffers() if not buffer.is_inference()]
    try:
        with torch.random.fork_rng([x.device] if x.is_cuda else []):
            _recorded(ForwardPass(energy, x, conditions, Recorder))
    except (RuntimeError, TypeError, ValueError, IndexError) as error:
        if not guessed:
            raise
        raise NotCovered(
            f"{type(energy).__name__} does not run on zeros of shape {tuple(x.shape)}, so this is a guess: "
            "give explain_path a batch and the conditions"
        ) from error
    finally:
        with torch.no_grad():
            for buffer, before in buffers:
                buffer.copy_(before)
