"""Running a computation that has a hand-written backward pass."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

Slots = Sequence[Any]
"""Tensors by position, with None wherever there is nothing."""

ONEDNN_MULTIPLICATIONS = 2**23
_HAS_ONEDNN = torch.backends.cpu.get_cpu_capability() == "AVX512" and hasattr(torch.ops.mkldnn, "_linear_pointwise")


class Computation(ABC):
    """Plain tensor code, and a faster way than autograd's to back-propagate through it.

    ``low`` is the dtype of matrix products under autocast. All else stays in the inputs' dtype.
    """

    def __init__(self, low: torch.dtype | None) -> None:
        self.low = low

    @abstractmethod
    def plain(self, *inputs: Any) -> Slots:
        """The outputs, by operations that autograd can differentiate any number of times."""

    @abstractmethod
    def forward(self, inputs: Slots, keep: bool) -> tuple[Slots, Slots]:
        """The outputs and, if ``keep``, what ``backward`` needs. Runs without autograd."""

    @abstractmethod
    def backward(self, inputs: Slots, kept: Slots, cotangents: Slots, needed: Sequence[bool]) -> Slots:
        """The gradient of each input."""

    def compilable(self, *inputs: Any) -> Slots:
        """Like ``plain``, but only its first derivatives need be right."""
        return self.plain(*inputs)

    def product(self, left: Tensor, right: Tensor, plus: Tensor | None = None) -> Tensor:
        """left @ right + plus."""
        if self.low is not None:
            result = (left.to(self.low) @ right.to(self.low)).to(left.dtype)
        elif _suits_onednn(left, right):
            result = torch.ops.mkldnn._linear_pointwise.default(left, right.T, None, "none", [], "")
        else:
            return left @ right if plus is None else torch.addmm(plus, left, right)
        return result if plus is None else result.add_(plus)

    def __call__(self, inputs: Slots, backend: str | None) -> Slots:
        if torch._C._are_functorch_transforms_active():
            return self.plain(*inputs)
        _retain_freed_memory()
        if not (torch.is_grad_enabled() and any(x is not None and x.requires_grad for x in inputs)):
            return self.forward(inputs, keep=False)[0]
        if backend is not None:
            return self._compiled(backend)(*inputs)
        return _Manual.apply(self, *inputs)

    def _compiled(self, backend: str) -> Any:
        cache = self.__dict__.setdefault("_by_backend", {})
        if backend not in cache:
            cache[backend] = torch.compile(self.compilable, backend=backend)
        return cache[backend]


@cache
def _retain_freed_memory() -> None:
    """Spare the page faults of taking working memory from the system anew at every step.

    glibc keeps free memory up to twice the largest allocation under 32 MB that it has seen freed.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")


def _suits_onednn(left: Tensor, right: Tensor) -> bool:
    """oneDNN uses AVX-512 where the default BLAS may not, but it is slow to start and has no autograd."""
    return (
        _HAS_ONEDNN
        and left.numel() * right.shape[1] >= ONEDNN_MULTIPLICATIONS
        and not torch.is_grad_enabled()
        and not torch._C._are_functorch_transforms_active()
        and left.is_cpu
        and left.dtype == right.dtype == torch.float32
        and left.is_contiguous()
        and (right.is_contiguous() or right.T.is_contiguous())
        and bool(torch.backends.mkldnn.enabled)
    )


def accumulate(slots: list[Any], index: int, value: Tensor) -> None:
    """Add to a slot, never in place: the same tensor may sit in two."""
    slots[index] = value if slots[index] is None else slots[index] + value


def scaled(value: Tensor, factor: float) -> Tensor:
    return value if factor == 1 else value * factor


def combine(values: Slots, sources: tuple[int, ...], factors: tuple[float, ...]) -> Any:
    """Σ factor · values[source] over the slots that are filled."""
    total = None
    for source, factor in zip(sources, factors, strict=True):
        if (value := values[source]) is not None:
            total = scaled(value, factor) if total is None else torch.add(total, value, alpha=factor)
    return total


class _Manual(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, computation: Computation, *inputs: Any) -> tuple[Any, ...]:
        outputs, kept = computation.forward(inputs, keep=True)
        ctx.computation, ctx.count = computation, len(inputs)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs, *kept)
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> tuple[Any, ...]:
        saved, needed = ctx.saved_tensors, ctx.needs_input_grad[1:]
        inputs, kept = saved[: ctx.count], saved[ctx.count :]
        given = [cotangent for cotangent in cotangents if cotangent is not None]
        if not given:
            return (None,) * (1 + ctx.count)
        device = given[0].device.type
        if torch.is_autocast_enabled(device):
            with torch.autocast(device, enabled=False):
                return None, *_gradients(ctx.computation, inputs, kept, cotangents, needed)
        return None, *_gradients(ctx.computation, inputs, kept, cotangents, needed)


def _gradients(computation: Computation, inputs: Slots, kept: Slots, cotangents: Slots, needed: Slots) -> Slots:
    graph = torch.is_grad_enabled()
    if not graph and not any(c is not None and _is_batched(c) for c in cotangents):
        return computation.backward(inputs, kept, cotangents, needed)
    # The hand-written pass cannot be differentiated or vmapped, so autograd takes over. The aliases
    # give partial derivatives where one input was computed from another.
    with torch.enable_grad():
        aliases = [x.view_as(x) if need else x for x, need in zip(inputs, needed, strict=True)]
        pairs = zip(computation.plain(*aliases), cotangents, strict=True)
        used = [(y, cotangent) for y, cotangent in pairs if cotangent is not None and y.requires_grad]
    if not used:
        return [None] * len(inputs)
    outputs, weights = zip(*used, strict=True)
    wanted = [x for x, need in zip(aliases, needed, strict=True) if need]
    found = iter(torch.autograd.grad(outputs, wanted, weights, create_graph=graph, allow_unused=True))
    return [next(found) if need else None for need in needed]


def _is_batched(tensor: Tensor) -> bool:
    return torch._C._functorch.is_batchedtensor(tensor) or torch._C._functorch.is_legacy_batchedtensor(tensor)
