"""Energies of the data blurred by Gaussian noise, with the noise level as an argument."""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from scorematch.derivatives.devices import holds, is_at_hand
from scorematch.validators import check_count

# The width of the hidden layer that turns σ into scales and shifts. It is doubled if there are conditions.
_EMBEDDING = 32
# The network's output is multiplied by about 1/σ, as scores grow, but by no more than the inverse of this.
_FINEST_SCALE = 0.1
_MIN_VARIANCE = 1e-4


def noise_levels(sigma_min: float, sigma_max: float, levels: int) -> Tensor:
    """A geometric sequence from ``sigma_max`` down to ``sigma_min``."""
    if not 0 < sigma_min < sigma_max < math.inf:
        raise ValueError(f"Noise levels need 0 < sigma_min < sigma_max, not {sigma_min} and {sigma_max}.")
    levels = check_count("levels", levels, minimum=2)
    return torch.logspace(math.log10(sigma_max), math.log10(sigma_min), levels)


def level_column(x: Tensor, sigma: float | Tensor | None, sigmas: Tensor) -> Tensor:
    """An energy's argument ``sigma`` as a column, of one entry or of one a row. None stands for the lowest level."""
    if sigma is None:
        sigma = sigmas[-1]
    level = torch.as_tensor(sigma, dtype=x.dtype, device=x.device)
    is_wrong = level.numel() not in (1, x.shape[0])
    if not isinstance(sigma, Tensor):
        is_wrong |= not holds(torch.as_tensor(sigma, dtype=x.dtype, device="cpu") > 0)
    elif is_at_hand(level):
        is_wrong |= not holds(level > 0)
    else:
        # A check would wait for the device, so a wrong level gives NaN.
        level = torch.where(level > 0, level, torch.nan)
    if is_wrong:
        raise ValueError("sigma must be one positive number, or one for each row.")
    return level.reshape(-1, 1)


def positive_sizes(name: str, sizes: Iterable[int]) -> tuple[int, ...]:
    """The sizes as a tuple, once they are known to be one or more positive integers."""
    if isinstance(sizes, Iterable):
        found = tuple(sizes)
        if found and all(isinstance(size, int) and size > 0 for size in found):
            return found
    raise ValueError(f"{name} must be a non-empty list of positive integers, not {sizes!r}.")


