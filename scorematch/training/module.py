"""The LightningModule."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn

from scorematch.derivatives.layerwise.engine import averaging
from scorematch.model.fitted import input_dtype
from scorematch.rules.loss import ScoreMatchingLoss

Loss = Callable[..., Tensor]


def score_parts(loss: Loss, energy: Callable[..., Tensor], x: Tensor, **conditions: Any) -> dict[str, Tensor]:
    """The score of each row, and its gradient and curvature parts where the rule has them."""
    if type(loss) is not ScoreMatchingLoss:
        return {"score": loss(energy, x, **conditions)}
    terms = loss.terms(energy, x, **conditions)
    return {
        "score": terms.gradient + terms.curvature,
        "gradient_part": terms.gradient,
        "curvature_part": terms.curvature,
    }


class EnergyModule(LightningModule):
    """Trains an energy under any Lightning Trainer.

    A batch is a tensor of rows, a sequence that starts with one, or a dict with the rows under "x" and the
    energy's conditions under their own names. The Trainer's logger gets ``train/score``, ``val/score`` and
    ``test/score``, and their parts.

    Args:
        loss: Defaults to ``ScoreMatchingLoss()``.
        optimizer: A function of the parameters. Defaults to Adam with its own default rate.
    """

    def __init__(
        self,
        energy: nn.Module,
        loss: Loss | None = None,
        optimizer: Callable[[Iterable[nn.Parameter]], torch.optim.Optimizer] = torch.optim.Adam,
    ) -> None:
        super().__init__()
        self.energy = energy
        self.loss = ScoreMatchingLoss() if loss is None else loss
        self._make_optimizer = optimizer
        self._scored: list[dict[str, Tensor]] = []

    def forward(self, x: Tensor, **conditions: Any) -> Tensor:
        return self.energy(x, **conditions)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self._make_optimizer([p for p in self.energy.parameters() if p.requires_grad])

    def training_step(self, batch: Any, batch_index: int) -> Tensor:
        x, conditions = self._unpack(batch)
        self._scored.clear()

        def rows(energy: Callable[..., Tensor], x: Tensor) -> Tensor:
            parts = score_parts(self.loss, energy, x, **conditions)
            self._scored.append({name: part.detach() for name, part in parts.items()})
            return parts["score"]

        objective: Any = getattr(self.energy, "objective", None)
        with averaging():
            loss = objective(rows, x) if objective else rows(self.energy, x).mean()
        if self.trainer.world_size > 1:
            # DDP needs a gradient for every parameter, and no score depends on an energy's last bias.
            loss = loss + sum(p.flatten()[:0].sum() for p in self.energy.parameters() if p.requires_grad)
        if self.logger is not None:
            self.log_dict({f"train/{name}": value for name, value in self.last_parts().items()})
        return loss

    def last_parts(self) -> dict[str, Tensor]:
        """The last training batch's mean score and parts."""
        names = self._scored[0] if self._scored else ()
        return {name: torch.stack([parts[name].mean() for parts in self._scored]).mean() for name in names}

    def validation_step(self, batch: Any, batch_index: int) -> None:
        self._log_held_out("val", batch)

    def test_step(self, batch: Any, batch_index: int) -> None:
        self._log_held_out("test", batch)

    def _log_held_out(self, stage: str, batch: Any) -> None:
        x, conditions = self._unpack(batch)
        parts = score_parts(self.loss, self.energy, x, **conditions)
        means = {f"{stage}/{name}": part.mean() for name, part in parts.items()}
        self.log_dict(means, batch_size=len(x), sync_dist=True)

    def _unpack(self, batch: Any) -> tuple[Tensor, dict[str, Any]]:
        conditions = dict(batch) if isinstance(batch, dict) else {}
        x = conditions.pop("x") if conditions else batch if isinstance(batch, Tensor) else batch[0]
        return x.to(input_dtype(self.energy)), conditions
