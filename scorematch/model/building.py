"""Objects from ``_target_`` specs, and the rule for which specs a file may name."""

import functools
import inspect
import math
import pkgutil
from collections.abc import Callable, Container, Iterator, Mapping
from typing import Any

import torch
from torch import nn

import scorematch
from scorematch.energies.conditional import ConditionalEnergy
from scorematch.hooks import accepts
from scorematch.inputs import device_of, evaluating, input_dtype
from scorematch.rules.diffusion import space_name
from scorematch.rules.domains import Domain

Spec = dict[str, Any]

DETRENDED = "_detrended_"
"""A key of an energy's spec, and no argument of it. It says that the energy takes residuals in place of rows."""

_OPTIMIZERS = {f"torch.optim.{name}" for name, value in vars(torch.optim).items() if inspect.isclass(value)}
_SIZE_ARGUMENTS = {"dim", "shape", "channels", "given_dim"}
_CONDITIONAL = "scorematch.ConditionalEnergy"


@functools.cache
def library_energies() -> dict[str, type[nn.Module]]:
    """By ``_target_``, the energies that loading a stored file may build without the user's consent.

    They are the exported modules that are built from a size, such as ``dim``. Their other arguments are plain too.
    """
    return {
        name: cls
        for name, cls in _exported(nn.Module).items()
        if not _SIZE_ARGUMENTS.isdisjoint(inspect.signature(cls).parameters)
    }


def library_losses() -> set[str]:
    """The ``_target_`` of each exported loss. A run's config may name one, but a model file has no use for it."""
    return {name for name, cls in _exported(nn.Module).items() if cls.__module__.startswith("scorematch.rules.")}


def _exported(base: type) -> dict[str, Any]:
    """The subclasses of ``base`` in ``scorematch.__all__``, by ``_target_``."""
    found = {f"scorematch.{name}": vars(scorematch).get(name) for name in scorematch.__all__}
    return {name: cls for name, cls in found.items() if inspect.isclass(cls) and issubclass(cls, base)}


@functools.cache
def _trusted() -> set[str]:
    return {*library_energies(), *_exported(Domain), *_OPTIMIZERS}


def foreign_targets(spec: Any) -> Iterator[str]:
    """Every ``_target_`` in a spec that is not a library energy or domain, or one of torch's optimisers."""
    if isinstance(spec, Mapping):
        if "_target_" in spec and str(spec["_target_"]) not in _trusted():
            yield str(spec["_target_"])
        spec = list(spec.values())
    if isinstance(spec, list | tuple):
        for item in spec:
            yield from foreign_targets(item)


def resolve(name: Any, key: str) -> Callable[..., Any]:
    """Import the class or function at a dotted path. ``key`` is the config key to blame in an error."""
    try:
        found = pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise ValueError(
            f"Cannot import {key}={name} ({error}). Give a dotted path such as my_file.MyClass, "
            "from the working folder or an installed package."
        ) from None
    if not callable(found):
        raise TypeError(f"{key}={name} is not a class or a function.")
    return found


def build(spec: Any, key: str, *leading: Any) -> Any:
    """Call each ``_target_`` with its sibling keys, innermost first.

    The outermost call gets the ``leading`` arguments first, and then any positional ones under ``_args_``.
    """
    if isinstance(spec, list):
        return [build(item, key) for item in spec]
    if not isinstance(spec, Mapping):
        return spec
    arguments = {name: build(value, f"{key}.{name}") for name, value in spec.items() if name != "_target_"}
    if "_target_" not in spec:
        return arguments
    target = resolve(spec["_target_"], f"{key}._target_")
    try:
        return target(*leading, *arguments.pop("_args_", ()), **arguments)
    except (TypeError, ValueError, RuntimeError) as error:
        first_line = str(error).partition("\n")[0].rstrip(".")
        cause = first_line or type(error).__name__
        raise ValueError(f"Cannot build {spec['_target_']} from the {key}.* keys: {cause}.") from error


