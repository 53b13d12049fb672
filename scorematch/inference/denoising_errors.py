"""How badly a diffusion model removes noise from a row, which says how unlike the training rows that row is."""

import torch
from torch import Tensor, nn

from scorematch.batch import Batch
from scorematch.inference.density import given_keyword
from scorematch.inference.target import Randomness, Target
from scorematch.rules.diffusion import require_noise_conditional

_LEVELS = 11
# Above this many times the rows' spread, noise hides everything.
_HIGHEST_LEVEL = 4.0
# The error is averaged over about this many noise values, in at most so many pairs of opposite vectors.
_NOISE_VALUES = 1024
_MAX_PAIRS = 4
# The training rows that set the scale of the errors have about this many values.
_REFERENCE_VALUES = 2**15
_MIN_REFERENCE_ROWS = 32
_MAX_REFERENCE_ROWS = 1000


class DenoisingErrors:
    """The log of each level's denoising loss at a row, in standard units of the training rows', averaged over levels.

    Low levels see fine detail, and high levels the distance to the bulk. Every row gets the same noise, so that its
    result depends on nothing else.

    Args:
        energy: A module that takes ``sigma``, and was trained at all levels of its buffer ``sigmas``.
        starts: Training rows, of shape (N, *shape).
        given: Their encoded conditions, or None.
    """

    def __init__(self, energy: nn.Module, starts: Tensor, given: Tensor | None) -> None:
        self._energy = energy
        self._starts = starts
        rows = Batch(starts.flatten(1).double(), given_keyword(given))
        dim = rows.x.shape[1]
        sigmas = require_noise_conditional(energy).sigmas.to(rows.x)
        lowest = sigmas.min()
        highest = (_HIGHEST_LEVEL * rows.x.var(0).mean().sqrt()).clamp(lowest, sigmas.max())
        self._levels = lowest * (highest / lowest) ** torch.linspace(0, 1, _LEVELS).to(rows.x)
        pairs = max(1, min(_MAX_PAIRS, _NOISE_VALUES // dim))
        noise = Randomness(torch.Generator().manual_seed(0), rows.x).normal(_LEVELS, pairs, dim)
        self._noise = torch.cat([noise, -noise], 1)

        count = max(_MIN_REFERENCE_ROWS, min(_MAX_REFERENCE_ROWS, _REFERENCE_VALUES // dim))
        self._spread, self._mean = torch.std_mean(self._log_errors(rows[:count]), 0)

    def __call__(self, rows: Batch) -> Tensor:
        """Of shape (n,), for flat rows in the energy's coordinates."""
        return ((self._log_errors(rows) - self._mean) / self._spread).mean(1)

    def _log_errors(self, rows: Batch) -> Tensor:
        """Of shape (n, levels)."""
        target = Target(self._energy, self._starts, **rows.conditions)
        errors = []
        for sigma, noises in zip(self._levels, self._noise, strict=True):
            at_level = target.at(sigma=sigma.to(self._starts))
            misses = [sigma * at_level.gradient(rows.x + sigma * noise) - noise for noise in noises]
            errors.append(torch.stack(misses).square().mean((0, 2)))
        return torch.stack(errors, 1).log()
