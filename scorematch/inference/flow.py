"""The probability flow, which gives a diffusion model its normalised density and its independent draws."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from scorematch import progress
from scorematch.batch import Batch
from scorematch.derivatives import paths
from scorematch.derivatives.traces import ExactTrace, HutchinsonTrace
from scorematch.energies.diffusion.spaces import CompactSpace
from scorematch.inference.density import given_keyword
from scorematch.inference.ode import Solution, solve
from scorematch.inference.sampling import Report, Samples
from scorematch.inference.target import Randomness
from scorematch.inputs import evaluating
from scorematch.memory import check_memory
from scorematch.rules.diffusion import require_noise_conditional, space_of
from scorematch.rules.domains import Domain
from scorematch.rules.domains.charts import first_angles
from scorematch.rules.kernels import Hyvarinen

MAX_EXACT_DIM = 256
"""Above this many values a row, the flow's traces are estimated by probes."""
PROBES = 4
TOLERANCE = 2e-3
"""The error that one step may make: in nats for the density, and in units of σ for the position."""

# In log σ. A longer step could pass over the level at which two modes part.
_MAX_STEP = 2.0
# Far rows have huge energies, whose rounding in float32 no step size would cure.
_RELATIVE_TOLERANCE = 1e-5
# Rows are solved in blocks of at most so many rows and values, which fit the cache.
_BLOCK_ROWS = 1024
_BLOCK_VALUES = 2**16
_PROBE_COPIES = 3


class LogDensities(NamedTuple):
    """log p of n rows.

    Attributes:
        values: The log densities in nats, of shape (n,).
        standard_errors: Their Monte Carlo errors, of shape (n,). They are 0 where nothing was estimated.
    """

    values: Tensor
    standard_errors: Tensor


