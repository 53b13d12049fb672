import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import scorematch as sm
from scorematch.training.config.overrides import compose_config
from scorematch.training.config.settings import Settings, validated

CONFIGS = Path(__file__).parents[2] / "configs"
OWN = ["model=custom", "model._target_=own.Net", "trainer.max_steps=10", "callbacks.figures=0"]


@pytest.mark.parametrize("option", sorted(f"{path.parent.name}={path.stem}" for path in CONFIGS.glob("*/*.yaml")))
def test_every_option_gives_a_valid_config(option):
    needed = {
        "model=custom": "model._target_=a.B",
        "data=custom": "data._target_=a.B",
        "loss=custom": "loss._target_=a.B",
        "domain=box": "domain.low=0 domain.high=1",
        "domain=polygon": "domain.vertices=a.csv",
        "domain=region": "domain.distance=a.b",
        "loss=radial": "loss.function=a.b",
        "loss=kernel": "loss.function=a.b",
    }
    config = compose_config([option, *needed.get(option, "").split()])
    assert (config.pop("resume"), config.pop("trust")) == (None, False)
    validated(Settings, config)


@pytest.mark.parametrize("name", ["train", "evaluate", "sample"])
def test_help_gives_examples_and_keys(command, name):
    result = command(name, "--help")
    assert not result.status
    assert f"\nscorematch-{name} " in result.out
    assert "trust: false" in result.out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("trainer.max_step=5", "Did you mean trainer.max_steps?"),
        ("data.path=a.csv", "It comes with data=file"),
        ("+trainer.bogus=1", "Unknown key trainer.bogus"),
        ("bogus=1", "Unknown key bogus"),
        ("loss=bogus", "Choose from custom, denoising, hyvarinen"),
        ("trainer.max_steps=many", "Bad value 'many' for trainer.max_steps"),
        ("data.batch_size=0", "greater than 0"),
        ("loss=logcosh loss.scale=-1", "greater than 0, or 'auto'"),
        ("optimizer.lr=fast", "optimizer.lr"),
        ("+optimizer.bogus=1", "bogus"),
        ("model=mlp model.activation=bogus", "bogus"),
        ("model=mlp +model.bogus=1", "bogus"),
        ("model=custom", "model._target_ needs a value"),
        ("model._target_=nowhere.Net", "Cannot import"),
        ("model=mlp loss=multiscale", "noise"),
        ("data=digits model=mlp", "shape"),
        ("data=file", "data.path=FILE"),
        ("data=file data.path=absent.csv", "absent.csv"),
        ("data.columns=[a(%)]", "both kinds of quotes"),
        ("seed=1,2", "--multirun"),
        ("seed=${nothing}", "nothing"),
        ("trainer.devices=2", "trainer=ddp"),
        ("resume=absent", "no run to resume"),
    ],
)
def test_bad_input_stops_in_a_line_and_leaves_nothing(command, arguments, message):
    result = command("train", *arguments.split(), "hydra.run.dir=run")
    assert result.status == 1
    assert message in result.err
    assert len(result.err.splitlines()) <= 2
    assert not Path("run").exists()


def test_the_command_and_fit_give_one_model_from_awkward_paths(command, quick, frame):
    path, folder = "données [v2], a=b (it's ~ok).csv", "run é, [1]"
    frame.to_csv(path, sep=";", decimal=",", index=False)
    options = [*quick, "callbacks.figures=0", "data.decimal=,"]
    assert not command("train", "data=file", f"data.path={path}", f"hydra.run.dir={folder}", *options).status
    assert torch.equal(sm.load(folder)(frame), sm.fit(path, overrides=options)(frame))
    assert sm.load(folder).metrics["best_step"] > 0
    assert not command("train", f"resume={folder}").status
    assert not list(Path("outputs").iterdir())


def test_a_users_module_and_kernel_train_and_load_only_with_consent(command, monkeypatch):
    assert not command(
        "train", *OWN, "+model.width=5", "loss=radial", "loss.function=own.psi", "hydra.run.dir=a"
    ).status
    assert "trust=true" in command("sample", "run=a").err
    assert "trust=true" in command("train", "resume=a").err
    assert not command("train", "resume=a", "trust=true").status
    monkeypatch.syspath_prepend(Path.cwd())
    assert sm.load("a", trust=True).energy.layers[0].out_features == 5
    assert sm.load("a", trust=True).metrics["best_step"] > 0


def test_the_target_alone_replaces_the_default_model(command):
    assert not command("train", *OWN[1:], "trainer.max_steps=0", "hydra.run.dir=a").status
    assert "Fitting Net" in Path("a/train.log").read_text("utf-8")


def test_a_convex_kernel_is_reported_at_the_start(command):
    with pytest.warns(match="concave"):
        command("train", *OWN, "loss=radial", "loss.function=own.convex", "trainer.max_steps=0", "hydra.run.dir=a")
    assert "concave" in Path("a/train.log").read_text("utf-8")


@pytest.mark.parametrize("name", ["share", "part (%)", "année #1"])
def test_the_remedy_for_a_boundary_works_as_printed(command, name, recwarn):
    pd.DataFrame({name: np.random.default_rng(0).uniform(size=2000)}).to_csv("rows.csv", index=False)
    options = ["data=file", "data.path=rows.csv", "model=gaussian", "trainer.max_steps=0", "callbacks.figures=0"]
    command("train", *options)
    (remedy,) = shlex.split(re.search(r"'preprocessing\.logit=.*'", str(recwarn.pop(UserWarning).message))[0])
    assert not command("train", *options, remedy.replace("low", "0").replace("high", "1")).status
    assert not [item for item in recwarn if "boundary" in str(item.message)]
