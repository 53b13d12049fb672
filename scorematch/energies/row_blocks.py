"""Taking rows a block at a time."""

import torch
from torch import Tensor


def row_blocks(x: Tensor, size: int) -> tuple[Tensor, ...]:
    """``x.split(size)``. An exported program takes any number of rows, so it has no loop over them and one block."""
    if torch.compiler.is_exporting():
        return (x,)
    return x.split(size)
