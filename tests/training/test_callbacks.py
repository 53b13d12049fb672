"""Lightning's callbacks that change the weights or the steps."""

import numpy as np
import pytest
from lightning import Callback
from lightning.pytorch.callbacks import WeightAveraging

import scorematch as sm

ROWS = np.random.default_rng(0).normal(3, 1, (300, 1))
LIGHTNING = "lightning.pytorch.callbacks"
SWA = f"{LIGHTNING}.StochasticWeightAveraging,swa_lrs:0.01,swa_epoch_start:3,annealing_epochs:2"


class EachEpoch(WeightAveraging):
    def should_update(self, step_idx=None, epoch_idx=None):
        return epoch_idx is not None


@pytest.fixture
def fit(toy):
    """Fits a mean in epochs of 4 batches. ``toy.path`` has it after each step, and ``toy.batches`` the batch count."""
    toy.path, toy.batches, toy.validated = {}, {}, []

    class Watch(Callback):
        def on_train_batch_end(self, trainer, module, outputs, batch, index):
            toy.path.setdefault(trainer.global_step, module.energy.mean.item())
            toy.batches.setdefault(trainer.global_step, trainer.fit_loop.total_batch_idx + 1)

        def on_validation_end(self, trainer, module):
            toy.validated.append(trainer.global_step)

    toy.Watch, toy.EachEpoch = Watch, EachEpoch
    toy.options += ["data.batch_size=50", "callbacks.watch._target_=mine.Watch", "callbacks.check_likelihood=false"]
    toy.options += ["optimizer.lr=0.05", "trainer.max_steps=20"]

    def run(overrides, folder=None):
        return sm.fit(ROWS[:200], ROWS[200:], overrides, energy=toy.Location(), folder=folder)

    return run


def moving_average(path, decay, first):
    average = path[first]
    for step in range(first + 1, 21):
        average = decay * average + (1 - decay) * path[step]
    return average


@pytest.mark.parametrize(
    ("callback", "expected"),
    [
        (f"{LIGHTNING}.WeightAveraging", lambda path: np.mean([path[step] for step in range(1, 21)])),
        (
            f"{LIGHTNING}.EMAWeightAveraging,decay:0.8,update_starting_at_step:6",
            lambda path: moving_average(path, 0.8, 7),
        ),
        ("mine.EachEpoch", lambda path: np.mean([path[step] for step in (4, 8, 12, 16, 20)])),
        (SWA, lambda path: np.mean([path[step] for step in (8, 12, 16)])),
    ],
)
@pytest.mark.parametrize("interval", [4, 5])
def test_an_averaging_callback_gives_the_model_and_resumes(toy, fit, broken_and_resumed, callback, expected, interval):
    options = [*toy.options, f"callbacks.mean={{_target_:{callback}}}", f"trainer.val_check_interval={interval}"]
    model = fit(options)
    mean = model.energy.mean.item()
    assert mean == pytest.approx(expected(toy.path), rel=1e-5)
    assert model.metrics["validation"]["score"] == pytest.approx(np.square(ROWS[200:] - mean).mean() - 2, abs=1e-4)
    assert broken_and_resumed(fit, options, 13).energy.mean.item() == mean


def test_a_run_waits_for_a_late_average_and_keeps_it(toy, fit):
    # This rate makes the weights jump about, so that the patience runs out and some early step is the best.
    late = f"callbacks.mean={{_target_:{LIGHTNING}.EMAWeightAveraging,update_starting_at_step:18}}"
    options = ["optimizer.lr=0.5", "trainer.schedule=constant", "callbacks.tolerance=0", "callbacks.patience=2"]
    options = [*toy.options, *options, "trainer.val_check_interval=1"]
    assert fit(options).metrics["steps"] < 18
    assert fit([*options, late]).metrics["best_step"] > 18
    with pytest.warns(UserWarning, match="before EMAWeightAveraging had begun"):
        assert fit([*toy.options, late, "trainer.max_steps=5"]).metrics["best_step"] == 5


def accumulating(scheduling):
    return f"callbacks.more={{_target_:{LIGHTNING}.GradientAccumulationScheduler,scheduling:{scheduling}}}"


def test_a_constant_accumulation_schedule_is_the_trainers_own(toy, fit):
    scheduled, own = (fit([*toy.options, key]) for key in (accumulating("{0:4}"), "trainer.accumulate_grad_batches=4"))
    assert scheduled.metrics["steps"] == 20
    assert scheduled.energy.mean.item() == own.energy.mean.item()


def test_steps_count_under_a_changing_accumulation(toy, fit, broken_and_resumed):
    options = [*toy.options, accumulating("{1:3,3:2}"), "trainer.max_steps=11", "trainer.val_check_interval=5"]
    model = fit(options)
    assert model.metrics["steps"] == 11
    assert np.diff([0, *toy.batches.values()]).tolist() == [1] * 4 + [3] * 4 + [2] * 3
    assert toy.validated == [5, 10, 11]
    assert broken_and_resumed(fit, options, 7).energy.mean.item() == model.energy.mean.item()
    toy.validated.clear()
    fit([*toy.options, accumulating("{1:3,3:4}"), "trainer.max_epochs=5", "trainer.check_val_every_n_epoch=2"])
    assert toy.validated == [6, 9, 10]


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        (f"callbacks.a._target_={LIGHTNING}.LearningRateFinder", "optimizer.lr"),
        (f"callbacks.a._target_={LIGHTNING}.BatchSizeFinder", "data.batch_size"),
        (f"callbacks.a={{_target_:{LIGHTNING}.ModelPruning,pruning_fn:l1_unstructured}}", "renames the weights"),
        (f"callbacks.a={{_target_:{SWA}}} callbacks.b._target_=mine.EachEpoch", "Keep one"),
        (f"callbacks.a={{_target_:{SWA}}} trainer.max_steps=4", "has only one"),
        (f"{accumulating('{0:2}')} trainer.accumulate_grad_batches=2", "clash"),
        ("callbacks.a._target_=mine.Meddle", "cannot count its steps"),
    ],
)
def test_callbacks_that_cannot_work_are_refused(toy, fit, options, reason):
    class Meddle(Callback):
        def on_train_epoch_start(self, trainer, module):
            trainer.accumulate_grad_batches = 2

    toy.Meddle = Meddle
    with pytest.raises(ValueError, match=reason):
        fit([*toy.options, *options.split()])
