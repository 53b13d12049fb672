"""Theorem 2's divergence between two densities."""

from typing import Any

import torch
from torch import Tensor

from scorematch.derivatives.paths import Energy, score
from scorematch.inputs import as_rows, at_either_precision
from scorematch.rules.domains import Domain, require_domain
from scorematch.rules.kernels import Kernel, LogCosh
from scorematch.tables.labels import align_conditions
from scorematch.warning import warn


def divergence(
    kernel: Kernel, energy_p: Energy, energy_q: Energy, x: Any, *, domain: Domain | None = None, **conditions: Any
) -> Tensor:
    """Theorem 2's integrand k(x, s_p) - k(x, s_q) + ⟨s_q - s_p, ∇_y k(x, s_p)⟩, one value a row.

    Here s_p = ∇log p and s_q = ∇log q. The value is non-negative for a concave kernel. Over rows drawn from q, its
    mean estimates by how much the expected loss of the model p exceeds that of the truth q. For ``Hyvarinen()`` it
    is |s_p - s_q|², the integrand of the Fisher divergence.

    Args:
        kernel: The kernel k of the scoring rule.
        energy_p: The model, as an energy or a fitted model.
        energy_q: The truth, as an energy or a fitted model.
        x: Rows of shape (B, ...), as a tensor, an array or a table.
        domain: Where the data lives. The scores are then measured as that domain's loss measures them. The default
            is the ``Domain`` that either energy holds as its attribute ``domain``, as a fitted model does.
        **conditions: Keyword arguments for both energies.

    Returns:
        The integrand at each row, of shape (B,).

    Raises:
        TypeError: If ``kernel`` is not a kernel.

    Example:
        >>> from scorematch import Hyvarinen
        >>> p = lambda x: (x - 3).square().sum(1) / 2
        >>> q = lambda x: x.square().sum(1) / 2
        >>> divergence(Hyvarinen(), p, q, torch.zeros(2, 1)).tolist()
        [9.0, 9.0]
    """
    require_kernel(kernel)
    if domain is not None and not isinstance(domain, Domain | type):
        # An energy's own condition may have this name.
        conditions = {**conditions, "domain": domain}
        domain = None
    domain = require_domain(domain) or _own_domain(energy_p) or _own_domain(energy_q)
    rows = as_rows(x, energy=energy_p)
    conditions = align_conditions(x, conditions)
    s_p = _score(energy_p, rows, domain, conditions)
    # A fitted model picks its own columns from a table.
    s_q = _score(energy_q, as_rows(x, energy=energy_q), domain, conditions)
    if kernel.quadratic:
        return (s_p - s_q).square().sum(1).to(rows.dtype)

    def gap(x: Tensor) -> Tensor:
        p = s_p.to(x.dtype)
        q = s_q.to(x.dtype)
        at_p = kernel(x, p)
        at_q = kernel(x, q)
        tangent = ((q - p) * kernel.gradient(x, p)).sum(1)
        values = at_p - at_q + tangent
        # The terms cancel where p is near q, so rounding can make a value slightly negative. Such values are clamped.
        # Anything more negative is the kernel's fault, and is returned as it is.
        rounding = 1e3 * torch.finfo(x.dtype).eps * (1 + at_p.abs() + at_q.abs() + tangent.abs())
        if type(kernel) is not LogCosh and (values < -rounding).any():
            warn("The divergence is negative, so the kernel is not concave in y. See check_kernel(kernel).")
            return values
        return values.clamp_min(0)

    if domain is not None:
        rows = domain.prepare(rows)
    return at_either_precision(gap, rows.flatten(1).double()).to(rows.dtype)


def require_kernel(kernel: Any) -> Kernel:
    """The argument, once it is known to be a kernel."""
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be Hyvarinen(), LogCosh(), RadialKernel(psi) or Kernel(k), not {kernel!r}.")
    return kernel


def _own_domain(energy: Energy) -> Domain | None:
    """The domain that an energy holds. A user's attribute of that name may be anything else, and is then ignored."""
    found = getattr(energy, "domain", None)
    if isinstance(found, Domain):
        return found
    return None


def _score(energy: Energy, x: Tensor, domain: Domain | None, conditions: dict[str, Any]) -> Tensor:
    """What the kernel is given for y: the score, measured in the domain's metric."""

    def measured(rows: Tensor) -> Tensor:
        if domain is None:
            return score(energy, rows, **conditions).flatten(1)
        rows = domain.prepare(rows)
        domain.check_energy(energy, rows, conditions)
        return domain.metric(rows.flatten(1)).root(score(energy, rows, **conditions).flatten(1))

    return at_either_precision(measured, x)
