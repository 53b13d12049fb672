"""DataFrames, arrays, tensors, lists and Datasets as grids."""

import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from scorematch.tables.cells import Column, fill
from scorematch.tables.grid import Grid
from scorematch.tables.labels import align_rows
from scorematch.tables.names import as_option, is_id, listing, tidy
from scorematch.tables.parsing.layout import read_rows
from scorematch.tables.read_options import ReadOptions, check_shape, check_width


def _is(value: Any, module: str, name: str) -> bool:
    """isinstance, without importing a library that the caller has not."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def read_object(source: Any, options: ReadOptions) -> Grid:
    if _is(source, "pandas", "Series"):
        source = source.to_frame()
    if _is(source, "pandas", "DataFrame"):
        return _from_frame(source, options)
    if hasattr(source, "to_pandas"):
        return read_object(source.to_pandas(), options)
    if _is(source, "torch.utils.data", "Dataset"):
        return _from_dataset(source, options)
    if _is(source, "torch.utils.data", "DataLoader"):
        raise TypeError("Expected a table, but got a DataLoader. Pass its .dataset.")
    if isinstance(source, Mapping):
        return _from_mapping(source, options)
    if isinstance(source, Sequence) and not isinstance(source, str | bytes):
        return _from_list(source, options)
    if hasattr(source, "__array__") or hasattr(source, "toarray"):
        return _from_array(_as_array(source), options)
    raise TypeError(f"Expected a path, DataFrame, array, tensor, list or Dataset, but got {type(source).__name__}.")


def _as_array(value: Any) -> np.ndarray:
    if _is(value, "torch", "Tensor"):
        value = value.detach().cpu().to_dense().resolve_conj().resolve_neg()
        # numpy lacks bfloat16 and the 8-bit floats.
        if value.is_floating_point() and value.element_size() < 4:
            value = value.float()
        return value.numpy()
    if isinstance(value, np.ma.MaskedArray):
        if value.dtype.names:
            # Its fields are unmasked one by one, as columns.
            return value
        if value.dtype.kind not in "biufc":
            value = value.astype(object)
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    if hasattr(value, "toarray"):
        return value.toarray()
    return value if isinstance(value, np.memmap) else np.asarray(value)


def _from_array(array: np.ndarray, options: ReadOptions) -> Grid:
    if array.ndim == 0:
        raise ValueError("Expected rows of numbers, but got a single value.")
    if array.dtype.names:
        return _from_columns({name: array[name].ravel() for name in array.dtype.names}, options)
    if array.ndim == 1:
        array = array[:, None]
    check_shape(array.shape, options)
    if array.dtype.kind in "OUST" and array.ndim == 2:
        if array.dtype.kind == "S":
            array = array.astype(str)
        return _from_cells(array.tolist(), options)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"Expected real numbers, but the array holds {array.dtype}.")
    array = array.T if options.transpose else array.view()
    array.flags.writeable = False
    return Grid(array)


def _from_list(rows: Sequence[Any], options: ReadOptions) -> Grid:
    if len(rows) and isinstance(rows[0], Mapping):
        import pandas as pd

        return _from_frame(pd.DataFrame(list(rows)), options)
    arrays = [_as_array(row) if _is(row, "torch", "Tensor") or np.ma.isMaskedArray(row) else row for row in rows]
    try:
        array = np.asarray(arrays)
    except ValueError:
        shapes = [np.asarray(row, dtype=object).shape for row in arrays]
        odd = next((at for at, shape in enumerate(shapes) if shape != shapes[0]), None)
        detail = f": row 0 has shape {shapes[0]} and row {odd} has {shapes[odd]}" if odd else ""
        raise ValueError(f"The rows must all have one shape{detail}.") from None
    if array.dtype.kind == "U":
        # Beside text, numpy has turned the numbers into text too.
        array = np.asarray(arrays, dtype=object)
    return _from_array(array, options)


def _from_cells(rows: list[list[Any]], options: ReadOptions) -> Grid:
    """Rows of mixed cells, such as csv.reader gives, may start with a header."""
    numbered = ((line, ["NA" if cell is None else cell for cell in row]) for line, row in enumerate(rows, 1))
    return read_rows(numbered, options)


def _from_dataset(dataset: Any, options: ReadOptions) -> Grid:
    is_indexed = hasattr(dataset, "__len__") and not _is(dataset, "torch.utils.data", "IterableDataset")
    items = dataset
    if is_indexed:
        items = (dataset[at] for at in range(len(dataset)))
    rows: list[Any] = []
    has_labels = False
    for item in items:
        if isinstance(item, Mapping) and (options.key is not None or any(map(np.ndim, item.values()))):
            item = item[choose_key({name: np.shape(value) for name, value in item.items()}, options.key)]
        elif is_input_with_labels(item):
            has_labels = len(item) > 1
            item = item[0]
        if isinstance(item, Mapping):
            rows.append({name: _as_array(value).item() for name, value in item.items()})
        else:
            # A Dataset may hand out one buffer again and again.
            rows.append(np.array(_as_array(item)))
    grid = _from_list(rows, options)
    if has_labels:
        grid.notes.append("Took the first element of each of the Dataset's items, and left out the others.")
    return grid


def is_input_with_labels(item: Any) -> bool:
    """Whether a Dataset's item is like (image, label), rather than a row of numbers."""
    if not isinstance(item, tuple | list) or not item or not hasattr(item[0], "__len__") or isinstance(item[0], str):
        return False
    # A list whose parts all have one shape is an image, written as nested lists.
    return isinstance(item, tuple) or len({np.shape(part) for part in item}) > 1


