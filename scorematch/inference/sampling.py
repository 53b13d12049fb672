"""Drawing samples from an energy."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from scorematch import progress
from scorematch.derivatives.paths import Energy
from scorematch.energies.mixtures.rejection import RejectionError, check_draws
from scorematch.energies.protocols import HasMCMCFallback, is_noise_conditional, is_sampleable
from scorematch.hooks import accepts, implements
from scorematch.inference.density import ChartedDensity, given_keyword
from scorematch.inference.diagnostics import effective_sample_size, monitored_count
from scorematch.inference.hamiltonian import Chains
from scorematch.inference.mixing import MAX_R_HAT, MIN_DRAWS, Round, differences_within_pairs, run_until_mixed
from scorematch.inference.rejection import draw_by_rejection, rejection_source
from scorematch.inference.starting import ChainStart, start_at_conditions, start_together
from scorematch.inference.target import Randomness, flat_starts
from scorematch.inputs import evaluating
from scorematch.memory import check_memory
from scorematch.validators import check_count
from scorematch.warning import warn

METHODS = ("auto", "exact", "hmc", "mala", "annealed")
# The limit for the first round. Chains that do not mix double it.
_MAX_LEAPFROG_STEPS = 16
# Enough to undo the error of one reverse-diffusion step between levels that differ by a fifth.
_MOVES_PER_LEVEL = 5
# Fewer chains give too noisy an acceptance rate to tune by, and more add cost to the warm-up.
_MIN_CHAINS = 32
_MAX_CHAINS = 256
# A chain that gives one draw runs for this many autocorrelation times.
_AUTOCORRELATION_TIMES = 6
_MAX_MISSED_MASS = 0.02
# Measured peaks. Exact draws take a few copies of the result. For each statistic that the diagnostics watch, chains
# take so many bytes a draw, and so many a chain.
_EXACT_COPIES = 3
_BYTES_PER_DRAW = 140
_BYTES_PER_CHAIN = 5500
_TOO_FAR_FROM_MIXTURES = (
    "This fit is too far from any mixture for exact draws, so these come from Markov chains. "
    "For exact ones, fit with model=ensemble."
)


@dataclass(frozen=True)
class Report:
    """How the samples were drawn, and how far to trust them. Exact draws have None for what does not apply.

    The flow keeps every draw and has no chains. So its acceptance and R-hat are 1, and its step is one in log σ.

    Attributes:
        method: The method used, never "auto".
        acceptance: The share of proposals accepted after warm-up.
        step_size: The tuned step size, in preconditioned coordinates.
        ess: The effective size of the returned samples, in their worst direction.
        r_hat: The worst split R-hat; for annealing, that of the highest noise level.
        mixed: Whether R-hat is below 1.1.
        missed_mass: None, unless the draws rest on an empirical bound. Then it estimates the share of the mass that
            lies above the bound, which the draws leave out.
    """

    method: str
    acceptance: float | None
    step_size: float | None
    ess: float
    r_hat: float | None
    mixed: bool
    missed_mass: float | None = None

    @classmethod
    def exact(cls, n: int, missed_mass: float | None = None) -> "Report":
        """The report on n exact draws."""
        return cls(
            "exact", acceptance=None, step_size=None, ess=float(n), r_hat=None, mixed=True, missed_mass=missed_mass
        )

    def __str__(self) -> str:
        if self.method in ("exact", "flow"):
            text = f"{self.method}: {self.ess:.0f} independent draws"
            if self.missed_mass is not None:
                text += f" under an empirical bound, which misses about {self.missed_mass:.2%} of the mass"
            return text
        verdict = "mixed" if self.mixed else "not mixed"
        return (
            f"{self.method}: acceptance {self.acceptance:.2f}, step size {self.step_size:.3g}, effective "
            f"sample size {self.ess:.0f}, R-hat {self.r_hat:.3f} ({verdict})"
        )


@dataclass(frozen=True)
class Samples:
    """Draws from a density.

    Attributes:
        values: The draws, of shape (n, *shape).
        report: How they were drawn, and how far to trust them.
    """

    values: Tensor
    report: Report


def sample(
    energy: Energy,
    n: int,
    starts: Tensor,
    method: str = "auto",
    chains: int | None = None,
    warmup: int | None = None,
    generator: torch.Generator | None = None,
) -> Samples:
    """Draw n rows from p ∝ exp(-E), and warn if the chains have not mixed. A module is held in evaluation mode.

    Args:
        energy: Any callable from (B, *shape) to (B,) or (B, 1).
        n: The number of rows to draw.
        starts: Rows (N, *shape) spread like the target, such as training rows. Chains start at a random subset.
        method: "hmc", "mala", "annealed" (Langevin moves down the levels of a noise-conditional energy) or
            "exact" (the energy's own ``sample``). "auto" is the first of exact, annealed and hmc to apply.
        chains: The number of parallel chains. By default n, but from 32 to 256.
        warmup: The iterations spent on tuning. By default 100, and 500 for MALA.
        generator: The source of randomness. Torch's global one by default.

    Returns:
        ``Samples``, with the draws (n, *shape) as ``values`` and the method, acceptance rate, effective sample size
        and R-hat in ``report``.

    Raises:
        ValueError: If the method does not apply to the energy, or the energy is finite at none of the starts.

    Example:
        >>> samples = sample(lambda x: x.square().sum(1) / 2, 500, starts=torch.randn(100, 2))
        >>> samples.values.shape, samples.report.method, samples.report.mixed
        (torch.Size([500, 2]), 'hmc', True)
    """
    return draw(ChartedDensity(energy, starts), n, None, method, chains, warmup, generator)


def draw(
    density: ChartedDensity,
    n: int,
    given: Tensor | None = None,
    method: str = "auto",
    chains: int | None = None,
    warmup: int | None = None,
    generator: torch.Generator | None = None,
) -> Samples:
    """Draw n rows of a density, with or without conditions and a domain. Every draw in the library comes from here.

    ``given`` has one condition for each draw, or is None. The other arguments are those of ``sample``.
    """
    options = _Options.resolve(density, n, method, chains, warmup)
    with torch.no_grad(), evaluating(density.original):
        if options.method == "exact":
            try:
                return _draw_exactly(density.energy, n, given, generator)
            except RejectionError:
                # How many proposals are kept at a condition shows only there.
                if method == "exact":
                    warn(_TOO_FAR_FROM_MIXTURES)
                options = _Options.resolve(density, n, "hmc", chains, warmup)
        random = Randomness(generator, flat_starts(density.starts))
        if given is None:
            z, report = _draw_along_chains(density, n, options, random)
        else:
            z, report = _draw_one_per_chain(density, given, options, random)
        values = density.to_rows(z)
    if not report.mixed:
        _warn_not_mixed(report)
    return Samples(values, report)


def _draw_exactly(energy: Any, n: int, given: Tensor | None, generator: torch.Generator | None) -> Samples:
    source = rejection_source(energy)
    if source is None:
        return Samples(energy.sample(n, generator=generator, **given_keyword(given)), Report.exact(n))
    values, missed_mass = draw_by_rejection(source, n, given, generator)
    if missed_mass is not None and missed_mass > _MAX_MISSED_MASS:
        warn(
            f"These draws rest on an empirical bound, and about {missed_mass:.1%} of the model's mass lies above it, "
            "where they are too rare. To compare, use the method hmc."
        )
    return Samples(values, Report.exact(n, missed_mass))


@dataclass(frozen=True)
class _Options:
    """A sampler's checked options, with the defaults filled in. ``sigmas`` are the noise levels to anneal down."""

    method: str
    chains: int
    warmup: int
    sigmas: Tensor | None

    @classmethod
    def resolve(
        cls, density: ChartedDensity, n: int, method: str, chains: int | None, warmup: int | None
    ) -> "_Options":
        check_count("n", n, 1)
        method = _choose_method(density, method)
        if chains is None:
            chains = min(max(n, _MIN_CHAINS), _MAX_CHAINS)
        if warmup is None:
            warmup = 500 if method == "mala" else 100
        sigmas = None
        if method == "annealed" and is_noise_conditional(density.energy):
            sigmas = density.energy.sigmas.sort(descending=True).values
        chains = check_count("chains", chains, 2)
        row = flat_starts(density.starts)[0]
        if method == "exact":
            check_draws(n, _EXACT_COPIES * row.nbytes)
        else:
            statistics = monitored_count(len(row))
            check_draws(n, _BYTES_PER_DRAW * statistics)
            check_memory(chains * _BYTES_PER_CHAIN * statistics, f"Running {chains:,} chains", "Lower chains.")
        return cls(method, chains, check_count("warmup", warmup, 0), sigmas)

    @property
    def first_sigma(self) -> Tensor | None:
        """The noise level at which the chains start, or None if they do not anneal."""
        if self.sigmas is None:
            return None
        return self.sigmas[0]


def _choose_method(density: ChartedDensity, method: str) -> str:
    """The method to use when this one is asked for."""
    energy = density.energy
    if density.starts_given is None:
        has_exact = is_sampleable(energy)
    else:
        takes_given = is_sampleable(energy) and accepts(energy.sample, "given")
        has_exact = takes_given or rejection_source(energy) is not None
    if method == "flow":
        raise ValueError("Only a model that was trained at every noise level has a flow: use the method auto.")
    if method not in METHODS:
        raise ValueError(f"Unknown sampling method {method!r}: use one of {', '.join(METHODS)}.")
    if method in ("exact", "annealed") and density.domain is not None:
        raise ValueError(f"The method {method} draws from all of space, not from {density.domain}: use auto.")
    if method == "annealed" and not is_noise_conditional(energy):
        raise ValueError("Annealed sampling needs a noise-conditional energy: use the method auto or hmc.")
    if method == "exact" and not has_exact:
        if not (implements(energy, HasMCMCFallback) and energy.chains_stand_in):
            raise ValueError("This energy has no exact sampler: use the method auto or hmc.")
        warn(_TOO_FAR_FROM_MIXTURES)
        return "hmc"
    if method != "auto":
        return method
    if has_exact:
        return "exact"
    if is_noise_conditional(energy):
        return "annealed"
    if density.chart.has_walls:
        # Long trajectories mostly end beyond a wall, and are rejected.
        return "mala"
    return "hmc"


def _draw_along_chains(density: ChartedDensity, n: int, options: _Options, random: Randomness) -> tuple[Tensor, Report]:
    """All chains have the same density, so each gives several draws, spaced evenly over the last round."""
    chains = _warmed_up(start_together(density, options.chains, options.first_sigma, random), options, random)
    per_chain = math.ceil(n / options.chains)
    length = max(MIN_DRAWS, 2 * per_chain)
    spacing = length // per_chain
    chosen = length - 1 - spacing * torch.arange(per_chain, device=chains.x.device)

    def effective_size(run: Round) -> float:
        return effective_sample_size(run.statistics[chosen]) * n / (per_chain * options.chains)

    last = run_until_mixed(chains, length, is_enough=lambda run: effective_size(run) >= n / 2)
    report = Report(options.method, last.acceptance, chains.step_size, effective_size(last), last.r_hat, last.mixed)
    z = last.positions[chosen].flatten(0, 1)[:n]
    if options.sigmas is None:
        return z, report
    # Spare rows keep annealing's tuning steady when n is small.
    chains.place(chains.target, torch.cat([z, chains.x])[: max(n, _MIN_CHAINS)])
    report = _anneal(chains, options.sigmas, report)
    return chains.x[:n], report


def _draw_one_per_chain(
    density: ChartedDensity, given: Tensor, options: _Options, random: Randomness
) -> tuple[Tensor, Report]:
    """Each draw has a density of its own, so it is the end of a chain of its own.

    Pairs of pilot chains, each pair at one condition, tune the moves and show how many moves a chain needs.
    """
    n = len(given)
    pairs = random.rows(given, max(2, options.chains // 2))
    pilot = start_at_conditions(density, torch.cat([pairs, pairs]), options.first_sigma, random)
    chains = _warmed_up(pilot, options, random)
    last = run_until_mixed(chains, jump=pilot.jump, watch=differences_within_pairs)
    report = Report(options.method, last.acceptance, chains.step_size, float(n), last.r_hat, last.mixed)
    autocorrelation_time = last.moves * len(pairs) / effective_sample_size(last.statistics)
    moves = min(math.ceil(_AUTOCORRELATION_TIMES * autocorrelation_time), 2 * last.moves)

    # Spare rows keep annealing's tuning steady when n is small.
    spare = given[:1].expand(max(0, _MIN_CHAINS - n), *given.shape[1:])
    start = start_at_conditions(density, torch.cat([given, spare]), options.first_sigma, random)
    chains.place(start.target, start.x)
    with progress.delayed_bar("Drawing", "move", moves) as bar:
        for _ in range(moves):
            start.jump(chains)
            chains.advance()
            bar.update()
    if options.sigmas is not None:
        report = _anneal(chains, options.sigmas, report)
    return chains.x[:n], report


def _warmed_up(start: ChainStart, options: _Options, random: Randomness) -> Chains:
    max_leapfrog_steps = 1 if options.method == "mala" else _MAX_LEAPFROG_STEPS
    chains = Chains(start.target, start.x, random, max_leapfrog_steps)
    chains.warm_up(options.warmup)
    return chains


def _anneal(chains: Chains, sigmas: Tensor, report: Report) -> Report:
    """Take each chain from the highest noise level down through the others, and update the report."""
    chains.max_leapfrog_steps = 1
    accepted = []
    for high, low in pairwise(sigmas.to(chains.x)):
        # A step of the reverse diffusion keeps each mode's share at levels where Langevin moves no longer cross.
        removed_variance = high**2 - low**2
        noise = removed_variance.sqrt() * low / high * chains.random.normal(*chains.x.shape)
        chains.place(chains.target.at(sigma=low), chains.x - removed_variance * chains.gradient + noise)
        accepted += [chains.advance(tuning_rate=1.0) for _ in range(_MOVES_PER_LEVEL)]
    if not accepted:
        return report
    return replace(report, acceptance=sum(accepted) / len(accepted), step_size=chains.step_size)


def _warn_not_mixed(report: Report) -> None:
    remedy = "If there is only one mode, use the method hmc with a longer warmup."
    if report.method == "annealed":
        remedy = "Train with a larger sigma_max, so that the highest noise level joins the modes."
    warn(
        f"The chains have not mixed (R-hat {report.r_hat:.2f}, above {MAX_R_HAT}). They move slowly or sit "
        "in separate modes, whose weights in the samples then come from the starting rows (for a fitted "
        f"model, the training data) and not from the energy. {remedy}"
    )
