"""Refusing work that cannot fit in memory, before it starts."""

import sys
from pathlib import Path

import psutil

_GROUPS = Path("/sys/fs/cgroup")
_OWN_GROUPS = Path("/proc/self/cgroup")


def check_memory(needed: float, job: str, remedy: str) -> None:
    """Raise a ValueError if a job needs more of the computer's main memory than this process may have.

    Args:
        needed: The job's peak, in bytes.
        job: The message's subject, such as "Drawing 1,000 rows".
        remedy: A sentence that says how to ask for less.
    """
    limit = memory_limit()
    if needed > limit:
        raise ValueError(
            f"{job} needs about {_gigabytes(needed)} of memory, and this process's limit is {_gigabytes(limit)}. "
            + remedy
        )


def memory_limit() -> int:
    """The bytes that this process could allocate if no other program used any.

    What is free at the moment is left out of account, so that a job is not refused one minute and accepted the next.
    """
    limits = [psutil.virtual_memory().total, *_group_limits()]
    if sys.platform != "win32":
        import resource

        cap, _ = resource.getrlimit(resource.RLIMIT_AS)
        if cap != resource.RLIM_INFINITY:
            # ulimit -v also counts the libraries that are loaded.
            limits.append(max(cap - psutil.Process().memory_info().vms, 0))
    return min(limits)


def _group_limits() -> list[int]:
    """The limits that a container or a SLURM job sets, on this process's Linux control group or one above it."""
    if not _OWN_GROUPS.exists():
        return []
    files = []
    for line in _OWN_GROUPS.read_text().splitlines():
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:
                files.append(_GROUPS / folder / "memory.max")
            elif "memory" in controllers.split(","):
                files.append(_GROUPS / "memory" / folder / "memory.limit_in_bytes")
    texts = [file.read_text().strip() for file in files if file.exists()]
    # A group without a limit has the word "max".
    return [int(text) for text in texts if text.isdigit()]


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB"
