"""scorematch-estimate."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from omegaconf import DictConfig, OmegaConf
from pandas import DataFrame

from scorematch import families
from scorematch.cli.command import check_output, launch
from scorematch.estimation.conversions import Conversion, converted_columns
from scorematch.estimation.estimate import automatic_logcosh_scale, estimate
from scorematch.estimation.graphs.estimate import estimate_graph
from scorematch.estimation.graphs.result import Graph
from scorematch.estimation.result import EstimationResult
from scorematch.model.building import build, resolve
from scorematch.rules.domains import Domain
from scorematch.tables.atomic import atomic_write
from scorematch.tables.names import as_option, listing
from scorematch.tables.table import Table, read_table
from scorematch.tables.writing import write_csv
from scorematch.training.config.overrides import resolved
from scorematch.training.config.settings import LossSettings, Names, ReaderSettings, Section, validated
from scorematch.training.steps.configured_loss import build_kernel
from scorematch.validators import check_choice
from scorematch.warning import warn

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FAMILIES = {
    "gaussian": families.Gaussian,
    "truncated_gaussian": families.TruncatedGaussian,
    "von_mises": families.VonMisesFisher,
    "von_mises_fisher": families.VonMisesFisher,
    "bingham": families.Bingham,
    "fisher_bingham": families.FisherBingham,
    "torus_graph": families.TorusGraph,
    "dirichlet": families.Dirichlet,
    "ppi": families.PPI,
}


class _Data(ReaderSettings):
    columns: Names
    """The columns to fit, by name. By default, all the numeric ones."""
    convert: Conversion | None
    """Converts the rows before the fit: degrees (to radians), latitude_longitude (to points on the sphere),
    unit_length (divides each row by its length), proportions (divides it by its sum) or log."""
    weights: str | None
    """A column of sampling weights."""
    counts: str | None
    """A column that says how often each row was observed."""
    clusters: str | None
    """A column of labels, such as a subject or a site, within which rows may depend on each other. Standard errors
    are then cluster-robust."""


class _Graph(Section):
    family: str | None
    """With domain=positive: gaussian (the default), exponential or gamma."""
    penalty: float | None
    """The lasso's penalty. With null, tests choose the edges."""
    fdr: float
    """The false discovery rate: the share of false edges that the tests aim to stay under."""
    multiplier: float
    """Scales the diagonal of the Hessian. Above 1, it keeps small penalties solvable with fewer rows than columns."""


class _Settings(Section):
    family: str
    """One of the families listed above, or the dotted path of a module class that takes the number of columns."""
    data: _Data
    """The table, and how to read it."""
    domain: dict[str, Any] | None
    """Where the rows lie, as domain=sphere or domain=box domain.low=0. By default, the family's own domain."""
    loss: LossSettings
    """The loss to minimise: hyvarinen, logcosh, radial or kernel. Graphs take only hyvarinen."""
    graph: _Graph
    """The options of family=graph."""
    fixed: dict[str, Any] | list[tuple[str, Any]] | None
    """Parameters to hold at a value, as {linear:0}, or single entries, as [['power[x4]',0]]."""
    level: float
    """The confidence level of the intervals."""
    output: str | None
    """A CSV file for the whole table. The picture goes beside it as a PNG file."""


def _estimate(config: DictConfig) -> None:
    # This comes first, or the user would be asked for the loss's _target_ only to have it refused.
    if OmegaConf.select(config, "loss.rule") == "custom":
        raise ValueError(
            "loss=custom is for training. Estimates need one of Theorem 1's rules: use loss=hyvarinen or logcosh, "
            "or give your own kernel as loss=kernel loss.function=my_file.my_kernel."
        )
    # A domain's file also chooses a network and its training, which mean nothing here.
    keys = {key: value for key, value in resolved(config).items() if key in _Settings.model_fields}
    settings = validated(_Settings, keys)
    if "." not in settings.family:
        check_choice("family", settings.family, (*_FAMILIES, "graph"))
    source = Path(str(settings.data.path)).expanduser()
    output = None
    if settings.output:
        output = Path(settings.output).expanduser()
        check_output(output, source)
    table, design = _read(source, settings.data)
    for note in table.notes:
        print(note)
    domain = build(settings.domain, "domain")
    if settings.family == "graph":
        graph = _fit_graph(settings, table, domain)
        _report(graph.summary(), graph.to_frame(), graph.figure, output)
    else:
        fit = _fit_family(settings, table, domain, design)
        level = settings.level
        _report(fit.summary(level), fit.to_frame(level), lambda: fit.figure(level), output)


def _read(source: Path, data: _Data) -> tuple[Table, dict[str, np.ndarray]]:
    """The table, and the columns that ``data.weights``, ``data.counts`` and ``data.clusters`` name, by those words."""
    keys = {"weights": data.weights, "counts": data.counts, "clusters": data.clusters}
    named = {key: name for key, name in keys.items() if name}
    if len({name.casefold() for name in named.values()}) < len(named):
        raise ValueError("Two of data.weights, data.counts and data.clusters name the same column. Keep one.")
    carry = list(named.values())
    table = read_table(source, data.columns, exclude=data.exclude, carry=carry, text=data.clusters, **data.options)
    if data.convert is not None:
        # Conversions take flat rows, and an array file may hold rows with more axes.
        table = replace(table, shape=(len(table.columns),))
    return table, dict(zip(named, table.carried.values(), strict=True))


def _fit_graph(settings: _Settings, table: Table, domain: Domain | None) -> Graph:
    if table.carried or settings.fixed or settings.loss.rule != "hyvarinen":
        raise ValueError("family=graph takes no weights, counts, clusters or fixed values, and only loss=hyvarinen.")
    return estimate_graph(table, domain, convert=settings.data.convert, **settings.graph.model_dump())


def _fit_family(
    settings: _Settings, table: Table, domain: Domain | None, design: dict[str, np.ndarray]
) -> EstimationResult:
    family = _FAMILIES.get(settings.family) or resolve(settings.family, "family")
    convert = settings.data.convert
    if settings.family == "von_mises" and len(table.columns) > 1:
        raise ValueError(
            f"family=von_mises takes one column of angles, but the columns are {listing(table.columns)}. Select one, "
            f"as in data.columns=[{as_option(table.columns[0])}], or fit them together with family=torus_graph."
        )
    energy = family(len(converted_columns(table.columns, convert)))
    options: dict[str, Any] = {"fixed": dict(settings.fixed or {}), "convert": convert, **design}
    clusters = options.pop("clusters", None)
    kernel = build_kernel(settings.loss, lambda: automatic_logcosh_scale(energy, table, domain, **options))
    with warnings.catch_warnings(record=True) as caught:
        result = estimate(energy, table, domain, kernel, clusters=clusters, **options)
    # The estimate's own warnings are printed under its table, so only the others are repeated here.
    for warning in caught:
        if str(warning.message) not in result.notes:
            warn(str(warning.message))
    return result


def _report(text: str, frame: DataFrame, draw: Callable[[], "Figure"], output: Path | None) -> None:
    print(text)
    if output is None:
        print("Add output=name.csv to write the whole table and its picture.")
        return
    numbers = frame.select_dtypes("number")
    words = {name: list(frame[name]) for name in frame if name not in numbers}
    write_csv(output, list(numbers), numbers.to_numpy(), words, text_at=0)
    picture = output.with_suffix(".png")
    with atomic_write(picture) as file:
        draw().savefig(file, format="png", dpi=130)
    print(f"Wrote {output} and {picture}.")


def main() -> None:
    launch("estimate", _estimate, _Settings)


if __name__ == "__main__":
    main()
