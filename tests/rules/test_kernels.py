"""The kernels against Theorem 1's divergence form, worked out symbolically or to 60 digits."""

import functools
import math
import pickle

import mpmath
import pytest
import sympy
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from scorematch.derivatives.traces import HutchinsonTrace
from scorematch.rules.divergence import divergence
from scorematch.rules.domains import Positive
from scorematch.rules.kernels import Hyvarinen, Kernel, LogCosh, RadialKernel
from scorematch.rules.loss import ScoreMatchingLoss

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# Each formula takes its functions from m, which is torch, sympy or mpmath.
PROFILES = {
    "hyvarinen": lambda m, t: -(t**2),
    "log cosh": lambda m, t: -m.log(m.cosh(t)),
    "wide log cosh": lambda m, t: -6.25 * m.log(m.cosh(t / 2.5)),
    "pseudo-huber": lambda m, t: 1 - m.sqrt(1 + t**2),
    "cubic": lambda m, t: -(t**2) - t**3,
    "quartic": lambda m, t: -(t**4),
}
RADIAL = [
    ("hyvarinen", Hyvarinen()),
    ("log cosh", LogCosh()),
    ("wide log cosh", LogCosh(2.5)),
    *((name, RadialKernel(functools.partial(psi, torch))) for name, psi in PROFILES.items()),
    ("log cosh", RadialKernel(lambda t: math.log(2) - t.abs() - torch.log1p(torch.exp(-2 * t.abs())))),
]
GENERAL = {
    "weighted": lambda m, x, y: -(1 + x[0] ** 2) * y[0] ** 2 - (y[1] - m.sin(x[0]) * y[0]) ** 2 + x[1] * y[1],
    "saturating": lambda m, x, y: -m.sqrt(1 + (2 + m.cos(x[1])) * y[0] ** 2 + (y[1] + x[0] * x[1]) ** 2),
    "linear in y": lambda m, x, y: x[0] * x[1] * y[0] + y[1],
}
ENERGIES = {
    "banana": lambda m, x: x[0] ** 4 / 4 + (x[1] - x[0] ** 2) ** 2 / 2,
    "two modes": lambda m, x: -m.log(m.exp(-(x[0] ** 2) - x[1] ** 2) + m.exp(-((x[0] - x[1] - 1) ** 2) - x[1] ** 2)),
    "network": lambda m, x: 3 * m.tanh(2 * m.tanh(x[0] - x[1] / 2) - m.tanh(x[1] + 1)),
}
POINTS = [[0.3, -0.7], [-1.2, 0.4], [1.5, 1.1]]


def torch_energy(name):
    if name != "network":
        return lambda x: ENERGIES[name](torch, x.T)
    net = nn.Sequential(nn.Linear(2, 2), nn.Tanh(), nn.Linear(2, 1, False), nn.Tanh(), nn.Linear(1, 1, False))
    values = torch.tensor([1, -0.5, 0, 1, 0, 1, 2, -1, 3], dtype=torch.float64)
    nn.utils.vector_to_parameters(values, net.parameters())
    return net


X, Y = sympy.symbols("x:2"), sympy.symbols("y:2")
ORDERS = [(0,), (1,), (0, 0), (0, 1), (1, 1)]


def derivatives(expression):
    return [expression.diff(*(X[i] for i in order)) for order in ORDERS]


@functools.cache
def rule(name):
    """k(x, ∇log p) - div[p ∇_y k(x, ∇log p)] / p as the paper writes it, given x and log p's derivatives."""
    k = GENERAL[name](sympy, X, Y) if name in GENERAL else PROFILES[name](sympy, sympy.sqrt(Y[0] ** 2 + Y[1] ** 2))
    log_p = sympy.Function("log_p")(*X)
    p, at_score = sympy.exp(log_p), {y: log_p.diff(x) for x, y in zip(X, Y, strict=True)}
    divergence = sum((p * k.diff(y).xreplace(at_score)).diff(x) for x, y in zip(X, Y, strict=True))
    symbols = sympy.symbols("d:5")
    score = (k.xreplace(at_score) - divergence / p).xreplace(dict(zip(derivatives(log_p), symbols, strict=True)))
    # The value of log p is arbitrary, as it cancels.
    return sympy.lambdify([*X, *symbols], score.xreplace({log_p: sympy.S(3)}), "math")


@functools.cache
def density(energy):
    return sympy.lambdify(X, derivatives(-ENERGIES[energy](sympy, X)), "math")


