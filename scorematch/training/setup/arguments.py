"""What ``fit`` is handed from Python."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from torch import nn

from scorematch.data.sources.rows import as_names
from scorematch.rules.diffusion import DiffusionLoss, has_diffusion, space_name
from scorematch.rules.domains import Domain, require_domain
from scorematch.rules.domains.boxes import is_box
from scorematch.rules.loss import ScoreMatchingLoss
from scorematch.rules.traits import Loss
from scorematch.training.config.overrides import MOVABLE, diffusion_default, keys_of
from scorematch.training.steps.configured_loss import require_loss


@dataclass(frozen=True)
class FitArguments:
    """The arguments of ``fit`` that are Python objects, and so cannot be written in a config. A command has none."""

    data: Any = None
    val: Any = None
    given: Any = None
    weights: Any = None
    val_given: Any = None
    val_weights: Any = None
    energy: nn.Module | None = None
    domain: Domain | None = None
    loss: Loss | None = None

    def __post_init__(self) -> None:
        if self.energy is not None and not isinstance(self.energy, nn.Module):
            raise TypeError(f"energy must be a torch.nn.Module, not a {type(self.energy).__name__}.")
        require_domain(self.domain)
        if self.loss is not None:
            require_loss(self.loss)

    def implied_overrides(self, overrides: list[str]) -> list[str]:
        """The choices of config groups that these arguments stand for, where the user's overrides make none."""
        keys = set(keys_of(overrides))
        about_loss = sorted(key for key in keys if key.partition(".")[0] in ("loss", "trace"))
        if self.loss is not None and about_loss:
            raise ValueError(
                f"The override {about_loss[0]} would not reach the loss that is passed as loss=. Keep one of the two."
            )
        implied = []
        if self.data is not None and keys.isdisjoint({"data", "resume", "data._target_"}):
            implied.append("data=file")
        if not keys.isdisjoint({"model", "model._target_", "experiment", "resume"}):
            return implied
        if self.energy is not None:
            # A user's module must not be trained by the default model's recipe.
            implied += ["model=custom", "model._target_=null"]
        elif choices := self._diffusion_default(overrides):
            implied += choices
        elif self.domain is not None:
            implied.append(f"model={self.domain.default_model}")
        return implied

    def _diffusion_default(self, overrides: list[str]) -> list[str]:
        # A loss of the user's own would train only the lowest level.
        if self.loss is not None and type(self.loss) not in (ScoreMatchingLoss, DiffusionLoss):
            return []
        is_conditional = self.given is not None and self.given is not False
        if is_box(self.domain) and self.loss is None:
            return diffusion_default(overrides, is_conditional, "box")
        if not has_diffusion(self.domain):
            return []
        if isinstance(self.loss, DiffusionLoss):
            return ["model=diffusion"]
        return diffusion_default(overrides, is_conditional, "none" if self.domain is None else space_name(self.domain))

    def record_in(self, config: dict[str, Any]) -> tuple[dict[str, Any], "FitArguments"]:
        """Write what can be written of these arguments into the config, so that the run's folder records it.

        Returns:
            The new config, and the arguments without the paths and the names of columns that it now holds.
        """
        data_keys, remaining = self._record_data(config["data"])
        config = {**config, "data": data_keys}
        # A section without a _target_ says that the object came from Python, and must be passed again to resume.
        if self.energy is not None:
            config["model"] = {}
        if self.domain is not None:
            config["domain"] = self.domain.spec() or {}
        if self.loss is not None:
            config["loss"] = {"rule": "custom"}
        return config, remaining

    def _record_data(self, data_keys: dict[str, Any]) -> tuple[dict[str, Any], "FitArguments"]:
        data_keys = dict(data_keys)
        remaining = self
        if isinstance(self.data, str | os.PathLike) and data_keys.get("source") == "file":
            data_keys["path"] = self.data
            remaining = replace(remaining, data=None)
        if isinstance(self.val, str | os.PathLike):
            data_keys["val_path"] = self.val
            remaining = replace(remaining, val=None)
        if isinstance(self.given, bool) or as_names(self.given):
            data_keys["given"] = as_names(self.given) or self.given
            remaining = replace(remaining, given=None)
        if isinstance(self.weights, str):
            data_keys["weights"] = self.weights
            remaining = replace(remaining, weights=None)
        # Absolute paths let the run resume from any folder.
        for name in MOVABLE:
            key = name.removeprefix("data.")
            if data_keys.get(key) is not None:
                data_keys[key] = str(Path(str(data_keys[key])).expanduser().absolute())
        return data_keys, remaining
