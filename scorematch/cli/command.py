"""What all the commands share: quoting, help, short errors and exit codes."""

import os
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from types import FrameType
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from scorematch.cli.help import print_help
from scorematch.schema import Section
from scorematch.threads import shares_cores
from scorematch.training.config.descriptions import describe_config
from scorematch.training.config.groups import CONFIGS
from scorematch.training.config.overrides import quote_literals, short_message

_USER_ERRORS = (ValueError, TypeError, OSError, HydraException, OmegaConfBaseException)
_HELP_FLAGS = {"-h", "--help"}
_SWEEP_FLAGS = {"-m", "--multirun"}


class Terminated(KeyboardInterrupt):
    """SIGTERM, which stops a command as Ctrl-C does."""


def check_output(output: Path, *inputs: Path) -> None:
    """Refuse a bad output before the work and not after it."""
    if output.is_dir():
        raise ValueError(f"output={output} is a folder. Name a file in it.")
    if output.suffix.lower() != ".csv":
        raise ValueError(f"The output is a CSV file, so end output={output} with .csv.")
    if output.exists() and any(path.exists() and output.samefile(path) for path in inputs):
        raise ValueError(f"output={output} would overwrite an input. Choose another file.")
    output.parent.mkdir(parents=True, exist_ok=True)


def launch(config_name: str, task: Callable[[DictConfig], Any], schema: type[Section]) -> None:
    """Run a command as a Hydra app. Bad input ends in one short message and status 1, a signal in 128 + its number.

    Args:
        config_name: The command's file in configs/.
        task: Does the work, given the composed config. A sweeper gets what it returns.
        schema: The config's schema, from which ``--help`` takes the keys' descriptions.
    """
    _prepare_process()
    flags = {word for word in sys.argv[1:] if word.startswith("-")}
    overrides = [word for word in sys.argv[1:] if word not in flags]
    describe = partial(_describe, config_name=config_name, overrides=overrides)
    failures = []

    def job(config: DictConfig) -> Any:
        warnings.formatwarning = _format_warning
        try:
            return shares_cores(task)(config)
        except _USER_ERRORS as error:
            message = describe(error)
            print(f"Error: {message}", file=sys.stderr)
            if HydraConfig.get().mode == RunMode.MULTIRUN:
                # The job may be in another process, from which only an exception comes back as a failure. Hydra
                # runs the other jobs, and then raises the first.
                raise ValueError(f"Run {HydraConfig.get().job.num} of the sweep failed. {message}") from None
            failures.append(error)
            return None

    try:
        # Flags such as --config-dir change what is composed, so beside them Hydra prints its own plain help.
        if flags & _HELP_FLAGS and flags <= _HELP_FLAGS | _SWEEP_FLAGS:
            print_help(describe_config(config_name, schema, overrides))
        else:
            app = hydra.main(f"pkg://{CONFIGS}", config_name, version_base="1.3")(job)
            app()
    except KeyboardInterrupt as stop:
        print("\nStopped.", *getattr(stop, "__notes__", ()), file=sys.stderr)
        number = signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT
        sys.exit(128 + number)
    except _USER_ERRORS as error:
        print(f"Error: {describe(error)}", file=sys.stderr)
        failures.append(error)
    if failures:
        sys.exit(1)


def _prepare_process() -> None:
    is_sweep = not {*_SWEEP_FLAGS, "hydra.mode=MULTIRUN"}.isdisjoint(sys.argv[1:])
    sys.argv[1:] = quote_literals(sys.argv[1:], is_sweep)
    # So that model._target_ finds a user's file. Coming last, the folder shadows no installed package.
    sys.path.append(str(Path.cwd()))
    # Hydra then raises its errors, which lets us word them.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    signal.signal(signal.SIGTERM, _terminate)


def _format_warning(message: Warning | str, *origin: Any, **more: Any) -> str:
    return f"Warning: {message}\n"


def _terminate(number: int, frame: FrameType | None) -> None:
    raise Terminated


def _describe(error: Exception, config_name: str, overrides: Sequence[str]) -> str:
    """The error's short message and its notes, unless the user has asked for tracebacks."""
    if os.environ.get("SCOREMATCH_TRACEBACK") == "1":
        raise error
    return "\n".join([_message(error, config_name, overrides), *getattr(error, "__notes__", ())])


def _message(error: Exception, config_name: str, overrides: Sequence[str]) -> str:
    if isinstance(error, HydraException):
        return short_message(error, config_name, overrides)
    if isinstance(error, OSError) and error.strerror:
        if error.filename:
            return f"{error.strerror}: {error.filename}."
        return f"{error.strerror}."
    if isinstance(error, OmegaConfBaseException):
        return str(error).splitlines()[0]
    return str(error)
