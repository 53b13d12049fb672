"""model.pt and checkpoints: versioned, written atomically, and read without running what they name."""

import os
import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch
from torch import nn

from scorematch.data.preprocessing import Preprocessing
from scorematch.data.tables.atomic import atomic_write
from scorematch.model.building import build_energy, foreign_targets
from scorematch.model.fitted import FittedModel

FORMAT_VERSION = 1
MODEL_FILE = "model.pt"


def write_payload(kind: str, payload: dict[str, Any], path: Path) -> None:
    with atomic_write(path) as file:
        try:
            torch.save({"format": f"scorematch-{kind}", "version": FORMAT_VERSION, **payload}, file)
        except RuntimeError as error:
            # torch's zip writer hides a failed write, such as a full disk's, behind an error of its own.
            raise (error.__context__ if isinstance(error.__context__, OSError) else error) from None


def read_payload(kind: str, path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise FileNotFoundError(f"There is no {kind} at {path}. Give a run folder, or the {MODEL_FILE} in one.")
    try:
        # torch.load does not check the archive's checksums.
        with zipfile.ZipFile(path) as archive:
            if damaged := archive.testzip():
                raise zipfile.BadZipFile(damaged)
        payload = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise ValueError(f"{path} holds Python objects, so it is no scorematch {kind} and was not opened.") from None
    except (zipfile.BadZipFile, RuntimeError, EOFError, OSError) as error:
        if isinstance(error, PermissionError):
            raise
        raise ValueError(f"{path} is truncated, damaged or no scorematch {kind}. Copy it again.") from error
    if not isinstance(payload, dict) or payload.get("format") != f"scorematch-{kind}":
        raise ValueError(f"{path} is no scorematch {kind}. Give a run folder, or the {MODEL_FILE} in one.")
    if payload.get("version") != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {payload.get('version')}, and this scorematch reads up to "
            f"{FORMAT_VERSION}. Upgrade scorematch."
        )
    return payload


def save_model(model: FittedModel, path: str | os.PathLike[str]) -> None:
    steps = model.preprocessing
    tensors = {"low": steps.warp.low, "high": steps.warp.high, "shift": steps.shift, "matrix": steps.matrix}
    payload = {
        "spec": model._spec,
        "state": model.energy.state_dict(),
        "preprocessing": {**tensors, "method": steps.method},
        "columns": model.columns,
        "named": model._named,
        "starts": model.starts,
        "metrics": model.metrics,
    }
    write_payload("model", payload, Path(path))


def load(path: str | os.PathLike[str], energy: nn.Module | None = None, trust: bool = False) -> FittedModel:
    """Open a ``model.pt``, or the one in a run folder, on the CPU.

    Args:
        energy: For a model of your own class, an instance to load the weights into.
        trust: Or else, consent to import and call the class that the file names.
    """
    path = Path(path).expanduser()
    path = path / MODEL_FILE if path.is_dir() else path
    payload = read_payload("model", path)
    spec = payload["spec"]
    if energy is None:
        energy = _rebuilt(spec, path, trust)
    energy.to(payload["starts"].dtype)
    load_weights(energy, payload["state"], path)
    preprocessing = Preprocessing(**payload["preprocessing"])
    model = FittedModel(energy, preprocessing, payload["columns"], payload["named"], payload["starts"], spec)
    model.metrics = payload["metrics"]
    return model.eval()


def load_weights(energy: nn.Module, state: dict[str, Any], source: Path | str) -> None:
    try:
        energy.load_state_dict(state)
    except RuntimeError as error:
        detail = str(error).splitlines()[-1].strip()
        raise ValueError(
            f"The weights in {source} do not fit this {type(energy).__name__}: {detail} Build it as it was trained."
        ) from None


def _rebuilt(spec: dict[str, Any] | None, path: Path, trust: bool) -> nn.Module:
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
    with torch.random.fork_rng(devices=[]):
        return build_energy(spec)
