"""A figure cut into its panels."""

import copy
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

# At this size in inches, 10-point text is still legible on one of TensorBoard's cards.
_SIZE, _DPI = (4.0, 3.4), 130
_MOST_PANELS = 6


def panels(figure: Figure) -> Iterator[np.ndarray]:
    """An RGB image of each of the first few panels alone, with its labels and colour bar."""
    for index in range(min(_MOST_PANELS, len(_plots(figure)))):
        alone = copy.deepcopy(figure)
        plots = _plots(alone)
        kept = plots[index]
        _label_as_neighbours(kept, plots)
        bars = [item.colorbar.ax for item in (*kept.collections, *kept.images) if item.colorbar is not None]
        for axes in alone.axes:
            if axes is not kept and axes not in bars:
                axes.set_visible(False)
                axes.set_in_layout(False)
        kept.set_subplotspec(alone.add_gridspec(1, 1)[0])
        for text in alone.texts:
            text.set(wrap=True, fontsize="small")
        alone.set(size_inches=_SIZE, dpi=_DPI, layout_engine="constrained")
        canvas = FigureCanvasAgg(alone)
        canvas.draw()
        yield np.asarray(canvas.buffer_rgba())[..., :3]


def _plots(figure: Figure) -> list[Axes]:
    bars = [item.colorbar.ax for axes in figure.axes for item in (*axes.collections, *axes.images) if item.colorbar]
    return [axes for axes in figure.axes if axes not in bars and axes.get_subplotspec() and axes.has_data()]


def _label_as_neighbours(axes: Axes, plots: list[Axes]) -> None:
    """In a grid, only the outer panels name their axes."""
    own = axes.get_subplotspec()
    for other in plots:
        place = other.get_subplotspec()
        if own is None or place is None:
            continue
        if place.colspan == own.colspan and other.get_xlabel() and not axes.get_xlabel():
            axes.set_xlabel(other.get_xlabel(), parse_math=False)
            axes.tick_params(labelbottom=True)
        if place.rowspan == own.rowspan and other.get_ylabel() and not axes.get_ylabel():
            axes.set_ylabel(other.get_ylabel(), parse_math=False)
            axes.tick_params(labelleft=True)
