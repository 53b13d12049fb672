import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

from scorematch.derivatives.paths import score
from scorematch.energies.mlp import MLPEnergy
from scorematch.rules.loss import ScoreMatchingLoss

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
loss = ScoreMatchingLoss()


def mlp(*middle):
    return nn.Sequential(nn.Linear(3, 4), *middle, nn.Tanh(), nn.Linear(4, 1))


@pytest.mark.parametrize("energy", [mlp(), MLPEnergy(3, [4]), lambda x: x.sum(-1)])
@pytest.mark.parametrize(
    ("x", "error", "message"),
    [
        (torch.ones(4, 3, dtype=torch.long), TypeError, "floating-point"),
        (torch.ones(4, 3, dtype=torch.bool), TypeError, "floating-point"),
        (torch.ones(0, 3), ValueError, "empty"),
        (torch.ones(4, 0), ValueError, "empty"),
        (torch.tensor(1.0), ValueError, "empty"),
        (np.ones((4, 3)), TypeError, "as_tensor"),
    ],
)
def test_bad_batches(energy, x, error, message):
    with pytest.raises(error, match=message):
        loss(energy, x)


@pytest.mark.parametrize("energy", [mlp(), MLPEnergy(3, [4])])
def test_batch_that_does_not_fit(energy):
    with pytest.raises(ValueError, match=r"\(B, 3\)"):
        loss(energy, torch.ones(4, 1))
    with pytest.raises(TypeError, match="float64"):
        loss(energy, torch.ones(4, 3).double())
    with pytest.raises(TypeError, match="callable"):
        loss(torch.ones(4, 3), energy)
    with pytest.raises(TypeError, match="instance"):
        loss(type(energy), torch.ones(4, 3))


@pytest.mark.parametrize(
    "energy",
    [
        nn.Linear(3, 2),
        nn.Sequential(nn.Linear(3, 3), nn.Tanh()),
        lambda x: x.sum(),
        lambda x: x.sum(0),
        lambda x: x.sum(-1)[None],
        lambda x: x.sum(-1) + x.sum(-1, keepdim=True),
    ],
)
def test_wrong_output_shape(energy):
    with pytest.raises(ValueError, match="one value a row"):
        loss(energy, torch.randn(4, 3))


def test_output_that_is_not_a_tensor():
    with pytest.raises(TypeError, match="tuple"):
        loss(lambda x: (x.sum(-1), None), torch.randn(4, 3))


def test_one_squeezed_row_is_accepted():
    assert loss(lambda x: x.square().sum(-1).squeeze() / 2, torch.zeros(1, 3)) == -6


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_energy_cut_off_from_x(mode):
    net = mlp()
    for energy in (lambda x: net(x.detach()), lambda x: net(x).detach(), torch.no_grad()(net)):
        with mode(), pytest.raises(ValueError, match="cut off from x"):
            loss(energy, torch.randn(4, 3))


def test_batch_norm():
    net, x = mlp(nn.BatchNorm1d(4)), torch.randn(16, 3)
    with pytest.raises(ValueError, match="BatchNorm1d in training mode"):
        loss(net, x)
    assert net[1].num_batches_tracked == 0
    with pytest.raises(ValueError, match="without running statistics"):
        loss(mlp(nn.BatchNorm1d(4, track_running_stats=False)).eval(), x)

    def hidden(x):
        return net(x)

    net.eval()
    for _ in range(4):
        loss(hidden, x)
    net.train()
    with pytest.raises(ValueError, match="BatchNorm in training mode"):
        loss(hidden, x)


@pytest.mark.parametrize("rows", [2, 2000])
def test_rows_that_interact(rows):
    x = torch.randn(rows, 4)
    for energy in (lambda x: (x - x.mean(0)).square().sum(-1), lambda x: (x * x.roll(1, 0)).sum(-1)):
        with pytest.raises(ValueError, match="rows of the batch interact"):
            loss(energy, x)


def test_attention_across_the_batch():
    attention = nn.MultiheadAttention(2, 1)
    with pytest.raises(ValueError, match="batch_first"):
        loss(lambda x: attention(x, x, x)[0].sum((1, 2)), torch.randn(4, 3, 2))


def test_an_error_is_raised_at_every_call():
    def energy(x):
        return (x - x.mean(0)).square().sum(-1)

    for _ in range(4):
        with pytest.raises(ValueError, match="interact"):
            loss(energy, torch.randn(4, 3))


def test_rows_that_only_seem_to_interact():
    x = torch.randn(8, 2, 3)
    loss(nn.Sequential(nn.InstanceNorm1d(2), nn.Flatten(), nn.Linear(6, 1)), x)
    shifted = loss(lambda x: (x - x.max()).exp().sum((1, 2)).log() + x.max(), x)
    torch.testing.assert_close(shifted, loss(lambda x: x.logsumexp((1, 2)), x))


@pytest.mark.parametrize(
    "kink",
    [
        nn.ReLU(),
        nn.ReLU(inplace=True),
        nn.LeakyReLU(),
        nn.LeakyReLU(inplace=True),
        nn.PReLU(),
        nn.RReLU(),
        nn.ReLU6(),
        nn.Hardtanh(),
        nn.Hardswish(),
        nn.SELU(),
        nn.ELU(0.5),
        nn.MaxPool1d(3, 1, 1),
    ],
    ids=str,
)
def test_modules_with_kinks_warn(kink):
    with pytest.warns(UserWarning, match="P1.*SiLU"):
        loss(mlp(kink), torch.randn(4, 3))


@pytest.mark.parametrize("kink", [torch.relu, functional.relu, torch.Tensor.relu_, functional.leaky_relu])
def test_functions_with_kinks_warn(kink):
    with torch.inference_mode(), pytest.warns(UserWarning, match="ReLU"):
        loss(lambda x: kink(2 * x).sum(-1), torch.randn(4, 3))


def test_harmless_kinks_do_not_warn():
    embedding, x = mlp(nn.ReLU()), torch.randn(4, 3)
    loss(lambda x, label: embedding(label) * x.square().sum(-1, keepdim=True), x, label=x)
    loss(lambda x: functional.elu(x).sum(-1) + functional.celu(x, 0.5).sum(-1), x)
    score(embedding, x)


def test_function_without_a_second_derivative():
    class Square(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return x * x

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(ctx, g):
            return 2 * g * ctx.saved_tensors[0]

    with pytest.raises(ValueError, match="custom autograd Function"):
        loss(lambda x: (Square.apply(x) + x.cosh()).sum(-1), torch.randn(4, 3))


def test_a_kink_is_reported_once_in_a_training_loop():
    net = mlp(nn.ReLU())
    loss(lambda x: x.square().sum(-1), torch.randn(4, 3))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default")
        for _ in range(3):
            loss(net, torch.randn(4, 3))
    assert len(caught) == 1


@pytest.mark.parametrize(("seen", "by"), [(0, 1), (1, 0), (3, 9), (8, 2)])
def test_one_pair_of_rows_that_interact(seen, by):
    def energy(x):
        return x.square().sum(1).index_add(0, torch.tensor([by]), (x[by] * x[seen]).sum()[None])

    with pytest.raises(ValueError, match="interact"):
        loss(energy, torch.randn(10, 3))
