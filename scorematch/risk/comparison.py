"""Ranking unnormalised models on held-out rows."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from scorematch.batch import Batch
from scorematch.derivatives.paths import Energy
from scorematch.inputs import Fitted, as_rows, at_either_precision, evaluating
from scorematch.rules.divergence import require_kernel
from scorematch.rules.domains import Domain
from scorematch.rules.kernels import Kernel
from scorematch.rules.loss import ScoreMatchingLoss
from scorematch.tables.labels import align_conditions
from scorematch.threads import shares_cores

LossFunction = Callable[..., Tensor]
# Bounds the memory of an exact trace by autograd.
_BATCH_ROWS = 512


@dataclass(frozen=True, eq=False)
class Risk:
    """The mean loss on held-out rows, with its standard error. Lower is better.

    The difference of two risks on the same rows is paired, row by row. ``float(risk)`` gives the mean.

    Attributes:
        scores: The loss of each row, in float64 and of shape (n,).

    Example:
        >>> Risk(torch.tensor([11.0, 23.0])) - Risk(torch.tensor([10.0, 20.0]))
        2 ± 1
    """

    scores: Tensor

    @property
    def value(self) -> float:
        """The mean loss. Lower is better."""
        return float(self.scores.mean())

    @property
    def standard_error(self) -> float:
        """The losses' standard deviation over √n."""
        return float(self.scores.std()) / math.sqrt(len(self.scores))

    def __sub__(self, other: "Risk") -> "Risk":
        if self.scores.shape != other.scores.shape:
            raise ValueError("Risks are paired row by row, so both must come from the same rows.")
        return Risk(self.scores - other.scores)

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        return f"{self.value:.5g} ± {self.standard_error:.2g}"


@dataclass(frozen=True, eq=False, repr=False)
class Ranking(Mapping[str, Risk]):
    """Each model's ``Risk`` by name, from best to worst. It prints as a table."""

    _risks: dict[str, Risk]

    @property
    def best(self) -> str:
        """The name of the model with the lowest risk."""
        return next(iter(self))

    def __getitem__(self, name: str) -> Risk:
        return self._risks[name]

    def __iter__(self) -> Iterator[str]:
        return iter(sorted(self._risks, key=lambda name: self._risks[name].value))

    def __len__(self) -> int:
        return len(self._risks)

    def __repr__(self) -> str:
        table = [["model", "score", "s.e.", "behind best", "paired s.e."]]
        for name, risk in self.items():
            gap = risk - self[self.best]
            behind = ["", ""]
            if name != self.best:
                behind = [f"{gap.value:.4g}", f"{gap.standard_error:.2g}"]
            table.append([str(name), f"{risk.value:.5g}", f"{risk.standard_error:.2g}", *behind])
        name_width, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
        lines = []
        for name, *cells in table:
            numbers = [cell.rjust(width) for cell, width in zip(cells, widths, strict=True)]
            lines.append("  ".join([name.ljust(name_width), *numbers]).rstrip())
        return "\n".join(lines)


@shares_cores
def compare(
    energies: Mapping[str, Energy],
    x: Any,
    kernel: Kernel | LossFunction | None = None,
    domain: Domain | None = None,
    **conditions: Any,
) -> Ranking:
    """Rank models by their mean loss on rows that none of them was fitted to. No normalising constant is needed.

    Differences are paired row by row, so their standard errors are often far below those of the losses themselves.
    Modules are held in evaluation mode, and a random loss draws the same numbers for every model.

    Args:
        energies: Energies or fitted models by name. All must take x in the same units.
        x: The held-out rows: an array or a tensor of shape (n,) or (n, ...), a DataFrame or a path.
        kernel: A kernel, ``Hyvarinen()`` by default, or any ``loss_fn(energy, x)`` with one value a row, such as
            ``LogScoreMixture()`` or a ``ScoreMatchingLoss`` with Hutchinson's trace.
        domain: Where the rows lie. By default, the domain of the fitted models.
        **conditions: Keyword arguments for every energy. A fitted model gets ``given`` only if it is conditional.

    Returns:
        A mapping from each name to its risk, from best to worst, which prints as a table. Its ``best`` is the first
        name. A risk has the mean ``value``, its ``standard_error``, and each row's loss in ``scores`` (n,).
        Subtracting two risks gives their paired difference.

    Raises:
        ValueError: If a model's loss is not finite at some row, or the fitted models have different domains.

    Example:
        >>> wide, narrow = (lambda x: x.square().sum(1) / 8), (lambda x: x.square().sum(1) / 2)
        >>> compare({"wide": wide, "narrow": narrow}, [-1.0, 0.0, 1.0])
        model      score   s.e.  behind best  paired s.e.
        narrow   -1.3333   0.33
        wide    -0.45833  0.021        0.875         0.31
    """
    if not isinstance(energies, Mapping) or not energies:
        raise TypeError('energies must be a dict of models by name, such as {"mlp": model, "kde": other}.')
    if not isinstance(domain, Domain | None):
        # An energy may have a condition of this name.
        conditions["domain"] = domain
        domain = None
    loss_fn = loss_fn_on(as_loss_fn(kernel), domain, energies.values())
    conditions = align_conditions(x, conditions)
    devices = []
    if isinstance(x, Tensor) and x.is_cuda:
        devices.append(x.device)
    risks = {}
    for name, energy in energies.items():
        # Every model starts from the same random state, whether the loss uses torch's generator or holds its own.
        with torch.random.fork_rng(devices):
            losses = held_out_losses(copy.deepcopy(loss_fn), energy, x, repr(name), conditions)
        if len(losses) < 2:
            raise ValueError("A standard error needs at least 2 rows.")
        risks[name] = Risk(losses)
    return Ranking(risks)