class ModulatedEnergy(nn.Module):
    """A blurred diagonal Gaussian plus a network whose layers are scaled and shifted according to σ and c.

    The network grows at most linearly in x, so the Gaussian keeps every level integrable. The Gaussian's mean
    is linear in the conditions c. With ``sigmas=None`` there is no noise, and with ``given_dim=0`` no c.

    Args:
        shape: The shape of one row.
        layers: The network's linear or convolutional layers. Each is followed by the modulation and a SiLU.
        widths: The number of features or channels that each layer puts out.
        sigmas: The noise levels, in descending order, or None.
        given_dim: The number of conditions.

    Example:
        >>> energy = NoiseConditionalEnergy(2, given_dim=1)
        >>> x, c = torch.randn(50, 2), torch.randn(50, 1)
        >>> energy.initialize(x, x, given=(c, c))
        >>> energy(x, sigma=0.5, given=c).shape
        torch.Size([50])
    """

    sigmas: Tensor | None

    def __init__(
        self,
        shape: tuple[int, ...],
        layers: Sequence[nn.Module],
        widths: Sequence[int],
        sigmas: Tensor | None,
        given_dim: int = 0,
    ) -> None:
        super().__init__()
        self.shape = shape
        self.given_dim = given_dim
        if given_dim:
            self.given_dim = check_count("given_dim", given_dim)
        self.widths = list(widths)
        self.layers = nn.ModuleList(layers)
        self.head = nn.Linear(widths[-1], 1, bias=False)
        self.location = nn.Parameter(torch.zeros(math.prod(shape)))
        self.log_variance = nn.Parameter(torch.zeros(math.prod(shape)))
        self.register_buffer("sigmas", sigmas)
        inputs = given_dim
        if sigmas is not None:
            inputs += 1
        if inputs:
            width = 2 * _EMBEDDING if given_dim else _EMBEDDING
            self.modulation = nn.Sequential(nn.Linear(inputs, width), nn.SiLU(), nn.Linear(width, 2 * sum(widths)))
        if given_dim:
            self.slopes = nn.Parameter(torch.zeros(given_dim, math.prod(shape)))

    @torch.no_grad()
    def initialize(self, train: Tensor, val: Tensor | None = None, given: tuple[Tensor, Tensor] | None = None) -> None:
        """Start the Gaussian at the data's means and variances, about a linear regression on the conditions.

        Args:
            train: The training rows, of shape (N, ...).
            val: Not used.
            given: The conditions of ``train`` and of ``val``, as a pair, if the energy takes any.
        """
        rows = train.reshape(len(train), -1)
        if given is not None:
            conditions = given[0].to(rows)
            centred = conditions - conditions.mean(0)
            # A ridge of one row's weight, as the indicators of a category are collinear.
            gram = centred.T @ centred + torch.eye(self.given_dim).to(centred)
            self.slopes.copy_(torch.linalg.solve(gram, centred.T @ rows))
            rows = rows - conditions @ self.slopes
        self.location.copy_(rows.mean(0))
        self.log_variance.copy_((rows.var(0, correction=0) + _MIN_VARIANCE).log())

    def forward(self, x: Tensor, sigma: float | Tensor | None = None, given: Tensor | None = None) -> Tensor:
        """The energy of each row.

        Args:
            x: Rows, of shape (B, ...).
            sigma: The noise level: a number, or one for each row, of shape (B,). It defaults to the lowest level.
            given: The conditions, of shape (B, ``given_dim``), if the energy takes any.

        Returns:
            E(x, σ | c), of shape (B,).
        """
        self._check_shapes(x, given)
        level = self._level(x, sigma)
        location: Tensor = self.location
        if given is not None:
            given = given.to(x)
            location = location + given @ self.slopes
        variance = self.log_variance.exp() + _MIN_VARIANCE + level.square()
        gaussian = ((x.flatten(1) - location).square() / variance + variance.log()).sum(1) / 2
        if self.sigmas is None:
            return gaussian + self._network(x, given)

        # Standardised rows with this noise have the variance 1 + σ².
        rescaled = (x.flatten(1) * (1 + level.square()).rsqrt()).view_as(x)
        gain = (level.square() + _FINEST_SCALE**2).rsqrt().squeeze(1)
        context = level.log() / 2
        if given is not None:
            context = torch.cat([given, context.expand(x.shape[0], 1)], 1)
        return gaussian + gain * self._network(rescaled, context)

    def _check_shapes(self, x: Tensor, given: Tensor | None) -> None:
        if x.shape[1:] != self.shape:
            raise ValueError(f"Expected a batch of rows of shape {self.shape}, not shape {tuple(x.shape)}.")
        is_missing = given is None and self.given_dim
        is_wrong = given is not None and (not self.given_dim or given.shape != (x.shape[0], self.given_dim))
        if is_missing or is_wrong:
            raise ValueError(f"The energy was built with given_dim={self.given_dim}: give that many conditions a row.")

    def _level(self, x: Tensor, sigma: float | Tensor | None) -> Tensor:
        """σ as a column, of one entry or of one a row."""
        if self.sigmas is None:
            if sigma is not None:
                raise ValueError("This energy has no noise levels: build it with levels=... to pass sigma.")
            return x.new_zeros(1, 1)
        return level_column(x, sigma, self.sigmas)

    def _network(self, x: Tensor, context: Tensor | None) -> Tensor:
        """The network's output. ``context`` has the conditions and log σ / 2, and sets each layer's scale and shift."""
        modulations = None
        if context is not None:
            modulations = self.modulation(context).split([2 * width for width in self.widths], 1)
        hidden = x
        for index, layer in enumerate(self.layers):
            hidden = layer(hidden)
            if modulations is not None:
                modulation = modulations[index]
                # All pixels of a channel share its scale and shift.
                while modulation.ndim < hidden.ndim:
                    modulation = modulation[..., None]
                scale, shift = modulation.chunk(2, 1)
                hidden = torch.addcmul(shift, hidden, 1 + scale)
            hidden = silu(hidden)
        return self.head(hidden).squeeze(1)


class NoiseConditionalEnergy(ModulatedEnergy):
    """A perceptron E(x, σ) for the density of x + σz, z ~ N(0, I), at every σ in a range.

    E(x, σ) = Σᵢ [(xᵢ - μᵢ)² / (vᵢ + σ²) + log(vᵢ + σ²)] / 2 + f(x / √(1 + σ²), log σ) / √(0.01 + σ²)

    Train it with ``DenoisingLoss()`` on standardised data. ``energy(x)`` is the lowest level.
    Noise conditioning is from Song and Ermon (2019), arXiv:1907.05600.

    Args:
        dim: The number of columns.
        hidden: The width of each hidden layer.
        sigma_min: The lowest level, by which the fitted density stays blurred.
        sigma_max: The highest level, which should blur all modes into one.
        levels: The length of the buffer ``sigmas``, which descends geometrically.
        given_dim: The number of conditions, passed as ``given``.

    Example:
        >>> energy = NoiseConditionalEnergy(2, sigma_min=0.1, sigma_max=10.0, levels=3)
        >>> energy.sigmas
        tensor([10.0000,  1.0000,  0.1000])
        >>> energy(torch.randn(5, 2), sigma=1.0).shape
        torch.Size([5])
    """

    sigmas: Tensor

    def __init__(
        self,
        dim: int,
        hidden: Sequence[int] = (64, 64, 64),
        sigma_min: float = 0.03,
        sigma_max: float = 5.0,
        levels: int = 32,
        given_dim: int = 0,
    ) -> None:
        dim = check_count("dim", dim)
        widths = positive_sizes("hidden", hidden)
        layers = [nn.Linear(before, after) for before, after in pairwise([dim, *widths])]
        super().__init__((dim,), layers, widths, noise_levels(sigma_min, sigma_max, levels), given_dim)
        self.dim = dim
