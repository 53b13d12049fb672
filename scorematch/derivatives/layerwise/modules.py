"""Building blocks of networks."""

from torch import Tensor, nn


class Residual(nn.Sequential):
    """x + f(x), for the layers f."""

    def forward(self, input: Tensor) -> Tensor:
        return input + super().forward(input)
