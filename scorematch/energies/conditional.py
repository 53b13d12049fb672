"""Any energy of flat rows as an energy of x given c."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from scorematch.derivatives import paths
from scorematch.derivatives.expansion import Energy, Expansion
from scorematch.energies import protocols
from scorematch.energies.protocols import HeldOut, PerSampleLoss, Review
from scorematch.hooks import implements
from scorematch.validators import check_count

# The noise on a discrete condition, as a share of the gap between its values. Neighbouring categories then stay
# ten standard deviations apart.
_JITTER = 0.1


class _Joint:
    """E(x | c) = E(x, c), differentiated in x alone. Unlike ``ConditionalEnergy``, it leaves E and its hooks alone."""

    def __init__(self, energy: Energy) -> None:
        self.energy = energy

    def __call__(self, x: Tensor, given: Tensor) -> Tensor:
        return self.energy(_joined(x, given))

    def parts(self) -> list[Energy]:
        return [self.energy]

    def expand(self, x: Tensor, given: Tensor) -> Expansion:
        return LeadingExpansion(paths.expand(self.energy, _joined(x, given)), given.shape[1])


class ConditionalEnergy(nn.Module):
    """E(x | c) = E(x, c), for any energy E of the joined rows. Its derivatives are in x alone.

    p(x | c) and p(x, c) differ by a factor that is free of x, so they have the same score in x.

    The wrapper has each of the hooks ``initialize``, ``objective``, ``refit`` and ``review`` exactly if E has it.
    They take the conditions as ``given``. They hand E the joined rows, and a loss that differentiates in x alone.

    Args:
        energy: An energy of rows of d + ``given_dim`` columns.
        given_dim: The number of conditions, which come last.

    Example:
        >>> energy = ConditionalEnergy(lambda z: (z[:, 0] - z[:, 1]).square() / 2, given_dim=1)
        >>> paths.score(energy, torch.tensor([[1.0]]), given=torch.tensor([[3.0]])).tolist()
        [[2.0]]
        >>> energy.expand(torch.tensor([[1.0]]), given=torch.tensor([[3.0]])).trace().tolist()
        [1.0]
        >>> energy.parts() == [energy.energy]
        True
    """

    def __init__(self, energy: Energy, given_dim: int) -> None:
        super().__init__()
        if not callable(energy):
            raise TypeError(f"The inner energy must be callable, not {type(energy).__name__}.")
        self.energy = energy
        self.given_dim = check_count("given_dim", given_dim)
        if implements(energy, protocols.Conditionable):
            energy.condition_on(self.given_dim)
        # These hooks cannot be methods of the class, because having one changes how a model is trained, even if it
        # does nothing. For example, the trainer must then gather the data for it.
        if implements(energy, protocols.Initializable):
            self.initialize = self._initialize
        if implements(energy, protocols.OwnObjective):
            self.objective = self._objective
        if implements(energy, protocols.Refittable):
            self.refit = self._refit
        if implements(energy, protocols.SupportsValidationHook):
            self.review = self._review

    def forward(self, x: Tensor, given: Tensor | None = None) -> Tensor:
        """The energy of each row, given its conditions.

        Args:
            x: Rows, of shape (B, d).
            given: Their conditions, of shape (B, ``given_dim``).

        Returns:
            E(x | c), of shape (B,).

        Raises:
            ValueError: If ``given`` is missing or has another shape.
        """
        return _Joint(self.energy)(x, self._checked(x, given))

    def parts(self) -> list[Energy]:
        """The energy that is wrapped.

        Returns:
            A list of that one energy.
        """
        return [self.energy]

    def expand(self, x: Tensor, given: Tensor | None = None) -> Expansion:
        """The energy's derivatives in x, from those of the inner energy.

        Args:
            x: Rows, of shape (B, d).
            given: Their conditions, of shape (B, ``given_dim``).

        Returns:
            The gradient and the Hessian's traces at those rows.
        """
        return _Joint(self.energy).expand(x, self._checked(x, given))

    @property
    def normalized(self) -> bool:
        """Whether ``log_prob`` is available, as for a Gaussian or a mixture."""
        return protocols.is_normalized(self.energy) and implements(self.energy, protocols.Marginalizable)

    def log_prob(self, x: Tensor, given: Tensor | None = None) -> Tensor:
        """The exact conditional log density, log p(x, c) - log p(c).

        Args:
            x: Rows, of shape (B, d).
            given: Their conditions, of shape (B, ``given_dim``).

        Returns:
            log p(x | c), of shape (B,).

        Raises:
            TypeError: If ``normalized`` is false.

        Example:
            >>> import scorematch as sm
            >>> energy = ConditionalEnergy(sm.GaussianEnergy(2), given_dim=1)
            >>> round(energy.log_prob(torch.zeros(1, 1), given=torch.ones(1, 1)).exp().item(), 3)
            0.399
        """
        if not self.normalized:
            raise TypeError(f"A conditional {type(self.energy).__name__} has no exact log density.")
        energy: Any = self.energy
        given = self._checked(x, given)
        return energy.log_prob(_joined(x, given)) - energy.marginal_log_prob(given.to(x))

    def _checked(self, x: Tensor, given: Tensor | None) -> Tensor:
        if not isinstance(given, Tensor):
            found = type(given).__name__
        elif x.ndim != 2 or given.shape != (x.shape[0], self.given_dim):
            found = f"shape {tuple(given.shape)}"
        else:
            return given
        raise ValueError(
            f"The energy takes flat rows and given= of shape ({len(x)}, {self.given_dim}), but x has shape "
            f"{tuple(x.shape)} and given is of {found}."
        )

    def _initialize(self, train: Tensor, val: Tensor, given: tuple[Tensor, Tensor]) -> None:
        energy: Any = self.energy
        train_given, val_given = given
        # The inner energy may fit a density to the joined rows, and discrete conditions have none without noise.
        jittered = train_given + jitter_widths(train_given) * torch.randn_like(train_given)
        energy.initialize(_joined(train, jittered), _joined(val, val_given))

    def _refit(self, train: Tensor, val: Tensor, given: tuple[Tensor, Tensor]) -> None:
        energy: Any = self.energy
        train_given, val_given = given
        energy.refit(_joined(train, train_given), _joined(val, val_given))

    @protocols.accepts_rows_keyword
    def _objective(self, loss_fn: PerSampleLoss, x: Tensor, given: Tensor) -> Tensor:
        energy: Any = self.energy
        return energy.objective(self._on_joined_rows(loss_fn), _joined(x, given))

    def _review(self, held_out: HeldOut, given: Tensor) -> Review:
        energy: Any = self.energy
        loss_fn = self._on_joined_rows(held_out.loss_fn)
        return energy.review(HeldOut(_joined(held_out.x, given), held_out.weights, loss_fn, held_out.progress))

    def _on_joined_rows(self, loss_fn: Callable[..., Tensor]) -> PerSampleLoss:
        """The conditional loss, in the form that the inner energy expects: a function of joined rows."""

        def joined_loss(energy: Energy, joined: Tensor) -> Tensor:
            x = joined[:, : -self.given_dim]
            given = joined[:, -self.given_dim :]
            return loss_fn(_Joint(energy), x, given=given)

        return joined_loss


def _joined(x: Tensor, given: Tensor) -> Tensor:
    return torch.cat([x, given.to(x)], 1)


def jitter_widths(given: Tensor) -> Tensor:
    """The noise that gives each column of conditions a density. It is next to none where values are many."""
    typical_gaps = []
    for column in given.T:
        gaps = column.unique().diff()
        if len(gaps) == 0:
            gaps = column.new_ones(1)
        typical_gaps.append(gaps.median())
    return _JITTER * torch.stack(typical_gaps)


class LeadingExpansion(Expansion):
    """The derivatives in all coordinates but the last ``count``."""

    def __init__(self, joint: Expansion, count: int) -> None:
        self._joint = joint
        self._count = count
        self.gradient = joint.gradient[:, :-count]

    def _padded(self, directions: Tensor) -> Tensor:
        return pad(directions, (0, self._count))

    def trace(self, basis: Tensor | None = None) -> Tensor:
        if basis is None:
            basis = torch.eye(self.gradient.shape[1], dtype=self.gradient.dtype, device=self.gradient.device)
        return self._joint.trace(self._padded(basis))

    def form(self, u: Tensor, v: Tensor | None = None) -> Tensor:
        if v is None:
            return self._joint.form(self._padded(u))
        return self._joint.form(self._padded(u), self._padded(v))
