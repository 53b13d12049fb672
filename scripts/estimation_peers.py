"""Compare sm.estimate and sm.estimate_graph with other software: python scripts/estimation_peers.py FOLDER [--time]

FOLDER holds the outputs of genscore, scorematchingad, pyTG and truncsm with their data. Most of those tables are
under the GPL, so they are not part of this project. The exit status is 1 if any estimate is off by more than 1e-6.
"""

import argparse
import json
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from estimation_samplers import orthant_graph, torus_chain
from torch import Tensor, nn

import scorematch as sm
from scorematch import families

Gaps = Iterator[tuple[str, float, float | None]]
"""A fixture, the gap in its estimates and the gap in its standard errors."""


class Formula(nn.Module):
    def __init__(self, energy: Callable[[Tensor, Tensor], Tensor], size: int) -> None:
        super().__init__()
        self.energy, self.theta = energy, nn.Parameter(torch.zeros(size, dtype=torch.float64))

    def forward(self, x: Tensor) -> Tensor:
        return self.energy(self.theta, x)


class LogRatios(families.PPI):
    """The same model as a density of v = log(u / last part), with the Jacobian of that change."""

    def forward(self, v: Tensor) -> Tensor:
        logs = nn.functional.pad(v, (0, 1)).log_softmax(1)
        return super().forward(logs.exp()) - logs.sum(1)

    def default_domain(self) -> None:
        return None


def read(path: Path) -> Tensor:
    return torch.tensor(np.loadtxt(path, delimiter=",", skiprows=1))


def fixtures(folder: Path, peer: str) -> Iterator[tuple[str, dict[str, Any]]]:
    for path in sorted((folder / peer).glob("*.json")):
        if path.stem != "measurements":
            yield path.stem, json.loads(path.read_text())


def gap(ours: Any, theirs: Any) -> float:
    """The largest difference, relative for entries above 1."""
    ours, theirs = np.asarray(ours, dtype=float).ravel(), np.asarray(theirs, dtype=float).ravel()
    return float(np.max(np.abs(ours - theirs) / np.maximum(1, np.abs(theirs))))


def flat(tensors: dict[str, Tensor]) -> Tensor:
    return torch.cat([tensor.flatten() for tensor in tensors.values()])


def compositions(folder: Path, name: str, fixture: dict[str, Any]) -> Tensor:
    x = read(folder / fixture["data"])
    if name.startswith("budget"):
        x = x[:, :6] if "zeros" in name else x[(x[:, :6] > 0).all(1), :6]
    return x / x.sum(1, keepdim=True)


def in_their_order(vector: Tensor, dim: int, traceless: bool = False) -> Tensor:
    """From an upper triangle by rows to the diagonal and then the triangle by columns. The rest stays behind it."""
    pairs = [(i, j) for i in range(dim) for j in range(i, dim)][: -1 if traceless else None]
    order = sorted(range(len(pairs)), key=lambda k: (pairs[k][0] != pairs[k][1], pairs[k][::-1]))
    return torch.cat([vector[order], vector[len(pairs) :]])


def scorematchingad(folder: Path) -> Gaps:
    for name, fixture in fixtures(folder, "scorematchingad"):
        x = read(folder / fixture["data"])
        x, expected, errors = x / x.norm(dim=1, keepdim=True), fixture["est"]["paramvec"], fixture["SE"]
        errors = errors["paramvec"] if isinstance(errors, dict) else None
        if name == "polar_vmf_hybrid":
            direction = x.mean(0) / x.mean(0).norm()
            fit = sm.estimate(Formula(lambda t, x, m=direction: -t * (x @ m), 1), x, sm.Sphere())
            ours, expected, errors = (
                [flat(fit.parameters), flat(fit.standard_errors)],
                fixture["est"]["k"],
                fixture["SE"]["k"],
            )
        elif name == "polar_vmf_windham":
            theta = torch.zeros(3, dtype=torch.float64)
            for _ in range(60):
                fit = sm.estimate(families.VonMisesFisher(3), x, weights=(0.1 * x @ theta).exp())
                theta = fit.parameters["linear"] / 1.1
            ours = [theta, None]
        elif name == "polar_vmf":
            fit = sm.estimate(families.VonMisesFisher(3), x)
            ours = [flat(fit.parameters), flat(fit.standard_errors)]
        elif "bingham" in name:
            fit = sm.estimate((families.FisherBingham if "fisher" in name else families.Bingham)(x.shape[1]), x)
            ours = [in_their_order(flat(part), x.shape[1], True) for part in (fit.parameters, fit.standard_errors)]
        else:
            x = compositions(folder, name, fixture)
            fit = ppi(name, fixture, x)
            ours = [in_their_order(flat(part), x.shape[1] - 1) for part in (fit.parameters, fit.standard_errors)]
            if "dirichlet" in name:
                fit = sm.estimate(families.Dirichlet(x.shape[1]), x, fit.domain)
                ours[0][-x.shape[1] :], ours[1][-x.shape[1] :] = flat(fit.parameters) - 1, flat(fit.standard_errors)
        divisor = len(x) if "hardcoded" in fixture["call"] else len(x) - 1
        yield name, gap(ours[0], expected), errors and gap(ours[1] * (len(x) / divisor) ** 0.5, errors)


