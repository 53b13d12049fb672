"""Checks of the rows before training: bounds, outliers, rounding and collinear columns."""

from collections.abc import Sequence
from itertools import compress

import torch
from torch import Tensor

from scorematch.batch import Batch
from scorematch.data.dequantization import noise_widths
from scorematch.data.diagnostics import diagnose, surface_advice
from scorematch.data.outliers import OutlierLimits, are_few
from scorematch.data.preprocessing import check_inside
from scorematch.data.relations import COLLINEAR, Relations, cell_order, find_relations
from scorematch.data.sources.base import Source
from scorematch.data.sources.rows import positions_of, with_condition_codes
from scorematch.energies.warped import Warp
from scorematch.risk.rounding import duplicate_rows, rounding_steps
from scorematch.rules.domains import Domain, OutsideDomain
from scorematch.rules.domains.simplex import zeros_warning
from scorematch.tables.names import plural
from scorematch.warning import warn

# Enough to find the grid of an image's values.
_PIXELS = 50_000
_LISTED_CELLS = 10


class RowScreen:
    """Refuses rows that break a bound, leaves out outliers, and reports what lies outside the theory.

    Args:
        source: The rows.
        warp: The log and logit transforms, whose bounds the rows must keep.
        domain: The set that the rows must lie in, if there is one.
        first_row: The number by which messages call the first row: 1 in a file, and 0 in an array.
    """

    def __init__(self, source: Source, warp: Warp, domain: Domain | None, first_row: int) -> None:
        self._source = source
        self._warp = warp
        self._domain = domain
        self._first_row = first_row
        self._columns = source.table.columns
        self._has_images = len(source.table.shape) > 1
        self._limits: OutlierLimits | None = None

    def scan(self, drop_wild: bool) -> None:
        """Check every row that can be read now, and warn of outliers. With ``drop_wild``, keep their limits."""
        for part, rows in self._source.scan():
            self.check_inside(part, rows)
        sample = self._source.head.sample.x
        if message := zeros_warning(self._domain, sample):
            warn(message)
        if self._is_on_surface(sample):
            return
        limits = OutlierLimits.of(self._warp(sample), pooled=self._has_images)
        cells = self._outlying_cells(limits)
        if cells:
            warn(self._outlier_message(cells, drop_wild))
        if drop_wild:
            self._limits = limits

    def check_inside(self, part: str, rows: Batch) -> None:
        """Refuse rows outside the transforms' bounds or the domain. ``part`` names the part of the data."""
        if not self._warp.is_identity:
            check_inside(rows.x, self._warp, self._columns)
        if self._domain is None or not len(rows):
            return
        try:
            self._domain.check(rows.x)
        except OutsideDomain as error:
            name = self._row_name(part, positions_of(rows)[error.row])
            raise ValueError(f"{name.capitalize()} (counting from {self._first_row}) {error.reason}") from None

    def without_outliers(self, rows: Batch) -> Batch:
        """The rows that have no cell beyond the limits that ``scan`` kept."""
        if self._limits is None:
            return rows
        is_outlier = self._limits.beyond(self._warp(rows.x)).any(1)
        if not is_outlier.any():
            return rows
        return rows[~is_outlier.numpy()]

    def without_few_outliers(self, rows: Batch) -> Batch:
        """As ``without_outliers``, for held-out rows. If many are far away, the user chose another distribution."""
        kept = self.without_outliers(rows)
        if are_few(len(rows) - len(kept), len(rows)):
            return kept
        return rows

    def dequantization_widths(self, sample: Batch, dequantize: bool) -> tuple[Tensor, list[str]]:
        """The width of the uniform noise for each column, and notes for the log on what the sample showed."""
        if self._has_images:
            widths, notes = self._diagnose_images(sample.x)
        else:
            widths, notes = self._diagnose_columns(sample)
        # Any step along the axes would leave a surface.
        if not dequantize or self._is_on_surface(sample.x):
            return torch.zeros_like(widths), notes
        if widths.any():
            notes.append(
                "Dequantising with uniform noise, as ties make the empirical score unbounded below "
                "(preprocessing.dequantize=false turns this off)."
            )
        return widths, notes

    def dependent_columns(self, sample: Batch, held_out: Tensor, widths: Tensor, even_if_rounded: bool) -> Relations:
        """The columns of the training sample that follow exactly from its others.

        Dequantisation by these ``widths`` gives a density to rows with rounded columns. A relation among those counts
        only with ``even_if_rounded``, and only if the ``held_out`` rows keep it too, as it may hold by chance.
        """
        if self._has_images or self._domain is not None:
            return Relations.none(len(self._columns))
        is_bounded = self._warp.low.isfinite() | self._warp.high.isfinite()
        found = find_relations(sample.x, self._columns, is_bounded)
        order = cell_order(self._columns, found)
        noise_variances = (found.matrix * widths[order]).square().sum(1) / 12
        variances = (found.matrix * sample.x.std(0)[order]).square().sum(1)
        # Very fine rounding, as of large sums to the cent, leaves the rows as collinear as they were.
        is_rounded = noise_variances > COLLINEAR * variances
        is_confirmed = ~found.are_broken(held_out[:, order]).any(0)
        return found.only(~is_rounded | (is_confirmed & even_if_rounded), self._columns)

    def check_rank(self, warped: Tensor, raw: Tensor, columns: Sequence[str]) -> None:
        """Refuse collinear columns, and warn of rows on a surface. Both tensors hold the model's training sample."""
        if self._has_images or self._domain is not None:
            return
        advice = surface_advice(raw)
        correlations = torch.atleast_2d(torch.corrcoef(warped.T)).nan_to_num()
        variances, axes = torch.linalg.eigh(correlations)
        if variances[0] < COLLINEAR:
            names = _columns_in(axes[:, 0], columns)
            raise ValueError(
                f"Columns {', '.join(names)} are collinear as the model gets them, so the rows have no density. "
                f"Leave one out, as with data.exclude=[{names[-1]}]. {advice or ''}".strip()
            )
        if advice:
            warn(f"The rows lie on a surface, where they have no density. {advice}")

    def _is_on_surface(self, x: Tensor) -> bool:
        return self._domain is not None and self._domain.normal(x[:1]) is not None

    def _row_name(self, part: str, position: int) -> str:
        name = f"row {position + self._first_row}"
        if part == "data":
            return name
        if part == "a batch":
            return f"{name} of a batch"
        return f"{name} of the {part} data"

    def _outlying_cells(self, limits: OutlierLimits) -> list[str]:
        """The value, row and column of each cell beyond the limits, in words."""
        cells = []
        for part, rows in self._source.scan():
            beyond = limits.beyond(self._warp(rows.x))
            outlying_rows = int(beyond.any(1).sum())
            # Held-out rows that are far away in numbers come from another distribution, and are the user's choice.
            if part != "data" and not are_few(outlying_rows, len(rows)):
                continue
            for row, column in beyond.nonzero().tolist():
                row_name = self._row_name(part, positions_of(rows)[row])
                cells.append(f"{rows.x[row, column]:.12g} in {row_name}, column {self._columns[column]}")
        return cells

    def _outlier_message(self, cells: list[str], drop_wild: bool) -> str:
        listed = "; ".join(cells[:_LISTED_CELLS])
        if len(cells) > _LISTED_CELLS:
            listed += "; ..."
        if drop_wild:
            outcome = (
                "Such rows would blur the density of the rest, so training and validation leave them out. "
                "To keep them, set preprocessing.drop_wild=false."
            )
        else:
            outcome = "They are kept, and may blur the density of the rest."
        return (
            f"Found {plural(len(cells), 'wild cell')}, far beyond any tail (rows count from {self._first_row}): "
            f"{listed}. {outcome}"
        )

    def _diagnose_images(self, x: Tensor) -> tuple[Tensor, list[str]]:
        """All pixels share one grid."""
        pixels = x.reshape(-1, 1)[:_PIXELS]
        widths = rounding_steps(pixels).expand(x.shape[1]).clone()
        if widths.any():
            return widths, [f"Values are rounded to steps of {widths[0]:g}."]
        return widths, []

    def _diagnose_columns(self, sample: Batch) -> tuple[Tensor, list[str]]:
        is_transformed = self._warp.low.isfinite() | self._warp.high.isfinite()
        transformed = list(compress(self._columns, is_transformed))
        duplicates = duplicate_rows(with_condition_codes(sample))
        diagnosis = diagnose(sample.x.numpy(), self._columns, transformed, duplicates)
        # A domain explains the boundaries, and a surface is better advice than any for one column.
        if self._domain is None and not surface_advice(sample.x):
            for message in diagnosis.warnings:
                warn(message)
        steps = torch.as_tensor(diagnosis.steps).double()
        return noise_widths(sample.x, steps, diagnosis.duplicates), diagnosis.notes


def _columns_in(direction: Tensor, columns: Sequence[str]) -> list[str]:
    """The columns that take part in a unit direction."""
    return [name for name, loading in zip(columns, direction, strict=True) if abs(loading) > 1e-3]
