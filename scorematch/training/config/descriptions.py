"""The description of every config key and group option. ``describe_config`` gathers them all.

Each description has one source:

- A key that is a field of a schema has the docstring under that field. If there is none, it has its entry in the
  docstring of the function that the section is ``forwarded_to``.
- A key beside a ``_target_`` has its entry under "Args:" in that class's docstring.
- A group's option has the comment that its file starts with.
- The few keys of other libraries' classes that our files list are described here.
"""

import inspect
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast, get_args

from omegaconf import OmegaConf

from scorematch.model.building import resolve
from scorematch.schema import Section
from scorematch.training.config.groups import compose_with_hydra, groups_of, options_of, summary_of
from scorematch.training.config.overrides import without_hydra
from scorematch.training.config.settings import CustomLossSettings

# torch's own docstrings count in epochs, whereas a run steps its scheduler at each step or each validation.
_FOREIGN_KEYS = {
    "optimizer.lr": "The learning rate, at its peak after warm-up.",
    "optimizer.weight_decay": "How strongly each step pulls the weights towards 0. auto suits it to the table's size.",
    "optimizer.momentum": "The share of the last update that is carried into the next.",
    "optimizer.fused": "Whether to use torch's fused step. auto uses it where the class and the precision allow.",
    "scheduler.max_lr": "The learning rate at the top of the cycle.",
    "scheduler.cycle_momentum": "Whether the momentum falls while the learning rate rises.",
    "scheduler.factor": "What the learning rate is multiplied by when the validation loss stops falling.",
    "scheduler.patience": "The number of validations without a lower loss that the scheduler waits.",
    "scheduler.threshold_mode": "Whether a gain is measured as abs or rel. rel suits only positive losses.",
    "scheduler.step_size": "The number of optimiser steps between two cuts of the learning rate.",
    "scheduler.gamma": "What the learning rate is multiplied by at each cut.",
    "domain.distance.name": "The dotted path of that function, such as my_file.distance.",
}
_EXPERIMENT = "A whole recipe: several choices and values at once."
# A class in these sections also shows the arguments that its file does not list.
_FULLY_SHOWN = ("model", "domain", "loss")
_FILLED_FROM_DATA = ("dim", "shape", "given_dim")


@dataclass(frozen=True)
class KeyDescription:
    """One key of a config, or one of its sections."""

    name: str
    """The full name, such as "data.batch_size"."""
    value: Any
    """The value under the chosen options, which is "???" if the user must give one. A section has None."""
    text: str
    """The description. It is empty only for a key of a user's own class that has none."""
    is_section: bool = False
    is_listed: bool = True
    """Whether a file lists the key. If none does, an override of it must start with "+"."""


@dataclass(frozen=True)
class GroupDescription:
    """One config group, such as "model"."""

    name: str
    text: str
    options: dict[str, str]
    """Each option's name and description."""
    chosen: str | None


@dataclass(frozen=True)
class ConfigDescription:
    """All that a command's ``--help`` shows."""

    template: str
    """The command's own text, in which $CONFIG stands for the keys and $APP_CONFIG_GROUPS for the groups."""
    groups: list[GroupDescription]
    keys: list[KeyDescription]


def describe_config(config_name: str, schema: type[Section], overrides: Sequence[str] = ()) -> ConfigDescription:
    """Describe a command's groups, and the keys that it has under some choices.

    Args:
        config_name: The command's file in configs/, such as "train".
        schema: The command's schema. Keys that it lacks, and which the command therefore ignores, are left out.
        overrides: Choices and values, such as ``["model=mlp"]``.

    Returns:
        The groups with their options, and the keys in the schema's order, each section before its own keys.

    Example:
        >>> from scorematch.training.config.settings import Settings
        >>> keys = {key.name: key for key in describe_config("train", Settings, ["trace=hutchinson"]).keys}
        >>> keys["trace.probes"].value, keys["trace.probes"].text[:31]
        (1, 'Random directions for each row.')
    """
    config = compose_with_hydra(config_name, overrides)
    values = cast(dict[str, Any], OmegaConf.to_container(without_hydra(config)))

    groups = []
    for group in groups_of(config_name):
        if group == "experiment":
            text = _EXPERIMENT
        elif group in schema.model_fields:
            text = _field_text(schema, group)
        else:
            continue
        options = {option: summary_of(group, option) for option in options_of(group)}
        groups.append(GroupDescription(group, text, options, config.hydra.runtime.choices.get(group)))

    keys: list[KeyDescription] = []
    for name in schema.model_fields:
        if name in values:
            keys += _describe_field(schema, name, values[name])
    return ConfigDescription(config.hydra.help.template, groups, keys)


