"""The items of a Dataset and the batches of a loader, as rows and their conditions."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset

from scorematch.batch import Batch
from scorematch.data.condition_columns import Columns
from scorematch.data.sources.base import SourceArguments
from scorematch.data.sources.collation import RowsFirst
from scorematch.data.sources.rows import as_names, given_values, raw_batch
from scorematch.tables.in_memory import is_input_with_labels
from scorematch.tables.names import listing

# NumPy's kinds of dtype for booleans, integers and floats.
_REAL_KINDS = "biuf"


class ItemChunk(NamedTuple):
    """Some items, before any column or row is left out."""

    rows: Batch
    shape: tuple[int, ...]
    """The shape of one row before it was flattened."""
    labels: list[str] | None
    """The names of the columns, if the items are dicts of single numbers."""
    has_more: bool
    """Whether the items hold something besides the row and its conditions."""

    def as_source(self) -> Any:
        """The rows in a form that ``read_table`` takes."""
        values = self.rows.x.numpy()
        if self.labels:
            return dict(zip(self.labels, values.T, strict=True))
        return values.reshape(-1, *self.shape)


class _ItemParts(NamedTuple):
    """One item, or a loader's batch of them, taken apart."""

    x: Any
    given: Any
    has_more: bool


def is_indexed(data: Any) -> bool:
    """Whether this is a map-style Dataset with a length."""
    return isinstance(data, Dataset) and not isinstance(data, IterableDataset) and hasattr(data, "__len__")


@dataclass(frozen=True)
class ItemParser:
    """Knows which part of an item is the row, and which its conditions."""

    key: str | None
    """The key of a dict that holds the row, if the user named one."""
    names: list[str] | None
    """The keys of a dict that hold the conditions, if the user named them."""
    conditional: bool | None
    """Whether items hold conditions. None takes a dict's "given" as conditions, but not the second of a pair."""

    @classmethod
    def of(cls, arguments: SourceArguments) -> "ItemParser":
        names = as_names(arguments.given)
        key = arguments.reader.get("key")
        if arguments.given is None or isinstance(arguments.given, bool):
            return cls(key, names, conditional=arguments.given)
        return cls(key, names, conditional=bool(names))

    def collate(self, items: Iterable[Any]) -> ItemChunk | None:
        """Single items as one chunk, or None if there are none."""
        parts = []
        for item in items:
            x, given, has_more = self._split(item, batch_axes=0)
            # A Dataset may hand out one buffer again and again, so each item is copied as it comes.
            parts.append(_ItemParts(_copied(x), _copied(given), has_more))
        if not parts:
            return None
        x = _stacked([part.x for part in parts])
        given = _stacked([part.given for part in parts])
        return _chunk(x, given, parts[0].has_more)

    def unpack(self, batch: Any) -> ItemChunk:
        """A loader's batch as one chunk."""
        x, given, has_more = self._split(batch, batch_axes=1)
        return _chunk(_copied(x), _copied(given), has_more)

    def chunks(self, data: Any, batch_size: int, workers: int = 0) -> Iterator[ItemChunk]:
        """One pass over a Dataset's items, or over anything else's batches."""
        if isinstance(data, ModuleLoaders):
            return map(self.unpack, data.batches(bool(self.conditional)))
        if not isinstance(data, Dataset):
            return map(self.unpack, map(RowsFirst(data, bool(self.conditional)), data))
        collated = _Collated(data, self, batch_size)
        return iter(DataLoader(collated, batch_size=None, num_workers=workers, collate_fn=unchanged))

    def _split(self, item: Any, batch_axes: int) -> _ItemParts:
        if isinstance(item, Mapping):
            return self._split_dict(item, batch_axes)
        is_sequence = isinstance(item, tuple | list)
        if self.conditional:
            if not is_sequence or len(item) < 2:
                raise ValueError(
                    'The items hold no conditions. Give (x, c) pairs, or dicts with the keys "x" and "given".'
                )
            return _ItemParts(item[0], item[1], has_more=len(item) > 2)
        # A single item that is a list may be a row of numbers. In a loader's batch, those have been stacked.
        if is_sequence and (batch_axes or is_input_with_labels(item)):
            return _ItemParts(item[0], None, has_more=len(item) > 1)
        return _ItemParts(item, None, has_more=False)

    def _split_dict(self, item: Mapping[Any, Any], batch_axes: int) -> _ItemParts:
        names = self._condition_keys(item)
        given = None
        if names == ["given"]:
            given = item["given"]
        elif names:
            given = {name: item[name] for name in names}
        rest = {key: value for key, value in item.items() if key not in names}
        holds_single_numbers = self.key is None and all(np.ndim(value) == batch_axes for value in rest.values())
        if rest and holds_single_numbers:
            return _ItemParts(rest, given, has_more=False)
        key = self._row_key(rest)
        if key not in rest:
            raise ValueError(
                f"The items have no key {key!r} for the rows, only {_keys_of(item)}. Choose one with data.key=KEY."
            )
        return _ItemParts(rest[key], given, has_more=len(rest) > 1)

    def _condition_keys(self, item: Mapping[Any, Any]) -> list[str]:
        if self.names:
            names = self.names
        elif self.conditional or (self.conditional is None and "given" in item):
            names = ["given"]
        else:
            names = []
        for name in names:
            if name not in item:
                raise ValueError(
                    f"The items lack the condition {name!r}: their keys are {_keys_of(item)}. Set data.given=[KEY]."
                )
        return names

    def _row_key(self, rest: Mapping[Any, Any]) -> Any:
        if self.key is not None:
            return self.key
        if len(rest) == 1:
            return next(iter(rest))
        return "x"


