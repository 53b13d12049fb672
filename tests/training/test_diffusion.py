import math
import sys
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from lightning import Callback
from omegaconf import OmegaConf
from PIL import Image
from scipy import stats
from torch import nn

import scorematch as sm
from scorematch.data.sources.image_folder import ImageFolder
from scorematch.training.config.overrides import diffusion_default

QUIET = ["trainer.enable_progress_bar=false", "callbacks.figures=0"]
SMALL = [*QUIET, "model.hidden=[16]", "model.kernels=8", "trainer.val_check_interval=1000"]
UNTRAINED = [*QUIET, "trainer.max_steps=0", "callbacks.check_likelihood=false"]


def far_modes(n, seed=0):
    random = np.random.default_rng(seed)
    return np.where(random.random(n) < 0.2, -2.0, 1.0)[:, None] + 0.1 * random.standard_normal((n, 1))


def far_modes_log_prob(x):
    return np.log(0.2 * stats.norm.pdf(x[:, 0], -2, 0.1) + 0.8 * stats.norm.pdf(x[:, 0], 1, 0.1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("overrides", "domain"),
    [
        ([], None),
        (["loss=logcosh"], None),
        (["model.sigma_min=0.01", "model.kernels=6", "trainer.max_steps=400"], sm.Torus()),
    ],
    ids=["denoising", "logcosh", "torus"],
)
def test_far_modes_get_their_weights_in_the_draws_the_density_and_the_energy(overrides, domain, tmp_path):
    recipe = ["experiment=diffusion", *SMALL, "trainer.max_steps=300", "callbacks.check_likelihood=false", *overrides]
    model = sm.fit(far_modes(2000), far_modes(200, seed=1), recipe, domain=domain)
    drawn = model.sample_with_report(2000)
    assert drawn.report.method == "flow" and (drawn.values < -0.5).double().mean() == pytest.approx(0.2, abs=0.04)
    test = far_modes(500, seed=2)
    divergence = np.mean(far_modes_log_prob(test) - model.log_prob(test).numpy())
    assert abs(divergence) < 0.06
    grid = torch.linspace(-math.pi, math.pi, 600)[:, None]
    assert model.normalized and model.log_prob(grid).exp().sum() * math.tau / 599 == pytest.approx(1, abs=0.01)
    assert (-model(grid.numpy())).softmax(0)[grid[:, 0] < -0.5].sum() == pytest.approx(0.2, abs=0.06)
    model.save(tmp_path / "model.pt")
    assert torch.equal(sm.load(tmp_path).log_prob(test[:5]), model.log_prob(test[:5]))


class OwnNetwork(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("sigmas", torch.logspace(1.5, -2, 8))
        self.mean = nn.Linear(1, 1)
        self.log_variance = nn.Parameter(torch.zeros(1))

    def forward(self, x, sigma=None, given=None):
        sigma = self.sigmas[-1:] if sigma is None else sigma
        variance = self.log_variance.exp() + sigma.square()
        return ((x - self.mean(given))[:, 0].square() / variance + variance.log()) / 2


@pytest.mark.slow
def test_a_users_network_with_conditions_and_declared_bounds():
    c = torch.randn(1500, 1, dtype=torch.float64)
    x = (c + 0.5 * torch.randn_like(c)).sigmoid()
    recipe = [
        "experiment=diffusion",
        *QUIET,
        "trainer.max_steps=200",
        "optimizer.lr=0.05",
        "preprocessing.logit={x0:[0,1]}",
    ]
    model = sm.fit(x, given=c, energy=OwnNetwork(), overrides=recipe)
    drawn = model.sample(2000, given=1.0)[:, 0]
    assert stats.kstest(drawn.logit(), stats.norm(1, 0.5).cdf).statistic < 0.06
    truth = stats.norm.logpdf(0.0, 0, 0.5) + math.log(4)
    assert model.log_prob([0.5, 1.5], given=0.0).tolist() == pytest.approx([truth, -math.inf], abs=0.08)


@pytest.mark.slow
def test_conditions_in_a_box_get_both_modes_and_stay_inside(tmp_path):
    random = np.random.default_rng(0)
    c = random.uniform(size=2400)
    # The share c of the rows is uniform on [0, 0.1], and the rest on [0.9, 1].
    x = 0.1 * random.uniform(size=(2400, 1)) + 0.9 * (random.uniform(size=2400) > c)[:, None]
    x[:2, 0] = [0, 1]
    box = sm.Box(0, 1)
    recipe = [*QUIET, "trainer.max_steps=250", "trainer.val_check_interval=250", "data.batch_size=128"]
    recipe += ["callbacks.check_likelihood=false", "data.val_fraction=0.04"]
    sm.fit(x, given=c, domain=box, overrides=recipe).save(tmp_path / "model.pt")
    model = sm.load(tmp_path)
    drawn = model.sample(1500, given=0.25)
    assert model.diffusion and model.domain.contains(drawn).all()
    assert (drawn < 0.5).double().mean() == pytest.approx(0.25, abs=0.06)
    assert model.log_prob([0.05, 0.95], given=0.25).exp().tolist() == pytest.approx([2.5, 7.5], rel=0.3)
    grid = (torch.arange(1000.0)[:, None] + 0.5) / 1000
    assert model.log_prob(grid, given=0.25).exp().mean() == pytest.approx(1, abs=0.01)
    assert not sm.fit(x[:200], given=c[:200], domain=box, overrides=UNTRAINED).diffusion


@pytest.mark.slow
@pytest.mark.parametrize(
    ("columns", "overrides", "decay"), [(1, [], 0.05), (3, [], 0.4), (1, ["optimizer._target_=torch.optim.Rprop"], 0)]
)
def test_the_weight_decay_follows_the_size_of_the_table(columns, overrides, decay, tmp_path):
    recipe = ["experiment=diffusion", *UNTRAINED, "model.hidden=[4]", *overrides]
    sm.fit(torch.randn(500, columns), torch.randn(10, columns), recipe, folder=tmp_path / "run")
    assert OmegaConf.load(tmp_path / "run" / "config.yaml").optimizer.weight_decay == pytest.approx(decay)


@pytest.mark.slow
def test_held_out_likelihood_raises_the_lowest_level_of_a_model_that_is_too_sharp():
    x, val = 0.01 * torch.randn(50, 1), 0.3 * torch.randn(300, 1)
    model = sm.fit(x, val, [*UNTRAINED, "model.sigma_min=0.01"], domain=sm.Torus())
    assert 0.15 < model.metrics["lowest_level"] == model.energy.sigmas[-1] < 0.6


class Interrupt(Callback):
    is_armed = False

    def on_train_batch_start(self, trainer, *_):
        if Interrupt.is_armed and trainer.global_step == 7:
            raise KeyboardInterrupt


@pytest.mark.slow
def test_a_run_on_the_sphere_resumes_to_the_same_weights(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "interrupting", SimpleNamespace(Stop=Interrupt))
    x = nn.functional.normalize(torch.randn(60, 3) + 1)
    recipe = [
        *QUIET,
        "trainer.max_steps=10",
        "trainer.val_check_interval=5",
        "callbacks.tolerance=1e6",
        "callbacks.stop._target_=interrupting.Stop",
    ]
    whole = sm.fit(x, overrides=recipe, domain=sm.Sphere())
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Interrupt, "is_armed", True)
        sm.fit(x, overrides=recipe, domain=sm.Sphere(), folder=tmp_path / "run")
    resumed = sm.fit(x, overrides=[f"resume={tmp_path / 'run'}", "trust=true"])
    assert resumed.metrics["best_step"] == 10 and torch.equal(resumed(x), whole(x))


@pytest.mark.parametrize(
    ("overrides", "is_diffusion"),
    [
        ("domain=sphere", True),
        ("domain=torus loss=logcosh model.hidden=[8]", True),
        ("data.given=[a]", True),
        ("", False),
        ("data.given=null", False),
        ("data.given=[a] +model.members=4", False),
        ("data.given=[a] loss=denoising", False),
        ("data.given=[a] domain=box", True),
        ("data.given=[a] domain=box model.hidden=[8]", False),
        ("domain=box", False),
        ("data.given=[a] domain=positive", False),
        ("domain=sphere model=sphere", False),
        ("domain=sphere loss=custom", False),
    ],
)
def test_which_runs_default_to_the_diffusion_model(overrides, is_diffusion):
    assert ("model=diffusion" in diffusion_default(overrides.split())) == is_diffusion


@pytest.mark.slow
@pytest.mark.parametrize("rows", [100, 2000])
def test_a_small_conditional_table_gets_the_stack(rows, tmp_path):
    pd.DataFrame(np.random.default_rng(0).standard_normal((rows, 2)), columns=["a", "b"]).to_csv(tmp_path / "t.csv")
    assert sm.fit(tmp_path / "t.csv", given="b", overrides=UNTRAINED).diffusion == (rows == 2000)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"energy": sm.MLPEnergy(1)}, "MLPEnergy has none"),
        ({"domain": sm.Positive()}, "not in Positive"),
        ({"loss": sm.DenoisingLoss(0.1)}, "only one noise level"),
    ],
)
def test_a_diffusion_that_cannot_work_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        sm.fit(abs(far_modes(100)), overrides=["experiment=diffusion"], **arguments)


