import pytest
import torch
from torch import nn

import scorematch as sm
from scorematch.derivatives.paths import score

both_paths = pytest.mark.parametrize(
    "wrap", [lambda net: net, lambda net: lambda x: net(x[..., None].prod(-1))], ids=["layerwise", "autograd"]
)


def network():
    return nn.Sequential(nn.Linear(3, 6), nn.LayerNorm(6), nn.SiLU(), nn.Linear(6, 3)).double()


def jacobian(function, x):
    shifts = 1e-6 * torch.eye(x[0].numel(), dtype=x.dtype).view(-1, *x.shape[1:])
    return torch.stack([(function(x + shift) - function(x - shift)).flatten(1) for shift in shifts], 2) / 2e-6


@both_paths
@pytest.mark.parametrize(
    "kernel",
    [sm.Hyvarinen(), sm.LogCosh(), sm.Kernel(lambda x, y: -(1 + (y + x * y.roll(1, 1)).square().sum(1)).sqrt())],
    ids=str,
)
def test_theorem_1_for_a_jacobian_that_is_not_symmetric(kernel, wrap):
    net, x = network(), torch.randn(4, 3, dtype=torch.float64)
    field, loss = sm.ScoreField(wrap(net)), sm.ScoreMatchingLoss(kernel, reduction="none")
    flux = jacobian(lambda x: kernel.gradient(x, net(x)), x)
    expected = kernel(x, net(x)) - (net(x) * kernel.gradient(x, net(x))).sum(1) - flux.diagonal(0, 1, 2).sum(1)
    torch.testing.assert_close(loss(field, x), expected, rtol=1e-6, atol=1e-8)
    with torch.inference_mode():
        torch.testing.assert_close(loss(field, x), expected, rtol=1e-6, atol=1e-8)
    assert torch.autograd.gradcheck(lambda *_: loss(field, x), tuple(net.parameters()), fast_mode=True)


@pytest.mark.parametrize("domain", [None, sm.Positive(), sm.Sphere()], ids=str)
@pytest.mark.parametrize("probes", [None, 2])
def test_a_linear_field_scores_as_its_energy(domain, probes):
    root, x = torch.randn(3, 3), nn.functional.normalize(torch.rand(5, 3))
    results = []
    for model in (sm.ScoreField(lambda x: -x @ (root @ root.T)), lambda x: (x @ root).square().sum(1) / 2):
        trace = sm.HutchinsonTrace(probes, generator=torch.Generator().manual_seed(0)) if probes else None
        results.append(sm.ScoreMatchingLoss(trace=trace, domain=domain)(model, x))
    torch.testing.assert_close(*results)


def test_a_convolutional_field_is_coloured():
    net = nn.Sequential(nn.Conv1d(1, 3, 3, padding=1), nn.Tanh(), nn.Conv1d(3, 1, 3, padding=1)).double()
    field, x = sm.ScoreField(net), torch.randn(2, 1, 20, dtype=torch.float64)
    assert sm.explain_path(field, x).directions == 5
    expected = -jacobian(net, x).diagonal(0, 1, 2)
    torch.testing.assert_close(sm.hessian_diagonal(field, x)[:, 0], expected)
    torch.testing.assert_close(sm.ScoreMatchingLoss().terms(field, x).curvature, -2 * expected.sum(1))


def test_it_learns_a_gaussians_score():
    x, field = 1 + torch.randn(4000, 2) / 2, sm.ScoreField(nn.Linear(2, 2))
    optimizer = torch.optim.LBFGS(field.parameters(), max_iter=40, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        (value := sm.ScoreMatchingLoss()(field, x)).backward()
        return value

    optimizer.step(closure)
    torch.testing.assert_close(score(field, x[:9]), -4 * (x[:9] - 1), rtol=0.1, atol=0.15)


def test_conditions_and_denoising():
    field, x = sm.ScoreField(lambda x, given: given - x), torch.randn(4, 2)
    assert sm.ScoreMatchingLoss()(field, x, given=x) == -4
    values = [
        sm.DenoisingLoss(0.5, generator=torch.Generator().manual_seed(0))(model, x, given=x)
        for model in (field, lambda x, given: (x - given).square().sum(1) / 2)
    ]
    torch.testing.assert_close(*values)


def test_mistakes():
    x, loss = torch.randn(4, 3), sm.ScoreMatchingLoss()
    for net, message in [
        (nn.Linear(3, 1), "shape of x"),
        (lambda x: x - x.mean(0), "interact"),
        (lambda x: x.detach(), "cut off"),
    ]:
        with pytest.raises(ValueError, match=message):
            loss(sm.ScoreField(net), x)
    with pytest.raises(TypeError, match="no energy"):
        sm.ScoreField(nn.Linear(3, 3))(x)
    on_torus = sm.ScoreMatchingLoss(domain=sm.Torus())
    assert on_torus(sm.ScoreField(torch.sin), torch.zeros(2, 3)) == 6
    with pytest.raises(ValueError, match="periodic"):
        on_torus(sm.ScoreField(torch.neg), torch.zeros(2, 3))
