"""A trained energy together with its preprocessing."""

import copy
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor, nn

from scorematch.batch import Batch
from scorematch.data.conditions import Columns, Conditions
from scorematch.data.degrees import LatitudeLongitude
from scorematch.data.preprocessing import Preprocessing
from scorematch.data.relations import Relations
from scorematch.data.resolution import needs_float64
from scorematch.data.whole_values import round_cells
from scorematch.derivatives import paths
from scorematch.derivatives.expansion import Expansion
from scorematch.energies.conditional import ConditionalEnergy
from scorematch.energies.mixtures.rejection import check_draws
from scorematch.energies.protocols import is_normalized
from scorematch.hooks import accepts
from scorematch.inference.density import given_keyword
from scorematch.inference.exactness import has_exact_log_prob
from scorematch.inference.flow import PROBES, Flow, LogDensities
from scorematch.inference.normalizer import Estimate, Estimates
from scorematch.inference.sampling import Samples, draw
from scorematch.inference.target import Randomness
from scorematch.inputs import evaluating, input_dtype
from scorematch.model import storage
from scorematch.model.anomalies import AnomalyScorer, kept_rows
from scorematch.model.density import DensityCache
from scorematch.model.exporting import refuse_export, traced_inputs
from scorematch.model.imputation import Imputer
from scorematch.model.input_reader import Cells, InputReader
from scorematch.model.units import flat_energy
from scorematch.rules.domains import Domain
from scorematch.rules.domains.boxes import is_box
from scorematch.threads import shares_cores
from scorematch.validators import check_count
from scorematch.warning import warn

Method = Literal["auto", "exact", "flow", "mala", "hmc", "annealed"]

# Enough training rows to start chains in every mode that holds a few thousandths of the mass.
_STARTS = 2000
# For a diffusion model, the flow is both the exact sampler and the way down the noise levels.
_FLOW_METHODS = ("auto", "flow", "exact", "annealed")
# Measured peaks for each draw. Gaps with no closed form are filled from weighted particles, one row at a time.
_BYTES_PER_DRAWN_VALUE = 50
_BYTES_PER_FILLED_CELL = 35
_PARTICLE_BYTES_PER_COLUMN = 300


