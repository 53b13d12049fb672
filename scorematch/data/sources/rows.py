"""Raw rows as the sources read them, and the conditions and weights that a caller passes beside them."""

import hashlib
import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from scorematch.batch import Batch
from scorematch.data.condition_columns import Columns, condition_columns, placeholders
from scorematch.validators import check_weights

Reading = dict[str, Any]
"""A Dataset's first rows and what else reading them showed, as tensors and plain values. rows.ckpt holds one."""
SampleSync = Callable[[Callable[[], Reading]], Reading]
"""Given a way to read a source's first rows, which may be random, returns the reading that the run goes by."""

MIN_TRAINING_ROWS = 10

# Statistics come from a sample of at most this size, and scans go in chunks of it, to bound memory.
_SAMPLE_ROWS = 50_000
_SAMPLE_VALUES = 2**22


def sample_size(shape: Sequence[int]) -> int:
    """How many rows of this shape to hold in memory at once."""
    affordable = min(_SAMPLE_ROWS, _SAMPLE_VALUES // math.prod(shape))
    return max(MIN_TRAINING_ROWS, affordable)


def require_rows(training: int, total: int, shape: Sequence[int]) -> None:
    """Refuse too few training rows. A table needs more rows than columns, or its columns would be collinear."""
    needed = MIN_TRAINING_ROWS
    if len(shape) == 1:
        needed = max(needed, shape[0] + 2)
    if training < needed:
        raise ValueError(
            f"Too few rows: {training} of {total} are for training, and these columns need at least {needed}. "
            "Add rows, or choose fewer columns with data.columns=[a,b]."
        )


def raw_batch(x: Tensor, positions: np.ndarray | None, given: Columns, weights: np.ndarray | None = None) -> Batch:
    """Rows as every source gives them.

    Args:
        x: Flat float64 rows in the data's own units, of shape (B, d).
        positions: Where each row stands in its source, counted from 0.
        given: The conditions as named columns, not yet encoded. It is empty if there are none.
        weights: One weight a row, of shape (B,).
    """
    conditions = {"given": given} if given else {}
    if weights is None:
        return Batch(x, conditions, None, positions)
    return Batch(x, conditions, torch.from_numpy(weights), positions)


def metadata_batch(count: int, given: Columns, weights: np.ndarray | None) -> Batch:
    """Only the conditions and weights of ``count`` rows, whose values stay on disk or in a Dataset until needed."""
    return raw_batch(torch.empty(count, 0), None, given, weights)


def given_of(rows: Batch) -> Columns:
    """A raw batch's conditions by name, which are empty if it has none."""
    return rows.given or {}


def positions_of(rows: Batch) -> np.ndarray:
    """The positions of rows that a source has read, which always have them."""
    assert rows.positions is not None
    return rows.positions


def weights_of(rows: Batch) -> np.ndarray | None:
    """A raw batch's weights, as an array."""
    if rows.weights is None:
        return None
    return rows.weights.numpy()


def weighted_indices(rows: Batch) -> np.ndarray:
    """The indices of the rows that count, which are those with a weight above 0."""
    if rows.weights is None:
        return np.arange(len(rows))
    return np.flatnonzero(rows.weights.numpy())


def with_condition_codes(rows: Batch) -> Tensor:
    """The rows beside a number for each condition, so that two are equal only if their conditions are too."""
    columns = [rows.x]
    for values in given_of(rows).values():
        if values.dtype == object:
            values = np.array([zlib.crc32(str(label).encode()) for label in values])
        columns.append(torch.tensor(values, dtype=torch.float64)[:, None])
    return torch.cat(columns, 1)


def to_state(rows: Batch) -> dict[str, Any]:
    """A raw batch as tensors and plain values. Stored runs pin these keys and their order."""
    given = {str(name): (values.dtype.str, values.tolist()) for name, values in given_of(rows).items()}
    return {"x": rows.x, "places": torch.tensor(rows.positions), "given": given, "weights": rows.weights}


def from_state(state: Mapping[str, Any]) -> Batch:
    """The inverse of ``to_state``."""
    given = {name: np.array(values, dtype) for name, (dtype, values) in state["given"].items()}
    # The state has plain names, so those that a nameless part of an item gets are known by their spelling.
    made_up = placeholders(len(given))
    if list(given) == made_up:
        given = dict(zip(made_up, given.values(), strict=True))
    weights = state["weights"]
    if weights is not None:
        weights = weights.numpy()
    return raw_batch(state["x"], state["places"].numpy(), given, weights)


def as_names(given: Any) -> list[str] | None:
    """``given`` as names of columns, or None if it holds values. Labels repeat in a list, and names do not."""
    if isinstance(given, str):
        return [given]
    if not isinstance(given, list | tuple):
        return None
    if all(isinstance(name, str) for name in given) and len(set(given)) == len(given):
        return list(given)
    return None


def carried_columns(given: Any, weights: Any) -> list[str]:
    """The columns that ``given`` and ``weights`` name, which the reader must set aside from those to be modelled."""
    names = as_names(given) or []
    if isinstance(weights, str):
        names.append(weights)
    return names


def holds_values(given: Any) -> bool:
    """Whether ``given`` is the conditions themselves, and does not merely say where they are."""
    return given is not None and not isinstance(given, bool) and as_names(given) is None


def given_values(given: Any, count: int, name: str = "given") -> Columns:
    """The conditions that were passed as values, one for each of ``count`` rows."""
    if not holds_values(given):
        return {}
    columns = condition_columns(given)
    found = len(next(iter(columns.values())))
    if found != count:
        raise ValueError(f"{name} has {found} rows, but the data have {count}. Give one condition for each row.")
    return columns


def weight_values(weights: Any, count: int, name: str = "weights") -> np.ndarray:
    """One checked weight for each of ``count`` rows, of which the largest is 1."""
    values = check_weights(name, weights, count)
    return values / values.max()


def digest_of(*parts: Any) -> str:
    """A hash of arrays, tensors and plain values, and of dicts and lists of them."""
    digest = hashlib.sha256()
    for part in parts:
        digest.update(_as_bytes(part))
    return digest.hexdigest()


def _as_bytes(part: Any) -> bytes:
    if isinstance(part, Tensor):
        part = part.numpy()
    if isinstance(part, np.ndarray):
        # The bytes of an array of objects are addresses, which differ from one process to the next.
        if part.dtype == object:
            return repr(part.tolist()).encode()
        return part.tobytes()
    if isinstance(part, Mapping):
        return digest_of(*part.keys(), *part.values()).encode()
    return repr(part).encode()