def loss_fn_on(loss_fn: LossFunction, domain: Domain | None, energies: Iterable[Any]) -> LossFunction:
    """The loss on the given domain, or else on that of the fitted models. The loss for R^d is not proper there."""
    if domain is None and isinstance(loss_fn, ScoreMatchingLoss):
        domain = loss_fn.domain
    if domain is None:
        domain = _shared_domain(energies)
    if domain is None:
        return loss_fn
    if not isinstance(loss_fn, ScoreMatchingLoss):
        raise TypeError(f"On {domain}, the rule must be a kernel or a ScoreMatchingLoss, not {type(loss_fn).__name__}.")
    return ScoreMatchingLoss(loss_fn.kernel, loss_fn.trace, "none", domain=domain)


def _shared_domain(energies: Iterable[Any]) -> Domain | None:
    domains = [energy.domain for energy in energies if isinstance(energy, Fitted)]
    if not domains:
        return None
    if len({repr(domain) for domain in domains}) > 1:
        raise ValueError(f"The models have different domains, {domains}. Say where the rows lie with domain=...")
    return domains[0]


def as_loss_fn(kernel: Kernel | LossFunction | None) -> LossFunction:
    """A loss that gives one value a row, from a kernel or from any loss."""
    if kernel is None:
        return ScoreMatchingLoss(reduction="none")
    if isinstance(kernel, Kernel | type) or not callable(kernel):
        return ScoreMatchingLoss(require_kernel(kernel), reduction="none")
    # The caller's own loss keeps its reduction.
    loss_fn: Any = copy.copy(kernel)
    if isinstance(getattr(loss_fn, "reduction", None), str):
        loss_fn.reduction = "none"
    return loss_fn


@torch.no_grad()
def held_out_losses(
    loss_fn: LossFunction, energy: Energy, source: Any, name: str, conditions: dict[str, Any]
) -> Tensor:
    """The float64 loss of each row, computed in batches. ``name`` stands for the model in messages."""
    if not callable(energy):
        raise TypeError(f"The model {name} must be an energy, not a {type(energy).__name__}.")
    x = as_rows(source, energy=energy)
    if isinstance(energy, Fitted):
        conditions = {**conditions, "given": energy.read_given(source, conditions.get("given"))}

    def losses_of(x: Tensor) -> Tensor:
        parts = []
        for batch in Batch(x, conditions).split(_BATCH_ROWS):
            part = loss_fn(energy, batch.x, **batch.conditions)
            if part.shape != (len(batch),):
                raise ValueError(f"The rule must give one score a row, not shape {tuple(part.shape)}.")
            parts.append(part.double())
        return torch.cat(parts)

    with evaluating(energy):
        losses = at_either_precision(losses_of, x)
    bad_rows = (~losses.isfinite()).nonzero().flatten().tolist()
    if bad_rows:
        raise ValueError(
            f"The model {name} has no finite score at {len(bad_rows)} of {len(x)} rows, first at row {bad_rows[0]}. "
            "Check that its fit converged and that the rows are in its units."
        )
    return losses
