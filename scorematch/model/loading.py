"""Opening a stored model."""

import os
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from scorematch.batch import Batch
from scorematch.data.conditions import Conditions
from scorematch.data.degrees import LatitudeLongitude
from scorematch.data.preprocessing import Preprocessing
from scorematch.data.relations import Relations
from scorematch.energies.conditional import ConditionalEnergy
from scorematch.inference.density import given_keyword
from scorematch.inputs import input_dtype
from scorematch.model.building import Spec, build, foreign_targets
from scorematch.model.fitted import FittedModel
from scorematch.model.storage import MODEL_FILE, load_weights, read_payload, rebuild_energy
from scorematch.rules.domains import Domain, require_domain

_ADDED_IN_FORMAT_2 = {"conditions": None, "starts_given": None, "joined": 0, "domain": None, "source_columns": None}
_ADDED_IN_FORMAT_3 = {"diffusion": False, "degrees": None, "relations": None, "whole_values": None, "held_out": None}


def load(
    path: str | os.PathLike[str], energy: nn.Module | None = None, trust: bool = False, domain: Domain | None = None
) -> FittedModel:
    """Open a model that a run or ``FittedModel.save`` wrote, from this release or any earlier one.

    By default this runs no code that the file names: it builds only scorematch's own energies and domains. A model
    with a class or a function of yours needs either the object itself, or ``trust=True``.

    Args:
        path: A ``model.pt``, or a run's folder.
        energy: For a model of your own class, an instance to load the weights into.
        trust: Whether to import and call the classes and functions that the file names. That can run any code on
            this machine, so set it only for a file whose author you trust.
        domain: For a model on a domain that holds code of your own, that domain.

    Returns:
        The model, on the CPU and in evaluation mode.

    Raises:
        FileNotFoundError: If there is no model at ``path``.
        ValueError: If the file is damaged or from a later release, or needs ``energy``, ``domain`` or ``trust``.

    Example:
        >>> import tempfile
        >>> import torch
        >>> import scorematch as sm
        >>> model = sm.fit(torch.randn(100, 2), overrides=["model=gaussian", "trainer.max_steps=0"])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     model.save(f"{folder}/model.pt")
        ...     load(folder).columns
        ['x0', 'x1']
    """
    path = Path(path).expanduser()
    if path.is_dir():
        path = path / MODEL_FILE
    stored: dict[str, Any] = _ADDED_IN_FORMAT_2 | _ADDED_IN_FORMAT_3 | read_payload("model", path)
    domain = require_domain(domain) or _domain(stored["domain"], path, trust)
    if energy is None:
        energy = _energy(stored["spec"], path, trust)
    elif stored["joined"] and not isinstance(energy, ConditionalEnergy):
        # The user's module was trained on rows joined with this many columns of conditions.
        energy = ConditionalEnergy(energy, stored["joined"])
    if input_dtype(energy) != stored["starts"].dtype:
        energy.to(stored["starts"].dtype)
    load_weights(energy, stored["state"], path)
    model = FittedModel(
        energy,
        Preprocessing(**stored["preprocessing"]),
        stored["columns"],
        stored["named"],
        stored["starts"],
        stored["spec"],
        conditions=stored["conditions"] and Conditions.from_state(stored["conditions"]),
        starts_given=stored["starts_given"],
        domain=domain,
        source_columns=stored["source_columns"],
        diffusion=stored["diffusion"],
        degrees=stored["degrees"] and LatitudeLongitude(**stored["degrees"]),
        relations=stored["relations"] and Relations(**stored["relations"]),
        whole_values=stored["whole_values"],
        held_out=stored["held_out"] and _batch(*stored["held_out"]),
    )
    model.metrics = stored["metrics"]
    return model.eval()


def _batch(x: Tensor, given: Tensor | None, weights: Tensor | None) -> Batch:
    return Batch(x, given_keyword(given), weights)


def _energy(spec: Spec | None, path: Path, trust: bool) -> nn.Module:
    if spec is None:
        raise ValueError(
            f"{path} holds the weights of a module that was passed to fit. Build one like it, "
            "and call sm.load(path, energy=module)."
        )
    if not trust and (foreign := next(foreign_targets(spec), None)):
        raise ValueError(
            f"{path} names {foreign}, which is not one of scorematch's energies, so it was not imported. Pass the "
            "module, as sm.load(path, energy=module), or opt in with trust=True (trust=true in a command)."
        )
    return rebuild_energy(spec)


def _domain(spec: Spec | None, path: Path, trust: bool) -> Domain | None:
    if spec is not None and "_target_" not in spec:
        raise ValueError(
            f"The model in {path} lives on a domain that holds code of your own, which is not stored. "
            "Pass it, as sm.load(path, domain=...)."
        )
    if not trust and next(foreign_targets(spec), None):
        raise ValueError(
            f"The domain in {path} names code of your own, which was not imported. Pass it, as "
            "sm.load(path, domain=...), or opt in with trust=True (trust=true in a command)."
        )
    return require_domain(build(spec, "domain"))
