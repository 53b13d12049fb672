"""What differs between the CPU and a device such as a GPU.

The CPU is fastest with blocks that fit its cache, and its values can be read at no cost. A GPU is fastest with few and
large operations, and each value that is read makes Python wait until the GPU has caught up.
"""

from contextlib import suppress
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from scorematch.derivatives import private

MEMORY_FLOATS = 2**29
"""Off the CPU, the tensors of one block may take this much in all. That is 2 GB in float32."""

# Tests change this, to send the CPU the way of a GPU.
_HOST = "cpu"

_calls: WeakKeyDictionary[Any, int] = WeakKeyDictionary()


def is_host(device: torch.device) -> bool:
    return device.type == _HOST


def block_size(device: torch.device, for_cache: int, floats_each: int) -> int:
    """How many items to handle at once: ``for_cache`` on the CPU, and elsewhere as many as fit the memory budget."""
    if is_host(device):
        return max(1, for_cache)
    return max(1, MEMORY_FLOATS // floats_each)


def has_values(tensor: Tensor) -> bool:
    """Whether the tensor is more than a shape, as it is not on the meta device or while a graph is compiled."""
    return not (tensor.is_meta or torch.compiler.is_compiling())


def is_at_hand(tensor: Tensor) -> bool:
    """Whether the tensor's values can be read without waiting for a device."""
    return is_host(tensor.device) and has_values(tensor)


def may_check(tensor: Tensor, first_call: bool) -> bool:
    """Whether a check may read the tensor's values. Only a first call waits for a device."""
    return has_values(tensor) and (first_call or is_host(tensor.device))


def is_check_due(call: int, tensor: Tensor) -> bool:
    """Whether a costly check runs at this call, counted from 1: the 1st, 2nd, 4th, 8th..., or off the CPU the 1st."""
    return call.bit_count() == 1 and may_check(tensor, first_call=call == 1)


def count_call(owner: Any) -> int:
    """The number of this call for an object, from 1. One that cannot be weakly referenced is always at its first."""
    with suppress(TypeError):
        _calls[owner] = _calls.get(owner, 0) + 1
        return _calls[owner]
    return 1


def holds(condition: Tensor) -> bool:
    """Whether all entries are true. They are read from the host's memory, where those of the CPU already are."""
    if private.transformed():
        # The tensors of ``torch.func`` have no memory of their own.
        return bool(condition.all())
    return bool(condition.all().cpu().tolist())


@cache
def retain_freed_memory() -> None:
    """Spare the page faults of taking working memory from the system anew at every step.

    glibc keeps free memory up to twice the largest allocation under 32 MB that it has seen freed.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")