def theorem_1(name, energy):
    return torch.tensor([rule(name)(*x, *density(energy)(*x)) for x in POINTS], dtype=torch.float64)


def scores(kernel, energy, x=None):
    x = torch.tensor(POINTS, dtype=torch.float64) if x is None else x
    return ScoreMatchingLoss(kernel, reduction="none")(energy, x)


@pytest.mark.parametrize("energy", ENERGIES)
@pytest.mark.parametrize(("name", "kernel"), RADIAL)
def test_radial_kernels_agree_with_theorem_1(name, kernel, energy):
    expected = theorem_1(name, energy)
    torch.testing.assert_close(scores(kernel, torch_energy(energy)), expected, rtol=0, atol=1e-9)
    torch.testing.assert_close(scores(Kernel(kernel), torch_energy(energy)), expected, rtol=0, atol=1e-9)


@pytest.mark.parametrize("energy", ENERGIES)
@pytest.mark.parametrize("name", GENERAL)
def test_kernels_that_depend_on_x_agree_with_theorem_1(name, energy):
    found = scores(Kernel(lambda x, y: GENERAL[name](torch, x.T, y.T)), torch_energy(energy))
    torch.testing.assert_close(found, theorem_1(name, energy), rtol=0, atol=1e-9)


@functools.cache
def precise(name, size):
    """The score of E = θ·x + x₀² + x₁²/4 at x = 0 and θ = (0.6, 0.8)·size, and its derivative in θ₀."""

    def value(first):
        t = mpmath.hypot(first, 0.8 * size)
        psi, slope, second = mpmath.diffs(functools.partial(PROFILES[name], mpmath), t, 2)
        along = -(2 * first**2 + (0.8 * size) ** 2 / 2) / t**2
        return psi - slope / t * (t**2 - 2.5) - (second - slope / t) * along

    with mpmath.workdps(100):
        size = mpmath.mpf(size or 1e-25)
        first, step = 0.6 * size, size * 1e-10
        return float(value(first)), float((value(first + step) - value(first - step)) / (2 * step))


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-6), (torch.float64, 1e-9)])
@pytest.mark.parametrize(("name", "kernel"), RADIAL)
def test_values_and_gradients_from_a_score_of_0_to_1e4(name, kernel, dtype, tolerance):
    sizes = [0, 1e-12, 1e-8, 1e-6, 1e-4, 1e-2, 0.0315, 0.0317, 0.1, 1, 20, 100, 500, 1e4]
    theta = (torch.tensor(sizes, dtype=dtype)[:, None] * torch.tensor([0.6, 0.8], dtype=dtype)).requires_grad_()
    found = scores(kernel, lambda x: (theta * x).sum(-1) + x[:, 0] ** 2 + x[:, 1] ** 2 / 4, torch.zeros_like(theta))
    slopes = torch.autograd.grad(found.sum(), theta)[0][:, 0]
    values, expected_slopes = torch.tensor([precise(name, size) for size in sizes], dtype=dtype).T
    if name == "cubic":
        # This score has a cone at 0, where 0 is a subgradient. At 1e-12, ψ'' holds four digits of its slope.
        expected_slopes[0] = 0
        assert slopes[1].item() == pytest.approx(expected_slopes[1].item(), rel=1e-3)
        slopes[1] = expected_slopes[1]
    torch.testing.assert_close(found, values, rtol=tolerance, atol=tolerance)
    torch.testing.assert_close(slopes, expected_slopes, rtol=10 * tolerance, atol=max(tolerance, 5e-8))


def standard_normal(x):
    return x.square().sum(-1) / 2


@given(st.floats(-300, 300))
def test_log_cosh_of_a_standard_normal(x):
    expected = -math.log(math.cosh(x)) + x * math.tanh(x) - math.cosh(x) ** -2
    found = scores(LogCosh(), standard_normal, torch.tensor([[x]], dtype=torch.float64))
    assert found.item() == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("kernel", [LogCosh(), Kernel(LogCosh())])
def test_log_cosh_is_minus_d_at_the_mode(kernel):
    assert scores(kernel, standard_normal, torch.zeros(1, 7)).item() == -7


def test_a_wide_log_cosh_is_half_of_hyvarinen():
    kernel, energy = LogCosh(), torch_energy("banana")
    kernel.scale = 1e8
    torch.testing.assert_close(scores(kernel, energy), scores(Hyvarinen(), energy) / 2, rtol=1e-12, atol=0)


