import json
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
    np.testing.assert_allclose(sm.load(path)(expected["x"]).detach(), expected["energy"], rtol=1e-4, atol=1e-4)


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
