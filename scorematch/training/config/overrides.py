"""Turns overrides as people type them into a plain config, and Hydra's errors into short ones."""

import difflib
import re
import sys
from collections.abc import Sequence
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

from scorematch.hooks import accepts
from scorematch.model.building import resolve
from scorematch.training.config.groups import compose_with_hydra, groups_of, key_origins

# Files may have moved before a run resumes. The checkpoint's fingerprint says whether they hold the same numbers.
MOVABLE = ("data.path", "data.val_path", "data.test_path")
# These let a run go on that began when the reader's defaults chose other columns or categories.
RESETTABLE = (*MOVABLE, "data.columns", "data.categorical")
_PATH_KEYS = {*MOVABLE, "resume", "run", "output", "hydra.run.dir", "hydra.sweep.dir"}
_PUNCTUATION_KEYS = {"data.separator", "data.decimal", "data.thousands"}
# Keys that start like this can be set without a "+", even if no file lists them.
_OPEN = ("trainer.", "logger.", "callbacks.", "scheduler.", "data._target_")
# Keys that start like this do not change the fitted model.
_INCIDENTAL = (
    "trainer.enable_",
    "trainer.log_",
    "callbacks.figures",
    "callbacks.check_likelihood",
    "logger",
    "data.path",
)
_THEOREM_1_LOSSES = ("hyvarinen", "logcosh", "radial", "kernel")
# Arguments that only the stack has. A program that sets one, and names no model, means the stack.
_STACK_KEYS = {f"model.{name}" for name in ("include", "members", "max_components", "steps", "correction")}
# On fewer rows than this, a network that is trained at every level has a lower likelihood than the stack.
CONDITIONAL_DEFAULT = ("model=diffusion", "diffusion.min_rows=2000")


def quote_literals(overrides: Sequence[str], sweeping: bool = False) -> list[str]:
    """Quote paths and separators, whose accents, brackets and commas Hydra's grammar would reject or split."""
    return [_quoted(override, sweeping) for override in overrides]


def _quoted(override: str, sweeping: bool) -> str:
    key, _, value = override.partition("=")
    name = key.lstrip("+")
    if name not in _PATH_KEYS | _PUNCTUATION_KEYS or value in ("", "null"):
        return override
    is_quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    if is_quoted:
        return override
    # Under --multirun, a comma between paths asks for one run with each.
    if sweeping and name in _PATH_KEYS and _is_sweep(override):
        return override
    return f"{key}={QuotedString(value, Quote.single).with_quotes()}"


def _is_sweep(override: str) -> bool:
    try:
        (parsed,) = OverridesParser.create().parse_overrides([override])
    except OverrideParseException:
        return False
    return parsed.is_sweep_override()


def _key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def keys_of(overrides: Sequence[str]) -> list[str]:
    """The key of each override, without its "+" or "~"."""
    return [_key_of(override) for override in overrides]


def swept_keys(overrides: Sequence[str]) -> list[str]:
    """The keys that a Hydra sweep around this run varies, and then the other overridden ones that shape a model."""
    swept = []
    if HydraConfig.initialized():
        command_line = [word for word in sys.argv[1:] if "=" in word and not word.startswith("-")]
        swept = keys_of([override for override in command_line if _is_sweep(override)])
    return swept + [key for key in keys_of(overrides) if key in swept or not key.startswith(_INCIDENTAL)]


def completed(overrides: Sequence[str]) -> list[str]:
    """A run's overrides with the choices that they imply, and with the ``++`` that Hydra needs for an unlisted key."""
    is_resuming = "resume" in keys_of(overrides)
    result = [] if is_resuming else _implied_choices(set(keys_of(overrides)))
    for override in overrides:
        if _may_be_unlisted(override, is_resuming):
            override = f"++{override.lstrip('+')}"
        result.append(override)
    return result


def diffusion_default(overrides: Sequence[str], is_conditional: bool = False, domain: str = "none") -> list[str]:
    """The overrides that give a run the diffusion model, if it names no model and has conditions, a sphere or a torus.

    There are none if the run asks for something that only the config groups' own default can do.

    Args:
        overrides: The user's.
        is_conditional: Whether conditions were passed from Python.
        domain: The domain that was, by the name of its option in the config group.
    """
    values = {_key_of(override): override.partition("=")[2] for override in overrides}
    if not values.keys().isdisjoint({"model", "model._target_", "experiment", "resume", "loss._target_", *_STACK_KEYS}):
        return []
    if values.get("loss", "hyvarinen") not in _THEOREM_1_LOSSES or "loss.log_weight" in values:
        return []
    if values.get("diffusion.enabled", "").lower() == "false" or "domain._target_" in values:
        return []
    domain = values.get("domain", domain)
    if domain in ("sphere", "torus"):
        return ["model=diffusion"]
    is_conditional = is_conditional or values.get("data.given", "null").lower() not in ("null", "false", "[]")
    if domain not in ("none", "box") or not is_conditional:
        return []
    if domain == "box" and any(key.startswith(("model.", "loss.", "preprocessing.")) for key in values):
        # These keys are meant for the box's own network.
        return []
    if any(key.startswith(("model.", "diffusion.")) for key in values):
        return ["model=diffusion"]
    return list(CONDITIONAL_DEFAULT)


