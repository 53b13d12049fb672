"""Undoing what a DataLoader does to lists. It collates B lists of d numbers as d tensors of length B."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, default_collate

from scorematch.data.seeds import all_seeded
from scorematch.tables.in_memory import is_input_with_labels


class RowsFirst:
    """Gives a loader's batches with the rows along the first axis of every part.

    A batch alone cannot show whether a list in it holds columns, rows, or a row's values beside their labels. So where
    that is in doubt, one item of the loader's dataset is looked at.

    Args:
        loader: Where the batches come from. Those of anything but a DataLoader stay as they are.
        has_pairs: Whether the items are known to be pairs ``(x, c)``.
    """

    def __init__(self, loader: Any, has_pairs: bool = False) -> None:
        self.loader = loader
        self._has_pairs = has_pairs

    def __call__(self, batch: Any) -> Any:
        if not isinstance(self.loader, DataLoader) or self.loader.batch_sampler is None:
            return batch
        if _may_be_items(batch) and self._leaves_items_apart:
            batch = default_collate(list(batch))
        if not isinstance(batch, list | tuple):
            return self._restored(batch)
        if not self._has_pairs and _may_be_row(batch) and _is_row(self._item, len(batch)):
            return _stacked(batch)
        return [self._restored(part) for part in batch]

    def _restored(self, part: Any) -> Any:
        if _lengths_of_lists(part) and self._transposes:
            return _stacked_within(part)
        return part

    @cached_property
    def _item(self) -> Any:
        """One of the items, or None if the dataset gives none here, as one that expects a worker may not."""
        dataset = self.loader.dataset
        with all_seeded(0), suppress(Exception):
            return next(iter(dataset)) if isinstance(dataset, IterableDataset) else dataset[0]
        return None

    @cached_property
    def _samples(self) -> list[Any]:
        """What a collate function of the user's own makes of one item and of two."""
        if self.loader.collate_fn is default_collate or self._item is None:
            return []
        with all_seeded(0), suppress(Exception):
            return [self.loader.collate_fn([self._item] * count) for count in (1, 2)]
        return []

    @cached_property
    def _transposes(self) -> bool:
        """Whether a list in a batch runs along a row. If it runs over the items, its length is their number."""
        if self.loader.collate_fn is default_collate or self._leaves_items_apart:
            return True
        if not self._samples:
            return False
        one, two = self._samples
        return _lengths_of_lists(one) == _lengths_of_lists(two)

    @cached_property
    def _leaves_items_apart(self) -> bool:
        """Whether a batch is a plain list of its items, as from ``collate_fn=list``."""
        return [len(batch) for batch in self._samples if isinstance(batch, list | tuple)] == [1, 2]


def _may_be_items(batch: Any) -> bool:
    """Whether this is a list of things that are all alike, unlike an input beside its labels."""
    return isinstance(batch, list | tuple) and len({(type(part), getattr(part, "shape", ())) for part in batch}) == 1


def _may_be_row(batch: Any) -> bool:
    """Whether the items may have been lists of single numbers. Only then is it worth reading one."""
    return _are_columns(batch) and (not isinstance(batch[0], Tensor) or batch[0].ndim == 1)


def _is_row(item: Any, length: int) -> bool:
    """Whether the item is this many numbers or lists of them, and not an input beside its labels."""
    return isinstance(item, list | tuple) and len(item) == length and not is_input_with_labels(item)


def _is_text(value: Any) -> bool:
    return isinstance(value, list | tuple) and bool(value) and isinstance(value[0], str)


def _are_columns(value: Any) -> bool:
    """Whether this is a list of tensors of one shape, or of such lists."""
    return isinstance(value, list | tuple) and _shape(value) is not None


def _shape(value: Any) -> tuple[int, ...] | None:
    if isinstance(value, Tensor):
        return tuple(value.shape) or None
    if not isinstance(value, list | tuple):
        return None
    shapes = {_shape(part) for part in value}
    shape = shapes.pop() if len(shapes) == 1 else None
    return shape and (shape[0], len(value), *shape[1:])


def _are_conditions(value: Any) -> bool:
    """Whether this is a list of columns of which some are text, which collating leaves as tuples."""
    if not isinstance(value, list | tuple) or not any(map(_is_text, value)):
        return False
    return all(_is_text(part) or (isinstance(part, Tensor) and part.ndim == 1) for part in value)


def _lengths_of_lists(value: Any) -> list[int]:
    """The length of each list of columns in a batch or in a part of one."""
    if _are_columns(value) or _are_conditions(value):
        return [len(value)]
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [length for part in value for length in _lengths_of_lists(part)]
    return []


def _stacked(columns: Any) -> Tensor:
    if isinstance(columns, Tensor):
        return columns
    return torch.stack([_stacked(part) for part in columns], 1)


def _stacked_within(part: Any) -> Any:
    if isinstance(part, Mapping):
        return {key: _stacked_within(value) for key, value in part.items()}
    if _are_columns(part):
        return _stacked(part)
    if _are_conditions(part):
        return np.array([column if _is_text(column) else column.tolist() for column in part], dtype=object).T
    return part
