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
# A thread too many costs far more than one too few, so a short pause of another program must not bring it back.
_MEMORY_SECONDS = 0.5
# A core counts as free if other processes take less than this share of it.
_SHARE = 0.4
_USERS_SETTINGS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS")


class _Look(NamedTuple):
    """The time that our cores have spent so far, in seconds."""

    process: int
    clock: float
    on_others: float
    in_all: float


def _look(cores: set[int]) -> _Look:
    names = {f"cpu{core}" for core in cores}
    lines = [line.split() for line in _STATISTICS.read_text("ascii").splitlines() if line]
    # The counts are for user code, for such code at a low priority, for the kernel, for idling and for waiting.
    # Time that a virtual machine's host took is left out, as fewer threads would not bring it back.
    ticks = [[int(count) for count in counts[:5]] for name, *counts in lines if name in names]
    per_second = os.sysconf("SC_CLK_TCK")
    working = sum(sum(core[:3]) for core in ticks) / per_second
    return _Look(os.getpid(), time.monotonic(), working - time.process_time(), sum(map(sum, ticks)) / per_second)


def _free_cores(before: _Look, after: _Look, cores: int) -> int:
    elapsed = after.in_all - before.in_all
    # A fork starts its own count of processor time, and some sandboxes count nothing.
    if before.process != after.process or elapsed <= 0:
        return cores
    taken = cores * (after.on_others - before.on_others) / elapsed
    return math.floor(cores - taken + _SHARE)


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
        self._last_look = _look(os.sched_getaffinity(0))
        self._recent = [(self._last_look.clock, self.default_threads)]

    def free_cores(self) -> int:
        """The fewest that were free at a recent look."""
        if time.monotonic() - self._last_look.clock >= _LOOK_SECONDS:
            cores = os.sched_getaffinity(0)
            look = _look(cores)
            recent = [(clock, free) for clock, free in self._recent if look.clock - clock < _MEMORY_SECONDS]
            # A look is dated by its start. So the load of a long gap between jobs counts only until the next look.
            self._recent = [*recent, (self._last_look.clock, _free_cores(self._last_look, look, len(cores)))]
            self._last_look = look
        return min(free for _, free in self._recent)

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


def usual_threads() -> int:
    """PyTorch's number of threads, as it would be if no job had lowered it."""
    if _machine is not None and _job.threads == torch.get_num_threads():
        return _machine.default_threads
    return torch.get_num_threads()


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
