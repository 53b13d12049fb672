"""What only real processes show: signals and DDP."""

import os
import signal
import socket
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import scorematch as sm

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's signals and loopback device")

TRAIN = ["-m", "scorematch.cli.train"]
OWN = ["model=custom", "model._target_=own.Given", "callbacks.figures=0"]


def stored(path):
    return torch.load(path, weights_only=True)


def python(*arguments, **environment):
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo", **environment}
    result = subprocess.run([sys.executable, *arguments], env=environment, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    return result


def test_a_run_survives_each_signal_in_turn(command, quick):
    options = [
        *quick,
        "data.batch_size=32",
        "trace=hutchinson",
        "trainer.max_steps=400",
        "trainer.val_check_interval=10",
    ]
    options += ["callbacks.figures=0", "callbacks.patience=null"]
    checkpoint, arguments = Path("run/checkpoints/last.ckpt"), [*options, "hydra.run.dir=run"]

    def step():
        return stored(checkpoint)["progress"]["step"] if checkpoint.exists() else 0

    for number, status in ((signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)):
        before, deadline = step(), time.monotonic() + 300
        # A suite that a shell runs in the background would hand on an ignored SIGINT.
        hear = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
        line = [sys.executable, *TRAIN, *arguments]
        with subprocess.Popen(line, stderr=subprocess.PIPE, text=True, preexec_fn=hear) as process:
            while step() == before and process.poll() is None and time.monotonic() < deadline:
                time.sleep(0.01)
            if number == signal.SIGKILL:
                process.send_signal(signal.SIGSTOP)
                refused = command("train", "resume=run")
                assert (refused.status, "still going" in refused.err, "To continue" in refused.err) == (1, True, False)
            process.send_signal(number)
            errors = process.communicate(timeout=300)[1]
        assert process.returncode == status, errors
        assert "Traceback" not in errors
        assert number == signal.SIGKILL or "scorematch-train resume=run" in errors
        arguments = ["resume=run"]
    assert not command("train", "resume=run").status
    assert not command("train", *options, "hydra.run.dir=unbroken").status
    assert sm.load("run").metrics["best_step"] > 0
    for part in ("energy", "average"):
        torch.testing.assert_close(
            stored(checkpoint)[part], stored("unbroken/checkpoints/last.ckpt")[part], atol=0, rtol=0
        )
    torch.testing.assert_close(sm.load("run").state_dict(), sm.load("unbroken").state_dict(), atol=0, rtol=0)


def test_two_processes_equal_one_on_the_joined_batch(command, events):
    # With plain SGD and no clipping, equal weights mean equal gradients. 1,101 validation rows split unevenly.
    a, b, dose, count = np.random.default_rng(0).normal(size=(4, 7340))
    pd.DataFrame({"a": a + dose, "b": b, "dose": dose, "count": np.exp(count)}).to_csv("rows.csv", index=False)
    options = [*OWN, "data=file", "data.path=rows.csv", "data.given=[dose]", "data.weights=count"]
    options += ["hydra.job.chdir=true", "optimizer=sgd", "optimizer.momentum=0", "optimizer.lr=0.1"]
    options += ["trainer.gradient_clip_val=null", "trainer.warmup_steps=0", "trainer.max_steps=20"]
    result = python(*TRAIN, *options, "trainer=ddp")
    assert result.stdout.count("Log-likelihood of") == 1
    (shared,) = Path("outputs").iterdir()
    assert len(list(shared.rglob("events.*"))) == 1
    assert not command("train", *options, "hydra.run.dir=alone").status
    both = [stored(folder / "checkpoints/last.ckpt")["energy"] for folder in (shared, Path("alone"))]
    torch.testing.assert_close(*both, atol=1e-5, rtol=0)
    assert stored(shared / "model.pt")["metrics"]["best_step"] == 20
    for tag in ("val/score", "train/score", "train/gradient_norm"):
        two, one = ([event.value for event in events(folder).Scalars(tag)] for folder in (shared, Path("alone")))
        assert two == pytest.approx(one, abs=1e-5)


def test_torchrun_gives_each_rank_its_own_probes_and_one_folder():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
    options = [*OWN, "data._target_=own.Unseeded", "trainer=ddp", "trace=hutchinson", "trainer.max_steps=3"]
    # The rows are drawn afresh, so three steps need not improve on the start. The tolerance keeps the last.
    python(*launcher, *TRAIN, *options, "trainer.warmup_steps=0", "callbacks.tolerance=1e6", RECORD_PROBES="1")
    first, second = stored("probes0.pt"), stored("probes1.pt")
    assert first.shape == second.shape == (1, 128, 2)
    assert not torch.equal(first, second)
    (folder,) = Path("outputs").iterdir()
    assert stored(folder / "model.pt")["metrics"]["best_step"] == 3
    assert any(
        state["exp_avg"].any() for state in stored(folder / "checkpoints/last.ckpt")["optimizer"]["state"].values()
    )


def test_two_processes_train_a_diffusion_model():
    options = ["experiment=far_modes", "model.hidden=[8]", "trainer.max_steps=150", "trainer.val_check_interval=150"]
    python(*TRAIN, *options, "trainer=ddp", "callbacks.figures=0", "hydra.run.dir=run")
    assert (sm.load("run").sample(1000)[:, 0] < 0).double().mean() == pytest.approx(0.2, abs=0.06)
    assert sm.load("run").metrics["likelihood"]["difference"]["mean"] > 1
