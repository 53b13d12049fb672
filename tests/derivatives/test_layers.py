"""Every smooth layer of PyTorch, on both paths, against float64 differences. Autograd is no oracle for autograd."""

import math
import warnings

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import parametrizations

import scorematch as sm
from scorematch.derivatives.paths import expand, hessian_diagonal

ROWS, STEP = 3, 1e-6
SEQUENCE, IMAGE, VOLUME = (4, 4), (2, 4, 4), (2, 2, 2, 3)


def fixed(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(len(shape)))


class Calls(nn.Module):
    """A module, called in the way given."""

    def __init__(self, module, call):
        super().__init__()
        self.module, self.call = module, call

    def forward(self, z):
        return self.call(self.module, z)


def attention(**options):
    return lambda z: F.scaled_dot_product_attention(z[:, None], z.sin()[:, None], z.cos()[:, None], **options)


def encoder(**options):
    return nn.TransformerEncoderLayer(4, 2, 6, 0.0, "gelu", batch_first=True, **options)


def written_to(z):
    total = z.new_zeros(z.shape)
    total += z.tanh()
    total.mul_(z).sub_(z).div_(3).sigmoid_()
    return F.layer_norm(total, (4,)).add_(z)


PADDING = torch.tensor([[False, False, True, True], [False] * 4, [False, True, False, False]])
BLIND = torch.ones(4, 4, dtype=torch.bool).tril(-1)

ACTIVATIONS = [
    "CELU",
    "ELU",
    "GELU",
    "GLU",
    "LogSigmoid",
    "Mish",
    "SiLU",
    "Sigmoid",
    "Softplus",
    "Softsign",
    "Tanh",
    "Tanhshrink",
    "Identity",
]
FUNCTIONS = [
    "sin",
    "cos",
    "tan",
    "sinh",
    "cosh",
    "square",
    "exp",
    "expm1",
    "exp2",
    "atan",
    "asinh",
    "erf",
    "erfc",
    "neg",
]
ON_UNIT_INTERVAL = ["log", "log1p", "log2", "log10", "sqrt", "rsqrt", "reciprocal", "asin", "atanh", "lgamma"]

