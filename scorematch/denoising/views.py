"""An image's sixteen views, and the tiles in which a large one is worked on."""

from collections.abc import Callable, Iterator, Sequence
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from scorematch.energies.local import LocalEnergy
from scorematch.risk.sure import PosteriorMean

_TILE = 256


class Symmetry(NamedTuple):
    """A turn, a mirror and a negative. Each leaves white Gaussian noise as it is."""

    turns: int
    mirrored: bool
    sign: int

    def __call__(self, images: Tensor) -> Tensor:
        if self.mirrored:
            images = images.flip(2)
        return self.sign * images.rot90(self.turns, (2, 3))


HELD_OUT = [Symmetry(0, False, 1), Symmetry(1, False, -1), Symmetry(2, True, -1), Symmetry(3, True, 1)]
"""Views that are never trained on. A network learns the noise of its training views, but here that noise is new."""
_ALL = [Symmetry(turns, mirrored, sign) for turns, mirrored, sign in product(range(4), (False, True), (1, -1))]
TRAINING = [view for view in _ALL if view not in HELD_OUT]


def random_patch(pages: Tensor, side: int) -> tuple[Tensor, Symmetry]:
    """A patch (1, C, h, w) of one of the pages (N, C, H, W), and a training view in which to see it."""
    count, _, height, width = pages.shape
    # The pages' rows are numbered on from one page to the next.
    tops = max(1, height - side + 1)
    page, top = divmod(int(torch.randint(count * tops, ())), tops)
    left = int(torch.randint(max(1, width - side + 1), ()))
    view = int(torch.randint(len(TRAINING), ()))
    return pages[page : page + 1, :, top : top + side, left : left + side], TRAINING[view]


@torch.no_grad()
def posterior_mean(energy: LocalEnergy, y: Tensor, views: Sequence[Symmetry] = HELD_OUT) -> Tensor:
    """Tweedie's formula y + ∇log p(y) for the pages (N, C, H, W), under the mean energy of the views."""
    mean = torch.empty_like(y)
    for place, tile_energy in tiles(energy, y, energy.field - 1, views):
        mean[place] = PosteriorMean(tile_energy)(y[place])
    return mean


def tiles(
    energy: Callable[[Tensor], Tensor], image: Tensor, margin: int, views: Sequence[Symmetry]
) -> Iterator[tuple[tuple[slice, ...], Callable[[Tensor], Tensor]]]:
    """Each tile's place, and the mean energy of the views as a function of that tile alone.

    With a margin of the energy's field less one, its derivatives are those of the whole image's energy.
    """
    height, width = image.shape[2:]
    for page, top, left in product(range(len(image)), range(0, height, _TILE), range(0, width, _TILE)):
        above = min(top, margin)
        before = min(left, margin)
        # The frame is the tile with its margin. The tile's own place in it is emptied, to be filled by the argument.
        frame = image[page, None, :, top - above : top + _TILE + margin, left - before : left + _TILE + margin].clone()
        hole = frame[:, :, above : above + _TILE, before : before + _TILE].zero_()
        below = frame.shape[2] - above - hole.shape[2]
        after = frame.shape[3] - before - hole.shape[3]
        place = (slice(page, page + 1), slice(None), slice(top, top + _TILE), slice(left, left + _TILE))
        yield place, _energy_in_frame(energy, frame, [before, after, above, below], views)


def _energy_in_frame(
    energy: Callable[[Tensor], Tensor], frame: Tensor, padding: list[int], views: Sequence[Symmetry]
) -> Callable[[Tensor], Tensor]:
    def tile_energy(tile: Tensor) -> Tensor:
        framed = frame + functional.pad(tile, padding)
        return torch.stack([energy(view(framed)) for view in views]).mean(0)

    return tile_energy
