"""scorematch-evaluate."""

from pathlib import Path
from typing import Literal

from omegaconf import DictConfig

from scorematch.cli.command import check_output, launch
from scorematch.training.composition import resolved
from scorematch.training.settings import LossSettings, ReaderSettings, Section, validated


class _Settings(Section):
    run: str
    data: ReaderSettings
    loss: LossSettings
    output: str | None
    log_prob: bool | Literal["auto"]
    trust: bool


def _evaluate(config: DictConfig) -> None:
    settings = validated(_Settings, resolved(config))

    from scorematch.data.tables.table import read_matching
    from scorematch.data.tables.writing import write_csv
    from scorematch.model.storage import load
    from scorematch.training.evaluation import evaluate

    source = Path(str(settings.data.path)).expanduser()
    output = Path(settings.output).expanduser() if settings.output else None
    model = load(settings.run, trust=settings.trust)
    table = read_matching(source, model.columns, model._named, exclude=settings.data.exclude, **settings.data.options)
    if output:
        check_output(output, source)
    is_cheap = model.normalized or len(model.columns) <= 2
    result = evaluate(model, table, settings.loss, is_cheap if settings.log_prob == "auto" else settings.log_prob)
    print(result.summary)
    if output:
        write_csv(output, result.columns, result.values)
        print(f"Wrote {', '.join(result.columns)} to {output}. The rows with the highest energy are the least likely.")


def main() -> None:
    launch("evaluate", _evaluate)


if __name__ == "__main__":
    main()
