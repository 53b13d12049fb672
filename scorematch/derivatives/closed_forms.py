"""Deciding whether an energy's own ``expand`` still describes it."""

import inspect
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from torch import nn

from scorematch.derivatives.layerwise.modules import require_unaltered
from scorematch.derivatives.layerwise.network import NotCovered

# Overriding these cannot change what the energy computes.
_HARMLESS = frozenset({"__init__", "__repr__", "extra_repr", "initialize", "objective", "refit", "sample"})


@lru_cache(maxsize=256)
def author(cls: type) -> type | None:
    """The class that wrote the closed form which ``cls`` has or inherits.

    ``expand`` is a common name, so outside this package it counts only if annotated ``-> Expansion``.
    """
    for base in cls.__mro__:
        if inspect.isfunction(method := vars(base).get("expand")):
            returns = str(method.__annotations__.get("return"))
            if base.__module__.startswith("scorematch.") or "Expansion" in returns:
                return base
    return None


def parts(energy: Any) -> list[Any]:
    """The energies that a composite's ``expand`` hands to ``paths.expand``."""
    return list(energy.parts()) if hasattr(type(energy), "parts") else []


def require_trusted(energy: Any, conditions: dict[str, Any]) -> None:
    """Refuse an energy that computes something other than what its ``expand`` was written for."""
    cls: Any = type(energy)
    written_in = author(cls)
    assert written_in is not None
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
        require_unaltered(_outside(energy, {id(part) for part in parts(energy)}))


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
    for child in module._modules.values():
        if child is not None and id(child) not in excluded:
            yield from _outside(child, excluded)
