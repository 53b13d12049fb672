"""A non-parametric Markov field, with its penalty chosen on held-out rows."""

from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor
from torch.nn import functional

from scorematch.derivatives import paths
from scorematch.derivatives.expansion import Expansion
from scorematch.energies.protocols import HeldOut
from scorematch.energies.stack.pairwise_field import PairwiseField
from scorematch.energies.stack.weighted_ensemble import WeightedEnsemble
from scorematch.validators import check_count, check_positive


class PairwiseEnergy(WeightedEnsemble):
    """A Markov field with a learned function for each column and for each pair of columns.

        E(x) = Σ_j (f_j(x_j) + ½ λ_j x_j²) + Σ_{j<k} φ_j(x_j)ᵀ A_jk φ_k(x_k)

    The margin f_j and the features φ_j combine Gaussian bumps with versions of x and x² that level off beyond the
    training rows. So they are bounded, and with λ_j > 0.01 the density is integrable whatever the weights. Two
    columns are independent given the others where A_jk = 0, and a group lasso draws each A_jk towards that. It
    suits standardised data. docs/stack.md has the derivation.

    Penalised score matching for non-parametric pairwise fields is studied by Janofsky (2018), "Learning
    high-dimensional graphical models with regularized quadratic scoring", arXiv:1809.05638.

    Args:
        dim: The number of columns, d.
        penalty: The lasso's strength, in units of the loss's sampling noise. Given several, the trainer fits a
            field for each, keeps the one with the lowest held-out loss, and soon stops training the others.
        bumps: The number of bumps for each column.
        features: The number of features for each column.

    Example:
        >>> energy, x = PairwiseEnergy(3, penalty=0.3), torch.randn(50, 3)
        >>> energy.initialize(x)
        >>> energy(x).shape, energy.expand(x).gradient.shape
        (torch.Size([50]), torch.Size([50, 3]))
        >>> energy.interactions().shape
        torch.Size([3, 3])
    """

    def __init__(
        self, dim: int, penalty: float | Sequence[float] = (0.1, 0.3, 0.9), bumps: int = 12, features: int = 4
    ) -> None:
        penalties = _sorted_penalties(penalty)
        columns = check_count("dim", dim)
        bumps = check_count("bumps", bumps)
        features = check_count("features", features)
        if bumps < max(2, features):
            raise ValueError(f"bumps must be at least 2 and at least features ({features}), not {bumps}.")
        fields = {f"penalty {value:g}": PairwiseField(columns, bumps, features, value) for value in penalties}
        # Until held-out rows have chosen, the middle penalty stands.
        super().__init__(fields, initial=len(penalties) // 2)
        self.dim = dim

    @property
    def _chosen(self) -> PairwiseField:
        return cast(PairwiseField, self.entrants[int(self.weights.argmax())])

    def forward(self, x: Tensor) -> Tensor:
        """The energy of each row, under the chosen field.

        Args:
            x: Rows, of shape (B, d).

        Returns:
            E(x), of shape (B,).
        """
        if torch.compiler.is_exporting():
            # The weights cannot be read, so every field is evaluated.
            values = torch.stack([field(x) for field in self.entrants], 1)
            return values.index_select(1, self.weights.argmax(0, keepdim=True))[:, 0]
        return self._chosen(x)

    def expand(self, x: Tensor) -> Expansion:
        """The chosen field's derivatives, in closed form.

        Args:
            x: Rows, of shape (B, d).

        Returns:
            The gradient and the Hessian's traces at those rows.
        """
        return paths.expand(self._chosen, x)

    @property
    def penalty(self) -> float:
        """The lasso's strength in the field that was chosen."""
        return self._chosen.penalty

    @torch.no_grad()
    def interactions(self) -> Tensor:
        """How strongly each pair of columns interacts.

        Returns:
            A symmetric matrix of shape (d, d). An entry is the root mean square, in nats, that the pair's term would
            have if its two columns were independent.
        """
        return self._chosen.interactions()

    def _choose_weights(self, held_out: HeldOut, candidates: list[int]) -> None:
        self.weights.copy_(functional.one_hot(self.best_scores.argmin(), len(self.weights)))


def _sorted_penalties(penalty: Any) -> list[float]:
    """The distinct strengths in a number or a list of numbers."""
    is_list = isinstance(penalty, Sequence) and not isinstance(penalty, str) and len(penalty) > 0
    if not is_list:
        penalty = [penalty]
    return sorted({check_positive("penalty", value, zero=True) for value in penalty})