class WrongWeights(nn.Module):
    """The modes of ``far_modes`` with the right shapes, and so the right loss, but 10⁻⁶ of the mass in the larger."""

    def forward(self, x):
        return -(x.new_tensor([0, -13.8]) - 50 * (x - x.new_tensor([-2, 1])).square()).logsumexp(1)


def test_the_summary_warns_of_probabilities_that_are_worse_than_a_gaussians():
    x, val = far_modes(500), far_modes(200, seed=1)
    with pytest.warns(UserWarning, match=r"worse than the fitted Gaussian's.*separate modes.*experiment=diffusion"):
        found = sm.fit(x, val, [*QUIET, "preprocessing.method=none"], energy=WrongWeights()).metrics["likelihood"]
    assert found["baseline"]["mean"] == pytest.approx(stats.norm.logpdf(val, x.mean(), x.std()).mean())
    truth = np.log(stats.norm.pdf(val, -2, 0.1) + math.exp(-13.8) * stats.norm.pdf(val, 1, 0.1)).mean()
    assert found["model"]["mean"] == pytest.approx(truth, abs=1e-3)


def test_the_summary_says_when_it_did_not_check_and_does_not_warn_of_a_good_model(capsys):
    x = torch.randn(300, 4).exp()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "This model's probabilities")
        recipe = [*QUIET, "trainer.max_steps=0", "preprocessing.log=[x0,x1,x2,x3]"]
        found = sm.fit(x, overrides=[*recipe, "model=gaussian"]).metrics["likelihood"]
        assert abs(found["difference"]["mean"]) < 0.1
        assert "unchecked" in sm.fit(x, overrides=[*recipe, "model=mlp"]).metrics["likelihood"]


