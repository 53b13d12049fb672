"""What only real processes show: signals and DDP."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from functools import cache, partial
from pathlib import Path

import lightning
import numpy as np
import pandas as pd
import pytest
import torch

import scorematch as sm
from scorematch.training.config.overrides import compose_config
from scorematch.training.config.settings import Settings, validated
from scorematch.training.loop.distributed import is_first_process
from scorematch.training.loop.trainer import make_trainer

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's signals and loopback device")

TRAIN = ["-m", "scorematch.cli.train"]
OWN = ["model=custom", "model._target_=own.Given", "callbacks.figures=0"]


def stored(path):
    return torch.load(path, weights_only=True)


def python(*arguments):
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo"}
    result = subprocess.run([sys.executable, *arguments], env=environment, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    return result


@pytest.mark.slow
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

    # Reading the checkpoint at every look would take a whole core.
    step_as_of = cache(lambda written: stored(checkpoint)["progress"]["step"])

    def step():
        return step_as_of(checkpoint.stat().st_mtime_ns) if checkpoint.exists() else 0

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


@pytest.mark.slow
def test_two_processes_equal_one_on_the_joined_batch(command, events):
    # With plain SGD and no clipping, equal weights mean equal gradients. 1,101 validation rows split unevenly.
    a, b, dose, count = np.random.default_rng(0).normal(size=(4, 7340))
    pd.DataFrame({"a": a + dose, "b": b, "dose": dose, "count": np.exp(count)}).to_csv("rows.csv", index=False)
    options = [*OWN, "data=file", "data.path=rows.csv", "data.given=[dose]", "data.weights=count"]
    options += ["hydra.job.chdir=true", "optimizer=sgd", "optimizer.momentum=0", "optimizer.lr=0.1"]
    options += ["trainer.gradient_clip_val=null", "trainer.warmup_steps=0", "trainer.max_steps=20"]
    options += ["callbacks.check_likelihood=false"]
    result = python(*TRAIN, *options, "trainer=ddp")
    assert result.stdout.count("Files are in") == 1
    (shared,) = Path("outputs").iterdir()
    assert len(list(shared.rglob("events.*"))) == 1
    assert not command("train", *options, "hydra.run.dir=alone").status
    both = [stored(folder / "checkpoints/last.ckpt")["energy"] for folder in (shared, Path("alone"))]
    torch.testing.assert_close(*both, atol=1e-5, rtol=0)
    assert stored(shared / "model.pt")["metrics"]["best_step"] == 20
    for tag in ("val/score", "train/score", "train/gradient_norm"):
        two, one = ([event.value for event in events(folder).Scalars(tag)] for folder in (shared, Path("alone")))
        assert two == pytest.approx(one, abs=1e-5)


def on_two_nodes(*arguments):
    """The status and the errors of two launchers on this machine, each of which starts one process."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    line = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", "--nproc-per-node=1", "--local-addr=127.0.0.1"]
    line += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    environment = {**os.environ, "GLOO_SOCKET_IFNAME": "lo"}
    with Path("errors.txt").open("w") as errors:
        nodes = [
            subprocess.Popen([*line, f"--node-rank={n}", *arguments], env=environment, stderr=errors) for n in "01"
        ]
        try:
            statuses = [node.wait(600) for node in nodes]
        finally:
            for node in nodes:
                node.terminate()
    return statuses, Path("errors.txt").read_text()


@pytest.mark.slow
def test_two_nodes_train_on_shards_and_resume_after_a_kill(events):
    shutil.copy(Path(__file__).with_name("two_nodes.py"), ".")
    statuses, errors = on_two_nodes("two_nodes.py")
    assert all(statuses)
    assert Path("run").exists(), errors
    first, second = (torch.load(f"results{rank}.pt", weights_only=False) for rank in (0, 1))

    # A DistributedSampler's rows are all trained on, beside callbacks that need a logger.
    assert len(first["seen"] | second["seen"]) == 201
    assert first["sampler"]["held_out"] == second["sampler"]["held_out"]
    assert first["sampler"]["held_out"]["rows"] == 40
    assert "lr-AdamW" in events(Path("sampler")).Tags()["scalars"]
    assert "cannot be joined" in first["refusal"] == second["refusal"]
    torch.testing.assert_close(first["own"], second["own"])
    assert len(first["hook rows"].unique(dim=0)) == len(first["hook rows"]) == 201

    diffusion = sm.load("diffusion")
    assert (diffusion.sample(1000)[:, 0] < 0).double().mean() == pytest.approx(0.2, abs=0.06)
    assert diffusion.metrics["likelihood"]["difference"]["mean"] > 1

    # Each process has its own probes, and there is one folder.
    assert first["probes"].shape == second["probes"].shape == (1, 128, 2)
    assert not torch.equal(first["probes"], second["probes"])
    (folder,) = Path("outputs").iterdir()
    assert stored(folder / "model.pt")["metrics"]["best_step"] == 3
    moments = stored(folder / "checkpoints/last.ckpt")["optimizer"]["state"].values()
    assert any(state["exp_avg"].any() for state in moments)

    killed = stored("run/checkpoints/last.ckpt")
    statuses, errors = on_two_nodes(*TRAIN, "resume=run", "trust=true")
    assert statuses == [0, 0], errors
    assert "Resuming from step 10." in Path("run/train.log").read_text()
    resumed, unbroken = (stored(f"{name}/checkpoints/last.ckpt") for name in ("run", "unbroken"))
    assert resumed["progress"]["step"] == 20
    assert not all(map(torch.equal, killed["average"], resumed["average"]))
    for part in ("energy", "average"):
        torch.testing.assert_close(resumed[part], unbroken[part], atol=0, rtol=0)
    assert isinstance(sm.load("run").energy, sm.StackEnergy)
    torch.testing.assert_close(sm.load("run").state_dict(), sm.load("unbroken").state_dict(), atol=0, rtol=0)


SRUN = "SLURM_JOB_NAME=fit SLURM_NNODES=2 SLURM_NODEID=1 SLURM_LOCALID=0"
TORCHRUN = "TORCHELASTIC_RUN_ID=1 WORLD_SIZE=8 LOCAL_WORLD_SIZE=4 RANK=0 LOCAL_RANK=0 GROUP_RANK=0"


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        (f"{SRUN} SLURM_NTASKS=6 SLURM_NTASKS_PER_NODE=3 SLURM_PROCID=3", (3, 6, 2, False)),
        (f"{SRUN} SLURM_NTASKS=2 SLURM_NTASKS_PER_NODE=1 SLURM_PROCID=1 {TORCHRUN}", (0, 8, 2, True)),
        ("SLURM_JOB_NAME=fit SLURM_NTASKS=1 SLURM_PROCID=0", (0, 2, 1, True)),
    ],
)
def test_a_process_finds_its_place_under_slurm(monkeypatch, variables, expected):
    # Making a Trainer tells Lightning's loggers their rank.
    for utilities in (lightning.fabric.utilities, lightning.pytorch.utilities):
        monkeypatch.setattr(utilities.rank_zero_only, "rank", 0)
    for variable in variables.split():
        monkeypatch.setenv(*variable.split("="))
    config = compose_config(["trainer=ddp"])
    del config["resume"], config["trust"]
    trainer = make_trainer(validated(Settings, config), None)
    assert (trainer.global_rank, trainer.world_size, trainer.num_nodes, is_first_process()) == expected
