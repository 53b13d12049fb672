import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest
import yaml
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

import scorematch as sm
from scorematch.training.config.descriptions import describe_config

CONFIGS = Path(__file__).parents[2] / "configs"
GROUPS = {
    "train": sorted({path.parent.name for path in CONFIGS.glob("*/*.yaml")}),
    "evaluate": ["loss"],
    "estimate": ["domain", "loss"],
    "denoise": ["trace"],
    "sample": [],
    "impute": [],
}
CHOICES = [(name, "") for name in GROUPS] + [
    (name, f"{group}={path.stem}")
    for name, groups in GROUPS.items()
    for group in groups
    for path in sorted((CONFIGS / group).glob("*.yaml"))
]


def described(name, *overrides):
    return describe_config(name, import_module(f"scorematch.cli.{name}")._Settings, overrides)


def leaves(config, prefix=""):
    for key, value in config.items():
        if isinstance(value, dict) and value:
            yield from leaves(value, f"{prefix}{key}.")
        else:
            yield prefix + key


@pytest.mark.parametrize(("name", "choice"), CHOICES)
def test_every_key_under_every_option_has_a_description(name, choice):
    keys = described(name, *choice.split()).keys
    assert [key.name for key in keys if not key.text] == []
    with initialize_config_module("scorematch.configs", version_base="1.3"):
        composed = OmegaConf.to_container(compose(name, choice.split()))
    if name == "estimate":
        # A domain also chooses a network, which estimates ignore.
        composed = {key: value for key, value in composed.items() if key not in ("model", "optimizer")}
    assert {key.name for key in keys if key.is_listed and not key.is_section} == set(leaves(composed))


@pytest.mark.parametrize("name", GROUPS)
def test_every_group_and_option_has_a_description(name):
    groups = described(name).groups
    assert sorted(group.name for group in groups) == GROUPS[name]
    for group in groups:
        assert group.text
        assert set(group.options) == {path.stem for path in (CONFIGS / group.name).glob("*.yaml")}
        assert [option for option, text in group.options.items() if not text or "@package" in text] == []


@pytest.mark.parametrize("name", GROUPS)
def test_help_prints_each_description_within_100_columns(command, name):
    result = command(name, "--help")
    assert not result.status
    description = described(name)
    printed = " ".join(result.out.split())
    texts = [key.text for key in description.keys]
    texts += [text for group in description.groups for text in group.options.values()]
    assert [text for text in texts if text not in printed] == []
    generated = set(result.out.splitlines()) - set(description.template.splitlines())
    assert max(map(len, generated)) <= 100


def test_help_follows_the_choices_and_shows_the_default_models_arguments(command):
    assert "\n+model.members: " in command("train", "--help").out
    printed = command("train", "model=mlp", "data.batch_size=7", "-h").out
    assert "\nmodel.hidden: [128,128,128] " in printed
    assert "\ndata.batch_size: 7 " in printed
    assert "\n* mlp " in printed
    assert "model.members: " not in printed


def test_a_users_class_is_described_by_its_own_docstring(command):
    Path("documented.py").write_text(
        'class Net:\n    """An energy.\n\n    Args:\n        width (int): Units in\n            a layer.\n    """\n'
        "    def __init__(self, dim, width=8): ...\n"
    )
    printed = " ".join(command("train", "model._target_=documented.Net", "--help").out.split())
    assert "+model.width: 8 Units in a layer." in printed
    assert "model._target_: absent.Net" in command("train", "model._target_=absent.Net", "--help").out


def test_a_users_loss_key_is_not_described_as_a_built_in_one_of_that_name(command):
    Path("contrastive.py").write_text(
        'class Loss:\n    """A loss.\n\n    Args:\n        scale: The spread of the noise.\n    """\n'
        "    def __init__(self, scale): ...\n"
    )
    printed = command("train", "loss=custom", "loss._target_=contrastive.Loss", "+loss.scale=2", "--help").out
    assert "loss.scale: 2 The spread of the noise." in " ".join(printed.split())


def test_help_with_a_bad_choice_gives_the_short_message(command):
    result = command("train", "model=bogus", "--help")
    assert result.status == 1
    assert result.err.startswith("Error: There is no model=bogus.")


