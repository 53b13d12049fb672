"""What every source is asked, and what it gives."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from scorematch.batch import Batch
from scorematch.data.condition_columns import Columns
from scorematch.data.degrees import LatitudeLongitude
from scorematch.data.options import DataOptions
from scorematch.data.sources.processes import Processes, current_readers
from scorematch.data.sources.rows import SampleSync
from scorematch.rules.domains import Domain
from scorematch.tables.table import Table


@dataclass(frozen=True)
class SourceArguments:
    """The arguments of ``TableDataModule`` that say how to read and divide the data."""

    options: DataOptions
    val: Any
    test: Any
    given: Any
    weights: Any
    val_given: Any
    val_weights: Any
    reader: Mapping[str, Any]
    seed: int
    sync_initial_sample: SampleSync | None
    domain: Domain | None = None
    processes: Processes = field(default_factory=current_readers)

    def __post_init__(self) -> None:
        if self.options.batch_size < 1:
            raise ValueError(f"batch_size must be at least 1, not {self.options.batch_size}.")
        if self.options.incomplete not in ("drop", "impute"):
            raise ValueError(f"incomplete must be drop or impute, not {self.options.incomplete!r}.")
        lacks_validation = self.val is None and not self.options.val_fraction
        if lacks_validation or min(self.fractions) < 0 or sum(self.fractions) >= 1:
            raise ValueError("val_fraction must be above 0, test_fraction at least 0, and their sum below 1.")
        if self.val is None and (self.val_given is not None or self.val_weights is not None):
            raise ValueError("val_given and val_weights describe the rows of val, so pass those too.")

    @property
    def fractions(self) -> tuple[float, float]:
        """The shares of the data to hold out for validation and for testing: 0 where the caller gave such rows."""
        val_fraction = self.options.val_fraction if self.val is None else 0
        test_fraction = self.options.test_fraction if self.test is None else 0
        return val_fraction, test_fraction


class SplitsInMemory(NamedTuple):
    """The raw rows that a DataModule keeps in memory."""

    sample: Batch
    """Training rows in random order: all of them, unless they are very many."""
    val: Batch
    test: Batch


class Source(Protocol):
    """Reads raw rows, in the form that ``raw_batch`` describes."""

    table: Table
    """The columns and shape. Its values are all the rows only if the source is a table."""
    head: SplitsInMemory
    """The rows that are read before training starts."""
    given: list[Columns]
    """All the conditions that are known before training, in several parts."""
    degrees: LatitudeLongitude | None
    """How the rows were made from latitudes and longitudes, if they were."""
    notes: list[str]
    count: int | None
    """The number of training rows, if it is known."""
    batch_size: int
    batches_per_pass: int | None
    fingerprint: str
    """A hash of the data. Checkpoints hold it, so the way in which it is computed never changes."""
    reads_own_share: bool
    """Whether ``batches`` gives only one process's rows."""

    def scan(self) -> Iterator[tuple[str, Batch]]:
        """All the rows that can be checked before training, each chunk with the name of its part of the data."""

    def batches(self, first: int, rank: int, processes: int) -> Iterator[Batch]:
        """Training batches without end, from the one of this number."""

    def resize(self, batch_size: int) -> None:
        """Give later batches this many rows, or all the rows if they are fewer."""
