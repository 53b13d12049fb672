"""The processes of a DDP run, as they read their data in step."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

from torch import distributed

T = TypeVar("T")

_TOLD = "_told_to_other_processes"


class OtherProcessError(ValueError):
    """Another process has failed, and has told all the others."""


@dataclass(frozen=True)
class Processes:
    """This process's place among those that read together. By default it reads alone."""

    rank: int = 0
    count: int = 1

    def gather(self, value: T) -> list[T]:
        """Every process's value, in the order of their ranks. All of them must call this at the same point."""
        if self.count == 1:
            return [value]
        answers = self._exchange(value, None)
        for rank, (_, failure) in enumerate(answers):
            if failure is not None:
                raise OtherProcessError(f"Process {rank} could not read its data: {failure}")
        return [value for value, _ in answers]

    def first(self, value: T) -> T:
        """The first process's value."""
        return self.gather(value if self.rank == 0 else None)[0]  # type: ignore[return-value]

    def differ(self, value: Any) -> bool:
        """Whether the processes have different values."""
        return any(other != value for other in self.gather(value))

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """Raise an error of this process in the next ``gather`` of the others, which would otherwise wait for ever."""
        try:
            yield
        except Exception as error:
            # An error may pass through several such blocks, and the others listen only once.
            if self.count > 1 and not isinstance(error, OtherProcessError) and _TOLD not in vars(error):
                setattr(error, _TOLD, True)
                self._exchange(None, str(error) or repr(error))
            raise

    def _exchange(self, value: Any, failure: str | None) -> list[Any]:
        answers: list[Any] = [None] * self.count
        distributed.all_gather_object(answers, (value, failure))
        return answers


_READERS: ContextVar[Processes | None] = ContextVar("readers", default=None)


def current_readers() -> Processes:
    """The processes of the enclosing ``reading_together``, or else this one alone."""
    return _READERS.get() or Processes()


@contextmanager
def reading_together(processes: Processes) -> Iterator[None]:
    """Sources that are opened in this block join the processes' shards. An error in it is raised in every process."""
    token = _READERS.set(processes)
    try:
        with processes.failing_together():
            yield
        processes.gather(None)
    finally:
        _READERS.reset(token)
