"""The figure of how a conditional density moves with each of its conditions."""

from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from torch import Tensor

from scorematch.data.conditions import Columns, Conditions
from scorematch.model.fitted import FittedModel, energy_columns
from scorematch.rules.domains.views import View
from scorematch.training.reports.plotting.density_plot import DensityPlot, view_of
from scorematch.training.reports.plotting.style import (
    DATA_COLOR,
    MAX_POINTS,
    MODEL_COLOR,
    SAMPLES_COLOR,
    label_axes,
    new_figure,
    scatter,
)

_MAX_CONDITIONS = 3
# A numeric condition is shown at these quantiles, and a categorical one at as many of its commonest categories.
_QUANTILES = (0.1, 0.37, 0.63, 0.9)
_CURVE_COLORS = (MODEL_COLOR, "#2a9d8f", SAMPLES_COLOR, "#a23b72")
_GRID_SIZE = 60


class _Setting(NamedTuple):
    """One value of one condition, with the others at typical values, and the rows nearest to that."""

    title: str
    given: dict[str, Any]
    rows: Tensor


def conditional_figure(model: FittedModel, conditions: Conditions, rows: Tensor, given: Any) -> Figure:
    """One strip of panels for each of the first few conditions, given the rows (B, d) and their conditions."""
    given = conditions.read(given)
    names = conditions.names[:_MAX_CONDITIONS]
    view = view_of(model, rows)
    strip_height = 3.6 if rows.shape[1] == 1 else 2.5
    figure = new_figure(9, strip_height * len(names) + 0.4)
    strips = figure.subfigures(len(names), 1, squeeze=False)[:, 0]
    for name, strip in zip(names, strips, strict=True):
        settings = _settings(conditions, name, rows, given)
        if rows.shape[1] > 1:
            _draw_planes(strip, model, view, settings)
        elif name in conditions.categorical:
            _draw_curves(strip.subplots(), model, view, settings, histograms=True)
        else:
            left, right = strip.subplots(1, 2)
            _draw_band(left, DensityPlot(model, view), rows, name, given[name], settings[0].given)
            _draw_curves(right, model, view, settings, histograms=False)
    figure.suptitle(_title(len(conditions.names), rows.shape[1]))
    return figure


def _title(condition_count: int, column_count: int) -> str:
    title = "How the density moves with the condition"
    held_fixed = []
    if condition_count > 1:
        title = "How the density moves with each condition"
        held_fixed.append("conditions")
    if column_count > 2:
        held_fixed.append("columns")
    if held_fixed:
        title += f", with the other {' and '.join(held_fixed)} at typical values"
    return title


def _settings(conditions: Conditions, name: str, rows: Tensor, given: Columns) -> list[_Setting]:
    """The few settings at which to show the condition ``name``."""
    typical = {}
    for other, values in given.items():
        if other in conditions.categorical:
            typical[other] = _commonest(values, 1)[0]
        else:
            typical[other] = np.median(values)
    if name in conditions.categorical:
        shown = [(value, str(value)) for value in _commonest(given[name], len(_QUANTILES))]
    else:
        shown = [(value, f"{value:.3g}") for value in np.unique(np.quantile(given[name], _QUANTILES))]
    settings = []
    for value, text in shown:
        at = {**typical, name: value}
        settings.append(_Setting(f"{name} = {text}", at, _nearest_rows(conditions, rows, given, at)))
    return settings


def _commonest(values: np.ndarray, count: int) -> np.ndarray:
    """The ``count`` commonest categories, in sorted order."""
    levels, counts = np.unique(values, return_counts=True)
    return levels[np.sort(np.argsort(-counts, kind="stable")[:count])]


def _nearest_rows(conditions: Conditions, rows: Tensor, given: Columns, at: dict[str, Any]) -> Tensor:
    """The thirtieth of the rows that is nearest to these conditions, and all that match them. Categories must match."""
    distances = np.zeros(len(rows))
    for name, values in given.items():
        if name in conditions.categorical:
            distances += np.where(values == at[name], 0, np.inf)
        else:
            distances += ((values - at[name]) / (values.std() or 1)) ** 2
    wanted = max(len(rows) // 30, 15, (distances == 0).sum())
    count = min(wanted, np.isfinite(distances).sum())
    return rows[distances.argsort()[:count]]


def _draw_planes(strip: SubFigure, model: FittedModel, view: View, settings: list[_Setting]) -> None:
    panels = strip.subplots(1, len(settings), sharex=True, sharey=True, squeeze=False)[0]
    for axes, setting in zip(panels, settings, strict=True):
        # The slice goes through this setting's own rows, since the other columns move with the condition too.
        anchor = view.anchor
        if len(setting.rows):
            anchor = setting.rows.median(0).values
        DensityPlot(model, View(view.labels, view.spans, anchor), [setting.given]).draw_contours(axes, _GRID_SIZE)
        scatter(axes, setting.rows[: MAX_POINTS // 8], DATA_COLOR)
        axes.set_title(setting.title, parse_math=False)
        label_axes(axes, energy_columns(model)[0])
    view.decorate(panels[0])


def _draw_curves(axes: Axes, model: FittedModel, view: View, settings: list[_Setting], histograms: bool) -> None:
    for setting, color in zip(settings, _CURVE_COLORS, strict=False):
        plot = DensityPlot(model, view, [setting.given])
        plot.draw_curve(axes, color, setting.title)
        if histograms and len(setting.rows):
            plot.draw_histogram(axes, setting.rows, color=color, alpha=0.2)
    for text in axes.legend(frameon=False).get_texts():
        text.set_parse_math(False)
    view.decorate(axes)


def _draw_band(axes: Axes, plot: DensityPlot, rows: Tensor, name: str, values: np.ndarray, at: dict[str, Any]) -> None:
    """The density of the one column along a numeric condition, relative to its peak at each value."""
    model = plot.model
    (x,), points = plot.grid(200)
    along = np.linspace(values.min(), values.max(), 80)
    points = points.repeat(len(along), 1).to(model.starts.device)
    energies = model(points, {**at, name: along.repeat(len(x))}).cpu().view(len(along), -1)
    density = (energies.amin(1, keepdim=True) - energies).exp()
    axes.pcolormesh(along, x.numpy(), density.T.numpy(), cmap="Blues", vmin=0, vmax=1.3, shading="gouraud")
    cumulative = density.cumsum(1) / density.sum(1, keepdim=True)
    for share, style, label in ((0.05, ":", "5% and 95%"), (0.5, "-", "median"), (0.95, ":", None)):
        quantiles = x[(cumulative < share).sum(1)]
        axes.plot(along, quantiles, style, color=SAMPLES_COLOR, label=label)
    scatter(axes, torch.column_stack([torch.as_tensor(values).to(rows), rows[:, 0]]), DATA_COLOR)
    axes.set_ylim(float(x[0]), float(x[-1]))
    axes.legend(frameon=False)
    label_axes(axes, name, energy_columns(model)[0])
