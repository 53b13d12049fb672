"""Reading a network off an ``nn.Sequential``, where every module is sure to do what its class says."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules import module as torch_module

from scorematch.derivatives.activations import TABLE, is_smooth
from scorematch.derivatives.layerwise.network import Network, NotCovered, Step


class Residual(nn.Sequential):
    """x + f(x), for the layers f."""

    def forward(self, input: Tensor) -> Tensor:
        return input + super().forward(input)


# Keyed by ``forward``, so that subclasses which keep it are covered and those which replace it are not.
_KINDS: dict[Any, str] = {
    nn.Sequential.forward: "sequential",
    Residual.forward: "residual",
    nn.Linear.forward: "linear",
    nn.Identity.forward: "identity",
    nn.Flatten.forward: "flatten",
    nn.Dropout.forward: "dropout",
} | {entry.module.forward: name for name, entry in TABLE.items() if entry.module is not None}

# A ParameterList only holds tensors, and refuses to be called.
_PLAIN_CALLS = (nn.Module.__call__, nn.ParameterList.__call__)


def kind_of(module: Any) -> str | None:
    """What a module computes, or None for one that is unknown."""
    return _KINDS.get(getattr(type(module), "forward", None))


def require_unaltered(modules: Iterable[nn.Module]) -> None:
    """Refuse modules whose call does more than their class's ``forward``."""
    if (
        torch_module._global_forward_hooks
        or torch_module._global_forward_pre_hooks
        or torch_module._global_backward_hooks
        or torch_module._global_backward_pre_hooks
    ):
        raise NotCovered("global module hooks are registered")
    for module in modules:
        if module._forward_hooks or module._forward_pre_hooks or module._backward_hooks or module._backward_pre_hooks:
            raise NotCovered(f"{type(module).__name__} has hooks")
        if "forward" in module.__dict__:
            raise NotCovered(f"forward is replaced on an instance of {type(module).__name__}")
        if type(module).__call__ not in _PLAIN_CALLS:
            raise NotCovered(f"{type(module).__name__} has its own __call__")


def require_ordinary(tensors: Iterable[Tensor | None]) -> None:
    """Refuse tensors whose arithmetic is their own."""
    for tensor in tensors:
        if tensor is not None and (type(tensor) not in (Tensor, nn.Parameter) or tensor.layout != torch.strided):
            raise NotCovered(f"a {type(tensor).__name__} of layout {tensor.layout} is not a plain tensor")


class Outline:
    """The steps of a Sequential. It reads no weight, since spectral norm iterates at each reading.

    ``ndim`` is the number of dimensions of the batch.
    """

    def __init__(self, module: nn.Module, ndim: int) -> None:
        self._steps: list[tuple[Step, Any]] = []
        self._flat = ndim == 2
        self._width: int | None = None
        self._add(module)
        if self._width != 1:
            raise NotCovered("its last Linear layer does not have one output")

    def network(self) -> Network:
        network = Network()
        for step, linear in self._steps:
            if linear is None:
                network.append(step)
            else:
                network.append(step, linear.weight, linear.bias)
        require_ordinary(network.weights + network.biases)
        return network

    def _add(self, module: Any) -> None:
        kind, last, name = kind_of(module), len(self._steps), type(module).__name__
        if kind is None:
            raise NotCovered(f"{name} has no layer-by-layer rule")
        require_unaltered([module])
        if kind in ("sequential", "residual"):
            width = self._width
            for child in module:
                self._add(child)
            if kind == "residual":
                if width != self._width:
                    raise NotCovered("a residual block changes the width")
                self._steps.append((Step("sum", (last, len(self._steps)), factors=(1.0, 1.0)), None))
        elif kind == "linear":
            if not self._flat:
                raise NotCovered("a Linear layer is applied to a batch that is not of shape (B, d)")
            self._width = module.out_features
            self._steps.append((Step("linear", (last,)), module))
        elif kind == "flatten":
            if (module.start_dim, module.end_dim) == (1, -1):
                self._flat = True
            elif (module.start_dim, module.end_dim, self._width) == (0, -1, 1):
                self._flat = False
            else:
                raise NotCovered("a Flatten layer does not keep one row a sample")
        elif kind == "dropout":
            if module.training and module.p > 0:
                raise NotCovered("Dropout is in training mode")
        elif kind != "identity":
            options = {option: getattr(module, option) for option in TABLE[kind].options}
            if not is_smooth(kind, options):
                raise NotCovered(f"{module} is not smooth")
            self._steps.append((Step("activation", (last,), kind, tuple(options.items())), None))
