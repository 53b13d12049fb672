"""Whichever path an energy takes, it must agree with plain nested autograd on its real forward."""

import copy
import itertools
import warnings
import weakref

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional
from torch.nn.utils import parametrizations, prune

from scorematch.derivatives import autograd
from scorematch.derivatives.activations import TABLE
from scorematch.derivatives.algebra import QuadraticExpansion
from scorematch.derivatives.autograd import AutogradExpansion
from scorematch.derivatives.crosscheck import unchecked
from scorematch.derivatives.expansion import ClosedForm
from scorematch.derivatives.layerwise import plan, tangents
from scorematch.derivatives.layerwise.chain import read_chain
from scorematch.derivatives.layerwise.engine import LayerwiseExpansion, averaging
from scorematch.derivatives.layerwise.operations import Linear
from scorematch.derivatives.paths import expand, explain_path, score
from scorematch.energies.combinators import AffineEnergy, SumEnergy
from scorematch.energies.gaussian import GaussianEnergy
from scorematch.energies.mlp import MLPEnergy


def mlp(*middle, dim=3, activation=nn.SiLU, cls=nn.Sequential):
    layers = [nn.Linear(dim, 5), activation(), *middle, nn.Linear(5, 5), activation()]
    return cls(*layers, nn.Linear(5, 4), activation(), nn.Linear(4, 1))


