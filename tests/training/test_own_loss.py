"""A user's own objective, from Python and from a config."""

import warnings
from functools import partial

import numpy as np
import pytest
import torch
from lightning import Trainer
from torch import nn
from torch.utils.data import DataLoader

import scorematch as sm
from scorematch.batch import Batch
from scorematch.training import EnergyModule
from scorematch.training.steps.row_losses import held_out_losses, mean_with_error, row_losses

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")

X = torch.randn(300, 1, generator=torch.Generator().manual_seed(0), dtype=torch.float64) + 3
TRAIN, VAL = X[:200], X[200:]


def shifted(energy, x, by=2.0, **given):
    """For a unit Gaussian this is (x + by - mean)² / 2, so it is least 2 above where any built-in loss is."""
    return energy(x + by, **given)


def shifted_mean(energy, x, **given):
    return shifted(energy, x, **given).mean()


def by_autograd(energy, x, **given):
    """Hyvärinen's score as people first write it."""
    x.requires_grad_()
    (gradient,) = torch.autograd.grad(energy(x, **given).sum(), x, create_graph=True)
    columns = range(x.shape[1])
    trace = sum(torch.autograd.grad(gradient[:, i].sum(), x, create_graph=True)[0][:, i] for i in columns)
    return gradient.square().sum(1) - 2 * trace


class Learning(nn.Module):
    """Its own parameter goes to 1, and shifts the rows."""

    def __init__(self, noise=0.0):
        super().__init__()
        self.by, self.noise = nn.Parameter(torch.zeros(())), noise

    def forward(self, energy, x):
        return energy(x + self.by.detach() + self.noise * torch.randn_like(x)) + (self.by - 1).square()


@pytest.fixture
def options(toy):
    return [*toy.options, "trainer.max_steps=60", "trainer.schedule=constant", "callbacks.average_decay=0"]


@pytest.mark.parametrize("loss", [shifted, shifted_mean])
def test_the_loss_trains_and_validates(loss, toy, options, tmp_path, events):
    model = sm.fit(TRAIN, VAL, options, energy=toy.Location(), loss=loss, folder=tmp_path)
    mean = model.energy.mean.item()
    assert mean == pytest.approx(TRAIN.mean().item() + 2, abs=1e-4)
    validation = model.metrics["validation"]
    assert validation["score"] == pytest.approx((VAL + 2 - mean).square().mean().item() / 2, rel=1e-5)
    assert validation["rule"] == f"loss {loss.__name__}"
    assert events(tmp_path).Scalars("val/score")[0].value == pytest.approx((VAL + 2).square().mean().item() / 2)
    assert sm.load(tmp_path, energy=toy.Location()).energy.mean.item() == mean


def test_the_validated_weights_are_the_average(toy, options):
    steps = ["trainer.max_steps=2", "callbacks.average_decay=0.1"]
    model = sm.fit(TRAIN, VAL, [*options, *steps], energy=toy.Location(), loss=shifted)
    # Each full-batch step closes 0.2 of the gap.
    first, second = ((TRAIN.mean().item() + 2) * (1 - 0.8**step) for step in (1, 2))
    assert model.energy.mean.item() == pytest.approx(0.1 * first + 0.9 * second, rel=1e-5)


@pytest.mark.parametrize("loss", [shifted, shifted_mean])
def test_conditions_and_weights_reach_the_loss(loss, toy, options):
    c = X[:, 0].flip(0) - 3
    x, weights = X + 1.5 * c[:, None], (X[:, 0] > 3) * 9.0 + 1
    rows = {"given": c[:200], "val_given": c[200:], "weights": weights[:200], "val_weights": weights[200:]}
    model = sm.fit(x[:200], x[200:], options, energy=toy.Regression(), loss=loss, **rows)
    assert model.energy.slope.item() == pytest.approx(1.5, abs=0.2)
    assert model.energy.mean.item() == pytest.approx(np.average(TRAIN[:, 0], weights=weights[:200]) + 2, abs=0.1)
    losses = model(x[200:] + 2, c[200:]).detach()
    assert model.metrics["validation"]["score"] == pytest.approx(np.average(losses, weights=weights[200:]), rel=0.15)
    assert losses.mean() > 1.5 * model.metrics["validation"]["score"]