@pytest.mark.parametrize(("name", "kernel"), RADIAL)
def test_value_gradient_and_scores(name, kernel):
    y = torch.tensor([[0.0, 0.0], [0.3, -0.4], [6e3, 8e3]], dtype=torch.float64)
    psi, sizes = functools.partial(PROFILES[name], mpmath), (1e-30, 0.5, 1e4)
    slopes = y.new_tensor([float(mpmath.diff(psi, t) / t) for t in sizes])
    with torch.inference_mode():
        torch.testing.assert_close(kernel(y, y), y.new_tensor([float(psi(t)) for t in sizes]))
        torch.testing.assert_close(kernel.gradient(y, y), slopes[:, None] * y)
        torch.testing.assert_close(Kernel(kernel).gradient(y, y), slopes[:, None] * y)
        found = kernel.scores(-y, y.new_full((3,), -2), -y.square().sum(-1))
    torch.testing.assert_close(found, scores(kernel, standard_normal, y))


def test_gradients_reach_a_kernels_own_parameters():
    def value(scale):
        radial = RadialKernel(lambda t: -(scale**2 + t**2).sqrt())
        general = Kernel(lambda x, y: -(scale**2 + (x * y).square().sum(-1)).sqrt())
        return scores(radial, torch_energy("banana")), scores(general, torch_energy("network"))

    assert torch.autograd.gradcheck(value, torch.tensor(0.7, dtype=torch.float64, requires_grad=True))


def test_losses_can_be_pickled():
    loss = pickle.loads(pickle.dumps(ScoreMatchingLoss(LogCosh(3), HutchinsonTrace(2))))
    assert "LogCosh(scale=3.0), trace=HutchinsonTrace(probes=2" in repr(loss)


@pytest.mark.parametrize("scale", [0, -1, math.inf, math.nan, "auto", None])
def test_bad_scale(scale):
    with pytest.raises(ValueError, match="scale must be a positive"):
        LogCosh(scale)


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (Kernel(lambda x, y: -y.square()), "one value a row"),
        (Kernel(lambda x, y: -y.detach().square().sum(-1)), "does not depend on y"),
        (RadialKernel(lambda t: -t.square().sum()), "same shape"),
    ],
)
def test_malformed_kernels(kernel, message):
    with pytest.raises(ValueError, match=message):
        scores(kernel, standard_normal)


@pytest.mark.parametrize(("psi", "message"), [(torch.square, "not concave"), (torch.neg, "slope at 0")])
def test_improper_profiles_warn(psi, message):
    with pytest.warns(UserWarning, match=message):
        scores(RadialKernel(psi), standard_normal)


def test_a_norm_in_a_general_kernel_is_named_where_the_score_is_0():
    with pytest.raises(ValueError, match="RadialKernel"):
        scores(Kernel(lambda x, y: -y.norm(dim=-1).cosh().log()), standard_normal, torch.zeros(2, 3))


def _huber(t):
    return 1 - (1 + t**2).sqrt()


@pytest.mark.parametrize("parent", [Hyvarinen, LogCosh])
@pytest.mark.parametrize("how", ["psi", "attribute", "call"])
@pytest.mark.parametrize("on_a_domain", [False, True])
def test_a_subclass_gets_its_own_rule(parent, how, on_a_domain):
    methods = {
        "psi": {"psi": lambda self, t: _huber(t)},
        "call": {"__call__": lambda self, x, y: 1 - (1 + y.square().sum(1)).sqrt()},
    }
    kernel = type("Own", (parent,), methods.get(how, {}))()
    if how == "attribute":
        kernel.psi = _huber
    domain = Positive() if on_a_domain else None
    x = torch.tensor([[0.5], [2.0]], dtype=torch.float64)
    # For a standard normal the kernel sees y = -x, or -x² on the half-line.
    y = -(x**2) if on_a_domain else -x
    root = (1 + y**2).sqrt()
    flow = -y / root
    expected = 1 - root - y * flow - (flow + 2 * x**2 / root**3 if on_a_domain else 1 / root**3)

    def normal(x):
        return x.square().sum(1) / 2

    assert torch.allclose(ScoreMatchingLoss(kernel, reduction="none", domain=domain)(normal, x), expected[:, 0])
    assert torch.allclose(kernel(x, y), 1 - root[:, 0]) and torch.allclose(kernel.gradient(x, y), flow)
    gap = divergence(kernel, lambda x: 0 * x[:, 0], normal, x, domain=domain)
    assert torch.allclose(gap, root[:, 0] - 1)
    assert not kernel.quadratic and repr(kernel).startswith("Own(")
