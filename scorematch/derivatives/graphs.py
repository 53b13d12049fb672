"""What an autograd graph shows about the energy that built it."""

import math
from typing import Any

from torch import Tensor
from torch.autograd.function import BackwardCFunction

from scorematch.derivatives import private
from scorematch.derivatives.layerwise import functions

_KINKS = {
    "ReluBackward0": "ReLU",
    "LeakyReluBackward0": "LeakyReLU",
    "LeakyReluBackward1": "LeakyReLU",
    "PreluKernelBackward0": "PReLU",
    "RreluWithNoiseBackward0": "RReLU",
    "RreluWithNoiseBackward1": "RReLU",
    "HardtanhBackward0": "Hardtanh or ReLU6",
    "HardsigmoidBackward0": "Hardsigmoid",
    "HardswishBackward0": "Hardswish",
    "HardshrinkBackward0": "Hardshrink",
    "SoftshrinkBackward0": "Softshrink",
    "ThresholdBackward0": "Threshold",
    "ThresholdBackward1": "Threshold",
    "MaxPool2DWithIndicesBackward0": "max pooling",
    "MaxPool3DWithIndicesBackward0": "max pooling",
    "AdaptiveMaxPool2DBackward0": "max pooling",
    "AdaptiveMaxPool3DBackward0": "max pooling",
}
_ELU = ("EluBackward0", "EluBackward1")
_UNSOUND = {
    "NativeLayerNormBackward0": "layer_norm",
    "NativeBatchNormBackward0": "instance_norm or batch_norm",
    "NativeBatchNormLegitBackward0": "instance_norm or batch_norm",
    "NativeBatchNormLegitBackward1": "instance_norm or batch_norm",
    "CudnnBatchNormBackward0": "instance_norm or batch_norm",
    "MiopenBatchNormBackward0": "instance_norm or batch_norm",
    "PdistBackward0": "pdist",
}
SUSPECT = frozenset({*_KINKS, *_ELU, *_UNSOUND})


def nodes(root: Any) -> list[Any]:
    """Every node under ``root``, which may be None."""
    found = [] if root is None else [root]
    seen = {root, None}
    for node in found:
        for child, _ in node.next_functions:
            if child not in seen:
                seen.add(child)
                found.append(child)
    return found


def depends_on(root: Any, origin: Any) -> bool:
    return any(node is origin for node in nodes(root))


def kink(node: Any) -> str | None:
    """The name of the operation, if its derivative jumps."""
    name = node.name()
    if name in _ELU and not math.isclose(private.saved(node, "alpha", 1) * private.saved(node, "input_scale", 1), 1):
        return "SELU or an ELU with alpha ≠ 1"
    return _KINKS.get(name)


def unsound(node: Any) -> str | None:
    """The name of the operation, if PyTorch's third derivative of it is wrong."""
    return _UNSOUND.get(node.name()) if private.saved(node, "training", True) else None


def custom_functions(output: Tensor) -> str:
    """The names of those that were not written here."""
    custom: list[Any] = [node for node in nodes(output.grad_fn) if isinstance(node, BackwardCFunction)]
    found = {node.name().removesuffix("Backward") for node in custom}
    return ", ".join(sorted(found - vars(functions).keys()))


def sizes(output: Tensor) -> list[int]:
    """The size of each tensor that a backward pass from ``output`` computes."""
    inner = (node for node in nodes(output.grad_fn) if node.next_functions)
    return [math.prod(shape) for node in inner for shape in private.cotangent_shapes(node)]
