"""Using no more of PyTorch's threads than there are free cores.

Every parallel operation waits for its slowest thread. If another program has that thread's core, small operations take
many times as long as they would on one thread. So the library's long jobs look at the load as they go, on Linux.
"""

import ctypes
import math
import os
import threading
import time
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, NamedTuple, ParamSpec, TypeVar

import torch

P = ParamSpec("P")
T = TypeVar("T")

_STATISTICS = Path("/proc/stat")
# Linux counts a core's time in hundredths of a second, so a shorter look would be mostly rounding.
_LOOK_SECONDS = 0.1
# A core counts as free if other processes take less than this share of it.
_SHARE = 0.4
_USERS_SETTINGS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS")


class _Look(NamedTuple):
    process: int
    clock: float
    others_seconds: float
    """The time that other processes have spent on our cores so far."""
    free_cores: int


def _look(last: _Look | None) -> _Look:
    """The load since the last look."""
    cores = {f"cpu{core}" for core in os.sched_getaffinity(0)}
    lines = (line.split() for line in _STATISTICS.read_text("ascii").splitlines() if line)
    # The first three counts are for user code, for such code at a low priority, and for the kernel.
    ticks = sum(int(count) for name, *counts in lines if name in cores for count in counts[:3])
    seconds = ticks / os.sysconf("SC_CLK_TCK") - time.process_time()
    now = time.monotonic()
    taken = 0.0
    # A fork starts its own count of processor time.
    if last is not None and last.process == os.getpid():
        taken = (seconds - last.others_seconds) / (now - last.clock)
    return _Look(os.getpid(), now, seconds, math.floor(len(cores) - taken + _SHARE))


class _Machine:
    """The load, and the numbers of threads of PyTorch's OpenMP and MKL.

    These numbers are set for the calling thread alone. ``torch.set_num_threads`` would also change the default of
    every thread that starts meanwhile, and that could not be undone.
    """

    def __init__(self) -> None:
        libraries = ctypes.CDLL("libtorch_cpu.so", mode=os.RTLD_NOLOAD)
        self._set_openmp = libraries.omp_set_num_threads
        # It returns the number that it replaces, and 0 stands for the default. Builds for Arm have no MKL.
        self._set_mkl: Any = getattr(libraries, "MKL_Set_Num_Threads_Local", lambda count: 0)
        self.default_threads = torch.get_num_threads()
        self._last_look = _look(None)

    def free_cores(self) -> int:
        if time.monotonic() - self._last_look.clock >= _LOOK_SECONDS:
            self._last_look = _look(self._last_look)
        return self._last_look.free_cores

    def has_default_threads(self) -> bool:
        """Whether the user has left the number alone. ``torch.set_num_threads`` leaves a mark in MKL."""
        mark = self._set_mkl(0)
        self._set_mkl(mark)
        is_set = mark or any(name in os.environ for name in _USERS_SETTINGS)
        return not is_set and torch.get_num_threads() == self.default_threads

    def use(self, threads: int) -> None:
        self._set_openmp(threads)
        self._set_mkl(0 if threads == self.default_threads else threads)


def _find_machine() -> _Machine | None:
    try:
        return _Machine()
    except (OSError, AttributeError):
        # This is not Linux, or PyTorch was built without OpenMP.
        return None


# The first look is taken on import, so that the first job already knows the load.
_machine = _find_machine()


class _Job(threading.local):
    threads: int | None = None
    """The number that was last chosen here. It is None outside a job, and if the user has chosen."""


_job = _Job()


def shares_cores(function: Callable[P, T]) -> Callable[P, T]:
    """Make a function a job that leaves busy cores alone, unless the user has set the number of threads."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if _machine is None or _job.threads is not None or not _machine.has_default_threads():
            return function(*args, **kwargs)
        _job.threads = _machine.default_threads
        try:
            follow_load()
            return function(*args, **kwargs)
        finally:
            if _job.threads == torch.get_num_threads():
                _machine.use(_machine.default_threads)
            _job.threads = None

    return call


def follow_load() -> None:
    """Within a job, take as many threads as there are free cores. Loops call this at each turn, as it is cheap."""
    # Any other number was set by the user's code during the job.
    if _machine is None or _job.threads != torch.get_num_threads():
        return
    threads = _machine.default_threads
    # The number of threads can change the order of a sum, and so its last bits.
    if not torch.are_deterministic_algorithms_enabled():
        threads = max(1, min(threads, _machine.free_cores()))
    if threads != _job.threads:
        _machine.use(threads)
        _job.threads = threads
