"""The mean energy of many mixtures that EM fits."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from scorematch import progress
from scorematch.derivatives import paths
from scorematch.derivatives.algebra import SumExpansion
from scorematch.derivatives.expansion import Expansion
from scorematch.energies.mixtures import rejection
from scorematch.energies.mixtures.mixture import MixtureEnergy, check_table, choose
from scorematch.energies.mixtures.rejection import MIN_ACCEPTANCE, Bound, Proposals, RejectionSampler
from scorematch.energies.mixtures.stacking import choose_kinds, fit_kind
from scorematch.validators import check_count

# The most EM steps in a fit that only serves to compare sizes and tails.
_TRIAL_STEPS = 16
# Fits of one kind are compared on this many training rows.
_PROBE_ROWS = 1000
# A fit is stuck if it is less likely than the median fit by this many standard errors.
_STUCK_STANDARD_ERRORS = 4
# Two fits are the same if the difference of their energies has a smaller standard deviation than this, in nats.
_SAME_FIT_TOLERANCE = 5e-3
# The number of proposals from which ``initialize`` estimates the acceptance rate.
_ACCEPTANCE_PROPOSALS = 2000


class PooledDraws(NamedTuple):
    """Draws from the pool q = Σ_m w_m p_m of an ensemble's members."""

    draws: Tensor
    """Of shape (N, d)."""
    energies: Tensor
    """The ensemble's energy at each draw, of shape (N,)."""
    log_densities: Tensor
    """log q at each draw, of shape (N,). With conditions it is log q(x | c) + Σ_m w_m log p_m(c), which keeps the
    bound on the ratios."""


