"""The tables and the plot of docs/speed.md, from the measurements of benchmark_speed.py."""

import json
import re
from pathlib import Path
from typing import Any

Row = dict[str, Any]
Columns = list[tuple[str, str, str]]
"""Each column's key, heading and format."""

DOCS = Path(__file__).resolve().parent.parent / "docs"

_CASE = [("d", "d", "{}"), ("energy", "energy", "{}"), ("batch", "batch", "{}")]
_NAMES = {"ebmkit": "ebmkit", "torchebm": "torchebm", "ours": "scorematch"}
_TIMES = [*_CASE, *((key, name, "{:.1f}") for key, name in _NAMES.items()), ("ratio", "speed-up", "**{:.1f}×**")]
_DIFFERENCE = ("difference", "difference", "{:.0e}")
TABLES: dict[str, Columns] = {
    "rivals": [
        *_CASE,
        ("folx", "folx", "{:.1f}"),
        ("jet", "jet", "{:.1f}"),
        ("ours", "scorematch", "{:.1f}"),
        ("compiled", "compiled", "{:.1f}"),
        ("ratio", "speed-up", "**{:.2f}×**"),
        ("compiled_ratio", "speed-up, compiled", "**{:.2f}×**"),
        _DIFFERENCE,
    ],
    "operations": [
        *_CASE,
        ("torchebm", "torchebm", "{}"),
        ("ours", "scorematch off the CPU", "{}"),
        ("cpu", "scorematch on the CPU", "{}"),
    ],
    "exact": [
        *_TIMES,
        ("logcosh_ratio", "log-cosh / Hyvärinen", "{:.2f}"),
        ("share", "share of `mm` rate", "{:.0%}"),
        ("gflops", "`mm` GFLOP/s", "{:.0f}"),
        _DIFFERENCE,
    ],
    "sliced": [*_TIMES[:-1], ("ratio", "speed-up", "**{:.2f}×**")],
    "other": [*_TIMES, _DIFFERENCE, ("gradient", "peers' error in gradient", "{:.1%}")],
    "image": [
        *_CASE,
        ("directions", "directions", "{}"),
        ("ours", "exact", "{:.1f}"),
        ("per_pixel", "µs a pixel", "{:.1f}"),
        ("sliced", "1 probe", "{:.1f}"),
    ],
    "hand": [
        *_CASE,
        *(
            (f"{trace}{option}", label or name, "{:.1f}")
            for trace, name in (("exact", "exact"), ("sliced", "1 probe"))
            for option, label in (("", ""), ("_sweep", "sweep by autograd"), ("_tangents", "tangents by autograd"))
        ),
    ],
    "memory": [
        *_CASE,
        ("task", "task", "{}"),
        *((key, name, "{:.0f}") for key, name in _NAMES.items()),
        ("ratio", "saving", "**{:.0f}×**"),
    ],
    "dimension": _TIMES,
    "batch": _TIMES,
    "options": [
        *_CASE,
        *(
            (f"{trace}{option}", f"{name}{option.replace('_', ', ')}", "{:.1f}")
            for trace, name in (("exact", "exact"), ("sliced", "1 probe"))
            for option in ("", "_compiled", "_bf16")
        ),
    ],
}


def markdown(columns: Columns, rows: list[Row]) -> str:
    lines = [[heading for _, heading, _ in columns], ["---"] * len(columns)]
    lines += [[style.format(row[key]) if key in row else "–" for key, _, style in columns] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def save(part: str, rows: dict[int, Row]) -> None:
    """Merge these rows into docs/speed.json, and bring the page and its plot up to date."""
    store, page = DOCS / "speed.json", DOCS / "speed.md"
    results = json.loads(store.read_text("utf-8")) if store.exists() else {}
    for index, row in rows.items():
        rounded = {key: float(f"{v:.4g}") if isinstance(v, float) else v for key, v in row.items()}
        results.setdefault(part, {})[str(index)] = rounded
    store.write_text(json.dumps(results, indent=1, sort_keys=True, ensure_ascii=False) + "\n", "utf-8")

    tables = {name: [found[index] for index in sorted(found, key=int)] for name, found in results.items()}
    table = f"<!-- {part} -->\n{markdown(TABLES[part], tables[part])}\n\n<!-- end -->"
    text = re.sub(f"<!-- {part} -->.*?<!-- end -->", lambda _: table, page.read_text("utf-8"), flags=re.DOTALL)
    page.write_text(text, "utf-8")
    if part in ("dimension", "batch") and {"dimension", "batch"} <= tables.keys():
        plot(tables["dimension"], tables["batch"])


def plot(by_dimension: list[Row], by_batch: list[Row]) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import NullLocator, StrMethodFormatter

    figure = Figure(figsize=(8.5, 3.4), layout="constrained")
    figure.suptitle(f"Exact score matching, loss and backward, {by_batch[0]['energy']} SiLU network")
    panels = [
        (by_dimension, "d", f"dimension d (batch {by_dimension[0]['batch']})"),
        (by_batch, "batch", f"batch size (d = {by_batch[0]['d']})"),
    ]
    colours = {"ebmkit": "#d9822b", "torchebm": "#7a7a7a", "ours": "#1f6fb2"}
    for axes, (rows, key, label) in zip(figure.subplots(1, 2, sharey=True), panels, strict=True):
        sizes = [row[key] for row in rows]
        for library, name in _NAMES.items():
            axes.loglog(sizes, [row[library] for row in rows], "o-", color=colours[library], label=name)
        axes.set_xticks(sizes, [str(size) for size in sizes])
        axes.xaxis.set_minor_locator(NullLocator())
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.set_xlabel(label)
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("milliseconds")
    figure.axes[0].legend(frameon=False)
    figure.savefig(DOCS / "images" / "speed.png", dpi=120)
