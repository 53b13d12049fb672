"""Watching an energy's forward pass, which runs for real and once a call.

Each call that has a derivative rule is noted as steps. A tensor that such steps computed from x is *followed*.
If the result rests on any other call, autograd carries on from the same pass.
"""

from collections.abc import Callable
from functools import lru_cache
from types import BuiltinFunctionType, FunctionType, MethodDescriptorType, MethodWrapperType
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd.graph import get_gradient_edge, saved_tensors_hooks
from torch.overrides import TorchFunctionMode, redispatch_function

from scorematch.derivatives import private
from scorematch.derivatives.expansion import NotCovered
from scorematch.derivatives.layerwise.functions import Passes
from scorematch.derivatives.layerwise.operations import INPUT, Operation, Step
from scorematch.derivatives.layerwise.roots import Roots

_QUERIES = {Tensor.size, Tensor.dim, Tensor.numel, Tensor.__len__} | {
    getattr(Tensor, name).__get__ for name in ("shape", "ndim", "dtype", "device", "is_nested", "requires_grad")
}
_PLAIN = (Tensor, nn.Parameter)
_NUMPY_NAMES = {"axis": "dim", "keepdims": "keepdim"}
_UNSEEN = "part of it runs out of sight, in a custom autograd Function, TorchScript or a write through a view"


class DerivativeRule(NamedTuple):
    """How one of PyTorch's functions is recorded as steps."""

    apply: Callable[..., Any]
    """``apply(recorder, function, *args, **kwargs)`` computes the result, and records how."""
    always: bool = False
    """Whether it also replaces calls that are not followed, as PyTorch's own derivatives are wrong or missing."""


class _Followed(NamedTuple):
    step: int
    tensor: Tensor
    """Holding it keeps its id unique."""
    node: Any
    """Its node in the autograd graph, which changes when it is written to."""