@pytest.mark.parametrize(
    ("keys", "loss"),
    [
        (["loss=hyvarinen"], sm.ScoreMatchingLoss()),
        (
            ["loss=logcosh", "loss.scale=2", "trace=hutchinson"],
            sm.ScoreMatchingLoss(sm.LogCosh(2), sm.HutchinsonTrace()),
        ),
        (["loss=denoising"], sm.DenoisingLoss(0.1, "none")),
    ],
)
def test_a_built_in_loss_takes_the_same_route(keys, loss, frame, quick):
    configured, passed = sm.fit(frame, overrides=[*quick, *keys]), sm.fit(frame, overrides=quick, loss=loss)
    assert configured.metrics["best_step"] > 0
    assert configured.metrics["validation"] == passed.metrics["validation"]
    torch.testing.assert_close(configured.state_dict(), passed.state_dict(), atol=0, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["mlp", "gaussian", "mixture", "experts", "pairwise", "mixture_net", "stack"])
def test_a_loss_that_calls_autograd_fits_as_the_built_in_one(model):
    z = np.random.default_rng(0).normal(size=(300, 2))
    x = np.c_[z[:, 0], np.sin(2 * z[:, 0]) + 0.5 * z[:, 1]]
    keys = [f"model={model}", "trainer.max_steps=10", "trainer.warmup_steps=0", "trainer.precision=64-true"]
    # The last step is kept even where it is no better than the start.
    keys += ["callbacks.tolerance=99"]
    keys += {"stack": ["+model.members=2"], "mixture_net": ["model.components=4"]}.get(model, [])
    built_in, own = sm.fit(x, overrides=keys), sm.fit(x, overrides=keys, loss=by_autograd)
    assert own.metrics["validation"]["score"] == pytest.approx(built_in.metrics["validation"]["score"], rel=1e-4)
    torch.testing.assert_close(own(x), built_in(x), atol=1e-3, rtol=1e-3)
    assert own.metrics["best_step"] == 10
    if "parts" not in own.metrics:
        assert not torch.allclose(own(x), sm.fit(x, overrides=[*keys, "trainer.max_steps=0"])(x), atol=1e-3)
    for name, part in own.metrics.get("parts", {}).items():
        np.testing.assert_allclose(part["curve"], built_in.metrics["parts"][name]["curve"], rtol=1e-4)
        assert part["fitted_by"] == ("EM" if name == "ensemble" else "the loss by_autograd")
        (_, first), *_, (_, last) = part["curve"]
        assert (abs(last - first) > 1e-4) == (name != "ensemble")


def test_a_mean_gets_a_standard_error_and_keeps_its_gradient():
    scale = torch.ones((), dtype=torch.float64, requires_grad=True)
    errors = []
    for _ in range(200):
        batch = Batch(torch.randn(203, 1, dtype=torch.float64))
        values = row_losses(shifted_mean, lambda x: scale * x[:, 0], batch)["score"]
        assert values.mean().item() == pytest.approx(batch.x.mean().item() + 2)
        assert torch.autograd.grad(values.mean(), scale)[0].item() == pytest.approx(batch.x.mean().item() + 2)
        errors.append(mean_with_error(values.detach())["standard_error"])
    assert np.mean(np.square(errors)) == pytest.approx(1 / 203, rel=0.12)


def test_a_loss_cannot_spoil_the_validation_rows_or_get_a_lone_row():
    sizes = []

    def in_place(energy, x):
        sizes.append(len(x))
        return energy(x.add_(1))

    batch = Batch(torch.zeros(513, 1))
    assert held_out_losses(in_place, lambda x: x[:, 0], batch)["score"].tolist() == [1] * 513
    assert (batch.x.any(), sizes) == (False, [257, 256])


