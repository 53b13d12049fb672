"""A run's data, from its settings."""

from typing import Any

from scorematch.data import builtin
from scorematch.data.datamodule import TableDataModule
from scorematch.data.tables.table import Table, read_matching, read_table
from scorematch.training.settings import DataSettings, Settings


def load_data(settings: Settings, data: Any, val: Any) -> tuple[TableDataModule, builtin.Truth | None]:
    """``data`` and ``val`` are the caller's own rows, if any. The second result is for synthetic data."""
    config, steps = settings.data, settings.preprocessing
    table, truth = _table(config, data, settings.seed)
    held_out = (
        source
        if source is None or isinstance(source, Table)
        else read_matching(source, table.columns, table.named, exclude=config.exclude, **_options(config, source))
        for source in (config.val_path if val is None else val, config.test_path)
    )
    # Outliers would move a mean and a standard deviation before a robust rule could ignore them.
    automatic = "standard" if settings.loss.rule in ("hyvarinen", "denoising") else "robust"
    module = TableDataModule(
        table,
        *held_out,
        batch_size=config.batch_size,
        val_fraction=config.val_fraction,
        test_fraction=config.test_fraction,
        method=automatic if steps.method == "auto" else steps.method,
        whiten=steps.whiten,
        log=steps.log or (),
        logit=steps.logit,
        dequantize=steps.dequantize,
        seed=settings.seed,
    )
    return module, truth


def _options(config: DataSettings, source: Any) -> dict[str, Any]:
    return config.options if isinstance(source, str) else {}


def _table(config: DataSettings, data: Any, seed: int) -> tuple[Table, builtin.Truth | None]:
    if config.source == "file":
        source = config.path if data is None else data
        if source is None:
            raise ValueError(
                "There are no rows to train on. Add data.path=FILE or, to resume a run on rows from Python, "
                "pass the same rows to sm.fit again."
            )
        if isinstance(source, Table):
            return source, None
        return read_table(source, config.columns, exclude=config.exclude, **config.options), None
    if data is not None:
        raise ValueError(f"Rows were passed to fit, but the config has data={config.source}. Keep one of the two.")
    if config.source in builtin.DENSITIES:
        return builtin.synthetic(
            config.source, config.dim, config.rows, config.outliers, config.measurement_noise, seed
        )
    return builtin.faithful(config.columns, config.exclude) if config.source == "faithful" else builtin.digits(), None
