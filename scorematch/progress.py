"""Progress bars for long phases outside the training loop. They are silent unless a run turns them on."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_enabled = ContextVar("progress", default=False)


@contextmanager
def shown(enabled: bool = True) -> Iterator[None]:
    token = _enabled.set(enabled)
    try:
        yield
    finally:
        _enabled.reset(token)


def bar(description: str, unit: str, total: int | None = None) -> Any:
    """A tqdm bar, to be used in a ``with`` block."""
    from tqdm.auto import tqdm

    # A log file gets a line for each refresh.
    interval = 0.2 if sys.stderr.isatty() else 10
    return tqdm(desc=description, unit=unit, total=total, mininterval=interval, disable=not _enabled.get())
