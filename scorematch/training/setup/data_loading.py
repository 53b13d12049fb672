"""A run's DataModule, from its settings and from what ``fit`` was handed."""

import inspect
import os
from collections.abc import Mapping, Sized
from pathlib import Path
from typing import Any

from lightning import LightningDataModule, Trainer
from torch import nn
from torch.utils.data import DataLoader

from scorematch.data import builtin
from scorematch.data.datamodule import TableDataModule
from scorematch.data.options import LoadingOptions
from scorematch.data.sources.opening import holds_items
from scorematch.data.sources.processes import Processes
from scorematch.data.sources.rows import SampleSync, carried_columns
from scorematch.data.unbounded import UnboundedDataModule
from scorematch.hooks import accepts
from scorematch.model.building import build, resolve
from scorematch.rules.domains import Domain
from scorematch.tables.table import Table, read_table
from scorematch.training.config.settings import DataSettings, Settings
from scorematch.training.setup.arguments import FitArguments
from scorematch.training.steps.diffusion import energy_domain

# The library's own keys that a class at data._target_ gets too, if it names them.
_SHARED_KEYS = {"path", "batch_size", "num_workers", "dim", "rows", "outliers", "measurement_noise"}
# A larger file is not read an extra time just to count its rows.
_SURELY_ENOUGH_BYTES = 2**23


def load_data(
    settings: Settings, arguments: FitArguments, trainer: Trainer, sync: SampleSync, robust: bool
) -> tuple[TableDataModule, builtin.Truth | None]:
    """Read, split and preprocess a run's data.

    Args:
        settings: The run's settings.
        arguments: What ``fit`` was handed that the settings cannot hold. Its ``domain`` is the run's.
        trainer: The run's Trainer, which a user's own LightningDataModule may look at.
        sync: Makes every process, and every resumption of the run, agree on a Dataset's first rows.
        robust: Whether the loss asks for robust preprocessing.

    Returns:
        The DataModule and, for synthetic data, their true density.
    """
    config = settings.data
    data, truth = _data(config, arguments.data, settings.seed)
    if isinstance(data, TableDataModule):
        return data, None
    if isinstance(data, LightningDataModule):
        data.trainer = trainer

    domain = arguments.domain
    val = arguments.val
    if val is None:
        val = config.val_path
    forward = _users_forward(settings, arguments.energy)
    given = _either(arguments.given, config.given, "given")
    # An energy that asks for conditions tells us that the second part of each item is one.
    if given is None and holds_items(data) and forward and accepts(forward, "given", by_name=True):
        given = True
    reader = {"columns": config.columns, "exclude": config.exclude, **config.options}

    kind = TableDataModule if energy_domain(settings, domain) is domain else UnboundedDataModule
    module = kind(
        data,
        val,
        config.test_path,
        given=given,
        weights=_either(arguments.weights, config.weights, "weights"),
        val_given=arguments.val_given,
        val_weights=arguments.val_weights,
        # A user's own energy may embed class labels, whereas the library's take one-hot indicators.
        keep_labels=forward is not None,
        reader={key: value for key, value in reader.items() if value is not None},
        domain=domain,
        seed=settings.seed,
        sync_initial_sample=sync,
        **_options(settings, domain, robust),
    )
    if settings.denoise_sigma and (dependent := module.relations.names):
        raise ValueError(
            f"Column {dependent[0]!r} follows exactly from others, so it has no noise of its own to remove. "
            f"Leave it out with data.exclude=[{dependent[0]}]."
        )
    return module, truth


def require_same_rows(data: TableDataModule, processes: Processes) -> None:
    """Refuse DataModules that the processes have each built from rows of their own, with their own preprocessing."""
    if processes.differ(data.fingerprint):
        raise ValueError(
            "Each process has built its TableDataModule from other rows, and would preprocess them in its own way. "
            "Give it all the rows in every process, as it shares out each batch itself. Or pass the shards "
            "themselves to sm.fit, which joins them."
        )


def with_dependent_columns_decided(settings: Settings, energy: nn.Module | None) -> Settings:
    """Resolve ``drop_dependent=auto``. An energy whose width is given expects every column that has a density.

    A stored config gives the width, so a resumed run would decide otherwise if the choice were not written out.
    """
    if settings.preprocessing.drop_dependent != "auto":
        return settings
    is_sized_by_run = energy is None and "dim" not in settings.model and _users_forward(settings, None) is None
    # Denoising takes every cell to have noise of its own.
    drops = is_sized_by_run and not settings.denoise_sigma
    preprocessing = settings.preprocessing.model_copy(update={"drop_dependent": drops})
    return settings.model_copy(update={"preprocessing": preprocessing})


