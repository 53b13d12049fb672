"""Coloured traces of local energies, against the Hessian taken coordinate by coordinate by differences."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import scorematch as sm
from scorematch.derivatives.paths import expand, score


def energy_of(*layers):
    net = nn.Sequential(*layers).double()
    return lambda x: net(x).flatten(1).sum(1)


def diagonal_by_differences(energy, x):
    shifts = 1e-5 * torch.eye(x[0].numel(), dtype=x.dtype).view(-1, *x.shape[1:])
    with torch.no_grad():
        changes = torch.stack([score(energy, row - shifts) - score(energy, row + shifts) for row in x])
    return changes.flatten(2).diagonal(0, 1, 2).reshape(x.shape) / 2e-5


def assert_right(energy, x):
    expected, expansion = diagonal_by_differences(energy, x), expand(energy, x)
    assert sm.explain_path(energy, x).fast
    scales = torch.rand(x[0].numel(), dtype=x.dtype)
    found = [sm.hessian_diagonal(energy, x), expansion.trace(), expansion.trace(scales.diag()[:-1])]
    flat = expected.flatten(1)
    torch.testing.assert_close(found, [expected, flat.sum(1), flat[:, :-1] @ scales[:-1] ** 2], rtol=1e-6, atol=1e-7)


LAYER = st.fixed_dictionaries(
    {
        "kernel_size": st.integers(1, 3),
        "stride": st.integers(1, 2),
        "dilation": st.integers(1, 2),
        "padding": st.integers(0, 2),
        "groups": st.integers(1, 2),
        "padding_mode": st.sampled_from(["zeros", "reflect", "replicate", "circular"]),
    }
)


@pytest.mark.slow
@settings(max_examples=40)
@given(
    layers=st.lists(LAYER, min_size=1, max_size=2),
    shape=st.one_of(st.tuples(st.integers(13, 40)), st.tuples(st.integers(13, 15), st.just(13))),
    last=st.sampled_from(["nothing", "pool", "adaptive", "transposed"]),
)
def test_any_local_network(layers, shape, last):
    axes = len(shape)
    modules = [m for options in layers for m in (getattr(nn, f"Conv{axes}d")(2, 2, **options), nn.Tanh())]
    modules.append(
        {
            "nothing": nn.Identity(),
            "pool": getattr(nn, f"AvgPool{axes}d")(3, 2, 1, ceil_mode=True),
            "adaptive": getattr(nn, f"AdaptiveAvgPool{axes}d")(5),
            "transposed": getattr(nn, f"ConvTranspose{axes}d")(2, 1, 3, 2, 1, 1),
        }[last]
    )
    assert_right(energy_of(*modules, nn.SiLU()), 2 * torch.randn(1, 2, *shape, dtype=torch.float64))


def three_by_three(channels=1, **options):
    return [
        nn.Conv2d(channels, 2, 3, padding=1, **options),
        nn.SiLU(),
        nn.Conv2d(2, 2, 3, padding=1, **options),
        nn.SiLU(),
    ]


class ChannelNorm(nn.LayerNorm):
    def forward(self, z):
        return super().forward(z.movedim(1, -1)).movedim(-1, 1)


@pytest.mark.parametrize(
    ("make", "shape", "directions"),
    [
        (three_by_three, (1, 7, 11), 25),
        (lambda: three_by_three(3, padding_mode="reflect"), (3, 8, 8), 75),
        (lambda: three_by_three(padding_mode="circular"), (1, 10, 11), 30),
        (lambda: [nn.Unflatten(1, (1, 8, 8)), *three_by_three()], (64,), 25),
        (lambda: [*three_by_three(), nn.Flatten(), nn.Linear(128, 1)], (1, 8, 8), 25),
        (lambda: [nn.Conv2d(1, 3, 3), ChannelNorm(3), nn.SiLU()], (1, 8, 8), 9),
        (lambda: [nn.Conv3d(1, 2, 2, padding="same"), nn.Tanh(), nn.Conv3d(2, 1, 1), nn.SiLU()], (1, 3, 4, 5), 8),
        (lambda: [nn.Conv1d(2, 2, 3, groups=2), nn.Tanh(), nn.Conv1d(2, 2, 2, groups=2), nn.SiLU()], (2, 9), 4),
        (lambda: [nn.Tanh(), nn.SiLU()], (5, 3), 1),
        (lambda: [*three_by_three(), nn.GroupNorm(1, 2), nn.SiLU()], (1, 8, 8), 64),
        (lambda: [*three_by_three(), nn.Flatten(), nn.Linear(128, 2), nn.SiLU()], (1, 8, 8), 64),
    ],
)
@pytest.mark.filterwarnings("ignore:Using padding='same'")
def test_the_number_of_directions(make, shape, directions):
    energy, x = energy_of(*make()), torch.randn(2, *shape, dtype=torch.float64)
    assert sm.explain_path(energy, x).directions == directions
    assert_right(energy, x)


def test_a_lattice_written_with_roll():
    def energy(x):
        return sum((x - x.roll(1, axis)).pow(4) for axis in (1, 2)).sum((1, 2))

    x = torch.randn(2, 6, 8, dtype=torch.float64)
    assert sm.explain_path(energy, x).directions <= 4
    assert_right(energy, x)


def test_a_large_image_takes_no_more_directions():
    assert sm.explain_path(energy_of(*three_by_three()), torch.zeros(1, 1, 100, 90).double()).directions == 25


def test_weight_gradients_of_the_trace_and_the_diagonal():
    net, x = nn.Sequential(*three_by_three()).double(), torch.randn(2, 1, 6, 7, dtype=torch.float64)
    weights = torch.rand_like(x)

    def value(*parameters):
        def energy(x):
            return net(x).sum((1, 2, 3))

        return sm.ScoreMatchingLoss()(energy, x), (sm.hessian_diagonal(energy, x) * weights).sum()

    assert torch.autograd.gradcheck(value, tuple(net.parameters()), fast_mode=True)


def test_indices_that_change_between_calls_are_seen():
    x = torch.randn(2, 8, dtype=torch.float64)
    for order in (torch.arange(8).roll(1), torch.arange(8).flip(0), torch.arange(8).roll(2)):
        assert_right(lambda x, order=order: (x * x[:, order]).sin().sum(1), x)
