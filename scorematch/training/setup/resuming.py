"""What a resumed run takes from its folder, and what it must find unchanged."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from torch.optim import lr_scheduler

from scorematch.data.sources.rows import Reading, digest_of
from scorematch.model.building import foreign_targets, library_losses
from scorematch.training.config.overrides import RESETTABLE, keys_of
from scorematch.training.run_folder import RunFolder
from scorematch.warning import warn

if TYPE_CHECKING:
    from scorematch.training.setup.arguments import FitArguments

_SCHEDULERS = {f"torch.optim.lr_scheduler.{name}" for name in lr_scheduler.__all__}


def resumed_config(folder: RunFolder, requested: dict[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    """The run's stored config. Of the ``requested`` one, only the keys that find the same data again are taken."""
    config = folder.read_config()
    for key in keys_of(overrides):
        if key in RESETTABLE:
            name = key.removeprefix("data.")
            config["data"][name] = requested["data"][name]
        elif key not in ("resume", "trust"):
            raise ValueError(f"A run resumes with its own config, so {key} cannot be set. Drop it, or start anew.")
    return config


def check_buildable(config: dict[str, Any], trust: bool, arguments: "FitArguments") -> None:
    """Refuse a stored config that lacks a part of the run, or would import code without the user's consent."""
    if arguments.energy is None and not config.get("model"):
        raise ValueError("This run trained a module that was passed to sm.fit. Pass one like it as energy=...")
    if arguments.domain is None and config.get("domain") == {}:
        raise ValueError("This run's domain was passed to sm.fit. Pass it again as domain=...")
    stored_loss = config.get("loss", {})
    if arguments.loss is None and stored_loss == {"rule": "custom"}:
        raise ValueError("This run's loss was passed to sm.fit. Pass it again as loss=...")
    if arguments.loss is not None and stored_loss.get("rule") != "custom":
        raise ValueError("This run was trained by a built-in loss, and resumes with it. Leave out loss=...")
    # What is passed from Python is not built from the config, so it needs no trust.
    passed = {"model": arguments.energy, "domain": arguments.domain, "loss": arguments.loss}
    to_build = {key: section for key, section in config.items() if passed.get(key) is None}
    foreign = foreign_code(to_build)
    if foreign and not trust:
        raise ValueError(f"This run's config names {foreign}, which is not scorematch's. To import it, add trust=true.")


def foreign_code(config: dict[str, Any]) -> str | None:
    """The first piece of code from outside the library that a config would import."""
    allowed = {"None", *_SCHEDULERS, *library_losses()}
    for name in foreign_targets(config):
        if name not in allowed:
            return name
    kernel_function = config.get("loss", {}).get("function")
    region_function = (config.get("domain") or {}).get("distance")
    return kernel_function or region_function or None


def stored_reading(stored: Reading, read: Callable[[], Reading]) -> Reading:
    """A Dataset's first rows as the run began with them, unless the data have clearly changed since."""
    fresh = read()
    if fresh["layout"] != stored["layout"] or fresh["size"] != stored["size"]:
        return fresh
    if digest_of(fresh) == digest_of(stored):
        return stored
    # Rows that differ from one reading to the next are random, so their difference from the stored ones proves nothing.
    is_random = digest_of(fresh) != digest_of(read())
    return stored if is_random else fresh


def warn_if_loss_changed(checkpoint: dict[str, Any], name: str, settings: dict[str, float | str]) -> None:
    """A loss's code cannot be compared, but its name and its plain settings can. Not every checkpoint has them."""
    before = []
    now = []
    if checkpoint.get("loss_name", name) != name:
        before.append(f"the {checkpoint['loss_name']}")
        now.append(f"the {name}")
    for key, value in checkpoint.get("loss_settings", {}).items():
        if repr(settings.get(key, value)) != repr(value):
            before.append(f"{key}={value}")
            now.append(f"{key}={settings[key]}")
    if before:
        warn(
            f"This run began with {', '.join(before)}, and goes on with {', '.join(now)}. Unless the loss is the same, "
            "its validation values cannot be compared with the earlier ones, so start a new run."
        )


def check_same_data(checkpoint: dict[str, Any], fingerprint: str, folder: RunFolder) -> None:
    if checkpoint["fingerprint"] != fingerprint:
        raise ValueError(
            f"The data have changed since the run in {folder.path} began, so it cannot be resumed. Restore them, "
            "with their conditions and weights, point data.path at the original, or start a new run. If an earlier "
            "release began it and modelled a column of ids, list all the run's columns in data.columns=[...]."
        )