class MixtureEnsembleEnergy(nn.Module):
    """The mean energy of many Gaussian and Student-t mixtures p_m, plus a small network c.

        E(x) = c(x) - Σ_m w_m log p_m(x)

    One mixture has a poor Hyvärinen loss, since its gradient jumps at the borders between components. Those
    borders move with EM's random start, and the loss is convex in the energy, so the mean does far better.
    ``initialize`` cross-validates sizes and tails, shares out the members among them by the Hyvärinen loss of
    their mean, and fits each by EM. Only the correction c, which starts at 0 and stays within ±1, is left to train.

    The weights sum to 1, so Jensen's inequality gives exp(-E) ≤ e Σ_m w_m p_m. Hence the density is integrable, and
    the pool Σ_m w_m p_m serves as a proposal for exact draws and for the normalising constant.

    Args:
        dim: The number of columns, d.
        members: The number of EM fits to average. The costs of fitting and evaluating grow with it.
        max_components: The largest mixture to try. A large one also needs 40 rows for each component.
        steps: The most EM steps in one fit.
        correction: The widths of the correction's hidden layers. With none, there is nothing to train.

    Attributes:
        weights: The weights w_m, of shape (M,). Poor fits are dropped and equal ones merged, so M ≤ ``members``.

    Example:
        >>> energy = MixtureEnsembleEnergy(1, members=2, max_components=2, steps=3)
        >>> x = torch.cat([torch.randn(100, 1) - 9, torch.randn(300, 1) + 9])
        >>> energy.initialize(x)
        >>> abs((energy.sample(4000) < 0).float().mean().item() - 0.25) < 0.05
        True
        >>> energy(x).shape, energy.expand(x).gradient.shape
        (torch.Size([400]), torch.Size([400, 1]))
    """

    acceptance: Tensor
    weights: Tensor
    degrees: Tensor

    def __init__(
        self,
        dim: int,
        members: int = 24,
        max_components: int = 128,
        steps: int = 30,
        correction: Sequence[int] = (64, 64),
    ) -> None:
        super().__init__()
        self.dim = dim
        self.members = check_count("members", members)
        self.max_components = check_count("max_components", max_components)
        self.steps = check_count("steps", steps)
        # The leading columns, which are not conditions.
        self._modelled_columns = dim
        self.register_buffer("weights", torch.ones(1))
        self.register_buffer("acceptance", torch.ones(()))
        self._set_members([MixtureEnergy(dim, 1)], [1.0])
        self.correction: nn.Sequential | None = None
        if len(correction):
            # EM gets the same random starts with or without a correction, and so inside a stack as alone.
            with torch.random.fork_rng(devices=[]):
                self.correction = _bounded_network(dim, correction)

    def condition_on(self, count: int) -> None:
        """Leave the last columns out of the loss that chooses sizes and tails. ``ConditionalEnergy`` calls this.

        Args:
            count: The number of those columns, which are conditions.

        Example:
            >>> MixtureEnsembleEnergy(3).condition_on(1)
        """
        self._modelled_columns = self.dim - count

    def parts(self) -> list[nn.Module]:
        """The energies that are summed.

        Returns:
            The mixtures, in the order of ``weights``, and then the correction if there is one.

        Example:
            >>> [type(part).__name__ for part in MixtureEnsembleEnergy(2).parts()]
            ['MixtureEnergy', 'Sequential']
        """
        parts = list(self.mixtures)
        if self.correction is not None:
            parts.append(self.correction)
        return parts

    def forward(self, x: Tensor) -> Tensor:
        """The energy of each row.

        Args:
            x: Rows, of shape (B, d).

        Returns:
            E(x), of shape (B,).
        """
        return self.member_energies(x) @ self.weights + self._correction(x)

    def member_energies(self, x: Tensor) -> Tensor:
        """The energy of each row under each mixture.

        Args:
            x: Rows, of shape (B, d).

        Returns:
            -log p_m(x), of shape (B, M).

        Example:
            >>> MixtureEnsembleEnergy(2).member_energies(torch.zeros(5, 2)).shape  # It starts with one member.
            torch.Size([5, 1])
        """
        return torch.stack([mixture(x) for mixture in self.mixtures], 1)

    def _correction(self, x: Tensor) -> Tensor:
        if self.correction is None:
            return x.new_zeros(x.shape[0])
        return self.correction(x)[:, 0]

    def expand(self, x: Tensor) -> Expansion:
        """The energy's derivatives, from those of its parts.

        Args:
            x: Rows, of shape (B, d).

        Returns:
            The gradient and the Hessian's traces at those rows.
        """
        weights = self.weights
        if self.correction is not None:
            weights = torch.cat([weights, weights.new_ones(1)])
        return SumExpansion([paths.expand(part, x) for part in self.parts()], weights)

    @torch.no_grad()
    def initialize(self, train: Tensor, val: Tensor | None = None) -> None:
        """Choose the mixtures by cross-validation within the training rows, and fit them by EM.

        Args:
            train: The training rows, of shape (N, d).
            val: Not used, so that those rows can later judge the correction fairly.

        Raises:
            ValueError: If there are fewer than two rows, or they have another width or are not finite.
        """
        check_table(train, self.dim)
        x = train.cpu().double()
        probe_rows = x[torch.randperm(len(x))[:_PROBE_ROWS]]
        with progress.bar("EM: trying sizes and tails", "kind") as bar:
            trial_steps = min(self.steps, _TRIAL_STEPS)
            kinds = choose_kinds(x, self.members, self.max_components, trial_steps, self._modelled_columns, bar.update)

        mixtures: list[MixtureEnergy] = []
        weights: list[float] = []
        with progress.bar("EM: fitting the members", "member", self.members) as bar:
            for kind, count in kinds.items():
                fits = []
                for _ in range(count):
                    fits.append(fit_kind(kind, x, self.steps))
                    bar.update()
                shares = _shares_of_good_fits(torch.stack([fit(probe_rows) for fit in fits]))
                for index, share in shares.items():
                    mixtures.append(fits[index])
                    weights.append(share * count / self.members)
        self._set_members(mixtures, weights)
        # Without a correction the bound on the ratios is 1, so the normalising constant is the acceptance rate.
        log_normalizer, _ = self.log_normalizer(_ACCEPTANCE_PROPOSALS)
        self.acceptance.fill_(math.exp(log_normalizer))

    @property
    def exact_draws(self) -> bool:
        """Whether the members agree well enough for ``sample``. On small, wide tables they may not."""
        return bool(self.acceptance >= MIN_ACCEPTANCE)

    def sample(self, n: int, generator: torch.Generator | None = None) -> Tensor:
        """Exact, independent draws, by rejection from the pool of the members.

        Args:
            n: The number of draws.
            generator: The source of randomness. It defaults to torch's global one.

        Returns:
            The draws, of shape (n, d).

        Raises:
            ValueError: If ``exact_draws`` is false.
        """
        if not self.exact_draws:
            raise ValueError(
                f"Rejection would keep only {self.acceptance:.1e} of this ensemble's proposals. "
                "Sample with method='hmc' instead."
            )
        return self._rejection_sampler(None, 0).sample(n, generator).values

    def log_normalizer(self, n: int = 20_000, generator: torch.Generator | None = None) -> tuple[float, float]:
        """Estimate the normalising constant by importance sampling from the pool, whose ratios are bounded.

        Args:
            n: The number of draws from the pool.
            generator: The source of randomness. It defaults to torch's global one.

        Returns:
            log ∫ exp(-E), and its standard error.

        Example:
            >>> value, standard_error = MixtureEnsembleEnergy(2).log_normalizer(100)
            >>> abs(value) < 1e-6  # One member alone is normalised.
            True
        """
        # Each draw is held with its energy under every member, in a few copies.
        rejection.check_draws(n, 3 * (self.dim + len(self.weights)) * self.weights.element_size())
        return rejection.log_normalizer(self._propose, n, generator)

    def importance_normalizer(self, generator: torch.Generator | None = None) -> tuple[float, float] | None:
        """Estimate the normalising constant, if the members agree well enough for that.

        Args:
            generator: The source of randomness. It defaults to torch's global one.

        Returns:
            The result of ``log_normalizer``, or None if ``exact_draws`` is false.

        Example:
            >>> value, standard_error = MixtureEnsembleEnergy(2).importance_normalizer()
        """
        if not self.exact_draws:
            return None
        return self.log_normalizer(generator=generator)

    def _rejection_sampler(self, condition: Tensor | None, pilot_size: int) -> RejectionSampler:
        # The correction lowers the energy by at most 1, and by nothing while its last layer is still 0.
        log_bound = 0.0
        if self.correction is not None and cast(nn.Linear, self.correction[-2]).weight.any():
            log_bound = 1.0
        bound = Bound(log_bound, max(float(self.acceptance), MIN_ACCEPTANCE) / math.exp(log_bound))
        return RejectionSampler(partial(self._propose, condition=condition), bound)

    def _propose(self, n: int, generator: torch.Generator | None, condition: Tensor | None = None) -> Proposals:
        pool = self._draw_from_pool(n, generator, condition)
        return Proposals(pool.draws, -pool.energies - pool.log_densities)

    @torch.no_grad()
    def _draw_from_pool(self, n: int, generator: torch.Generator | None, last: Tensor | None = None) -> PooledDraws:
        """One evaluation of the members gives both the energy and the pool's density. A stack uses this too.

        ``last`` fixes the last k columns, to one condition (k,) or to one for each draw (n, k). The pool is then
        Σ_m w_m p_m(x | c).
        """
        log_weights = self.weights.log()
        if last is None:
            draws = self.pooled_draws(n, generator)
        else:
            last = torch.atleast_2d(last).to(self.weights)
            draws = self._pooled_draws_given(last.expand(n, -1), generator)
            marginals = torch.stack([mixture.marginal_log_prob(last) for mixture in self._members], 1)
            log_weights = log_weights - marginals + (marginals @ self.weights)[:, None]
        member_energies = self.member_energies(draws)
        energies = member_energies @ self.weights + self._correction(draws)
        return PooledDraws(draws, energies, (log_weights - member_energies).logsumexp(1))

    def _pooled_draws_given(self, last: Tensor, generator: torch.Generator | None) -> Tensor:
        labels = choose(self.weights, len(last), generator)
        draws = last.new_empty(len(last), self.dim)
        for label in labels.unique().tolist():
            chosen = labels == label
            draws[chosen] = self._members[label]._sample_given(last[chosen], generator)
        return draws

    @property
    def _members(self) -> list[MixtureEnergy]:
        return cast(list[MixtureEnergy], list(self.mixtures))

    def pooled_draws(self, n: int, generator: torch.Generator | None) -> Tensor:
        """Draws from the pool Σ_m w_m p_m, which is wider than the ensemble's own density.

        Args:
            n: The number of draws.
            generator: The source of randomness, or None for torch's global one.

        Returns:
            The draws, of shape (n, d).

        Example:
            >>> MixtureEnsembleEnergy(2).pooled_draws(5, None).shape
            torch.Size([5, 2])
        """
        labels = choose(self.weights, n, generator)
        draws = self.weights.new_empty(n, self.dim)
        for label, mixture in enumerate(self._members):
            chosen = labels == label
            draws[chosen] = mixture.sample(int(chosen.sum()), generator)
        return draws

    def _set_members(self, mixtures: list[MixtureEnergy], weights: list[float]) -> None:
        self.mixtures = nn.ModuleList(mixtures).to(self.weights).requires_grad_(False)
        self.weights = self.weights.new_tensor(weights)
        # The state dict must say what each member is. A Gaussian is stored as infinite degrees of freedom.
        degrees = [mixture.degrees or math.inf for mixture in mixtures]
        self.register_buffer("degrees", self.weights.new_tensor(degrees))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """Make members of the stored number and kinds first, so that their weights have somewhere to go."""
        stored = state_dict.get(prefix + "degrees")
        if stored is not None and stored.tolist() != self.degrees.tolist():
            degrees = [None if math.isinf(value) else value for value in stored.tolist()]
            self._set_members([MixtureEnergy(self.dim, 1, value) for value in degrees], [0.0] * len(degrees))
        super()._load_from_state_dict(state_dict, prefix, *args)


