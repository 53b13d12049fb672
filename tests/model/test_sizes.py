import pytest
import torch

import scorematch as sm
from scorematch.inference.normalizer import log_normalizer
from scorematch.inference.sampling import sample

HUGE = 10**10
X = torch.randn(100, 3, generator=torch.Generator().manual_seed(0))
GAP = torch.tensor([[0.0, 0.0, torch.nan]])


@pytest.fixture(autouse=True)
def _cap(memory_limit):
    memory_limit(8 * 10**9)


def test_counts_that_cannot_fit_in_memory_are_refused(wrapped):
    model = wrapped(sm.GaussianEnergy(3), X)
    conditional = wrapped(sm.ConditionalEnergy(sm.GaussianEnergy(4), 1), X, given=torch.rand(100))
    diffusion = wrapped(sm.DiffusionEnergy(300, hidden=[4]), torch.randn(400, 300), diffusion=True)
    jobs = [
        lambda: model.sample(HUGE),
        lambda: model.sample(10**30),
        lambda: model.sample_with_report(10**7 * 2, "hmc"),
        lambda: model.sample(5, "hmc", chains=HUGE),
        lambda: model.impute(GAP, draws=HUGE),
        lambda: conditional.sample(HUGE, given=0.5),
        lambda: diffusion.sample(HUGE),
        lambda: diffusion.log_prob_with_error(torch.zeros(1, 300), probes=HUGE),
        lambda: sample(model.energy, HUGE, X),
        lambda: log_normalizer(model.energy, X, method="ais", particles=HUGE),
        lambda: log_normalizer(model.energy, X, method="ais", temperatures=HUGE),
        lambda: sm.MixtureEnsembleEnergy(3).sample(HUGE),
        lambda: sm.MixtureEnsembleEnergy(3).log_normalizer(HUGE),
    ]
    for job in jobs:
        with pytest.raises(ValueError, match=r"limit is 8\.0 GB"):
            job()
    assert model.sample(10**5).shape == (10**5, 3)
