"""Reasons to refuse an estimate before it starts, and to doubt one that was made."""

import torch
from torch import Tensor, nn

from scorematch.estimation.objective import MAX_PARAMETERS
from scorematch.estimation.parameters import Parameters
from scorematch.estimation.sampling import Sampling
from scorematch.estimation.solvers import Solution
from scorematch.memory import check_memory

# Sandwich errors are too small with fewer rows than this for each parameter. docs/estimation.md has the measurements.
_ROWS_PER_PARAMETER = 10
# With fewer clusters than this, a standard error is itself uncertain by more than a sixth.
_MIN_CLUSTERS = 20
# With fewer rows than this where a robust kernel is curved, single rows make local minima of their own.
_MIN_UNSATURATED = 50
# Measured peaks: an entry's names and its history in L-BFGS, and the matrices (P, P) that are held at once.
_BYTES_PER_ENTRY = 300
_BYTES_PER_FREE_ENTRY = 1000
_MATRICES = 8


def check_size(energy: nn.Module, x: Tensor, fixes_some: bool) -> None:
    """Refuse an energy whose parameters are too many for the memory, or for the rows x."""
    entries = sum(tensor.numel() for tensor in energy.parameters())
    count = sum(tensor.numel() for tensor in energy.parameters() if tensor.requires_grad)
    needed = _BYTES_PER_ENTRY * entries + _BYTES_PER_FREE_ENTRY * count
    if count <= MAX_PARAMETERS:
        needed += _MATRICES * 8 * count**2
    job = f"Estimating {count:,} parameters from {len(x):,} rows of {x[0].numel():,} columns"
    remedy = "Use fewer columns or parameters, estimate_graph for a sparse pairwise model, or sm.fit for a network."
    check_memory(needed, job, remedy)
    if count > max(MAX_PARAMETERS, x.numel()) and not fixes_some:
        raise ValueError(
            f"{job} cannot work. Beyond {MAX_PARAMETERS:,} parameters, the limit is the {x.numel():,} values that "
            f"the score has on the rows. {remedy}"
        )


def doubts(parameters: Parameters, solution: Solution, sampling: Sampling, unsaturated: float) -> list[str]:
    """The reasons to doubt an estimate. ``unsaturated`` is the share of the rows on which the kernel is curved."""
    notes = []
    rows = sampling.effective_rows
    if not solution.converged:
        notes.append(
            "The estimate did not converge, so it has no standard errors. The score may fall without end, as it does "
            "for a flexible network or a component that collapses onto a row. Freeze parameters, start nearer to "
            "the answer, or train with sm.fit, which stops early."
        )
    unsaturated_rows = rows * unsaturated
    if unsaturated < 0.5 and (unsaturated_rows < _MIN_UNSATURATED or not solution.converged):
        notes.append(
            f"The kernel is curved on only about {unsaturated_rows:.0f} of the rows, and the others say "
            "nothing of how concentrated the density is. The estimate may be far off: use a larger scale."
        )
    if solution.converged and solution.curvature is None:
        notes.append(
            f"Standard errors are computed for at most {MAX_PARAMETERS} parameters, and this energy has "
            f"{len(solution.theta)}. Freeze some, or use estimate_graph for a large pairwise model."
        )
    if solution.curvature is None:
        return notes
    unidentified = parameters.free.nonzero()[:, 0][~solution.curvature.identifies()].tolist()
    if unidentified:
        notes.append(
            f"The score does not identify {parameters.entries.listing(unidentified)}: other values fit as well, so "
            "there is no standard error. Freeze or fix what is redundant, such as a last bias, and centre columns "
            "that lie very far from 0."
        )
    rank = solution.curvature.rank
    # The effective number of rows is a sum of floats, which may fall just short of a whole number.
    if rows < _ROWS_PER_PARAMETER * rank * (1 - 1e-9):
        notes.append(
            f"{rows:.0f} rows are too few for {rank} parameters: standard errors tend to be too small, and "
            f"tests to reject too often. Have at least {_ROWS_PER_PARAMETER} rows for each parameter."
        )
    if sampling.clusters is not None and round(sampling.effective_clusters) < _MIN_CLUSTERS:
        clusters = f"{sampling.cluster_count} clusters"
        if round(sampling.effective_clusters) != sampling.cluster_count:
            clusters += f", which weigh as {sampling.effective_clusters:.0f} of equal size,"
        notes.append(
            f"{clusters} are too few: standard errors are then uncertain, and may be too small. Have at least "
            f"{_MIN_CLUSTERS} clusters of similar size."
        )
    return notes


def rounding_warning(x: Tensor, columns: list[str], resolution: float = 0.0) -> str | None:
    """A warning if a column of x varies too little for its dtype, or by less than ``resolution`` times its mean."""
    resolution = max(resolution, 10 * torch.finfo(x.dtype).eps)
    x = x.detach().flatten(1).double()
    spreads = x.std(0, correction=0)
    is_blurred = (spreads < resolution * x.mean(0).abs()) & (x != x[0]).any(0)
    if not is_blurred.any():
        return None
    column = int(is_blurred.nonzero()[0])
    return (
        f"The column {columns[column] if columns else column} lies near {x[:, column].mean():.3g} and varies by only "
        f"{spreads[column]:.2g}, so rounding may have spoilt the estimate. Subtract a round number from the "
        "column, and keep both the rows and the energy in float64."
    )
