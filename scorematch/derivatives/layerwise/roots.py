"""Squaring a norm without going through its square root.

|v| has no derivative at v = 0, and PyTorch takes it to be 0 there. The Hessian of |v|² then comes out as 0 in place
of 2I, at every row that meets a centre. So each norm remembers the sum of squares under its root, and a square of the
norm is computed from that sum.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from scorematch.derivatives.devices import holds, is_at_hand
from scorematch.warning import warn

_PRODUCTS = {"mul", "multiply"}
_SCALINGS = {*_PRODUCTS, "div", "divide", "true_divide", "neg", "negative"}
_MOVES = {"__getitem__", "unsqueeze", "squeeze", "view", "reshape", "flatten", "transpose", "t", "T", "mT"}


class _Root(NamedTuple):
    """A tensor that equals factor·√squares."""

    tensor: Tensor
    """Holding it keeps its id unique."""
    node: Any
    """Its node in the autograd graph, which changes when it is written to."""
    squares: Tensor
    factor: Any = 1


class Roots:
    """The norms of one forward pass, and their multiples."""

    def __init__(self) -> None:
        self._known: dict[int, _Root] = {}
        self._norms: list[_Root] = []

    def __bool__(self) -> bool:
        return bool(self._norms)

    def add(self, norm: Tensor, squares: Tensor) -> None:
        self._norms.append(self._note(norm, squares, 1))

    def _note(self, tensor: Tensor, squares: Tensor, factor: Any) -> _Root:
        self._known[id(tensor)] = _Root(tensor, tensor.grad_fn, squares, factor)
        return self._known[id(tensor)]

    def _find(self, value: Any) -> _Root | None:
        root = self._known.get(id(value))
        return root if root is not None and root.node is value.grad_fn else None

    def square(self, tape: TorchFunctionMode, name: str, args: tuple[Any, ...]) -> Tensor | None:
        """The result of a call that squares a norm, or None for any other call."""
        root = self._find(args[0])
        if root is None:
            return None
        if name == "square" or (name == "pow" and not isinstance(args[1], Tensor) and args[1] == 2):
            other: _Root | None = root
        elif name in _PRODUCTS:
            other = self._find(args[1])
        else:
            return None
        if other is None or other.squares is not root.squares:
            return None
        with tape:
            return root.squares * (root.factor * other.factor)

    def follow(
        self, tape: TorchFunctionMode, func: Callable[..., Any], name: str, args: tuple[Any, ...], result: Any
    ) -> None:
        """Note the result of a call that scales a norm or moves its entries."""
        if name in _PRODUCTS and self._find(args[0]) is None:
            args = args[::-1]
        root = self._find(args[0])
        if root is None:
            return
        with tape:
            if name in _SCALINGS and result.is_floating_point():
                self._note(result, root.squares, _scaled(root.factor, name, result.dtype, *args[1:]))
            elif name in _MOVES and not isinstance(root.factor, Tensor):
                self._note(result, func(root.squares, *args[1:]), root.factor)

    def warn_if_curvature_is_lost(self, output: Tensor, x: Tensor) -> None:
        """Warn if the output uses a norm that is 0 at some row in any other way than by its square."""
        for norm, _, squares, _ in self._norms:
            if not is_at_hand(squares) or holds(squares > 0):
                continue
            at_zero = squares <= 0
            # The distance of a point from itself is 0 wherever x is, and so has no curvature to lose.
            if _varies(squares[at_zero], x, at_zero.new_ones(())) and _varies(output, norm, at_zero):
                warn(
                    "A norm or a distance in the energy is exactly 0 at some rows. It has no second derivative "
                    "there, so the curvature of those rows is wrong. Write the energy in terms of the squared "
                    "norm, or keep the norm from 0, as in (v.square().sum(-1) + 1e-6).sqrt()."
                )
                return


def _scaled(factor: Any, name: str, dtype: torch.dtype, other: Any = None) -> Any:
    if other is None:
        return -factor
    # In its own dtype, the other operand could wrap round or lose digits.
    other = other.to(dtype) if isinstance(other, Tensor) else float(other)
    if name in _PRODUCTS:
        return factor * other
    return factor / other if isinstance(other, Tensor) or other else math.inf


def _varies(output: Tensor, variable: Tensor, entries: Tensor) -> bool:
    """Whether the output has a first or a second derivative in these entries of the variable."""
    generator = torch.Generator().manual_seed(0)
    for _ in range(2):
        if not output.requires_grad:
            return False
        weights = 1 + torch.rand(output.shape, generator=generator, device="cpu").to(output)
        (slopes,) = torch.autograd.grad(output, variable, weights, create_graph=True, materialize_grads=True)
        output = slopes.where(entries, 0)
        if not holds(output == 0):
            return True
    return False