class Flow:
    """The density that the flow dx / d log σ = -σ² W s(x, σ) carries down from the highest level to the lowest.

    s is the energy's score, and W projects onto the domain. At the highest level the density is taken to be Gaussian,
    or uniform on a sphere or a torus. The change of variables along the flow gives

        log p(x) = log p_highest(x carried up) - ∫ σ² div(W s) d log σ,

    which integrates to 1 whatever the energy's weights (Song et al. 2021, arXiv:2011.13456).

    Args:
        energy: A noise-conditional energy.
        starts: Training rows (N, *shape). They give the energy's dtype, and the Gaussian's mean and variances.
        domain: A sphere, a torus, or None for R^d.
    """

    def __init__(self, energy: paths.Energy, starts: Tensor, domain: Domain | None) -> None:
        sigmas = require_noise_conditional(energy).sigmas
        self._energy = energy
        self._starts = starts
        self._domain = domain
        self._lowest = math.log(sigmas.min())
        self._highest = math.log(sigmas.max())
        rows = starts.flatten(1).double()
        self._space = space_of(domain, rows.shape[1])
        self._mean = rows.mean(0)
        self._deviation = (rows.var(0, correction=0) + math.exp(2 * self._highest)).sqrt()
        self._block_size = max(1, min(_BLOCK_ROWS, _BLOCK_VALUES // rows.shape[1]))

    @property
    def is_exact(self) -> bool:
        """Whether ``log_prob`` takes exact traces, and so has no Monte Carlo error."""
        return self._domain is not None or self._space.dim <= MAX_EXACT_DIM

    def log_prob(
        self, x: Tensor, given: Tensor | None = None, probes: int = PROBES, strict: bool = True
    ) -> LogDensities:
        """log p of rows (n, *shape) in float64, with one condition for each.

        A row with NaN gives NaN. A row that the solver fails on is an error, or NaN too if not ``strict``.
        """
        rows = x.flatten(1).double()
        is_finite = rows.isfinite().all(1)
        rows = torch.where(is_finite[:, None], rows, self._starts[:1].flatten(1).double())
        if not self.is_exact:
            # The probes of one block are held at once, with their products.
            needed = _PROBE_COPIES * probes * min(len(rows), self._block_size) * self._starts[0].nbytes
            check_memory(needed, f"Estimating traces by {probes:,} probes", "Lower probes.")
        # A fixed seed gives a model the same log_prob in every process.
        trace = HutchinsonTrace(probes, generator=torch.Generator().manual_seed(0))
        blocks = [rows.new_empty(0, 1 if self.is_exact else probes)]
        with evaluating(self._energy), progress.delayed_bar("Log densities", "row", len(rows)) as bar:
            for block in Batch(rows, given_keyword(given)).split(self._block_size):
                directions = None if self.is_exact else trace.draw(block.x).to(self._starts.dtype)
                blocks.append(self._log_prob_by_each_trace(block, directions))
                bar.update(len(block))
        estimates = torch.cat(blocks)
        if strict:
            _require_solved(estimates[is_finite])
        values = torch.where(is_finite, estimates.mean(1), math.nan)
        values = values.masked_fill(x.flatten(1).isinf().any(1), -math.inf)
        if self.is_exact:
            return LogDensities(values, torch.zeros_like(values))
        return LogDensities(values, estimates.detach().std(1) / math.sqrt(probes))

    @torch.no_grad()
    def sample(self, n: int, given: Tensor | None = None, generator: torch.Generator | None = None) -> Samples:
        """n independent draws in float64, with one condition for each."""
        random = Randomness(generator, self._mean)
        if isinstance(self._space, CompactSpace):
            noisy = self._space.uniform(lambda: random.normal(n, self._space.dim))
        else:
            noisy = self._mean + self._deviation * random.normal(n, self._space.dim)
        solutions = []
        with evaluating(self._energy), progress.delayed_bar("Drawing", "row", n) as bar:
            for block in Batch(noisy, given_keyword(given)).split(self._block_size):
                solutions.append(self._solve(block, block.x, self._highest, self._lowest, None))
                bar.update(len(block))
        rows = self._space.project(torch.cat([solution.state for solution in solutions]))
        _require_solved(rows)
        if self._domain is not None and self._domain.is_periodic:
            # Angles come back as the training rows have them, from -π or from 0.
            first = first_angles(self._starts.flatten(1).double())
            rows = first + (rows - first) % math.tau
        report = Report("flow", acceptance=1.0, step_size=solutions[0].mean_step, ess=float(n), r_hat=1.0, mixed=True)
        return Samples(rows.reshape(n, *self._starts.shape[1:]), report)

    def _log_prob_by_each_trace(self, block: Batch, probes: Tensor | None) -> Tensor:
        """One column from the exact trace, or one for each of the probes (P, B, d), which stay fixed along the flow."""
        columns = 1 if probes is None else len(probes)
        start = torch.nn.functional.pad(block.x, (0, columns))
        state = self._solve(block, start, self._lowest, self._highest, probes).state
        noisy, integrals = state.split([self._space.dim, columns], 1)
        if isinstance(self._space, CompactSpace):
            return -self._space.log_volume - integrals
        gaussian = torch.distributions.Normal(self._mean, self._deviation, validate_args=False)
        return gaussian.log_prob(noisy).sum(1, keepdim=True) - integrals

    def _solve(self, block: Batch, state: Tensor, start: float, end: float, probes: Tensor | None) -> Solution:
        """Carry a state between two values of log σ. Any columns after the row's own collect ∫ σ² div(W s)."""
        dim = self._space.dim
        integrals = state.shape[1] - dim

        def rate(log_sigma: Tensor, state: Tensor, rows: Tensor, with_divergence: bool = integrals > 0) -> Tensor:
            # A trial step may overflow. The energy then gets zeros, and 0 * state below keeps the row's error NaN.
            x = self._space.project(state[:, :dim]).to(self._starts.dtype).nan_to_num(0.0, 0.0, 0.0)
            conditions = {name: values[rows] for name, values in block.conditions.items()}
            conditions["sigma"] = log_sigma.exp().to(x)
            if with_divergence:
                score, divergence = self._score_and_divergence(x, conditions, probes, rows)
                rates = torch.cat([-score, divergence], 1)
            else:
                rates = -self._along_domain(x, paths.score(self._energy, self._shaped(x), **conditions).flatten(1))
                rates = torch.nn.functional.pad(rates, (0, integrals))
            return (2 * log_sigma).exp()[:, None] * rates + 0 * state

        def tolerance(log_sigma: Tensor, state: Tensor) -> Tensor:
            units = torch.ones_like(state)
            units[:, :dim] = log_sigma.exp()[:, None]
            if self._space.is_compact:
                # No position there is uncertain by more than about a radian.
                return TOLERANCE * units.clamp(max=1)
            if probes is not None:
                # The probes' own error is far larger.
                units[:, dim:] = dim
            return TOLERANCE * units + _RELATIVE_TOLERANCE * state.abs()

        return solve(rate, state, start, end, tolerance, _MAX_STEP, partial(rate, with_divergence=False))

    def _score_and_divergence(
        self, x: Tensor, conditions: dict[str, Tensor], probes: Tensor | None, rows: Tensor
    ) -> tuple[Tensor, Tensor]:
        """W s (n, d), and div(W s) in one column, or its estimate by each probe."""
        expansion = paths.expand(self._energy, self._shaped(x), **conditions)
        score = self._along_domain(x, -expansion.gradient)
        if probes is not None:
            return score, -expansion.form(probes[:, rows]).T
        if self._domain is None:
            return score, -expansion.trace()[:, None]
        # The second term of Hyvärinen's loss is 2 div(W s).
        _, curvature = self._domain.terms(Hyvarinen(), x, expansion, ExactTrace())
        return score, curvature[:, None] / 2

    def _along_domain(self, x: Tensor, score: Tensor) -> Tensor:
        if self._domain is None:
            return score
        return self._domain.tangent(x, score)

    def _shaped(self, x: Tensor) -> Tensor:
        return x.reshape(len(x), *self._starts.shape[1:])


def _require_solved(values: Tensor) -> None:
    failed = int(values.isnan().any(1).sum())
    if failed:
        raise ValueError(
            f"The flow could not be followed for {failed} of {len(values)} rows, as the energy's score is not finite "
            "or jumps there. Check that it is smooth in x and in sigma, and look for extreme values in the rows."
        )
