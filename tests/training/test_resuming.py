import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from lightning import Callback

import scorematch as sm

STORED = Path(__file__).parents[1] / "model" / "stored"


@pytest.fixture
def run(quick, frame, tmp_path):
    frame.to_csv(tmp_path / "rows.csv", index=False)
    model = sm.fit(tmp_path / "rows.csv", overrides=[*quick, "callbacks.figures=0"], folder=tmp_path / "run")
    assert model.metrics["best_step"] == 30
    return tmp_path / "run"


@pytest.mark.parametrize("version", ["v1"])
def test_runs_interrupted_under_every_release_resume(version, tmp_path):
    shutil.copytree(STORED / version / "run", tmp_path / "run")
    model = sm.fit(overrides=[f"resume={tmp_path / 'run'}"])
    expected = json.loads((STORED / version / "expected.json").read_text())["run"]
    np.testing.assert_allclose(model(expected["x"]).detach(), expected["energy"], rtol=1e-3, atol=1e-3)


def test_resuming_calls_nothing_that_a_config_names(run, tmp_path):
    call = {"_target_": "os.mkdir", "_args_": [str(tmp_path / "called")]}
    config = yaml.safe_load((run / "config.yaml").read_text())
    changes = [{key: config[key] | call} for key in ("model", "optimizer", "scheduler", "data")]
    changes += [{key: config[key] | {"plugins": [call]}} for key in ("trainer", "callbacks", "logger")]
    changes.append({"loss": {"rule": "radial", "function": "os.mkdir"}})
    changes.append({"domain": {"_target_": "scorematch.Region", "distance": "os.mkdir"}})
    for change in changes:
        (run / "config.yaml").write_text(yaml.safe_dump({**config, **change}))
        with pytest.raises(ValueError, match="trust=true"):
            sm.fit(overrides=[f"resume={run}"])
    assert not (tmp_path / "called").exists()


@pytest.mark.parametrize(
    ("step", "more"),
    [
        (3, ""),
        (10, "scheduler=one_cycle"),
        (27, "trainer.accumulate_grad_batches=3"),
        (14, "scheduler=plateau scheduler.patience=0 scheduler.threshold=9 trainer.precision=16-mixed"),
    ],
)
def test_a_resumed_run_ends_where_an_unbroken_one_does(step, more, quick, broken_and_resumed, tmp_path, events):
    options = [*quick, "trace=hutchinson", "data.batch_size=50", "trainer.val_check_interval=10", *more.split()]
    options.append("trainer.log_every_n_steps=5")
    unbroken = sm.fit(overrides=options)
    resumed = broken_and_resumed(lambda overrides, folder: sm.fit(overrides=overrides, folder=folder), options, step)
    assert resumed.metrics["best_step"] == 30
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), atol=0, rtol=0)
    assert [event.step for event in events(tmp_path / "run").Scalars("train/score")] == [5, 10, 15, 20, 25, 30]


@pytest.mark.slow
def test_the_default_stack_resumes_exactly(broken_and_resumed):
    options = ["model=stack", "+model.members=2", "+model.max_components=2", "data=banana", "data.rows=400"]
    options += [
        "trainer.max_steps=24",
        "trainer.val_check_interval=6",
        "trainer.warmup_steps=2",
        "callbacks.patience=null",
    ]
    unbroken = sm.fit(overrides=options)
    resumed = broken_and_resumed(lambda overrides, folder: sm.fit(overrides=overrides, folder=folder), options, 15)
    curves = [np.array(part["curve"])[:, 1] for part in resumed.metrics["parts"].values()]
    assert max(curve[0] - curve[-1] for curve in curves) > 0.1
    assert resumed.metrics["parts"] == unbroken.metrics["parts"]
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), atol=0, rtol=0)


def test_a_run_that_is_still_going_cannot_be_resumed(quick, own, tmp_path):
    refusals = []

    class Intruder(Callback):
        def on_train_start(self, trainer, module):
            with pytest.raises(OSError, match="still going") as caught:
                sm.fit(overrides=[f"resume={tmp_path}", "trust=true"])
            refusals.append(caught)

    own.Intruder = Intruder
    sm.fit(overrides=[*quick, "callbacks=none", "callbacks.a._target_=mine.Intruder"], folder=tmp_path)
    assert len(refusals) == 1
    assert sm.fit(overrides=[f"resume={tmp_path}", "trust=true"]).metrics["best_step"] == 30