class Recorder(TorchFunctionMode):
    """Follows the values computed from x of shape (B, d), which must require grad. Without x it follows nothing.

    ``find_derivative_rule`` finds the rule of a function or of its name.
    ``order`` is the highest derivative that is expected.

    Attributes:
        steps: The recorded steps, of which the first is x.
        held: For each step, the tensors of the forward pass that its operation needs later.
        edges: For each curved step, its place in autograd's graph, where its adjoint is read.
        dtypes: Those of the followed values.
        roots: The norms that were computed, whether or not they are followed.
    """

    def __init__(
        self, find_derivative_rule: Callable[[Any, str], DerivativeRule | None], x: Tensor | None = None, order: int = 3
    ) -> None:
        super().__init__()
        self.find_derivative_rule = find_derivative_rule
        self.order = order
        self.passes = Passes()
        self.steps: list[Step] = []
        self.held: list[tuple[Any, ...]] = []
        self.edges: dict[int, Any] = {}
        self.dtypes: set[torch.dtype] = set()
        self.roots = Roots()
        self._calls: list[tuple[Any, ...]] = []
        self._followed: dict[int, _Followed] = {}
        self._causes: dict[Any, str] = {}
        self._constant_nodes: set[Any] = {None}
        self._refusal: str | None = None
        self._saving = private.saving_hooks()
        if x is not None:
            self._origin = get_gradient_edge(x).node
            self._note(Step(INPUT, (), tuple(x.shape)), (), x)

    def follows(self, value: Any) -> bool:
        """Whether this is a tensor that recorded steps computed from x."""
        return id(value) in self._followed

    def record(self, operation: Operation, inputs: list[Any], output: Tensor, *held: Any) -> Tensor:
        """Note that the operation made ``output`` from those of the inputs that depend on x."""
        sources = tuple([self._followed[key].step for key in map(id, inputs) if key in self._followed])
        if sources:
            if not output.is_floating_point() or not output.numel():
                raise NotCovered("makes a tensor that is empty or not real")
            if operation.curved:
                self.edges[len(self.steps)] = get_gradient_edge(output)
            self._note(Step(operation, sources, tuple(output.shape)), held, output)
        return output

    def alias(self, source: Tensor, output: Tensor) -> Tensor:
        """Note that ``output`` has the tangents of ``source``."""
        followed = self._followed.get(id(source))
        if followed is not None:
            self.dtypes.add(output.dtype)
            self._followed[id(output)] = _Followed(followed.step, output, output.grad_fn)
        return output

    def index(self, output: Tensor) -> int:
        """The step that computed a value."""
        self._require_known([output])
        if self._refusal is None and self.follows(output):
            return self._followed[id(output)].step
        raise NotCovered(self._refusal or "its result does not depend on x")

    def signature(self) -> int:
        """A hash of the graph, and of how the calls that rules computed were spelled: their types and keywords.

        Shapes are left out, so that a loop over batches of ever new sizes has one signature.
        """
        kinds = [type(operation) if hasattr(operation, "shape") else operation for operation, _, _ in self.steps]
        return hash((*kinds, *[step.sources for step in self.steps], *self._calls))

    def refuse(self, reason: str) -> None:
        """Stop following. The first reason is the one that ``explain_path`` reports."""
        self._refusal = self._refusal or reason
        self._followed = {}

    def _note(self, step: Step, held: tuple[Any, ...], output: Tensor) -> None:
        self._followed[id(output)] = _Followed(len(self.steps), output, output.grad_fn)
        self.steps.append(step)
        self.held.append(held)
        self.dtypes.add(output.dtype)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _QUERIES:
            return func(*args, **kwargs)
        self._save_as_at_the_start()
        if not torch.is_grad_enabled():
            return func(*args, **kwargs)
        name, in_place = name_of(func)
        if not self.roots or in_place or kwargs or not args:
            return self._call(func, name, in_place, types, args, kwargs)
        result = self.roots.square(self, name, args)
        if result is None:
            result = self._call(func, name, in_place, types, args, kwargs)
            self.roots.follow(self, func, name, args, result)
        return result

    def _call(self, func: Any, name: str, in_place: bool, types: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        rule = self.find_derivative_rule(func, name)
        tensors = _tensors(args, kwargs)
        followed = not self._followed.keys().isdisjoint(map(id, tensors))
        if followed:
            self._require_known(tensors)
            # That check may have stopped following them.
            followed = not self._followed.keys().isdisjoint(map(id, tensors))
        cause = "which has no rule"
        if rule is not None and (followed or rule.always) and _are_plain(tensors):
            spelling = map(type, (*args, *kwargs.values()))
            self._calls.append((rule, *kwargs, *spelling, *[tensor.dtype for tensor in tensors]))
            try:
                if in_place or kwargs.get("inplace"):
                    return self._apply_in_place(rule, getattr(Tensor, name, func), args, kwargs)
                options = {_NUMPY_NAMES.get(key, key): value for key, value in kwargs.items()} if kwargs else kwargs
                return rule.apply(self, func, *args, **options)
            except (NotCovered, TypeError, ValueError, IndexError, ArithmeticError, RuntimeError):
                # If the call itself is at fault, PyTorch says why.
                cause = "in a way that has no rule"
        if _is_wrapper(func):
            with self:
                return redispatch_function(func, types, args, kwargs)
        result = func(*args, **kwargs)
        if followed:
            reason = f"it calls {name or getattr(func, '__name__', func)}, {cause}"
            if func is Tensor.register_hook:
                self.refuse(reason)
            # The call matters only if the energy's result rests on it, so for now its outputs are just marked.
            outputs = (result, args[0]) if in_place or result is None else (result,)
            for tensor in _tensors(outputs, {}):
                self._causes.setdefault(tensor.grad_fn, reason)
        return result

    def _apply_in_place(self, rule: DerivativeRule, func: Any, args: Any, kwargs: dict[str, Any]) -> Tensor:
        """Record the out-of-place call on a copy, and write its result back."""
        target = args[0]
        options = {key: value for key, value in kwargs.items() if key != "inplace"}
        before = self.alias(target, target.clone())
        result = rule.apply(self, func, *(before if arg is target else arg for arg in args), **options)
        if result.shape != target.shape:
            raise NotCovered("cannot broadcast in place")
        return self.alias(result, target.copy_(result))

    def _require_known(self, tensors: list[Tensor]) -> None:
        """Stop following if one of the tensors depends on x in a way that was not recorded."""
        for tensor in tensors:
            followed = self._followed.get(id(tensor))
            node = tensor.grad_fn
            if followed is not None and followed.node is node:
                continue
            self._followed.pop(id(tensor), None)
            if node in self._constant_nodes:
                continue
            # Search autograd's graph below this tensor for x.
            found: list[Any] = [node]
            seen = {node}
            for each in found:
                fresh = {child for child, _ in each.next_functions} - seen - self._constant_nodes
                found += fresh
                seen |= fresh
            if self._origin in seen:
                self.refuse(next((self._causes[each] for each in reversed(found) if each in self._causes), _UNSEEN))
            self._constant_nodes |= seen

    def _save_as_at_the_start(self) -> None:
        """Undo a checkpoint inside the energy, which would run its part again with other operations."""
        hooks = private.saving_hooks()
        if hooks is not None and hooks != self._saving:
            # They form a stack, and the checkpoint's own exit removes these.
            _AS_USUAL.__exit__()
            _AS_USUAL.__enter__()


_AS_USUAL = saved_tensors_hooks(Tensor.detach, lambda tensor: tensor)


def _tensors(args: Any, kwargs: dict[str, Any]) -> list[Tensor]:
    found = []
    for value in (*args, *kwargs.values()):
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, list | tuple):
            found += [item for item in value if isinstance(item, Tensor)]
    return found


def _are_plain(tensors: list[Tensor]) -> bool:
    if torch.compiler.is_compiling():
        # These are the compiler's stand-ins, and the real tensors have passed.
        return True
    return all(type(tensor) in _PLAIN and tensor.layout is torch.strided for tensor in tensors)


def _is_wrapper(func: Any) -> bool:
    """Whether it is one of PyTorch's Python functions, whose own calls can be watched instead."""
    return isinstance(func, FunctionType) and func.__module__ in ("torch.nn.functional", "torch.functional")


# These share a name with the function that they call, but not its arguments.
_WRAPPERS = {
    *("batch_norm", "instance_norm", "group_norm", "softmax", "log_softmax", "dropout", "unfold"),
    *("einsum", "broadcast_tensors"),
}


@lru_cache(maxsize=4096)
def name_of(func: Any) -> tuple[str, bool]:
    """The name of a function of PyTorch's, or "" for any other, and whether it works in place."""
    name = getattr(func, "__name__", "")
    module = getattr(func, "__module__", None) or ""
    if isinstance(func, MethodWrapperType):
        return getattr(func.__self__, "__name__", ""), False
    if module.endswith("ops.aten"):
        name = name.partition(".")[0]
    elif not isinstance(func, BuiltinFunctionType | MethodDescriptorType | FunctionType | type(Tensor.__getitem__)):
        return "", False
    if (module and module.partition(".")[0] != "torch") or (_is_wrapper(func) and name in _WRAPPERS):
        return "", False
    if name in ("t_", "transpose_", "swapaxes_", "swapdims_"):
        # These change a tensor's strides, not its entries.
        return name, False
    if name.endswith("_") and not name.endswith("__"):
        return name[:-1], True
    return name, False
