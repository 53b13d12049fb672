"""A module's parameters as one vector of named entries."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import product

import torch
from torch import Tensor, nn

from scorematch.derivatives.autograd import pull_back


class Entries:
    """The names of the entries of some tensors, in order: ``weight[0,1]``, or with the labels given."""

    def __init__(self, tensors: Mapping[str, Tensor], labels: Mapping[str, Sequence[str]] | None = None) -> None:
        self.shapes = {name: tensor.shape for name, tensor in tensors.items()}
        self._numbered: list[str] = []
        self.names: list[str] = []
        for name, shape in self.shapes.items():
            numbers = [",".join(map(str, index)) for index in product(*map(range, shape))]
            words = (labels or {}).get(name, numbers)
            if len(words) != len(numbers):
                # The labels were made for another number of columns, and the energy's own error will say so.
                words = numbers
            if shape:
                self._numbered += [f"{name}[{number}]" for number in numbers]
                self.names += [f"{name}[{word}]" for word in words]
            else:
                self._numbered.append(name)
                self.names.append(name)

    def select(self, selector: str) -> list[int]:
        """The positions of ``weight``, ``weight[0,1]``, the row ``weight[0]`` or the column ``weight[:,1]``."""
        pattern = _pattern(str(selector))
        for names in (self.names, self._numbered):
            found = [position for position, entry in enumerate(names) if pattern.fullmatch(entry)]
            if found:
                return found
        raise ValueError(f"There is no parameter {selector!r}. There are {self.listing(range(len(self.names)))}.")

    def listing(self, positions: Sequence[int]) -> str:
        """The names of some entries, for a message. Of a tensor with many, only the first few are named."""
        chosen = set(positions)
        start = 0
        words: list[str] = []
        for name, shape in self.shapes.items():
            own = [self.names[k] for k in range(start, start + shape.numel()) if k in chosen]
            if len(own) > 6:
                own = [*own[:3], f"{len(own) - 3} more of {name}"]
            words += own
            start += shape.numel()
        return ", ".join(words)

    def split(self, vector: Tensor) -> dict[str, Tensor]:
        """The last axis of ``vector``, cut and reshaped into the tensors."""
        parts = vector.split([shape.numel() for shape in self.shapes.values()], -1)
        pairs = zip(self.shapes.items(), parts, strict=True)
        return {name: part.reshape(vector.shape[:-1] + shape) for (name, shape), part in pairs}


def _pattern(selector: str) -> re.Pattern[str]:
    """A regular expression for the names of the entries that a selector stands for."""
    name, bracket, index = selector.removesuffix("]").partition("[")
    if not bracket:
        return re.compile(re.escape(name) + r"(\[.*\])?")
    axes = []
    for part in index.split(","):
        if part.strip() == ":":
            axes.append(".*")
        else:
            axes.append(" *" + re.escape(part.strip()))
    # Later axes that the selector leaves out may have any index.
    return re.compile(re.escape(name) + rf"\[{','.join(axes)}(,.*)?\]")


class Parameters:
    """The entries of a module's parameters. Those that are neither frozen nor ``fixed`` make the vector θ.

    Attributes:
        values: Every entry at the start, in float64, with the fixed values filled in.
        free: Which of those entries are in θ.
        start: θ at the start, of shape (P,).
    """

    def __init__(
        self,
        module: nn.Module,
        labels: Mapping[str, Sequence[str]] | None = None,
        fixed: Mapping[str, object] | None = None,
    ) -> None:
        self.module = module
        self.tensors = dict(module.named_parameters())
        self.trainable = {name: tensor for name, tensor in self.tensors.items() if tensor.requires_grad}
        if not self.trainable:
            raise ValueError("The energy has no trainable parameter. Set requires_grad on those to estimate.")
        self.entries = Entries(self.tensors, labels)
        self.values = torch.cat([tensor.detach().flatten().double() for tensor in self.tensors.values()])
        marks = [torch.full_like(tensor, tensor.requires_grad, dtype=torch.bool) for tensor in self.tensors.values()]
        trainable = torch.cat([mark.flatten() for mark in marks])
        self.free = trainable.clone()
        for selector, value in (fixed or {}).items():
            self._fix(selector, value)
        if not self.free.any():
            raise ValueError("Every parameter is fixed or frozen, so nothing is left to estimate.")
        self._free_among_trainable = self.free[trainable]
        self.start = self.values[self.free]

    def _fix(self, selector: str, value: object) -> None:
        positions = self.entries.select(selector)
        numbers = torch.as_tensor(value, dtype=torch.float64, device=self.values.device).detach().flatten()
        if len(numbers) not in (1, len(positions)) or not numbers.isfinite().all():
            raise ValueError(f"Fix {selector} at one finite number, or at {len(positions)} of them, not at {value!r}.")
        self.values[positions] = numbers
        self.free[positions] = False

    def whole(self, theta: Tensor) -> Tensor:
        """Every entry, with θ in the free ones."""
        return self.values.masked_scatter(self.free, theta)

    @torch.no_grad()
    def assign(self, theta: Tensor) -> None:
        """Write θ and the fixed values into the module."""
        for name, values in self.entries.split(self.whole(theta)).items():
            self.tensors[name].copy_(values)

    def gather(self, parts: Sequence[Tensor | None], batch: tuple[int, ...] = ()) -> Tensor:
        """Derivatives in the trainable tensors, with leading axes ``batch``, as derivatives in θ."""
        flat = []
        for part, tensor in zip(parts, self.trainable.values(), strict=True):
            if part is None:
                flat.append(tensor.new_zeros(*batch, tensor.numel()))
            else:
                flat.append(part.reshape(*batch, -1))
        joined = torch.cat(flat, -1).double()
        if len(self.start) == len(self._free_among_trainable):
            return joined
        return joined[..., self._free_among_trainable]

    def jacobian(self, values: Tensor) -> Tensor:
        """The derivatives (k, P) in θ of values (k,) that the module computed from its parameters."""

        def backward(cotangent: Tensor) -> tuple[Tensor]:
            return (self.gather(pull_back(values, list(self.trainable.values()), cotangent, graph=False)),)

        chunks = torch.eye(len(values), dtype=values.dtype, device=values.device).split(64)
        return torch.cat([map_rows(backward, chunk)[0] for chunk in chunks])

    @contextmanager
    def on_copies(self, dtype: torch.dtype | None) -> Iterator[None]:
        """Let the module compute with copies of its numbers, in ``dtype``. The originals come back untouched."""
        originals = [(tensor, tensor.data) for tensor in (*self.module.parameters(), *self.module.buffers())]
        try:
            for tensor, data in originals:
                if data.is_floating_point():
                    tensor.data = data.to(dtype or data.dtype, copy=True)
            yield
        finally:
            for tensor, data in originals:
                tensor.data = data


def map_rows(function: Callable[[Tensor], tuple[Tensor, ...]], inputs: Tensor) -> tuple[Tensor, ...]:
    """The function's results for each row of ``inputs``, stacked."""
    if len(inputs) > 2:
        try:
            return torch.vmap(function)(inputs)
        except RuntimeError:
            pass  # Not every backward can be vmapped. A real error comes again in the loop.
    results = [function(row) for row in inputs]
    return tuple(torch.stack(parts) for parts in zip(*results, strict=True))
