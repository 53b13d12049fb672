"""Hand-written backward passes for the commonest graph: linear layers and activations in a line.

They give what the recorded sweep and the tangents' own operations would, in less time (see docs/speed.md).
Tensors are held feature by feature, as (width, ..., B), so that no product needs a transposed copy.

The *sweep* is the forward and backward pass that gives ∇E and the adjoints. A name such as ``d_slope`` is the gradient
of the loss in ``slope``, and None stands for a gradient of zero.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice, pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from scorematch.derivatives import private
from scorematch.derivatives.activations import TABLE, Jet, is_smooth
from scorematch.derivatives.devices import is_host
from scorematch.derivatives.layerwise.functions import by_one_graph, needs_one_graph, suits_onednn
from scorematch.derivatives.layerwise.operations import Elementwise, Factors, Linear, Step
from scorematch.derivatives.layerwise.tangents import Tangents
from scorematch.derivatives.modes import autocasts, no_autocast, ordinary

# Keyed by ``forward``, so that subclasses which keep it are covered and those which replace it are not.
_ACTIVATIONS: dict[Any, str] = {entry.module.forward: name for name, entry in TABLE.items() if entry.module is not None}
_LINEAR = Linear(None)
_ELEMENTWISE = Elementwise()
# With fewer columns than this, BLAS is several times faster at the transposed product.
_NARROW = 8
# Up to this many directions, a loop over them is faster than a product and a sum.
_FEW = 4


class Chain(NamedTuple):
    """Linear, activation, Linear, ..., activation, Linear with one output."""

    weights: list[Tensor]
    biases: list[Any]
    jets: list[Callable[[Tensor], Jet]]

    def steps(self, rows: int) -> list[Step]:
        """The steps after x that recording would give. The last linear layer has no activation."""
        steps: list[Step] = []
        for weight in self.weights:
            for operation in (_LINEAR, _ELEMENTWISE):
                steps.append(Step(operation, (len(steps),), (rows, weight.shape[0])))
        return steps[:-1]

    def sweep(self, x: Tensor, curved: bool) -> tuple[Tensor, list[Factors]]:
        """∇E and, if ``curved``, the factors of each step but the last."""
        inputs = [x, *self.weights, *self.biases[:-1]]
        if torch.is_grad_enabled():
            inputs = [None if tensor is None else ordinary(tensor) for tensor in inputs]
            gradient, *rest = _Sweep.apply(self.jets, curved, *inputs)
        else:
            gradient, *rest = _sweep(self.jets, curved, *inputs)
        factors: list[Factors] = []
        for weight, slope, curvature in zip(inputs[1:], rest[::2], rest[1::2], strict=False):
            factors += [(weight,), (slope, curvature)]
        return gradient, factors


def read_chain(module: Any, x: Tensor) -> Chain | None:
    """The chain that a module is sure to compute at x, if it is one. Nothing is run."""
    if x.ndim != 2 or x.dtype not in (torch.float32, torch.float64) or autocasts(x.device.type):
        return None
    layers = list(_layers(module))
    if layers and _runs(layers[-1], nn.Flatten) and (layers[-1].start_dim, layers[-1].end_dim) == (0, -1):
        layers.pop()
    # Parametrised layers have a class of their own, and some change their state whenever a weight is read.
    if len(layers) < 3 or len(layers) % 2 == 0 or any(type(layer) is not nn.Linear for layer in layers[::2]):
        return None
    jets: list[Callable[[Tensor], Jet]] = []
    for layer in layers[1::2]:
        name = _ACTIVATIONS.get(getattr(type(layer), "forward", None))
        if name is None:
            return None
        options = {option: getattr(layer, option) for option in TABLE[name].options}
        if not is_smooth(name, options):
            return None
        jets.append(partial(TABLE[name].jet, **options))
    linears = layers[::2]
    chain = Chain([layer.weight for layer in linears], [layer.bias for layer in linears], jets)
    width = x.shape[1]
    for weight, bias in zip(chain.weights, chain.biases, strict=True):
        if not (_is_like(weight, x) and weight.shape[1:] == (width,) and (bias is None or _is_like(bias, x))):
            return None
        width = weight.shape[0]
    if width != 1 or type(x) not in (Tensor, nn.Parameter) or private.has_global_hooks():
        return None
    return chain


def _is_like(tensor: Any, x: Tensor) -> bool:
    plain = type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided
    return plain and tensor.dtype == x.dtype and tensor.device == x.device


def _runs(module: Any, cls: type[nn.Module]) -> bool:
    return getattr(type(module), "forward", None) is cls.forward


def _layers(module: Any) -> Iterator[Any]:
    """The layers of nested Sequentials, with None for any whose call may do more than its class says."""
    if type(module).__call__ is not nn.Module.__call__ or "forward" in vars(module) or private.has_hooks(module):
        yield None
    elif _runs(module, nn.Sequential):
        for child in module:
            yield from _layers(child)
    else:
        yield module


def _product(left: Tensor, right: Tensor) -> Tensor:
    """left @ right, in the way that is fastest for their shapes."""
    if torch.is_grad_enabled():
        return left @ right
    weight = right.T
    if suits_onednn(left, weight):
        return private.onednn_linear(left, weight)
    if right.shape[1] < _NARROW and is_host(left.device):
        return (weight @ left.T).T
    return left @ right


def _plus(total: Any, left: Any, right: Tensor) -> Any:
    """total + left · right, in place, where None stands for zero."""
    if left is None:
        return total
    if total is None:
        return left * right
    return total.addcmul_(left, right)


def _times(total: Tensor | None, factor: Tensor) -> Tensor | None:
    """total · factor, in place, where None stands for zero."""
    return None if total is None else total.mul_(factor)


def _sweep(jets: Sequence[Any], curved: bool, x: Tensor, *parameters: Any, kept: list[Any] | None = None) -> list[Any]:
    """∇E and, if ``curved``, each activation's slope σ' and curvature g·σ''.

    ``parameters`` are the weights and then the biases. ``kept`` is filled with six entries a layer, for the backward
    pass: the layer's input, σ', σ'', σ''', and the adjoints of the activation's output and of its input z.
    """
    weights = parameters[: len(jets) + 1]
    biases = parameters[len(jets) + 1 :]
    order = 2 if curved else 1
    if kept is not None:
        # The backward pass takes one more derivative.
        order += 1
    value = x.T
    layers: list[list[Any]] = []
    for jet, weight, bias in zip(jets, weights, biases, strict=False):
        z = _product(weight, value)
        if bias is not None:
            z.add_(bias[:, None])
        terms = list(islice(jet(z), order + 1))
        not_needed = [None] * (3 - order)
        layers.append([value, *terms[1:], *not_needed])
        value = terms[0]
    adjoint = weights[-1].T
    outputs: list[Tensor] = []
    for index in reversed(range(len(jets))):
        _, slope, second, _ = layers[index]
        z_adjoint = adjoint * slope
        if curved:
            outputs[:0] = slope.T, (adjoint * second).T
        if kept is not None:
            kept[:0] = *layers[index], adjoint, z_adjoint
        if index:
            adjoint = _product(weights[index].T, z_adjoint)
    return [(weights[0].T @ z_adjoint).T.contiguous(), *outputs]


class _Sweep(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, jets: Sequence[Any], curved: bool, *inputs: Any) -> tuple[Tensor, ...]:
        kept: list[Any] = []
        outputs = _sweep(jets, curved, *inputs, kept=kept)
        ctx.jets, ctx.curved = jets, curved
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs, *kept)
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> tuple[Any, ...]:
        saved = ctx.saved_tensors
        needed = ctx.needs_input_grad[2:]
        count = len(ctx.jets)
        inputs = saved[: len(needed)]
        kept = saved[len(needed) :]
        with no_autocast(inputs[0]):
            if needs_one_graph(*cotangents):
                return None, None, *by_one_graph(partial(_sweep, ctx.jets, ctx.curved), inputs, needed, cotangents)
            layers = [kept[6 * index : 6 * index + 6] for index in range(count)]
            return None, None, *_sweep_reversed(inputs[1 : count + 2], layers, cotangents, needed)


def _sweep_reversed(weights: Sequence[Tensor], layers: list[Any], cotangents: Any, needed: Sequence[bool]) -> list[Any]:
    """The gradients in x, the weights and the biases, from the cotangents of ``_sweep``'s outputs.

    The sweep went up the layers with values and down with adjoints. So its reverse first goes up, through the
    adjoints, and then down, through the values. Each z = Wh + b collects a gradient on both ways.
    """
    count = len(layers)
    d_adjoint, *rest = [None if cotangent is None else cotangent.T for cotangent in cotangents]
    # A sweep for the gradient alone has no slopes or curvatures among its outputs.
    rest = rest or [None] * (2 * count)
    d_weights: list[Any] = [None] * (count + 1)
    d_biases: list[Any] = [None] * count
    d_zs = []
    for index, (_, slope, second, third, adjoint, z_adjoint) in enumerate(layers):
        d_slope, d_curvature = rest[2 * index : 2 * index + 2]
        d_z_adjoint = None
        if d_adjoint is not None:
            if needed[1 + index]:
                d_weights[index] = _product(z_adjoint, d_adjoint.T)
            d_z_adjoint = _product(weights[index], d_adjoint)
        # z enters through z_adjoint = g·σ'(z), curvature = g·σ''(z) and slope = σ'(z), and g through the first two.
        through_adjoint = _plus(_plus(None, d_z_adjoint, second), d_curvature, third)
        d_zs.append(_plus(_times(through_adjoint, adjoint), d_slope, second))
        d_adjoint = _plus(_times(d_z_adjoint, slope), d_curvature, second)
    d_weights[-1] = None if d_adjoint is None else d_adjoint.sum(1)[None]

    d_value = None
    for index in reversed(range(count)):
        value, slope = layers[index][:2]
        d_z = _plus(d_zs.pop(), d_value, slope)
        if d_z is None:
            continue
        if needed[1 + index]:
            d_weights[index] = _total(d_weights[index], _product(d_z, value.T))
        if needed[count + 2 + index]:
            d_biases[index] = d_z.sum(1)
        d_value = _product(weights[index].T, d_z) if index or needed[0] else None
    return [None if d_value is None else d_value.T, *d_weights, *d_biases]


def _total(total: Tensor | None, term: Tensor) -> Tensor:
    return term if total is None else total.add_(term)


class ChainTangents(Tangents):
    """The pass of tangents through linear layers and activations in a line, with its backward pass written out."""

    keeps = True

    @staticmethod
    def suits(steps: Sequence[Step], order: Sequence[int]) -> bool:
        """Whether the steps in ``order`` are such a line, with values of shape (B, width)."""
        in_line = all(steps[i].sources == (before,) for before, i in pairwise(order))
        return in_line and all(
            steps[i].operation in (_LINEAR, _ELEMENTWISE) and steps[i].shape[:-1] == steps[0].shape[:1] for i in order
        )

    def run(
        self, entries: Sequence[Tensor], factors: Sequence[Factors], needed: Any, weights: Any, kept: list[Any] | None
    ) -> tuple[Any, list[Any]]:
        layers = self._layers(factors, iter(needed[1:] if needed else ()))
        activations = [layer for layer in layers if isinstance(layer, _Activation) and layer.curvature is not None]
        # A forward pass filled ``kept`` with each block's inputs and then, if summed, each activation's squares.
        known = iter(kept) if kept else None
        results: list[Any] = []
        d_entries: list[Any] = []
        start = 0
        for (entry,) in self.blocks(entries):
            if known is not None:
                inputs = list(islice(known, len(layers)))
            else:
                inputs = _carried(layers, entry)
                if not self.summed:
                    results.append(sum(activation.terms() for activation in activations))
                if kept is not None:
                    kept += inputs
            if weights is not None:
                block_weights = weights if self.summed else weights[start : start + entry.shape[0]]
                d_entries.append(_reversed(layers, inputs, block_weights, needed[0]))
            start += entry.shape[0]
        if self.summed and known is not None:
            for activation in activations:
                activation.squares = next(known)
        elif self.summed:
            results.append(sum(activation.terms() for activation in activations))
            if kept is not None:
                kept += [activation.squares for activation in activations]
        result = self.joined(results) if results else None
        if weights is None:
            return result, []
        d_entry = None
        if needed[0]:
            d_entry = d_entries[0] if len(d_entries) == 1 else torch.cat(d_entries)
        return result, [d_entry, *(gradient for layer in layers for gradient in layer.gradients(weights))]

    def _layers(self, factors: Sequence[Factors], needed: Iterator[bool]) -> list[Any]:
        layers: list[Any] = []
        for operation, own in zip(self.operations.values(), factors, strict=True):
            wanted = [next(needed, False) for _ in own]
            if isinstance(operation, Elementwise):
                layers.append(_Activation(operation, *own))
            else:
                layers.append(_Dense(own[0], learned=wanted[0]))
        return layers


def _carried(layers: list[Any], entry: Tensor) -> list[Tensor]:
    """The tangent that enters each layer."""
    inputs = [entry.permute(2, 0, 1)]
    for layer in layers:
        inputs.append(layer.carry(inputs[-1]))
    return inputs[:-1]


def _reversed(layers: list[Any], inputs: list[Tensor], weights: Tensor, for_entry: bool) -> Tensor | None:
    """Back-propagate one block, letting go of each tangent at once, and return the entry's gradient."""
    d = None
    for layer in reversed(layers):
        d = layer.reverse(inputs.pop(), d, weights, bool(inputs) or for_entry)
    return None if d is None else d.permute(1, 2, 0)


def _add_products(total: Any, left: Tensor, right: Tensor) -> Tensor:
    """Accumulate left · right over blocks (width, k, B), with no temporary. ``_over_directions`` ends the sum."""
    count = left.shape[1]
    if total is None and (count == 1 or count > _FEW or not is_host(left.device)):
        return left * right
    if total is not None and total.shape[1] >= count:
        total[:, :count].addcmul_(left, right)
        return total
    for index in range(count):
        total = _plus(total, left[:, index : index + 1], right[:, index : index + 1])
    return total


def _over_directions(block: Tensor) -> Tensor:
    return block if block.shape[1] == 1 else block.sum(1, keepdim=True)


def _like(t: Tensor, d: Tensor) -> Tensor:
    """The gradient d in the shape of the tangent t: summed over the rows, if they share t."""
    return d if d.shape[2] == t.shape[2] else d.sum(2, keepdim=True)


class _Dense:
    """A linear layer, and its weight's gradient so far."""

    def __init__(self, weight: Tensor, learned: bool) -> None:
        self._weight, self._learned = weight, learned
        self._d_weight: Tensor | None = None

    def carry(self, t: Tensor) -> Tensor:
        return _product(self._weight, t.flatten(1)).reshape(-1, *t.shape[1:])

    def reverse(self, t: Tensor, d: Tensor, weights: Tensor, onward: bool) -> Tensor | None:
        d = d.flatten(1)
        if self._learned:
            self._d_weight = _total(self._d_weight, _product(d, t.flatten(1).T))
        return _product(self._weight.T, d).reshape(t.shape) if onward else None

    def gradients(self, weights: Tensor) -> list[Any]:
        return [self._d_weight]


class _Activation:
    """An activation, and its sums over the blocks so far. It carries t to σ'·t, and its terms are curvature · t²."""

    def __init__(self, operation: Elementwise, slope: Tensor, curvature: Tensor | None) -> None:
        self._summed = operation.summed
        self._slope: Any = None
        if operation.onward:
            self._slope = slope.T.contiguous()[:, None]
        self.curvature: Any = None
        if operation.counted and curvature is not None:
            self.curvature = curvature.T.contiguous()[:, None]
        self.squares: Any = None
        self._d_slope: Any = None
        self._d_curvature: Any = None
        self._weighted_curvature: Any = None

    def carry(self, t: Tensor) -> Any:
        if self.curvature is not None:
            self.squares = _add_products(self.squares, t, t) if self._summed else t * t
        return None if self._slope is None else self._slope * t.contiguous()

    def terms(self) -> Tensor:
        if self._summed:
            self.squares = _over_directions(self.squares)
        if self.squares.shape[2] == 1:
            return self.squares[..., 0].T @ self.curvature[:, 0]
        return (self.curvature * self.squares).sum(0)

    def reverse(self, t: Tensor, d: Tensor | None, weights: Tensor, onward: bool) -> Any:
        if d is not None and d.shape != t.shape:
            # All rows share the tangent.
            shared = t.clone(memory_format=torch.contiguous_format).view(len(t), 1, -1)
            self._d_slope = _total(self._d_slope, shared.bmm(d))
            d = self._slope.bmm(d.mT).mT
        elif d is not None:
            self._d_slope = _add_products(self._d_slope, d, t)
            d.mul_(self._slope)
        if self.curvature is not None and self._summed:
            if self._weighted_curvature is None:
                twice = weights + weights
                if t.shape[2] == 1:
                    # All rows share the tangent, so their weighted curvatures add up.
                    self._weighted_curvature = self.curvature @ twice.T
                else:
                    self._weighted_curvature = self.curvature * twice
            d = _plus(d, self._weighted_curvature, t)
        elif self.curvature is not None:
            self._d_curvature = _add_products(self._d_curvature, t * t, weights[None])
            d = _plus(d, _like(t, self.curvature * (2 * weights)), t)
        return d

    def gradients(self, weights: Tensor) -> list[Any]:
        if self._summed and self.curvature is not None:
            self._d_curvature = self.squares * weights
        return [None if d is None else _over_directions(d)[:, 0].T for d in (self._d_slope, self._d_curvature)]
