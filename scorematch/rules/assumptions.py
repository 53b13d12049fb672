"""Numerical checks of the assumptions under which Theorem 1's rules are proper."""

import copy
import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from scorematch.batch import Batch
from scorematch.derivatives.autograd import pull_back, recording
from scorematch.derivatives.paths import Energy, expand, score
from scorematch.inputs import Fitted, as_rows, at_either_precision, evaluating, trainable_parameters
from scorematch.rules.differences import derivative_violation
from scorematch.rules.divergence import require_kernel
from scorematch.rules.domains import Domain, require_domain
from scorematch.rules.kernels import Kernel, RadialKernel
from scorematch.rules.smoothness import Break, find_break
from scorematch.rules.tails import measure_tails
from scorematch.tables.labels import align_conditions
from scorematch.validators import check_count

# How many line segments are searched for kinks, rays for heavy tails, and pairs (x, y) for convexity.
_SEGMENTS = 16
_RAYS = 16
_PAIRS = 512
# Beyond this |y|, even a valid kernel may overflow if it is written naively, as log(cosh(t)) does.
_MODERATE = 64.0
_DESCENT_STEPS = 12
_BREAKS = {
    Break.VALUE: "The energy jumps (P1), and the score cannot see by how much.",
    Break.GRADIENT: "The energy has a kink (P1), as from ReLU, abs or max, or a part that "
    "autograd cannot follow. The score misses the curvature there.",
    Break.HESSIAN: "The energy's second derivative jumps (P1), as from ELU, so the loss is "
    "discontinuous and its gradient is biased.",
}


@dataclass
class AssumptionReport:
    """What a check found: ``violations`` can make a fit wrong, and ``notes`` are mostly harmless."""

    subject: str
    violations: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        count = len(self.violations)
        return "\n".join(
            [
                f"{self.subject}: {count or 'no'} violation{'' if count == 1 else 's'} found.",
                *(f"  - {violation}" for violation in self.violations),
                *(f"  Note: {note}" for note in self.notes),
                "A numerical check can find violations, not prove their absence.",
            ]
        )


