"""model.pt and checkpoints: versioned, written atomically, and read without running what they name."""

import io
import pickle
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from scorematch.model.building import Spec, build_energy, foreign_targets
from scorematch.tables.atomic import atomic_write

# Version 2 adds conditions, the domain and the source's columns. Version 3 adds diffusion models, degrees,
# dependent columns and held-out rows.
FORMAT_VERSION = 3
MODEL_FILE = "model.pt"


def write_payload(kind: str, payload: dict[str, Any], path: Path) -> None:
    """Replace the file only with one that is known to open."""
    try:
        content = _serialized({"format": f"scorematch-{kind}", "version": FORMAT_VERSION, **payload})
    except _Unreadable:
        raise TypeError(
            f"{path} was not written, as {_culprit(payload, kind)}, which could not be opened safely again. "
            "Keep to tensors, numbers, strings, lists and dicts."
        ) from None
    with atomic_write(path) as file:
        file.write(content)


class _Unreadable(Exception):
    pass


def _serialized(value: Any) -> bytes:
    buffer = io.BytesIO()
    try:
        torch.save(value, buffer)
        torch.load(io.BytesIO(buffer.getvalue()), map_location="cpu", weights_only=True)
    except (pickle.PickleError, AttributeError, TypeError) as error:
        raise _Unreadable from error
    return buffer.getvalue()


def _culprit(value: Any, name: str) -> str:
    """Says which entry of a payload cannot be read back."""
    entries = value.items() if isinstance(value, Mapping) else ()
    for key, item in entries:
        try:
            _serialized(item)
        except _Unreadable:
            return _culprit(item, f"{name}[{key!r}]")
    return f"{name} holds a {type(value).__name__}"


def plain(value: Any) -> Any:
    """The same, with Python's numbers and lists in place of NumPy's."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, dict):
        return {plain(key): plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    return value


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
    if payload.get("version") not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{path} has format version {payload.get('version')}, and this scorematch reads up to "
            f"{FORMAT_VERSION}. Upgrade scorematch."
        )
    return payload


def rebuild_energy(spec: Spec) -> nn.Module:
    """An energy for stored weights, which leaves the caller's random state alone."""
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        return build_energy(spec)


def require_rebuildable(spec: Spec | None, state: dict[str, Any], path: Path) -> None:
    """Refuse weights that no longer fit the library energy that their file would name."""
    if spec is not None and not next(foreign_targets(spec), None):
        try:
            load_weights(rebuild_energy(spec), state, path)
        except ValueError as error:
            raise ValueError(
                f"{path} was not written, as the energy's structure has changed since it was built, so it could not "
                "be opened again. Undo the change, such as a compilation, a parametrisation or a new layer."
            ) from error


def load_weights(energy: nn.Module, state: dict[str, Any], source: Path | str) -> None:
    """As ``load_state_dict``, but each tensor takes the dtype that it was stored in."""
    try:
        energy.load_state_dict(state)
        tensors = {name: t for name, t in energy.state_dict(keep_vars=True).items() if isinstance(t, Tensor)}
        for name, tensor in tensors.items():
            if name in state and tensor.dtype != state[name].dtype:
                tensor.data = state[name].to(tensor.device, copy=True)
    except RuntimeError as error:
        detail = str(error).splitlines()[-1].strip()
        raise ValueError(
            f"The weights in {source} do not fit this {type(energy).__name__}: {detail} Build it as it was trained."
        ) from None