@pytest.mark.parametrize(
    ("keys", "by"),
    [
        (["loss._target_=mine.shifted"], 2),
        (["loss=custom", "loss._target_=mine.shifted", "+loss.by=-1"], -1),
        (["loss=custom", "loss._target_=mine.Learning", "+loss.noise=0"], 1),
        (["loss=custom", "loss._target_=mine.make", "+loss.by=0.5"], 0.5),
        (["loss._target_=scorematch.ScoreMatchingLoss", "trace=hutchinson"], 0),
    ],
)
def test_a_config_names_a_function_a_class_or_a_factory(keys, by, toy, options):
    toy.shifted, toy.Learning, toy.make = shifted, Learning, lambda by: lambda energy, x: energy(x + by)
    model = sm.fit(TRAIN, VAL, [*options, *keys], energy=toy.Location())
    assert model.energy.mean.item() == pytest.approx(TRAIN.mean().item() + by, abs=1e-3)


@pytest.mark.parametrize("from_config", [True, False])
def test_a_random_loss_with_parameters_resumes_exactly(from_config, toy, broken_and_resumed):
    toy.Learning = Learning
    options = [*toy.options, "optimizer.lr=0.05", "trainer.val_check_interval=5", "data.batch_size=50"]
    options += ["loss._target_=mine.Learning", "+loss.noise=0.5"] if from_config else []

    def fit(overrides, folder):
        loss = None if from_config else Learning(0.5)
        return sm.fit(X, overrides=overrides, energy=toy.Location(), loss=loss, folder=folder)

    resumed = broken_and_resumed(fit, options, 12)
    assert resumed.energy.mean.item() > 1
    assert resumed.energy.mean.item() == fit(options, None).energy.mean.item()


@pytest.mark.slow
def test_resuming_asks_for_the_same_loss(toy, tmp_path):
    def fit(name, *overrides, loss=None):
        folder = None if overrides[0].startswith("resume") else tmp_path / name
        return sm.fit(X, overrides=overrides, energy=toy.Location(), loss=loss, folder=folder)

    toy.shifted = shifted
    fit("passed", *toy.options, loss=shifted)
    fit("named", *toy.options, "loss._target_=mine.shifted")
    fit("built_in", *toy.options)
    with pytest.raises(ValueError, match=r"Pass it again as loss="):
        fit(None, f"resume={tmp_path / 'passed'}")
    with pytest.warns(UserWarning, match="began with the loss shifted, and goes on with the loss shifted_mean"):
        fit(None, f"resume={tmp_path / 'passed'}", loss=shifted_mean)
    with pytest.raises(ValueError, match=r"names mine\.shifted.*trust=true"):
        fit(None, f"resume={tmp_path / 'named'}")
    with pytest.raises(ValueError, match="built-in loss"):
        fit(None, f"resume={tmp_path / 'built_in'}", loss=shifted)


def test_resuming_warns_of_a_changed_setting_and_of_no_other(toy, tmp_path):
    sm.fit(X, overrides=toy.options, energy=toy.Location(), loss=Learning(0.5), folder=tmp_path)
    resume = [f"resume={tmp_path}"]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*began with")
        sm.fit(X, overrides=resume, energy=toy.Location(), loss=Learning(0.5))
    with pytest.warns(UserWarning, match=r"began with noise=0\.5, and goes on with noise=5"):
        sm.fit(X, overrides=resume, energy=toy.Location(), loss=Learning(5))


def test_a_library_loss_that_a_config_names_resumes_without_trust(toy, tmp_path):
    keys = [*toy.options, "loss._target_=scorematch.ScoreMatchingLoss"]
    first = sm.fit(X, overrides=keys, energy=toy.Location(), folder=tmp_path)
    resumed = sm.fit(X, overrides=[f"resume={tmp_path}"], energy=toy.Location())
    assert resumed.energy.mean.item() == first.energy.mean.item() > 1


