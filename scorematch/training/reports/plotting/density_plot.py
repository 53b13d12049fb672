"""Drawing a model's density in a view, which is a flat picture of all of space or of a domain."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.contour import ContourSet
from torch import Tensor

from scorematch.batch import Batch
from scorematch.model.fitted import FittedModel, energy_columns
from scorematch.rules.diffusion import require_noise_conditional
from scorematch.rules.domains.boxes import is_box
from scorematch.rules.domains.views import MapView, View
from scorematch.training.reports.plotting.style import MODEL_COLOR, bulk_span

_ROWS_PER_BLOCK = 2048
_CURVE_POINTS = 400
_ARROWS_PER_AXIS = 17
_PERCENTS_OF_MASS = (0, 10, 25, 50, 75, 90, 99, 100)
_SHADES = (0.95, 0.8, 0.63, 0.46, 0.3, 0.16, 0.04)


def view_of(model: FittedModel, rows: Tensor) -> View:
    """The domain's own view of these rows (B, d), or else the first two columns around the bulk of the rows."""
    if model.degrees is not None:
        return MapView(rows, model.degrees.first_longitude)
    if model.domain is not None:
        return model.domain.flat_view(rows, energy_columns(model))
    # A column that is modelled through its log or logit has no density beyond its bounds.
    warp = model.preprocessing.warp
    spans = []
    for column in range(min(2, rows.shape[1])):
        low, high = bulk_span(rows[:, column], margin=0.15)
        spans.append((max(low, float(warp.low[column])), min(high, float(warp.high[column]))))
    return View(energy_columns(model), spans, anchor=rows.median(0).values)


@dataclass(frozen=True)
class DensityPlot:
    """A model's density on a grid over a view, normalised within the picture.

    Attributes:
        model: The model.
        view: The picture's one or two coordinates.
        conditions: The values of ``given`` over which to average the density. None stands for no conditions.
    """

    model: FittedModel
    view: View
    conditions: Sequence[Any] = (None,)

    def grid(self, count: int) -> tuple[list[Tensor], Tensor]:
        """The centres of ``count`` cells along each axis, and all the cells' centres as points (cells, axes)."""
        shares = (torch.arange(count, dtype=torch.float64) + 0.5) / count
        ticks = [low + (high - low) * shares for low, high in self.view.spans]
        return ticks, torch.cartesian_prod(*ticks).view(-1, len(ticks))

    def masses(self, points: Tensor) -> Tensor:
        """The share of the picture's mass in the cell at each point of a grid, and NaN outside the domain."""
        model = self.model
        rows = self.view.rows_at(points)
        inside = rows.isfinite().all(1)
        if model.domain is not None:
            inside &= model.domain.contains(rows.nan_to_num())
        masses = torch.full_like(points[:, 0], torch.nan)
        if not inside.any():
            return masses
        blocks = list(Batch(rows[inside].to(model.starts.device), self._level(rows[inside])).split(_ROWS_PER_BLOCK))
        energies = []
        for given in self.conditions:
            energies.append(torch.cat([model(block.x, given, **block.conditions) for block in blocks]).cpu())
        log_masses = self.view.log_area(points[inside]) - torch.stack(energies)
        masses[inside] = log_masses.softmax(1).mean(0)
        return masses

    def _level(self, rows: Tensor) -> dict[str, Tensor]:
        """On a sphere or a torus, a diffusion model is drawn at half the grid's spacing, which hides no narrow mode."""
        if not self.model.diffusion or self.model.domain is None or is_box(self.model.domain):
            return {}
        sigmas = require_noise_conditional(self.model.energy).sigmas
        spacing = float(rows.diff(dim=0).norm(dim=1).median())
        return {"sigma": sigmas.min().clamp(min=spacing / 2).expand(len(rows))}

    def draw_curve(self, axes: Axes, color: str = MODEL_COLOR, label: str = "model") -> None:
        """Draw the density of a view with one coordinate."""
        (x,), points = self.grid(_CURVE_POINTS)
        axes.plot(x, self.masses(points).nan_to_num() / (x[1] - x[0]), color=color, label=label)
        axes.set(xlim=self.view.spans[0], ylabel="density")

    def draw_histogram(self, axes: Axes, rows: Tensor, **style: Any) -> None:
        """Draw a histogram of rows on the scale of ``draw_curve``."""
        axes.hist(self.view.place(rows)[:, 0], bins=40, range=self.view.spans[0], density=True, **style)

    def draw_contours(self, axes: Axes, count: int) -> ContourSet:
        """Draw the smallest regions that hold 10%, 25%... of the mass, for a view with two coordinates.

        Contours of the density's height would show nothing but a spike where it is infinite at a boundary.
        """
        (x, y), points = self.grid(count)
        masses = self.masses(points)
        ordered, order = masses.nan_to_num().sort(descending=True)
        percents = torch.empty_like(masses)
        percents[order] = (100 * ordered.cumsum(0)).clamp_max(100)
        percents[masses.isnan()] = torch.nan
        self.set_limits(axes)
        colors = colormaps["Blues"](_SHADES)
        return axes.contourf(x, y, percents.view(count, count).T, levels=_PERCENTS_OF_MASS, colors=colors)

    def draw_score_curve(self, axes: Axes) -> None:
        """Draw d log p / dx, for a view of one column as it is."""
        (x,), points = self.grid(_CURVE_POINTS)
        axes.plot(x, self._scores(points), color=MODEL_COLOR)
        axes.set(xlim=self.view.spans[0], ylabel="score, d log p / dx")

    def draw_score_field(self, axes: Axes) -> None:
        """Draw arrows along ∇log p, for a view of two columns as they are."""
        _, points = self.grid(_ARROWS_PER_AXIS)
        extent = points.amax(0) - points.amin(0)
        # Arrows point uphill as the axes show it, and their lengths grow slowly with the slope.
        slopes = self._scores(points) * extent
        sizes = slopes.norm(dim=1, keepdim=True).clamp(min=1e-12)
        lengths = (sizes / sizes.quantile(0.8)).clamp(max=1).sqrt()
        arrows = slopes / sizes * lengths * extent / 20
        x, y = points.T
        dx, dy = arrows.T
        axes.quiver(x, y, dx, dy, color=MODEL_COLOR, angles="xy", scale_units="xy", scale=1, pivot="mid", width=0.004)
        self.set_limits(axes)

    def set_limits(self, axes: Axes) -> None:
        """Fit the axes to a view with two coordinates."""
        axes.set(xlim=self.view.spans[0], ylim=self.view.spans[1])

    def _scores(self, points: Tensor) -> Tensor:
        rows = self.view.rows_at(points).to(self.model.starts.device)
        return self.model.score(rows).cpu()[:, :2]
