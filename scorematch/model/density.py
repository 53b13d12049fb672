"""What a fitted model keeps between calls for samples, normalising constants, gaps and anomalies."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from scorematch.inference.density import ChartedDensity
from scorematch.inference.normalizer import Estimates, estimate_constants
from scorematch.rules.domains import Domain

# Evaluation asks for the same conditions' constants a few times in a row, but a server must not keep them all.
_MAX_CACHED = 16

Helper = TypeVar("Helper")


class DensityCache:
    """The charts, proposals and constants of an energy with its weights as they are now, in its own coordinates."""

    def __init__(self, energy: nn.Module, starts: Tensor, starts_given: Tensor | None, domain: Domain | None) -> None:
        self._energy = energy
        self._starts = starts
        self._starts_given = starts_given
        self._domain = domain
        self._weights = [tensor.clone() for tensor in _tensors(energy)]
        self._constants: dict[bytes, Estimates] = {}
        self._helpers: dict[Callable[..., Any], Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Leave the charts out of a pickle. A user's may hold lambdas, and they are quick to make again."""
        return {name: value for name, value in vars(self).items() if not isinstance(value, ChartedDensity)}

    def is_valid_for(self, energy: nn.Module, starts: Tensor, domain: Domain | None) -> bool:
        """Whether these are the objects that the cache was made for, and the energy's weights have not changed."""
        if energy is not self._energy or starts is not self._starts or domain is not self._domain:
            return False
        weights = _tensors(energy)
        return len(weights) == len(self._weights) and all(map(_same, self._weights, weights))

    def kept(self, make: Callable[..., Helper], *arguments: Any) -> Helper:
        """``make(*arguments)``, which is called only once for these weights."""
        if make not in self._helpers:
            self._helpers[make] = make(*arguments)
        return self._helpers[make]

    @cached_property
    def for_chains(self) -> ChartedDensity:
        """The density to draw from."""
        return ChartedDensity(self._energy, self._starts, self._starts_given, self._domain, for_chains=True)

    @cached_property
    def for_integrals(self) -> ChartedDensity:
        """The density to integrate."""
        return ChartedDensity(self._energy, self._starts, self._starts_given, self._domain)

    @torch.no_grad()
    def log_normalizers(self, given: Tensor | None, exact: bool) -> Estimates:
        """One constant for each row of conditions, or the only one. ``exact`` trusts the energy's ``log_prob``."""
        if given is None:
            return self._cached(b"", None, exact)
        if self._starts_given is None:
            raise ValueError("The model was fitted without conditions, so it takes no given=.")
        distinct, positions = given.unique(dim=0, return_inverse=True)
        key = distinct.cpu().double().numpy().tobytes()
        values, errors, method = self._cached(key, distinct, exact)
        return Estimates(values[positions], errors[positions], method)

    def _cached(self, key: bytes, given: Tensor | None, exact: bool) -> Estimates:
        if key in self._constants:
            return self._constants[key]
        if exact:
            found = estimate_constants(self.for_integrals, given, methods=["exact"])
        else:
            # A fixed seed gives a model the same log_prob in every process.
            generator = torch.Generator(self._starts.device).manual_seed(0)
            found = estimate_constants(self.for_integrals, given, generator)
        entries = [*self._constants.items(), (key, found)]
        self._constants = dict(entries[-_MAX_CACHED:])
        return found


def _tensors(energy: nn.Module) -> list[Tensor]:
    return [tensor.detach() for tensor in (*energy.parameters(), *energy.buffers())]


def _same(old: Tensor, new: Tensor) -> bool:
    return old.device == new.device and old.dtype == new.dtype and torch.equal(old, new)
