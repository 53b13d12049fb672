"""``fit`` as a scikit-learn density estimator."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from scorematch.data.preprocessing import Preprocessing
from scorematch.energies.gaussian import GaussianEnergy
from scorematch.model.fitted import FittedModel
from scorematch.tables.labels import align_rows
from scorematch.training.config.overrides import compose_config, keys_of
from scorematch.training.fitting import fit
from scorematch.validators import check_weights
from scorematch.warning import warn

# Training needs 10 rows, and more than there are columns, beside those that it holds out.
_MIN_ROWS = 20
_MIN_ROWS_PER_COLUMN = 2


class ScoreMatchingDensity(DensityMixin, BaseEstimator):
    """A density fitted by score matching, for pipelines and searches.

    With fewer than 20 rows, or fewer than two for each column, there are none to hold out. It then warns, and gives the
    Gaussian that minimises Hyvärinen's score with a ridge penalty.

    Args:
        overrides: Config overrides, as for ``fit``.
        random_state: The seed of the fit. By default the config's, so that fits repeat.

    Attributes:
        model_: The ``FittedModel``, in float64, so that a row's score does not depend on its batch.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(200, 1))
        >>> density = ScoreMatchingDensity(["model=gaussian", "trainer.max_steps=5"]).fit(x)
        >>> round(density.score(x), 1)
        -1.4
        >>> density.score_samples(x).shape, density.sample(3).shape
        ((200,), (3, 1))
    """

    def __init__(self, overrides: Sequence[str] = (), random_state: Any = None) -> None:
        self.overrides = overrides
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit a density to the rows.

        Args:
            X: An array or a DataFrame of shape (n, d).
            y: Ignored, as by scikit-learn's other density estimators.
            sample_weight: How much each row counts, of shape (n,).

        Returns:
            This estimator, with its ``model_``.
        """
        x = validate_data(self, _unmasked(X), dtype=np.float64, ensure_min_samples=2)
        self._labels = list(getattr(X, "columns", ()))
        weights = _weights(X, sample_weight, len(x))
        if weights is not None:
            x = x[weights > 0]
            weights = weights[weights > 0]
        overrides = self._overrides()
        if len(x) >= max(_MIN_ROWS, _MIN_ROWS_PER_COLUMN * x.shape[1]):
            self.model_ = fit(self._named(x), overrides=overrides, weights=weights).double()
            return self
        # Bad overrides are refused even though they go unused.
        compose_config(overrides)
        warn(
            f"{len(x)} rows of {x.shape[1]} columns are too few to train on, so this is a Gaussian with a ridge "
            "penalty, whatever the overrides say."
        )
        self.model_ = _ridge_gaussian(x, weights, getattr(self, "feature_names_in_", None))
        return self

    def score_samples(self, X: Any) -> np.ndarray:
        """The log density of each row. Where the model is not normalised, its constant is an estimate.

        Args:
            X: An array or a DataFrame of shape (n, d).

        Returns:
            log p(x), of shape (n,).
        """
        check_is_fitted(self, "model_")
        x = validate_data(self, _unmasked(self._in_order(X)), dtype=np.float64, reset=False)
        return self.model_.log_prob(self._named(x)).cpu().numpy()

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log-likelihood. "Score" is scikit-learn's word here, and higher is better.

        Args:
            X: An array or a DataFrame of shape (n, d).
            y: Ignored.
            sample_weight: How much each row counts, of shape (n,).

        Returns:
            The weighted mean of ``score_samples``.
        """
        log_probs = self.score_samples(X)
        weights = _weights(X, sample_weight, len(log_probs))
        if weights is None:
            return float(log_probs.mean())
        # A row of weight 0 may have a log density of -inf.
        counted = weights > 0
        return float(np.average(log_probs[counted], weights=weights[counted]))

    def sample(self, n_samples: int = 1, random_state: Any = None) -> np.ndarray:
        """Draw rows from the density.

        Args:
            n_samples: How many.
            random_state: A seed or a NumPy ``RandomState``. By default NumPy's global one.

        Returns:
            An array with ``n_samples`` rows of the columns in ``model_.columns``.
        """
        check_is_fitted(self, "model_")
        generator = torch.Generator().manual_seed(_seed(random_state))
        return self.model_.sample(n_samples, generator=generator).cpu().numpy()

    def _overrides(self) -> list[str]:
        if isinstance(self.overrides, str):
            raise TypeError(f"overrides must be a list of strings, such as [{self.overrides!r}].")
        overrides = list(self.overrides or ())
        if self.random_state is not None:
            if "seed" in keys_of(overrides):
                raise ValueError("Give the seed once: as random_state, or among the overrides.")
            overrides.insert(0, f"seed={_seed(self.random_state)}")
        return ["trainer.enable_progress_bar=false", *overrides]

    def _in_order(self, X: Any) -> Any:
        """scikit-learn refuses names in another order, but overlooks labels that are numbers."""
        labels = getattr(self, "_labels", [])
        if hasattr(self, "feature_names_in_") or not isinstance(X, pd.DataFrame):
            return X
        if X.columns.is_unique and set(X.columns) == set(labels):
            return X[labels]
        return X

    def _named(self, x: np.ndarray) -> Any:
        """The rows under their names, which overrides such as ``preprocessing.log=[mass]`` refer to."""
        if hasattr(self, "feature_names_in_"):
            return pd.DataFrame(x, columns=self.feature_names_in_)
        return x


def _seed(random_state: Any) -> int:
    if isinstance(random_state, int):
        return int(random_state)
    return int(check_random_state(random_state).randint(2**31 - 1))


def _unmasked(values: Any) -> Any:
    """NaN for masked cells, whose hidden values scikit-learn would use."""
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(np.float64), np.nan)
    return values


def _weights(X: Any, sample_weight: Any, rows: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
    sample_weight = _unmasked(align_rows(X, sample_weight, "sample_weight"))
    weights = check_weights("The sample weights", np.asarray(sample_weight), rows)
    return weights / weights.max()


def _ridge_gaussian(x: np.ndarray, weights: np.ndarray | None, names: Any) -> FittedModel:
    """The Gaussian that minimises Hyvärinen's score with a ridge penalty.

    For the correlation matrix R, the loss tr(PRP) - 2 tr P + λ|P|² is least at the precision P = (R + λI)⁻¹.
    """
    rows, dim = x.shape
    covariance = np.atleast_2d(np.cov(x.T, aweights=weights, bias=True))
    variances = np.where(np.ptp(x, 0) > 0, covariance.diagonal(), 1)
    # λ = d/n is the order of the error in R's eigenvalues, squared.
    ridge = dim / rows
    root = torch.linalg.cholesky(torch.tensor(covariance + ridge * np.diag(variances)))
    # The whole fit is in the preprocessing, after which the energy is a standard normal's.
    unbounded = torch.full((dim,), torch.inf, dtype=torch.float64)
    mean = torch.tensor(np.average(x, 0, weights))
    preprocessing = Preprocessing(-unbounded, unbounded, mean, root.inverse(), "standard")
    is_named = names is not None
    columns = list(names) if is_named else [f"x{position}" for position in range(dim)]
    starts = preprocessing(torch.tensor(x))
    spec = {"_target_": "scorematch.GaussianEnergy", "dim": dim}
    return FittedModel(GaussianEnergy(dim).double(), preprocessing, columns, is_named, starts, spec)
