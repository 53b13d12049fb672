"""scorematch-evaluate."""

from pathlib import Path
from typing import Literal

from omegaconf import DictConfig

from scorematch.cli.command import check_output, launch
from scorematch.schema import Names, Section
from scorematch.training.config.overrides import resolved
from scorematch.training.config.settings import AnyLossSettings, ReaderSettings, validated


class _Data(ReaderSettings):
    given: Names
    """The conditions' columns, in the model's order. It is needed only where their names are not the model's."""
    weights: str | int | None
    """A column that weighs the rows in the printed means."""


class _Settings(Section):
    run: str
    """A run's folder, or a model.pt."""
    data: _Data
    """The rows to evaluate, and how to read them."""
    loss: AnyLossSettings
    """The loss to report. It need not be the one that the model was trained by."""
    output: str | None
    """A CSV file for each row's energy, loss and ids, its anomaly score and p-value, and its strange columns."""
    log_prob: bool | Literal["auto"]
    """Whether to compute the log-likelihood. auto does so where it is exact, or in one or two dimensions."""
    trust: bool
    """Whether the model file may import the class that it names, which runs that class's code."""


def _evaluate(config: DictConfig) -> None:
    settings = validated(_Settings, resolved(config))

    # These take a while to import, which --help and a mistyped key should not wait for.
    from scorematch.model.loading import load
    from scorematch.training.anomaly_columns import anomaly_columns
    from scorematch.training.evaluation import evaluate, has_cheap_log_prob, read_rows

    source = Path(str(settings.data.path)).expanduser()
    model = load(settings.run, trust=settings.trust)
    data = settings.data
    weights = None if data.weights is None else str(data.weights)
    rows = read_rows(model, source, data.given, weights, exclude=data.exclude, **data.options)
    output = None
    if settings.output:
        output = Path(settings.output).expanduser()
        check_output(output, source)
    log_prob = settings.log_prob
    if log_prob == "auto":
        log_prob = has_cheap_log_prob(model)
    result = evaluate(model, rows, settings.loss, log_prob)
    print(result.summary)
    if output:
        anomalies = anomaly_columns(model, *rows)
        written = ", ".join(result.write(output, anomalies))
        print(*anomalies.summary, sep="\n")
        print(f"Wrote {written} to {output}. The rows with the highest anomaly_score are the strangest.")


def main() -> None:
    """Evaluate the rows of a file under a fitted model."""
    launch("evaluate", _evaluate, _Settings)


if __name__ == "__main__":
    main()
