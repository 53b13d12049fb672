"""A table as Lightning batches: split, dequantised and preprocessed."""

import hashlib
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor

from scorematch.data.batches import Batches, Shuffle, derive_seed
from scorematch.data.dequantization import are_copies, dequantize, noise_widths
from scorematch.data.diagnostics import diagnose
from scorematch.data.preprocessing import METHODS, Preprocessing, bounds_warp, check_inside
from scorematch.data.splits import copy_groups, split_rows
from scorematch.data.tables.table import Table, read_matching, read_table
from scorematch.risk.rounding import duplicate_rows, rounding_steps

MIN_TRAINING_ROWS = 10

# Statistics come from a sample of at most this size, and scans go in chunks of it, to bound memory.
_SAMPLE_ROWS, _SAMPLE_VALUES = 50_000, 2**22
# Below this eigenvalue of the correlation matrix, float32 cannot resolve the thin direction.
_COLLINEAR = 1e-8


class TableDataModule(LightningDataModule):
    """Serves batches in the model's coordinates, by indexing. All fitting uses the training rows alone.

    Args:
        data: Anything that :func:`read_table` reads, or its result.
        val, test: Held-out rows with the same columns. Where one is missing, its fraction is split off ``data``.
        batch_size: Rows in a step, summed over all processes.
        method: "standard", "robust" (median and MAD) or "none".
        whiten: Whether the standard and robust methods also remove correlations.
        log, logit: Positive columns, and bounded ones as ``{name: (low, high)}``, to transform first.
        dequantize: Whether to spread rounded values over their grid cells with fresh uniform noise.
        noise: Standard deviation, in the model's coordinates, of fresh Gaussian noise on each batch.

    Example:
        >>> rows = TableDataModule(torch.randn(100, 3), batch_size=32)
        >>> next(iter(rows.train_dataloader())).shape
        torch.Size([32, 3])
    """

    def __init__(
        self,
        data: Any,
        val: Any = None,
        test: Any = None,
        *,
        batch_size: int = 256,
        val_fraction: float = 0.15,
        test_fraction: float = 0.0,
        method: str = "standard",
        whiten: bool = False,
        log: Sequence[str] = (),
        logit: Mapping[str, Sequence[float]] | None = None,
        dequantize: bool = True,
        noise: float = 0.0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if method not in METHODS:
            raise ValueError(f"Unknown preprocessing method {method!r}. Choose from {', '.join(METHODS)}.")
        if batch_size < 1:
            raise ValueError(f"batch_size must be at least 1, not {batch_size}.")
        self.table = data if isinstance(data, Table) else read_table(data)
        self.shape = tuple(self.table.shape)
        self.notes = list(self.table.notes)
        self.noise, self.seed = noise, seed
        self._sample_size = max(MIN_TRAINING_ROWS, min(_SAMPLE_ROWS, _SAMPLE_VALUES // math.prod(self.shape)))
        self._warp = bounds_warp(self.table.columns, log, logit or {})
        self._steps: range | None = None

        given = {name: self._read_held_out(rows) for name, rows in (("val", val), ("test", test))}
        self.fingerprint = self._scan([self.table, *(table for table in given.values() if table is not None)])
        self._split(given, val_fraction, test_fraction)
        sample = self._rows(self.table, self._subsample(self._train_rows))
        self._widths = self._inspect(sample, dequantize)
        sample = self._dequantized(sample, self._generator(0))
        self.preprocessing = Preprocessing.fit(sample, self._warp, method, whiten, shared=len(self.shape) > 1)
        if len(self.shape) == 1:
            self._check_rank(self._warp(sample))

        self.train_sample = sample
        """Training rows in random order and the data's own units: all of them, unless they are very many."""
        self.val_rows = self._dequantized(self._held_out["val"], self._generator(1))
        self.test_rows = self._dequantized(self._held_out["test"], self._generator(2))
        self.shuffle = Shuffle(len(self._train_rows), batch_size, seed)

    def to_model(self, x: Tensor) -> Tensor:
        """Flat rows in the data's own units, as the energy's input."""
        return self.preprocessing(x).reshape(-1, *self.shape)

    def batch(self, step: int) -> Tensor:
        """The whole batch of one step."""
        generator = self._generator(3, step)
        x = self._rows(self.table, self._train_rows[self.shuffle(step)])
        z = self.to_model(self._dequantized(x, generator))
        return z + self.noise * torch.randn(z.shape, generator=generator) if self.noise else z

    def serve(self, steps: range) -> None:
        """Make one epoch of exactly these steps, in place of one pass over the rows."""
        self._steps = steps

    def train_dataloader(self) -> Batches:
        rank, processes = self._place()
        if self.shuffle.batch_size < processes:
            raise ValueError(f"{processes} processes need data.batch_size={processes} or more.")
        # Equal shares make the mean of the processes' gradients the whole batch's gradient.
        usable = self.shuffle.batch_size // processes * processes
        steps = self._steps or range(self.shuffle.steps_per_pass)
        return Batches(
            lambda step: self.batch(step)[rank:usable:processes],
            lambda: steps.start + len(steps) * (self.trainer.current_epoch if self.trainer else 0),
            len(steps),
        )

    def val_dataloader(self) -> Batches:
        return self._held_out_batches(self.val_rows)

    def test_dataloader(self) -> Batches:
        if not len(self.test_rows):
            raise ValueError("There are no test rows. Pass test=... or test_fraction=... to the DataModule.")
        return self._held_out_batches(self.test_rows)

    def _held_out_batches(self, x: Tensor) -> Batches:
        rank, processes = self._place()
        parts = self.to_model(x[rank::processes]).split(self.shuffle.batch_size)
        return Batches(parts.__getitem__, lambda: 0, len(parts))

    def _place(self) -> tuple[int, int]:
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)

    def _generator(self, *keys: int) -> torch.Generator:
        return torch.Generator().manual_seed(derive_seed(self.seed, *keys))

    def _dequantized(self, x: Tensor, generator: torch.Generator) -> Tensor:
        return dequantize(x, self._widths, self._warp, generator)

    def _subsample(self, rows: np.ndarray) -> np.ndarray:
        return np.random.default_rng([self.seed, 2]).permutation(rows)[: self._sample_size]

    @staticmethod
    def _rows(table: Table, positions: np.ndarray | slice) -> Tensor:
        return torch.from_numpy(np.array(table.values[positions], dtype=np.float64, order="C"))

    def _chunks(self, table: Table) -> Iterator[Tensor]:
        for start in range(0, len(table.values), self._sample_size):
            yield self._rows(table, slice(start, start + self._sample_size))

    def _read_held_out(self, rows: Any) -> Table | None:
        if rows is None:
            return None
        table = rows if isinstance(rows, Table) else read_matching(rows, self.table.columns, self.table.named)
        self.notes += [f"Held-out data: {note}" for note in table.notes]
        return table

    def _scan(self, tables: list[Table]) -> str:
        """Check every row against the transforms' bounds, and hash the numbers."""
        digest = hashlib.sha256()
        for table in tables:
            digest.update(repr(tuple(table.values.shape)).encode())
            for chunk in self._chunks(table):
                check_inside(chunk, self._warp, self.table.columns)
                digest.update(chunk.numpy().tobytes())
        return digest.hexdigest()

    def _split(self, given: dict[str, Table | None], val_fraction: float, test_fraction: float) -> None:
        shares = (val_fraction if given["val"] is None else 0, test_fraction if given["test"] is None else 0)
        if min(shares) < 0 or sum(shares) >= 1 or (given["val"] is None and not val_fraction):
            raise ValueError("val_fraction must be above 0, test_fraction at least 0, and their sum below 1.")
        count = len(self.table.values)
        groups = self._copy_groups() if any(shares) and count >= MIN_TRAINING_ROWS else None
        self._train_rows, *held_out = split_rows(count, shares, self.seed, groups)
        needed = max(MIN_TRAINING_ROWS, self.shape[0] + 2 if len(self.shape) == 1 else 0)
        if len(self._train_rows) < needed:
            raise ValueError(
                f"Too few rows: {count} leave {len(self._train_rows)} for training, and these columns need at "
                f"least {needed}. Add rows, or choose fewer columns with data.columns=[a,b]."
            )
        self._held_out = {
            name: self._rows(self.table, rows) if table is None else self._rows(table, slice(None))
            for (name, table), rows in zip(given.items(), held_out, strict=True)
        }
        if len(self._held_out["val"]) < 2:
            raise ValueError("Validation needs at least 2 rows. Give more, or leave the split to the library.")

    def _copy_groups(self) -> np.ndarray | None:
        """Labels that keep a row's copies in one split, where they cannot reward a model that memorises."""
        sample = self._rows(self.table, self._subsample(np.arange(len(self.table.values))))
        duplicates = duplicate_rows(sample)
        if not duplicates or not are_copies(sample, rounding_steps(sample), duplicates):
            return None
        self.notes.append("Copies of a row are kept in the same split.")
        weights = np.random.default_rng(0).integers(2**63, size=sample.shape[1], dtype=np.uint64) * 2 + 1
        bits = (chunk.numpy().view(np.uint64) for chunk in self._chunks(self.table))
        return copy_groups(np.concatenate([((part ^ (part >> 32)) * weights).sum(1) for part in bits]))

    def _inspect(self, sample: Tensor, dequantize: bool) -> Tensor:
        """Report what lies outside the theory, and return the widths of the dequantisation noise."""
        if len(self.shape) > 1:
            widths = rounding_steps(sample.reshape(-1, 1)[:_SAMPLE_ROWS]).expand(sample.shape[1])
            if widths.any():
                self.notes.append(f"Values are rounded to steps of {widths[0]:g}.")
        else:
            bounded = self._warp.low.isfinite() | self._warp.high.isfinite()
            diagnosis = diagnose(sample.numpy(), self.table.columns, list(compress(self.table.columns, bounded)))
            self.notes += diagnosis.notes
            for message in diagnosis.warnings:
                warnings.warn(message, stacklevel=3)
            widths = noise_widths(sample, torch.as_tensor(diagnosis.steps).double(), diagnosis.duplicates)
        if widths.any() and dequantize:
            self.notes.append(
                "Dequantising with uniform noise, as ties make the empirical score unbounded below "
                "(preprocessing.dequantize=false turns this off)."
            )
        return widths * dequantize

    def _check_rank(self, u: Tensor) -> None:
        variances, axes = torch.linalg.eigh(torch.atleast_2d(torch.corrcoef(u.T)).nan_to_num())
        if variances[0] < _COLLINEAR:
            names = [name for name, load in zip(self.table.columns, axes[:, 0], strict=True) if abs(load) > 1e-3]
            raise ValueError(
                f"Columns {', '.join(names)} are collinear, so the rows have no density. "
                f"Leave one out, as with data.exclude=[{names[-1]}]."
            )