def test_help_beside_a_users_config_folder_lists_its_options(command, tmp_path):
    (tmp_path / "mine" / "experiment").mkdir(parents=True)
    (tmp_path / "mine" / "experiment" / "my_recipe.yaml").write_text("# @package _global_\nseed: 5\n")
    printed = command("train", "--config-dir", "mine", "experiment=my_recipe", "--help").out
    assert "my_recipe" in printed
    assert "seed: 5" in printed


@pytest.mark.slow
def test_help_loads_no_lightning_and_survives_an_ascii_terminal(monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "ascii")
    script = (
        "import importlib, sys\n"
        f"for name in {list(GROUPS)}:\n"
        "    sys.argv[1:] = ['--help']\n"
        "    importlib.import_module(f'scorematch.cli.{name}').main()\n"
        "    assert 'lightning' not in sys.modules, name\n"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.slow
def test_a_users_own_hydra_app_gets_the_data_defaults():
    app = {"defaults": ["train", "_self_"], "hydra": {"searchpath": ["pkg://scorematch.configs"]}}
    Path("app.yaml").write_text(yaml.safe_dump(app))
    script = (
        "import hydra, os\n"
        "with hydra.initialize_config_dir(os.getcwd(), version_base='1.3'):\n"
        "    config = hydra.compose('app', ['data=file', 'data.batch_size=3', 'data.decimal=comma'])\n"
        "print(config.data.batch_size, config.data.val_fraction, config.data.decimal, config.preprocessing.log)\n"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout == "3 0.15 comma []\n", result.stderr


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("train", "model.members=4", "write +model.members=..."),
        ("train", "model=mlp model.members=4", "It comes with model=mixture_net"),
        ("train", "optimizer.eps=0.1", "write +optimizer.eps=..."),
        ("train", "optimizer.momentum=0.1", "It comes with optimizer=sgd"),
        ("train", "model._target_=own.Net model.hidden=4", "write +model.hidden=..."),
        ("train", "data.decimal=comma", "It comes with data=file"),
        ("train", "data.batchsize=3", "Did you mean data.batch_size?"),
        ("train", "loss=custom loss._target_=own.psi loss.scale=2", "write +loss.scale=..."),
        ("train", "loss._target_=own.psi loss.x=2", "write +loss.x=..."),
        ("train", "loss=own.psi", "write loss=custom loss._target_=own.psi"),
        ("train", "loss.scale=2", "It comes with loss=logcosh"),
        ("train", "loss.x=2", "Unknown key loss.x. Run scorematch-train --help"),
        ("train", "+loss.x=2", "Unknown key loss.x. Run scorematch-train --help"),
        ("train", "loss.rule=bogus", "Bad value 'bogus' for loss.rule: it should be 'hyvarinen', 'logcosh'"),
        ("train", "loss.rule=null", "Bad value None for loss.rule"),
        ("train", "~loss.rule", "The key loss.rule is missing"),
        ("evaluate", "run=a data.path=a loss=custom loss._target_=a.b loss.x=2", "write +loss.x=..."),
        ("evaluate", "run=a data.path=a loss.rule=bogus", "Bad value 'bogus' for loss.rule"),
        ("evaluate", "run=a data.path=a data.decimals=comma", "Did you mean data.decimal?"),
        ("estimate", "family=a data.path=a loss=logcosh loss.scale=-1", "Bad value -1 for loss.scale"),
        ("sample", "run=a bogus=1", "Run scorematch-sample --help"),
    ],
)
def test_a_wrong_key_gets_the_right_advice(command, name, arguments, message):
    result = command(name, *arguments.split())
    assert result.status == 1
    assert message in result.err
    assert len(result.err.splitlines()) == 1


@pytest.mark.parametrize("override", ["bogus=1", "+bogus=1", "+data.bogus=1", "+preprocessing.bogus=1"])
def test_python_callers_are_told_which_command_lists_the_keys(override):
    with pytest.raises(ValueError, match="Run scorematch-train --help"):
        sm.fit(overrides=[override])
