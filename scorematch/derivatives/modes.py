"""Working alike under ``no_grad``, ``inference_mode``, autocast and ``torch.compile``."""

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode

from scorematch.derivatives import private

P = ParamSpec("P")
T = TypeVar("T")


@contextmanager
def recording() -> Iterator[None]:
    """Record autograd graphs, even inside ``no_grad`` or ``inference_mode``."""
    if torch.is_grad_enabled() and not torch.is_inference_mode_enabled():
        yield
        return
    with torch.inference_mode(False), torch.enable_grad():
        yield


def saving_as_usual() -> AbstractContextManager[Any]:
    """Autograd keeps what it saves in this block, whatever a checkpoint around the block would do with it."""
    if private.saving_hooks() is None:
        return nullcontext()
    return torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda tensor: tensor)


def ordinary(tensor: Tensor) -> Tensor:
    """The tensor, or a copy that autograd can save if it was made in inference mode."""
    # The compiler cannot ask this of a tensor.
    if not torch.compiler.is_compiling() and tensor.is_inference() and torch.is_grad_enabled():
        return tensor.detach().clone()
    return tensor


def map_tensors(function: Callable[[Tensor], Any], value: Any) -> Any:
    """Apply a function to the tensors in nested lists, tuples and dicts."""
    if isinstance(value, Tensor):
        return function(value)
    if type(value) in (list, tuple):
        return type(value)(map_tensors(function, item) for item in value)
    if type(value) is dict:
        return {key: map_tensors(function, item) for key, item in value.items()}
    return value


class OrdinaryTensors(TorchFunctionMode):
    """Copies tensors made in inference mode as they are used, since autograd cannot save them."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = map_tensors(ordinary, (args, kwargs or {}))
        return func(*args, **kwargs)


def with_ordinary_tensors(compute: Callable[[], T]) -> T:
    """Run ``compute``, and if it fails, again with copies of tensors that were made in inference mode."""
    try:
        return compute()
    except RuntimeError:
        # Any other fault comes again.
        pass
    with OrdinaryTensors():
        return compute()


def autocasts(device: str) -> bool:
    """Whether autocast is on for this type of device. Some types, such as meta, have none to ask about."""
    return torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)


def no_autocast(like: Tensor) -> AbstractContextManager[Any]:
    device = like.device.type
    active = autocasts(device)
    return torch.autocast(device, enabled=False) if active else nullcontext()


def uncompiled(function: Callable[P, T]) -> Callable[P, T]:
    """Stop a caller's ``torch.compile`` at this function, as a compiled graph has no second derivative."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*args, **kwargs)
        return function(*args, **kwargs)

    return call


class _ProcessWide:
    """A setting that all threads share: the first to enter makes it, and the last to leave undoes it."""

    def __init__(self, setting: Callable[[], AbstractContextManager[Any]]) -> None:
        self._setting = setting
        self._lock = threading.Lock()
        self._users = 0
        self._stack = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._stack.enter_context(self._setting())
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._stack.close()


_EAGER = _ProcessWide(lambda: torch.compiler.set_stance("force_eager"))
_PLAIN_ATTENTION = _ProcessWide(lambda: sdpa_kernel(SDPBackend.MATH))
_NO_CUDNN = _ProcessWide(lambda: torch.backends.cudnn.flags(enabled=False))


def unfused(modules: list[nn.Module], x: Tensor, attention: bool = False) -> ExitStack:
    """Switch off what has no second derivative: compiled graphs, cuDNN's RNNs and TorchScript's attention.

    A derivative rule replaces all other fused attention. For a call without the rules, ask for ``attention`` too.
    """
    with ExitStack() as stack:
        if private.compiler_is_loaded() and not torch.compiler.is_compiling():
            stack.enter_context(_EAGER)
        if x.is_cuda and any(isinstance(module, nn.RNNBase) for module in modules):
            stack.enter_context(_NO_CUDNN)
        if attention or any(isinstance(module, torch.jit.ScriptModule) for module in modules):
            stack.enter_context(_PLAIN_ATTENTION)
        return stack.pop_all()
