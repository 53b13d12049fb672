from functools import partial

import pytest
import torch
from torch.nn import functional

from scorematch.derivatives.activations import TABLE

OPTIONS = [
    ("softplus", {"beta": 3.0, "threshold": 4.0}),
    ("gelu", {"approximate": "tanh"}),
    ("celu", {"alpha": 0.5}),
]
RESTRICTED = {"sqrt", "rsqrt", "log", "log1p", "asin", "atanh", "lgamma"}


@pytest.mark.parametrize(("name", "options"), [(name, {}) for name in TABLE] + OPTIONS)
def test_jet_is_pytorchs_function_and_its_derivatives(name, options):
    module = TABLE[name].module
    function = partial(getattr(torch, name), **options) if module is None else module(**options)
    low, high = (0.1, 0.9) if name in RESTRICTED else (-25, 25)
    z = torch.linspace(low, high, 200, dtype=torch.float64, requires_grad=True)
    expected = function(z)
    jet = list(TABLE[name].jet(z.detach(), **options))
    assert len(jet) == 4
    for found in jet:
        torch.testing.assert_close(found, expected, rtol=1e-10, atol=1e-12)
        (expected,) = torch.autograd.grad((expected + 0 * z**4).sum(), z, create_graph=True)


@pytest.mark.parametrize(("name", "options"), [(name, {}) for name in TABLE if TABLE[name].module] + OPTIONS)
def test_jet_is_finite_far_out_in_float32(name, options):
    z = functional.pad(torch.tensor([-1e6, -1e4, -100.0, 100.0, 1e4, 1e6]), (0, 1))
    for single, double in zip(*(TABLE[name].jet(t, **options) for t in (z, z.double())), strict=True):
        torch.testing.assert_close(single, double.float())
