"""What can be decided from the structure of a recorded graph alone. A plan holds no weights, so it is cached."""

import math
from collections.abc import Iterable
from functools import cached_property, lru_cache

import torch
from torch import Tensor

from scorematch.derivatives.devices import block_size
from scorematch.derivatives.expansion import NotCovered
from scorematch.derivatives.layerwise.chain import ChainTangents
from scorematch.derivatives.layerwise.operations import Elementwise, Linear, Mask, Reshape, Step
from scorematch.derivatives.layerwise.sparsity import BatchAxis, find_colours, find_rows
from scorematch.derivatives.layerwise.tangents import Tangents

SHARED_FLOATS = 2**22
"""On the CPU, the largest size of a tangent that all rows share. Directions that need more take several turns."""


class Colours:
    """The groups of coordinates that can share one direction, from the colour (d,) of each coordinate."""

    def __init__(self, colours: Tensor, device: torch.device) -> None:
        self._listed = colours.tolist()
        self._colours = colours.to(device)
        self.number = max(self._listed) + 1

    def members(self) -> Tensor:
        """Which coordinates have each colour, of shape (number, d)."""
        colours = self._colours
        if torch.compiler.is_compiling():
            # A tensor that is no input of a graph must be made in it.
            colours = torch.tensor(self._listed, device=colours.device)
        return colours == torch.arange(self.number, device=colours.device)[:, None]


class Plan:
    """Which steps of a graph the tangents must go through. Steps are named by their positions, and step 0 is x.

    Args:
        steps: The recorded steps, of which the last is the result.
        last_only: Whether only the last step adds a term to vᵀ∇²E v, as for a ``ScoreField``. Otherwise every curved
            step does.
        device: Where the graph runs.

    Attributes:
        curved: The steps that add a term g·f''[t, t].
        onward: The steps whose tangents a curved step needs, directly or not.
        active: The steps that are run: the curved and the onward ones, without x.
        shared: The active steps whose tangent is the same for all rows, if they are given the same direction.
        like_x: Step 0 and the shared steps that only reshape it.
        first_curved: The elementwise steps whose input has a shared tangent. Their terms take one matrix product.
        dense: The linear layers that are applied to x itself. Their tangents along the axes are their weights.
        needs_axes: Whether any other step reads x, so that the unit vectors must be built.
        has_masks: Whether a tangent passes a mask or a clamp on its way to a curved step.
        was_finite: If so, whether the curved steps' factors were finite when they were last looked at.

    Raises:
        NotCovered: If the graph mixes the rows of the batch.
    """

    def __init__(self, steps: tuple[Step, ...], last_only: bool, device: torch.device) -> None:
        last = len(steps) - 1
        count, _ = steps[0].shape
        used = _ancestors(steps, [last])
        # A step that the result does not use loses its sources, which makes every later analysis skip it.
        self.steps = steps = tuple(step if i in used else step._replace(sources=()) for i, step in enumerate(steps))
        self.curved = [last] if last_only else [i for i in sorted(used) if steps[i].operation.curved]
        self.onward = _ancestors(steps, [source for i in self.curved for source in steps[i].sources])
        self.active = sorted((self.onward | set(self.curved)) - {0})
        self._device = device
        # The analysis needs values, which the meta device does not hold.
        self._analysed_on = torch.device("cpu") if device.type == "meta" else device
        self._rows = find_rows(steps, self.curved, BatchAxis(count), self._analysed_on)
        self.has_masks = any(isinstance(steps[i].operation, Mask) for i in self.onward)
        self.was_finite: bool | None = None
        self._passes: dict[tuple[bool, bool], Tangents] = {}

        # Up to the first curved steps, rows that are given the same direction have the same tangent.
        self.shared: list[int] = []
        self.like_x = {0}
        for i in self.active:
            operation, sources, shape = steps[i]
            if operation.shares and shape[:1] == (count,) and {0, *self.shared}.issuperset(sources):
                self.shared.append(i)
                if isinstance(operation, Reshape) and sources[0] in self.like_x:
                    self.like_x.add(i)
        self.first_curved = [
            i
            for i in self.curved
            if isinstance(steps[i].operation, Elementwise) and steps[i].sources[0] in (0, *self.shared)
        ]
        self.dense = {
            i
            for i in self.shared
            if isinstance(steps[i].operation, Linear)
            and steps[i].sources[0] in self.like_x
            and len(steps[i].shape) == 2
        }
        self.needs_axes = any(
            self.like_x.intersection(steps[i].sources) for i in self.active if i not in self.dense | self.like_x
        )

    def directions_at_once(self, with_x: bool) -> int:
        """How many directions keep the shared tangents within their limit. That of x counts if ``with_x``."""
        sizes = [math.prod(self.steps[i].shape[1:]) for i in (0, *self.shared) if with_x or i not in self.like_x]
        return block_size(self._device, SHARED_FLOATS // max(sizes, default=1), sum(sizes) or 1)

    def tangents(self, shared: bool, summed: bool) -> Tangents:
        """The forward pass of tangents, whose terms are ``summed`` over the directions or not.

        It starts from x or, if ``shared``, from the shared steps. In that case it may leave the terms of the
        ``first_curved`` steps to the caller: they are those that are not in its ``rows``.
        """
        if (shared, summed) not in self._passes:
            self._passes[shared, summed] = self._build_tangents(shared, summed)
        return self._passes[shared, summed]

    def _build_tangents(self, shared: bool, summed: bool) -> Tangents:
        if shared:
            counted = [i for i in self.curved if i not in self.first_curved]
            onward = _ancestors(self.steps, [source for i in counted for source in self.steps[i].sources])
            order = sorted(onward.union(counted).difference([0, *self.shared]))
        else:
            counted = self.curved
            onward = self.onward
            order = self.active
        if ChainTangents.suits(self.steps, order):
            rows = {i: self._rows[i] for i in order if i in self.curved}
            return ChainTangents(self.steps, order, onward, rows, summed)
        rows = {i: self._rows[i] for i in order if i in counted}
        return Tangents(self.steps, order, onward, rows, summed)

    @cached_property
    def colours(self) -> Colours:
        """One direction serves a whole colour."""
        with torch.inference_mode(False), torch.no_grad():
            return Colours(find_colours(self.steps, self.curved, self._analysed_on), self._device)


def _ancestors(steps: tuple[Step, ...], indices: Iterable[int]) -> set[int]:
    """These steps and all that they depend on."""
    found = set(indices)
    for index in reversed(range(len(steps))):
        if index in found:
            found.update(steps[index].sources)
    return found


@lru_cache(maxsize=128)
def _plan_or_refusal(steps: tuple[Step, ...], last_only: bool, device: torch.device) -> Plan | str:
    """A refusal is returned and not raised, so that it is cached too."""
    try:
        return Plan(steps, last_only, device)
    except NotCovered as refusal:
        return str(refusal)


def plan_for(steps: tuple[Step, ...], last_only: bool, device: torch.device) -> Plan:
    """The cached ``Plan`` for these arguments."""
    plan = _plan_or_refusal(steps, last_only, device)
    if isinstance(plan, str):
        raise NotCovered(plan)
    return plan