def first_chunks(chunks: Iterable[ItemChunk], wanted: Callable[[tuple[int, ...]], int]) -> tuple[ItemChunk, int, bool]:
    """Join chunks until they hold ``wanted(shape)`` rows.

    Returns:
        The joined chunk, the number of chunks in it, and whether the data ended before there were enough rows.
    """
    parts: list[ItemChunk] = []
    count = 0
    is_all = True
    for chunk in chunks:
        if parts and chunk.shape != parts[0].shape:
            raise ValueError(f"The items must all have one shape, not {parts[0].shape} and {chunk.shape}.")
        parts.append(chunk)
        count += len(chunk.rows)
        if count >= wanted(chunk.shape):
            is_all = False
            break
    if not parts:
        raise ValueError("The data hold no items.")
    joined = Batch.cat([part.rows for part in parts])
    rows = replace(joined, positions=np.arange(count))
    return parts[0]._replace(rows=rows), len(parts), is_all


class ModuleLoaders:
    """The batches of a LightningDataModule's loader or loaders, as its own hooks leave them."""

    def __init__(self, module: LightningDataModule, loaders: Any) -> None:
        self.module = module
        parts = list(loaders.values()) if isinstance(loaders, Mapping) else loaders
        is_several = isinstance(parts, list | tuple) and all(isinstance(part, DataLoader | None) for part in parts)
        self.loaders = [loader for loader in (parts if is_several else [loaders]) if not _is_empty(loader)]

    def __len__(self) -> int:
        return sum(map(len, self.loaders))

    def batches(self, has_pairs: bool) -> Iterator[Any]:
        """One pass over each loader in turn. The hooks get the batches as the loaders give them."""
        for index, loader in enumerate(self.loaders):
            rows_first = RowsFirst(loader, has_pairs)
            for batch in loader:
                batch = self.module.on_before_batch_transfer(batch, index)
                yield rows_first(self.module.on_after_batch_transfer(batch, index))


def _is_empty(loader: Any) -> bool:
    return loader is None or stated_length(loader) == 0


def stated_length(data: Any) -> int | None:
    """The length, if there is one. A loader has a ``__len__`` even if its IterableDataset has none."""
    try:
        return len(data)
    except (TypeError, NotImplementedError):
        return None


