"""What each of two nodes runs for test_processes.py. One launch does many fits, as starting torch takes seconds."""

import os
import signal
import sys

import torch
from lightning import Callback, Trainer
from torch.utils.data import DataLoader, DistributedSampler

import scorematch as sm
from scorematch.cli.train import main
from scorematch.training import EnergyModule

X = torch.randn(201, 2, generator=torch.Generator().manual_seed(0))
X = X[X[:, 0].argsort()]
DDP = ["trainer=ddp", "trainer.enable_progress_bar=false", "callbacks.figures=0"]
results = {"seen": set()}


class Seen(Callback):
    def on_train_batch_start(self, trainer, module, batch, index):
        results["seen"].update(batch[:, 0].tolist())


class Kill(Callback):
    """Ends the second node without warning, between two checkpoints."""

    def on_train_batch_start(self, trainer, module, batch, index):
        if "KILL" in os.environ and (trainer.global_step, trainer.node_rank) == (13, 1):
            os.kill(os.getpid(), signal.SIGKILL)


class Started(sm.MLPEnergy):
    def initialize(self, train, val=None):
        results["hook rows"] = train


def train(*options):
    sys.argv[1:] = [*DDP, *options]
    main()


def record_probes():
    draw = sm.HutchinsonTrace.draw

    def recording(self, like):
        results["probes"] = draw(self, like)
        return results["probes"]

    sm.HutchinsonTrace.draw = recording


def run(rank):
    unchecked = "callbacks.check_likelihood=false"
    short = [*DDP, "model=gaussian", "trainer.max_steps=20", unchecked]
    options = ["preprocessing.method=none", "preprocessing.whiten=false", "callbacks.seen._target_=__main__.Seen"]
    options += ["trainer.log_every_n_steps=5"]
    for name in ("LearningRateMonitor", "DeviceStatsMonitor"):
        options.append(f"callbacks.{name}._target_=lightning.pytorch.callbacks.{name}")
    loader = DataLoader(X, 10, sampler=DistributedSampler(X))
    results["sampler"] = sm.fit(loader, X[rank:40:2] / 2, [*short, *options], folder="sampler").metrics

    try:
        sm.fit(X[:, : rank + 1], overrides=short)
    except ValueError as error:
        results["refusal"] = str(error)

    own = X[:150] if rank == 0 else X[150:]
    # Each process would choose another default model, were it to go by its own rows.
    options = ["trainer.max_steps=0", "diffusion.min_rows=100", unchecked]
    results["own"] = sm.fit(own[:, 0], given=own[:, 1], overrides=[*DDP, *options]).state_dict()

    trainer = Trainer(accelerator="cpu", strategy="ddp", devices=1, num_nodes=2, max_steps=1, barebones=True)
    trainer.fit(EnergyModule(Started(2, (4,))), loader)

    options = ["experiment=far_modes", "model.hidden=[8]", "trainer.max_steps=150", "trainer.val_check_interval=150"]
    train(*options, "hydra.run.dir=diffusion")

    record_probes()
    options = ["model=custom", "model._target_=own.Given", "data._target_=own.Unseeded", "trace=hutchinson"]
    # The rows are drawn afresh, so three steps need not improve on the start. The tolerance keeps the last.
    train(*options, "trainer.max_steps=3", "trainer.warmup_steps=0", "callbacks.tolerance=1e6", unchecked)
    torch.save(results, f"results{rank}.pt")

    options = ["+model.members=2", "+model.max_components=2", "+model.steps=3", "data.batch_size=64"]
    options += ["trainer.max_steps=20", "trainer.val_check_interval=5", "trainer.warmup_steps=0"]
    options += ["callbacks.patience=null", unchecked, "callbacks.kill._target_=two_nodes.Kill"]
    train(*options, "hydra.run.dir=unbroken")
    os.environ["KILL"] = "1"
    train(*options, "hydra.run.dir=run")


if __name__ == "__main__":
    torch.distributed.init_process_group("gloo")
    run(torch.distributed.get_rank())
