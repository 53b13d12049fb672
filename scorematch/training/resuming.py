"""Which config a resumed run uses."""

from collections.abc import Sequence
from typing import Any

from scorematch.model.building import foreign_targets
from scorematch.training.reports.run_folder import RunFolder

PATH_KEYS = ("path", "val_path", "test_path")

# Files may have moved. The checkpoint's fingerprint says whether they still hold the same numbers.
_MOVABLE = tuple(f"data.{key}" for key in PATH_KEYS)


def with_data_paths(overrides: Sequence[str]) -> list[str]:
    """Let ``resume=RUN data.path=FILE`` compose, although the default data group has no path."""
    resuming = any(item.startswith("resume=") for item in overrides)
    return [f"++{item}" if resuming and item.partition("=")[0] in _MOVABLE else item for item in overrides]


def resumed_config(
    folder: RunFolder, given: dict[str, Any], overrides: Sequence[str], trust: bool, own_energy: bool
) -> dict[str, Any]:
    config = folder.read_config()
    for key in (override.partition("=")[0].lstrip("+") for override in overrides):
        if key in _MOVABLE:
            config["data"][key.removeprefix("data.")] = given["data"][key.removeprefix("data.")]
        elif key not in ("resume", "trust"):
            raise ValueError(f"A run resumes with its own config, so {key} cannot be set. Drop it, or start anew.")
    if not own_energy and not config.get("model"):
        raise ValueError("This run trained a module that was passed to sm.fit. Pass one like it as energy=...")
    if not trust and (foreign := foreign_code(config, own_energy)):
        raise ValueError(f"This run's config names {foreign}, which is not scorematch's. To import it, add trust=true.")
    return config


def foreign_code(config: dict[str, Any], own_energy: bool = False) -> str | None:
    """The first piece of code from outside the library that a config would import."""
    specs = [config.get("optimizer"), None if own_energy else config.get("model")]
    return next(foreign_targets(specs), None) or config.get("loss", {}).get("function")