def test_a_loss_with_parameters_is_warned_of_where_parts_would_share_them():
    with pytest.warns(UserWarning, match="share the loss's parameters"):
        sm.fit(X, overrides=["+model.members=1", "+model.max_components=1", "trainer.max_steps=0"], loss=Learning())


@pytest.mark.parametrize(("by", "is_worse"), [(0.0, False), (2.0, True)])
def test_the_summary_says_if_a_gaussian_is_clearly_better(by, is_worse, toy, options, caplog):
    sm.fit(TRAIN, VAL, options, energy=toy.Location(), loss=partial(shifted, by=by))
    assert ("The Gaussian is clearly better" in caplog.text) == is_worse


def test_traits_set_the_preprocessing_the_noise_the_terms_and_the_validation(frame, quick, tmp_path, events, caplog):
    def plain(energy, x):
        return by_autograd(energy, x)

    def declared(energy, x):
        raise AssertionError("The terms are called in its place.")

    declared.traits = sm.LossTraits(
        name="offset loss",
        robust=True,
        adds_noise=True,
        terms=lambda energy, x: {"fit": by_autograd(energy, x), "offset": torch.full((len(x),), 100.0)},
        for_validation=lambda trace: sm.ScoreMatchingLoss(trace=trace),
    )
    assert sm.fit(frame, overrides=quick, loss=plain).preprocessing.method == "standard"
    assert "fresh noise" in caplog.text
    caplog.clear()
    model = sm.fit(frame, overrides=[*quick, "callbacks.figures=0"], loss=declared, folder=tmp_path)
    assert "fresh noise" not in caplog.text
    assert "by the offset loss" in caplog.text
    assert (model.preprocessing.method, model.metrics["validation"]["rule"]) == ("robust", "Hyvärinen score")
    last = {tag: events(tmp_path).Scalars(f"train/{tag}")[-1].value for tag in ("score", "fit_part", "offset_part")}
    assert (last["score"] - last["fit_part"], last["offset_part"]) == pytest.approx((100, 100))
    assert model.metrics["validation"]["score"] < events(tmp_path).Scalars("val/score")[0].value < 10


def test_a_subclass_keeps_its_terms_unless_it_has_its_own_forward(toy, options):
    class Same(sm.ScoreMatchingLoss):
        pass

    class Shifted(sm.ScoreMatchingLoss):
        def forward(self, energy, x):
            return super().forward(energy, x + 2)

    assert set(row_losses(Same(), toy.Location(), Batch(X.float()))) == {"score", "gradient_part", "curvature_part"}
    model = sm.fit(TRAIN, VAL, options, energy=toy.Location(), loss=Shifted())
    assert model.energy.mean.item() == pytest.approx(TRAIN.mean().item() + 2, abs=1e-4)


def forgets_the_graph(energy, x):
    x.requires_grad_()
    return (torch.autograd.grad(energy(x).sum(), x)[0] + x).square().sum(1)


def names_a_loss_for_validation(energy, x):
    return energy(x)