def set_epoch(data: Any, epoch: int) -> None:
    """Tell a loader's sampler which pass is next. A ``DistributedSampler`` would otherwise repeat one order."""
    for loader in data.loaders if isinstance(data, ModuleLoaders) else [data]:
        if isinstance(loader, DataLoader):
            outer: list[Any] = [loader.sampler, loader.batch_sampler]
            for sampler in (*outer, *(getattr(sampler, "sampler", None) for sampler in outer)):
                if sampler is not None and hasattr(sampler, "set_epoch"):
                    sampler.set_epoch(epoch)


class _Collated(IterableDataset[ItemChunk]):
    """A Dataset's items in chunks, so that a loader's workers do the collating too."""

    def __init__(self, dataset: Any, parser: ItemParser, batch_size: int) -> None:
        self.dataset = dataset
        self.parser = parser
        self.batch_size = batch_size

    def __iter__(self) -> Iterator[ItemChunk]:
        if is_indexed(self.dataset):
            items = (self.dataset[index] for index in range(len(self.dataset)))
        else:
            items = iter(self.dataset)
        while True:
            chunk = self.parser.collate(islice(items, self.batch_size))
            if chunk is None:
                return
            yield chunk


def unchanged(chunk: Any) -> Any:
    """A ``collate_fn`` that workers can import."""
    return chunk


def _keys_of(item: Mapping[Any, Any]) -> str:
    return listing([repr(key) for key in item])


def _copied(value: Any) -> Any:
    """A part of an item as a new array, or as a dict of them."""
    if value is None:
        return None
    if isinstance(value, Mapping):
        return {name: _copied(part) for name, part in value.items()}
    if isinstance(value, Tensor):
        value = value.detach().cpu()
        # NumPy lacks bfloat16.
        if value.dtype == torch.bfloat16:
            value = value.float()
        value = value.numpy()
    if np.ma.is_masked(value):
        return value.astype(np.float64).filled(np.nan)
    return np.array(value)


def _stacked(values: Sequence[Any]) -> Any:
    """The results of ``_copied`` for several items, stacked along a new first axis."""
    if values[0] is None:
        return None
    if isinstance(values[0], Mapping):
        return {name: _stacked([value[name] for value in values]) for name in values[0]}
    shapes = sorted({np.shape(value) for value in values})
    if len(shapes) > 1:
        raise ValueError(f"The items must all have one shape, not {listing([str(shape) for shape in shapes])}.")
    return np.stack(values)


def _chunk(x: Any, given: Any, has_more: bool) -> ItemChunk:
    """``x`` is an array of rows, or a dict of columns."""
    labels = None
    if isinstance(x, Mapping):
        numeric = {str(name): values for name, values in x.items() if values.dtype.kind in _REAL_KINDS}
        if not numeric:
            raise ValueError(f"None of the items' keys holds numbers: {_keys_of(x)}.")
        labels = list(numeric)
        has_more = has_more or len(numeric) < len(x)
        x = np.stack(list(numeric.values()), 1)
    if x.dtype.kind not in _REAL_KINDS or not x.ndim:
        raise ValueError(f"Expected rows of real numbers, but got {x.dtype} of shape {x.shape}.")
    flat = torch.from_numpy(x.reshape(len(x), -1).astype(np.float64))
    rows = raw_batch(flat, np.arange(len(x)), _condition_columns(given, len(x)))
    shape = x.shape[1:] or (1,)
    return ItemChunk(rows, shape, labels, has_more)


def _condition_columns(given: Any, count: int) -> Columns:
    """The conditions of ``count`` items. A key that holds vectors gives the columns key0, key1, ..."""
    if given is None:
        return {}
    if isinstance(given, Mapping):
        columns = {}
        for name, values in given.items():
            parts = values.reshape(len(values), -1).T
            if len(parts) == 1:
                columns[name] = parts[0]
            else:
                columns.update({f"{name}{index}": part for index, part in enumerate(parts)})
        given = columns
    return given_values(given, count, "A batch's condition")
