"""Reading a network off a module's own ``forward``, by watching it run.

The forward pass runs for real, once a call, so branches, attributes and side effects are all as usual.
Anything done to a value that depends on x, other than the operations below, ends the recording, and
autograd carries on from the same forward pass.
"""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from scorematch.derivatives.activations import TABLE, is_smooth
from scorematch.derivatives.graphs import depends_on
from scorematch.derivatives.layerwise.modules import kind_of, require_ordinary, require_unaltered
from scorematch.derivatives.layerwise.network import Network, NotCovered, Step

_OWNERS = (torch, Tensor, functional)
_RESHAPES = ("view", "reshape", "flatten", "squeeze", "unsqueeze", "contiguous", "clone")
_ARITHMETIC = ("add", "sub", "mul", "div", "neg", "pow")
_NAMES: dict[Any, str] = {
    getattr(owner, spelling): name
    for name in (*TABLE, *_RESHAPES, *_ARITHMETIC, "linear", "dropout", "sum", "mean", "__getitem__")
    for spelling in (name, f"{name}_", name.replace("_s", "s"))
    for owner in _OWNERS
    if hasattr(owner, spelling)
} | {Tensor.__pow__: "pow"}
_QUERIES = {Tensor.size, Tensor.dim, Tensor.numel, Tensor.__len__} | {
    getattr(Tensor, name).__get__ for name in ("shape", "ndim", "dtype", "device")
}


def require_recordable(module: nn.Module) -> None:
    """Rule out, before it runs, a module that is plainly no MLP."""
    modules = list(module.modules())
    for child in modules:
        leaf = next(child.children(), None) is None and not isinstance(child, nn.ModuleList | nn.ModuleDict)
        if leaf and kind_of(child) is None and type(child).__module__.startswith("torch.nn.modules."):
            raise NotCovered(f"{type(child).__name__} has no layer-by-layer rule")
    if not any(isinstance(child, nn.Linear) for child in modules):
        raise NotCovered(f"{type(module).__name__} has no closed form and no Linear layers")
    require_unaltered(modules)


