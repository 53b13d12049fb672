"""scorematch-train."""

import contextlib
import os
import sys
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from scorematch.cli.command import launch
from scorematch.training.config.overrides import completed, diffusion_default, resolved
from scorematch.training.config.settings import Settings
from scorematch.training.run_folder import RunFolder, RunningError
from scorematch.training.setup.resuming import foreign_code

_CONFIG_FLAGS = ("--config-", "-cd", "-cn", "-cp")


class _Settings(Settings):
    """A run's settings, and the two keys that are not stored with it."""

    resume: str | None
    """The folder of a run to continue. It keeps its own config."""
    trust: bool
    """Whether a resumed run may import the classes that its config names, which runs their code."""


def _train(config: DictConfig) -> float | None:
    """Returns the best validation loss, which Hydra's sweepers minimise."""
    hydra = HydraConfig.get()
    output = Path(hydra.runtime.output_dir)
    # With hydra.job.chdir=true, paths on the command line still start where the command was typed.
    os.chdir(hydra.runtime.cwd)
    _remove_if_empty(output)
    if config.resume is None:
        folder = RunFolder(_shown(output))
        # A folder that holds another run is refused, and that run is not the one to continue.
        owns_folder = not folder.config.exists()
    else:
        folder = RunFolder(str(config.resume))
        owns_folder = True
    plain = resolved(config)
    if hydra.mode == RunMode.MULTIRUN:
        _refuse_ddp(plain)
        print(f"\nRun {hydra.job.num}: {' '.join(hydra.overrides.task)}")

    # Lightning takes seconds to import, which --help and a mistyped key should not wait for.
    from scorematch.training.early_stopping import DivergenceError
    from scorematch.training.fitting import run
    from scorematch.training.loop.distributed import is_first_process
    from scorematch.training.setup.arguments import FitArguments

    is_rank_zero = is_first_process()
    try:
        model = run(plain, hydra.overrides.task, folder.path, FitArguments())
    except (KeyboardInterrupt, OSError, RuntimeError) as stop:
        # Lightning kills the first process, before it can give the cause, if another one exits with an error.
        if not is_rank_zero and isinstance(stop, DivergenceError | KeyboardInterrupt):
            return None
        if isinstance(stop, DivergenceError):
            raise ValueError(stop) from stop
        if is_rank_zero and owns_folder and not isinstance(stop, RunningError) and folder.config.exists():
            stop.add_note(f"To continue: {_resume_command(folder)}")
        raise
    return model.metrics["validation"]["score"]


def _remove_if_empty(output: Path) -> None:
    """Hydra has made this folder. A refused run, a resumed one and DDP's other processes must not leave it behind."""
    with contextlib.suppress(OSError):
        if output != Path.cwd():
            output.rmdir()


def _refuse_ddp(config: dict[str, Any]) -> None:
    if str(config["trainer"].get("strategy")).startswith("ddp"):
        raise ValueError(
            "DDP cannot run under --multirun, as each of its processes replays the command line and would "
            "start the whole sweep again. Loop over the values in the shell."
        )


def _resume_command(folder: RunFolder) -> str:
    command = f"scorematch-train {folder.resume_argument}"
    if foreign_code(folder.read_config()):
        command += " trust=true"
    return command


def _shown(path: Path) -> Path:
    """The path as messages should show it: relative to the working folder, if it is inside."""
    if path.is_relative_to(Path.cwd()):
        return path.relative_to(Path.cwd())
    return path


def main() -> None:
    """Fit an energy, and write the run to a folder."""
    words = sys.argv[1:]
    # A user's own config files may choose the model, which an override would undo.
    if not any(word.startswith(_CONFIG_FLAGS) for word in words):
        words = diffusion_default(words) + words
    sys.argv[1:] = completed(words)
    launch("train", _train, _Settings)


if __name__ == "__main__":
    main()
