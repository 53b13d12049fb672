"""The one place where a user's object is asked for its optional methods.

Hooks need no base class, and have common names such as ``initialize`` or ``sample``. So a name alone proves
nothing: an attribute is a hook only if it can be called in the way that its protocol declares.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, SupportsFloat, TypeGuard, TypeVar

from torch import nn

from scorematch.warning import warn

Result = TypeVar("Result")
Hooked = TypeVar("Hooked")

_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


def implements(owner: object, protocol: Callable[..., Hooked]) -> TypeGuard[Hooked]:
    """Whether ``owner`` has the hook that ``protocol`` declares. Use it in place of ``isinstance``.

    A method must take the protocol's arguments, and an attribute must have the protocol's type. A method whose
    arguments start like the hook's, but do not fit, was probably meant as one, and gets a warning.

    Example:
        >>> from scorematch.energies.protocols import Initializable
        >>> class Network(nn.Module):
        ...     def initialize(self): ...
        >>> implements(Network(), Initializable)
        False
    """
    name, declared = _declaration(protocol)
    found = getattr(owner, name, None)
    if found is None:
        return False
    if not isinstance(declared, inspect.Signature):
        return isinstance(found, declared)
    if not callable(found) or _is_torch_layer(found):
        return False
    signature = _signature(found)
    if signature is None or _fits(signature, declared, owner):
        return True
    if list(signature.parameters)[:1] == list(declared.parameters)[:1]:
        warn(
            f"{type(owner).__name__}.{name}({', '.join(signature.parameters)}) is not called, because the hook of "
            f"that name is {name}({', '.join(declared.parameters)}). Give it those arguments, or another name."
        )
    return False


def accepts(function: Callable[..., Any], argument: str, *, by_name: bool = False) -> bool:
    """Whether a function or a module takes this keyword argument. With ``by_name``, ``**kwargs`` does not count."""
    signature = _signature(function)
    if signature is None:
        return False
    if argument in signature.parameters:
        return True
    kinds = [parameter.kind for parameter in signature.parameters.values()]
    return not by_name and inspect.Parameter.VAR_KEYWORD in kinds


def with_given(hook: Callable[..., Result], given: Any) -> Callable[..., Result]:
    """The hook with ``given`` filled in, if there are conditions and it takes them."""
    if given is None or not accepts(hook, "given"):
        return hook
    return functools.partial(hook, given=given)


@functools.cache
def _declaration(protocol: Any) -> tuple[str, Any]:
    """The name of a protocol's only member, and its type or, for a method, its signature without ``self``."""
    for name, kind in inspect.get_annotations(protocol).items():
        # NumPy's and torch's scalars will do for Python's.
        if kind in (float, bool):
            return name, SupportsFloat
        return name, kind
    name = next(name for name in vars(protocol) if not name.startswith("_"))
    return name, _signature_of_method(getattr(protocol, name))


def _is_torch_layer(value: object) -> bool:
    """Whether this is a part of the network, such as ``self.objective = nn.MSELoss()``."""
    return isinstance(value, nn.Module) and type(value).__module__.startswith("torch.")


def _signature(function: Callable[..., Any]) -> inspect.Signature | None:
    """None for a compiled function that does not tell."""
    if isinstance(function, nn.Module) and type(function).__call__ is nn.Module.__call__:
        function = function.forward
    try:
        if inspect.ismethod(function):
            return _signature_of_method(function.__func__)
        return inspect.signature(function)
    except (TypeError, ValueError):
        return None


@functools.lru_cache(maxsize=512)
def _signature_of_method(function: Callable[..., Any]) -> inspect.Signature:
    """Cached, since some hooks are looked up at every step."""
    return inspect.signature(functools.partial(function, None))


def _condition_names(energy: Any) -> list[str]:
    """The energy's arguments after its first, which is the rows."""
    signature = _signature(energy) if callable(energy) else None
    if signature is None:
        return []
    return list(signature.parameters)[1:]


def _fits(signature: inspect.Signature, declared: inspect.Signature, owner: Any) -> bool:
    """Whether a call as declared would work. Arguments with a default are passed by name, and the others in order."""
    in_order = [parameter for parameter in declared.parameters.values() if parameter.default is parameter.empty]
    by_name = [name for name, parameter in declared.parameters.items() if parameter.default is not parameter.empty]
    positional = [parameter for parameter in signature.parameters.values() if parameter.kind in _POSITIONAL]
    for wanted, found in zip(in_order, positional, strict=False):
        # initialize(self, mean=0.0, std=1.0) could be called with two tensors, but it is not asking for rows.
        if wanted.annotation is not int and isinstance(found.default, int | float | str):
            return False
    # A hook may also ask for the conditions that its energy takes.
    for name in list(signature.parameters)[len(in_order) :]:
        if name == "given" or name in _condition_names(owner):
            by_name.append(name)
    try:
        signature.bind(*in_order, **dict.fromkeys(by_name))
    except TypeError:
        return False
    return True
