"""Convex combinations of Theorem 1's rules with the logarithmic score."""

from dataclasses import replace
from numbers import Real
from typing import Any

from torch import Tensor, nn

from scorematch.derivatives.checks import check_reduction, reduce
from scorematch.derivatives.traces import Trace
from scorematch.energies.protocols import is_normalized
from scorematch.rules.domains import Domain
from scorematch.rules.domains.base import prepare_for_loss
from scorematch.rules.loss import ScoreMatchingLoss
from scorematch.rules.traits import LossTraits


class LogScoreMixture(nn.Module):
    """The proper scoring rule (1 - weight)·S(p, x) - weight·log p(x), for an exactly normalised model.

    S sees only the shape of each mode, and -log p also sees the modes' weights. In one dimension every local
    proper scoring rule of order two has this form (Ehm, "Unbiased risk estimation and scoring rules", §2).

    Args:
        rule: The loss that gives S. Its own reduction is ignored. Defaults to ``ScoreMatchingLoss()``.
            If it has a domain, the energy's ``log_prob`` must be normalised there, and its ``domain`` say so.
        weight: From 0, which is S alone, to 1, which is maximum likelihood.
        reduction: "mean", "sum" or "none".

    Example:
        >>> import torch
        >>> from scorematch.energies.gaussian import GaussianEnergy
        >>> loss = LogScoreMixture(ScoreMatchingLoss(), weight=0.5)
        >>> round(loss(GaussianEnergy(1), torch.zeros(1, 1)).item(), 4)  # (-2 + log √2π) / 2
        -0.5405
    """

    def __init__(self, rule: ScoreMatchingLoss | None = None, weight: float = 0.5, reduction: str = "mean") -> None:
        super().__init__()
        if not isinstance(rule, ScoreMatchingLoss | None):
            raise TypeError(f"rule must be a loss such as ScoreMatchingLoss(LogCosh()), not {rule!r}.")
        if not (isinstance(weight, float | Real) and 0 <= weight <= 1):
            raise ValueError(f"weight must be a number from 0 to 1, not {weight!r}.")
        self.rule = ScoreMatchingLoss() if rule is None else rule
        self.weight = float(weight)
        self.reduction = check_reduction(reduction)

    def extra_repr(self) -> str:
        return f"weight={self.weight}"

    @property
    def traits(self) -> LossTraits:
        """What the trainer needs to know of this loss."""
        inner = self.rule.traits
        if type(self).forward is not LogScoreMixture.forward:
            return LossTraits(robust=inner.robust, domain=inner.domain, kernel=inner.kernel)
        name = f"{inner.name} mixed with {self.weight:g} of the log score"
        return replace(inner, name=name, terms=None, for_validation=self._with_trace)

    def _with_trace(self, trace: Trace) -> "LogScoreMixture":
        return LogScoreMixture(self.rule._with_trace(trace), self.weight, "none")

    def forward(self, energy: Any, x: Tensor, /, **conditions: Any) -> Tensor:
        """The loss of a normalised energy on a batch.

        Args:
            energy: A module from (B, ...) to (B,) that has an exact ``log_prob``.
            x: The rows, of shape (B, ...).
            **conditions: Keyword arguments for the energy and for its ``log_prob``.

        Returns:
            A scalar, or with ``reduction="none"`` shape (B,).
        """
        _require_normalized(energy)
        if self.rule.domain is not None:
            _require_on_domain(energy, self.rule.domain)
            x = prepare_for_loss(self.rule.domain, x)
        # A part of weight 0 is skipped, since 0·∞ is NaN.
        losses: Any = 0
        if self.weight < 1:
            gradient, curvature = self.rule.terms(energy, x, **conditions)
            losses = (1 - self.weight) * (gradient + curvature)
        if self.weight > 0:
            log_prob = energy.log_prob(x, **conditions)
            if log_prob.shape not in ((len(x),), (len(x), 1)):
                raise ValueError(f"log_prob must give one value a row, not shape {tuple(log_prob.shape)}.")
            losses = losses - self.weight * log_prob.reshape(len(x))
        return reduce(losses, self.reduction)


def _require_normalized(energy: Any) -> None:
    if is_normalized(energy):
        return
    cause = "only estimates its log_prob" if hasattr(energy, "log_prob") else "has no log_prob"
    raise TypeError(
        f"The log score needs a normalised model, and this {type(energy).__name__} {cause}: without "
        "the exact normalising constant, -log p falls for ever as the energy shifts down.\n"
        "Use a Gaussian, a mixture, a KDE or any model with an exact log_prob, or leave the log score out."
    )


def _require_on_domain(energy: Any, domain: Domain) -> None:
    if type(getattr(energy, "domain", None)) is not type(domain):
        raise TypeError(
            f"The log score on {domain} needs a log_prob that integrates to 1 there, and not over all of space. "
            f"If that of this {type(energy).__name__} does, set its attribute domain. If not, leave the log score out."
        )
