"""Calling an energy once more without leaving a mark on it or on the random state."""

import re
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from types import FunctionType, MethodType
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.overrides import TorchFunctionMode

from scorematch.derivatives import private
from scorematch.derivatives.modes import saving_as_usual

# How many closures, partials and wrappers deep modules are looked for.
_DEPTH = 4
# The names of the functions that overwrite the entries of their first argument.
_IN_PLACE = re.compile(r"(?!requires_grad|detach|(un)?squeeze|t_|transpose)\w*[^_]_|__(setitem|i(and|or|xor|pow))__")

# Two threads must not put back each other's stand-ins.
_lock = threading.RLock()


@contextmanager
def isolated(function: Any, x: Tensor) -> Iterator[None]:
    """Afterwards, torch's random state, overwritten tensors and the function's modules are as they were before."""
    with _lock, ExitStack() as stack:
        stack.enter_context(torch.random.fork_rng([x.device] if x.is_cuda else []))
        stack.enter_context(saving_as_usual())
        modules = {id(module): module for module in _modules_behind(function, _DEPTH)}
        for module in modules.values():
            # A lazy layer's first call changes it for good.
            if not isinstance(module, nn.modules.lazy.LazyModuleMixin):
                stack.enter_context(_with_stand_ins(module))
        with _UndoingWrites(stack):
            yield


class _UndoingWrites(TorchFunctionMode):
    """Notes each write to a tensor that autograd did not compute, to be undone when the stack closes."""

    def __init__(self, stack: ExitStack) -> None:
        super().__init__()
        self._stack = stack

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        target = args[0] if args and _IN_PLACE.fullmatch(getattr(func, "__name__", "")) else kwargs.get("out")
        if isinstance(target, Tensor) and target.grad_fn is None and not target.is_inference():
            # A graph that has saved the tensor would otherwise refuse it for its new version.
            self._stack.enter_context(private.keeping_version(target))
            self._stack.callback(target.data.copy_, target.detach().clone())
        return func(*args, **kwargs)


@contextmanager
def _with_stand_ins(module: nn.Module) -> Iterator[None]:
    """The buffers are swapped for copies, since normalising layers write to theirs out of sight."""
    attributes = dict(vars(module))
    buffers = dict(module.named_buffers(recurse=False, remove_duplicate=False))
    try:
        for name, buffer in buffers.items():
            setattr(module, name, buffer.clone())
        if isinstance(module, DistributedDataParallel):
            # Its own forward may wait for the other processes.
            vars(module)["forward"] = module.module
        yield
    finally:
        for name, buffer in buffers.items():
            setattr(module, name, buffer)
        for name in vars(module).keys() - attributes.keys():
            del vars(module)[name]
        vars(module).update(attributes)


def _modules_behind(value: Any, depth: int) -> Iterator[nn.Module]:
    """The modules that a callable is or holds."""
    if isinstance(value, nn.Module):
        yield from private.submodules(value)
    elif depth > 0:
        for part in _held_by(value):
            yield from _modules_behind(part, depth - 1)


def _held_by(value: Any) -> Iterable[Any]:
    if isinstance(value, partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, MethodType):
        return [value.__self__, *getattr(value.__self__, "__dict__", {}).values()]
    if isinstance(value, FunctionType):
        held = [value.__globals__.get(name) for name in value.__code__.co_names]
        for cell in value.__closure__ or ():
            # A cell may be empty.
            with suppress(ValueError):
                held.append(cell.cell_contents)
        return [*held, *(value.__defaults__ or ())]
    if callable(value) and not isinstance(value, type):
        return list(getattr(value, "__dict__", {}).values())
    return []