FOLLOWED = {
    **{name: (SEQUENCE, getattr(nn, name)) for name in ACTIVATIONS},
    **{name: (SEQUENCE, lambda name=name: lambda z: getattr(torch, name)(z / 4)) for name in FUNCTIONS},
    **{name: (SEQUENCE, lambda name=name: lambda z: getattr(torch, name)(z.sigmoid())) for name in ON_UNIT_INTERVAL},
    **{name: (SEQUENCE, lambda name=name: getattr(nn, name)(1)) for name in ("Softmax", "Softmin", "LogSoftmax")},
    "Softmax2d": (IMAGE, nn.Softmax2d),
    "GELU by tanh": (SEQUENCE, lambda: nn.GELU("tanh")),
    "LayerNorm": (SEQUENCE, lambda: nn.LayerNorm(4)),
    "LayerNorm of two axes": (IMAGE, lambda: nn.LayerNorm((4, 4), bias=False)),
    "layer_norm": (SEQUENCE, lambda: lambda z: F.layer_norm(z, [4], eps=0.1) + torch.layer_norm(z, (4, 4))),
    "RMSNorm": (SEQUENCE, lambda: nn.RMSNorm(4)),
    "GroupNorm": (SEQUENCE, lambda: nn.GroupNorm(2, 4)),
    "InstanceNorm1d": (SEQUENCE, lambda: nn.InstanceNorm1d(4)),
    "InstanceNorm2d": (IMAGE, lambda: nn.InstanceNorm2d(2, affine=True, track_running_stats=True)),
    "InstanceNorm3d": (VOLUME, lambda: nn.InstanceNorm3d(2, affine=True)),
    "InstanceNorm in eval": (IMAGE, lambda: nn.InstanceNorm2d(2, track_running_stats=True).eval()),
    "BatchNorm in eval": (IMAGE, lambda: nn.BatchNorm2d(2).eval()),
    "LocalResponseNorm": (IMAGE, lambda: nn.LocalResponseNorm(2, alpha=1.0)),
    "normalize": (SEQUENCE, lambda: F.normalize),
    "Linear": (SEQUENCE, lambda: nn.Linear(4, 3)),
    "weight norm": (SEQUENCE, lambda: parametrizations.weight_norm(nn.Linear(4, 3))),
    "Bilinear": (SEQUENCE, lambda: Calls(nn.Bilinear(4, 4, 2), lambda m, z: m(z, z.sin()))),
    "Conv1d": (SEQUENCE, lambda: nn.Conv1d(4, 2, 2, dilation=2, padding=1, groups=2)),
    "Conv2d": (IMAGE, lambda: nn.Conv2d(2, 3, 3, 2, 1, padding_mode="reflect")),
    "Conv3d": (VOLUME, lambda: nn.Conv3d(2, 2, 2, padding="same", padding_mode="circular")),
    "ConvTranspose1d": (SEQUENCE, lambda: nn.ConvTranspose1d(4, 2, 3, 2, 1, 1)),
    "ConvTranspose2d": (IMAGE, lambda: nn.ConvTranspose2d(2, 2, 2, dilation=2)),
    "ConvTranspose3d": (VOLUME, lambda: nn.ConvTranspose3d(2, 2, 2, groups=2)),
    "AvgPool1d": (SEQUENCE, lambda: nn.AvgPool1d(3, 2, ceil_mode=True)),
    "AvgPool2d": (IMAGE, lambda: nn.AvgPool2d(3, 1, 1, count_include_pad=False)),
    "AvgPool3d": (VOLUME, lambda: nn.AvgPool3d(2)),
    "AdaptiveAvgPool1d": (SEQUENCE, lambda: nn.AdaptiveAvgPool1d(3)),
    "AdaptiveAvgPool2d": (IMAGE, lambda: nn.AdaptiveAvgPool2d((1, 3))),
    "AdaptiveAvgPool3d": (VOLUME, lambda: nn.AdaptiveAvgPool3d(1)),
    "ConstantPad2d": (IMAGE, lambda: nn.ConstantPad2d((1, -1, 0, 2), 3.0)),
    "ReplicationPad1d": (SEQUENCE, lambda: nn.ReplicationPad1d(2)),
    "PixelShuffle": (IMAGE, lambda: nn.Sequential(nn.PixelUnshuffle(2), nn.Tanh(), nn.PixelShuffle(2))),
    "Unfold": (IMAGE, lambda: nn.Unfold(2)),
    **{mode: (IMAGE, lambda mode=mode: nn.Upsample((5, 3), mode=mode)) for mode in ("nearest", "bilinear", "bicubic")},
    "Dropout": (SEQUENCE, lambda: nn.Dropout(0.3)),
    "Dropout2d": (IMAGE, lambda: nn.Dropout2d(0.3)),
    "PairwiseDistance": (SEQUENCE, lambda: Calls(nn.PairwiseDistance(), lambda m, z: m(z, z.cos()))),
    "CosineSimilarity": (SEQUENCE, lambda: Calls(nn.CosineSimilarity(), lambda m, z: m(z, z.cos()))),
    "cdist": (SEQUENCE, lambda: lambda z: torch.cdist(z, fixed(ROWS, 2, 4))),
    "attention": (SEQUENCE, attention),
    "causal attention": (SEQUENCE, lambda: attention(is_causal=True, scale=0.7)),
    "attention to nothing": (SEQUENCE, lambda: attention(attn_mask=BLIND)),
    "MultiheadAttention": (
        SEQUENCE,
        lambda: Calls(nn.MultiheadAttention(4, 2, batch_first=True), lambda m, z: m(z, z, z, PADDING)[0]),
    ),
    "TransformerEncoderLayer": (SEQUENCE, encoder),
    "TransformerEncoder in eval": (
        SEQUENCE,
        lambda: Calls(nn.TransformerEncoder(encoder(), 1).eval(), lambda m, z: m(z, src_key_padding_mask=PADDING)),
    ),
    "TransformerDecoderLayer": (
        SEQUENCE,
        lambda: Calls(
            nn.TransformerDecoderLayer(4, 2, 6, 0.1, F.silu, norm_first=True),
            lambda m, z: m(z.transpose(0, 1), fixed(2, ROWS, 4)).movedim(1, 0),
        ),
    ),
    "pieces": (SEQUENCE, lambda: lambda z: torch.cat([z[:, 1::2], fixed(ROWS, 1, 4), *z.split([1, 3], 1)], 1)),
    "stack": (SEQUENCE, lambda: lambda z: torch.stack(z.unbind(2)[::-1], -1).narrow(1, 1, 2).select(2, -1)),
    "copies": (SEQUENCE, lambda: lambda z: z.flip(1).roll(1, 2)[:, [3, 0, 0]].repeat(1, 2, 1).tril()),
    "gather": (SEQUENCE, lambda: lambda z: z.gather(2, fixed(ROWS, 4, 4).argsort(2))[..., None, :].expand(-1, 4, 2, 4)),
    "arithmetic": (SEQUENCE, lambda: lambda z: (1 - z) / (2 + z**2) ** 1.5 - 2**z + 1 / z.cosh() + z**3 / fixed(4)),
    "gates": (SEQUENCE, lambda: lambda z: torch.lerp(z, z[:, :1].tanh(), z[..., :1].sigmoid()) * fixed(ROWS, 1, 1)),
    "matrices": (SEQUENCE, lambda: lambda z: fixed(2, 4) @ (z @ z.mT) @ fixed(ROWS, 4, 4) @ fixed(4)),
    "einsum": (SEQUENCE, lambda: lambda z: torch.einsum("...ij,jk,...lk->...li", z, fixed(4, 4), z.sin())),
    "reductions": (SEQUENCE, lambda: lambda z: z.logsumexp((1, 2))[:, None] + z.var(1) + z.std(2) + z.norm(dim=2)),
    "sums": (SEQUENCE, lambda: lambda z: z.cumsum(1).diff(dim=2).mean(1) * torch.logaddexp(z, -z).sum(2)[:, :1]),
    "where": (SEQUENCE, lambda: lambda z: torch.where(BLIND, z.sin(), z).masked_fill(BLIND.T, -math.inf).softmax(-1)),
    "guards": (SEQUENCE, lambda: lambda z: (z.exp() + 1).abs().clamp(min=1e-6).log() - z.amax(1, True).detach() * 0),
    "in place": (SEQUENCE, lambda: written_to),
}

