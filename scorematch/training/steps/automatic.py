"""The choices that a run makes from its data: the validation trace, log-cosh's scale and the noise on each batch."""

import math

import torch
from torch import Tensor, nn

from scorematch.batch import Batch
from scorematch.data.seeds import seeded
from scorematch.derivatives import paths
from scorematch.derivatives.traces import ExactTrace, HutchinsonTrace, Trace
from scorematch.energies.mixtures.mixture import MixtureEnergy
from scorematch.rules.domains import Domain
from scorematch.rules.scale import median_score_norm

SCALE_MULTIPLE = 3.0
"""Log-cosh's scale over the typical |∇log p|. Near 1, a flexible model can gain by writing off whole modes."""
NOISE_SHARE = 0.2
"""1/|∇log p| is the size of the density's finest features. Noise of this share of it widens them by about 2%."""

# Up to this dimension an exact trace is affordable on held-out rows, and on the fast path up to so many directions.
_EXACT_DIM = 64
_EXACT_DIRECTIONS = 512
# The probes are fixed, so their error mostly cancels between one validation and the next.
_HELD_OUT_PROBES = 8
# A pilot mixture of this size gives |∇log p| to within a small factor, in a fraction of a second.
_PILOT_DIM = 64
_PILOT_ROWS = 4000
_PILOT_COMPONENTS = 6
_PILOT_ROWS_PER_COLUMN = 10
# In standard deviations. It gives indicators and rows on a surface a density.
_PILOT_JITTER = 0.05


def held_out_trace(energy: nn.Module, batch: Batch) -> Trace:
    """The exact trace where it is affordable, and otherwise an estimate. It looks at two rows of the batch."""
    if batch.x[0].numel() <= _EXACT_DIM:
        return ExactTrace()
    probe = batch[:2]
    path = paths.explain_path(energy, probe.x, **probe.conditions)
    if path.fast and (path.directions or 0) <= _EXACT_DIRECTIONS:
        return ExactTrace()
    return HutchinsonTrace(_HELD_OUT_PROBES)


@torch.no_grad()
def typical_score(train: Batch, domain: Domain | None) -> float:
    """The median size of ∇log p(x | given) on the training rows, as a small mixture estimates it."""
    train = train[:_PILOT_ROWS]
    # Float64 rows may be too far from 0 for float32 until they are standardised.
    x = train.x.flatten(1).to(torch.promote_types(train.x.dtype, torch.float32))
    dim = x.shape[1]
    if dim > _PILOT_DIM or train.x.ndim > 2:
        # That of a Gaussian with the same variance in every coordinate.
        return math.sqrt(dim) / float(x.std())
    with seeded(0):
        rows = x.float()
        spread = x.new_ones(dim)
        if domain is not None:
            # Rows on a domain are not standardised.
            spread = x.std(0)
            rows = _jittered(((x - x.mean(0)) / spread).float())
        if train.given is not None and dim + train.given[0].numel() <= _PILOT_DIM:
            # The gradient in x of the joint density is that of the conditional one.
            conditions = train.given.reshape(len(x), -1).float()
            rows = torch.cat([rows, _jittered(conditions)], 1)
        score = _pilot_score(rows)[:, :dim] / spread
    return median_score_norm(score, x, domain)


def _jittered(x: Tensor) -> Tensor:
    return x + _PILOT_JITTER * torch.randn_like(x)


def _pilot_score(rows: Tensor) -> Tensor:
    count, dim = rows.shape
    affordable = count // (_PILOT_ROWS_PER_COLUMN * dim)
    pilot = MixtureEnergy(dim, max(1, min(_PILOT_COMPONENTS, affordable)))
    pilot.initialize(rows, rows)
    return paths.score(pilot, rows)
