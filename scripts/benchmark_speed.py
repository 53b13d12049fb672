"""Time exact and sliced score matching against folx, jet, ebmkit and torchebm.

    pip install -e ".[benchmarks,rivals]"                    # jet needs Python 3.12
    python scripts/benchmark_speed.py                        # every part, printed
    python scripts/benchmark_speed.py exact --rows 1 2       # two rows of one part
    python scripts/benchmark_speed.py rivals --device cuda   # on a GPU
    python scripts/benchmark_speed.py --write                # also update docs/speed.md and its plot

Values and gradients are checked against the peers' before anything is timed.
"""

import argparse
import copy
import json
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any
from unittest.mock import patch

import torch
from benchmark_rivals import RIVALS
from benchmark_speed_report import TABLES, markdown, save
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

import scorematch as sm
from scorematch.derivatives.layerwise.chain import ChainTangents

try:
    import ebm
    from torchebm import losses as torchebm
except ImportError:
    sys.exit('The peers are missing: pip install -e ".[benchmarks]"')

Loss = Callable[[Tensor], Tensor]
Row = dict[str, Any]
PEERS = ("ebmkit", "torchebm")


class Attention(nn.Module):
    def __init__(self, features: int, width: int) -> None:
        super().__init__()
        self.embed, self.head = nn.Linear(features, width), nn.Linear(width, 1)
        self.block = nn.TransformerEncoderLayer(width, 4, 2 * width, 0.0, "gelu", batch_first=True)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.block(self.embed(x)).mean(1))


class Conditioned(nn.Module):
    """Two residual blocks on x and a condition, which it holds because the peers pass none."""

    def __init__(self, dim: int, width: int, condition: Tensor) -> None:
        super().__init__()
        self.register_buffer("condition", condition)
        self.embed = nn.Linear(dim + condition.shape[1], width)
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.LayerNorm(width), nn.Linear(width, width), nn.SiLU(), nn.Linear(width, width))
            for _ in range(2)
        )
        self.head = nn.Sequential(nn.SiLU(), nn.Linear(width, 1))

    def forward(self, x: Tensor) -> Tensor:
        h = self.embed(torch.cat([x, self.condition.expand(len(x), -1)], 1))
        for block in self.blocks:
            h = h + block(h)
        return self.head(h)


