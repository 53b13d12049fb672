"""Running the Trainer on one process or several, and leaving the caller's process as it was."""

import logging
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.fabric.utilities.warnings import PossibleUserWarning

from scorematch.data.sources.processes import Processes
from scorematch.threads import usual_threads

_ONE_RUN = threading.RLock()


def is_first_process() -> bool:
    """Whether no launcher has given this process a rank above 0."""
    if torch.distributed.is_available() and torch.distributed.is_torchelastic_launched():
        # Under srun, torchrun's ranks need not follow SLURM's.
        return os.environ["RANK"] == "0"
    return all(os.environ.get(name, "0") == "0" for name in ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID"))


def start_processes(trainer: Trainer) -> Processes:
    """Start the other processes, unless a launcher has, and wait for them."""
    if trainer.world_size > 1:
        with quiet_lightning():
            if trainer.strategy.launcher is not None:
                trainer.strategy.launcher.launch(lambda: None, trainer=trainer)
            trainer.strategy.setup_environment()
    return Processes(trainer.global_rank, trainer.world_size)


def mean_over_processes(trainer: Trainer, value: torch.Tensor) -> torch.Tensor:
    if trainer.world_size == 1:
        return value
    share = value / trainer.world_size
    torch.distributed.all_reduce(share)
    return share


def run_trainer(trainer: Trainer, module: LightningModule) -> None:
    """``trainer.fit``, without Lightning's banners and without its exit on Ctrl-C."""
    try:
        with quiet_lightning():
            trainer.fit(module.train())
    except SystemExit as exit:
        # Lightning turns Ctrl-C into an exit, which would end a caller's interpreter.
        if isinstance(exit.__context__, KeyboardInterrupt):
            raise exit.__context__ from None
        raise


@contextmanager
def preserving_process_state() -> Iterator[None]:
    """Give a run the process's global state to itself, and put back what Lightning changes.

    Runs in several threads take turns, as they would otherwise share torch's random generator.
    """
    with _ONE_RUN, torch.inference_mode(False), torch.enable_grad():
        handlers = _signal_handlers()
        had_process_group = torch.distributed.is_initialized()
        cudnn_benchmark = torch.backends.cudnn.benchmark
        variables = {name: os.environ.get(name) for name in ("CUBLAS_WORKSPACE_CONFIG", "OMP_NUM_THREADS")}
        threads = usual_threads()
        deterministic, warn_only = _determinism()
        try:
            yield
            if torch.distributed.is_initialized() and not had_process_group:
                torch.distributed.destroy_process_group()
        finally:
            _install_signal_handlers(handlers)
            torch.backends.cudnn.benchmark = cudnn_benchmark
            if _determinism() != (deterministic, warn_only):
                torch.use_deterministic_algorithms(deterministic, warn_only=warn_only)
            # Lightning sets both the variable and the number when it starts other processes.
            if os.environ.get("OMP_NUM_THREADS") != variables["OMP_NUM_THREADS"]:
                torch.set_num_threads(threads)
            for name, value in variables.items():
                os.environ.pop(name, None)
                if value is not None:
                    os.environ[name] = value


def _determinism() -> tuple[bool, bool]:
    return torch.are_deterministic_algorithms_enabled(), torch.is_deterministic_algorithms_warn_only_enabled()


def _signal_handlers() -> dict[int, Any]:
    # Only the main thread may set them.
    if threading.current_thread() is not threading.main_thread():
        return {}
    return {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}


def _install_signal_handlers(handlers: dict[int, Any]) -> None:
    for number, handler in handlers.items():
        if handler is not None:
            signal.signal(number, handler)


class KeepSignalHandlers(Callback):
    """Keeps the caller's handlers. Lightning's would exit with status 0 on SIGTERM, and ignore a later Ctrl-C."""

    def __init__(self) -> None:
        self._handlers = _signal_handlers()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _install_signal_handlers(self._handlers)


@contextmanager
def killing_workers_on_error(trainer: Trainer) -> Iterator[None]:
    """If this process fails, end those that it started, which would wait for it for ever."""
    try:
        yield
    except BaseException:
        if trainer.is_global_zero and trainer.strategy.launcher is not None:
            trainer.strategy.launcher.kill(signal.SIGTERM)
        raise


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners and its advice on loaders, but not what callbacks and profilers were asked for."""
    wanted = dict.fromkeys(("pytorch", "fabric", "pytorch.utilities.rank_zero"), logging.WARNING)
    wanted |= dict.fromkeys(("pytorch.callbacks", "pytorch.profilers"), logging.INFO)
    levels = {logging.getLogger(f"lightning.{name}"): level for name, level in wanted.items()}
    before = {logger: logger.level for logger in levels}
    with warnings.catch_warnings():
        for category in (PossibleUserWarning, FutureWarning, DeprecationWarning):
            warnings.filterwarnings("ignore", category=category, module="lightning")
        for logger, level in levels.items():
            logger.setLevel(level)
        try:
            yield
        finally:
            for logger, level in before.items():
                logger.setLevel(level)