def assert_right(energy, x, **conditions):
    """Compare ∇E, both traces and both forms, and their gradients in the parameters, x and directions."""
    energy, x = energy.double(), x.double().requires_grad_()
    rows, dim = len(x), x[0].numel()
    u, v = (torch.randn(2, rows, dim, dtype=x.dtype, requires_grad=True) for _ in range(2))
    basis = torch.randn(dim + 1, dim, dtype=x.dtype, requires_grad=True)
    state = copy.deepcopy(energy.state_dict())

    torch.manual_seed(1)
    found = expand(energy, x, **conditions)
    found = [found.gradient, found.trace(), found.trace(basis), found.form(u[:1]), found.form(u, v)]
    inputs = [x, u, v, basis, *(p for p in energy.parameters() if p.requires_grad)]
    weights = [torch.randn_like(value) for value in found]

    def gradients(values):
        total = sum((value * weight).sum() for value, weight in zip(values, weights, strict=True))
        return torch.autograd.grad(total, inputs, materialize_grads=True)

    found_gradients = gradients(found)
    energy.load_state_dict(state)
    torch.manual_seed(1)
    (gradient,) = torch.autograd.grad(energy(x.clone(), **conditions).sum(), x, create_graph=True)
    gradient = gradient.reshape(rows, dim)
    columns = [torch.autograd.grad((g + 0 * x.sum()).sum(), x, create_graph=True)[0] for g in gradient.T]
    hessian = torch.stack(columns, 1).reshape(rows, dim, dim)
    expected = [
        gradient,
        torch.einsum("bii->b", hessian),
        torch.einsum("ki,bij,kj->b", basis, hessian, basis),
        torch.einsum("kbi,bij,kbj->kb", u[:1], hessian, u[:1]),
        torch.einsum("kbi,bij,kbj->kb", u, hessian, v),
    ]
    torch.testing.assert_close(found, expected, rtol=1e-9, atol=1e-11)
    torch.testing.assert_close(found_gradients, gradients(expected), rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("activation", [entry.module for entry in TABLE.values() if entry.module])
def test_sequentials_with_smooth_activations(activation):
    net = mlp(activation=activation)
    assert isinstance(expand(net, torch.randn(4, 3)), LayerwiseExpansion)
    assert_right(net, 3 * torch.randn(4, 3))


@given(
    dim=st.integers(1, 9),
    rows=st.integers(1, 4),
    hidden=st.lists(st.sampled_from([1, 2, 4]), min_size=1, max_size=4),
    residual=st.booleans(),
)
def test_any_shape_of_mlp(dim, rows, hidden, residual):
    energy = MLPEnergy(dim, hidden, "tanh", residual)
    assert explain_path(energy).fast
    assert_right(energy, torch.randn(rows, dim))


@pytest.mark.parametrize("kept", [0, 10**9])
@pytest.mark.parametrize("dim", [5, 11])
def test_uneven_blocks_kept_or_recomputed(monkeypatch, kept, dim):
    monkeypatch.setattr(tangents, "BLOCK_FLOATS", 2 * 4 * 5)
    monkeypatch.setattr(tangents, "KEPT_FLOATS", kept)
    assert_right(MLPEnergy(dim, (5, 5, 5, 3), residual=True), torch.randn(4, dim))


@pytest.mark.parametrize("name", ["affine", "pre-activation residual", "tied weights", "first layer frozen"])
def test_a_wrong_guess_of_the_row_weights_costs_only_time(monkeypatch, name):
    monkeypatch.setattr(tangents, "BLOCK_FLOATS", 1)
    with averaging():
        assert_right(FAST[name](), torch.randn(4, 3))


def test_wide_input_with_a_first_layer_of_low_rank():
    net = mlp(dim=20)
    with torch.no_grad():
        net[0].weight[1] = net[0].weight[0]
        net[0].weight[2] = 0
    assert_right(net, torch.randn(4, 20))


class Custom(nn.Module):
    """A user's class, whose forward is the function given."""

    def __init__(self, function, dim=3):
        super().__init__()
        self.function = function
        self.first, self.a, self.b = nn.Linear(dim, 5), nn.Linear(5, 5), nn.Linear(5, 5)
        self.last = nn.Linear(5, 1)

    def forward(self, x, **conditions):
        return self.function(self, x, **conditions)


def pre_activation(m, x):
    h = m.first(x)
    for _ in range(2):
        h = h + 0.5 * m.b(functional.silu(m.a(functional.gelu(h, approximate="tanh"))))
    return m.last(h).squeeze(-1)


def post_activation(m, x):
    h = torch.tanh(m.first(x.view(x.size(0), -1)))
    out = m.b(functional.softplus(m.a(h), 2.0))
    out += h
    return m.last(functional.silu(out, inplace=True))[:, 0]


def with_tails(m, x):
    h = m.first(x)
    h = m.a(h * torch.sigmoid(h)).sin() - h / 3 + 1
    return -m.last(h).view(-1) + 0.5 * (x**2).sum(-1) + m.b(h).pow(2).mean(dim=1)


def through_a_view(m, x):
    h = m.first(x)
    h.view(len(x), -1).mul_(2)
    return m.last(h.tanh())


def out_of_sight(m, x):
    h = m.first(x)
    with torch._C.DisableTorchFunction():
        hidden = m.a(h).tanh()
    return m.last(h.tanh() + hidden)


def under_no_grad(m, x):
    h = m.first(x).tanh()
    with torch.no_grad():
        frozen = m.a(h)
    return m.last((h + frozen).tanh())


class Reversal(torch.autograd.Function):
    @staticmethod
    def forward(ctx, h):
        return h

    @staticmethod
    def backward(ctx, g):
        return -g


def tensor_hook(m, x):
    h = m.first(x)
    h.register_hook(lambda g: 2 * g)
    return m.last(h.tanh())


def hooked(net, register, hook, at=2):
    getattr(net if at is None else net[at], register)(hook)
    return net


def edited(energy, edit):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        edit(energy)
    return energy


class OwnForward(nn.Sequential):
    def forward(self, x):
        return super().forward(2 * x).exp()


class OwnCall(nn.Sequential):
    def __call__(self, x):
        return 3 * super().__call__(x)


class OwnLinear(nn.Linear):
    def forward(self, x):
        return super().forward(x).cos()


class Plain(nn.Sequential):
    pass


class OwnMLP(MLPEnergy):
    def forward(self, x):
        return 2 * super().forward(x)


class Doubling:
    def forward(self, x):
        return 2 * super().forward(x)


class MixedIn(Doubling, GaussianEnergy):
    pass


class Renamed(GaussianEnergy):
    def describe(self):
        return "a Gaussian"


class OtherExpand(Custom):
    def expand(self, width):
        raise AssertionError("This method has nothing to do with derivatives.")


class Unknown(nn.Module):
    def forward(self, h):
        return h.cumprod(1)


def double(module, inputs, output):
    return 2 * output


FAST = {
    "nested": lambda: nn.Sequential(nn.Flatten(), mlp(nn.Identity()), nn.Flatten(0)),
    "linear": lambda: nn.Linear(3, 1),
    "activation first and last": lambda: nn.Sequential(nn.Tanh(), mlp(nn.Tanh()), nn.Softplus(2, 1)),
    "in place": lambda: nn.Sequential(nn.SiLU(inplace=True), mlp()),
    "subclass that keeps forward": lambda: mlp(cls=Plain),
    "subclass that adds a method": lambda: Renamed(3),
    "tied weights": lambda: edited(mlp(nn.Linear(5, 5), nn.Tanh()), lambda n: setattr(n[2], "weight", n[4].weight)),
    "layer used twice": lambda: mlp(*[nn.Linear(5, 5), nn.Tanh()] * 2),
    "first layer frozen": lambda: edited(mlp(), lambda net: net[0].requires_grad_(False)),
    "middle layer frozen": lambda: edited(mlp(), lambda net: net[2].requires_grad_(False)),
    "all frozen": lambda: mlp().requires_grad_(False),
    "spectral norm": lambda: edited(mlp(), lambda net: parametrizations.spectral_norm(net[2])),
    "weight norm": lambda: edited(mlp(), lambda net: parametrizations.weight_norm(net[0])),
    "dropout in eval": lambda: mlp(nn.Dropout(0.5)).eval(),
    "pre-activation residual": lambda: Custom(pre_activation),
    "post-activation residual": lambda: Custom(post_activation),
    "own class with tails": lambda: Custom(with_tails),
    "own class with spectral norm": lambda: edited(
        Custom(pre_activation), lambda net: parametrizations.spectral_norm(net.a)
    ),
    "own block in a Sequential": lambda: nn.Sequential(Custom(lambda m, x: m.a(m.first(x).tanh())), mlp(dim=5)),
    "unrelated expand": lambda: OtherExpand(pre_activation),
    "sum": lambda: SumEnergy(mlp(), GaussianEnergy(3), MLPEnergy(3, [4]), weights=[0.3, -2, 1]),
    "affine": lambda: AffineEnergy(SumEnergy(mlp(), GaussianEnergy(3)), torch.randn(3), torch.randn(3, 3)),
    "diagonal": lambda: AffineEnergy(MLPEnergy(3, [4, 4]), torch.randn(3), torch.randn(3)),
}

FAST |= {
    "own forward": lambda: mlp(cls=OwnForward),
    "own call": lambda: mlp(cls=OwnCall),
    "own linear": lambda: mlp(OwnLinear(5, 5)),
    "instance forward": lambda: edited(mlp(), lambda n: setattr(n[1], "forward", torch.cos)),
    "forward hook": lambda: hooked(mlp(), "register_forward_hook", double),
    "hook on the root": lambda: hooked(mlp(), "register_forward_hook", double, at=None),
    "pre-hook": lambda: hooked(mlp(), "register_forward_pre_hook", lambda m, args: args[0] ** 3),
    "old spectral norm": lambda: edited(mlp(), lambda net: nn.utils.spectral_norm(net[2])),
    "old weight norm": lambda: edited(mlp(), lambda net: nn.utils.weight_norm(net[2])),
    "pruned": lambda: edited(mlp(), lambda net: prune.l1_unstructured(net[2], "weight", 0.4)),
    "dropout": lambda: mlp(nn.Dropout(0.5)),
    "product": lambda: Custom(lambda m, x: m.last(m.a(h := m.first(x)) * h.tanh())),
    "columns reordered": lambda: Custom(lambda m, x: m.last(m.first(x[:, [2, 0, 1]]).tanh())),
    "columns dropped": lambda: Custom(lambda m, x: m.first(x).tanh()[:, 0]),
    "broadcast": lambda: Custom(lambda m, x: m.last((m.last(h := m.first(x)) + h).tanh())),
    "no_grad": lambda: Custom(under_no_grad),
    "unused unknown operation": lambda: Custom(lambda m, x: (x.cumprod(1), m.last(m.first(x).tanh()))[1]),
    "input overwritten after use": lambda: Custom(lambda m, x: m.last((h := m.first(x)).add_(h.tanh()).sin())),
    "detached in place": lambda: Custom(lambda m, x: m.last((m.first(x) * m.first(x).detach_()).tanh())),
    "NumPy's keywords": lambda: Custom(lambda m, x: m.first(x).sin().sum(axis=1, keepdims=True)),
    "one tensor broadcast": lambda: Custom(lambda m, x: m.last(*torch.broadcast_tensors(m.first(x).tanh()))),
    "subclass of MLPEnergy": lambda: OwnMLP(3, [4]),
    "mixin": lambda: MixedIn(3),
    "instance forward on a closed form": lambda: edited(
        GaussianEnergy(3), lambda e: setattr(e, "forward", lambda x: x.cosh().sum(-1))
    ),
    "hook on a closed form": lambda: hooked(GaussianEnergy(3), "register_forward_hook", double, None),
    "hook inside MLPEnergy": lambda: edited(MLPEnergy(3, [4]), lambda e: e.net[0].register_forward_hook(double)),
}

SLOW = {
    "unknown operation": (lambda: mlp(Unknown()), "cumprod"),
    "unknown in place": (lambda: Custom(lambda m, x: m.last(m.first(x).sinc_().tanh())), "sinc"),
    "backward hook": (lambda: hooked(mlp(), "register_full_backward_hook", lambda m, i, o: None), "out of sight"),
    "write through a view": (lambda: Custom(through_a_view), "view"),
    "out of sight": (lambda: Custom(out_of_sight), "out of sight"),
    "custom Function": (lambda: Custom(lambda m, x: m.last(Reversal.apply(m.first(x)).tanh())), "Function"),
    "slow part": (
        lambda: AffineEnergy(SumEnergy(mlp(), mlp(Unknown())), torch.randn(3), torch.randn(3, 3)),
        "in AffineEnergy, in SumEnergy, it calls cumprod",
    ),
}


@pytest.mark.parametrize("name", FAST)
def test_fast_and_right(name, monkeypatch):
    energy = FAST[name]()
    assert explain_path(energy, torch.randn(4, 3)).fast, explain_path(energy)
    monkeypatch.delattr(AutogradExpansion, "__init__")
    assert_right(energy, torch.randn(4, 3))


@pytest.mark.parametrize("name", SLOW)
def test_falls_back_says_why_and_is_right(name):
    make, reason = SLOW[name]
    energy = make()
    path = explain_path(energy)
    assert not path.fast
    assert reason in path.reason
    assert str(path).startswith("autograd path: ")
    assert_right(energy, torch.randn(4, 3))


@pytest.mark.parametrize("function", [pre_activation, post_activation, with_tails])
def test_own_classes_with_a_wide_input(function):
    assert_right(Custom(function, dim=14), torch.randn(3, 14))


def test_tensor_hooks_fall_back():
    assert isinstance(expand(Custom(tensor_hook), torch.randn(4, 3)), AutogradExpansion)


def test_changes_between_calls_are_seen():
    net, x = mlp(), torch.randn(4, 3)
    assert_right(net, x)
    net[1] = nn.Tanh()
    assert_right(net, x)
    with nn.modules.module.register_module_forward_hook(double):
        assert_right(net, x)
    assert explain_path(net).fast

    custom = Custom(pre_activation)
    assert_right(custom, x)
    custom.function = with_tails
    assert_right(custom, x)


def test_forward_runs_once_a_call_whether_or_not_it_is_covered():
    for function in (pre_activation, through_a_view):
        calls = []
        with unchecked():
            expand(Custom(lambda m, x, f=function, c=calls: c.append(x) or f(m, x)), torch.randn(4, 3)).trace()
        assert len(calls) == 1


def test_explaining_changes_nothing():
    energy = Custom(lambda m, x: m.last(functional.dropout(m.a(m.first(x)))))
    parametrizations.spectral_norm(energy.a)
    energy.a.parametrizations.weight[0]._u.normal_()
    state, random_state = copy.deepcopy(energy.state_dict()), torch.get_rng_state()
    explain_path(energy)
    torch.testing.assert_close(energy.state_dict(), state)
    assert torch.equal(torch.get_rng_state(), random_state)


def test_conditions():
    energy = Custom(lambda m, x, gain: m.last((gain * m.first(x)).tanh()))
    assert "give explain_path a batch" in explain_path(energy).reason
    assert explain_path(energy, torch.randn(4, 3), gain=2.0).fast
    for gain in (2.0, torch.randn(4, 1).double()):
        assert_right(AffineEnergy(SumEnergy(energy), torch.randn(3), torch.randn(3)), torch.randn(4, 3), gain=gain)
    with pytest.raises(TypeError, match="gain"):
        expand(GaussianEnergy(3), torch.randn(4, 3), gain=2.0)


def test_an_infinite_slope_behind_a_clamp():
    x = torch.tensor([[-1.0], [4.0]])
    assert expand(lambda x: x.clamp(min=0).sqrt().sum(1), x).trace().tolist() == [0, -1 / 32]


def test_a_frozen_layers_input_may_be_overwritten():
    frozen, x = nn.Linear(128, 128).requires_grad_(False), torch.randn(256, 128)
    with torch.no_grad():
        found, expected = (
            expand(lambda x, add=add: add(h := 2 * x, frozen(h)).sin().sum(1), x).form(x[None])
            for add in (torch.Tensor.add_, torch.add)
        )
    torch.testing.assert_close(found, expected)


def test_images():
    assert_right(nn.Sequential(nn.Flatten(), mlp(dim=8)), torch.randn(3, 2, 2, 2))
    net = nn.Sequential(nn.Conv2d(2, 3, 2), nn.GroupNorm(1, 3), nn.SiLU(), nn.Flatten(), nn.Linear(6, 1))
    assert_right(net, torch.randn(3, 2, 2, 3))


@pytest.mark.parametrize("floats", [1, 100])
def test_autograd_in_chunks(monkeypatch, floats):
    monkeypatch.setattr(autograd, "CHUNK_FLOATS", floats)
    assert_right(mlp(Unknown(), dim=7), torch.randn(4, 7))


def test_forms_between_directions_of_very_different_sizes():
    net, x = mlp(), torch.randn(4, 3)
    u, v = torch.randn(2, 1, 4, 3)
    expansion = expand(net, x)
    torch.testing.assert_close(expansion.form(1e6 * u, 1e-6 * v), expansion.form(u, v))
    assert not expansion.form(u, 0 * v).any()


MODES = [torch.enable_grad, torch.no_grad, torch.inference_mode]


@pytest.mark.parametrize("name", ["sum", "affine", "pre-activation residual", "unknown operation", "slow part"])
def test_every_mix_of_modes_for_making_and_calling(name):
    make = FAST.get(name) or SLOW[name][0]
    results = []
    for energy_mode, batch_mode, call_mode in itertools.product(MODES[::2], MODES[::2], MODES):
        torch.manual_seed(0)
        with energy_mode():
            energy = make()
        with batch_mode():
            x = torch.randn(4, 3)
        with call_mode():
            expansion = expand(energy, x)
            results.append([score(energy, x), expansion.trace(), expansion.form(expansion.gradient[None])])
        if call_mode is not torch.enable_grad:
            assert not any(value.requires_grad for value in results[-1])
        elif energy_mode is torch.enable_grad:
            sum(value.sum() for value in results[-1]).backward()
        torch.testing.assert_close(results[-1], results[0])


def test_large_float32_products_agree_with_float64():
    energy, x = MLPEnergy(40, (64, 64, 48), residual=True), torch.randn(2100, 40)
    results = []
    for dtype in (torch.float32, torch.float64):
        expansion = expand(energy.to(dtype), x.to(dtype))
        value = (expansion.trace() + expansion.gradient.square().sum(-1)).mean()
        results.append([t.float() for t in (value, *torch.autograd.grad(value, list(energy.parameters())))])
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("mode", [torch.no_grad, averaging])
def test_only_a_block_of_tangents_is_held_at_a_time(monkeypatch, mode):
    alive, counts, carry = weakref.WeakValueDictionary(), [], Linear.carry

    def counting(self, factors, t):
        tangent, _ = carry(self, factors, t)
        alive[id(tangent)] = tangent
        counts.append(len(alive))
        return tangent, None

    monkeypatch.setattr(tangents, "BLOCK_FLOATS", 1)
    monkeypatch.setattr(Linear, "carry", counting)
    with mode(), unchecked():
        expand(mlp(nn.LayerNorm(5), dim=5), torch.randn(4, 5)).trace()
    assert len(counts) == 10
    assert max(counts) <= 2


def test_shared_tangents_in_turns(monkeypatch):
    monkeypatch.setattr(plan, "SHARED_FLOATS", 20)
    for energy in (mlp(dim=9), Custom(with_tails, dim=9)):
        assert_right(energy, torch.randn(4, 9))


OPERATIONS = [
    lambda m, a, b: m.a(a),
    lambda m, a, b: m.b(b),
    lambda m, a, b: functional.silu(a),
    lambda m, a, b: b.tanh(),
    lambda m, a, b: a + b,
    lambda m, a, b: 0.5 * a - b + 1,
    lambda m, a, b: a * b.sigmoid(),
    lambda m, a, b: torch.cat([a[:, 3:], b[:, :2], a.new_ones(len(a), 1)], 1),
    lambda m, a, b: a.softmax(1) + b.logsumexp(1, keepdim=True),
    lambda m, a, b: functional.rms_norm(a, (5,), eps=0.5),
    lambda m, a, b: (a.T.tanh().reshape(-1).view(5, -1) * b.T).T,
]


@pytest.mark.slow
@settings(max_examples=60)
@given(
    program=st.lists(st.tuples(st.sampled_from(OPERATIONS), st.integers(1, 2), st.integers(1, 4)), max_size=9),
    dim=st.sampled_from([2, 14]),
)
def test_any_graph_of_covered_operations(program, dim):
    def forward(m, x):
        values = [m.first(x)] * 3 + [m.first(x.sin())] * (dim == 2)
        for operation, left, right in program:
            values.append(operation(m, values[-left], values[-right % len(values)]))
        return m.last(values[-1] + values[-3].sigmoid())

    energy = Custom(forward, dim)
    assert explain_path(energy).fast
    assert_right(energy, torch.randn(3, dim))


class Bowl:
    """Its closed form says that it is twice as steep as it is, which shows who was asked."""

    def __call__(self, x):
        return x.square().sum(1) / 2

    def closed(self, x):
        return QuadraticExpansion(x, torch.full_like(x[0], 2))


class Annotated(Bowl):
    def expand(self, rows) -> QuadraticExpansion:
        return self.closed(rows)


class AnnotatedForCheckersOnly(Bowl):
    def expand(self, rows) -> "Expansion":  # noqa: F821
        return self.closed(rows)


class Bare(Bowl):
    def expand(self, x):
        return self.closed(x)


class Declared(Bowl, ClosedForm):
    def expand(self, rows):
        return self.closed(rows)


class FeatureExpansion(nn.Module):
    pass


class Grows(Bowl):
    def expand(self, width) -> "FeatureExpansion":
        raise SystemExit("This method must not be called.")


class Features(Bowl):
    def expand(self, x):
        return torch.cat([x, x**2], 1)


@pytest.mark.parametrize(
    ("cls", "curvature"),
    [(Annotated, 2), (AnnotatedForCheckersOnly, 2), (Bare, 2), (Declared, 2), (Grows, 1), (Features, 1)],
)
def test_which_methods_named_expand_are_closed_forms(cls, curvature):
    x = torch.ones(2, 1)
    assert expand(cls(), x).trace().tolist() == [curvature] * 2
    assert ("closed-form" in explain_path(cls(), x).reason) == (curvature == 2)


def test_an_undeclared_expand_is_not_vouched_for_without_a_batch():
    assert "give explain_path a batch" in explain_path(Features()).reason
    assert explain_path(Annotated()).reason == "Annotated has closed-form derivatives"


@pytest.mark.parametrize(
    "parts",
    [3, ("head", "tail"), property(lambda self: [1]), lambda self, count: [], lambda self: 2, lambda self: ["head"]],
)
def test_an_unrelated_attribute_named_parts_is_ignored(parts):
    energy = type("Gaussian", (GaussianEnergy,), {"parts": parts})(2)
    x = torch.ones(3, 2)
    assert expand(energy, x).trace().tolist() == [2, 2, 2]
    assert explain_path(energy, x).reason == "Gaussian has closed-form derivatives"


def test_a_closed_form_may_use_second_derivatives_for_its_gradient():
    class Steepened(Bowl):
        def expand(self, x):
            return QuadraticExpansion(x, expand(lambda x: x.pow(4).sum(1), x).trace())

    assert score(Steepened(), torch.ones(1, 1)) == -12


@given(
    dim=st.integers(1, 9),
    hidden=st.lists(st.sampled_from([1, 2, 4]), min_size=1, max_size=3),
    bias=st.booleans(),
    floats=st.sampled_from([1, 25, 2**20]),
)
def test_a_chain_agrees_with_the_same_network_recorded(dim, hidden, bias, floats):
    layers = [m for a, b in itertools.pairwise([dim, *hidden]) for m in (nn.Linear(a, b, bias), nn.Mish())]
    net, x = nn.Sequential(*layers, nn.Linear(hidden[-1], 1)).double(), torch.randn(3, dim).double().requires_grad_()
    assert read_chain(net, x) is not None
    results = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tangents, "BLOCK_FLOATS", floats)
        for expansion in (expand(net, x), AutogradExpansion(net, x, {})):
            values = [expansion.diagonal(), expansion.trace(), expansion.gradient, score(net, x)]
            for value in values:
                inputs = [x, *net.parameters()]
                results += torch.autograd.grad(value.sin().sum(), inputs, retain_graph=True, materialize_grads=True)
    torch.testing.assert_close(results[: len(results) // 2], results[len(results) // 2 :])