def ppi(name: str, fixture: dict[str, Any], x: Tensor) -> sm.EstimationResult:
    fixed: dict[str, Any] = {"quadratic": 0, "linear": 0} if "dirichlet" in name else {}
    if name.startswith("microbiome"):
        fixed = {"linear": 0} | ({"power[4]": 0} if "alr" in name else {"power": fixture["est"]["beta"]})
    if "alr" in name:
        logs = x.clamp_min(1e-20).log()
        return sm.estimate(LogRatios(x.shape[1]), logs[:, :-1] - logs[:, -1:], fixed=fixed)
    cut = float(fixture["call"].split("acut=")[1].split(",")[0].rstrip(")"))
    domain = sm.Simplex("product" if "prodsq" in name else "min", cut**2)
    return sm.estimate(families.PPI(x.shape[1]), x, domain, fixed=fixed)


def torus(folder: Path) -> Gaps:
    for name, fixture in fixtures(folder, "torus"):
        x, full = read(folder / fixture["data"]), "full" in name
        fixed = {} if full else {"marginal": 0, "coupling[:,cos+]": 0, "coupling[:,sin+]": 0}
        fit = sm.estimate(families.TorusGraph(x.shape[1]), x, fixed=fixed)
        ours = [
            flat({key: value.T for key, value in part.items()}) if full else part["coupling"].T[:2]
            for part in (fit.parameters, fit.standard_errors)
        ]
        walds = [fit.wald(f"coupling[{pair}]").statistic for pair in range(len(fixture["pairs"]))]
        yield name, gap(ours[0], fixture["phi"]), gap(ours[1], fixture["se"])
        yield f"{name}, Wald statistics", gap(walds, fixture["wald"]), None


def truncsm(folder: Path) -> Gaps:
    ((name, fixture),) = fixtures(folder, "truncsm")
    x, boundary = read(folder / "truncsm/x.csv"), read(folder / "truncsm/boundary_points.csv")
    domain = sm.Region(lambda x: (x - boundary[torch.cdist(x.detach(), boundary).argmin(1)]).norm(dim=1))
    fit = sm.estimate(families.TruncatedGaussian(2), x, domain)
    yield (
        f"{name}, natural",
        gap([*flat(fit.parameters), fit.score], [*fixture["natural"]["est"], fixture["natural"]["objective"]]),
        None,
    )
    fit = sm.estimate(Formula(lambda t, x: (x - t).square().sum(1) / 32, 2), x, domain)
    yield f"{name}, fixed covariance", gap(fit.parameters["theta"], fixture["fixed_cov"]["mean"]), None


def genscore_job(folder: Path, name: str, fixture: dict[str, Any]) -> tuple[Tensor, dict[str, Any]]:
    x = read(folder / fixture["data"])
    _, power, cap = fixture["h"] or (None, None, None)
    if name.startswith("ball"):
        domain = sm.Region(lambda x: (2 - x.square().sum(1, keepdim=True) + x.square()).sqrt() - x.abs(), power, cap)
    elif name.startswith("box"):
        domain = sm.Box(-1, 1, power, cap)
    elif fixture["h"] is None:
        x, domain = x.log(), None
    else:
        x = x / ((x.square().sum(0) / (len(x) - 1)).sqrt() if name.startswith("big") else x.std(0))
        domain = sm.Positive(power, cap)
    family = {"exp": "exponential"}.get(fixture["setting"], fixture["setting"])
    linear, multiplier = not fixture["centered"], fixture["diagonal_multiplier"]
    return x, {"domain": domain, "family": family, "linear": linear, "multiplier": multiplier, "adapt": False}


def genscore(folder: Path) -> Gaps:
    for name, fixture in fixtures(folder, "genscore"):
        if "aitchison" in name:
            yield name, aitchison(compositions(folder, name, fixture), fixture["fits"][0]), None
            continue
        x, options = genscore_job(folder, name, fixture)
        fits = fixture.get("fits") or sparse_fits(folder / "genscore" / f"{name}_K.csv", fixture)
        levels = fixture.get("lambdas") or [fit["lambda"] for fit in fits]
        graph = sm.estimate_graph(x, penalties=levels, penalty=min(levels), tolerance=1e-10, **options)
        path = {point.penalty: point for point in graph.path}
        gaps = [gap(path[fit["lambda"]].interactions, fit["K"]) for fit in fits]
        gaps += [gap(path[fit["lambda"]].linear, fit["eta"]) for fit in fits if fit["eta"]]
        yield f"{name}, {len(fits)} penalties", max(gaps), None


