"""The one route from what a user passes to the rows that an energy takes."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol, TypeVar, runtime_checkable

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

from scorematch.warning import warn

Result = TypeVar("Result")


@runtime_checkable
class Fitted(Protocol):
    """A model that knows the table that it was fitted to. A module with only some of these members is not one."""

    domain: Any

    def read_rows(self, x: Any) -> Tensor:
        """The columns of x that the model was fitted to, in its order."""

    def read_given(self, x: Any, given: Any = None) -> Mapping[str, np.ndarray] | None:
        """The model's conditions by name, from ``given`` or else from the columns of x. None if it has none."""


class KeptRows(NamedTuple):
    """The rows of a source that can be fitted, with what is needed to trace them back to it."""

    values: Tensor
    columns: list[str]
    positions: np.ndarray | None
    """Where each row stands in the source, or None if all rows were kept."""
    source_rows: int
    """The number of rows in the source."""

    def source_position(self, row: int) -> int:
        """The position in the source of a kept row, which is the one to name in a message."""
        if self.positions is None:
            return row
        return int(self.positions[row])


def is_table(x: Any) -> bool:
    """Whether x has named columns or records, and so needs the table reader."""
    if isinstance(x, list | tuple):
        return bool(x) and isinstance(x[0], Mapping)
    if isinstance(x, np.ndarray):
        return x.dtype.names is not None
    return isinstance(x, str | os.PathLike | Mapping | Dataset) or hasattr(x, "columns")


def as_tensor(x: Any, name: str = "x") -> Tensor:
    """Real numbers, with NaN for masked cells. A floating tensor is kept as it is, and all else becomes float64."""
    if isinstance(x, Tensor):
        if x.is_complex():
            raise _complex_error(name)
        if x.layout != torch.strided:
            x = x.to_dense()
        return x if x.is_floating_point() else x.double()
    try:
        array: Any = _as_masked_array(x)
        if array.dtype.kind in "mM":
            raise TypeError("it holds dates")
        if array.dtype.kind != "c":
            filled = array.astype(np.float64).filled(np.nan)
            return torch.from_numpy(np.array(filled, order="C"))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a tensor, a table or an array of numbers: {error}") from error
    raise _complex_error(name)


def _as_masked_array(x: Any) -> np.ma.MaskedArray:
    is_sparse = hasattr(x, "toarray")
    if is_sparse:
        x = x.toarray()
    elif hasattr(x, "notna") and np.any(x.isna()):
        # NumPy cannot convert pandas's own NA to a float.
        x = x.astype(object).where(x.notna(), np.nan)
    return np.ma.asarray(x)


def _complex_error(name: str) -> TypeError:
    return TypeError(f"{name} is complex. Give its real and imaginary parts as columns, as torch.view_as_real does.")


def as_batch(x: Any, name: str = "x") -> Tensor:
    """A tensor of finite rows, for a function that gives each row a result and so cannot leave any out."""
    if is_table(x) and not _is_numeric_frame(x):
        kept = _read(x, name)
        if kept.positions is not None:
            raise ValueError(f"{name} has missing values, so the results would not line up. Drop or fill those rows.")
        return kept.values
    x = as_tensor(x, name)
    if x.ndim == 0 or x.numel() == 0:
        raise ValueError(f"{name} must be a non-empty batch of rows, not shape {tuple(x.shape)}.")
    if not x.isfinite().all():
        raise ValueError(f"{name} holds NaN, masked or infinite values. Drop or fill those rows.")
    return x


def as_rows(x: Any, name: str = "x", energy: Any = None) -> Tensor:
    """As ``as_batch``, with a vector as one column. An energy that names its ``columns`` gets those, in its order."""
    if isinstance(energy, Fitted):
        x = energy.read_rows(x)
    elif hasattr(x, "columns") or isinstance(x, Mapping):
        x = _select_columns(x, _column_names(energy), name)
    x = as_batch(x, name)
    if x.ndim == 1:
        return x[:, None]
    return x


def _column_names(energy: Any) -> list[str]:
    """The names in ``energy.columns``. There are none if that is something else, such as a count or a layer."""
    columns = getattr(energy, "columns", None)
    is_scalar = getattr(columns, "ndim", 1) == 0
    if is_scalar or isinstance(columns, str | Iterator) or not isinstance(columns, Iterable):
        return []
    names = list(columns)
    if not all(isinstance(name, str) for name in names):
        return []
    return names


