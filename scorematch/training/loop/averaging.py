"""Lightning's weight-averaging callbacks, in place of the run's own moving average."""

import warnings
from typing import Any

from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Callback, StochasticWeightAveraging, WeightAveraging
from torch import Tensor, nn

from scorematch.inputs import trainable_parameters
from scorematch.training import private
from scorematch.warning import warn

Averager = WeightAveraging | StochasticWeightAveraging


class _Weights(LightningModule):
    """The energy's own parameters and nothing else, for a callback to copy and to average.

    The run's module holds its data and its loggers, and an energy's buffers hold decisions that have no mean.
    """

    def __init__(self, energy: nn.Module) -> None:
        super().__init__()
        self.weights = nn.ParameterList(trainable_parameters(energy))


class CallbackAverage(Callback):
    """Lets a callback decide when and how the weights are averaged, and leaves validating them to the run.

    On its own, the callback would swap in its average only after the run has validated.

    Attributes:
        first_step: The step by which the average had begun, or None until then.
    """

    def __init__(self, callback: Averager) -> None:
        self.callback = callback
        self.first_step: int | None = None
        self._stored: dict[str, Any] | None = None

    def values(self) -> list[Tensor]:
        """The averaged parameters, of which there are none until the average has begun."""
        return private.averaged_parameters(self.callback)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Only now are the energy's parameters loaded and on their device.
        self._weights = _Weights(pl_module.get_submodule("energy")).to(pl_module.device)
        self.callback.setup(trainer, self._weights, "fit")
        if self._stored:
            self.callback.load_state_dict(self._stored["callback"])
            private.load_average(self.callback, self._stored["average"])
        self.callback.on_fit_start(trainer, self._weights)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        with warnings.catch_warnings():
            # It finds a scheduler that steps with the optimiser, and replaces it with its own.
            warnings.filterwarnings("ignore", "SWA is currently only supported every epoch")
            self.callback.on_train_epoch_start(trainer, self._weights)
        if self._stored and (scheduler := self._stored["callback"].get("scheduler_state")):
            # Making SWA's scheduler anew has moved the rates.
            for group, rate in zip(trainer.optimizers[0].param_groups, scheduler["_last_lr"], strict=True):
                group["lr"] = rate
        self._stored = None

    def after_step(self, trainer: Trainer, outputs: Any, batch: Any, batch_index: int, ends_epoch: bool) -> None:
        """Update the average. An epoch's end is announced here, since Lightning's comes after the validation."""
        self.callback.on_train_batch_end(trainer, self._weights, outputs, batch, batch_index)
        if ends_epoch:
            self.callback.on_train_epoch_end(trainer, self._weights)
        if self.first_step is None and self.values():
            self.first_step = trainer.global_step

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.first_step is None:
            name = type(self.callback).__name__
            warn(f"The run stopped before {name} had begun, so the weights are not averaged. Let it begin earlier.")

    def state_dict(self) -> dict[str, Any]:
        average = private.average_state(self.callback)
        return {"callback": self.callback.state_dict(), "average": average, "first_step": self.first_step}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._stored = state_dict
        self.first_step = state_dict["first_step"]
