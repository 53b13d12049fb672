"""Objects from ``_target_`` specs, and the rule for which specs a file may name."""

import inspect
import math
import pkgutil
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import nn

import scorematch

# The only classes that a stored file can have built without the user's consent.
_LIBRARY_ENERGIES = (
    "ConvEnergy",
    "CrossValidatedKDE",
    "DeepKernelEnergy",
    "GaussianEnergy",
    "MLPEnergy",
    "MixtureEnergy",
    "MixtureEnsembleEnergy",
    "NoiseConditionalEnergy",
)
_OPTIMIZERS = {name for name, value in vars(torch.optim).items() if inspect.isclass(value)}
_TRUSTED = {f"scorematch.{name}" for name in _LIBRARY_ENERGIES} | {f"torch.optim.{name}" for name in _OPTIMIZERS}

Spec = dict[str, Any]


def foreign_targets(spec: Any) -> Iterator[str]:
    """Every name in a spec that is neither one of the library's energies nor one of torch's optimisers."""
    if isinstance(spec, Mapping):
        if "_target_" in spec and str(spec["_target_"]) not in _TRUSTED:
            yield str(spec["_target_"])
        spec = list(spec.values())
    if isinstance(spec, list | tuple):
        for item in spec:
            yield from foreign_targets(item)


def resolve(name: Any, key: str) -> Callable[..., Any]:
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
    """Call each ``_target_`` with its sibling keys, innermost first. ``_args_`` holds positional arguments."""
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
        cause = str(error).splitlines()[0].rstrip(".") if str(error) else type(error).__name__
        raise ValueError(f"Cannot build {spec['_target_']} from the {key}.* keys: {cause}.") from error


def complete_energy_spec(spec: Spec, shape: tuple[int, ...]) -> Spec:
    """Fill in ``dim`` or ``shape`` from the data, and pin a library energy's defaults for later releases."""
    target = resolve(spec.get("_target_"), "model._target_")
    parameters = inspect.signature(target).parameters
    from_data = {"dim": math.prod(shape), "shape": list(shape)}
    spec = dict(spec)
    for name in from_data.keys() & parameters.keys():
        if spec.setdefault(name, from_data[name]) != from_data[name]:
            raise ValueError(f"model.{name} is {spec[name]}, but the data need {from_data[name]}. Leave it out.")
    for name in _LIBRARY_ENERGIES:
        if target is getattr(scorematch, name):
            if "dim" in parameters and len(shape) > 1:
                raise ValueError(f"{name} takes flat rows, not rows of shape {shape}. Use model=conv, or flatten them.")
            defaults = {key: p.default for key, p in parameters.items() if p.default is not p.empty}
            plain = {key: list(value) if isinstance(value, tuple) else value for key, value in defaults.items()}
            return {**plain, **spec, "_target_": f"scorematch.{name}"}
    return spec


def build_energy(spec: Spec) -> nn.Module:
    energy = build(spec, "model")
    if not isinstance(energy, nn.Module):
        raise TypeError(f"model._target_ must give a torch.nn.Module, not a {type(energy).__name__}.")
    return energy
