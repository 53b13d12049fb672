"""The Gaussian kernel density estimate."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from scorematch.derivatives.expansion import Expansion
from scorematch.inputs import as_table
from scorematch.validators import check_positive

# Pairs of a row and a point are visited in blocks of about this many.
_BLOCK_PAIRS = 2**17
# With more pairs than this, a backward pass recomputes blocks of this size. Malloc returns blocks so large
# to the system, where smaller ones would be pinned in the heap by the graph's nodes.
_STORED_PAIRS = 5_000_000
# Up to this dimension, whole Hessians cost less than a second pass over the pairs.
_HESSIAN_DIM = 6
# Expanding |x - p|² into products loses half of float64's digits at this many bandwidths from the origin.
_FAR = 1e4


class KDEEnergy(nn.Module):
    """The exactly normalised energy E(x) = -log (1/n) Σ_j N(x; x_j, h²I) of a kernel density estimate.

    Pairs of rows are visited in blocks, so memory is linear in the number of points. One bandwidth h serves
    all columns: standardise those that differ in units. ``select_bandwidth`` chooses it.

    Args:
        points: The n points x_j: a tensor, an array or a table, of shape (n, d), or (n,) for one column.
        bandwidth: The standard deviation h of the Gaussian on each point.

    Example:
        >>> energy, x = KDEEnergy([-1.0, 1.0], bandwidth=1.0), torch.zeros(1, 1)
        >>> round(energy.log_prob(x).exp().item(), 4)
        0.242
        >>> energy.expand(x).gradient.shape, energy.sample(5).shape
        (torch.Size([1, 1]), torch.Size([5, 1]))
    """

    points: Tensor
    bandwidth: Tensor

    def __init__(self, points: Any, bandwidth: float) -> None:
        super().__init__()
        self.register_buffer("points", as_table(points, "points").detach().clone())
        self.register_buffer("bandwidth", self.points.new_tensor(positive_bandwidth(bandwidth)))
        self.dim = self.points.shape[1]

    def extra_repr(self) -> str:
        return f"{len(self.points)} points, dim={self.dim}, bandwidth={float(self.bandwidth):.4g}"

    def forward(self, x: Any) -> Tensor:
        """The energy of each row.

        Args:
            x: Rows, of shape (B, d), or (B,) for one column. An array or a table will do.

        Returns:
            E(x) = -log p(x), of shape (B,).
        """
        return -self.log_prob(x)

    def log_prob(self, x: Any) -> Tensor:
        """The normalised log density of each row.

        Args:
            x: Rows, of shape (B, d), or (B,) for one column. An array or a table will do.

        Returns:
            log p(x), of shape (B,).
        """
        x = self._rows(x)
        if torch.compiler.is_exporting():
            # An exported program has no loop over blocks, and so holds all pairs at once.
            kernels = torch.distributions.Normal(self.points.double(), self.bandwidth.double(), validate_args=False)
            return (kernels.log_prob(x[:, None]).sum(2).logsumexp(1) - math.log(len(self.points))).to(x.dtype)
        pairs = Pairs(x, self.points, float(self.bandwidth))

        def log_kernel_sums(span: slice, rows: Tensor, frame: ScaledPoints) -> Tensor:
            return pairs.logits(rows, frame).logsumexp(1) - rows.square().sum(1) / 2

        total = pairs.map(log_kernel_sums)
        log_volume = self.dim * math.log(math.sqrt(2 * math.pi) * pairs.bandwidth)
        return (total - math.log(len(self.points)) - log_volume).to(x.dtype)

    def expand(self, x: Tensor) -> Expansion:
        """The energy's derivatives, in closed form.

        Args:
            x: Rows, of shape (B, d).

        Returns:
            The gradient and the Hessian's traces at those rows.
        """
        return KDEExpansion(Pairs(self._rows(x), self.points, float(self.bandwidth)))

    @torch.no_grad()
    def sample(self, n: int, generator: torch.Generator | None = None) -> Tensor:
        """Exact, independent draws.

        Args:
            n: The number of draws.
            generator: The source of randomness. It defaults to torch's global one.

        Returns:
            The draws, of shape (n, d).
        """
        chosen = torch.randint(len(self.points), (n,), generator=generator, device=self.points.device)
        noise = self.points.new_empty(n, self.dim).normal_(generator=generator)
        return self.points[chosen] + self.bandwidth * noise

    def _rows(self, x: Any) -> Tensor:
        if not (isinstance(x, Tensor) and x.is_floating_point()):
            x = as_table(x).to(self.points.device)
        if x.ndim == 1 and self.dim == 1:
            x = x[:, None]
        if x.ndim != 2 or x.shape[1] != self.dim:
            raise ValueError(f"Expected rows of shape (B, {self.dim}), not {tuple(x.shape)}.")
        return x

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if prefix + "points" in state_dict:
            self.points = self.points.new_zeros(len(state_dict[prefix + "points"]), self.dim)
        super()._load_from_state_dict(state_dict, prefix, *args)


def positive_bandwidth(bandwidth: Any) -> float:
    """The bandwidth as a float, once it is known to be one positive number."""
    try:
        return check_positive("bandwidth", bandwidth)
    except (ValueError, RuntimeError):
        # The message says "one", because users try a bandwidth for each column.
        raise ValueError(f"bandwidth must be one positive number, not {bandwidth!r}.") from None


class ScaledPoints:
    """The points in float64, measured in bandwidths from an origin."""

    def __init__(self, points: Tensor, origin: Tensor, bandwidth: float) -> None:
        self.points = (points - origin) / bandwidth
        self.squares = self.points.square().sum(1)

    @cached_property
    def powers(self) -> Tensor:
        """One column a point: p, then ppᵀ or, in high dimension, |p|²."""
        first = self.points.T
        if len(first) > _HESSIAN_DIM:
            return torch.cat([first, self.squares[None]])
        outer_products = (first[:, None] * first).flatten(0, 1)
        return torch.cat([first, outer_products])


class Pairs:
    """Every row of x with every point, a block of rows at a time."""

    def __init__(self, x: Tensor, points: Tensor, bandwidth: float) -> None:
        self.x = x
        self.points = points.double()
        self.bandwidth = bandwidth
        self._origin = self.points.median(0).values
        self._frame = ScaledPoints(self.points, self._origin, bandwidth)

    def logits(self, rows: Tensor, frame: ScaledPoints) -> Tensor:
        """(|x|² - |x - p|²) / 2, of shape (rows, points)."""
        return torch.addmm(frame.squares, rows, frame.points.T, beta=-0.5)

    def weights(self, span: slice, rows: Tensor, frame: ScaledPoints) -> Tensor:
        """Each point's share of the density at each row."""
        return self.logits(rows, frame).softmax(1)

    def map(self, compute: Callable[[slice, Tensor, ScaledPoints], Tensor], *inputs: Tensor) -> Tensor:
        """Join the results of ``compute(span, rows, frame)`` over the blocks of x.

        ``span`` is a block's place in x. ``rows`` are its rows and ``frame`` the points, both in bandwidths from the
        same origin. ``inputs`` are any other tensors that ``compute`` uses and that may need gradients.
        """

        def block(span: slice, origin: Tensor) -> Tensor:
            frame = self._frame
            if origin is not self._origin:
                frame = ScaledPoints(self.points, origin, self.bandwidth)
            return compute(span, (self.x[span].double() - origin) / self.bandwidth, frame)

        if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in (self.x, *inputs)):
            if len(self.x) * len(self.points) <= _STORED_PAIRS:
                return torch.cat([block(span, origin) for span, origin in self._blocks(_BLOCK_PAIRS)])
            recomputed = [
                checkpoint(block, span, origin, use_reentrant=False, preserve_rng_state=False)
                for span, origin in self._blocks(_STORED_PAIRS)
            ]
            return torch.cat(recomputed)
        # Small results kept between large temporaries fragment the heap, until memory grows as n².
        joined = torch.empty(0)
        for span, origin in self._blocks(_BLOCK_PAIRS):
            part = block(span, origin)
            if span.start == 0:
                joined = part.new_empty(len(self.x), *part.shape[1:])
            joined[span] = part
        return joined

    def _blocks(self, pairs: int) -> Iterator[tuple[slice, Tensor]]:
        """Spans of rows with their origin. A far row is a block, and an origin, of its own."""
        x = self.x.detach().double()
        if len(x) == 0:
            yield slice(0, 0), self._origin
            return
        is_far = ((x - self._origin).abs().amax(1) > _FAR * self.bandwidth).tolist()
        size = max(16, pairs // len(self.points))
        for start in range(0, len(x), size):
            stop = min(start + size, len(x))
            # The first row of this block that has not been yielded.
            begin = start
            for row in (index for index in range(start, stop) if is_far[index]):
                if begin < row:
                    yield slice(begin, row), self._origin
                yield slice(row, row + 1), x[row]
                begin = row + 1
            if begin < stop:
                yield slice(begin, stop), self._origin


class KDEExpansion(Expansion):
    """∇E = (x - m) / h² and ∇²E = I / h² - C / h⁴, for the weighted mean m and covariance C of the points."""

    def __init__(self, pairs: Pairs) -> None:
        self._pairs = pairs
        self._dim = pairs.x.shape[1]
        moments = pairs.map(self._moments)
        self.gradient = (moments[:, : self._dim] / pairs.bandwidth).to(pairs.x.dtype)
        self._spread = moments[:, self._dim :]

    def _moments(self, span: slice, rows: Tensor, frame: ScaledPoints) -> Tensor:
        """x - m, then C or, in high dimension, its trace."""
        powers = (frame.powers @ self._pairs.weights(span, rows, frame).T).T
        mean = powers[:, : self._dim]
        second = powers[:, self._dim :]
        if self._dim <= _HESSIAN_DIM:
            return torch.cat([rows - mean, second - (mean[:, :, None] * mean[:, None]).flatten(1)], 1)
        return torch.cat([rows - mean, second - mean.square().sum(1, keepdim=True)], 1)

    def trace(self, basis: Tensor | None = None) -> Tensor:
        if basis is not None:
            return self.form(basis[:, None].expand(-1, *self.gradient.shape)).sum(0)
        # The stride picks the diagonal of a flattened C, or the one column that holds its trace.
        covariance_trace = self._spread[:, :: self._dim + 1].sum(1)
        return self._in_units(self._dim - covariance_trace)

    def form(self, u: Tensor, v: Tensor | None = None) -> Tensor:
        left = u.double()
        right = (u if v is None else v).double()

        def covariances(span: slice, rows: Tensor, frame: ScaledPoints) -> Tensor:
            """uᵀ C v for each pair of directions, without forming C."""
            weights = self._pairs.weights(span, rows, frame)
            found = []
            for left_direction, right_direction in zip(left[:, span], right[:, span], strict=True):
                along_left = left_direction @ frame.points.T
                along_left = along_left - (weights * along_left).sum(1, keepdim=True)
                weighted = weights * along_left
                # Centring one of the two factors is enough for a covariance.
                along_right = along_left
                if v is not None:
                    along_right = right_direction @ frame.points.T
                found.append((weighted * along_right).sum(1))
            return torch.stack(found, 1)

        if self._dim <= _HESSIAN_DIM:
            covariance = self._spread.unflatten(1, (self._dim, self._dim))
            spread = (torch.einsum("kbi,bij->kbj", left, covariance) * right).sum(2)
        else:
            spread = self._pairs.map(covariances, left, right).T
        return self._in_units((left * right).sum(2) - spread)

    def _in_units(self, curvature: Tensor) -> Tensor:
        return (curvature / self._pairs.bandwidth**2).to(self.gradient.dtype)
