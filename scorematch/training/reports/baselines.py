"""The simple densities that a run's summary compares its model with."""

import math

import torch
from torch import Tensor, nn

from scorematch.batch import Batch
from scorematch.data.datamodule import TableDataModule
from scorematch.derivatives import paths
from scorematch.derivatives.expansion import Expansion
from scorematch.energies.combinators import AffineEnergy
from scorematch.energies.diffusion.spaces import CompactSpace
from scorematch.energies.gaussian import GaussianEnergy
from scorematch.inference.density import ChartedDensity
from scorematch.inference.normalizer import estimate_constants
from scorematch.rules.diffusion import has_diffusion, space_of
from scorematch.rules.domains import Domain


class GaussianRegression(nn.Module):
    """The maximum-likelihood Gaussian, whose mean is linear in any conditions."""

    def __init__(self, z: Tensor, given: Tensor | None) -> None:
        super().__init__()
        self.classes: Tensor | None = None
        if given is not None:
            if not given.is_floating_point():
                self.classes = given.unique()
            self.slopes = torch.linalg.lstsq(self._design(given), z, driver="gelsd").solution
        residuals = self._residuals(z, given)
        variances, axes = torch.linalg.eigh(torch.atleast_2d(residuals.T.cov(correction=0)))
        # Images may have pixels that never vary.
        variances = variances.clamp(min=1e-10 * float(variances[-1]))
        whitening = (axes * variances.rsqrt()).T
        self.of_residuals = AffineEnergy(GaussianEnergy(z.shape[1]).double(), residuals.mean(0), whitening)
        self._log_height = -float((math.tau * variances).log().sum()) / 2

    @classmethod
    def of(cls, data: TableDataModule) -> "GaussianRegression":
        """The fit to the training rows, in the model's coordinates."""
        return cls(data.preprocessing(data.train.x, data.train.given), data.train.given)

    def _design(self, given: Tensor) -> Tensor:
        """The conditions, with class labels as indicators, and a column of ones."""
        if self.classes is not None:
            given = given[:, None] == self.classes
        return nn.functional.pad(given.double(), (0, 1), value=1.0)

    def _residuals(self, z: Tensor, given: Tensor | None) -> Tensor:
        if given is None:
            return z
        return z - self._design(given) @ self.slopes

    def forward(self, z: Tensor, given: Tensor | None = None) -> Tensor:
        return self.of_residuals(self._residuals(z, given))

    def expand(self, z: Tensor, given: Tensor | None = None) -> Expansion:
        return paths.expand(self.of_residuals, self._residuals(z, given))

    def log_density(self, z: Tensor, given: Tensor | None) -> Tensor:
        return self._log_height - self(z, given)


def baseline_log_probs(data: TableDataModule, rows: Batch) -> tuple[str, Tensor] | None:
    """A baseline's name, and its log density at flat rows in the data's own units. None if there is no baseline."""
    domain = data.domain
    if domain is None or not (domain.is_periodic or domain.normal(rows.x[:1]) is not None):
        steps = data.preprocessing
        log_jacobians = steps.log_det + steps.warp.slopes(rows.x)[0].log().sum(1)
        z = steps(rows.x, rows.given)
        return "fitted Gaussian", GaussianRegression.of(data).log_density(z, rows.given) + log_jacobians
    try:
        log_volume = _log_volume(domain, data.to_model(data.train.x))
    except ValueError:
        # An endless surface has no uniform density.
        return None
    return "uniform density", torch.full_like(rows.x[:, 0], -log_volume)


def _log_volume(domain: Domain, rows: Tensor) -> float:
    if has_diffusion(domain):
        space = space_of(domain, rows[0].numel())
        assert isinstance(space, CompactSpace)
        return space.log_volume
    flat = ChartedDensity(lambda x: 0 * x.flatten(1).sum(1), rows, domain=domain)
    return estimate_constants(flat).only().value