BY_AUTOGRAD = {
    **{
        name: (SEQUENCE, lambda name=name: Calls(getattr(nn, name)(4, 3, batch_first=True), lambda m, z: m(z)[0]))
        for name in ("RNN", "GRU", "LSTM")
    },
    **{
        name: (SEQUENCE, lambda name=name: Calls(getattr(nn, name)(16, 3), lambda m, z: m(z.flatten(1))))
        for name in ("RNNCell", "GRUCell")
    },
    "LSTMCell": (SEQUENCE, lambda: Calls(nn.LSTMCell(16, 3), lambda m, z: m(z.flatten(1))[1])),
    "Fold": (SEQUENCE, lambda: nn.Fold(3, 2)),
    "ChannelShuffle": (SEQUENCE, lambda: nn.ChannelShuffle(2)),
    "LPPool1d": (SEQUENCE, lambda: nn.Sequential(nn.Sigmoid(), nn.LPPool1d(2, 2))),
    "AlphaDropout": (SEQUENCE, lambda: nn.AlphaDropout(0.3)),
    "gumbel_softmax": (SEQUENCE, lambda: F.gumbel_softmax),
    "grid_sample": (IMAGE, lambda: lambda z: F.grid_sample(z, fixed(ROWS, 2, 2, 2).tanh(), align_corners=True)),
    "mse_loss": (SEQUENCE, lambda: lambda z: F.mse_loss(z, z.cos(), reduction="none")),
    "cross_entropy": (SEQUENCE, lambda: lambda z: F.cross_entropy(z, fixed(ROWS, 4).argsort(1), reduction="none")),
    "kl_div": (SEQUENCE, lambda: lambda z: F.kl_div(z, z.sigmoid(), reduction="none")),
    "soft_margin_loss": (SEQUENCE, lambda: lambda z: F.soft_margin_loss(z, fixed(*z.shape).sign(), reduction="none")),
    "poisson_nll_loss": (SEQUENCE, lambda: lambda z: F.poisson_nll_loss(z, z.square(), reduction="none")),
    "gaussian_nll_loss": (SEQUENCE, lambda: lambda z: F.gaussian_nll_loss(z, z.cos(), z.exp(), reduction="none")),
    "binary_cross_entropy": (
        SEQUENCE,
        lambda: lambda z: F.binary_cross_entropy(z.sigmoid(), z.cos().sigmoid(), reduction="none"),
    ),
    "binary_cross_entropy_with_logits": (
        SEQUENCE,
        lambda: lambda z: F.binary_cross_entropy_with_logits(z, z.cos().sigmoid(), reduction="none"),
    ),
}