class Recorder(TorchFunctionMode):
    """Follows the values computed from ``x``, which must require grad and not be a leaf."""

    def __init__(self, x: Tensor) -> None:
        super().__init__()
        self._network, self._origin, self._rows = Network(), x.grad_fn, len(x)
        # Holding each tensor keeps its id unique. Its version shows a write through another view.
        self._seen = {id(x): (0, x, x._version)}
        self._constants: list[tuple[Tensor, int]] = []
        self._refusal: str | None = None

    def network(self, output: Tensor) -> Network:
        """The network that computed ``output``."""
        if self._refusal is not None:
            raise NotCovered(self._refusal)
        if any(not tensor.is_inference() and tensor._version != version for tensor, version in self._constants):
            raise NotCovered("its forward changes a weight after using it")
        return self._network.up_to(self._index(output))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self._refusal is not None or func in _QUERIES:
            return func(*args, **kwargs)
        if not any(id(leaf) in self._seen for leaf in tree_leaves((args, kwargs))):
            return func(*args, **kwargs)
        try:
            # Before the call, which may work in place.
            index = self._record(func, args, kwargs)
        except NotCovered as refusal:
            self._refusal = str(refusal)
            return func(*args, **kwargs)
        result = func(*args, **kwargs)
        reshaped = _NAMES[func] in (*_RESHAPES, "__getitem__")
        if result.shape[:1] != (self._rows,) or (reshaped and not _same_values(result, args[0])):
            self._refusal = f"its forward calls {_NAMES[func]} in a way that does not keep the rows whole"
        self._seen[id(result)] = (index, result, result._version)
        return result

    def _index(self, value: Any) -> int:
        if id(value) not in self._seen:
            raise NotCovered("its forward combines x with a tensor that is not a Linear layer's weight")
        index, tensor, version = self._seen[id(value)]
        if tensor._version != version:
            raise NotCovered("its forward writes to a tensor through a view")
        return index

    def _record(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> int:
        name, append = _NAMES.get(func), self._network.append
        if not torch.is_grad_enabled():
            raise NotCovered("its forward uses no_grad or a custom autograd Function")
        if name is not None and args and "out" not in kwargs:
            source, rest = self._index(args[0]), args[1:]
            if name in _RESHAPES or (name == "__getitem__" and _is_simple(rest[0])):
                return source
            if func is functional.dropout and not (kwargs["training"] and kwargs["p"] > 0):
                return source
            if name == "linear" and args[0].ndim == 2 and not kwargs and rest[0].ndim == 2:
                weight, bias = (*rest, None)[:2]
                if bias is None or bias.ndim == 1:
                    return append(Step("linear", (source,)), self._constant(weight), self._constant(bias))
            if name in TABLE and len(rest) <= len(TABLE[name].options):
                options = dict(zip(TABLE[name].options, rest, strict=False)) | kwargs
                options.pop("inplace", None)
                if is_smooth(name, options) and not any(isinstance(v, Tensor) for v in options.values()):
                    return append(Step("activation", (source,), name, tuple(options.items())))
            if name in ("sum", "mean") and args[0].ndim == 2 and _over_features(rest, kwargs):
                width = args[0].shape[1]
                weight = args[0].new_full((1, width), 1 if name == "sum" else 1 / width)
                return append(Step("linear", (source,)), weight)
            if name in _ARITHMETIC and not kwargs and (step := self._arithmetic(name, args)) is not None:
                return append(step)
        called = getattr(func, "__name__", "")
        called = getattr(func.__self__, "__name__", called) if called == "__get__" else called
        raise NotCovered(f"its forward calls {called} in a way that has no layer-by-layer rule")

    def _arithmetic(self, name: str, args: tuple[Any, ...]) -> Step | None:
        left = self._index(args[0])
        if name == "neg":
            return Step("sum", (left,), factors=(-1.0,))
        if len(args) != 2:
            return None
        sign = -1.0 if name == "sub" else 1.0
        if isinstance(number := args[1], int | float):
            if name == "pow":
                return Step("activation", (left,), "square") if number == 2 else None
            if name in ("add", "sub"):
                return Step("sum", (left,), factors=(1.0,), offset=sign * number)
            return Step("sum", (left,), factors=(number if name == "mul" else 1 / number,)) if number else None
        right = self._index(args[1])
        if args[0].shape != args[1].shape:
            return None
        if name in ("add", "sub"):
            return Step("sum", (left, right), factors=(1.0, sign))
        if name == "mul":
            if left == right:
                return Step("activation", (left,), "square")
            for value, gate in ((left, right), (right, left)):
                if self._network.steps[gate] == Step("activation", (value,), "sigmoid"):
                    return Step("activation", (value,), "silu")
        return None

    def _constant(self, tensor: Tensor | None) -> Tensor | None:
        if tensor is None:
            return None
        require_ordinary([tensor])
        # The graph also shows what was computed out of sight, in TorchScript say.
        if depends_on(tensor.grad_fn, self._origin):
            raise NotCovered("its forward computes a weight from x")
        if not tensor.is_inference():
            self._constants.append((tensor, tensor._version))
        return tensor


def _same_values(result: Tensor, source: Tensor) -> bool:
    return result.numel() == source.numel() and result.dtype == source.dtype


def _is_simple(index: Any) -> bool:
    """Whether indexing leaves the order of the values alone."""
    parts = index if isinstance(index, tuple) else (index,)
    return all(part is None or part is Ellipsis or isinstance(part, int | slice) for part in parts)


def _over_features(rest: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    dim = rest[0] if rest else kwargs.get("dim")
    return isinstance(dim, int) and dim in (1, -1) and kwargs.keys() <= {"dim", "keepdim"}
