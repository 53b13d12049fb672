"""What a run does differently for a diffusion model: its two losses, and the choice of its lowest noise level."""

import math

import torch
from torch import Tensor, nn

from scorematch.batch import Batch
from scorematch.derivatives.expansion import Energy
from scorematch.energies.diffusion.energy import DiffusionEnergy
from scorematch.energies.protocols import is_noise_conditional
from scorematch.inference.flow import Flow
from scorematch.rules.denoising import DenoisingLoss
from scorematch.rules.diffusion import DiffusionLoss, has_diffusion, require_noise_conditional, space_name, space_of
from scorematch.rules.domains import Domain
from scorematch.rules.domains.boxes import is_box
from scorematch.rules.loss import ScoreMatchingLoss
from scorematch.rules.traits import Loss, LossTraits, traits_of
from scorematch.training.config.settings import DiffusionSettings, Settings
from scorematch.training.steps.automatic import SCALE_MULTIPLE
from scorematch.training.steps.row_losses import TOTAL, held_out_losses, mean_with_error

# The flow takes some sixty exact traces a row. Beyond this dimension the training loss validates in its place.
_MAX_LIKELIHOOD_DIM = 40
# Validation uses about this many values of the held-out rows, but never fewer rows than the minimum.
_VALIDATION_VALUES = 4000
_MIN_VALIDATION_ROWS = 256
_LEVEL_FACTOR = 2.5
# A level whose held-out likelihood is this many nats worse than the best one's ends the search.
_CLEARLY_WORSE = 0.05


def energy_domain(settings: Settings, domain: Domain | None) -> Domain | None:
    """The domain of the run's energy and loss. That is the run's own, but a diffusion model takes a box to R^d."""
    enabled = settings.diffusion.enabled
    if enabled == "auto":
        enabled = settings.model.get("_target_") == f"scorematch.{DiffusionEnergy.__name__}"
    if enabled and is_box(domain):
        return None
    return domain


def is_wanted(settings: DiffusionSettings, energy: nn.Module, loss: Loss, domain: Domain | None) -> bool:
    """Whether the run trains a diffusion model. One that is asked for and cannot work is refused."""
    if settings.enabled == "auto":
        return is_noise_conditional(energy) and has_diffusion(domain) and _covers_all_levels(loss)
    if settings.enabled:
        space_name(domain)
        require_noise_conditional(energy)
        is_built_in = type(loss).__module__.startswith("scorematch.")
        if is_built_in and not _covers_all_levels(loss):
            raise ValueError(
                f"The {traits_of(loss).name} would train only one noise level of a diffusion model. "
                "Use loss=hyvarinen, logcosh, radial, kernel or multiscale."
            )
    return settings.enabled


def _covers_all_levels(loss: Loss) -> bool:
    if isinstance(loss, DenoisingLoss):
        return loss.sigma is None
    return type(loss) is ScoreMatchingLoss or isinstance(loss, DiffusionLoss)


def training_loss(loss: Loss, settings: DiffusionSettings, energy: nn.Module) -> Loss:
    """The built-in losses become a ``DiffusionLoss``. Any other must see to the levels itself."""
    if type(loss) is DenoisingLoss and loss.generator is None:
        return DiffusionLoss(None, loss.coupling, "none", loss.antithetic, settings.max_weight)
    if type(loss) is not ScoreMatchingLoss:
        return loss
    coupling = settings.coupling
    if coupling == "auto":
        is_tied_already = isinstance(energy, DiffusionEnergy) and energy.kernels.is_dense
        coupling = 0.0 if is_tied_already else 1.0
    return DiffusionLoss(loss, coupling, "none", max_weight=settings.max_weight)


def log_cosh_scale(domain: Domain | None, shape: tuple[int, ...]) -> float:
    """The kernel gets σ ∇log p, which is at most about as long as a standard normal vector."""
    return SCALE_MULTIPLE * math.sqrt(space_of(domain, math.prod(shape)).degrees)


def validates_by_likelihood(shape: tuple[int, ...]) -> bool:
    return len(shape) == 1 and shape[0] <= _MAX_LIKELIHOOD_DIM


def affordable_rows(shape: tuple[int, ...]) -> int:
    """How many held-out rows of this shape to validate on."""
    return max(_MIN_VALIDATION_ROWS, _VALIDATION_VALUES // math.prod(shape))


class NegativeLogLikelihood:
    """-log p of each row, by the flow. It chooses the step and the lowest level, and trains nothing."""

    traits = LossTraits(name="negative log-likelihood", needs_autograd=False)

    def __init__(self, starts: Tensor, domain: Domain | None) -> None:
        self._starts = starts
        self._domain = domain

    @torch.no_grad()
    def __call__(self, energy: Energy, x: Tensor, given: Tensor | None = None) -> Tensor:
        flow = Flow(energy, self._starts.to(x), self._domain)
        return -flow.log_prob(x, given, strict=False).values


@torch.no_grad()
def choose_lowest_level(energy: nn.Module, loss: NegativeLogLikelihood, held_out: Batch) -> None:
    """Raise the energy's lowest level for as long as that makes the held-out rows more likely.

    The lowest levels are the first to memorise the training rows, and a higher one blurs that away.
    """
    # A choice that the model's file would not hold must not be made.
    if "sigmas" not in energy.state_dict():
        return
    sigmas = require_noise_conditional(energy).sigmas
    trained = sigmas.clone()
    weights = held_out.to(torch.device("cpu"), torch.float64).weights
    losses: dict[float, float] = {}
    level = float(trained.min())
    while level < trained.max() / _LEVEL_FACTOR**2:
        sigmas.copy_(trained.clamp(min=level))
        losses[level] = mean_with_error(held_out_losses(loss, energy, held_out)[TOTAL], weights)["mean"]
        if not losses[level] < min(losses.values()) + _CLEARLY_WORSE:
            break
        level *= _LEVEL_FACTOR
    sigmas.copy_(trained.clamp(min=min(losses, key=losses.__getitem__, default=0.0)))