def _shares_of_good_fits(energies: Tensor) -> dict[int, float]:
    """The share of each fit that is worth keeping, from the fits' energies (M, N) on the same rows.

    A fit that is clearly less likely than the median one is stuck in a poor optimum, and is dropped. Fits
    that reached the same optimum are merged, which makes the ensemble cheaper to evaluate.
    """
    median_fit = energies.mean(1).median(0).indices
    excess = energies - energies[median_fit]
    is_stuck = excess.mean(1) > _STUCK_STANDARD_ERRORS * excess.std(1) / math.sqrt(energies.shape[1])
    counts: Counter[int] = Counter()
    for index in (~is_stuck).nonzero()[:, 0].tolist():
        twins = (kept for kept in counts if (energies[kept] - energies[index]).std() < _SAME_FIT_TOLERANCE)
        counts[next(twins, index)] += 1
    return {index: count / counts.total() for index, count in counts.items()}


def _bounded_network(dim: int, hidden: Sequence[int]) -> nn.Sequential:
    """An MLP with values in (-1, 1) that starts at 0."""
    if not all(isinstance(width, int) and width > 0 for width in hidden):
        raise ValueError(f"correction must be a list of positive widths, such as [64, 64], not {hidden!r}.")
    layers: list[nn.Module] = []
    for inputs, outputs in pairwise([dim, *hidden]):
        layers += [nn.Linear(inputs, outputs), nn.SiLU()]
    last = nn.Linear(hidden[-1], 1, bias=False)
    nn.init.zeros_(last.weight)
    return nn.Sequential(*layers, last, nn.Tanh())
