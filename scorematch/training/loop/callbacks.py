"""Those of Lightning's callbacks that a run must adapt to, or cannot take."""

from lightning import Callback, Trainer
from lightning.pytorch import callbacks as lightning_callbacks

from scorematch.training import private
from scorematch.training.config.schedule import TrainingSchedule
from scorematch.training.loop.averaging import Averager, CallbackAverage
from scorematch.warning import warn

_OWN_TRAINER = "Use it with EnergyModule and a Trainer of your own."
_REFUSALS = {
    lightning_callbacks.LearningRateFinder: f"a run takes its rate from optimizer.lr. {_OWN_TRAINER}",
    lightning_callbacks.BatchSizeFinder: f"a run takes its batches from data.batch_size. {_OWN_TRAINER}",
    lightning_callbacks.ModelPruning: f"it renames the weights that a run compares and stores. {_OWN_TRAINER}",
}


def adapted(callbacks: dict[str, Callback]) -> list[Callback]:
    """The user's callbacks, which are given by their config keys, as the Trainer should get them."""
    for key, callback in callbacks.items():
        for kind, reason in _REFUSALS.items():
            if isinstance(callback, kind):
                raise ValueError(f"{key}, a {kind.__name__}, cannot work here: {reason}")
        if isinstance(callback, lightning_callbacks.BasePredictionWriter):
            warn(f"{key} has no effect, as a run makes no predictions. Use scorematch-evaluate on the finished run.")
    for job in (Averager, lightning_callbacks.GradientAccumulationScheduler):
        rivals = [key for key, callback in callbacks.items() if isinstance(callback, job)]
        if len(rivals) > 1:
            raise ValueError(f"{' and '.join(rivals)} do the same job, and only one can have its way. Keep one.")
    return [CallbackAverage(item) if isinstance(item, Averager) else item for item in callbacks.values()]


def callback_average(trainer: Trainer) -> CallbackAverage | None:
    """The user's weight averaging, if there is any."""
    return next((item for item in private.callbacks_of(trainer) if isinstance(item, CallbackAverage)), None)


def schedule_with_callbacks(schedule: TrainingSchedule, trainer: Trainer) -> TrainingSchedule:
    """The schedule under any ``GradientAccumulationScheduler``, once it is known to suit the other callbacks."""
    for callback in private.callbacks_of(trainer):
        if isinstance(callback, lightning_callbacks.GradientAccumulationScheduler) and schedule.max_steps:
            factors = {epoch: callback.get_accumulate_grad_batches(epoch) for epoch in callback.epochs}
            schedule = schedule.accumulating(factors)
    average = callback_average(trainer)
    is_swa = average and isinstance(average.callback, lightning_callbacks.StochasticWeightAveraging)
    if is_swa and schedule.max_epochs == 1 and not schedule.settings.fast_dev_run:
        raise ValueError(
            "StochasticWeightAveraging takes the weights at the start of each epoch, and this run has only one. Raise "
            "trainer.max_steps, or shorten the epochs with trainer.limit_train_batches."
        )
    return schedule
