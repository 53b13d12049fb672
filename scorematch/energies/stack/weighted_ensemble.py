"""Energies that train side by side, and are given weights on held-out rows."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from scorematch.derivatives.devices import is_at_hand
from scorematch.derivatives.expansion import Energy
from scorematch.energies.protocols import (
    HeldOut,
    Initializable,
    OwnObjective,
    Part,
    PerSampleLoss,
    Review,
    SupportsValidationHook,
    accepts_rows_keyword,
)
from scorematch.hooks import implements
from scorematch.inputs import trainable_parameters

# A part is useful at a validation if its loss improves and it has weight. In this first share of the run it need
# only improve, because a part that has just started cannot yet compete.
_GRACE_PERIOD = 0.1
# A part stops training once it has not been useful for this share of the run.
_PATIENCE = 0.2


class WeightedEnsemble(nn.Module):
    """The base of energies whose parts each train on their own loss, and get weights on held-out rows.

    Each part keeps the state in which its held-out loss was lowest. A part that stops improving, or earns no weight,
    stops training. A subclass says how the weights are chosen, and how they make an energy.

    Args:
        members: The K parts, by name.
        initial: The position of the part that has all the weight until the first review.

    Attributes:
        names: The parts' names.
        entrants: The parts. Saved models pin this name and those of the buffers below, which have shape (K,).
        weights: Each part's weight.
        active: Whether each part still trains.
        best_scores: Each part's lowest held-out loss so far.
        useful_at: The share of the run at which each part last improved while it had weight.

    Example:
        >>> import scorematch as sm
        >>> energy, loss_fn = sm.PairwiseEnergy(2, penalty=[0.1, 1.0]), sm.ScoreMatchingLoss(reduction="none")
        >>> train, val = torch.randn(2, 50, 2)
        >>> energy.initialize(train)
        >>> energy.objective(loss_fn, train).backward()
        >>> review = energy.review(HeldOut(val, None, loss_fn, progress=0.0))
        >>> list(review.parts), len(energy.parts())
        (['penalty 0.1', 'penalty 1'], 2)
    """

    weights: Tensor
    active: Tensor
    best_scores: Tensor
    useful_at: Tensor
    # ``active`` as it was last read, which spares a step from waiting for a GPU.
    _active_on_host: list[bool] | None = None

    def __init__(self, members: Mapping[str, nn.Module], initial: int) -> None:
        super().__init__()
        count = len(members)
        self.names = list(members)
        self.entrants = nn.ModuleList(members.values())
        self.register_buffer("weights", torch.eye(count)[initial].clone())
        self.register_buffer("active", torch.tensor([bool(trainable_parameters(part)) for part in self.entrants]))
        self.register_buffer("best_scores", torch.full((count,), math.inf))
        self.register_buffer("useful_at", torch.zeros(count))
        for index, part in enumerate(self.entrants):
            # A part that reviews itself keeps its own best state.
            if trainable_parameters(part) and not implements(part, SupportsValidationHook):
                self.register_buffer(f"best_{index}", _flattened(trainable_parameters(part)))

    def _choose_weights(self, held_out: HeldOut, candidates: list[int]) -> None:
        """Set ``weights``. Only the parts at the positions in ``candidates`` may get any."""
        raise NotImplementedError

    def _fitted_by(self, part: nn.Module) -> str:
        """How the part is fitted, in the words of the run's reports."""
        return "score matching"

    def parts(self) -> list[nn.Module]:
        """The energies that are combined.

        Returns:
            The parts, in the order of ``names`` and ``weights``.
        """
        return list(self.entrants)

    def initialize(self, train: Tensor, val: Tensor | None = None) -> None:
        """Start every part from the data.

        Args:
            train: The training rows, of shape (N, d).
            val: The validation rows, of shape (M, d). They default to the training rows.
        """
        if val is None:
            val = train
        for part in self.entrants:
            if implements(part, Initializable):
                part.initialize(train, val)

    @accepts_rows_keyword
    def objective(self, loss_fn: PerSampleLoss, x: Tensor) -> Tensor:
        """What to minimise on one batch. Each part has its own loss, and the weights play no role.

        Args:
            loss_fn: ``loss_fn(energy, x)`` gives the loss of each row, of shape (B,).
            x: The batch, of shape (B, d).

        Returns:
            The mean of the objectives of the parts that still train, as a scalar.
        """
        losses = []
        for part in self._training_parts():
            if implements(part, OwnObjective):
                losses.append(part.objective(loss_fn, x))
            else:
                losses.append(loss_fn(part, x).mean())
        return torch.stack(losses).mean()

    def _training_parts(self) -> list[nn.Module]:
        if self._active_on_host is None or is_at_hand(self.active):
            self._active_on_host = self.active.tolist()
        parts = [part for part, active in zip(self.entrants, self._active_on_host, strict=True) if active]
        if parts:
            return parts
        # A run without early stopping goes on after the last part has stopped, and still needs a loss.
        trainable = [part for part in self.entrants if trainable_parameters(part)]
        return trainable[-1:]

    @torch.no_grad()
    def review(self, held_out: HeldOut) -> Review:
        """Put each part in its best state so far, choose the weights, and stop the parts that are of no more use.

        Args:
            held_out: The validation rows, their loss, and how far the run has come.

        Returns:
            Each part's held-out loss and weight, and whether all parts have stopped training.
        """
        previous_best = self.best_scores.clone()
        losses = [self._review_part(index, held_out) for index in range(len(self.entrants))]
        improved = self.best_scores < previous_best
        if improved.any():
            in_use = self.active | improved | (self.weights > 0)
            candidates = in_use & self.best_scores.isfinite()
            self._choose_weights(held_out, candidates.nonzero()[:, 0].tolist())
        self._stop_idle_parts(improved, held_out.progress)

        reports = {}
        for index, (name, part) in enumerate(zip(self.names, self.entrants, strict=True)):
            best_loss = float(self.best_scores[index])
            reports[name] = Part(losses[index], best_loss, float(self.weights[index]), self._fitted_by(part))
        self._active_on_host = self.active.tolist()
        return Review(reports, finished=not any(self._active_on_host))

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self._active_on_host = None
        super()._load_from_state_dict(*args, **kwargs)

    def _stop_idle_parts(self, improved: Tensor, progress: float) -> None:
        useful = improved
        if progress > _GRACE_PERIOD:
            useful = improved & (self.weights > 0)
        self.useful_at[useful] = progress
        idle_for = progress - self.useful_at
        self.active &= idle_for <= _PATIENCE

    def _review_part(self, index: int, held_out: HeldOut) -> float:
        """The part's held-out loss as it is now. The part is left in its best state."""
        part = self.entrants[index]
        if isinstance(part, WeightedEnsemble):
            review = part._review_as_part(held_out, still_trains=bool(self.active[index]))
            if review.finished:
                self.active[index] = False
            self.best_scores[index] = min(inner.best_score for inner in review.parts.values())
            return min(inner.score for inner in review.parts.values())

        best_loss = float(self.best_scores[index])
        loss = best_loss
        # A part that does not train cannot change, so it is evaluated only once.
        if self.active[index] or math.isinf(best_loss):
            loss = _mean_loss(held_out, part)
        if loss < best_loss:
            self.best_scores[index] = loss
            self._save_best_state(index)
        else:
            self._load_best_state(index)
        return loss

    def _review_as_part(self, held_out: HeldOut, still_trains: bool) -> Review:
        """``review``, for an ensemble inside another. Once the outer one has stopped it, all its parts stop too."""
        if not still_trains:
            self.active.fill_(False)
        return self.review(held_out)

    def _save_best_state(self, index: int) -> None:
        parameters = trainable_parameters(self.entrants[index])
        if parameters:
            self.get_buffer(f"best_{index}").copy_(_flattened(parameters))

    def _load_best_state(self, index: int) -> None:
        parameters = trainable_parameters(self.entrants[index])
        if not parameters:
            return
        pieces = self.get_buffer(f"best_{index}").split([parameter.numel() for parameter in parameters])
        for parameter, piece in zip(parameters, pieces, strict=True):
            parameter.copy_(piece.view_as(parameter))


def held_out_losses(held_out: HeldOut, energy: Energy) -> Tensor:
    """Each held-out row's loss times its weight, of shape (N,), in float64 on the CPU."""
    # A user's loss may turn gradients on for its own use, and return values that carry a graph.
    losses = held_out.loss_fn(energy, held_out.x).detach().cpu().double()
    if held_out.weights is None:
        return losses
    return losses * held_out.weights.to(losses)


def _mean_loss(held_out: HeldOut, energy: Energy) -> float:
    """The mean held-out loss. One that is not finite counts as the worst possible."""
    mean = float(held_out_losses(held_out, energy).mean())
    if not math.isfinite(mean):
        return math.inf
    return mean


def _flattened(parameters: list[nn.Parameter]) -> Tensor:
    return torch.cat([parameter.detach().flatten() for parameter in parameters])
