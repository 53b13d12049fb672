"""scorematch-sample."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig
from torch import Tensor

from scorematch.cli.command import check_output, launch
from scorematch.data.conditions import Columns
from scorematch.model.fitted import FittedModel, Method, check_sample_size
from scorematch.model.loading import load
from scorematch.schema import Count, Section, Seed, Size
from scorematch.tables.names import as_option
from scorematch.training.config.overrides import resolved
from scorematch.training.config.settings import validated

_DEFAULT_ROWS = 1000


class _Settings(Section):
    run: str
    """A run's folder, or a model.pt."""
    n: Size | None
    """The number of draws for each condition. By default it is 1000, or 1 if there are several conditions."""
    given: Any
    """For a conditional model: {name:value,...}, a lone value, or a file with one condition a row."""
    output: str
    """The CSV file for the draws, which are in the data's own units."""
    method: Method
    """How to draw: flow (a diffusion model's independent draws), exact (the model's own sampler), mala (Langevin
    chains), hmc (Hamiltonian chains) or annealed (down the noise levels). auto chooses one that suits the model."""
    chains: Size | None
    """The number of Markov chains. With null, the sampler chooses."""
    warmup: Count | None
    """The number of steps that each chain takes before its draws are kept. With null, the sampler chooses."""
    rounded: bool
    """Whether columns of a few whole values get only values that the training rows have."""
    seed: Seed
    """Decides the draws."""
    trust: bool
    """Whether the model file may import the class that it names, which runs that class's code."""


def _sample(config: DictConfig) -> None:
    settings = validated(_Settings, resolved(config))
    model = load(settings.run, trust=settings.trust)
    output = Path(settings.output).expanduser()
    check_output(output)

    conditions = _conditions(model, settings.given)
    condition_count = max((len(values) for values in conditions.values()), default=1)
    draws_per_condition = settings.n
    if draws_per_condition is None:
        draws_per_condition = _DEFAULT_ROWS if condition_count == 1 else 1
    total = condition_count * draws_per_condition
    check_sample_size(model, total)
    given = {name: values.repeat(draws_per_condition) for name, values in conditions.items()}

    generator = torch.Generator().manual_seed(settings.seed)
    options = settings.model_dump(include={"chains", "warmup", "rounded"}, exclude_none=True)
    drawn = model.sample_with_report(total, settings.method, generator, given=given or None, **options)
    _write(output, model.columns, drawn.values, given)
    print(f"{drawn.report}\nWrote {total} rows, in the data's own units, to {output}.")


def _write(output: Path, columns: Sequence[str], draws: Tensor, given: Columns) -> None:
    """Write each draw beside its conditions. Integers and categories are written as text."""
    # pandas takes a while to import, which --help and a mistyped key should not wait for.
    from scorematch.tables.writing import write_csv

    numbers = {name: values for name, values in given.items() if values.dtype.kind == "f"}
    labels = {name: [str(value) for value in values] for name, values in given.items() if name not in numbers}
    table = np.column_stack([draws.flatten(1).numpy(), *numbers.values()])
    write_csv(output, [*columns, *numbers], table, labels or None)


def _conditions(model: FittedModel, given: Any) -> Columns:
    """The conditions to draw for, by name. An unconditional model has none."""
    if model.conditions is None:
        if given is not None:
            raise ValueError("The model was fitted without conditions. Leave out given=.")
        return {}
    if given is None:
        example = ",".join(f"{as_option(name)}:..." for name in model.conditions.names)
        raise ValueError(f"The model is conditional. Give 'given={{{example}}}', or given=FILE with those columns.")
    return model.conditions.read(given)


def main() -> None:
    """Draw rows from a fitted model."""
    launch("sample", _sample, _Settings)


if __name__ == "__main__":
    main()