def complete_energy_spec(spec: Spec, shape: tuple[int, ...], given_dim: int = 0, domain: Domain | None = None) -> Spec:
    """Fill in the sizes from the data, and write out a library energy's defaults, which a later release may change.

    With conditions, a library energy that takes none itself is wrapped in a ``ConditionalEnergy``.
    """
    if given_dim and spec.get("_target_") == _CONDITIONAL:
        return _conditional_spec(spec["energy"], shape, given_dim)
    target = resolve(spec.get("_target_"), "model._target_")
    parameters = inspect.signature(target).parameters
    library_name = next((name for name, cls in library_energies().items() if cls is target), None)
    if library_name and given_dim and "given_dim" not in parameters:
        if "dim" not in parameters:
            raise ValueError(f"{target.__name__} takes no conditions. Choose another model.")
        return _conditional_spec(spec, shape, given_dim)

    spec = _with_sizes(spec, parameters, shape, given_dim)
    if library_name is None:
        return spec
    if "space" in parameters:
        space = space_name(domain)
        if spec.setdefault("space", space) != space:
            raise ValueError(f"model.space is {spec['space']}, but the run's domain needs {space}. Leave it out.")
    if "dim" in parameters and len(shape) > 1:
        raise ValueError(
            f"{target.__name__} takes flat rows, not rows of shape {shape}. "
            "Use experiment=images or model=conv, or flatten them."
        )
    return {**_defaults(parameters), **spec, "_target_": library_name}


def _conditional_spec(inner: Spec, shape: tuple[int, ...], given_dim: int) -> Spec:
    """The inner energy takes each row joined with its conditions."""
    if len(shape) == 1:
        shape = (shape[0] + given_dim,)
    return {"_target_": _CONDITIONAL, "energy": complete_energy_spec(inner, shape), "given_dim": given_dim}


def _with_sizes(spec: Spec, arguments: Container[str], shape: tuple[int, ...], given_dim: int) -> Spec:
    sizes: Spec = {"dim": math.prod(shape), "shape": list(shape)}
    if given_dim:
        sizes["given_dim"] = given_dim
    spec = dict(spec)
    for key, size in sizes.items():
        if key not in arguments:
            continue
        spec.setdefault(key, size)
        if spec[key] != size:
            raise ValueError(f"model.{key} is {spec[key]}, but the data need {size}. Leave it out.")
    return spec


def _defaults(parameters: Mapping[str, inspect.Parameter]) -> Spec:
    """The default arguments, with lists for tuples, as YAML would read them back."""
    defaults = {}
    for name, parameter in parameters.items():
        if isinstance(parameter.default, tuple):
            defaults[name] = list(parameter.default)
        elif parameter.default is not parameter.empty:
            defaults[name] = parameter.default
    return defaults


def make_conditional(energy: nn.Module, shape: tuple[int, ...], given_dim: int) -> nn.Module:
    """A module that was passed to ``fit``, in a form that can be called as ``energy(x, given=c)``."""
    if not given_dim or accepts(energy.forward, "given"):
        return energy
    wrapped = ConditionalEnergy(energy, given_dim)
    x = torch.zeros(2, *shape, dtype=input_dtype(energy), device=device_of(energy))
    try:
        with torch.no_grad(), evaluating(energy):
            wrapped(x, x.new_zeros(2, given_dim))
    except (RuntimeError, TypeError, ValueError) as error:
        raise ValueError(
            f"{type(energy).__name__} cannot take conditions. Give it a method forward(x, given), or build it for "
            f"{math.prod(shape) + given_dim} columns: those of x, and then {given_dim} for the conditions."
        ) from error
    return wrapped


def build_energy(spec: Spec) -> nn.Module:
    energy = build({key: value for key, value in spec.items() if key != DETRENDED}, "model")
    if not isinstance(energy, nn.Module):
        raise TypeError(f"model._target_ must give a torch.nn.Module, not a {type(energy).__name__}.")
    return energy
