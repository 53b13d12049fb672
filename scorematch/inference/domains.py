"""Drawing samples from an energy on a domain, and estimating its normalising constant there."""

import math
import warnings

import torch
from torch import Tensor

from scorematch.derivatives.expansion import Energy
from scorematch.inference import normalizer, sampling
from scorematch.inference.charts import Identity, chart_of
from scorematch.inference.target import flat_starts
from scorematch.rules.domains import Box, Domain, Simplex
from scorematch.rules.profiles import widened

_PROBE_ROWS = 16
# A density like distance^(a - 1) is integrable for a > 0. Below this, rounding could pass for decay.
_LEAST_DECAY = 1e-3
_MOST_LOST_MASS = 0.01


class _Charted:
    """The energy of z, where x(z) follows exp(-E) on the domain."""

    def __init__(self, domain: Domain, energy: Energy, starts: Tensor, for_chains: bool) -> None:
        self.domain, self.energy, self.like = domain, energy, starts
        self.rows = widened(flat_starts(starts))
        domain.check_energy(energy, domain.prepare(starts), {})
        self.chart = chart_of(domain, self.rows, for_chains)
        self.starts = self.chart.from_domain(self.rows)
        self.fallback = self.chart.to_domain(self.starts[:1])[0]
        self.limits = _representable(domain, flat_starts(starts))
        if isinstance(self.chart, Identity):
            _check_has_outside(domain, self.rows)
        if self.limits is not None:
            self._check_ends(*self.limits)

    def __call__(self, z: Tensor) -> Tensor:
        x, log_slope = self.chart.to_domain(z)
        held = x.detach().to(self.like.dtype)
        inside = held.isfinite().all(1) & self.domain.contains(x.detach().nan_to_num())
        # The energy never sees a row outside, where it may be undefined.
        return torch.where(inside, self._at(torch.where(inside[:, None], x, self.fallback)) - log_slope, math.inf)

    def _at(self, x: Tensor) -> Tensor:
        rows = x.to(self.like.dtype)
        rows = rows if self.limits is None else rows.clamp(*self.limits)
        return self.energy(rows.reshape(len(x), *self.like.shape[1:])).reshape(len(x)).to(x.dtype)

    def _check_ends(self, low: Tensor, high: Tensor) -> None:
        """Take each coordinate as near to its bounds as floats go, and see that the mass dies out before that."""
        rows = self.chart.to_domain(self.starts[:_PROBE_ROWS])[0]
        for j in range(rows.shape[1]):
            for limit, bound in zip((low[j], high[j]), _bounds(self.domain, rows), strict=True):
                gaps = self._gaps(rows[:, j], limit.to(rows), bound[j])
                if gaps is None:
                    continue
                places, lengths = gaps
                moved = rows.repeat(len(places), 1)
                moved[:, j] = places.flatten()
                if isinstance(self.domain, Simplex):
                    moved = moved / moved.sum(1, keepdim=True)
                # Mass for each factor e of the distance, in logarithms.
                start, near, end = lengths.log() - self._at(moved).view(len(places), -1)
                decay = ((near - end) / (lengths[1] / lengths[2]).log().abs()).nanmedian()
                where = f"as column {j} goes to {bound[j]:.6g}"
                if decay < _LEAST_DECAY:
                    raise ValueError(
                        f"exp(-E) is not integrable on {self.domain}: its mass does not die out {where}. "
                        "Constrain the energy's parameters, or use the domain's own network."
                    )
                if (end - start).nanmedian().exp() / decay > _MOST_LOST_MASS:
                    warnings.warn(
                        f"Mass piles up {where}, beyond what {self.like.dtype} resolves, and some is missed.",
                        stacklevel=2,
                    )

    def _gaps(self, column: Tensor, limit: Tensor, bound: Tensor) -> tuple[Tensor, Tensor] | None:
        """The column as it is, near one end, and at that end, with its distances from the end or from the rows."""
        if bound.isfinite():
            if isinstance(self.domain, Simplex) and bound > 0:
                return None
            near = (bound + 64 * (limit - bound)).to(self.like.dtype).to(bound)
            places = torch.stack([column, near.expand_as(column), limit.expand_as(column)])
            return places, (places - bound).abs()
        size = self.rows.abs().max().clamp_min(1e-30)
        lengths = (size * column.new_tensor([1, 1e6, 1e8]))[:, None].expand(-1, len(column))
        return torch.cat([column[None], bound.sign() * lengths[1:]]), lengths