class Total(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return x.flatten(1).sum(1)


@dataclass(frozen=True)
class Case:
    """An energy and a batch. Every library is given flat rows, which torchebm requires."""

    dim: int
    batch: int
    depth: int = 3
    width: int = 128
    kind: str = "mlp"
    activation: type[nn.Module] = nn.SiLU
    device: str = "cpu"

    def build(self) -> tuple[nn.Module, Tensor]:
        torch.manual_seed(0)
        dim, width = self.dim, self.width
        layers: list[nn.Module] = []
        if self.kind == "mlp":
            for before in [dim] + [width] * (self.depth - 1):
                layers += [nn.Linear(before, width), self.activation()]
            layers.append(nn.Linear(width, 1))
        elif self.kind == "residual":
            layers.append(Conditioned(dim, width, torch.randn(1, 8)))
        elif self.kind.endswith("conv"):
            channels = 3 if dim % 3 == 0 else 1
            side = round((dim / channels) ** 0.5)
            layers += [nn.Unflatten(1, (channels, side, side)), nn.Conv2d(channels, width, 3, 1, 1), nn.SiLU()]
            if self.kind == "local conv":
                for _ in range(self.depth - 1):
                    layers += [nn.Conv2d(width, width, 3, 1, 1), nn.SiLU()]
                layers += [nn.Conv2d(width, 1, 1), Total()]
            else:
                layers += [nn.Conv2d(width, width, 4, 2, 1), nn.SiLU()]
                layers += [nn.Flatten(), nn.Linear(width * side**2 // 4, 1)]
        else:
            layers += [nn.Unflatten(1, (-1, 4)), Attention(4, width)]
        return nn.Sequential(*layers, nn.Flatten(0)).to(self.device), torch.randn(self.batch, dim).to(self.device)

    def describe(self) -> Row:
        name = f"{self.depth} × {self.width}" if self.kind == "mlp" else f"{self.kind}, width {self.width}"
        return {"d": self.dim, "energy": name, "batch": self.batch}


MLPS = [Case(2, 512), Case(16, 256), Case(64, 256), Case(784, 64, depth=2)]
OTHERS = [
    Case(16, 256, kind="residual"),
    Case(64, 256, kind="residual"),
    Case(784, 4, width=16, kind="local conv"),
    Case(32, 32, width=32, kind="attention"),
    Case(64, 32, width=16, kind="strided conv"),
]


def helped(loss: Loss, net: nn.Module) -> Loss:
    """A peer's loss. They cannot differentiate fused attention twice unless it is switched off."""
    if any(isinstance(module, nn.MultiheadAttention) for module in net.modules()):
        return nn.attention.sdpa_kernel(nn.attention.SDPBackend.MATH)(loss)
    return loss


def exact_losses(net: nn.Module) -> dict[str, Loss]:
    """Each library's exact loss, in scorematch's convention, which is twice theirs."""
    kit, tebm = ebm.ExactScoreMatching(), torchebm.ScoreMatching(net)
    return {
        "ours": partial(sm.ScoreMatchingLoss(), net),
        "ebmkit": helped(lambda x: 2 * kit(net, x).loss, net),
        "torchebm": helped(lambda x: 2 * tebm(x), net),
    }


def sliced_losses(net: nn.Module) -> dict[str, Loss]:
    kit, tebm = ebm.SlicedScoreMatching(1), torchebm.SlicedScoreMatching(net, n_projections=1)
    ours = sm.ScoreMatchingLoss(trace=sm.HutchinsonTrace())
    return {
        "ours": partial(ours, net),
        "ebmkit": helped(lambda x: kit(net, x).loss, net),
        "torchebm": helped(tebm, net),
    }


def step(loss: Loss, net: nn.Module, x: Tensor) -> Tensor:
    net.zero_grad()
    value = loss(x)
    value.backward()
    return value


def disagreement(losses: dict[str, Loss], net: nn.Module, x: Tensor) -> Row:
    """The largest relative differences from a peer, in value and in gradient."""
    values, gradients = {}, {}
    for name in ("ours", *PEERS):
        values[name] = step(losses[name], net, x).detach()
        gradients[name] = torch.cat(
            [(p * 0 if p.grad is None else p.grad).detach().flatten() for p in net.parameters()]
        )
    value, gradient = (
        max(float((found[peer] - found["ours"]).norm() / found["ours"].norm()) for peer in PEERS)
        for found in (values, gradients)
    )
    if not value < 1e-3:
        sys.exit(f"scorematch and a peer differ by {value:.1e}.")
    # Where the gradients differ, differences of the loss's value tell who is right.
    if not gradient < 1e-3:
        direction = nn.functional.normalize(gradients["ours"] - gradients[PEERS[0]], dim=0)
        error = abs(float(gradients["ours"] @ direction) - slope(net, x, direction)) / gradients["ours"].norm()
        if not error < 1e-4:
            sys.exit(f"scorematch's gradient is off by {error:.1e}.")
    return {"difference": value, "gradient": gradient}


@torch.no_grad()
def slope(net: nn.Module, x: Tensor, direction: Tensor) -> float:
    """The loss's derivative along a direction in the weights, by differences in float64."""
    twin = copy.deepcopy(net).double()
    start, values = nn.utils.parameters_to_vector(twin.parameters()), []
    for size in (1e-6, -1e-6):
        nn.utils.vector_to_parameters(start + size * direction.double(), twin.parameters())
        values.append(float(sm.ScoreMatchingLoss()(twin, x.double())))
    return (values[0] - values[1]) / 2e-6


def finished(run: Callable[[], Any]) -> None:
    """Run, and wait for any device."""
    run()
    if torch.accelerator.is_available():
        torch.accelerator.synchronize()


def race(runs: dict[str, Callable[[], Any]], seconds: float) -> dict[str, float]:
    """Median milliseconds of wall time, from rounds in which each contestant has a turn of at least 0.2 s."""
    times: dict[str, list[float]] = {name: [] for name in runs}
    for name, run in runs.items():
        if name not in PEERS:
            finished(run)  # The first call with a new shape makes a plan, or compiles.
    clock = time.perf_counter
    end, rounds = clock() + seconds, 0
    while rounds < 3 or clock() < end:
        rounds += 1
        for name, run in runs.items():
            turn_ends = clock() + 0.2
            while (start := clock()) < turn_ends:
                finished(run)
                times[name].append(clock() - start)
    return {name: 1e3 * statistics.median(values) for name, values in times.items()}


def steps(losses: dict[str, Loss], net: nn.Module, x: Tensor) -> dict[str, Callable[[], Any]]:
    return {name: partial(step, loss, net, x) for name, loss in losses.items()}


def with_ratio(row: Row) -> Row:
    return row | {"ratio": min(row[peer] for peer in PEERS) / row["ours"]}


def exact(case: Case, seconds: float) -> Row:
    net, x = case.build()
    losses = exact_losses(net) | {"logcosh": partial(sm.ScoreMatchingLoss(sm.LogCosh()), net)}
    difference = disagreement(losses, net, x)
    square = torch.randn(1024, 1024, device=x.device)
    times = race(steps(losses, net, x) | {"mm": lambda: square @ square}, seconds)
    rate = 2 * 1024**3 / times.pop("mm")
    # Three products a hidden layer, for each tangent and for the two sweeps that give the score.
    inner = (case.depth - 1) * case.width**2
    work = 6 * case.batch * (min(case.dim, case.width) * inner + 2 * (inner + case.dim * case.width))
    return (
        with_ratio(times)
        | difference
        | {
            "logcosh_ratio": times["logcosh"] / times["ours"],
            "gflops": rate / 1e6,
            "share": work / times["ours"] / rate,
        }
    )


def rivals(case: Case, seconds: float) -> Row:
    """folx and jet, against the loss as it comes and compiled."""
    net, x = replace(case, activation=nn.Tanh).build()
    losses = {"ours": sm.ScoreMatchingLoss(), "compiled": sm.ScoreMatchingLoss(compile=True)}
    runs = steps({name: partial(loss, net) for name, loss in losses.items()}, net, x)
    try:
        runs |= {name: build(net, x) for name, build in RIVALS.items()}
    except ImportError as error:
        sys.exit(f'{error}. With Python 3.12 or later: pip install -e ".[rivals]"')
    difference = 0.0
    for ours, rival in product(losses, RIVALS):
        expected = flat([runs[ours](), *(p * 0 if p.grad is None else p.grad for p in net.parameters())])
        value, gradients = runs[rival]()
        difference = max(difference, float((flat([value, *gradients]) - expected).norm() / expected.norm()))
    if not difference < 1e-3:
        sys.exit(f"scorematch and a rival differ by {difference:.1e}.")
    row: Row = race(runs, 4 * seconds)
    best = min(row[name] for name in RIVALS)
    return row | {"ratio": best / row["ours"], "compiled_ratio": best / row["compiled"], "difference": difference}


def flat(arrays: list[Any]) -> Tensor:
    """One vector on the CPU, from the arrays of PyTorch or of JAX."""
    return torch.cat([torch.tensor(array.tolist()).flatten() for array in arrays])


class Counter(TorchDispatchMode):
    operations = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.operations += 1
        return func(*args, **(kwargs or {}))


def operations(case: Case, seconds: float) -> Row:
    """The operations that a second call issues. The meta device takes the same way as a GPU, and computes nothing."""
    row: Row = {}
    for key, library, device in (("torchebm", "torchebm", "meta"), ("cpu", "ours", "cpu"), ("ours", "ours", "meta")):
        net, x = replace(case, device=device).build()
        loss = exact_losses(net)[library]
        step(loss, net, x)
        with Counter() as counter:
            step(loss, net, x)
        row[key] = counter.operations
    return row


def against_peers(case: Case, seconds: float) -> Row:
    net, x = case.build()
    losses = exact_losses(net)
    return disagreement(losses, net, x) | with_ratio(race(steps(losses, net, x), seconds))


def sliced(case: Case, seconds: float) -> Row:
    net, x = case.build()
    return with_ratio(race(steps(sliced_losses(net), net, x), seconds / 2))


def by_hand(case: Case, seconds: float) -> Row:
    """What each of the two hand-written backward passes of plain MLPs saves."""
    net, x = case.build()
    row: Row = {}
    for name, trace in (("exact", sm.ExactTrace()), ("sliced", sm.HutchinsonTrace())):
        loss = sm.ScoreMatchingLoss(trace=trace)
        # A lambda hides that the network is a plain MLP.
        runs = steps({name: partial(loss, net), f"{name}_sweep": partial(loss, lambda x: net(x))}, net, x)
        # A batch of one row fewer has a plan of its own, which is made here without the hand-written tangents.
        runs[f"{name}_tangents"] = partial(step, partial(loss, net), net, x[1:])
        with patch.object(ChainTangents, "suits", return_value=False):
            runs[f"{name}_tangents"]()
        row |= race(runs, seconds)
    return row


def image_size(case: Case, seconds: float) -> Row:
    net, x = case.build()
    losses = {"ours": partial(sm.ScoreMatchingLoss(), net), "sliced": sliced_losses(net)["ours"]}
    row: Row = race(steps(losses, net, x), seconds / 3)
    return row | {"directions": sm.explain_path(net, x).directions, "per_pixel": 1e3 * row["ours"] / x.numel()}


def options(case: Case, seconds: float) -> Row:
    net, x = case.build()
    torch.compiler.reset()
    losses = {}
    for name, trace in (("exact", sm.ExactTrace()), ("sliced", sm.HutchinsonTrace())):
        losses[name] = partial(sm.ScoreMatchingLoss(trace=trace), net)
        losses[f"{name}_compiled"] = partial(sm.ScoreMatchingLoss(trace=trace, compile=True), net)
        losses[f"{name}_bf16"] = torch.autocast(x.device.type, torch.bfloat16)(losses[name])
    torch.testing.assert_close(losses["exact_compiled"](x), losses["exact"](x))
    return race(steps(losses, net, x), 2 * seconds)


def peak(case: Case, library: str) -> float:
    """Megabytes of resident memory above this process's, once it has run one row."""
    net, x = case.build()
    loss = exact_losses(net)[library]
    step(sliced_losses(net)[library], net, x[:1])
    idle = resident("VmRSS")
    if case.kind != "strided conv":
        for _ in range(2):
            step(loss, net, x)
    else:
        with torch.inference_mode():
            loss(x)
    return resident("VmHWM") - idle


def resident(field: str) -> float:
    """VmRSS is the resident megabytes now, and VmHWM their peak. Outside Linux both give the peak."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    with open("/proc/self/status") as status:  # noqa: PTH123
        return next(int(line.split()[1]) for line in status if line.startswith(field)) / 2**10


MEMORY = [
    Case(784, 256, depth=2),
    Case(3 * 64 * 64, 8, width=32, kind="local conv"),
    Case(3072, 32, width=8, kind="strided conv"),
]


def memory(case: Case, seconds: float) -> Row:
    """Each library in a fresh process. The peers would need too much for the images."""
    row: Row = {"task": "evaluation" if case.kind == "strided conv" else "training"}
    for library in ("ours", *PEERS) if case.kind == "mlp" else ("ours",):
        command = [sys.executable, __file__, "--peak", library, "--rows", str(MEMORY.index(case))]
        command += ["--threads", str(torch.get_num_threads())]
        row[library] = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    return with_ratio(row) if case.kind == "mlp" else row


PARTS: dict[str, tuple[Callable[[Case, float], Row], list[Case]]] = {
    "rivals": (rivals, MLPS),
    "exact": (exact, MLPS),
    "sliced": (sliced, [*MLPS, *OTHERS, Case(32, 128, width=32, kind="attention")]),
    "other": (against_peers, OTHERS),
    "image": (image_size, [Case(side**2, 4, width=16, kind="local conv") for side in (16, 32, 64, 128)]),
    "hand": (by_hand, MLPS),
    "memory": (memory, MEMORY),
    "dimension": (against_peers, [Case(dim, 64) for dim in (2, 8, 32, 128, 512)]),
    "batch": (against_peers, [Case(16, batch) for batch in (16, 64, 256, 1024, 4096)]),
    "options": (options, [MLPS[1], *OTHERS[:4]]),
    "operations": (operations, [Case(16, 256), Case(64, 2048), Case(128, 4096), Case(64, 2048, kind="residual")]),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--rows", type=int, nargs="+", help="rows of each part, counted from 0 (default: all)")
    parser.add_argument("--seconds", type=float, default=6.0, help="time to spend on each row (default: 6)")
    parser.add_argument("--threads", type=int, help="PyTorch's threads (default: its own choice)")
    parser.add_argument("--device", default="cpu", help="such as cuda; memory is always the CPU's (default: cpu)")
    parser.add_argument("--write", action="store_true", help="update the tables and the plot in docs/")
    parser.add_argument("--peak", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()}: choose from {', '.join(PARTS)}")
    try:
        torch.ones(1, device=arguments.device).item()
    except (RuntimeError, AssertionError) as error:
        parser.error(f"PyTorch cannot compute on {arguments.device} here, so leave out --device: {error}")
    if arguments.threads:
        torch.set_num_threads(arguments.threads)
    if arguments.peak:
        print(peak(MEMORY[arguments.rows[0]], arguments.peak))
        return
    for part in arguments.parts or PARTS:
        measure, cases = PARTS[part]
        chosen = [i for i in range(len(cases)) if arguments.rows is None or i in arguments.rows]
        rows = {}
        for i in chosen:
            case = cases[i] if part == "memory" else replace(cases[i], device=arguments.device)
            rows[i] = case.describe() | measure(case, arguments.seconds) | {"threads": torch.get_num_threads()}
        print(f"\n{part}\n{markdown(TABLES[part], list(rows.values()))}", flush=True)
        if arguments.write:
            save(part, rows)


if __name__ == "__main__":
    main()
