"""Whether exp(-E) dies out fast enough, far from the data, to have a finite integral."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

RAYS = 128
# So far out, in units of the data's spread, even a weak quadratic term outgrows a steep network.
_RADII = (1e6, 1e7, 1e8)


class Tails(NamedTuple):
    diverge: bool
    power: float | None
    """The least α, if the density falls only as a power on some ray."""
    finite: bool
    """Whether the energy is finite that far out."""


def tails_diverge(energy_at: Callable[[Tensor], Tensor], like: Tensor, extra_rays: Tensor | None = None) -> bool:
    return measure_tails(energy_at, like, extra_rays).diverge


def measure_tails(energy_at: Callable[[Tensor], Tensor], like: Tensor, extra_rays: Tensor | None = None) -> Tails:
    """Measure the power α of the density's fall, as |x|^-α, along random rays and along axes.

    It can find a divergence, not prove that there is none: an endless oblique ridge passes unless a ray is on it.

    Args:
        energy_at: The energy at up to ``RAYS`` offsets (B, d) from the data's centre, in units of their spread.
        like: Flat rows of the right width, dtype and device.
        extra_rays: More unit directions to try.
    """
    dim, generator = like.shape[1], torch.Generator().manual_seed(0)
    oblique = torch.nn.functional.normalize(torch.randn(RAYS // 2, dim, generator=generator, device="cpu"), dim=1)
    picked = torch.randperm(dim, generator=generator, device="cpu").repeat(RAYS)[: RAYS // 2]
    halves = oblique, torch.nn.functional.one_hot(picked, dim)
    rays = [torch.cat([half, -half]).to(like) for half in halves] + ([] if extra_rays is None else [extra_rays])
    values = torch.stack([torch.cat([energy_at(radius * math.sqrt(dim) * ray) for ray in rays]) for radius in _RADII])
    near, far = values.diff(dim=0) / math.log(10)
    # A power that still grows belongs to a tail that has not set in yet.
    settled = far <= 2 * near.abs() + 1e-6
    # Along one ray, as on the axes of a product of heavy tails, a power above 1 can be enough.
    diverges = (far < 0) | (settled & (far < 1.001)) | (values == -math.inf).any(0)
    powers = far[settled & far.isfinite()]
    return Tails(
        bool(diverges.any() or (settled & (far < dim + 1e-3))[:RAYS].all()),
        float(powers.min()) if len(powers) else None,
        bool(values.isfinite().all()),
    )
