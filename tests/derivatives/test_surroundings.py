"""The loss inside PyTorch's other machinery: transforms, checkpoints, threads, half precision and the compiler."""

import copy
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

import scorematch as sm
from scorematch.derivatives import private
from scorematch.derivatives.layerwise import functions, tangents

loss, row_losses = sm.ScoreMatchingLoss(), sm.ScoreMatchingLoss(reduction="none")


class Unknown(nn.Module):
    def forward(self, z):
        return z[..., None].prod(-1)


KINDS = {"chain": [], "recorded": [nn.LayerNorm(6)], "autograd": [Unknown(), nn.LayerNorm(6)]}
every_path = pytest.mark.parametrize("kind", KINDS)


def network(kind, dim=4):
    middle = copy.deepcopy(KINDS[kind])
    return nn.Sequential(
        nn.Linear(dim, 6), *middle, nn.SiLU(), nn.Linear(6, 6), nn.GELU(), nn.Linear(6, 1, False)
    ).double()


def gradients(value, net):
    return torch.autograd.grad(value, list(net.parameters()))


@pytest.fixture
def x():
    return torch.randn(5, 4, dtype=torch.float64)


@every_path
def test_function_transforms(kind, x):
    net = network(kind)
    weights = {name: p.detach() for name, p in net.named_parameters()}

    def value(weights, x):
        return loss(lambda z: torch.func.functional_call(net, weights, (z,)), x)

    torch.testing.assert_close(tuple(torch.func.grad(value)(weights, x).values()), gradients(loss(net, x), net))
    by_row = torch.vmap(torch.func.grad(value), (None, 0))(weights, x[:, None])
    torch.testing.assert_close([rows[2] for rows in by_row.values()], list(gradients(loss(net, x[2:3]), net)))
    torch.testing.assert_close(torch.vmap(lambda x: loss(net, x))(x[:4].view(2, 2, 4))[1], loss(net, x[2:4]))


def test_rows_that_interact_are_caught_inside_a_transform(x):
    with pytest.raises(ValueError, match="interact"):
        torch.func.grad(lambda w: loss(lambda z: (w * (z - z.mean(0))).square().sum(1), x))(torch.tensor(1.0))


@every_path
def test_forward_mode(kind, x):
    net, v = network(kind), torch.randn_like(x)
    expected = (row_losses(net, x + 1e-6 * v) - row_losses(net, x - 1e-6 * v)) / 2e-6
    with torch.no_grad(), forward_ad.dual_level():
        found = forward_ad.unpack_dual(row_losses(net, forward_ad.make_dual(x, v))).tangent
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-8)


@every_path
@pytest.mark.parametrize("floats", [1, 2**20])
def test_a_checkpoint_around_the_loss(monkeypatch, kind, floats, x):
    monkeypatch.setattr(tangents, "BLOCK_FLOATS", floats)
    net = network(kind)
    found = gradients(checkpoint(lambda x: loss(net, x), x, use_reentrant=False), net)
    torch.testing.assert_close(found, gradients(loss(net, x), net))


@every_path
def test_a_checkpoint_inside_the_energy(kind, x):
    net = network(kind)
    found = gradients(loss(lambda x: net[-1](checkpoint(net[:-1], x, use_reentrant=False)), x), net)
    torch.testing.assert_close(found, gradients(loss(net, x), net))
    assert private.saving_hooks() is None


def test_overlapping_threads_leave_no_setting_behind():
    def compiles():
        graphs = []
        torch.compiler.reset()
        torch.compile(lambda x: x + 1, backend=lambda graph, _: graphs.append(graph) or graph.forward)(torch.ones(1))
        return bool(graphs)

    assert compiles()
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def call(entered, wait_for):
        loss(lambda x: (entered.set(), wait_for.wait(10), x.square().sum(1))[2], torch.ones(2, 2))

    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(call, first_in, second_in)
        first_in.wait(10)
        second = pool.submit(call, second_in, first_out)
        first.result()
        first_out.set()
        second.result()
    assert compiles()
    assert torch.backends.cuda.flash_sdp_enabled()


