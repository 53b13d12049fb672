"""scorematch-sample."""

from pathlib import Path
from typing import Literal

import torch
from omegaconf import DictConfig

from scorematch.cli.command import check_output, launch
from scorematch.training.composition import resolved
from scorematch.training.settings import Count, Section, Seed, Size, validated


class _Settings(Section):
    run: str
    n: Size
    output: str
    method: Literal["auto", "exact", "mala", "hmc", "annealed"]
    chains: Size | None
    warmup: Count | None
    seed: Seed
    trust: bool


def _sample(config: DictConfig) -> None:
    settings = validated(_Settings, resolved(config))

    from scorematch.data.tables.writing import write_csv
    from scorematch.model.loading import load

    model = load(settings.run, trust=settings.trust)
    output = Path(settings.output).expanduser()
    check_output(output)
    options = settings.model_dump(include={"chains", "warmup"}, exclude_none=True)
    drawn = model.sample_with_report(
        settings.n, settings.method, torch.Generator().manual_seed(settings.seed), **options
    )
    write_csv(output, model.columns, drawn.values.flatten(1).numpy())
    print(f"{drawn.report}\nWrote {settings.n} rows, in the data's own units, to {output}.")


def main() -> None:
    launch("sample", _sample)


if __name__ == "__main__":
    main()