class FittedModel(nn.Module):
    """What ``fit`` and ``load`` return: an energy in the data's own units.

    Its methods take rows x in any form that ``fit`` does. Tables are matched by name. An array has the model's
    columns, or all those of the array that was fitted, and a row of it with a missing or masked cell gives NaN.
    The result for a tensor has that tensor's dtype. The result for any other input carries no gradients and is
    float64, which keeps values such as 1e9 ± 1 apart.

    A model of p(x | c) takes ``given``: one condition for all rows, or one for each. A table that holds the
    conditions' columns needs no ``given``.

    Args:
        energy: The trained module, which works in the coordinates that ``preprocessing`` maps to.
        preprocessing: The map from the data's units to those coordinates.
        columns: The names of the training columns, in order, with any that follow from the others.
        named: Whether those names came from the data, so that tables can be matched by them.
        starts: Training rows (N, *shape) in the energy's coordinates, at which samplers start.
        spec: The class and arguments from which ``load`` rebuilds the energy, or None for a user's instance.
        conditions: The names and categories of the conditions, or None.
        starts_given: The encoded condition of each row of ``starts``, or None.
        domain: Where the density lives, or None for all of space.
        source_columns: The names of all columns of the training data, with those that were left out.
        diffusion: Whether the energy was trained at every noise level, so that ``log_prob`` and ``sample`` come
            from its probability flow.
        degrees: For a model on the sphere whose columns are a latitude and a longitude, their conversion. Its
            methods then take degrees or unit vectors, and ``sample`` gives degrees.
        relations: The columns that the energy does not take, as they follow from the others or are constant.
        whole_values: The values of each column that holds only a few whole numbers, or None if they are not known.
        held_out: Normal rows that the energy was not trained on, for ``anomaly_p_value``, or None.

    Attributes:
        shape: The shape of one row as the energy takes it, without the columns that follow from the others.
        metrics: The contents of the run's metrics.json. All arguments but ``named`` and ``spec`` are attributes too.

    Example:
        >>> import scorematch as sm
        >>> x = torch.randn(200, 2)
        >>> model = sm.fit(x, overrides=["model=gaussian", "trainer.max_steps=0", "trainer.enable_progress_bar=false"])
        >>> model.log_prob(x).shape, model.score(x).shape, model.sample(5).shape
        (torch.Size([200]), torch.Size([200, 2]), torch.Size([5, 2]))
        >>> print(model.sample_with_report(5).report)
        exact: 5 independent draws
        >>> torch.allclose(model.log_prob(x), -model(x) - model.log_normalizer().value, atol=1e-4)
        True
        >>> model.log_normalizers().values.shape, model.log_prob_with_error(x).standard_errors.max().item()
        (torch.Size([1]), 0.0)
        >>> torch.allclose(model.expand(x).gradient, -model.score(x), atol=1e-4)
        True
        >>> list(model.parts()) == [model.energy]
        True
        >>> model.read_rows([[1, 2]]).tolist(), model.read_given(x)
        ([[1.0, 2.0]], None)
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     model.save(f"{folder}/model.pt")
        ...     sm.load(f"{folder}/model.pt").columns
        ['x0', 'x1']
    """

    starts: Tensor
    starts_given: Tensor | None

    def __init__(
        self,
        energy: nn.Module,
        preprocessing: Preprocessing,
        columns: Sequence[str],
        named: bool,
        starts: Tensor,
        spec: dict[str, Any] | None = None,
        *,
        conditions: Conditions | None = None,
        starts_given: Tensor | None = None,
        domain: Domain | None = None,
        source_columns: Sequence[str] | None = None,
        diffusion: bool = False,
        degrees: LatitudeLongitude | None = None,
        relations: Relations | None = None,
        whole_values: Mapping[str, Sequence[float]] | None = None,
        held_out: Batch | None = None,
    ) -> None:
        super().__init__()
        self.energy = energy
        self.preprocessing = preprocessing
        self.conditions = conditions
        self.domain = domain
        self.diffusion = diffusion
        self.degrees = degrees
        self.columns = list(columns)
        self.shape = tuple(starts.shape[1:])
        self.relations = relations or Relations.none(math.prod(self.shape))
        self.whole_values = whole_values
        self.held_out = held_out
        self.source_columns = list(source_columns or columns)
        self.metrics: dict[str, Any] = {}
        self.register_buffer("starts", starts)
        if starts_given is not None:
            starts_given = self._for_energy(starts_given)
        self.register_buffer("starts_given", starts_given)
        self._named = named
        self._spec = spec
        self._cache: DensityCache | None = None
        self._log_prob_passed: bool | None = None

    @classmethod
    def wrap(
        cls,
        energy: nn.Module,
        data: Any,
        spec: dict[str, Any] | None = None,
        domain: Domain | None = None,
        *,
        diffusion: bool = False,
    ) -> "FittedModel":
        """Join an energy with the preprocessing of its data. This serves those who train under their own Trainer.

        Args:
            energy: A module that is trained on the batches of ``data``. It is shared, and not copied.
            data: The ``TableDataModule``.
            spec: The class and arguments from which ``load`` can rebuild the energy. Without it, ``load`` needs
                an instance.
            domain: Where the density lives, or None for all of space.
            diffusion: Whether the energy is trained at every noise level, as by ``DiffusionLoss``.

        Returns:
            The model in the data's own units.

        Example:
            >>> import scorematch as sm
            >>> from scorematch.data import TableDataModule
            >>> FittedModel.wrap(sm.GaussianEnergy(2), TableDataModule(torch.randn(200, 2))).columns
            ['x0', 'x1']
        """
        conditions = getattr(data, "conditions", None)
        degrees = getattr(data, "degrees", None)
        table = data.table
        facts = {}
        starts_given = conditions and data.train_given[:_STARTS].clone()
        if hasattr(data, "relations"):
            relations = data.relations.with_constants(table.constants)
            held_out = kept_rows(data.raw_val, relations)
            facts = {"relations": relations, "whole_values": data.whole_values, "held_out": held_out}
            if input_dtype(energy) != torch.float64 and needs_float64(data.train, data.preprocessing, data.shape):
                warn(
                    f"The rows are too far from 0 for an energy in {input_dtype(energy)}, which rounds away their "
                    "differences. Call energy.double() before training, or subtract an origin from the rows."
                )
        starts = data.to_model(data.train_sample[:_STARTS], **given_keyword(starts_given))
        return cls(
            energy,
            copy.deepcopy(data.preprocessing),
            degrees.columns if degrees else table.columns,
            table.named,
            starts.to(input_dtype(energy)),
            spec,
            conditions=conditions,
            starts_given=starts_given,
            domain=domain,
            source_columns=table.source_columns,
            diffusion=diffusion,
            degrees=degrees,
            **facts,
        )

    @property
    def normalized(self) -> bool:
        """Whether ``log_prob`` is exact and not an estimate. A user's own ``log_prob`` is checked first, once."""
        if self.diffusion:
            return self._flow().is_exact
        return self._has_own_log_prob()

    def _has_own_log_prob(self) -> bool:
        energy = self.energy
        if self.domain is not None or not is_normalized(energy):
            return False
        if self._log_prob_passed is None:
            if self.starts_given is None:
                self._log_prob_passed = has_exact_log_prob(self.energy, self.starts)
            elif accepts(energy.log_prob, "given"):
                self._log_prob_passed = has_exact_log_prob(self.energy, self.starts, given=self.starts_given[:1])
            else:
                self._log_prob_passed = False
        return self._log_prob_passed

    def forward(self, x: Any, given: Any = None, **conditions: Any) -> Tensor:
        """Compute the energy E(x) = -log p(x) + a constant. It needs no normalising constant, so it is cheap.

        Args:
            x: n rows, as a tensor or an array (n, *shape), a table or a file.
            given: For a conditional model, one condition or one for each row. The constant depends on it.
            **conditions: Further keyword arguments of the energy, such as a noise level ``sigma``.

        Returns:
            The energies, of shape (n,).
        """
        with _gradients_if(isinstance(x, Tensor)):
            rows, encoded = self._inputs(x, given)
            return self._energies(rows, encoded | conditions)

    def _energies(self, x: Tensor, conditions: dict[str, Any]) -> Tensor:
        energies = self._of_flat_rows()(x.flatten(1), **conditions)
        return _nan_where_missing(energies.reshape(x.shape[0]), x)

    def parts(self) -> Iterator[nn.Module]:
        """List the modules whose derivatives ``expand`` uses.

        Yields:
            The trained energy.
        """
        yield self.energy

    def expand(self, x: Tensor, given: Any = None, **conditions: Any) -> Expansion:
        """Prepare the energy's derivatives in the data's own units. Losses call this, and so keep their fast path.

        Args:
            x: Rows of shape (n, *shape), with only the model's columns.
            given: For a conditional model, one condition or one for each row.
            **conditions: Further keyword arguments of the energy.

        Returns:
            The gradient of E at the flattened rows, with methods for traces and quadratic forms of its Hessian.
        """
        rows, encoded = self._inputs(x, given)
        if rows.numel() != x.numel():
            raise ValueError("x has columns that the model left out, which have no score. Pass model.read_rows(x).")
        return paths.expand(self._of_flat_rows(), rows.flatten(1), **encoded, **conditions)

    def score(self, x: Any, given: Any = None) -> Tensor:
        """Compute the score ∇log p(x). On a surface, such as the sphere, it is the part along the surface.

        Args:
            x: n rows, as a tensor or an array (n, *shape), a table or a file.
            given: For a conditional model, one condition or one for each row.

        Returns:
            The scores, of shape (n, *shape). They carry gradients only if x requires them. If some ``columns`` follow
            from the others, each has an entry too, which is 0.
        """
        rows, encoded = self._inputs(x, given)
        with _gradients_if(rows.requires_grad):
            flat = rows.flatten(1)
            score = paths.score(self._of_flat_rows(), flat, **encoded)
            if self.domain is not None:
                score = self.domain.tangent(flat, score.to(flat))
            score = score.reshape(rows.shape)
            if self._has_dependent_columns:
                score = self._in_column_order(nn.functional.pad(score, (0, len(self.relations.names))))
            return _nan_where_missing(score, rows)

    def log_prob(self, x: Any, given: Any = None) -> Tensor:
        """Compute log p(x), or log p(x | given), in the data's own units.

        The result comes from the first of these that applies:

        1. For a diffusion model, from the probability flow. It is close to -E(x) less a constant, but not equal.
        2. From the energy's own ``log_prob``. Only this result can be trained through.
        3. It is -E(x) less the estimate of ``log_normalizers``, which the first call computes.

        The first and the last carry gradients only if x requires them. On the sphere, the density is per steradian.

        Args:
            x: n rows, as a tensor or an array (n, *shape), a table or a file.
            given: For a conditional model, one condition or one for each row.

        Returns:
            The log densities in nats, of shape (n,).

        Raises:
            ValueError: If a row is outside the model's domain, or exp(-E) is seen not to be integrable.
        """
        return self.log_prob_with_error(x, given).values

    @shares_cores
    def log_prob_with_error(self, x: Any, given: Any = None, probes: int = PROBES) -> LogDensities:
        """Compute ``log_prob`` together with its Monte Carlo error.

        Args:
            x: n rows, as a tensor or an array (n, *shape), a table or a file.
            given: For a conditional model, one condition or one for each row.
            probes: The number of random directions that estimate each row's traces, for a diffusion model of more
                than 256 values a row. The error falls as 1 / √probes, and the time grows in proportion.

        Returns:
            ``values`` and their ``standard_errors``, both of shape (n,). The errors of a flow's rows are independent.
            Those of an estimated constant are shared by all rows of one condition.
        """
        check_count("probes", probes, 2)
        rows, encoded = self._inputs(x, given)
        if self.diffusion:
            with _gradients_if(rows.requires_grad):
                z = self._preprocessed(rows, **encoded)
                values, errors = self._flow().log_prob(z, encoded.get("given"), probes)
                return LogDensities(self._in_own_units(values, rows), errors.to(rows))
        if self.normalized:
            exact: Any = self.energy
            with _gradients_if(isinstance(x, Tensor)):
                z = self._preprocessed(rows, **encoded).to(self.starts.dtype)
                values = exact.log_prob(z, **encoded).flatten()
                return LogDensities(self._in_own_units(values, rows), rows.new_zeros(rows.shape[0]))
        constants = self._constants(encoded.get("given"))
        with _gradients_if(rows.requires_grad), evaluating(self.energy):
            values = -self._energies(rows, encoded) - constants.values.to(rows.device)
            return LogDensities(values.to(rows.dtype), constants.standard_errors.to(rows).expand(len(rows)))

    def _flow(self) -> Flow:
        refuse_export("A diffusion model's log_prob and sample")
        return Flow(self.energy, self.starts, self._energy_domain)

    @property
    def _energy_domain(self) -> Domain | None:
        """The domain in the model's coordinates. A diffusion model's preprocessing takes a box to R^d."""
        if self.diffusion and is_box(self.domain) and self.preprocessing.method != "none":
            return None
        return self.domain

    def _preprocessed(self, x: Tensor, given: Tensor | None = None) -> Tensor:
        return self.preprocessing(x.flatten(1).to(self.preprocessing.shift), given).reshape(x.shape)

    def _in_own_units(self, log_prob: Tensor, x: Tensor) -> Tensor:
        """The log density of the rows x, from that of the preprocessed rows."""
        warp = self.preprocessing.warp
        flat = x.flatten(1).to(self.preprocessing.shift)
        log_prob = log_prob + self.preprocessing.log_det + warp.slopes(flat)[0].log().sum(1)
        return _nan_where_missing(log_prob.masked_fill(warp.outside(flat), -math.inf), x)

    def log_normalizer(self, given: Any = None) -> Estimate:
        """Estimate log Z = log ∫ exp(-E(x)) dx. It is computed once, from a fixed seed, and again if weights change.

        Args:
            given: For a conditional model, one condition.

        Returns:
            An ``Estimate`` with log Z in nats as ``value``, its ``standard_error``, and the ``method`` that was used.

        Raises:
            ValueError: If ``given`` holds several conditions, or exp(-E) is seen not to be integrable.
        """
        found = self.log_normalizers(given)
        count = len(found.values)
        if count > 1:
            raise ValueError(f"given has {count} rows, each with its own constant. Use log_normalizers(given).")
        return found.only()

    @shares_cores
    def log_normalizers(self, given: Any = None) -> Estimates:
        """Estimate log ∫ exp(-E(x, given)) dx for many conditions at once.

        Args:
            given: n conditions. A model without conditions takes None, and then n is 1.

        Returns:
            ``Estimates`` with ``values`` (n,), their ``standard_errors`` (n,), and the costliest ``method`` used.
        """
        return self._constants(self._encoded(given, None).get("given"))

    def _constants(self, given: Tensor | None) -> Estimates:
        found = self._current_cache().log_normalizers(given, exact=self._has_own_log_prob())
        return found._replace(values=found.values - float(self.preprocessing.log_det))

    def sample(
        self,
        n: int,
        method: Method = "auto",
        generator: torch.Generator | None = None,
        *,
        given: Any = None,
        rounded: bool = False,
        **options: Any,
    ) -> Tensor:
        """Draw rows from the model, and warn if the Markov chains behind them have not mixed.

        Args:
            n: The number of rows.
            method: "flow" (independent draws of a diffusion model), "exact" (independent draws, if the energy has
                them), "hmc" or "mala". "auto" is the first of these that suits the model. "annealed" is the flow too,
                or chains down the levels of a noise-conditional energy that is no diffusion model.
            generator: The source of randomness. Torch's global one by default.
            given: For a conditional model, one condition or one for each of the n rows.
            rounded: Whether columns of a few whole values get only values that the training rows have.
            **options: ``chains``, the number of parallel chains, and ``warmup``, the iterations spent on tuning.

        Returns:
            Float64 rows in the data's own units: one value for each of ``columns``, or for images (n, *shape).

        Raises:
            ValueError: If the method does not apply to the model, or its domain is a surface with no chart.
        """
        return self.sample_with_report(n, method, generator, given=given, rounded=rounded, **options).values

    @shares_cores
    def sample_with_report(
        self,
        n: int,
        method: Method = "auto",
        generator: torch.Generator | None = None,
        *,
        given: Any = None,
        rounded: bool = False,
        **options: Any,
    ) -> Samples:
        """Draw rows as ``sample`` does, and say how far to trust them.

        Args:
            n: The number of rows.
            method: "auto", "flow", "exact", "annealed", "hmc" or "mala", as for ``sample``.
            generator: The source of randomness. Torch's global one by default.
            given: For a conditional model, one condition or one for each of the n rows.
            rounded: Whether columns of a few whole values get only values that the training rows have.
            **options: ``chains`` and ``warmup``, as for ``sample``.

        Returns:
            ``Samples``, with the rows (n, *shape) as ``values``. Its ``report`` has the ``method``, ``acceptance``,
            ``step_size``, effective sample size ``ess``, ``r_hat``, ``mixed`` and ``missed_mass``.
        """
        check_sample_size(self, n)
        encoded = self._encoded(given, n).get("given")
        if encoded is not None and self.starts_given is None:
            raise ValueError(
                "Draws at a condition start from training rows near it, and this model kept no conditions. "
                "Fit it with given=..., or wrap it with a TableDataModule that has them."
            )
        if self.diffusion and method in _FLOW_METHODS:
            if unknown := options.keys() - {"chains", "warmup"}:
                raise TypeError(f"sample() got an unexpected keyword argument {min(unknown)!r}")
            drawn = self._flow().sample(n, encoded, generator)
        else:
            drawn = draw(self._current_cache().for_chains, n, encoded, method, generator=generator, **options)
        values = self.preprocessing.inverse(drawn.values.flatten(1), encoded).reshape(-1, *self.shape)
        if self.domain is not None:
            if self._energy_domain is None:
                # The transform's bounds lie a hair outside the box.
                values = values.flatten(1).clamp(*self.domain.bounding_box(values.flatten(1))).view_as(values)
            values = self.domain.prepare(values)
        if self.degrees is not None:
            values = self.degrees.from_sphere(values)
        elif len(self.shape) == 1:
            cells = self.relations.cells(values)
            if rounded:
                cells = self._rounded(cells, torch.ones_like(cells, dtype=torch.bool))
            values = self._in_column_order(cells)
        return Samples(values, drawn.report)

    @shares_cores
    def impute(
        self,
        x: Any,
        draws: int | None = None,
        *,
        given: Any = None,
        rounded: bool = False,
        generator: torch.Generator | None = None,
    ) -> Any:
        """Fill missing cells or pixels. With the known ones held fixed, they follow exp(-E).

        Args:
            x: n rows in which NaN marks what is missing, as a tensor, an array, a table or a file.
            draws: The number of draws for each row. Without it, each gap gets its conditional mean. That is the best
                single guess, but it may lie between two modes. The mean of angles is their mean direction.
            given: For a conditional model, one condition or one for each row.
            rounded: Whether columns of a few whole values get only values that the training rows have.
            generator: The source of randomness. By default, draws use torch's global one and means a fixed seed.

        Returns:
            x with its gaps filled and all else unchanged: a tensor for a tensor, a DataFrame for a table or a file,
            and otherwise an array. Draws have shape (draws, *x.shape). A DataFrame gets the index level "draw" instead.

        Raises:
            ValueError: If the model lives on a surface, such as the sphere, or gives a row's known cells no density.

        Example:
            >>> import scorematch as sm
            >>> x = torch.randn(2000, 1) + 0.1 * torch.randn(2000, 2)
            >>> model = sm.fit(x, overrides=["model=mixture", "model.components=1", "trainer.max_steps=0"])
            >>> gaps = torch.tensor([[1.0, torch.nan]])
            >>> model.impute(gaps).round().tolist(), model.impute(gaps, draws=100).shape
            ([[1.0, 1.0]], torch.Size([100, 1, 2]))
        """
        if draws is not None:
            check_count("draws", draws, 1)
        cells = read_cells(self, x, given)
        return cells.like_source(fill_cells(self, cells, draws, rounded, generator), has_draws=draws is not None)

    @shares_cores
    def anomaly_score(self, x: Any, given: Any = None) -> Tensor:
        """Say how strange each row is. It needs no normalising constant.

        For a diffusion model in R^d, the score says how badly the model removes noise from the row, over all its noise
        levels. For any other model it is the energy, less the least energy at the row's condition if there is one.
        A row gets a score above all others if it breaks a relation between columns, changes a constant column or
        lies outside the model's bounds.

        Args:
            x: n rows, as a tensor or an array (n, *shape), a table or a file.
            given: For a conditional model, one condition or one for each row.

        Returns:
            Float64 scores of shape (n,), where higher is stranger. A row with a missing cell gets NaN.

        Example:
            >>> import scorematch as sm
            >>> model = sm.fit(torch.randn(500, 2), overrides=["model=gaussian", "trainer.max_steps=0"])
            >>> model.anomaly_score([[0.0, 0.0], [5.0, 5.0]]).argmax().item()
            1
        """
        cells = read_cells(self, x, given)
        scores = cells.values.new_full((len(cells.values),), math.nan)
        if cells.has_conditions.any():
            rows = encoded_batch(self, cells.values[cells.has_conditions], cells.given)
            scores[cells.has_conditions] = anomaly_scorer(self).scores(rows)
        return scores

    def anomaly_p_value(self, x: Any, given: Any = None) -> Tensor:
        """Give the share of normal rows that are at least as strange as each row.

        It ranks ``anomaly_score`` among the scores of the m validation rows that the model keeps, so it is uniform on
        new normal rows and never below 1 / (m + 1). For smaller values, fit with a larger ``data.val_fraction``.

        Args:
            x: n rows, as a tensor or an array (n, *shape), a table or a file.
            given: For a conditional model, one condition or one for each row.

        Returns:
            Float64 p-values of shape (n,). A row with a missing cell gets NaN.

        Raises:
            ValueError: If the model keeps no validation rows, as one from an earlier release.

        Example:
            >>> import scorematch as sm
            >>> model = sm.fit(torch.randn(660, 2), overrides=["model=gaussian", "trainer.max_steps=0"])
            >>> model.anomaly_p_value([[9.0, 9.0]]).tolist()
            [0.01]
        """
        scorer = anomaly_scorer(self)
        scorer.require_held_out()
        return scorer.p_values(self.anomaly_score(x, given))

    def _imputer(self) -> Imputer:
        parts = (self.energy, self.preprocessing, self.starts, self.starts_given, self.domain, self.relations)
        return self._current_cache().kept(Imputer, *parts)

    @property
    def _has_dependent_columns(self) -> bool:
        return any(name in self.columns for name in self.relations.names)

    def _in_column_order(self, cells: Tensor) -> Tensor:
        """The ``columns`` among the cells (n, d + k), which hold the energy's columns first."""
        if not self.relations.names:
            return cells
        names = self._reader().cell_names
        return cells[:, [names.index(name) for name in self.columns]]

    def _rounded(self, cells: Tensor, is_free: Tensor) -> Tensor:
        if self.whole_values is None:
            raise ValueError(
                "This model does not know its columns' values, as it is from an earlier release. Refit it."
            )
        names = self._reader().cell_names
        values = {names.index(name): cells.new_tensor(allowed) for name, allowed in self.whole_values.items()}
        return round_cells(cells, is_free, values, self.relations)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model for ``load``. An interrupted write leaves any earlier file as it was.

        Args:
            path: The file to write, such as "model.pt".

        Raises:
            ValueError: If ``load`` could not rebuild the energy from the file.
        """
        steps = self.preprocessing
        state = self.energy.state_dict()
        tensors = {"low": steps.warp.low, "high": steps.warp.high, "shift": steps.shift, "matrix": steps.matrix}
        if steps.slopes is not None:
            tensors["slopes"] = steps.slopes
        joined_columns = 0
        if isinstance(self.energy, ConditionalEnergy):
            joined_columns = self.energy.given_dim
        described = {
            "spec": self._spec,
            "columns": self.columns,
            "named": self._named,
            "source_columns": self.source_columns,
            "conditions": self.conditions and self.conditions.state(),
            "joined": joined_columns,
            "diffusion": self.diffusion,
            "degrees": self.degrees and asdict(self.degrees),
            "relations": asdict(self.relations),
            "whole_values": self.whole_values,
            "held_out": self.held_out and [self.held_out.x, self.held_out.given, self.held_out.weights],
            "domain": self.domain and (self.domain.spec() or {}),
            "preprocessing": {**tensors, "method": steps.method},
            "metrics": self.metrics,
        }
        path = Path(path).expanduser()
        storage.require_rebuildable(self._spec, state, path)
        rows = {"starts": self.starts, "starts_given": self.starts_given}
        storage.write_payload("model", {**storage.plain(described), "state": state, **rows}, path)

    def read_rows(self, x: Any) -> Tensor:
        """Read rows as the model's other methods do.

        Args:
            x: n rows, as a tensor, an array, a table or a file.

        Returns:
            The model's columns of x, in its order and the data's own units, as a tensor (n, *shape). Latitudes and
            longitudes become unit vectors.

        Raises:
            ValueError: If x lacks one of the model's columns, or is a table with missing values.
        """
        return self._reader().rows(x)

    def read_given(self, x: Any, given: Any = None) -> Columns | None:
        """Read conditions as the model's other methods do.

        Args:
            x: Rows whose columns may hold the conditions.
            given: The conditions, if x does not hold them.

        Returns:
            An array for each of the model's conditions, by name. None if the model has no conditions.
        """
        if self.conditions is None:
            return None
        if given is None:
            _, given = self._reader().split(x, None)
        else:
            given = self._reader().aligned(x, given)
        return self.conditions.read(self._required(given))

    def _reader(self) -> InputReader:
        layout = (self.columns, self.source_columns, self.relations.names, self._named)
        return InputReader(*layout, self.conditions, self.shape, self.starts.device, self.degrees)

    def _required(self, given: Any) -> Any:
        if given is None and self.conditions is not None:
            raise ValueError(f"The model is conditional on {', '.join(self.conditions.names)}. Pass given=...")
        return given

    def _current_cache(self) -> DensityCache:
        refuse_export("Draws, filled gaps, anomaly scores and an estimated log_prob")
        if self._cache is None or not self._cache.is_valid_for(self.energy, self.starts, self._energy_domain):
            self._cache = DensityCache(self.energy, self.starts, self.starts_given, self._energy_domain)
        return self._cache

    def _of_flat_rows(self) -> nn.Module:
        """The energy of rows (n, d) in the data's own units."""
        return flat_energy(self.energy, self.preprocessing, self.shape)

    def _inputs(self, x: Any, given: Any) -> tuple[Tensor, dict[str, Tensor]]:
        """The rows, and the energy's keyword arguments."""
        reader = self._reader()
        if torch.compiler.is_exporting():
            rows, encoded = traced_inputs(reader, self.domain, x, given)
            if encoded is None:
                return rows, self._encoded(given, None)
            return rows, {"given": self._for_energy(encoded)}
        x, given = reader.split(x, given)
        rows = reader.rows(x)
        if self.domain is not None:
            rows = self.domain.prepare(rows)
        return rows, self._encoded(given, len(rows))

    def _encoded(self, given: Any, count: int | None) -> dict[str, Tensor]:
        """The energy's keyword arguments for ``count`` rows, or for as many as there are conditions."""
        if self.conditions is None:
            if given is None:
                return {}
            # An energy that was trained on dict batches may have an argument of this name.
            if accepts(self.energy.forward, "given") and isinstance(given, Tensor):
                return {"given": given}
            raise ValueError("The model was fitted without conditions, so it takes no given=.")
        encoded = self._for_energy(self.conditions.encode(self._required(given)))
        if count is None:
            return {"given": encoded}
        if len(encoded) not in (1, count):
            raise ValueError(f"given has {len(encoded)} rows. Give one condition, or one for each of the {count} rows.")
        return {"given": encoded.expand(count, *encoded.shape[1:])}

    def _for_energy(self, given: Tensor) -> Tensor:
        """Encoded conditions on the energy's device and in its dtype. Class labels stay integers."""
        if given.is_floating_point():
            return given.to(self.starts)
        return given.to(self.starts.device)


