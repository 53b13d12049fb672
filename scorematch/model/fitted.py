"""A trained energy together with its preprocessing."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from scorematch.data.preprocessing import Preprocessing
from scorematch.derivatives import paths
from scorematch.derivatives.expansion import Expansion
from scorematch.energies.combinators import AffineEnergy
from scorematch.energies.mixtures.ensemble import MixtureEnsembleEnergy
from scorematch.energies.warped import WarpedEnergy
from scorematch.inference import normalizer, sampling

if TYPE_CHECKING:
    from scorematch.data.datamodule import TableDataModule

_STARTS = 2000


def input_dtype(energy: nn.Module) -> torch.dtype:
    tensors = (*energy.parameters(), *energy.buffers())
    return next((tensor.dtype for tensor in tensors if tensor.is_floating_point()), torch.get_default_dtype())


def in_data_units(energy: Callable[..., Tensor], preprocessing: Preprocessing) -> nn.Module:
    """The energy of x, given the energy of z = preprocessing(x), up to the affine part's constant."""
    affine = AffineEnergy(energy, preprocessing.shift, preprocessing.matrix)
    return affine if preprocessing.warp.is_identity else WarpedEnergy(affine, preprocessing.warp)


class _Unflattened(nn.Module):
    """An energy of images, as one of flat rows."""

    def __init__(self, energy: nn.Module, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.energy, self.shape = energy, shape

    def forward(self, x: Tensor, **conditions: Any) -> Tensor:
        return self.energy(x.unflatten(1, self.shape), **conditions)

    def parts(self) -> Iterator[nn.Module]:
        yield self.energy

    def expand(self, x: Tensor, **conditions: Any) -> Expansion:
        return paths.expand(self.energy, x.unflatten(1, self.shape), **conditions)


class FittedModel(nn.Module):
    """What :func:`fit` and :func:`load` return: an energy in the data's own units.

    Its methods take rows as a tensor, an array, or a DataFrame or file whose columns are matched by name.
    A tensor's result has the tensor's dtype. Any other carries no gradients and is float64, which keeps values
    such as 1e9 ± 1 apart.

    Attributes:
        energy: The trained module, which works in the coordinates that ``preprocessing`` maps to.
        columns: The names of the training columns, in order.
        metrics: The contents of the run's metrics.json.
    """

    starts: Tensor

    def __init__(
        self,
        energy: nn.Module,
        preprocessing: Preprocessing,
        columns: Sequence[str],
        named: bool,
        starts: Tensor,
        spec: dict[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.energy, self.preprocessing = energy, preprocessing
        self.columns, self.shape = list(columns), tuple(starts.shape[1:])
        self.metrics: dict[str, Any] = {}
        self.register_buffer("starts", starts)
        self._named, self._spec = named, spec
        self._normalizer: tuple[list[Tensor], normalizer.Estimate] | None = None

    @classmethod
    def wrap(cls, energy: nn.Module, data: "TableDataModule", spec: dict[str, Any] | None = None) -> "FittedModel":
        """Join an energy with the preprocessing of the DataModule that it is trained on."""
        starts = data.to_model(data.train_sample[:_STARTS]).to(input_dtype(energy))
        return cls(energy, data.preprocessing, data.table.columns, data.table.named, starts, spec)

    @property
    def normalized(self) -> bool:
        """Whether :meth:`log_prob` is exact and not an estimate."""
        return hasattr(self.energy, "log_prob") and getattr(self.energy, "normalized", True)

    def forward(self, x: Any, **conditions: Any) -> Tensor:
        """E(x) = -log p(x) + a constant, one value a row."""
        with _gradients_if(isinstance(x, Tensor)):
            x = self._rows(x)
            return self._of_flat_rows()(x.flatten(1), **conditions).reshape(len(x)).to(x.dtype)

    def parts(self) -> Iterator[nn.Module]:
        yield self.energy

    def expand(self, x: Tensor, **conditions: Any) -> Expansion:
        return paths.expand(self._of_flat_rows(), self._rows(x).flatten(1), **conditions)

    def score(self, x: Any) -> Tensor:
        """∇log p(x), in the shape of x. It carries gradients only if x requires them."""
        x = self._rows(x)
        with _gradients_if(x.requires_grad):
            return paths.score(self, x).to(x.dtype)

    def log_prob(self, x: Any) -> Tensor:
        """log p(x), one value a row, with the constant of :meth:`log_normalizer`.

        An exact one can be trained through. An estimated one carries gradients only if x requires them.
        """
        if self.normalized:
            with _gradients_if(isinstance(x, Tensor)):
                return self._exact_log_prob(self._rows(x))
        x = self._rows(x)
        constant = self.log_normalizer().value
        with _gradients_if(x.requires_grad):
            return -self(x) - constant

    def _exact_log_prob(self, x: Tensor) -> Tensor:
        exact: Any = self.energy
        flat, warp = x.flatten(1).to(self.preprocessing.shift), self.preprocessing.warp
        z = self.preprocessing(flat).reshape(x.shape).to(self.starts.dtype)
        log_prob = exact.log_prob(z) + self.preprocessing.log_det + warp.slopes(flat)[0].log().sum(1)
        return log_prob.masked_fill(warp.outside(flat), -math.inf).to(x.dtype)

    def log_normalizer(self) -> normalizer.Estimate:
        """log ∫ exp(-E(x)) dx with its standard error. It is computed once, and again if the weights change."""
        state = list(self.state_dict().values())
        if self._normalizer is None or not all(map(_same, self._normalizer[0], state)):
            generator = torch.Generator(self.starts.device).manual_seed(0)
            energy = self.energy
            if isinstance(energy, MixtureEnsembleEnergy) and energy.exact_draws and energy.dim > 2:
                inner = normalizer.Estimate(*energy.log_normalizer(generator=generator), "importance")
            else:
                inner = normalizer.log_normalizer(energy, self.starts, generator=generator)
            shifted = normalizer.Estimate(
                float(inner.value) - float(self.preprocessing.log_det), inner.standard_error, inner.method
            )
            self._normalizer = [tensor.clone() for tensor in state], shifted
        return self._normalizer[1]

    def sample(
        self,
        n: int,
        method: Literal["auto", "exact", "mala", "hmc", "annealed"] = "auto",
        generator: torch.Generator | None = None,
        **options: Any,
    ) -> Tensor:
        """n float64 rows. It warns if the chains have not mixed. ``options`` are ``chains`` and ``warmup``."""
        return self.sample_with_report(n, method, generator, **options).values

    def sample_with_report(
        self,
        n: int,
        method: Literal["auto", "exact", "mala", "hmc", "annealed"] = "auto",
        generator: torch.Generator | None = None,
        **options: Any,
    ) -> sampling.Samples:
        """As :meth:`sample`, with the rows in ``.values`` and acceptance, ESS and R-hat in ``.report``."""
        drawn = sampling.sample(self.energy, n, self.starts, method=method, generator=generator, **options)
        values = self.preprocessing.inverse(drawn.values.flatten(1)).reshape(-1, *self.shape)
        return sampling.Samples(values, drawn.report)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, atomically, for :func:`load`."""
        from scorematch.model.storage import save_model

        save_model(self, path)

    def _of_flat_rows(self) -> nn.Module:
        inner = self.energy if len(self.shape) == 1 else _Unflattened(self.energy, self.shape)
        return in_data_units(inner, self.preprocessing)

    def _rows(self, x: Any) -> Tensor:
        if isinstance(x, str | os.PathLike) or hasattr(x, "columns"):
            x = self._matched(x)
        if not isinstance(x, Tensor):
            x = torch.from_numpy(np.array(x, dtype=np.float64, order="C")).to(self.starts.device)
        if not x.is_floating_point():
            x = x.double()
        if x.ndim == 1 and self.shape == (1,):
            x = x[:, None]
        if x.ndim < 2 or tuple(x.shape[1:]) not in (self.shape, (math.prod(self.shape),)):
            expected = ", ".join(map(str, self.shape))
            raise ValueError(f"The model takes rows of shape (n, {expected}), not {tuple(x.shape)}.")
        return x.reshape(len(x), *self.shape)

    def _matched(self, source: Any) -> Any:
        from scorematch.data.tables.table import read_matching

        table = read_matching(source, self.columns, self._named)
        if table.rows is not None:
            raise ValueError(
                f"{table.source_rows - len(table.rows)} rows have missing values, so the results would not line "
                "up with the input. Drop those rows, or use scorematch-evaluate, which leaves them blank."
            )
        return table.values[:]


def _gradients_if(wanted: bool) -> torch.set_grad_enabled:
    return torch.set_grad_enabled(wanted and torch.is_grad_enabled())


def _same(old: Tensor, new: Tensor) -> bool:
    return old.device == new.device and old.dtype == new.dtype and torch.equal(old, new)
