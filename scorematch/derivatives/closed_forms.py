"""Deciding whether an energy's own ``expand`` still describes it."""

import inspect
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from torch import nn

from scorematch.derivatives import private
from scorematch.derivatives.expansion import ClosedForm, Composite, Expansion, NotCovered

# Overriding these cannot change what the energy computes.
_HARMLESS = frozenset({"__init__", "__repr__", "extra_repr", "initialize", "objective", "refit", "review", "sample"})
# The containers only hold tensors, and refuse to be called.
_PLAIN_CALLS = (nn.Module.__call__, nn.ParameterList.__call__, nn.ParameterDict.__call__)


class Author(NamedTuple):
    cls: type
    """The class that wrote ``expand``."""
    declared: bool
    """Whether it is known to be a closed form. Otherwise what it returns decides."""


@lru_cache(maxsize=256)
def author(cls: type) -> Author | None:
    """Where the closed form that ``cls`` has or inherits was written.

    ``expand`` is a common name. It is surely the hook if its class lists ``ClosedForm`` as a base or it returns a type
    of ``Expansion``, and may be if its argument is called x or its return type cannot be looked up.
    """
    for base in cls.__mro__:
        if base is not ClosedForm and inspect.isfunction(method := vars(base).get("expand")):
            signature = inspect.signature(method)
            returns = signature.return_annotation
            if isinstance(returns, str):
                try:
                    # As typing.get_type_hints does, which would also fail on the arguments' types.
                    returns = eval(returns, inspect.unwrap(method).__globals__)
                except Exception:
                    return Author(base, False)
            if ClosedForm in base.__mro__ or (isinstance(returns, type) and issubclass(returns, Expansion)):
                return Author(base, True)
            if Expansion in getattr(returns, "__args__", ()) or list(signature.parameters)[1:2] == ["x"]:
                return Author(base, False)
    return None


@lru_cache(maxsize=256)
def _is_composite(cls: type) -> bool:
    return issubclass(cls, Composite)


def parts(energy: Any) -> list[Any]:
    """The energies that a composite's ``expand`` hands to ``paths.expand``."""
    cls: type = type(energy)
    return list(energy.parts()) if _is_composite(cls) else []


def require_trusted(energy: Any, written_in: type, conditions: dict[str, Any]) -> None:
    """Refuse an energy that computes something other than what its ``expand`` was written for."""
    cls: Any = type(energy)
    methods = _methods(written_in)
    for name in methods.intersection(getattr(energy, "__dict__", ())):
        raise NotCovered(f"{name} is replaced on an instance of {cls.__name__}")
    for base in cls.__mro__:
        if base not in written_in.__mro__:
            for name in sorted(methods.intersection(vars(base))):
                if inspect.getattr_static(cls, name) is vars(base)[name]:
                    raise NotCovered(f"{cls.__name__} overrides {written_in.__name__}.{name}")
    if conditions and not _accepts(written_in, tuple(conditions)):
        raise NotCovered(f"{cls.__name__}.expand does not take the conditions {', '.join(conditions)}")
    if isinstance(energy, nn.Module):
        _require_unaltered(_outside(energy, {id(part) for part in parts(energy)}))


@lru_cache(maxsize=256)
def _methods(cls: type) -> frozenset[str]:
    """The methods and properties that the value of the energy may rest on."""
    names = {"forward", "__call__"}
    for base in cls.__mro__:
        if base not in nn.Module.__mro__:
            names |= {name for name, value in vars(base).items() if callable(value) or isinstance(value, property)}
    return frozenset(names - _HARMLESS)


@lru_cache(maxsize=256)
def _accepts(cls: Any, names: tuple[str, ...]) -> bool:
    try:
        inspect.signature(cls.expand).bind(None, None, **dict.fromkeys(names))
    except TypeError:
        return False
    return True


def _outside(module: nn.Module, excluded: set[int]) -> Iterator[nn.Module]:
    """The module and its descendants, less the parts, which answer for themselves."""
    yield module
    for child in module.children():
        if id(child) not in excluded:
            yield from _outside(child, excluded)


def _require_unaltered(modules: Iterator[nn.Module]) -> None:
    """Refuse modules whose call does more than their class's ``forward``."""
    if private.has_global_hooks():
        raise NotCovered("global module hooks are registered")
    for module in modules:
        if private.has_hooks(module):
            raise NotCovered(f"{type(module).__name__} has hooks")
        if "forward" in module.__dict__:
            raise NotCovered(f"forward is replaced on an instance of {type(module).__name__}")
        if type(module).__call__ not in _PLAIN_CALLS:
            raise NotCovered(f"{type(module).__name__} has its own __call__")
