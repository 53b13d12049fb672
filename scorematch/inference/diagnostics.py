"""Convergence diagnostics for draws of shape (draws, chains, statistics)."""

import math

import torch
from torch import Tensor

# Above this dimension the axes are too noisy to be worth an eigendecomposition.
_MAX_ROTATED = 128


def monitored(positions: Tensor, energies: Tensor) -> Tensor:
    """What to diagnose: the coordinates, the energy, and the principal axes of movement within chains.

    The axes reveal modes that lie apart only in a thin, oblique direction.
    """
    statistics = [positions, energies[..., None]]
    if 1 < positions.shape[2] <= _MAX_ROTATED:
        moves = (positions - positions.mean(0)).flatten(0, 1).double()
        statistics.append(positions @ torch.linalg.eigh(moves.T @ moves).eigenvectors.to(positions))
    return torch.cat(statistics, 2)


def monitored_count(dim: int) -> int:
    """The number of statistics that ``monitored`` gives for positions of this width."""
    if 1 < dim <= _MAX_ROTATED:
        return 2 * dim + 1
    return dim + 1


def r_hat(draws: Tensor) -> float:
    """The largest split R-hat of the statistics, their normal scores and those of their folded values.

    Normal scores cope with heavy tails and folding finds chains that differ in scale (Vehtari et al. 2021,
    arXiv:1903.08008). The raw values find a few chains in a distant mode, which ranks would hide.
    """
    half = len(draws) // 2
    split = torch.cat([draws[:half], draws[-half:]], 1)
    folded = (split - split.flatten(0, 1).median(0).values).abs()
    return max(_scale_reduction(values) for values in (split, _normal_scores(split), _normal_scores(folded)))


def effective_sample_size(draws: Tensor) -> float:
    """The smallest effective size of the statistics' normal scores, and at most the number of draws.

    Autocorrelations are about the mean of all chains, so a chain that never moves counts as one draw.
    """
    length, chains, _ = draws.shape
    if length == 1:
        return float(chains)
    scores = _normal_scores(draws)
    spectrum = torch.fft.rfft(scores - scores.mean((0, 1)), 2 * length, dim=0)
    covariance = torch.fft.irfft(spectrum.abs().square().mean(1), dim=0)[: length + length % 2]
    pairs = (covariance / covariance[0]).nan_to_num(0.0).unflatten(0, (-1, 2)).sum(1)
    # Geyer's initial monotone sequence cuts the sum off where noise takes over.
    time = 2 * pairs.clamp(min=0).cummin(0).values.sum(0) - 1
    return length * chains / max(1.0, float(time.max()))


def _normal_scores(draws: Tensor) -> Tensor:
    columns = draws.flatten(0, 1).T.contiguous()
    ordered = columns.sort().values
    ranks = torch.searchsorted(ordered, columns) + torch.searchsorted(ordered, columns, right=True)
    return torch.special.ndtri(ranks.double() / (2 * columns.shape[1])).T.reshape(draws.shape)


def _scale_reduction(draws: Tensor) -> float:
    draws = draws.double()
    ratio = draws.mean(0).var(0) / draws.var(0).mean(0)
    # A constant statistic, such as a flat energy, gives 0/0 and says nothing.
    return math.sqrt(1 - 1 / len(draws) + float(ratio.nan_to_num(0.0, math.inf).max()))