def sparse_fits(path: Path, fixture: dict[str, Any]) -> list[dict[str, Any]]:
    entries, fits = read(path).numpy(), []
    for index, eta in zip(fixture["kept_indices_0based"], fixture["eta"], strict=True):
        _, i, j, values = entries[entries[:, 0] == index].T
        matrix = np.zeros((len(eta), len(eta)))
        matrix[i.astype(int), j.astype(int)] = matrix[j.astype(int), i.astype(int)] = values
        fits.append({"lambda": fixture["lambdas"][index], "K": matrix, "eta": eta})
    return fits


def aitchison(x: Tensor, expected: dict[str, Any]) -> float:
    dim = x.shape[1]
    i, j = torch.triu_indices(dim, dim, 1)

    def energy(theta: Tensor, free: Tensor) -> Tensor:
        # With K 1 = 0, the form in the logs is minus the sum over pairs of K_ij times their squared difference.
        logs = torch.cat([free, 1 - free.sum(1, keepdim=True)], 1).log()
        return -(logs[:, i] - logs[:, j]).square() @ theta[dim:] / 2 - logs @ theta[:dim]

    domain = sm.Region(lambda free: torch.minimum(free, 1 - free.sum(1, keepdim=True)), power=2)
    fit = sm.estimate(Formula(energy, dim + len(i)), x[:, :-1], domain)
    return gap(fit.parameters["theta"], [*expected["eta"], *np.array(expected["K"])[i, j]])


def agreement(folder: Path) -> bool:
    print("| Peer | Fixture | Estimates | Standard errors |\n| --- | --- | --- | --- |")
    agrees = True
    for peer in (genscore, scorematchingad, torus, truncsm):
        for name, estimates, errors in peer(folder):
            print(f"| {peer.__name__} | {name} | {estimates:.0e} | {'' if errors is None else f'{errors:.0e}'} |")
            agrees &= estimates <= 1e-6 and (errors or 0) <= 1e-6
    return agrees


def timing(folder: Path) -> None:
    sphere, parts = (read(folder / f"scorematchingad/big_{name}_raw.csv") for name in ("sphere", "simplex"))
    sphere, parts = sphere / sphere.norm(dim=1, keepdim=True), parts / parts.sum(1, keepdim=True)
    angles, raw = read(folder / "torus/big_x.csv"), read(folder / "genscore/big_x.csv")
    x, options = genscore_job(folder, "big", dict(fixtures(folder, "genscore"))["big_path"])
    random = np.random.default_rng(0)
    wide = orthant_graph(random, 1000, 300)[0]
    jobs: dict[str, Callable[[], Any]] = {
        "50 penalties, 1,000 x 300": lambda: sm.estimate_graph(wide, sm.Positive(), penalties=50),
        "50 penalties, 1,000 x 100": lambda: sm.estimate_graph(raw, sm.Positive(), penalties=50),
        "the same, with genscore's defaults": lambda: sm.estimate_graph(x, penalties=50, **options),
        "Fisher-Bingham, 2,000 x 10": lambda: sm.estimate(families.FisherBingham(10), sphere),
        "PPI, 1,000 x 10": lambda: sm.estimate(families.PPI(10), parts, sm.Simplex(cap=0.01)),
        "TorusGraph, 840 x 24": lambda: sm.estimate(families.TorusGraph(24), angles),
        "Torus graph, 5,000 x 200": lambda: sm.estimate_graph(torus_chain(random, 5000, 200, 2.0)[0], sm.Torus()),
    }
    print("| Job | CPU seconds, first call | Peak MB of the process so far |\n| --- | --- | --- |")
    for name, job in jobs.items():
        start = time.process_time()
        job()
        seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        print(f"| {name} | {seconds:.2f} | {peak:.0f} |")
    true = np.triu(read(folder / "genscore/big_true_K.csv").numpy(), 1) != 0
    found = sm.estimate_graph(raw, sm.Positive()).edges
    hits = sum(true[edge] for edge in found)
    f1 = 2 * hits / (len(found) + true.sum())
    print(f"\nbig_x.csv: {hits} of {len(found)} edges are among the {true.sum()} true, F1 {f1:.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--time", action="store_true", help="time the large jobs in place of the comparison")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", ".*too few")
    if arguments.time:
        timing(arguments.folder)
    elif not agreement(arguments.folder):
        sys.exit(1)


if __name__ == "__main__":
    main()