class Around(nn.Module):
    """An energy with weights before and after a layer. It is the same function at each call, even with dropout."""

    def __init__(self, shape, layer, followed=True):
        super().__init__()
        self.shape, self.layer, self.followed = shape, layer, followed
        self.before, self.after = nn.Linear(3, math.prod(shape)), nn.Parameter(torch.randn(200))
        for parameter in layer.parameters() if isinstance(layer, nn.Module) else ():
            nn.init.normal_(parameter, std=0.6)

    def forward(self, x):
        x = x if self.followed else x.unsqueeze(-1).prod(-1)
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(0)
            z = self.layer(self.before(x).view(-1, *self.shape)).reshape(len(x), -1)
        return (z * self.after[: z.shape[1]]).sin().sum(1)


def slope_by_differences(function, parameters, direction):
    """The derivative along one direction in the parameters."""
    start, values = nn.utils.parameters_to_vector(parameters).detach(), []
    for sign in (1, -1, 0):
        nn.utils.vector_to_parameters(start + sign * STEP * direction, parameters)
        values.append(function().detach() if sign else None)
    return (values[0] - values[1]) / (2 * STEP)


def assert_gradient_is_right(function, module):
    parameters = list(module.parameters())
    gradient = torch.cat([g.flatten() for g in torch.autograd.grad(function(), parameters, materialize_grads=True)])
    # An error that is orthogonal to the first direction is not to the second.
    for direction in (F.normalize(gradient, dim=0), F.normalize(torch.randn_like(gradient), dim=0)):
        expected = slope_by_differences(function, parameters, direction)
        assert abs(gradient @ direction - expected) < 1e-6 * gradient.norm()


def assert_layer_is_right(energy):
    x = torch.randn(ROWS, 3, dtype=torch.float64)
    shifts, expansion = STEP * torch.eye(3, dtype=torch.float64), expand(energy, x)
    with torch.no_grad():
        slopes = torch.stack([energy(x + shift) - energy(x - shift) for shift in shifts], 1) / (2 * STEP)
        moved = [expand(energy, x + shift).gradient - expand(energy, x - shift).gradient for shift in shifts]
    hessian, (u, v) = torch.stack(moved, 1) / (2 * STEP), torch.randn(2, 1, ROWS, 3, dtype=torch.float64)
    found = [expansion.gradient, expansion.trace(), hessian_diagonal(energy, x), expansion.form(u, v)]
    expected = [slopes, hessian.diagonal(0, 1, 2).sum(1), hessian.diagonal(0, 1, 2)]
    expected.append(torch.einsum("kbi,bij,kbj->kb", u, hessian, v))
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-6 * (1 + float(hessian.abs().max())))
    assert_gradient_is_right(lambda: sm.ScoreMatchingLoss()(energy, x), energy)


@pytest.mark.parametrize("followed", [True, False], ids=["layerwise", "autograd"])
@pytest.mark.parametrize("name", FOLLOWED)
def test_layers_with_a_rule(name, followed):
    shape, make = FOLLOWED[name]
    energy = Around(shape, make(), followed).double()
    path = sm.explain_path(energy, torch.randn(ROWS, 3, dtype=torch.float64))
    assert path.fast == followed, path
    assert_layer_is_right(energy)


@pytest.mark.parametrize("name", BY_AUTOGRAD)
def test_other_layers(name):
    shape, make = BY_AUTOGRAD[name]
    assert_layer_is_right(Around(shape, make()).double())