def _select_columns(frame: Any, wanted: list[str], name: str) -> Any:
    """The wanted columns in their order. A frame or a dict that has none of these names is taken as it is."""
    labels = {str(label): label for label in getattr(frame, "columns", frame)}
    missing = [column for column in wanted if column not in labels]
    if len(missing) == len(wanted):
        return frame
    if missing:
        raise ValueError(f"{name} lacks columns that the model was fitted to: {', '.join(missing)}.")
    if isinstance(frame, Mapping):
        return {column: frame[labels[column]] for column in wanted}
    return frame[[labels[column] for column in wanted]]


def as_table(x: Any, name: str = "x") -> Tensor:
    """As ``as_rows``, of shape (n, d)."""
    rows = as_rows(x, name)
    _check_flat(rows, name)
    return rows


def as_kept_rows(x: Any, name: str = "x", *, flat: bool = True) -> KeptRows:
    """Rows for a function that fits. Of a table or a masked array, it leaves out what ``fit`` does, and warns.

    The rows have shape (n, d). Without ``flat``, an array may have more axes, and then has no column names.
    """
    if not flat and getattr(x, "ndim", 2) > 2:
        return KeptRows(as_rows(x, name), [], None, len(x))
    if is_table(x):
        kept = _read(x, name)
        _check_flat(kept.values, name)
        return kept
    if not np.ma.is_masked(x):
        values = as_table(x, name)
        return KeptRows(values, _default_names(values), None, len(values))
    has_masked_cell = np.ma.getmaskarray(x).reshape(len(x), -1).any(1)
    warn(f"{name}: Left out {has_masked_cell.sum()} of {len(x)} rows for masked values.")
    positions = np.flatnonzero(~has_masked_cell)
    values = as_table(x[positions], name)
    return KeptRows(values, _default_names(values), positions, len(x))


def _default_names(values: Tensor) -> list[str]:
    return [f"x{column}" for column in range(values.shape[1])]


def _is_numeric_frame(x: Any) -> bool:
    return hasattr(x, "iloc") and all(dtype.kind in "biuf" for dtype in x.dtypes)


def _read(source: Any, name: str) -> KeptRows:
    from scorematch.tables.table import Table, read_table

    # Whoever passes a Table has read it already, and has its notes.
    if isinstance(source, Table):
        table = source
    else:
        table = read_table(source)
        if table.rows is not None or table.columns != table.source_columns:
            warn(f"{name}: {' '.join(table.notes)}")
    values = as_tensor(table.values[:]).reshape(-1, *table.shape)
    return KeptRows(values, table.columns, table.rows, table.source_rows)


def _check_flat(x: Tensor, name: str) -> None:
    if x.ndim != 2:
        raise ValueError(f"{name} must have shape (n, d) or (n,), not {tuple(x.shape)}. Flatten each row.")


def input_dtype(energy: nn.Module) -> torch.dtype:
    """The dtype of the module's first floating-point parameter or buffer, or else torch's default."""
    for tensor in (*energy.parameters(), *energy.buffers()):
        if tensor.is_floating_point():
            return tensor.dtype
    return torch.get_default_dtype()


def device_of(energy: nn.Module) -> torch.device:
    """The device of the module's first parameter, or else torch's default."""
    return next(energy.parameters(), torch.empty(0)).device


def trainable_parameters(owner: object) -> list[nn.Parameter]:
    """The parameters of a module that require a gradient. An energy or a loss that is a plain function has none."""
    if not isinstance(owner, nn.Module):
        return []
    return [weight for weight in owner.parameters() if weight.requires_grad]


def at_either_precision(compute: Callable[[Tensor], Result], x: Tensor) -> Result:
    """``compute(x)``, or the same in the other of float32 and float64 if only that works.

    Only trying can tell: a closure has no parameters to inspect, and a fitted model holds both dtypes.
    """
    try:
        return compute(x)
    except (RuntimeError, TypeError) as first:
        other_dtype = torch.float32 if x.dtype == torch.float64 else torch.float64
        try:
            return compute(x.to(other_dtype))
        except (RuntimeError, TypeError) as second:
            raise first from second


@contextmanager
def evaluating(energy: Any) -> Iterator[None]:
    """Hold a module in evaluation mode, then give each of its parts its own mode back."""
    if not isinstance(energy, nn.Module):
        yield
        return
    modes = {part: part.training for part in energy.modules()}
    try:
        energy.eval()
        yield
    finally:
        for part, training in modes.items():
            part.training = training