def check_sample_size(model: FittedModel, n: int) -> None:
    """Refuse a number of draws that is no count, or whose rows and conditions the memory cannot hold."""
    values = math.prod(model.shape) + len(model.relations.names)
    conditions = 0 if model.starts_given is None else model.starts_given[0].nbytes
    check_draws(check_count("n", n, 1), _BYTES_PER_DRAWN_VALUE * values + conditions)


def energy_columns(model: FittedModel) -> list[str]:
    """The model's columns without those that follow from the others."""
    return model._reader().columns


def cell_names(model: FittedModel) -> list[str]:
    """The energy's columns, and then those that follow from them or are constant."""
    return model._reader().cell_names


def read_cells(model: FittedModel, x: Any, given: Any, **options: Any) -> Cells:
    """Every row of x, whatever it lacks. The options are those of a file's reader."""
    return model._reader().cells(x, given, **options)


def encoded_batch(model: FittedModel, x: Tensor, given: Any) -> Batch:
    """The rows, with the user's conditions as the energy takes them."""
    return Batch(x, model._encoded(given, len(x)))


def anomaly_scorer(model: FittedModel) -> AnomalyScorer:
    denoises = model.diffusion and model._energy_domain is None
    parts = (model.energy, model.preprocessing, model.starts, model.starts_given, model.domain, model.relations)
    return model._current_cache().kept(AnomalyScorer, *parts, denoises, model.held_out)


