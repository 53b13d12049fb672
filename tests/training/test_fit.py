import json
import logging

import numpy as np
import pytest
import torch
from tensorboard.plugins.hparams import metadata
from torch import nn

import scorematch as sm
from scorematch.training import DivergenceError

QUIET = ["trainer.enable_progress_bar=false"]


def same_weights(one, other):
    return all(torch.equal(a, b) for a, b in zip(one.state_dict().values(), other.state_dict().values(), strict=True))


@pytest.mark.slow
def test_the_ensembles_start_by_em_finds_both_clusters_of_old_faithful():
    model = sm.fit(overrides=["model=ensemble", "trainer.max_steps=0"])
    held_out = model.metrics["held_out"]
    assert held_out["split"] == "test"
    assert held_out["difference"]["mean"] < -2 * held_out["difference"]["standard_error"]
    grid = torch.cartesian_prod(torch.linspace(1, 6, 120), torch.linspace(40, 100, 241))
    energy = model(grid).detach().reshape(1, 120, 241)
    is_peak = (nn.functional.max_pool2d(-energy, 3, 1, 1) == -energy) & (energy < energy.min() + 4)
    peaks = grid[is_peak.flatten()]
    torch.testing.assert_close(peaks[:, 0], torch.tensor([2.0, 4.35]), atol=0.25, rtol=0)
    assert (-energy).flatten().softmax(0)[grid[:, 0] < 3].sum() == pytest.approx(0.357, abs=0.08)


def test_fit_leaves_no_trace_and_repeats_with_its_seed(quick, frame, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    state = torch.get_rng_state()
    overrides = [*quick, "trace=hutchinson"]
    first = sm.fit(frame, overrides=overrides)
    assert first.metrics["best_step"] > 0
    assert torch.equal(state, torch.get_rng_state())
    assert not list(tmp_path.iterdir())
    with torch.inference_mode():
        assert same_weights(first, sm.fit(frame.to_numpy(), overrides=overrides))
    assert not same_weights(first, sm.fit(frame, overrides=[*overrides, "seed=1"]))


@pytest.mark.slow
def test_the_run_folder_and_its_events(quick, tmp_path, events, caplog):
    options = ["data=two_modes", "data.rows=500", "trainer.log_every_n_steps=10", "callbacks.figures=2"]
    with caplog.at_level(logging.INFO):
        model = sm.fit(overrides=quick + options, folder=tmp_path)
    for name in ("model.pt", "config.yaml", "checkpoints/last.ckpt", "figures/density.png"):
        assert (tmp_path / name).is_file()
    assert json.loads((tmp_path / "metrics.json").read_text("utf-8")) == model.metrics
    for words in (
        "fitted Gaussian",
        "data's own units",
        "standardised coordinates",
        "not prove",
        "tensorboard --logdir",
    ):
        assert words in caplog.text
        assert words in (tmp_path / "train.log").read_text("utf-8")

    log = events(tmp_path)

    def values(tag):
        return np.array([event.value for event in log.Scalars(tag)])

    for stage in ("train", "val"):
        parts = values(f"{stage}/gradient_part") + values(f"{stage}/curvature_part")
        np.testing.assert_allclose(parts, values(f"{stage}/score"), atol=1e-5)
    assert [event.step for event in log.Scalars("val/score")] == [0, 10, 20, 30]
    assert values("val/score").min() == pytest.approx(model.metrics["validation"]["score"], rel=1e-6)
    for tag in ("train/gradient_norm", "train/learning_rate", "train/rows_per_second"):
        assert len(values(tag)) == 3
        assert (values(tag) > 0).all()
    assert values("truth/divergence")[-1] < values("truth/divergence")[0]
    assert [event.step for event in log.Images("figures/density")] == [0, 20, 30]
    content = log.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    assert metadata.parse_session_start_info_plugin_data(content).hparams["optimizer.lr"].number_value == 0.003
    columns = metadata.parse_experiment_plugin_data(log.PluginTagToContent("hparams")[metadata.EXPERIMENT_TAG])
    leading = {column.name for column in columns.hparam_infos if column.differs}
    assert leading == {"model._target_", "model.hidden", "trainer.max_steps", "data.rows", "optimizer.lr"}
    assert {(event.width, event.height) for event in log.Images("figures/density_2")} == {(259, 216)}
    assert values("final/held_out_score")[0] == pytest.approx(model.metrics["held_out"]["model"]["mean"], rel=1e-6)


def test_the_summary_is_in_the_datas_own_units(quick, frame):
    train, val = frame.to_numpy()[:300], frame.to_numpy()[300:]
    model = sm.fit(train, val, [*quick, "trainer.max_steps=0"])
    precision = np.linalg.inv(np.cov(train.T, bias=True))
    gaussian = (((val - train.mean(0)) @ precision) ** 2).sum(1) - 2 * np.trace(precision)
    own = sm.ScoreMatchingLoss()(lambda x: model(x), torch.tensor(val))
    assert model.metrics["held_out"]["model"]["mean"] == pytest.approx(own.item(), rel=1e-4)
    assert model.metrics["held_out"]["gaussian"] == pytest.approx(
        {"mean": gaussian.mean(), "standard_error": gaussian.std(ddof=1) / 10}
    )


def test_early_stopping_keeps_the_best_model(frame):
    train, val = frame[:30], frame[30:]
    model = sm.fit(train, val, [*QUIET, "model=mlp", "data.noise=0", "callbacks.patience=3"])
    assert model.metrics["steps"] == max(model.metrics["best_step"], 50) + 30 < 2000
    assert model.metrics["best_step"] > 0
    z = model.preprocessing(torch.tensor(val.to_numpy())).float()
    assert sm.ScoreMatchingLoss()(model.energy, z).item() == pytest.approx(
        model.metrics["validation"]["score"], rel=1e-4
    )


@pytest.mark.parametrize(
    "options",
    [
        "model=mlp loss=logcosh trace=hutchinson trace.distribution=sphere",
        "model=mlp model.residual=true trainer.precision=bf16-mixed",
        "model=mlp trainer.precision=64-true optimizer=sgd",
        "model=mlp loss=denoising loss.sigma=0.4",
        "model=noise_conditional loss=multiscale trainer.max_steps=150 data.rows=2000",
        "model=gaussian loss=mixed data.outliers=0.01 callbacks.tolerance=0",
        "model=mixture model.components=3 optimizer.lr=0.01 data.rows=3000",
        "model=deep_kernel model.points=20 trainer.max_steps=20",
        "model=ensemble +model.members=2 +model.max_components=2 callbacks.significance=0",
    ],
)
def test_each_option_trains(options, tmp_path):
    base = ["data=banana", "data.rows=600", "trainer.max_steps=40", "trainer.warmup_steps=5", "callbacks.figures=0"]
    model = sm.fit(overrides=[*QUIET, *base, *options.split()], folder=tmp_path)
    assert model.metrics["best_step"] > 0
    x = torch.randn(5, 2)
    assert torch.equal(sm.load(tmp_path)(x), model(x))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["kde", "mixture model.components=2", "ensemble +model.members=4", "deep_kernel"])
