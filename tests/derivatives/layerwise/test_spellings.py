"""The rules must read a call rightly however it is spelled. The oracle is finite differences of the energy's values."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn import functional

import scorematch as sm
from scorematch.derivatives.crosscheck import unchecked
from scorematch.derivatives.paths import expand

ROWS = 3
INTEGERS = [int, np.int64, np.int32, np.int8, torch.tensor]
NUMBERS = [int, float, np.float32, np.float64, np.uint8, np.int64]
DTYPES = [torch.uint8, torch.int8, torch.int64, torch.float16, torch.float32, torch.float64]


def changed_later(z, i):
    start, stop, index = torch.tensor(0), torch.tensor(2), [1, 0, 3]
    result = torch.cat([z[:, start:stop], z[:, stop:, :][:, :, index].sum(2, True).expand(-1, -1, 4)], 1)
    result = result + z[:, start:stop, index].sum((1, 2), True)
    start += 1
    stop += 1
    index.reverse()
    return result


def window_changed_later(z, i):
    size, pad = [i(2)], [i(1), i(0)]
    result = functional.avg_pool1d(functional.pad(z, pad), size, 1)
    size[0] += 1
    pad.reverse()
    return result


# Each maps (ROWS, 4, 4) to the same shape. i spells an integer, n spells a number, and c is a constant up to 120.
CALLS = [
    lambda z, i, n, c: (z - c) / 50,
    lambda z, i, n, c: (c - z) / 50,
    lambda z, i, n, c: torch.rsub(c, z, alpha=3) / 150,
    lambda z, i, n, c: torch.add(z, c, alpha=3) / 150,
    lambda z, i, n, c: torch.sub(z, c, alpha=n(3)) / 150,
    lambda z, i, n, c: torch.sub(c, z, alpha=n(2)) / 50,
    lambda z, i, n, c: z.clone().sub_(c) / 50,
    lambda z, i, n, c: torch.addcmul(z, c, c, value=n(2)) / 1e4,
    lambda z, i, n, c: z * c / 50 + z / c,
    lambda z, i, n, c: z - n(3) + z * n(2) + z / n(4),
    lambda z, i, n, c: z ** n(2) + functional.softplus(z, n(2)),
    lambda z, i, n, c: torch.where(c > 60, z, c / 50) + z.masked_fill(c < 30, n(1)),
    lambda z, i, n, c: torch.stack([z, z.sin(), z.cos()]).var(i(0)),
    lambda z, i, n, c: torch.stack([z, z.sin(), 3 + z.cos()]).std(i(0)),
    lambda z, i, n, c: torch.stack([z, z.sin()], i(0)).sum(i(0)) + torch.stack([z, -z]).logsumexp(i(0)),
    lambda z, i, n, c: torch.stack([z, z.sin()]).mean(dim=[i(0)]) + torch.stack([z, -z]).softmax(i(0))[i(0)],
    lambda z, i, n, c: torch.stack([z, z.cos()]).norm(dim=[i(0)]) + torch.stack([z, z.cos()]).cumsum(i(0))[i(-1)],
    lambda z, i, n, c: z.sum(i(-1), keepdim=True) * z.mean((i(1), i(2)), True).tanh() + z,
    lambda z, i, n, c: z * torch.linalg.vector_norm(z, n(2), (1, 2), True) / 4,
    lambda z, i, n, c: z.log_softmax(i(1)) + z.transpose(i(1), i(2)),
    lambda z, i, n, c: torch.cat([z.narrow(i(1), i(-2), i(2)), z[:, i(0) : i(4) : i(2)]], i(-2)),
    lambda z, i, n, c: z.select(i(1), i(-1))[:, None] + z[:, :, i(0), None] + z.roll(i(1), i(2)).flip([i(1)]),
    lambda z, i, n, c: torch.stack(z.unbind(i(2)), i(1)) + torch.cat(z.chunk(i(2), i(1))[::-1], i(1)),
    lambda z, i, n, c: (z.norm(dim=[i(2)])[:, None] / c) ** n(2) + z,
    lambda z, i, n, c: changed_later(z, i),
    lambda z, i, n, c: window_changed_later(z, i),
]


def assert_right(program, dtype):
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(ROWS, 16, generator=generator, dtype=torch.float64)
    v = torch.randn(ROWS, 16, generator=generator, dtype=torch.float64) / 4
    c = torch.randint(1, 121, (ROWS, 4, 4), generator=generator).to(dtype)

    def energy(x):
        z = x.view(ROWS, 4, 4)
        for call, i, n in program:
            z = call(z, i, n, c).sin()
        return (z * torch.linspace(1, 2, 16).view(4, 4)).sum((1, 2))

    values = energy(x)

    def differences(direction):
        above, below = energy(x + 1e-4 * direction), energy(x - 1e-4 * direction)
        return (above - below) / 2e-4, (above + below - 2 * values) / 1e-8

    expected = [*differences(v), sum(differences(axis)[1] for axis in torch.eye(16).double())]
    with unchecked():
        expansion = expand(energy, x)
        found = [(expansion.gradient * v).sum(1), expansion.form(v[None])[0], expansion.trace()]
    for value, right in zip(found, expected, strict=True):
        assert (value - right).abs().max() < 1e-3 * (1 + right.abs().max())
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        return sm.explain_path(energy, x)


@pytest.mark.parametrize("call", range(len(CALLS)))
def test_each_call_with_numpys_numbers_and_bytes(call):
    path = assert_right([(CALLS[call], np.int64, np.uint8)], torch.uint8)
    assert path.fast, path


@settings(max_examples=60)
@given(
    program=st.lists(st.tuples(*map(st.sampled_from, (CALLS, INTEGERS, NUMBERS))), min_size=1, max_size=3),
    dtype=st.sampled_from(DTYPES),
)
def test_any_graph_in_any_spelling(program, dtype):
    assert_right(program, dtype)
