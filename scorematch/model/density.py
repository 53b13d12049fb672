"""Samples and normalising constants of a trained energy, in its own coordinates, by the method that suits it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from scorematch.energies.conditional import FixedGiven, takes_given
from scorematch.energies.inputs import evaluating
from scorematch.energies.protocols import OwnNormalizer, is_sampleable
from scorematch.inference import normalizer, sampling
from scorematch.inference.conditional import Estimates, Family
from scorematch.inference.normalizer import Estimate
from scorematch.inference.sampling import Samples
from scorematch.rules.domains import Domain

# Evaluation asks for the same conditions' constants a few times in a row, and a server must not keep them all.
_REMEMBERED = 16
_STARTS_A_CONDITION = 256


@dataclass
class Density:
    """exp(-E) / Z with the weights as they are now. Each constant is computed once, from a fixed seed."""

    energy: nn.Module
    starts: Tensor
    starts_given: Tensor | None
    domain: Domain | None
    _constants: dict[bytes, Estimates] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._state = [tensor.clone() for tensor in self._tensors()]

    def _tensors(self) -> list[Tensor]:
        return [tensor.detach() for tensor in (*self.energy.parameters(), *self.energy.buffers())]

    def describes(self, energy: nn.Module, starts: Tensor, domain: Domain | None) -> bool:
        now = self._tensors()
        unchanged = len(now) == len(self._state) and all(map(_same, self._state, now))
        return energy is self.energy and starts is self.starts and domain is self.domain and unchanged

    @cached_property
    def _family(self) -> Family:
        if self.starts_given is None:
            raise ValueError("The model was fitted without conditions, so it takes no given=.")
        return Family(self.energy, self.starts, self.starts_given)

    def _estimate(self, exact: bool) -> Estimate:
        energy, generator = self.energy, torch.Generator(self.starts.device).manual_seed(0)
        if self.domain is not None:
            from scorematch.inference.domains import log_normalizer_on

            return log_normalizer_on(self.domain, energy, self.starts, generator)
        wide = self.starts[0].numel() > 2
        if not exact and wide and isinstance(energy, OwnNormalizer):
            own = energy.importance_normalizer(generator)
            if own is not None:
                return Estimate(*own, "importance")
        method = "exact" if exact else "ais" if wide else "quadrature"
        return normalizer.log_normalizer(energy, self.starts, generator, method)

    @torch.no_grad()
    def log_normalizers(self, given: Tensor | None, exact: bool) -> Estimates:
        """One constant for each row of conditions, or the only one."""
        distinct, places = (None, slice(None)) if given is None else given.unique(dim=0, return_inverse=True)
        key = b"" if distinct is None else distinct.cpu().double().numpy().tobytes()
        if key not in self._constants:
            with evaluating(self.energy):
                found = self._estimates(distinct, exact)
            self._constants = dict([*self._constants.items(), (key, found)][-_REMEMBERED:])
        values, errors, method = self._constants[key]
        return Estimates(values[places], errors[places], method)

    def _exact_constants(self, given: Tensor) -> Estimates:
        energy: Any = self.energy
        x = self.starts[self._family.near(given, 1)[:, 0]]
        values = (-energy(x, given=given).reshape(-1) - energy.log_prob(x, given=given).reshape(-1)).double()
        return Estimates(values, torch.zeros_like(values), "exact")

    def _estimates(self, given: Tensor | None, exact: bool) -> Estimates:
        if given is not None and self.domain is None:
            return self._exact_constants(given) if exact else self._family.log_normalizers(given)
        found = [self._estimate(exact)] if given is None else [self._at(c)._estimate(False) for c in given.split(1)]
        pairs = [[one.value, one.standard_error] for one in found]
        values, errors = torch.tensor(pairs, dtype=torch.float64, device=self.starts.device).T
        return Estimates(values, errors, found[0].method)

    def _at(self, given: Tensor) -> "Density":
        near = self._family.near(given, _STARTS_A_CONDITION)[0]
        return Density(FixedGiven(self.energy, given), self.starts[near], None, self.domain)

    def sample(
        self,
        n: int,
        given: Tensor | None,
        method: str,
        generator: torch.Generator | None,
        chains: int | None = None,
        warmup: int | None = None,
    ) -> Samples:
        """n draws, with one row of ``given`` for each if there are conditions."""
        energy = self.energy
        if given is None and self.domain is None:
            return sampling.sample(energy, n, self.starts, method, chains, warmup, generator)
        if given is None and self.domain is not None:
            from scorematch.inference.domains import sample_on

            return sample_on(self.domain, energy, n, self.starts, method, chains, warmup, generator)
        assert given is not None
        if self.domain is None:
            exact = is_sampleable(energy) and takes_given(energy.sample)
            with torch.no_grad(), evaluating(energy):
                return self._family.sample(
                    given, sampling.Plan.make(energy, n, method, chains, warmup, exact), generator
                )
        distinct, places = given.unique(dim=0, return_inverse=True)
        counts = places.bincount().tolist()
        groups = [
            self._at(one).sample(count, None, method, generator, chains, warmup)
            for one, count in zip(distinct.split(1), counts, strict=True)
        ]
        values = torch.cat([group.values for group in groups])[places.argsort(stable=True).argsort()]
        worst = max((group.report for group in groups), key=lambda report: report.r_hat or 0.0)
        return Samples(values, replace(worst, ess=sum(group.report.ess for group in groups)))


def _same(old: Tensor, new: Tensor) -> bool:
    return old.device == new.device and old.dtype == new.dtype and torch.equal(old, new)
