"""Any data as Lightning batches: split, checked, dequantised and preprocessed."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor

from scorematch.batch import Batch
from scorematch.data.batches import Epochs, resample_by_weight
from scorematch.data.conditions import Conditions
from scorematch.data.dequantization import dequantize
from scorematch.data.diagnostics import surface_advice
from scorematch.data.options import DataOptions, document_options
from scorematch.data.preprocessing import METHODS, Preprocessing, bounds_warp
from scorematch.data.relations import cell_order
from scorematch.data.screening import RowScreen
from scorematch.data.seeds import Noise
from scorematch.data.sources.base import SourceArguments
from scorematch.data.sources.opening import open_source
from scorematch.data.sources.rows import SampleSync
from scorematch.data.whole_values import whole_values
from scorematch.energies.warped import Warp
from scorematch.rules.domains import Domain, require_domain
from scorematch.tables.names import plural

LoaderBatch = Tensor | dict[str, Tensor]
"""What a loader yields: rows or, with conditions, a dict of "x" and "given"."""

# A stream of unknown length has no passes, so it gets epochs of this many batches.
_ENDLESS_EPOCH = 1000


@document_options
class TableDataModule(LightningDataModule):
    """Turns a table or a Dataset into batches in the model's coordinates, for a Lightning Trainer of your own.

    ``sm.fit`` builds one for you. The constructor does the work, in this order:

    1. It reads the data, and holds out validation and test rows.
    2. It refuses rows outside the bounds or the domain, and leaves out outliers.
    3. It finds the grid of each rounded column, over which the values are then spread (dequantised).
    4. It leaves out the columns that follow exactly from others, such as a total.
    5. It fits the map to the model's coordinates, from the training rows alone.

    A loader yields tensors of shape (B, *shape) or, with conditions, dicts of "x" and "given". With weights, rows are
    drawn in proportion to them, so the plain mean of a loss over a batch is the weighted one.

    Args:
        data: Anything that ``read_table`` reads or returns, a folder of pictures, a Dataset, a DataLoader or a
            LightningDataModule.
        val: Validation rows with the same columns. Without them, ``val_fraction`` is split off ``data``.
        test: Test rows with the same columns. Without them, ``test_fraction`` is split off ``data``.
        given: The conditions c of p(x | c): values of shape (N,) or (N, k), the names of columns or of a dict's keys,
            or True for ``(x, c)`` items.
        weights: The rows' weights, of shape (N,), or the name of their column.
        val_given: The conditions of ``val``, where they are not in its columns or items.
        val_weights: The weights of ``val``, where they are not in its columns.
        keep_labels: Whether a lone vector of class labels is served as it is, and not as one-hot indicators.
        reader: Keyword arguments of ``read_table``, such as ``{"decimal": "comma"}``.
        domain: The set that the rows lie in. They then stay in their own units.
        seed: Decides the split, the order of the batches and all noise.
        sync_initial_sample: For runs that resume or have several processes, which must agree on a Dataset's first
            rows even if its transforms are random. It gets a function that reads them, and returns the result to use.
        settle: Another name for ``sync_initial_sample``.
        **options: The fields of ``DataOptions``. The decorator lists them here and in the signature.

    Attributes:
        table: The ``Table`` with the columns' names. For a Dataset, it holds only the first rows.
        shape: The shape of one row without its dependent columns, such as (d,) or (C, H, W).
        relations: Those dependent columns, as linear functions of the others.
        whole_values: The values of each column that holds only a few whole numbers.
        train: Training rows in random order, repeated by weight: all of them, unless they are very many.
            ``train.x`` has shape (n, d), and is flat, dequantised, float64 and in the data's own units.
            ``train.given`` holds the encoded conditions, or is None.
        val: The validation rows in the same form, but not repeated. ``val.weights`` has mean 1, or is None.
        test: The test rows, in the form of ``val``. There may be none.
        raw_val: The validation rows as they were read, with the dependent columns last.
        preprocessing: The invertible map from the data's own units to the model's coordinates.
        conditions: The encoder of the conditions, or None.
        degrees: The conversion of latitudes and longitudes to unit vectors, or None.
        noise_widths: The width of the uniform noise that dequantises each column, of shape (d,).
        notes: Sentences on what was found in the data, and what was left out.
        fingerprint: A hash of the data, by which a resumed run knows that they have not changed.

    Raises:
        ValueError: If there are too few rows, a row is outside its bounds, or transformed columns are collinear.

    Example:
        >>> data = TableDataModule(5 + 3 * torch.randn(100, 3), batch_size=32)
        >>> next(iter(data.train_dataloader())).shape
        torch.Size([32, 3])
        >>> len(data.train), len(data.val)
        (85, 15)
        >>> data.to_model(data.train.x).std(0)
        tensor([1.0000, 1.0000, 1.0000], dtype=torch.float64)
        >>> next(data.batches(first=7, rank=1, processes=2)).shape
        torch.Size([16, 3])
    """

    def __init__(
        self,
        data: Any,
        val: Any = None,
        test: Any = None,
        *,
        given: Any = None,
        weights: Any = None,
        val_given: Any = None,
        val_weights: Any = None,
        keep_labels: bool = False,
        reader: Mapping[str, Any] | None = None,
        domain: Domain | None = None,
        seed: int = 0,
        sync_initial_sample: SampleSync | None = None,
        settle: SampleSync | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        require_domain(domain)
        if settle is not None and sync_initial_sample is not None:
            raise TypeError("settle is another name for sync_initial_sample. Pass only one of the two.")
        self._options = DataOptions.from_keywords(options)
        self.domain = domain
        self.seed = seed
        self.noise = _fixed_noise(self._options)
        method = _scaling_method(self._options, domain)

        arguments = SourceArguments(
            options=self._options,
            val=val,
            test=test,
            given=given,
            weights=weights,
            val_given=val_given,
            val_weights=val_weights,
            reader=reader or {},
            seed=seed,
            sync_initial_sample=sync_initial_sample or settle,
            domain=domain,
        )
        self.source = open_source(data, arguments)
        self.table = self.source.table
        self.degrees = self.source.degrees
        self.shape = tuple(self.table.shape)
        self.notes = list(self.source.notes)
        self.fingerprint = self.source.fingerprint

        self._warp = bounds_warp(self.table.columns, self._options.log or (), self._options.logit or {})
        is_file = isinstance(data, str | os.PathLike)
        self._screen = RowScreen(self.source, self._warp, domain, first_row=1 if is_file else 0)
        self._screen.scan(self._options.drop_wild)
        sample = self._screen.without_outliers(self.source.head.sample)
        val_rows = self._screen.without_few_outliers(self.source.head.val)
        if len(val_rows) < 2:
            raise ValueError("Validation needs at least 2 rows. Give more, or leave the split to the library.")

        # A domain keeps the rows in their own units, but says nothing of the conditions.
        standardize = method != "none" or domain is not None
        self.conditions = self._fit_conditions(standardize, keep_labels)
        self.noise_widths, notes = self._screen.dequantization_widths(sample, self._options.dequantize)
        self.notes += notes
        self._leave_out_dependent_columns(sample, val_rows)
        self.raw_val = Batch(val_rows.x[:, self._cell_order], self._encode_conditions(val_rows), val_rows.weights)
        self.train = resample_by_weight(self._prepare(sample, Noise.SAMPLE), seed)
        self.val = self._prepare(val_rows, Noise.VAL_ROWS)
        self.test = self._prepare(self.source.head.test, Noise.TEST_ROWS)
        self.train_sample = self.train.x
        self.train_given = self.train.given
        self.val_rows = self.val.x
        self.test_rows = self.test.x

        has_images = len(self.shape) > 1
        warp = Warp(self._warp.low[self._modelled], self._warp.high[self._modelled])
        self.preprocessing = Preprocessing.fit(self.train.x, warp, method, self._options.whiten, has_images)
        self._screen.check_rank(warp(self.train.x), sample.x[:, self._modelled], self._modelled_columns)

    @property
    def batch_size(self) -> int:
        """The number of rows in a batch. Setting it, as Lightning's Tuner does, changes the loaders made afterwards."""
        return self.source.batch_size

    @batch_size.setter
    def batch_size(self, size: int) -> None:
        if size < 1:
            raise ValueError(f"batch_size must be at least 1, not {size}.")
        self.source.resize(size)

    def to_model(self, x: Tensor, given: Tensor | None = None) -> Tensor:
        """Map rows from the data's own units to the energy's input.

        Args:
            x: Flat float64 rows, of shape (B, d).
            given: Their encoded conditions. Only a preprocessing that subtracts their trend needs them.

        Returns:
            The rows in the model's coordinates, of shape (B, *shape).
        """
        z = self.preprocessing(x, given).reshape(-1, *self.shape)
        if self.domain is None or not len(z):
            return z
        return self.domain.prepare(z)

    def batches(
        self, first: int = 0, rank: int = 0, processes: int = 1, noise: float | None = None
    ) -> Iterator[LoaderBatch]:
        """One process's training batches, without end.

        Unless the data are a stream, a batch follows from the seed and its number, so a run can resume at any step.

        Args:
            first: The number of the first batch, counted from the start of the run.
            rank: This process's number, from 0.
            processes: The number of processes that share each batch.
            noise: The standard deviation of the Gaussian noise, in place of the constructor's.

        Yields:
            Rows in the model's coordinates, of shape (B, *shape), or with conditions a dict of "x" and "given".

        Raises:
            ValueError: If a batch has fewer rows than there are processes.
        """
        if self.source.batch_size < processes:
            raise ValueError(f"{processes} processes need data.batch_size={processes} or more.")
        if noise is None:
            noise = self.noise
        for number, rows in enumerate(self.source.batches(first, rank, processes), first):
            if self.source.reads_own_share:
                batch = self._own_share(rows, number, rank, noise)
            else:
                batch = self._share_of_whole(rows, number, rank, processes, noise)
            if batch is not None:
                yield _for_loader(batch)

    def train_dataloader(self) -> Epochs:
        """The training batches. An epoch is one pass over the rows, or 1,000 batches of a stream with no length."""
        rank, processes = self._rank_and_processes()
        length = self.source.batches_per_pass or _ENDLESS_EPOCH

        def first_batch_of_epoch() -> int:
            if self.trainer is None:
                return 0
            return length * self.trainer.current_epoch

        return Epochs(
            lambda first: self.batches(first, rank, processes), length, first_batch_of_epoch, self.source.count
        )

    def val_dataloader(self) -> Epochs:
        """The validation rows, in the same batches each time."""
        return self._held_out_batches(self.val)

    def test_dataloader(self) -> Epochs:
        """The test rows, in the same batches each time."""
        if not len(self.test):
            raise ValueError("There are no test rows. Pass test=... or test_fraction=... to the DataModule.")
        return self._held_out_batches(self.test)

    def _leave_out_dependent_columns(self, sample: Batch, val: Batch) -> None:
        columns = self.table.columns
        even_if_rounded = self._options.drop_dependent is True
        self.relations = self._screen.dependent_columns(sample, val.x, self.noise_widths, even_if_rounded)
        self._cell_order = cell_order(columns, self.relations)
        self._modelled_columns = [name for name in columns if name not in self.relations.names]
        self._modelled: slice | list[int] = slice(None)
        self.whole_values = {}
        if len(self.shape) == 1:
            self.whole_values = whole_values(torch.cat([sample.x, val.x]), columns)
        if not self.relations.names:
            return
        self._modelled = self._cell_order[: len(self._modelled_columns)]
        self.shape = (len(self._modelled_columns),)
        equations = "; ".join(self.relations.describe(self._modelled_columns))
        self.notes.append(
            f"Left out {plural(len(self.relations.names), 'dependent column')}, which samples and filled rows get "
            f"back: {equations}. {surface_advice(sample.x) or ''}".strip()
        )

    def _dequantized(self, rows: Batch, generator: torch.Generator) -> Tensor:
        """The model's columns of the rows."""
        return dequantize(rows.x, self.noise_widths, self._warp, generator, self.domain)[:, self._modelled]

    def _own_share(self, rows: Batch, number: int, rank: int, noise: float) -> Batch | None:
        """The rows that this process has read for itself, or None if all are outliers."""
        self._screen.check_inside("data", rows)
        rows = self._screen.without_outliers(rows)
        if not len(rows):
            return None
        # Each process has other rows, so it needs other noise. The first draws what a lone process would.
        if rank == 0:
            generator = Noise.BATCH.generator(self.seed, number)
        else:
            generator = Noise.BATCH.generator(self.seed, number, rank)
        return self._training_batch(rows, noise, generator)

    def _share_of_whole(self, rows: Batch, number: int, rank: int, processes: int, noise: float) -> Batch | None:
        """This process's share of a batch that every process has read, or None if too few rows are left."""
        self._screen.check_inside("a batch", rows)
        rows = self._screen.without_outliers(rows)
        if len(rows) < processes:
            return None
        batch = self._training_batch(rows, noise, Noise.BATCH.generator(self.seed, number))
        if processes == 1:
            return batch
        # Equal shares make the mean of the processes' gradients the whole batch's gradient.
        usable = len(batch) // processes * processes
        return batch[rank:usable:processes]

    def _training_batch(self, rows: Batch, noise: float, generator: torch.Generator) -> Batch:
        conditions = self._encode_conditions(rows)
        z = self.to_model(self._dequantized(rows, generator), **conditions)
        if noise:
            z = z + noise * torch.randn(z.shape, generator=generator)
        return Batch(z, conditions)

    def _held_out_batches(self, rows: Batch) -> Epochs:
        rank, processes = self._rank_and_processes()
        share = resample_by_weight(rows, self.seed)[rank::processes]
        in_model = Batch(self.to_model(share.x, **share.conditions), share.conditions)
        batches = [_for_loader(batch) for batch in in_model.split(self.source.batch_size)]
        return Epochs(lambda first: iter(batches), len(batches), lambda: 0)

    def _rank_and_processes(self) -> tuple[int, int]:
        if self.trainer is None:
            return 0, 1
        return self.trainer.global_rank, self.trainer.world_size

    def _fit_conditions(self, standardize: bool, keep_labels: bool) -> Conditions | None:
        parts = self.source.given
        categorical = self._options.categorical
        if not parts[0]:
            if categorical:
                raise ValueError("data.categorical names conditions, but there are none. Name them in data.given too.")
            return None
        joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        conditions = Conditions.fit(joined, categorical, standardize, keep_labels)
        self.notes += conditions.notes
        return conditions

    def _encode_conditions(self, rows: Batch) -> dict[str, Tensor]:
        if self.conditions is None:
            return {}
        return {"given": self.conditions.encode(rows.given)}

    def _prepare(self, rows: Batch, stream: Noise) -> Batch:
        """The rows dequantised once and for all, with their conditions encoded and their weights scaled to mean 1."""
        if not len(rows):
            return Batch(rows.x[:, self._modelled])
        x = self._dequantized(rows, stream.generator(self.seed))
        weights = rows.weights
        if weights is not None:
            # NumPy's mean rounds differently from torch's, and stored runs resume by it.
            weights = weights / weights.numpy().mean()
        return Batch(x, self._encode_conditions(rows), weights)


def _fixed_noise(options: DataOptions) -> float:
    if isinstance(options.noise, str):
        raise ValueError(f"noise must be a number, not {options.noise!r}. Only sm.fit can size it from the data.")
    return options.noise


def _scaling_method(options: DataOptions, domain: Domain | None) -> str:
    """The preprocessing method, with "auto" resolved, once it is known to suit the domain."""
    method: str = options.method
    if not method or method == "auto":
        method = "standard" if domain is None else "none"
    if method not in METHODS:
        raise ValueError(f"Unknown preprocessing method {method!r}. Choose from {', '.join(METHODS)}.")
    if domain is not None and (method != "none" or options.log or options.logit or options.noise):
        raise ValueError(
            "Rows on a domain stay as they are, since scaling, transforms and noise would move them out of it. "
            "Set preprocessing.method=auto and data.noise=0, and leave out preprocessing.log and logit."
        )
    return method


def _for_loader(batch: Batch) -> LoaderBatch:
    if batch.given is None:
        return batch.x
    return {"x": batch.x, "given": batch.given}
