"""scorematch-impute."""

from pathlib import Path

from omegaconf import DictConfig

from scorematch.cli.command import check_output, launch
from scorematch.schema import Section, Seed, Size
from scorematch.training.config.overrides import resolved
from scorematch.training.config.settings import ReaderSettings, validated


class _Settings(Section):
    run: str
    """A run's folder, or a model.pt."""
    data: ReaderSettings
    """The table with gaps, and how to read it."""
    output: str
    """The CSV file for the filled table."""
    draws: Size | None
    """With null, each gap gets its conditional mean. A number writes so many copies of the table, each with its own
    draws, and numbers them in a last column."""
    rounded: bool
    """Whether columns of a few whole values get only values that the training rows have."""
    seed: Seed
    """Decides the draws, and the Monte Carlo error of the means."""
    trust: bool
    """Whether the model file may import the class that it names, which runs that class's code."""


def _impute(config: DictConfig) -> None:
    settings = validated(_Settings, resolved(config))

    # These take a while to import, which --help and a mistyped key should not wait for.
    import numpy as np
    import torch

    from scorematch.model.fitted import fill_cells, read_cells
    from scorematch.model.loading import load
    from scorematch.tables.names import plural

    source = Path(str(settings.data.path)).expanduser()
    output = Path(settings.output).expanduser()
    model = load(settings.run, trust=settings.trust)
    cells = read_cells(model, source, None, exclude=settings.data.exclude or (), **settings.data.options)
    check_output(output, source)
    generator = torch.Generator().manual_seed(settings.seed)
    filled = fill_cells(model, cells, settings.draws, settings.rounded, generator).cpu().numpy()

    table = cells.table
    assert table is not None
    table.write(output, filled, numbered=settings.draws is not None)
    is_in_source = np.array([place is not None for place in table.places])
    is_filled = np.isnan(table.values) & ~np.isnan(filled[0]) & is_in_source
    content = "conditional means" if settings.draws is None else f"{plural(settings.draws, 'draw')} each"
    print(
        f"Filled {plural(int(is_filled.sum()), 'cell')} in {is_filled.any(1).sum()} of {plural(len(is_filled), 'row')} "
        f"with {content}, and wrote the table to {output}."
    )


def main() -> None:
    """Fill the gaps of a file with a fitted model."""
    launch("impute", _impute, _Settings)


if __name__ == "__main__":
    main()
