"""Warnings that point at the user's own line."""

import inspect
import warnings

_LIBRARIES = ("scorematch", "torch", "lightning", "contextlib")


def warn(message: str) -> None:
    """Issue a ``UserWarning`` from the nearest caller outside this library, however deep inside it the cause lies."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)