def check_kernel(kernel: Kernel, dim: int = 2) -> AssumptionReport:
    """Look for violations of Theorem 1's assumptions about a kernel k(x, y).

    It must be concave in y, twice continuously differentiable (K1), and of polynomial growth (K2). A radial
    one also needs ψ(0) = ψ'(0) = 0. The check can find violations, not prove their absence.

    Args:
        kernel: The kernel, which is evaluated at random points with |y| from 0.001 to 1,000.
        dim: The number of coordinates of x and of y.

    Returns:
        A report with two lists of sentences: ``violations``, which can make a fit wrong, and ``notes``, which are
        mostly harmless.

    Example:
        >>> check_kernel(RadialKernel(lambda t: 1 - t**2))
        RadialKernel: 1 violation found.
          - psi(0) is 1, not 0. Subtract that constant.
        A numerical check can find violations, not prove their absence.
    """
    require_kernel(kernel)
    dim = check_count("dim", dim)
    if isinstance(kernel, RadialKernel):
        # It depends on |y| alone, so two dimensions reveal every fault that more would.
        dim = min(dim, 2)
    draws = torch.randn(4, _PAIRS, dim, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    with torch.no_grad(), torch.random.fork_rng([]):
        return at_either_precision(lambda draws: _check_kernel(kernel, *draws), draws)


def _check_kernel(kernel: Kernel, x: Tensor, a: Tensor, b: Tensor, c: Tensor) -> AssumptionReport:
    """x, a, b and c are standard normal draws (pairs, dim). The last three serve as directions in y."""
    report = AssumptionReport(type(kernel).__name__)
    if isinstance(kernel, RadialKernel):
        report.violations += _origin_violations(kernel, x)
    radii = torch.logspace(-3, 3, len(x), dtype=x.dtype)
    a, b, c = (nn.functional.normalize(direction, dim=1) for direction in (a, b, c))
    x = 2 * x
    y = radii[:, None] * a
    value = kernel(x, y)
    slope = kernel.gradient(x, y)
    finite = value.isfinite() & slope.isfinite().all(1)
    if not finite.all():
        where = float(radii[~finite][0])
        message = f"The kernel or its gradient is not finite at |y| = {where:.3g}. Use a stable formula."
        if where < _MODERATE:
            report.violations.append(message)
        else:
            report.notes.append(message)

    # A concave function's slope falls along every step. Slopes suffer less from rounding than values do.
    is_curved = False
    convex = torch.zeros_like(finite)
    for step in (0.02 * b, 0.3 * b, 2 * c, -0.02 * a, -0.5 * a):
        moved = kernel.gradient(x, y + radii[:, None] * step)
        rise = ((moved - slope) * step).sum(1)
        rounding = torch.finfo(x.dtype).eps ** 0.5 * (moved.norm(dim=1) + slope.norm(dim=1))
        convex |= rise > rounding
        is_curved = is_curved or bool((rise < -rounding).any())
    if convex.any():
        report.violations.append(
            f"The kernel is not concave in y (at |y| = {float(radii[convex][0]):.3g}), so the true density "
            "need not score best. Check its sign: Hyvärinen's kernel is -|y|²."
        )
    elif not is_curved and finite.all():
        report.violations.append("The kernel is linear in y, so every density has the same expected score.")

    # A polynomial grows by the same power at both radii, and an exponential by a higher one further out.
    near = _growth(kernel, x, a, _MODERATE / 4)
    far = _growth(kernel, x, a, _MODERATE)
    if ((far > 16) & (far > 3 * near) & (near > 4)).any():
        report.violations.append(
            "The kernel grows faster than any power of |y| (K2), so expected scores may not exist."
        )

    # Segments in (x, y) together, with |y| from 0.1 to 30.
    lengths = torch.logspace(-1, 1.5, 4 * _SEGMENTS, dtype=x.dtype)[:, None]
    count = len(lengths)
    some_x = x[:: len(x) // count]
    starts = torch.cat([some_x, lengths * b[:count]], 1)
    stops = torch.cat([some_x, lengths * c[:count]], 1).roll(1, 0) * 0.7
    found = _break_between(lambda z: kernel(*z.chunk(2, 1)), starts, stops, {})
    if found == Break.HESSIAN:
        report.notes.append("The kernel's second derivative jumps (K1), and so does the loss.")
    elif found < Break.HESSIAN:
        report.violations.append(
            "The kernel has a jump or a kink (K1), whose curvature the score misses. Use a smooth formula."
        )
    return report


def _origin_violations(kernel: RadialKernel, like: Tensor) -> list[str]:
    with recording():
        t = torch.zeros(1, dtype=like.dtype, requires_grad=True)
        value = kernel.psi(t)
        (slope,) = pull_back(value, [t], torch.ones_like(value), False)
    # At a kink such as |t|, autograd reports a slope of 0. Just beside it, it does not.
    with recording():
        t = torch.tensor([1e-12, 1e-9], dtype=like.dtype, requires_grad=True)
        (beside,) = pull_back(kernel.psi(t), [t], torch.ones_like(t), False)
    if slope.abs() < 1e-6 and beside[0].abs() > 0.5 * beside[1].abs():
        slope = beside[0]
    found = []
    if not value.abs() < 1e-6:
        found.append(f"psi(0) is {float(value):.3g}, not 0. Subtract that constant.")
    if not slope.abs() < 1e-6:
        found.append(
            f"psi'(0) is {float(slope):.3g}, not 0, so the kernel has a cusp and the score is singular at "
            "every mode. Use a psi that starts like -t²."
        )
    return found


def _growth(kernel: Kernel, x: Tensor, directions: Tensor, radius: float) -> Tensor:
    """The power of |y| by which the kernel grows between half the radius and the radius."""
    inner, outer = (1 + kernel(x, r * directions).abs() for r in (radius / 2, radius))
    return (outer / inner).log2()


def _break_between(energy: Energy, starts: Tensor, stops: Tensor, conditions: dict[str, Any]) -> Break:
    """The worst break of the energy on the straight segments from each start to its stop."""
    direction = stops - starts
    flat = direction.flatten(1)

    def along(t: Tensor) -> Tensor:
        x = starts + (t[:, None] * flat).view_as(starts)
        expansion = expand(energy, x, **conditions)
        value = energy(x, **conditions).reshape(len(x))
        return torch.stack([value, (expansion.gradient * flat).sum(1), expansion.form(flat[None])[0]])

    return find_break(along, flat[:, 0])


def check_energy(energy: Energy, x: Any, *, domain: Domain | None = None, **conditions: Any) -> AssumptionReport:
    """Look for violations of the paper's assumptions about the density exp(-E), around and beyond the rows x.

    It must be twice continuously differentiable (P1) and positive (P2), with tails that decay (P3, P4).
    Each row's energy must depend on that row alone. Its second derivatives, and the gradient of its loss in x and in
    a module's weights, must agree with finite differences. The check can find violations, not prove their absence.
    The energy and the global random state are left as they were.

    Args:
        energy: Any callable from a batch (B, ...) to (B,) or (B, 1), or a fitted model.
        x: Typical rows of shape (B, ...), as a tensor, an array or a table. A vector is one column.
        domain: Where the data lives. The domain's own checks then replace those of the tails. The default is a
            fitted model's domain, or else all of space.
        **conditions: Keyword arguments for the energy. Those with one entry a row stay in line with the rows.

    Returns:
        A report with two lists of sentences: ``violations``, which can make a fit wrong, and ``notes``, which are
        mostly harmless.

    Raises:
        TypeError: If the energy is not callable.
        ValueError: If it does not return one value a row.

    Example:
        >>> x = torch.linspace(-2, 2, 20)
        >>> check_energy(lambda x: x.square().sum(1), x).violations
        []
        >>> check_energy(lambda x: x.abs().sum(1), x).violations[0][:27]
        'The energy has a kink (P1),'
    """
    if not callable(energy):
        raise TypeError(f"energy must be callable, not a {type(energy).__name__}.")
    require_domain(domain)
    rows = as_rows(x, energy=energy).detach()
    conditions = align_conditions(x, conditions)
    if isinstance(energy, Fitted):
        energy, domain, conditions = _unwrapped(energy, x, len(rows), domain, conditions)
    if domain is not None:
        rows = domain.prepare(rows)
    devices = [] if rows.is_cpu else [rows.device]
    forked = torch.random.fork_rng(devices, device_type=rows.device.type)
    # Warnings about kinks are silenced, since the report lists them.
    with torch.no_grad(), forked, warnings.catch_warnings(action="ignore"):
        # A float64 copy best tells a kink from high curvature, but not every module can be copied or cast.
        if isinstance(energy, nn.Module):
            with suppress(RuntimeError, TypeError, ValueError, copy.Error):
                doubled = {name: _double(value) for name, value in conditions.items()}
                with recording():
                    twin = copy.deepcopy(energy).double()
                weights = trainable_parameters(twin)
                return _check_energy(twin, rows.double(), doubled, domain, weights)
        with evaluating(energy):
            return at_either_precision(lambda rows: _check_energy(energy, rows, conditions, domain), rows.double())


def _unwrapped(model: Any, x: Any, rows: int, domain: Domain | None, conditions: dict[str, Any]) -> tuple[Any, ...]:
    """The energy, domain and conditions to check for a fitted model."""
    given = model.read_given(x, conditions.get("given"))
    if model.domain is None:
        if given is not None:
            conditions = conditions | {"given": given}
        return model, domain, conditions
    # The checks step off the domain, where the model refuses rows. Its energy takes them, and in the same units.
    if given is not None:
        encoded = model.conditions.encode(given)
        conditions = conditions | {"given": encoded.expand(rows, *encoded.shape[1:])}
    return model.energy, domain or model.domain, conditions


def _double(value: Any) -> Any:
    if isinstance(value, Tensor) and value.is_floating_point():
        return value.double()
    return value


def _check_energy(
    energy: Energy, x: Tensor, conditions: dict[str, Any], domain: Domain | None, weights: Sequence[Tensor] = ()
) -> AssumptionReport:
    report = AssumptionReport(getattr(energy, "__name__", type(energy).__name__))
    generator = torch.Generator().manual_seed(0)
    index = torch.randperm(len(x), generator=generator)[torch.arange(_SEGMENTS) % len(x)]
    rows = x[index]
    chosen = dict(Batch(x, conditions)[index].conditions)
    if problem := _row_violation(energy, rows, chosen):
        report.violations.append(problem)
        return report

    # Between two rows, a segment stays within any convex support. The long ones cross more breaks.
    fractions = torch.where(torch.arange(_SEGMENTS) % 2 == 0, 0.97, 0.13).to(x)
    stops = rows + (fractions[:, None] * (rows.roll(1, 0) - rows).flatten(1)).view_as(rows)
    if problem := derivative_violation(energy, rows, chosen, weights, generator):
        report.violations.append(problem)
    else:
        found = _break_between(energy, rows, stops, chosen)
        if found != Break.NONE:
            report.violations.append(f"{_BREAKS[found]} Use smooth operations, such as SiLU or softplus.")
    if domain is None:
        _check_tails(report, energy, x, conditions, generator)
    else:
        report.notes.append("The density's behaviour at the domain's edges and in its tails was not checked.")
        try:
            domain.check_energy(energy, rows, chosen)
        except ValueError as fault:
            report.violations.append(str(fault))
    return report


def _row_violation(energy: Energy, x: Tensor, conditions: dict[str, Any]) -> str | None:
    """The first fault that shows at the rows themselves, or None."""
    values = energy(x.clone(), **conditions)
    if not isinstance(values, Tensor) or values.shape not in ((len(x),), (len(x), 1)):
        raise ValueError("The energy must return a tensor of shape (B,) or (B, 1).")
    if not values.isfinite().all():
        return "The energy is not finite at some rows (P2). Check the data's range and the weights."
    tolerance = 1e-4 * (values.max() - values.min()) + 1e-5 * values.abs().max()
    if (energy(x.clone(), **conditions) - values).abs().max() > tolerance:
        return "The energy is random, as with dropout, so it defines no one density. Call .eval() on it."
    half = Batch(x, conditions)[: len(x) // 2]
    if (energy(half.x.clone(), **half.conditions) - values[: len(half)]).abs().max() > tolerance:
        return "A row's energy depends on the rest of its batch, as with BatchNorm. Use LayerNorm or none."
    if not score(energy, x, **conditions).isfinite().all():
        return "The energy's gradient is not finite at some rows (P1). Look for a root or a norm at zero."
    return None


def _check_tails(
    report: AssumptionReport, energy: Energy, x: Tensor, conditions: dict[str, Any], generator: torch.Generator
) -> None:
    """Follow the density far out, on rays from the data's centre."""
    flat = x.flatten(1)
    dim = flat.shape[1]
    centre = flat.median(0).values
    spread = flat.std(0, correction=0)
    # A constant column borrows the largest spread of the others.
    spread = torch.where(spread > 0, spread, spread.max() if spread.any() else 1)

    def at(offsets: Tensor) -> Tensor:
        # Every far point gets the conditions of the first row.
        first_row = Batch(x, conditions)[torch.zeros(len(offsets), dtype=torch.long)]
        points = (centre + spread * offsets).view(-1, *x.shape[1:])
        return energy(points, **first_row.conditions).reshape(len(offsets))

    half = nn.functional.normalize(torch.randn(_RAYS // 2, dim, generator=generator, device="cpu").to(x), dim=1)
    try:
        valleys = _descend(at, torch.cat([half, -half]), 30 * math.sqrt(dim))
        tails = measure_tails(at, flat, valleys)
    except (RuntimeError, ValueError) as error:
        cause = str(error).partition("\n")[0]
        report.notes.append(f"The tails were not checked, since the energy refuses far points: {cause}")
        return
    if tails.diverge:
        report.violations.append(
            "The density's tails do not decay fast enough to integrate (P3): in some direction the energy "
            "falls or levels off. Add a confining term such as |x|²/2, as MLPEnergy has."
        )
    elif tails.power is not None:
        report.notes.append(
            f"The tails fall as a power, about |x|^-{tails.power:.3g}. That strictly "
            "misses P3, which asks for faster decay than any power, but it looks integrable."
        )
    if not tails.finite and not tails.diverge:
        report.notes.append(
            "The energy is not finite far from the data. That is harmless if it merely overflows (P4). If "
            "the support is bounded (P2), the density must fall smoothly to zero at the bounds."
        )


def _descend(at: Energy, directions: Tensor, radius: float) -> Tensor:
    """Turn rays towards low energy, since in many dimensions random ones miss a narrow valley."""
    for step in range(_DESCENT_STEPS):
        slope = -score(at, radius * directions).nan_to_num(0, 0, 0)
        slope = slope - (slope * directions).sum(1, keepdim=True) * directions
        turned = directions - 0.8 ** (step + 1) * nn.functional.normalize(slope, dim=1)
        directions = nn.functional.normalize(turned, dim=1)
    return directions