names_a_loss_for_validation.traits = sm.LossTraits(for_validation=sm.ScoreMatchingLoss())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"loss": lambda x, energy: energy(x)}, "with the energy first"),
        ({"loss": names_a_loss_for_validation}, "for_validation is a function from a trace to a loss"),
        ({"loss": "logcosh"}, r'overrides=\["loss=logcosh"\]'),
        ({"loss": sm.ScoreMatchingLoss}, "instance and not a class"),
        ({"loss": sm.LogCosh(2)}, r"pass ScoreMatchingLoss\(LogCosh"),
        ({"loss": 3}, "must be callable"),
        ({"loss": lambda energy, x: energy(x).mean().item()}, "returned a float"),
        ({"loss": lambda energy, x: energy(x)[:, None] * x.repeat(1, 2)}, r"returned shape \(64, 2\)"),
        ({"loss": forgets_the_graph}, "create_graph=True"),
        ({"loss": forgets_the_graph, "overrides": ["model=experts"]}, "create_graph=True"),
        ({"loss": forgets_the_graph, "given": X[:, 0].flip(0)}, r"loss\(energy, x, given\)"),
        ({"loss": sm.ScoreMatchingLoss(), "domain": sm.Box(-9, 9)}, "is for all of R.d, but the run is on Box"),
        ({"loss": sm.ScoreMatchingLoss(domain=sm.Box(-8, 8)), "domain": sm.Box(-9, 9)}, "same domain"),
        ({"loss": sm.ScoreMatchingLoss(domain=sm.Box(-9, 9))}, "the run is on all of R.d"),
        ({"loss": shifted, "overrides": ["loss=logcosh"]}, "override loss would not reach"),
        ({"loss": shifted, "overrides": ["trace=hutchinson"]}, "override trace would not reach"),
        ({"overrides": ["loss=custom"]}, "loss._target_ needs a value"),
        ({"overrides": ["loss._target_=mine.shifted", "trace=hutchinson"]}, "would not reach mine.shifted"),
        ({"overrides": ["loss._target_=mine.forgets", "+loss.by=1"]}, "has no argument by"),
        ({"overrides": ["loss._target_=mine.absent"]}, "Cannot import loss._target_"),
    ],
)
def test_a_loss_that_cannot_work_is_refused_before_anything_is_written(arguments, message, own, tmp_path):
    own.shifted, own.forgets = shifted, forgets_the_graph
    overrides = ["model=mlp", "model.hidden=[4]"] if "model=experts" not in arguments.get("overrides", []) else []
    arguments = {**arguments, "overrides": [*overrides, *arguments.get("overrides", [])]}
    with pytest.raises((TypeError, ValueError), match=message):
        sm.fit(X, folder=tmp_path / "run", **arguments)
    assert not (tmp_path / "run").exists()


def test_a_sum_is_warned_of_and_a_mean_is_not(toy):
    options = [*toy.options, "trainer.max_steps=0"]
    with pytest.warns(UserWarning, match="like a sum"):
        sm.fit(X, overrides=options, energy=toy.Location(), loss=lambda energy, x: energy(x).sum())
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*like a sum")
        sm.fit(X, overrides=options, energy=toy.Location(), loss=shifted_mean)


def test_a_loss_on_the_runs_domain_is_accepted():
    keys = ["model.hidden=[4]", "trainer.max_steps=5", "trainer.warmup_steps=0", "optimizer.weight_decay=0"]
    passed = sm.fit(X, overrides=keys, domain=sm.Box(-9, 9), loss=sm.ScoreMatchingLoss(domain=sm.Box(-9, 9)))
    start = sm.fit(X, overrides=[*keys, "trainer.max_steps=0"], domain=sm.Box(-9, 9))
    assert passed.metrics["validation"]["score"] < start.metrics["validation"]["score"] - 1e-3
    assert passed.metrics["validation"] == sm.fit(X, overrides=keys, domain=sm.Box(-9, 9)).metrics["validation"]


def test_a_users_trainer_validates_a_loss_that_calls_autograd(toy):
    module = EnergyModule(toy.Location(), by_autograd, lambda weights: torch.optim.SGD(weights, 0.25))
    trainer = Trainer(
        max_epochs=15, accelerator="cpu", logger=False, enable_checkpointing=False, enable_progress_bar=False
    )
    trainer.fit(module, DataLoader(TRAIN, 200))
    (result,) = trainer.validate(module, DataLoader(VAL, 50), verbose=False)
    assert result["val/score"] == pytest.approx((VAL - TRAIN.mean()).square().mean().item() - 2, abs=1e-3)


def test_a_users_trainer_trains_the_losss_own_parameters(toy):
    module = EnergyModule(toy.Location(), Learning(), lambda weights: torch.optim.SGD(weights, 0.25))
    Trainer(max_epochs=40, accelerator="cpu", barebones=True).fit(module, DataLoader(TRAIN, 200))
    assert module.loss.by.item() == pytest.approx(1, abs=1e-3)
    assert module.energy.mean.item() == pytest.approx(TRAIN.mean().item() + 1, abs=1e-3)