def fill_cells(
    model: FittedModel, cells: Cells, draws: int | None, rounded: bool, generator: torch.Generator | None
) -> Tensor:
    """The cells with their gaps filled, in shape (draws or 1, n, d + k). The arguments are those of ``impute``."""
    imputer = model._imputer()
    if draws is not None:
        particles = 0 if is_normalized(model.energy) else _PARTICLE_BYTES_PER_COLUMN * cells.values.shape[1]
        check_draws(draws, _BYTES_PER_FILLED_CELL * cells.values.numel() + particles)
    filled = cells.values.repeat(draws or 1, 1, 1)
    if unfilled := int(cells.values[~cells.has_conditions].isnan().any(1).sum()):
        warn(f"{unfilled} rows lack a condition, so their gaps are left as they are.")
    rows = cells.has_conditions.nonzero()[:, 0]
    if not len(rows):
        return filled
    if draws is None and generator is None:
        generator = torch.Generator().manual_seed(0)
    gaps = replace(encoded_batch(model, cells.values[rows], cells.given), positions=rows.cpu().numpy())
    with torch.no_grad(), evaluating(model.energy):
        found = imputer(gaps, draws, Randomness(generator, gaps.x))
    if rounded:
        found = model._rounded(found.flatten(0, 1), gaps.x.isnan().repeat(len(found), 1)).view_as(found)
    filled[:, rows] = found
    return filled


def intrinsic_dim(model: FittedModel) -> int:
    """The number of directions in which a row can move. A surface has one less than its rows have columns."""
    dim = math.prod(model.shape)
    if model.domain is not None and model.domain.normal(model.starts[:1].flatten(1)) is not None:
        return dim - 1
    return dim


def decoded_conditions(model: FittedModel, given: Tensor | None) -> Columns | None:
    """A batch's encoded conditions as the user gave them, which is how a fitted model takes them."""
    if model.conditions is None or given is None:
        return None
    return model.conditions.decode(given)


def _nan_where_missing(values: Tensor, x: Tensor) -> Tensor:
    missing = x.flatten(1).isnan().any(1)
    return values.to(x.dtype).masked_fill(missing.view(-1, *[1] * (values.ndim - 1)), math.nan)


def _gradients_if(wanted: bool) -> torch.set_grad_enabled:
    return torch.set_grad_enabled(wanted and torch.is_grad_enabled())