@pytest.mark.slow
@pytest.mark.parametrize(("domain", "volume"), [(sm.Sphere(), 4 * math.pi), (sm.Simplex(), 0.5)])
def test_a_surface_is_compared_with_the_uniform_density(domain, volume):
    x = nn.functional.normalize(torch.rand(60, 3), p=2 if isinstance(domain, sm.Sphere) else 1)
    with warnings.catch_warnings(action="ignore"):
        found = sm.fit(x, overrides=[*QUIET, "trainer.max_steps=0"], domain=domain).metrics["likelihood"]
    assert found["baseline"]["mean"] == pytest.approx(-math.log(volume), abs=1e-3)


def write_pictures(folder, mode="L", size=(6, 4)):
    random = np.random.default_rng(0)
    for name, level in (("dark", 60), ("light", 190)):
        (folder / name).mkdir(parents=True)
        for number in range(30):
            # The two halves of a picture are opposite, which no diagonal Gaussian can learn.
            pixels = (
                level
                + random.integers(-40, 40) * np.where(np.arange(size[0]) < 3, 1, -1)
                + random.normal(0, 2, size[::-1])
            )
            Image.fromarray(pixels.astype(np.uint8)).convert(mode).save(folder / name / f"{number}.png")
    return folder


@pytest.mark.slow
def test_a_folder_of_pictures_gives_samples_of_each_class(tmp_path, events):
    small = ["model.channels=[8]", "model.hidden=16", "trainer.max_steps=150", "trainer.warmup_steps=5"]
    recipe = ["experiment=images", *small, "trainer.val_check_interval=75", "callbacks.figures=2", QUIET[0]]
    model = sm.fit(write_pictures(tmp_path / "pictures"), overrides=recipe, folder=tmp_path / "run")
    drawn = model.sample(80, given=["dark", "light"] * 40)
    assert drawn.shape == (80, 1, 4, 6)
    assert [drawn[::2].mean(), drawn[1::2].mean()] == pytest.approx([60, 190], abs=12)
    assert np.corrcoef(drawn[::2, 0, :, :3].mean((1, 2)), drawn[::2, 0, :, 3:].mean((1, 2)))[0, 1] < -0.6
    found = model.metrics["likelihood"]
    assert found["bits_per_dimension"]["mean"] == pytest.approx(-found["model"]["mean"] / 24 / math.log(2))
    assert [image.step for image in events(tmp_path / "run").Images("figures/samples")] == [75, 150]


def test_pictures_of_mixed_kinds_are_read_alike_or_refused_by_name(tmp_path):
    Image.new("RGBA", (8, 4), (255, 0, 0, 0)).save(tmp_path / "clear.png")
    Image.fromarray(np.full((4, 4), 257 * 7 + 100, np.uint16)).save(tmp_path / "deep.png")
    (tmp_path / "._deep.png").write_text("an Apple sidecar")
    with pytest.raises(ValueError, match=r"clear.png is 8 × 4.*data.image_size"):
        ImageFolder(tmp_path)
    clear, deep = ImageFolder(tmp_path, 2)
    assert clear.shape == deep.shape == (3, 2, 2) and (clear == 255).all()
    assert torch.allclose(deep, torch.tensor(7 + 100 / 257))
    (tmp_path / "broken.jpg").write_text("no picture")
    with pytest.raises(ValueError, match=r"broken.jpg cannot be read"):
        ImageFolder(tmp_path, 2)