def test_a_loss_scale_keeps_float16_gradients_finite(monkeypatch):
    monkeypatch.setattr(tangents, "BLOCK_FLOATS", 1)
    net, x = network("chain").float(), torch.randn(64, 4) / 3000
    with torch.no_grad():
        net[0].weight *= 3000
    expected = gradients(1e-5 * loss(net, x), net)
    with torch.autocast("cpu", torch.float16):
        value = loss(net, x)
    for found, right in zip(gradients(1e-5 * value, net), expected, strict=True):
        assert (found - right).norm() < 0.05 * right.norm()


def test_second_derivatives_of_a_compiled_loss_with_a_wide_input():
    net, x = network("chain", dim=20), torch.randn(5, 20, dtype=torch.float64)
    results = []
    for each in (loss, sm.ScoreMatchingLoss(compile="eager")):
        (gradient,) = torch.autograd.grad(each(net, x), net[0].weight, create_graph=True)
        results.append(gradients(gradient.sin().sum(), net))
    torch.testing.assert_close(*results)


def test_denoising_inside_a_callers_compiler(x):
    net, denoising = network("recorded"), sm.DenoisingLoss(0.3)
    results = []
    for function in (lambda: denoising(net, x), torch.compile(lambda: denoising(net, x), backend="aot_eager")):
        torch.manual_seed(0)
        results.append(gradients(function(), net))
    torch.testing.assert_close(*results)


@every_path
def test_without_any_private_function(monkeypatch, kind, x):
    monkeypatch.setattr(functions, "ONEDNN_MULTIPLICATIONS", 1)
    monkeypatch.setattr(functions, "ONEDNN_WIDTH", 1)
    monkeypatch.setattr(tangents, "BLOCK_FLOATS", 1)
    net, x = network(kind).float(), x.float()
    expected = gradients(loss(net, x), net)
    for name in ("_transforms_active", "_set_vmap_warning", "_top_saving_hooks", "_onednn_linear"):
        monkeypatch.setattr(private, name, None)
    monkeypatch.setattr(private, "_batched_tests", (None, None))
    torch.testing.assert_close(gradients(loss(net, x), net), expected)
    inside = loss(lambda x: net[-1](checkpoint(net[:-1], x, use_reentrant=False)), x)
    torch.testing.assert_close(gradients(inside, net), expected)
    leaf = x.clone().requires_grad_()
    torch.testing.assert_close(
        torch.func.grad(lambda x: loss(net, x))(x), torch.autograd.grad(loss(net, leaf), leaf)[0]
    )
    assert private._find("_C._no_such_name.at_all") is None


@every_path
def test_the_other_matrix_library_agrees_to_any_order(monkeypatch, kind, x):
    net, results = network(kind), []
    monkeypatch.setattr(functions, "ONEDNN_MULTIPLICATIONS", 1)
    monkeypatch.setattr(functions, "ONEDNN_WIDTH", 1)
    for dtype in (torch.float64, torch.float32):
        net, x = net.to(dtype), x.to(dtype)
        first = torch.autograd.grad(loss(net, x), list(net.parameters()), create_graph=True)
        found = (*gradients(loss(net, x), net), *gradients(sum(g.square().sum() for g in first), net))
        results.append([gradient.float() for gradient in found])
    torch.testing.assert_close(*results, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("missing", [False, True])
def test_gamma_draws_follow_their_generator(monkeypatch, missing):
    if missing:
        monkeypatch.setattr(private, "_standard_gamma", None)
    first, second = (private.standard_gamma(torch.full((4000,), 3.0), torch.Generator().manual_seed(1)) for _ in "ab")
    assert torch.equal(first, second)
    assert abs(first.mean() - 3) < 0.1
