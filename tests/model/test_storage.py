import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import scorematch as sm

STORED = Path(__file__).parent / "stored"


@pytest.fixture
def run(quick, frame, tmp_path):
    frame.to_csv(tmp_path / "rows.csv", index=False)
    sm.fit(tmp_path / "rows.csv", overrides=[*quick, "callbacks.figures=0"], folder=tmp_path / "run")
    return tmp_path / "run"


def rewrite(path, **changes):
    torch.save({**torch.load(path, weights_only=True), **changes}, path)


@pytest.mark.parametrize("path", sorted(STORED.glob("v*/*.pt")), ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_models_stored_by_every_release_give_the_same_energies(path):
    expected = json.loads((path.parent / "expected.json").read_text())[path.stem]
    found = sm.load(path)(expected["x"], expected.get("given"))
    np.testing.assert_allclose(found, expected["energy"], rtol=1e-4, atol=1e-4)
    if "log_prob" in expected:
        found = sm.load(path).log_prob(expected["x"], expected.get("given"))
        np.testing.assert_allclose(found, expected["log_prob"], atol=0.05)


def test_a_conditional_run_interrupted_under_format_2_resumes(tmp_path):
    shutil.copytree(STORED / "v2" / "run", tmp_path / "run")
    model = sm.fit(overrides=[f"resume={tmp_path / 'run'}"])
    expected = json.loads((STORED / "v2" / "expected.json").read_text())["run"]
    np.testing.assert_allclose(model(expected["x"], expected["given"]), expected["energy"], rtol=1e-3, atol=1e-3)


def test_damaged_and_newer_files_are_named(run):
    path = run / "model.pt"
    whole = path.read_bytes()
    weight = sm.load(path).starts.numpy().tobytes()[:16]
    for damaged in (whole[: len(whole) // 2], b"", whole.replace(weight, bytes(16))):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated, damaged"):
            sm.load(path)
    path.write_bytes(whole)
    rewrite(path, version=99)
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        sm.load(path)
    with pytest.raises(ValueError, match="no scorematch model"):
        sm.load(run / "checkpoints/last.ckpt")
    torch.save(nn.Linear(1, 1), path)
    with pytest.raises(ValueError, match="Python objects"):
        sm.load(path)


@pytest.mark.parametrize("nested", [False, True])
def test_loading_calls_nothing_that_a_file_names(run, nested, tmp_path):
    call = {"_target_": "os.mkdir", "_args_": [str(tmp_path / "called")]}
    spec = {"_target_": "scorematch.MLPEnergy", "dim": 2, "hidden": [call]} if nested else call
    rewrite(run / "model.pt", spec=spec)
    with pytest.raises(ValueError, match=r"names os\.mkdir"):
        sm.load(run)
    assert not (tmp_path / "called").exists()


@pytest.mark.filterwarnings("ignore")
def test_a_users_module_loads_into_an_instance(frame, tmp_path):
    def network(width=8):
        return nn.Sequential(nn.Linear(2, width), nn.Softplus(), nn.Linear(width, 1))

    model = sm.fit(frame, overrides=["trainer.max_steps=10"], energy=network())
    model.save(tmp_path / "own.pt")
    with pytest.raises(ValueError, match="energy=module"):
        sm.load(tmp_path / "own.pt")
    with pytest.raises(ValueError, match="do not fit"):
        sm.load(tmp_path / "own.pt", energy=network(9))
    assert torch.equal(sm.load(tmp_path / "own.pt", energy=network())(frame), model(frame))


def test_save_writes_only_what_load_opens(run):
    model, path = sm.load(run), run / "model.pt"
    model.metrics["mine"] = {np.int64(1): [np.float32(0.5), np.arange(2)]}
    model.save(path)
    assert sm.load(path).metrics["mine"] == {1: [0.5, [0, 1]]}
    good = path.read_bytes()
    model.metrics["mine"] = {"where": Path("here")}
    with pytest.raises(TypeError, match=r"\['metrics'\]\['mine'\]\['where'\] holds a \w*Path"):
        model.save(path)
    del model.metrics["mine"]
    nn.utils.parametrizations.weight_norm(model.energy.net[0])
    with pytest.raises(ValueError, match="structure has changed"):
        model.save(path)
    assert path.read_bytes() == good


def test_each_tensor_keeps_its_dtype(frame, tmp_path):
    def mixed():
        energy = sm.MLPEnergy(2, (4,))
        energy.register_buffer("third", torch.tensor(1 / 3, dtype=torch.float64))
        return energy

    sm.fit(frame, overrides=["trainer.max_steps=0"], energy=mixed()).save(tmp_path / "model.pt")
    for blank in (mixed(), mixed().float(), mixed().double()):
        energy = sm.load(tmp_path / "model.pt", energy=blank).energy
        assert (energy.third.item(), energy.log_precision.dtype) == (1 / 3, torch.float32)


def test_a_domain_is_stored_or_asked_for(tmp_path):
    x, path = np.random.default_rng(0).uniform(-0.5, 0.5, (100, 2)), tmp_path / "model.pt"
    overrides = ["model=bounded", "model.hidden=[4]", "trainer.max_steps=0"]
    sm.fit(x, overrides=overrides, domain=sm.Box(-0.5, [0.5, 0.6])).save(path)
    assert sm.load(path).domain.contains(torch.tensor([[0.0, 0.55], [0.55, 0.0]])).tolist() == [True, False]
    disc = sm.Region(lambda x: 1 - x.norm(dim=1))
    sm.fit(x, overrides=overrides, domain=disc).save(path)
    with pytest.raises(ValueError, match=r"domain=\.\.\."):
        sm.load(path)
    assert sm.load(path, domain=disc).domain is disc
    rewrite(path, domain={"_target_": "os.mkdir", "_args_": [str(tmp_path / "called")]})
    with pytest.raises(ValueError, match="code of your own"):
        sm.load(path)
    assert not (tmp_path / "called").exists()


def test_format_3_keeps_relations_whole_values_and_held_out_rows():
    model = sm.load(STORED / "v3" / "relations.pt")
    expected = json.loads((STORED / "v3" / "expected.json").read_text())["relations"]
    np.testing.assert_allclose(model.anomaly_p_value(expected["x"]), expected["p_value"])
    rent, rooms, food, total = model.sample(100, rounded=True).T
    np.testing.assert_allclose(total, rent + food)
    assert set(rooms.tolist()) == {1, 2, 3, 4}