def _describe_field(schema: type[Section], name: str, value: Any) -> Iterator[KeyDescription]:
    """A top-level key and, if it is a section, the keys in it."""
    text = _field_text(schema, name)
    section_schemas = _section_schemas(schema.model_fields[name].annotation)
    if isinstance(value, Mapping) and value.get("rule") == "custom":
        # A user's key may have the name of a built-in loss's, such as "scale", and another meaning.
        section_schemas = [CustomLossSettings]
    if isinstance(value, Mapping) and (section_schemas or "_target_" in value):
        yield KeyDescription(name, None, text, is_section=True)
        yield from _describe_section(name, value, section_schemas)
    else:
        yield KeyDescription(name, value, text)


def _describe_section(
    section: str, values: Mapping[str, Any], schemas: Sequence[type[Section]] = ()
) -> Iterator[KeyDescription]:
    target = _imported(values.get("_target_"))
    arguments = _documented_arguments(target)
    for key, value in values.items():
        name = f"{section}.{key}"
        if key == "_target_":
            yield KeyDescription(name, value, _target_text(target))
            continue
        text = _schema_text(schemas, key) or _FOREIGN_KEYS.get(name) or arguments.get(key, "")
        if isinstance(value, Mapping) and "_target_" in value:
            yield KeyDescription(name, None, text, is_section=True)
            yield from _describe_section(name, value)
        else:
            yield KeyDescription(name, value, text)
    if target is not None and section in _FULLY_SHOWN:
        for key, default in _defaults(target).items():
            if key not in values and key not in _FILLED_FROM_DATA:
                yield KeyDescription(f"{section}.{key}", default, arguments.get(key, ""), is_listed=False)


def _section_schemas(annotation: Any) -> list[type[Section]]:
    """The schema that a field is annotated with, or those of a union."""
    candidates = [annotation, *get_args(annotation)]
    return [kind for kind in candidates if isinstance(kind, type) and issubclass(kind, Section)]


def _schema_text(schemas: Sequence[type[Section]], key: str) -> str:
    for schema in schemas:
        if key in schema.model_fields:
            return _field_text(schema, key)
        if schema.other_keys:
            return schema.other_keys
    return ""


def _field_text(schema: type[Section], key: str) -> str:
    description = schema.model_fields[key].description
    if description:
        return _plain(description)
    return _documented_arguments(_imported(schema.forwarded_to)).get(key, "")


def _target_text(target: Callable[..., Any] | None) -> str:
    """For one of the library's classes, this includes the first paragraph of its docstring."""
    text = "The dotted path of the class or function to use."
    if target is None or not getattr(target, "__module__", "").startswith("scorematch."):
        return text
    summary = inspect.cleandoc(target.__doc__ or "").partition("\n\n")[0]
    return f"The class. {_plain(summary)}"


def _imported(path: Any) -> Callable[..., Any] | None:
    """What a dotted path names. A path that is still ??? or is wrong must not keep the help from showing."""
    if not path:
        return None
    try:
        return resolve(path, "_target_")
    except (ValueError, TypeError):
        return None


def _defaults(target: Callable[..., Any]) -> dict[str, Any]:
    """The arguments that have a default, with it."""
    try:
        parameters = inspect.signature(target).parameters
    except ValueError:
        return {}
    return {
        name: parameter.default for name, parameter in parameters.items() if parameter.default is not parameter.empty
    }


def _documented_arguments(target: Callable[..., Any] | None) -> dict[str, str]:
    """The entries under "Args:" in the docstring of a function, or in those of a class and its bases."""
    if target is None:
        return {}
    owners = [target]
    if isinstance(target, type):
        owners = [owner for cls in target.__mro__ for owner in (cls, vars(cls).get("__init__")) if owner]
    arguments: dict[str, str] = {}
    for owner in owners:
        arguments = _parse_arguments(owner.__doc__ or "") | arguments
    return arguments


def _parse_arguments(docstring: str) -> dict[str, str]:
    """The entries of a Google-style docstring's "Args:", each as "name: text" or "name (type): text"."""
    entries: dict[str, str] = {}
    is_inside = False
    name = None
    for line in inspect.cleandoc(docstring).splitlines():
        entry = re.match(r" {4}(\w+)(?: \(.*?\))?:(.*)", line)
        if line and not line.startswith(" "):
            is_inside = line in ("Args:", "Attributes:")
            name = None
        elif is_inside and entry:
            name = entry[1]
            entries[name] = entry[2]
        elif name:
            entries[name] += line
    return {name: _plain(text) for name, text in entries.items()}


def _plain(text: str) -> str:
    """The text on one line, without the marks of code font."""
    return " ".join(text.replace("`", "").split())