def _implied_choices(keys: set[str]) -> list[str]:
    """A user's class must not inherit the default option's arguments, recipe or data."""
    groups = []
    if "experiment" not in keys:
        groups += ["model", "data"]
    groups.append("loss")
    return [f"{group}=custom" for group in groups if f"{group}._target_" in keys and group not in keys]


def _may_be_unlisted(override: str, is_resuming: bool) -> bool:
    if is_resuming:
        # A resumed run is composed with the default data option, which has no paths.
        return override.partition("=")[0] in RESETTABLE
    return _key_of(override).startswith(_OPEN) and not override.startswith("~")


def compose_config(overrides: Sequence[str]) -> dict[str, Any]:
    """The resolved training config."""
    overrides = quote_literals(completed(overrides))
    try:
        config = compose_with_hydra("train", overrides)
    except HydraException as error:
        raise ValueError(short_message(error, "train", overrides)) from None
    return resolved(without_hydra(config))


def without_hydra(config: DictConfig) -> DictConfig:
    """The config without Hydra's own section."""
    return OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])


def resolved(config: DictConfig) -> dict[str, Any]:
    """The config as plain values, with its interpolations filled in. A key that is left at ??? is an error."""
    try:
        return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    except MissingMandatoryValue as error:
        raise ValueError(f"{error.full_key} needs a value: add {error.full_key}=...") from None
    except OmegaConfBaseException as error:
        raise ValueError(f"Bad value for {error.full_key}: {str(error).splitlines()[0]}") from None


def short_message(error: HydraException, config_name: str, overrides: Sequence[str]) -> str:
    """One line on why Hydra could not compose a command's config from these overrides, with the remedy."""
    if isinstance(error, OverrideParseException):
        key = error.override.partition("=")[0]
        return (
            f"Cannot parse {error.override}. Write key=value, and put text with special characters in both "
            f"kinds of quotes: \"{key}='a (b)'\", or for a list \"{key}=['a (b)','c']\"."
        )
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, option = error.missing_cfg_file.rpartition("/")
        message = f"There is no {group}={option}. Choose from {', '.join(error.options)}."
        if "." in option and "custom" in error.options:
            message += f" For your own code, write {group}=custom {group}._target_={option}."
        return message
    # Hydra gives the next two errors no class or attribute of their own. If their text changes, it is shown as it is.
    text = str(error)
    unlisted = re.match(r"Could not override '([^']+)'", text)
    if unlisted:
        key = unlisted[1]
        if _is_class_argument(key, config_name, overrides):
            return f"{key} is not in the config yet. To pass it to the class, write +{key}=..."
        return unknown_key(key, config_name)
    ambiguous = re.match(r"Ambiguous value for argument '([^=]+)=(.*)'", text)
    if ambiguous:
        key, value = ambiguous.groups()
        return f"{key}={value} has a comma. Write {key}=[{value}] for a list, or add --multirun for a sweep."
    return " ".join(text.splitlines()[:2])


def _is_class_argument(key: str, config_name: str, overrides: Sequence[str]) -> bool:
    """Whether the class that these overrides choose for the key's section would get the key, if it had a "+"."""
    section, _, argument = key.partition(".")
    choosing_keys = {*groups_of(config_name), f"{section}._target_"}
    choices = [override for override in overrides if _key_of(override) in choosing_keys]
    try:
        config = compose_with_hydra(config_name, choices)
        target = OmegaConf.select(config, f"{section}._target_")
        if config.hydra.runtime.choices.get(section) == "custom":
            return True
        return target is not None and accepts(resolve(target, key), argument, by_name=True)
    except (HydraException, OmegaConfBaseException, ValueError, TypeError):
        # The choices have a fault of their own, which the user will hear of next.
        return False


def unknown_key(key: str, config_name: str = "train", known: Sequence[str] = ()) -> str:
    """The message for a key that is not in the config, nor among the ``known`` ones."""
    origins = key_origins(config_name)
    if origins.get(key):
        return f"Unknown key {key}. It comes with {' or '.join(origins[key])}."
    close = difflib.get_close_matches(key, {*known, *origins} - {key}, n=1, cutoff=0.85)
    if close:
        return f"Unknown key {key}. Did you mean {close[0]}?"
    if key.startswith(("model.", "optimizer.", "domain.")):
        return f"Unknown key {key}. To pass a new argument to the class, write +{key}=..."
    return f"Unknown key {key}. Run scorematch-{config_name} --help to see the keys."
