"""Fitting an energy to the patches of one image, whatever its noise."""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from scorematch.data.seeds import seeded
from scorematch.denoising.views import Symmetry, random_patch
from scorematch.energies.local import LocalEnergy
from scorematch.progress import bar as progress_bar

_WARM_UP_STEPS = 20
# Training checks the risk about this often, on central squares with at most this side's square of pixels in all.
_CHECKS = 10
_CHECKED_SIDE = 512


class Schedule(NamedTuple):
    """The number of steps, the side of each step's patch, and Adam's highest learning rate."""

    steps: int
    patch: int
    learning_rate: float


@torch.enable_grad()
def train(
    energy: LocalEnergy,
    pages: Tensor,
    schedule: Schedule,
    patch_loss: Callable[[Tensor, Symmetry], Tensor],
    held_out_risk: Callable[[Tensor], float],
) -> int:
    """Leave the energy at the weights whose risk is lowest on a held-out view, and return their step."""
    steps, patch, learning_rate = schedule
    optimizer = torch.optim.Adam(energy.parameters(), learning_rate, betas=(0.9, 0.99))
    middle = _middle(pages)
    steps_per_check = max(_WARM_UP_STEPS, steps // _CHECKS)
    best_risk = math.inf
    best_step = 0
    best_state = None
    with progress_bar("Denoising", "step", steps) as bar:
        for step in range(1, steps + 1):
            warm_up = min(1, step / min(_WARM_UP_STEPS, steps / 4))
            decay = 1 - (step - 1) / steps
            optimizer.param_groups[0]["lr"] = learning_rate * warm_up * decay
            optimizer.zero_grad()
            patch_loss(*random_patch(pages, patch)).backward()
            optimizer.step()
            bar.update()
            # Counting from the end makes the last step a checked one.
            if (steps - step) % steps_per_check == 0:
                # The random numbers are the same each time, so that their error drops out of the comparison.
                with seeded(0, pages.device), torch.no_grad():
                    risk = held_out_risk(middle)
                if risk < best_risk:
                    best_risk = risk
                    best_step = step
                    best_state = copy.deepcopy(energy.state_dict())
    if best_state is None:
        raise ValueError(f"Training diverged. Lower learning_rate from {learning_rate:g}.")
    energy.load_state_dict(best_state)
    return best_step


def _middle(pages: Tensor) -> Tensor:
    top, left = (max(0, size - _CHECKED_SIDE) // 2 for size in pages.shape[2:])
    middle = pages[:, :, top : top + _CHECKED_SIDE, left : left + _CHECKED_SIDE]
    return middle[:: math.ceil(middle[:, 0].numel() / _CHECKED_SIDE**2)]
