"""Every use of PyTorch's private names. Where one is missing, the answer here is the safe and slower one."""

import importlib.util
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad


def _find(path: str) -> Any:
    found: Any = torch
    for name in path.split("."):
        found = getattr(found, name, None)
    return found


_transforms_active = _find("_C._are_functorch_transforms_active")
_batched_tests = (_find("_C._functorch.is_batchedtensor"), _find("_C._functorch.is_legacy_batchedtensor"))
_set_vmap_warning = _find("_C._functorch._set_vmap_fallback_warning_enabled")
_top_saving_hooks = _find("_C._autograd._top_saved_tensors_default_hooks")
_onednn_linear = _find("ops.mkldnn._linear_pointwise.default")
_standard_gamma = _find("_standard_gamma")
_preserve_version = _find("autograd._unsafe_preserve_version_counter")
_COMPILER = "torch._dynamo" if importlib.util.find_spec("torch._dynamo") else "torch"
_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")

BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)
BATCH_NORMS = _find("nn.modules.batchnorm._BatchNorm") or BATCH_NORMS


def transformed() -> bool:
    """Whether this runs inside ``torch.func`` or forward-mode differentiation."""
    level = getattr(forward_ad, "_current_level", None)
    if _transforms_active is not None and level is not None:
        return _transforms_active() or level >= 0
    try:
        # Each of the two refuses one of these.
        with forward_ad.dual_level():
            torch.zeros(()).requires_grad_()
    except RuntimeError:
        return True
    return False


def compiler_is_loaded() -> bool:
    """Whether anything may have been compiled. Asking the compiler itself would load it, which takes seconds."""
    return _COMPILER in sys.modules


def standard_gamma(concentration: Tensor, generator: torch.Generator | None = None) -> Tensor:
    """Gamma draws of scale 1. ``torch.distributions`` takes no generator."""
    if _standard_gamma is not None:
        return _standard_gamma(concentration, generator)
    seed = int(torch.randint(2**62, (), generator=generator, device="cpu" if generator is None else generator.device))
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(seed)
        return torch.distributions.Gamma(concentration.cpu(), 1.0).sample().to(concentration.device)


def is_batched(tensor: Tensor) -> bool:
    """Whether the tensor may stand for a batch of them, as under ``vmap`` or ``is_grads_batched``."""
    current, legacy = _batched_tests
    return current is None or legacy is None or current(tensor) or legacy(tensor)


def onednn_linear(rows: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """rows @ weight.T + bias, with no derivative."""
    if _onednn_linear is None:
        return nn.functional.linear(rows, weight, bias)
    if torch.compiler.is_compiling():
        return torch.ops.scorematch.onednn_linear.default(rows.contiguous(), weight, bias)
    return _onednn_linear(rows, weight, bias, "none", [], "")


def _opaque_onednn_linear(rows: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """The compiler would copy a transposed weight for PyTorch's own operator, which needs no such copy."""
    if not weight.T.is_contiguous():
        weight = weight.contiguous()
    return _onednn_linear(rows, weight, bias, "none", [], "")


# ``torch.library.custom_op`` is shorter, but its wrappers take a tenth of a small compiled step.
_library = torch.library.Library("scorematch", "FRAGMENT")
_library.define("onednn_linear(Tensor rows, Tensor weight, Tensor? bias) -> Tensor")
_library.impl("onednn_linear", _opaque_onednn_linear, "CPU")
_library.impl("onednn_linear", lambda rows, weight, bias: rows.new_empty(*rows.shape[:-1], len(weight)), "Meta")


@contextmanager
def quiet_vmap() -> Iterator[None]:
    """Silence vmap's remark that it loops. A warnings filter would make every other warning repeat."""
    if _set_vmap_warning is not None:
        _set_vmap_warning(False)
    try:
        yield
    finally:
        if _set_vmap_warning is not None:
            _set_vmap_warning(True)


def saving_hooks() -> object:
    """None, or a token of the hooks by which tensors are now saved for backward, as in a checkpoint."""
    if _top_saving_hooks is not None:
        return _top_saving_hooks(False)
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks("in use"):
            return None
    except RuntimeError:
        return object()


def keeping_version(tensor: Tensor) -> AbstractContextManager[Any]:
    """Autograd does not count the writes to the tensor in this block, so the caller must undo them."""
    return nullcontext() if _preserve_version is None else _preserve_version(tensor)


def submodules(module: nn.Module) -> list[nn.Module]:
    """As ``module.modules()`` gives them, but faster."""
    if not hasattr(module, "_modules"):
        return list(module.modules())
    found, seen = [module], {id(module), id(None)}
    for parent in found:
        for child in parent._modules.values():
            if id(child) not in seen:
                seen.add(id(child))
                found.append(child)  # type: ignore[arg-type]
    return found


def has_hooks(module: nn.Module) -> bool:
    return any(getattr(module, name, True) for name in _HOOKS)


def has_global_hooks() -> bool:
    return any(getattr(nn.modules.module, f"_global{name}", True) for name in _HOOKS)


def saved(node: Any, name: str, default: Any) -> Any:
    """An argument that a node of an autograd graph has saved."""
    return getattr(node, f"_saved_{name}", default)


def cotangent_shapes(node: Any) -> list[Any]:
    return [meta.shape for meta in getattr(node, "_input_metadata", ())]
