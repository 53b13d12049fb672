"""The layers that the diffusion energies share."""

import torch
from torch import Tensor, nn


class ModulatedBlock(nn.Module):
    """h + second(activation(first(h) × (1 + scale) + shift)), with the scale and the shift set by an embedding.

    Args:
        first: A linear or a convolutional layer.
        second: One that maps back to the shape of h.
        width: The number of features or channels between them.
        embedding: The number of columns of the embedding.
        activation: A smooth activation.
    """

    def __init__(self, first: nn.Module, second: nn.Module, width: int, embedding: int, activation: nn.Module) -> None:
        super().__init__()
        self.first = first
        self.second = second
        self.activation = activation
        self.modulation = nn.Linear(embedding, 2 * width)
        nn.init.zeros_(self.modulation.weight)

    def forward(self, hidden: Tensor, embedding: Tensor) -> Tensor:
        modulation = self.modulation(embedding)
        # All pixels of a channel share its scale and shift.
        while modulation.ndim < hidden.ndim:
            modulation = modulation[..., None]
        scale, shift = modulation.chunk(2, 1)
        return hidden + self.second(self.activation(torch.addcmul(shift, self.first(hidden), 1 + scale)))


def dense_block(outer: int, inner: int, embedding: int, activation: nn.Module) -> ModulatedBlock:
    """A block for rows of ``outer`` features."""
    return ModulatedBlock(nn.Linear(outer, inner), nn.Linear(inner, outer), inner, embedding, activation)


def embedder(inputs: int, width: int) -> nn.Sequential:
    """Maps the noise level and the conditions to the embedding that modulates the blocks."""
    return nn.Sequential(nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU())


class LinearMean(nn.Module):
    """The rows' mean, as a linear function of any conditions. It is set once from the data, and is not trained."""

    intercept: Tensor
    slopes: Tensor

    def __init__(self, dim: int, given_dim: int) -> None:
        super().__init__()
        self.register_buffer("intercept", torch.zeros(dim))
        self.register_buffer("slopes", torch.zeros(given_dim, dim))

    def solve(self, rows: Tensor, given: Tensor) -> None:
        """Regress flat rows (N, d) on their conditions (N, k), where k may be 0."""
        centred = given - given.mean(0)
        # The ridge has one row's weight for each column, since indicators are collinear and rows may be few.
        ridge = given.shape[1] * torch.eye(given.shape[1]).to(centred)
        self.slopes.copy_(torch.linalg.solve(centred.T @ centred + ridge, centred.T @ rows))
        self.intercept.copy_((rows - given @ self.slopes).mean(0))

    def forward(self, given: Tensor) -> Tensor:
        return self.intercept + (given @ self.slopes).to(self.intercept)


def checked_conditions(x: Tensor, given: Tensor | None, given_dim: int) -> Tensor:
    """The conditions as a matrix (B, ``given_dim``), which has no columns if the energy takes none."""
    if given is None:
        given = x.new_zeros(x.shape[0], 0)
    if given.shape != (x.shape[0], given_dim):
        raise ValueError(f"The energy was built with given_dim={given_dim}: give that many conditions a row.")
    return given.to(x)