@pytest.mark.slow
def test_max_time_pauses_a_run_that_resuming_continues(quick, tmp_path):
    options = [*quick, "callbacks=none", "trainer.max_steps=3", "trainer.accumulate_grad_batches=2"]
    assert sm.fit(overrides=[*options, "trainer.max_time={microseconds:1}"], folder=tmp_path).metrics["steps"] == 1
    assert "To continue" in (tmp_path / "train.log").read_text("utf-8")
    for step in (2, 3, 3):
        resumed = sm.fit(overrides=[f"resume={tmp_path}"])
        assert resumed.metrics["steps"] == step
    assert resumed.metrics["best_step"] == 3
    torch.testing.assert_close(resumed.state_dict(), sm.fit(overrides=options).state_dict(), atol=0, rtol=0)


def test_a_run_killed_before_its_first_checkpoint_starts_over(run):
    finished = sm.load(run)
    shutil.rmtree(run / "checkpoints")
    torch.testing.assert_close(sm.fit(overrides=[f"resume={run}"]).state_dict(), finished.state_dict(), atol=0, rtol=0)


def test_resuming_takes_moved_data_but_no_other_change(run, frame, tmp_path):
    with pytest.raises(ValueError, match=r"optimizer\.lr cannot be set"):
        sm.fit(overrides=[f"resume={run}", "optimizer.lr=1"])
    shutil.copy(tmp_path / "rows.csv", tmp_path / "moved.csv")
    frame.iloc[-1, 0] += 1e-6
    frame.to_csv(tmp_path / "rows.csv", index=False)
    with pytest.raises(ValueError, match="data have changed"):
        sm.fit(overrides=[f"resume={run}"])
    assert sm.fit(overrides=[f"resume={run}", f"data.path={tmp_path / 'moved.csv'}"]).metrics["steps"] == 30


def test_a_new_run_never_overwrites_an_old_one(run, quick):
    before = {path: path.read_bytes() for path in run.rglob("*") if path.is_file()}
    with pytest.raises(FileExistsError, match="never overwritten"):
        sm.fit(overrides=quick, folder=run)
    assert before == {path: path.read_bytes() for path in run.rglob("*") if path.is_file()}


def test_a_full_disk_leaves_the_earlier_checkpoint_whole(quick, tmp_path, monkeypatch):
    checkpoint, sync = tmp_path / "checkpoints/last.ckpt", os.fsync

    def full_after_one_checkpoint(descriptor):
        if checkpoint.exists():
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", full_after_one_checkpoint)
    with pytest.raises(OSError, match="No space"):
        sm.fit(overrides=[*quick, "callbacks.figures=0"], folder=tmp_path)
    monkeypatch.undo()
    assert torch.load(checkpoint, weights_only=True)["progress"]["step"] == 0
    assert not list(tmp_path.rglob("*.tmp"))
    assert sm.fit(overrides=[f"resume={tmp_path}"]).metrics["best_step"] == 30


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_run_with_dependent_columns_and_gaps_resumes(ledger, quick, broken_and_resumed, tmp_path):
    ledger.loc[::4, "food"] = None
    ledger.to_csv(tmp_path / "rows.csv", index=False)

    def fit(overrides, folder):
        return sm.fit(overrides=overrides, folder=folder)

    overrides = ["data=file", f"data.path={tmp_path / 'rows.csv'}", "data.incomplete=impute", *quick]
    whole, resumed = fit(overrides, None), broken_and_resumed(fit, overrides, 7)
    assert resumed.shape == (5,)
    torch.testing.assert_close(resumed.anomaly_p_value(ledger.dropna()), whole.anomaly_p_value(ledger.dropna()))


def test_a_run_that_modelled_a_column_of_ids_resumes_once_they_are_listed(quick, frame, tmp_path):
    frame["patient_id"] = np.random.default_rng(0).choice(10**6, len(frame), replace=False)
    listed = "data.columns=[mass,patient_id]"
    frame = frame[["mass", "patient_id"]]
    model = sm.fit(frame, overrides=[*quick, "callbacks.figures=0", listed], folder=tmp_path)
    # Earlier releases kept such a column without being asked.
    config = yaml.safe_load((tmp_path / "config.yaml").read_text())
    del config["data"]["columns"]
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
    with pytest.raises(ValueError, match=r"column of ids.*data\.columns"):
        sm.fit(frame, overrides=[f"resume={tmp_path}"])
    torch.testing.assert_close(sm.fit(frame, overrides=[f"resume={tmp_path}", listed]).state_dict(), model.state_dict())
