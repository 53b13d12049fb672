"""Which figures suit a model."""

import warnings

from matplotlib.figure import Figure
from torch import Tensor

from scorematch.batch import Batch
from scorematch.data.seeds import seeded
from scorematch.drawing import graph_figure
from scorematch.energies.protocols import Interacting
from scorematch.hooks import implements
from scorematch.model.fitted import FittedModel, decoded_conditions, energy_columns
from scorematch.training.reports.plotting import figures
from scorematch.training.reports.plotting.density import density_figure
from scorematch.training.run_log import log

_SAMPLES = 512
_IMAGES = 64


def run_figures(model: FittedModel, train: Batch, final: bool) -> dict[str, Figure]:
    """Draw the figures of a run.

    Args:
        model: The model as it is now.
        train: The training split, with flat rows ``x`` in the data's own units and encoded conditions ``given``.
        final: Whether training has ended. Tables get samples only then, as chains cost far more than a grid.

    Returns:
        The figures by name.
    """
    rows = train.x
    if len(model.shape) > 1:
        return {"samples": _images_figure(model, train[:_IMAGES], final)}
    samples = None
    if final and (rows.shape[1] > 2 or model.domain is not None):
        try:
            samples = _samples(model, train[:_SAMPLES], _SAMPLES, final)
        except ValueError as error:
            log.info(f"The figures show no samples. {error}")
    drawn = {"density": density_figure(model, rows, decoded_conditions(model, train.given), samples)}
    if samples is not None and len(energy_columns(model)) > 2:
        drawn["marginals"] = figures.marginals_figure(rows, samples, energy_columns(model))
        drawn["pairs"] = figures.pairs_figure(rows, samples, energy_columns(model))
    if final and implements(model.energy, Interacting):
        strengths = model.energy.interactions()
        if strengths is not None and len(strengths) == len(energy_columns(model)) > 2:
            drawn["interactions"] = graph_figure(energy_columns(model), _clear_of_noise(strengths.detach().cpu()))
    return drawn


def _images_figure(model: FittedModel, shown: Batch, final: bool) -> Figure:
    if shown.given is not None:
        # Once they are sorted by class, each sample stands where a training image of its class does.
        classes = shown.given.reshape(len(shown), -1).double().argmax(1)
        shown = shown[classes.argsort()]
    return figures.images_figure(shown.x.reshape(-1, *model.shape), _samples(model, shown, _IMAGES, final))


def _clear_of_noise(strengths: Tensor) -> Tensor:
    """A lasso that is trained by gradients leaves absent pairs near 0, at a few percent of the strongest."""
    return strengths * (strengths > 0.05 * strengths.max())


def _samples(model: FittedModel, like: Batch, count: int, final: bool) -> Tensor:
    """``count`` samples or, with conditions, one for each row of ``like``."""
    given = decoded_conditions(model, like.given)
    if given is not None:
        count = len(like)
    with seeded(0, model.starts.device), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        drawn = model.sample_with_report(count, given=given)
    if final and not drawn.report.mixed:
        log.info("The short chains behind the figures have not mixed; scorematch-sample can run longer ones.")
    if model.degrees:
        return drawn.values.cpu()
    return model.read_rows(drawn.values).cpu()