@torch.no_grad()
def sample_on(
    domain: Domain,
    energy: Energy,
    n: int,
    starts: Tensor,
    method: str = "auto",
    chains: int | None = None,
    warmup: int | None = None,
    generator: torch.Generator | None = None,
) -> sampling.Samples:
    """Draw n float64 rows from p ∝ exp(-E) on a domain. The other arguments are those of ``sampling.sample``.

    >>> from scorematch.rules.domains import Sphere
    >>> drawn = sample_on(Sphere(), lambda x: -3 * x[:, 0], 100, starts=torch.eye(3))
    >>> bool(Sphere().contains(drawn.values).all())
    True
    """
    if method in ("exact", "annealed"):
        raise ValueError(f"The method {method} draws from all of space, not from {domain}: use auto, hmc or mala.")
    charted = _Charted(domain, energy, starts, for_chains=True)
    if method == "auto" and isinstance(charted.chart, Identity):
        # Long trajectories mostly end beyond the wall, and are rejected.
        method = "mala"
    drawn = sampling.sample(
        charted, n, charted.starts, method=method, chains=chains, warmup=warmup, generator=generator
    )
    values = charted.chart.to_domain(drawn.values)[0]
    return sampling.Samples(values.reshape(n, *starts.shape[1:]), drawn.report)


@torch.no_grad()
def log_normalizer_on(
    domain: Domain, energy: Energy, starts: Tensor, generator: torch.Generator | None = None
) -> normalizer.Estimate:
    """log ∫exp(-E) over a domain: by quadrature if it has one or two dimensions, and otherwise by annealing.

    The measure is area on the sphere, and that of the first d - 1 parts on the simplex.

    >>> from scorematch.rules.domains import Sphere
    >>> round(log_normalizer_on(Sphere(), lambda x: 0 * x[:, 0], starts=torch.eye(3)).value, 3)  # log 4π
    2.531
    """
    charted = _Charted(domain, energy, starts, for_chains=False)
    return normalizer.log_normalizer(charted, charted.starts, generator=generator)


def _bounds(domain: Domain, rows: Tensor) -> tuple[Tensor, Tensor]:
    return (domain if isinstance(domain, Box) else Box(0, 1)).limits(rows)


def _representable(domain: Domain, rows: Tensor) -> tuple[Tensor, Tensor] | None:
    """The values nearest to each coordinate's bounds at which an energy of such rows can be differentiated."""
    if not isinstance(domain, Box | Simplex):
        return None
    floats = torch.finfo(rows.dtype)
    low, high = _bounds(domain, rows)
    up, down = ((bound.abs() * floats.eps).nan_to_num(posinf=0).clamp_min(floats.tiny**0.8) for bound in (low, high))
    return low + up, high - down


def _check_has_outside(domain: Domain, rows: Tensor) -> None:
    """A distance with no sign trains well, but would let the samples and the integral run over all of space."""
    rows = rows[:256]
    noise = torch.randn(8, *rows.shape, generator=torch.Generator().manual_seed(0), device="cpu").to(rows)
    spread = rows.std(0, correction=0) + 1e-6 * (1 + rows.abs().mean(0))
    if all(domain.contains((rows + reach * spread * noise).flatten(0, 1)).all() for reach in (0.3, 1, 10, 1e3, 1e7)):
        raise ValueError(
            f"No point is outside {domain}, so it cannot be sampled or normalised on. "
            "Make the distance negative outside the region, or use Polygon."
        )
