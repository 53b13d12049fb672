"""The resources that one process holds while it trains."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any

from lightning.pytorch.loggers.logger import DummyLogger

from scorematch.data.seeds import seeded
from scorematch.data.sources.rows import Reading
from scorematch.training.config.settings import Settings
from scorematch.training.loop import distributed
from scorematch.training.loop.trainer import make_trainer
from scorematch.training.reports.recorder import RunRecorder
from scorematch.training.run_folder import RunFolder
from scorematch.training.run_log import RunLog, log
from scorematch.training.setup import resuming
from scorematch.training.setup.builder import TrainingSetup


class RunSession:
    """Owns the run folder's lock, the log, torch's seed and the Trainer while one process trains.

    Nothing is written before ``start_recording``, so a run that is refused leaves no folder behind.

    Args:
        resources: Releases all of them when it closes.
        settings: The run's settings.
        folder: The run's folder, or None if it writes nothing.
        is_resumed: Whether the folder holds the run already.
    """

    def __init__(self, resources: ExitStack, settings: Settings, folder: RunFolder | None, is_resumed: bool) -> None:
        self._resources = resources
        self._folder = folder
        self._is_resumed = is_resumed
        self._initial_sample: Reading | None = None

        is_first = settings.trainer.strategy == "auto" or distributed.is_first_process()
        if folder and is_resumed and is_first:
            resources.enter_context(folder.locked())
        resources.enter_context(distributed.preserving_process_state())
        self.trainer = make_trainer(settings, folder.path if folder else None)
        resources.enter_context(distributed.killing_workers_on_error(self.trainer))
        if folder and self.trainer.is_global_zero and not is_resumed:
            folder.check_unused()
        resources.enter_context(seeded(settings.seed, self.trainer.strategy.root_device))
        self._run_log = resources.enter_context(RunLog(self.trainer.is_global_zero))
        self.processes = distributed.start_processes(self.trainer)

    def change_recipe(self, settings: Settings) -> None:
        """Go on with other settings, for the same processes."""
        self.trainer = make_trainer(settings, self._folder.path if self._folder else None)
        distributed.start_processes(self.trainer)

    def sync_initial_sample(self, read: Callable[[], Reading]) -> Reading:
        """A Dataset's first rows, made the same in every process and after every resumption.

        They fix the preprocessing and the validation rows, and ``read`` may give other ones each time. Every
        process calls it, as each may hold a shard of the rows.
        """

        def read_in_step() -> Reading:
            return self.processes.first(read())

        stored = None
        if self._folder and self._is_resumed:
            stored = self.processes.first(self._folder.read_first_rows())
        self._initial_sample = read_in_step() if stored is None else resuming.stored_reading(stored, read_in_step)
        return self._initial_sample

    def read_checkpoint(self, fingerprint: str) -> dict[str, Any] | None:
        """The state to resume from, if there is one. It must be of data with this fingerprint."""
        if not (self._folder and self._is_resumed):
            return None
        with self.processes.failing_together():
            checkpoint = self._folder.read_checkpoint() if self.trainer.is_global_zero else None
        # Another node's copy of the folder may be older.
        checkpoint = self.processes.first(checkpoint)
        if checkpoint:
            resuming.check_same_data(checkpoint, fingerprint, self._folder)
            log.info(f"Resuming from step {checkpoint['progress']['step']}.")
        return checkpoint

    def start_recording(
        self, setup: TrainingSetup, checkpoint: dict[str, Any] | None, swept_keys: list[str]
    ) -> RunRecorder:
        """Create the folder and open the loggers. Only the first process gets a folder to write to."""
        folder = self._folder if self.trainer.is_global_zero else None
        if folder:
            if not self._is_resumed:
                self._resources.enter_context(folder.claimed(setup.settings.model_dump(exclude_unset=True)))
            if self._initial_sample and not checkpoint:
                folder.write_first_rows(self._initial_sample)
            self._run_log.write_to(folder.log)
        first_step = checkpoint["progress"]["step"] + 1 if checkpoint else 0
        recorder = RunRecorder(setup, self.trainer, folder, first_step, swept_keys)
        if self.processes.first(bool(self.trainer.loggers)) and not self.trainer.loggers:
            # Callbacks such as LearningRateMonitor ask for a logger in every process.
            self.trainer.loggers = [DummyLogger()]
        return self._resources.enter_context(closing(recorder))
