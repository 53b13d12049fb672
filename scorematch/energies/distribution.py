"""The energy of a ``torch.distributions`` object."""

import torch
from torch import Tensor, nn
from torch.distributions import Distribution


class DistributionEnergy(nn.Module):
    """E(x) = -log p(x), for a continuous ``torch.distributions`` object p.

    A distribution with a batch shape, such as ``Normal(torch.zeros(d), 1)``, is read as independent
    coordinates, and a scalar one applies to every coordinate. Gradients reach the tensors that it was
    built from, but these are not parameters of this module, and ``.to()`` does not move them.

    Args:
        distribution: The distribution p. Its log density must be twice differentiable at the rows.

    Example:
        >>> from torch.distributions import Normal
        >>> energy, x = DistributionEnergy(Normal(torch.zeros(2), 1.0)), torch.zeros(1, 2)
        >>> energy(x), energy.log_prob(x)
        (tensor([1.8379]), tensor([-1.8379]))
    """

    def __init__(self, distribution: Distribution) -> None:
        super().__init__()
        if not isinstance(distribution, Distribution):
            raise TypeError(f"Expected a torch.distributions object, not {type(distribution).__name__}.")
        try:
            discrete = distribution.support is not None and distribution.support.is_discrete
        except NotImplementedError:
            discrete = False
        if discrete:
            raise ValueError(f"{type(distribution).__name__} is discrete, but a score needs a smooth density.")
        self.distribution = distribution

    def forward(self, x: Tensor) -> Tensor:
        """The energy of each row.

        Args:
            x: Rows, of shape (B, ...). The shape must end in the distribution's batch and event shapes.

        Returns:
            -log p(x), of shape (B,).
        """
        return -self.log_prob(x)

    def log_prob(self, x: Tensor) -> Tensor:
        """The normalised log density of each row.

        Args:
            x: Rows, of shape (B, ...). The shape must end in the distribution's batch and event shapes.

        Returns:
            log p(x), of shape (B,).

        Raises:
            ValueError: If x has another shape.
        """
        shape = self.distribution.batch_shape + self.distribution.event_shape
        # Broadcasting would pair the rows with the distribution's own batch, or repeat a coordinate.
        if x.ndim <= len(shape) or x.shape[x.ndim - len(shape) :] != shape:
            raise ValueError(
                f"The distribution is over values of shape {tuple(shape)}, so a batch must end in that shape,"
                f" but x has shape {tuple(x.shape)}."
            )
        return torch.reshape(self.distribution.log_prob(x), (x.shape[0], -1)).sum(-1)