@pytest.mark.parametrize("name", ["LSTM", "GroupNorm", "TransformerEncoderLayer", "Conv2d"])
def test_float32_takes_other_kernels_and_agrees(name):
    shape, make = (FOLLOWED | BY_AUTOGRAD)[name]
    energy, x, results = Around(shape, make()), torch.randn(ROWS, 3), []
    for dtype in (torch.float32, torch.float64):
        value = sm.ScoreMatchingLoss()(energy.to(dtype), x.to(dtype))
        results.append(torch.cat([g.flatten() for g in torch.autograd.grad(value, list(energy.parameters()))]))
    assert (results[0] - results[1]).norm() < 1e-3 * results[1].norm()


KERNELS = [
    sm.Hyvarinen(),
    sm.LogCosh(3.0),
    sm.RadialKernel(lambda t: 1 - (1 + t**2).sqrt()),
    sm.Kernel(lambda x, y: -(1 + ((2 + x.sin()) * y).square().sum(-1)).sqrt()),
]


@pytest.mark.parametrize("followed", [True, False], ids=["layerwise", "autograd"])
@pytest.mark.parametrize("probes", [None, 2])
@pytest.mark.parametrize("kernel", [*KERNELS, None], ids=lambda k: "sure" if k is None else type(k).__name__)
def test_a_transformer_with_every_kernel_and_trace(kernel, probes, followed):
    energy, x = Around(SEQUENCE, encoder(), followed).double(), torch.randn(ROWS, 3, dtype=torch.float64)

    def value():
        trace = sm.HutchinsonTrace(probes, generator=torch.Generator().manual_seed(0)) if probes else sm.ExactTrace()
        if kernel is None:
            return sm.sure(sm.PosteriorMean(energy, 0.5), x, 0.5, trace).mean()
        return sm.ScoreMatchingLoss(kernel, trace)(energy, x)

    assert_gradient_is_right(value, energy)


@pytest.mark.parametrize("followed", [True, False], ids=["layerwise", "autograd"])
@pytest.mark.parametrize("name", ["TransformerEncoderLayer", "weight norm", "InstanceNorm1d", "GroupNorm", "Mish"])
def test_second_derivatives_of_the_loss(name, followed):
    shape, make = FOLLOWED[name]
    energy, x = Around(shape, make(), followed).double(), torch.randn(ROWS, 3, dtype=torch.float64)

    def squared_gradient():
        gradients = torch.autograd.grad(sm.ScoreMatchingLoss()(energy, x), list(energy.parameters()), create_graph=True)
        return sum(gradient.square().sum() for gradient in gradients)

    assert_gradient_is_right(squared_gradient, energy)


@pytest.mark.parametrize(
    ("name", "make"),
    [
        pytest.param(
            "layer_norm",
            lambda: torch.jit.script(nn.LayerNorm(4)),
            marks=pytest.mark.skipif(not hasattr(torch.jit, "script"), reason="this torch has no TorchScript"),
        ),
        ("layer_norm", lambda: lambda z: torch.native_layer_norm(z, (4,), None, None, 1e-5)[0]),
        ("batch_norm", lambda: lambda z: torch.cat([F.batch_norm(row[None], None, None, training=True) for row in z])),
        ("CrossMapLRN2d", lambda: nn.CrossMapLRN2d(2)),
        ("pdist", lambda: lambda z: torch.stack([F.pdist(row[0]) for row in z])),
    ],
)
def test_what_cannot_be_made_right_is_refused_by_name(name, make):
    with warnings.catch_warnings(action="ignore"):
        energy = Around(IMAGE, make())
    with pytest.raises((ValueError, RuntimeError), match=name):
        sm.ScoreMatchingLoss()(energy, torch.randn(ROWS, 3))


def test_running_statistics_are_kept_up():
    watched, plain = (nn.InstanceNorm1d(2, track_running_stats=True) for _ in range(2))
    x = torch.randn(3, 2, 5)
    sm.ScoreMatchingLoss()(lambda x: watched(x).sin().sum((1, 2)), x)
    plain(x)
    torch.testing.assert_close(watched.state_dict(), plain.state_dict())