def are_columns(shapes: Mapping[Any, tuple[int, ...]], key: str | None) -> bool:
    """Whether named arrays are the columns of one table."""
    return key is None and len(set(shapes.values())) == 1 and all(len(shape) == 1 for shape in shapes.values())


def choose_key(shapes: Mapping[Any, tuple[int, ...]], key: str | None) -> Any:
    """The name of the array to read, given each array's shape."""
    matches = [name for name in shapes if key is None or str(name) == str(key)]
    if len(matches) == 1:
        return matches[0]
    if not shapes:
        raise ValueError("There is no array to read.")
    largest = max(shapes, key=lambda name: math.prod(shapes[name]))
    problem = "There are several arrays:" if key is None else f"There is no array {key!r}, only"
    arrays = listing([f"{name} {tuple(shape)}" for name, shape in shapes.items()])
    raise ValueError(f"{problem} {arrays}. Choose one with the option key={as_option(str(largest))}.")


def _from_mapping(source: Mapping[Any, Any], options: ReadOptions) -> Grid:
    shapes = {
        name: tuple(value.shape) if hasattr(value, "shape") else np.asarray(value, dtype=object).shape
        for name, value in source.items()
    }
    if are_columns(shapes, options.key):
        return _from_columns(source, options)
    arrays = {name: shape for name, shape in shapes.items() if shape}
    return read_object(source[choose_key(arrays, options.key)], options)


def _from_columns(columns: Mapping[Any, Any], options: ReadOptions) -> Grid:
    import pandas as pd

    if not options.transpose:
        check_width(len(columns))
    arrays: dict[Any, Any] = {}
    for name, part in align_rows(None, columns, "x").items():
        if isinstance(part, pd.Series):
            # With their indexes, pandas would also join Series whose labels differ.
            arrays[name] = part.array
        elif hasattr(part, "shape") and not isinstance(part, pd.Categorical):
            arrays[name] = _as_array(part)
        else:
            arrays[name] = part
    return _from_frame(pd.DataFrame(arrays), options)


def transposed_frame(frame: Any, header: bool | None) -> Any:
    """The frame's rows as columns. Their names are its index or, if that holds numbers, a first column of labels."""
    check_width(len(frame))
    if frame.index.dtype.kind in "iu" and len(frame.columns):
        if header is None:
            header = frame.dtypes.iloc[0].kind == "O" or is_id(str(frame.columns[0]))
        if header:
            frame = frame.iloc[:, 1:].set_axis(frame.iloc[:, 0])
    return frame.T.infer_objects()


def _from_frame(frame: Any, options: ReadOptions) -> Grid:
    import pandas as pd

    if options.transpose:
        frame = transposed_frame(frame, options.header)
    count, width = frame.shape
    check_width(width)
    labels = [tidy(" ".join(map(str, name)) if isinstance(name, tuple) else name) for name in frame.columns]
    numbered = labels == list(map(str, range(width)))
    grid = Grid(np.full((count, width), np.nan, order="F"), None if numbered else labels, numbered=numbered)
    if not frame.index.equals(pd.RangeIndex(count)) and options.keep_text:
        grid.row_labels = dict(frame.index.to_frame().items())
    written = {}
    for at, (_, column) in enumerate(frame.items()):
        grid.cells[at] = column
        dtype = column.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            dtype = dtype.categories.dtype
            grid.categories.add(at)
        if dtype.kind in "iuf":
            grid.array[:, at] = column.to_numpy(np.float64, na_value=np.nan)
        elif dtype.kind in "mM" or isinstance(dtype, pd.PeriodDtype):
            grid.kinds[at] = "date"
        elif dtype.kind == "c":
            grid.faults[at] = f"Column {grid.names[at]!r} is complex. Split it into real and imaginary parts."
        else:
            cells = column.astype(object).where(column.notna(), None).tolist()
            written[at] = Column(cells, options.missing_words)
    fill(grid, written, options)
    return grid
