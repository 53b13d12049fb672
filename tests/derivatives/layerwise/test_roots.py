import warnings

import pytest
import torch
from torch import nn

import scorematch as sm

# Each is the squared distance between rows (B, 3) and centres (M, 3).
SQUARES = {
    "power": lambda x, c: (x[:, None] - c).norm(dim=-1) ** 2,
    "square": lambda x, c: torch.linalg.norm(x[:, None] - c, dim=-1).square(),
    "two axes": lambda x, c: torch.norm((x[:, None] - c)[..., None], 2, (2, 3)).pow(2.0),
    "product": lambda x, c: -2 * (-0.5 * (d := torch.linalg.vector_norm(x[:, None] - c, dim=2)) * d),
    "scaled": lambda x, c: (torch.cdist(x, c) / torch.full([len(c)], 3)) ** 2 * 9,
    "moved": lambda x, c: ((-torch.cdist(x, c))[:, :, None] ** 2).sum(2),
    "after an unknown call": lambda x, c: torch.cdist(x + 0 * x.cumprod(1), c) ** 2,
}


@pytest.mark.parametrize("rows", [6, 30])
@pytest.mark.parametrize("name", SQUARES)
def test_a_squared_norm_is_smooth_where_a_row_meets_a_centre(name, rows):
    x = torch.randn(rows, 3, dtype=torch.float64)
    centres = nn.Parameter(x[:4].clone())
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        found = sm.ScoreMatchingLoss()(lambda x: -torch.exp(-SQUARES[name](x, centres)).sum(1), x)
    offsets = x[:, None] - centres
    squares = offsets.square().sum(2)
    gradient = (2 * offsets * torch.exp(-squares)[..., None]).sum(1)
    laplacian = ((6 - 4 * squares) * torch.exp(-squares)).sum(1)
    expected = (gradient.square().sum(1) - 2 * laplacian).mean()
    torch.testing.assert_close(*[(value, torch.autograd.grad(value, centres)) for value in (found, expected)])


def test_a_squared_deviation_of_equal_entries():
    diagonal = sm.hessian_diagonal(lambda x: x.std(1) ** 2, torch.ones(2, 4))
    torch.testing.assert_close(diagonal, torch.full((2, 4), 0.5))


@pytest.mark.parametrize("profile", [lambda r: r, torch.cosh, lambda r: (r + 1) ** 2, lambda r: r.mul_(2) ** 2])
def test_any_other_use_of_a_norm_that_is_zero_gets_a_warning(profile):
    x = torch.tensor([[0.0, 0.0], [1.0, 2.0]])
    with pytest.warns(UserWarning, match="norm or a distance in the energy is exactly 0"):
        sm.hessian_diagonal(lambda x: profile(x.norm(dim=1)), x)


QUIET = {
    "no row at the centre": lambda x: (x + 1).norm(dim=1),
    "particles' distances from themselves": lambda x: torch.cdist(*[x.view(-1, 2, 2) + torch.eye(2)] * 2).sum((1, 2)),
    "a cube": lambda x: x.norm(dim=1) ** 3,
    "masked out": lambda x: (r := x.norm(dim=1)).where(r > 0, 0),
}


@pytest.mark.parametrize("name", QUIET)
def test_no_warning_where_no_curvature_is_lost(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert sm.hessian_diagonal(QUIET[name], torch.tensor([[0.0, 0, 0, 0], [1, 2, 3, 5]])).isfinite().all()