def has_too_few_rows(settings: Settings, arguments: FitArguments) -> bool:
    """Whether the data are known to have fewer rows than ``diffusion.min_rows``. A stream's are not known."""
    config = settings.data
    if not settings.diffusion.min_rows or "_target_" in config.others:
        return False
    data, _ = _data(config, arguments.data, settings.seed)
    if isinstance(data, DataLoader):
        data = data.dataset
    is_file = isinstance(data, str | os.PathLike)
    if is_file:
        data = Path(data).expanduser()
        if not data.is_file() or data.stat().st_size > _SURELY_ENOUGH_BYTES:
            return False
    if is_file or (config.options.get("transpose") and not holds_items(data) and not isinstance(data, Table)):
        carry = carried_columns(config.given, config.weights or None)
        options: dict[str, Any] = config.options | {"keep_gaps": config.incomplete == "impute"}
        data = read_table(data, config.columns, exclude=config.exclude, carry=carry, **options)
    if isinstance(data, TableDataModule):
        data = data.table
    if isinstance(data, Table):
        data = data.values
    if isinstance(data, Mapping):
        data = next(iter(data.values()), ())
    return isinstance(data, Sized) and len(data) < settings.diffusion.min_rows


def _options(settings: Settings, domain: Domain | None, robust: bool) -> dict[str, Any]:
    """Every data option of the run. Three of them depend on the rest of the run, which the DataModule does not see."""
    options = {name: getattr(settings.data, name) for name in LoadingOptions.model_fields}
    options.update(settings.preprocessing)
    if options["method"] == "auto" and robust and domain is None:
        options["method"] = "robust"
    if options["noise"] == "auto":
        # The size follows from the preprocessed rows, so the run passes it to ``batches`` later.
        options["noise"] = 0.0
    if settings.denoise_sigma is not None:
        # denoised.csv has a line for every row.
        options["in_memory"] = True
    return options


def _either(passed: Any, configured: Any, name: str) -> Any:
    if passed is None:
        return configured
    if configured is not None:
        raise ValueError(f"Both {name}= and data.{name} are set. Keep one of the two.")
    return passed


def _users_forward(settings: Settings, energy: nn.Module | None) -> Any:
    """The ``forward`` of the user's own class, or None for one of the library's."""
    target: Any = type(energy)
    if energy is None:
        target = resolve(settings.model.get("_target_"), "model._target_")
    if target.__module__.startswith("scorematch."):
        return None
    # A _target_ may also be a function that builds the module.
    return getattr(target, "forward", target)


def _data(config: DataSettings, passed: Any, seed: int) -> tuple[Any, builtin.Truth | None]:
    """What to read the rows from and, for synthetic data, their true density."""
    has_target = "_target_" in config.others
    if passed is not None:
        if has_target or config.source != "file":
            chosen = "data._target_" if has_target else f"data={config.source}"
            raise ValueError(f"Rows were passed to fit, but the config has {chosen}. Keep one of the two.")
        return passed, None
    if has_target:
        return build(_target_spec(config), "data"), None
    if config.source == "file":
        if config.path is None:
            raise ValueError(
                "There are no rows to train on. Add data.path=FILE or, to resume a run on rows from Python, "
                "pass the same rows to sm.fit again."
            )
        return config.path, None
    if config.source == "digits":
        return builtin.digits(), None
    if config.source == "faithful":
        carry = carried_columns(config.given, config.weights or None)
        return builtin.faithful(config.columns, config.exclude, carry), None
    return builtin.synthetic(config.source, config.dim, config.rows, config.outliers, config.measurement_noise, seed)


def _target_spec(config: DataSettings) -> dict[str, Any]:
    """The keys for ``data._target_``: those that the library lacks, and those of its own that the class names."""
    target = resolve(config.others["_target_"], "data._target_")
    wanted = _SHARED_KEYS & inspect.signature(target).parameters.keys()
    shared = config.model_dump(include=wanted, exclude_unset=True, exclude_none=True)
    return shared | config.others