def test_each_flexible_model_starts_better_than_a_gaussian_and_is_stored_whole(name, tmp_path):
    options = [
        "data=two_modes",
        "data.rows=600",
        *f"model={name}".split(),
        "trainer.max_steps=0",
        "callbacks.figures=0",
    ]
    model = sm.fit(overrides=QUIET + options, folder=tmp_path)
    # The best Gaussian's is 1 - (1 / 1.33 + 1 / 0.16) / 12.5 = 0.44.
    assert model.metrics["truth"]["relative_fisher_divergence"] < 0.35
    x = torch.randn(5, 2)
    assert torch.equal(sm.load(tmp_path)(x), model(x))
    assert sm.explain_path(model).fast
    assert same_weights(model, sm.fit(overrides=[f"resume={tmp_path}"]))


@pytest.mark.filterwarnings("ignore:The chains")
def test_images_train_and_are_drawn(tmp_path, events):
    options = ["experiment=digits", "model.channels=[4]", "model.hidden=8", "model.levels=3", "trainer.max_steps=3"]
    model = sm.fit(overrides=[*QUIET, *options, "callbacks.figures=1"], folder=tmp_path)
    assert model.metrics["best_step"] > 0
    assert model.score(torch.zeros(2, 1, 8, 8)).shape == (2, 1, 8, 8)
    assert events(tmp_path).Images("figures/samples")


@pytest.mark.parametrize(("dim", "names"), [(1, {"density"}), (3, {"density", "marginals", "pairs"})])
def test_figures_suit_the_dimension_and_take_any_name(dim, names, tmp_path, frame):
    table = frame.assign(**{r"$\bad{$": np.random.default_rng(1).standard_normal(400)}).iloc[:, -dim:]
    sm.fit(table, overrides=[*QUIET, "model=gaussian", "trainer.max_steps=0"], folder=tmp_path)
    assert {path.stem for path in (tmp_path / "figures").iterdir()} == names


