"""The diffusion recipe's energy for rows of numbers, directions or angles."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from scorematch.derivatives import paths
from scorematch.derivatives.algebra import SumExpansion
from scorematch.derivatives.checks import check_rows
from scorematch.derivatives.expansion import Expansion
from scorematch.energies.diffusion.blocks import LinearMean, checked_conditions, dense_block, embedder
from scorematch.energies.diffusion.kernels import KernelLayer
from scorematch.energies.diffusion.levels import concentrated_levels, top_heavy_levels
from scorematch.energies.diffusion.spaces import SPACES, CompactSpace, Space, TorusSpace
from scorematch.energies.mlp import smooth_activation
from scorematch.energies.noise_conditional import level_column, positive_sizes
from scorematch.validators import check_choice, check_count


class _Defaults(NamedTuple):
    hidden: tuple[int, ...]
    kernels: int
    sigma_min: float
    sigma_max: float


# In R^d a few kernels mark the modes, and the network gives them their shapes. The levels are in units of the spread.
_EUCLIDEAN = _Defaults((128, 128, 128), 16, 0.005, 30.0)
# Spheres and tori mostly have few dimensions, in which many kernels learn fine detail far sooner than a network.
# The highest level is in units of the space's mixing level.
_COMPACT = _Defaults((64, 64), 2048, 0.0002, 3.5)
# On the torus a kernel's cost grows with the number of angles, so that number divides this one.
_TORUS_KERNELS = 512
_MIN_TORUS_KERNELS = 64
# In R^d, training draws most levels near this share of the rows' spread.
_TYPICAL_LEVEL = 0.2
# Kernels that follow conditions start at least this wide, as a share of the spread. Narrow ones would each keep to
# the few conditions that bring rows near them.
_CONDITIONAL_WIDTH = 0.8
# Without conditions, the network sees rows in units of this share of their spread. Separate modes are far narrower
# than the spread, and weight decay would keep the network from resolving their shapes.
_INPUT_UNIT = 0.3
# The network's output grows as 1/σ, as scores do, down to this share of the spread.
_FINEST_SCALE = 0.1
# On a sphere or a torus the network is the same at all levels well below this one, and leaves them to the kernels.
_FINEST_ANGLE = 0.3
_ANGULAR_GAIN = 1.5
# The kernels miss the second harmonics of diffused rows, which a network of the plain coordinates learns too slowly.
_ANGULAR_FREQUENCY = 2.0
# The network starts near 0, but not at it, where its inner layers would get no gradient.
_START_DEVIATION = 0.03
# The width of the embedding of the level alone, and that of an embedding with conditions.
_EMBEDDING = 32
_CONDITIONAL_EMBEDDING = 64


class _Network(nn.Module):
    """A residual perceptron f(x, σ, c), whose blocks are scaled and shifted according to σ and c."""

    spread: Tensor

    def __init__(self, space: Space, hidden: Sequence[int], activation: str, given_dim: int) -> None:
        super().__init__()
        self.space = space
        self.input_unit = 1.0 if given_dim else _INPUT_UNIT
        embedding = _CONDITIONAL_EMBEDDING if given_dim else _EMBEDDING
        self.first = nn.Linear(space.features, hidden[0])
        self.from_context = nn.Linear(1 + given_dim, hidden[0], bias=False)
        self.embedder = embedder(1 + given_dim, embedding)
        self.blocks = nn.ModuleList(
            dense_block(hidden[0], width, embedding, smooth_activation(activation)) for width in hidden
        )
        output = nn.Linear(hidden[0], 1, bias=False)
        nn.init.normal_(output.weight, std=_START_DEVIATION)
        self.last = nn.Sequential(smooth_activation(activation), output)
        # No score in x depends on this constant of each level and condition. It spares the blocks from having to
        # supply it when the levels are tied together.
        self.constant = nn.Sequential(embedder(1 + given_dim, _EMBEDDING), nn.Linear(_EMBEDDING, 1, bias=False))
        self.register_buffer("spread", torch.ones(()))

    def forward(self, x: Tensor, sigma: float | Tensor = 1.0, given: Tensor | None = None) -> Tensor:
        sigma = torch.as_tensor(sigma).to(x).reshape(-1, 1).expand(x.shape[0], 1)
        if given is None:
            given = x[:, :0].detach()
        if isinstance(self.space, CompactSpace):
            inputs = _ANGULAR_FREQUENCY * self.space.embed(x)
            level = (sigma.square() + _FINEST_ANGLE**2).sqrt()
            # The density flattens at this rate, and the highest levels would otherwise give the network only noise.
            gain = _ANGULAR_GAIN * (-(sigma / self.space.mixing_level).square() / 2).exp()
        else:
            level = sigma / self.spread
            inputs = x * ((self.input_unit * self.spread).square() + sigma.square()).rsqrt()
            gain = (level.square() + _FINEST_SCALE**2).rsqrt()
        # asinh leaves ordinary conditions nearly as they are, and reins in heavy tails.
        context = torch.cat([level.log() / 2, given.asinh()], 1)
        embedding = self.embedder(context)
        hidden = self.first(inputs) + self.from_context(context)
        for block in self.blocks:
            hidden = block(hidden, embedding)
        return (gain * (self.last(hidden) + self.constant(context))).squeeze(1)


class DiffusionEnergy(nn.Module):
    """E(x, σ | c): the energy of rows that have diffused for the time σ², in R^d, on the sphere or on the torus.

    E = -log Σ_k w_k(c) N(x; μ_k(c), diag(s_k(c)² + σ²)) + f(x, σ, c)

    The first term is a layer of kernels. On the torus they are round wrapped normals, and on the sphere they
    approximate the heat kernel. The layer widens as diffusion would widen it, and keeps every level integrable. f is a
    residual network. Both are trained together by ``DiffusionLoss``. ``energy(x)`` is the lowest level.

    Args:
        dim: The number of columns, d.
        space: "euclidean", "sphere" or "torus". A run fills it in from its domain.
        hidden: The widths of the network's blocks. By default three of 128 in R^d, and otherwise two of 64.
        activation: The name of a smooth activation, as for ``MLPEnergy``.
        kernels: The number of kernels, of which there is at most one for every two rows. By default 16 in R^d,
            2,048 on the sphere, and 512 / d on the torus, but at least 64.
        sigma_min: The lowest noise level, by which the density stays blurred. By default 0.005 of the rows' spread in
            R^d, and otherwise 0.0002 radians.
        sigma_max: The highest level, at which the rows must look Gaussian or uniform. By default 30 times the rows'
            spread in R^d, and otherwise up to 3.5 radians.
        levels: The length of the descending buffer ``sigmas``. Training draws levels evenly along it.
        given_dim: The number of conditions, passed as ``given``.

    Example:
        >>> energy, x = DiffusionEnergy(2), torch.randn(100, 2)
        >>> energy.initialize(x)
        >>> energy(x, sigma=0.5).shape, energy.expand(x).trace().shape
        (torch.Size([100]), torch.Size([100]))
        >>> len(energy.parts())
        1
    """

    sigmas: Tensor

    def __init__(
        self,
        dim: int,
        space: str = "euclidean",
        hidden: Sequence[int] | None = None,
        activation: str = "silu",
        kernels: int | None = None,
        sigma_min: float | None = None,
        sigma_max: float | None = None,
        levels: int = 64,
        given_dim: int = 0,
    ) -> None:
        super().__init__()
        self.dim = check_count("dim", dim)
        self.given_dim = check_count("given_dim", given_dim, minimum=0)
        self._space = SPACES[check_choice("space", space, tuple(SPACES))](self.dim)
        defaults = _EUCLIDEAN
        if isinstance(self._space, CompactSpace):
            defaults = _COMPACT._replace(sigma_max=_COMPACT.sigma_max * self._space.mixing_level)
        if isinstance(self._space, TorusSpace):
            defaults = defaults._replace(kernels=max(_MIN_TORUS_KERNELS, _TORUS_KERNELS // self.dim))
        chosen = {"hidden": hidden, "kernels": kernels, "sigma_min": sigma_min, "sigma_max": sigma_max}
        self._options = defaults._replace(**{name: value for name, value in chosen.items() if value is not None})  # type: ignore[arg-type]

        count = check_count("kernels", self._options.kernels)
        self.kernels = KernelLayer(self._space, count)
        self.network = _Network(self._space, positive_sizes("hidden", self._options.hidden), activation, given_dim)
        self.mean = LinearMean(self.dim, given_dim)
        self.gate = None
        if given_dim:
            output = nn.Linear(_CONDITIONAL_EMBEDDING, count * self.kernels.changes_per_kernel, bias=False)
            nn.init.zeros_(output.weight)
            self.gate = nn.Sequential(embedder(given_dim, _CONDITIONAL_EMBEDDING), output, nn.Unflatten(1, (count, -1)))
        self.register_buffer("sigmas", self._levels(levels, residual_spread=1.0, total_spread=1.0))

    def _levels(self, count: int, residual_spread: float, total_spread: float) -> Tensor:
        options = self._options
        if self._space.is_compact:
            return top_heavy_levels(options.sigma_min, options.sigma_max, count)
        low = options.sigma_min * residual_spread
        return concentrated_levels(low, options.sigma_max * total_spread, count, _TYPICAL_LEVEL * residual_spread)

    @torch.no_grad()
    def initialize(self, train: Tensor, val: Tensor | None = None, given: tuple[Tensor, Tensor] | None = None) -> None:
        """Put the kernels on random rows. In R^d, first find the rows' mean and spread, which scale the levels.

        Args:
            train: The training rows, of shape (N, d).
            val: Not used.
            given: The conditions of ``train`` and of ``val``, as a pair, if the energy takes any.
        """
        check_rows(train, self.dim, self.sigmas)
        conditions = checked_conditions(train, None if given is None else given[0], self.given_dim)
        if not self._space.is_compact:
            total_spread = float(train.var(0).mean().sqrt())
            self.mean.solve(train, conditions)
            train = train - self.mean(conditions)
            self.network.spread.copy_(train.square().mean().sqrt())
            self.sigmas.copy_(self._levels(len(self.sigmas), float(self.network.spread), total_spread))
        min_width = float(self.sigmas[-1])
        if self.given_dim and not self._space.is_compact:
            min_width = _CONDITIONAL_WIDTH * float(self.network.spread)
        self.kernels.start_at(train, min_width)

    def forward(self, x: Tensor, sigma: float | Tensor | None = None, given: Tensor | None = None) -> Tensor:
        """The energy of each row.

        Args:
            x: Rows, of shape (B, d).
            sigma: The noise level: a number, or one for each row, of shape (B,). It defaults to the lowest level.
            given: The conditions, of shape (B, ``given_dim``), if the energy takes any.

        Returns:
            E(x, σ | c), of shape (B,).
        """
        centred, level, given = self._inputs(x, sigma, given)
        return self.kernels(centred, level, self._kernel_changes(given)) + self.network(centred, level, given)

    def parts(self) -> list[nn.Module]:
        """What ``expand`` leaves to the general routines for derivatives.

        Returns:
            A list of the one network f.
        """
        return [self.network]

    def expand(self, x: Tensor, sigma: float | Tensor | None = None, given: Tensor | None = None) -> Expansion:
        """The energy's derivatives in x: those of the network, plus the kernels' in closed form.

        Args:
            x: Rows, of shape (B, d).
            sigma: The noise level, as for ``forward``.
            given: The conditions, as for ``forward``.

        Returns:
            The gradient and the Hessian's traces at those rows.
        """
        centred, level, given = self._inputs(x, sigma, given)
        of_kernels = self.kernels.expand(centred, level, self._kernel_changes(given))
        return SumExpansion([of_kernels, paths.expand(self.network, centred, sigma=level, given=given)])

    def _inputs(self, x: Tensor, sigma: float | Tensor | None, given: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        check_rows(x, self.dim, self.sigmas)
        given = checked_conditions(x, given, self.given_dim)
        return x - self.mean(given), level_column(x, sigma, self.sigmas).expand(x.shape[0], 1), given

    def _kernel_changes(self, given: Tensor) -> Tensor | None:
        if self.gate is None:
            return None
        return self.gate(given.asinh())
