"""Hyvärinen's loss of a tanh MLP and its gradient, by the two libraries that carry a Laplacian forward.

Each function returns a training step, which gives the loss and its gradient in each parameter.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

Step = Callable[[], tuple[Any, list[Any]]]


def folx_step(net: nn.Sequential, x: Tensor) -> Step:
    """The whole step is under ``jax.jit``, on JAX's device of the same kind as that of x."""
    import folx
    import jax

    device = jax.devices(x.device.type)[0]
    rows, *parameters = (jax.device_put(tensor.detach().cpu().numpy(), device) for tensor in (x, *net.parameters()))

    def loss(parameters: list[Any], rows: Any) -> Any:
        def energy(hidden: Any) -> Any:
            for weight, bias in zip(parameters[:-2:2], parameters[1:-2:2], strict=True):
                hidden = jax.numpy.tanh(weight @ hidden + bias)
            return (parameters[-2] @ hidden + parameters[-1])[0]

        def of_row(row: Any) -> Any:
            result = folx.forward_laplacian(energy)(row)
            return (result.jacobian.dense_array**2).sum() - 2 * result.laplacian

        return jax.vmap(of_row)(rows).mean()

    step = jax.jit(jax.value_and_grad(loss))
    return lambda: jax.block_until_ready(step(parameters, rows))


def jet_step(net: nn.Sequential, x: Tensor) -> Step:
    """jet gives the Laplacian under ``vmap``, and autograd the gradient."""
    import jet

    laplacian = torch.vmap(jet.laplacian(net[:-1], (x[0],)))

    def step() -> tuple[Tensor, list[Tensor]]:
        rows = x.clone().requires_grad_()
        (gradient,) = torch.autograd.grad(net(rows).sum(), rows, create_graph=True)
        value = (gradient.square().sum(1) - 2 * laplacian(x)[:, 0]).mean()
        return value, list(torch.autograd.grad(value, list(net.parameters()), materialize_grads=True))

    return step


RIVALS = {"folx": folx_step, "jet": jet_step}