def test_the_log_score_refuses_an_unnormalised_energy(quick, frame):
    with pytest.raises((TypeError, ValueError), match="normali"):
        sm.fit(frame, overrides=[*quick, "loss=mixed"])


def test_a_relu_network_is_warned_of_before_training(frame):
    energy = nn.Sequential(nn.Linear(2, 8), nn.ReLU(), nn.Linear(8, 1))
    with pytest.warns(match="ReLU"):
        sm.fit(frame, overrides=[*QUIET, "trainer.max_steps=0"], energy=energy)


def test_a_runaway_loss_stops_the_run_and_keeps_the_best_model(quick, frame, tmp_path):
    with pytest.raises(DivergenceError, match=r"lower optimizer\.lr") as caught:
        sm.fit(frame, overrides=[*quick, "optimizer.lr=1e4"], folder=tmp_path)
    assert same_weights(caught.value.model, sm.load(tmp_path))
    assert caught.value.model(frame).isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize("dim", [1, 2, 10])
def test_log_cosh_resists_outliers_where_hyvarinen_does_not(dim):
    x = np.random.default_rng(dim).standard_normal((4000, dim))
    x[:200] += 10

    def errors(rule):
        model = sm.fit(x, overrides=[*QUIET, "model=gaussian", f"loss={rule}", "trainer.max_steps=300"])
        origin, *units = model.score(torch.cat([torch.zeros(1, dim), torch.eye(dim)]).double())
        covariance = (origin - torch.stack(units)).inverse()
        return (covariance @ origin).abs().max(), torch.linalg.eigvalsh(covariance).max()

    mean, variance = errors("logcosh")
    assert mean < 0.1
    assert variance < 1.3
    assert errors("hyvarinen")[1] > 4


@pytest.mark.slow
def test_log_cosh_keeps_the_small_mode_among_outliers():
    options = ["data=two_modes", "data.outliers=0.05", "model=mlp", "loss=logcosh"]
    model = sm.fit(overrides=[*QUIET, *options, "trainer.max_steps=700", "callbacks.check_likelihood=false"])
    grid = torch.cartesian_prod(*[torch.linspace(-21, 21, 210)] * 2)
    with torch.no_grad():
        masses, near = (-model(grid)).softmax(0), grid.abs().amax(1) < 4
    assert model.metrics["truth"]["relative_fisher_divergence"] < 0.05
    assert masses[near].sum() > 0.7
    assert masses[near & (grid[:, 0] < -0.3)].sum() / masses[near].sum() == pytest.approx(0.25, abs=0.07)


def test_the_denoising_experiment_estimates_its_own_risk(tmp_path):
    options = ["experiment=denoise", "data=two_modes", "denoise_sigma=0.8", "model=mixture", "model.components=2"]
    model = sm.fit(overrides=[*QUIET, *options, "trainer.max_steps=0"], folder=tmp_path)
    risks = model.metrics["denoising"]
    assert risks["true_risk"]["mean"] < risks["identity_risk"] / 2
    assert risks["sure"]["mean"] == pytest.approx(risks["true_risk"]["mean"], abs=4 * risks["sure"]["standard_error"])
    assert np.loadtxt(tmp_path / "denoised.csv", delimiter=",", skiprows=1).shape == (4000, 2)


def test_a_gain_must_be_significant_to_replace_the_start(quick, frame):
    assert sm.fit(frame, overrides=[*quick, "callbacks.significance=2"]).metrics["best_step"] > 0
    assert sm.fit(frame, overrides=[*quick, "callbacks.significance=1000"]).metrics["best_step"] == 0


@pytest.mark.parametrize(("rule", "outliers"), [("hyvarinen", 0), ("logcosh", 150)])
def test_a_gaussian_converges_on_nearly_collinear_columns(rule, outliers, monkeypatch):
    root = np.array([[1, 1, 1], [0, 0.01, 0.01], [0, 0, 0.3]])
    x = np.random.default_rng(0).standard_normal((3000, 3)) @ root
    x[:outliers] += [10, -10, 10]
    # Whitening alone gives the answer, so the energy starts elsewhere.
    monkeypatch.setattr(sm.GaussianEnergy, "initialize", lambda self, train, val: self.log_diagonal.data.fill_(0.5))
    model = sm.fit(x, overrides=[*QUIET, "model=gaussian", f"loss={rule}", "trainer.max_steps=300"])
    precision = (model.score(np.zeros((1, 3))) - model.score(root)).numpy() @ root.T
    np.testing.assert_allclose(precision, np.eye(3), atol=0.15)
