"""Rows in a box, for an energy that works on all of R^d."""

from typing import Any

from torch import Tensor

from scorematch.data.datamodule import TableDataModule
from scorematch.data.preprocessing import Preprocessing
from scorematch.energies.warped import Warp

# The transform's bounds lie this many standard deviations outside the box, so that a row on a face stays finite.
_MARGIN = 1e-6
_ROUNDING = 1e-15


class UnboundedDataModule(TableDataModule):
    """Checks and dequantises rows in their ``Box``, and then takes logits or logs of them and standardises those."""

    def __init__(self, *args: Any, **keywords: Any) -> None:
        super().__init__(*args, **keywords)
        assert self.domain is not None
        rows = self.train.x
        low, high = self.domain.bounding_box(rows)
        # Far from 0, the margin must also survive rounding.
        margin = (_MARGIN * rows.std(0)).maximum(_ROUNDING * rows.abs().amax(0))
        warp = Warp(low - margin, high + margin)
        self.preprocessing = Preprocessing.fit(rows, warp, "standard", shared=len(self.shape) > 1)

    def to_model(self, x: Tensor, given: Tensor | None = None) -> Tensor:
        return self.preprocessing(x, given).reshape(-1, *self.shape)
