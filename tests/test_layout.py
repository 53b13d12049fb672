import ast
import graphlib
import tomllib
from pathlib import Path

import scorematch

ROOT = Path(__file__).parents[1]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "scorematch").rglob("*.py")
}
# From the top. The table reader knows nothing else of the library, so that every function can take a file.
LAYERS = [
    "cli",
    "training",
    "training.loop",
    "training.reports",
    "training.setup",
    "training.early_stopping",
    "training.run_folder",
    "training.run_log",
    "training.steps",
    "training.config",
    "training.private",
    "denoising",
    "model",
    "data",
    "estimation",
    "families",
    "risk",
    "inference",
    "rules",
    "energies",
    "derivatives",
    "inputs",
    "tables",
    "batch",
    "hooks",
    "validators",
    "schema",
    "drawing",
    "progress",
    "threads",
    "memory",
    "warning",
    "lazy",
]


def imported(module):
    """The library's modules that this one imports, inside functions too, but not for annotations alone."""
    nodes, found = [ast.parse(MODULES[module].read_text("utf-8"))], set()
    for node in nodes:
        if not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
            nodes.extend(ast.iter_child_nodes(node))
        if isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
            found |= {name if name in MODULES else node.module for name in names}
    return found & MODULES.keys()


def depth(module):
    matches = [layer for layer in LAYERS if f"{module}.".startswith(f"scorematch.{layer}.")]
    return -1 if module == "scorematch" else LAYERS.index(max(matches, key=len))


def test_imports_point_down():
    assert [(module, other) for module in MODULES for other in imported(module) if depth(other) < depth(module)] == []


def test_imports_run_in_no_circle():
    order = graphlib.TopologicalSorter({module: imported(module) for module in MODULES}).static_order()
    assert set(order) == MODULES.keys()


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["tool"]["setuptools"]["packages"]
    assert set(listed) == {name for name, path in MODULES.items() if path.stem == "__init__"} | {"scorematch.configs"}


def test_the_reference_holds_every_public_name():
    lines = set((ROOT / "docs" / "reference.md").read_text("utf-8").splitlines())
    rooms = [scorematch, scorematch.data, scorematch.training]
    names = {f"{room.__name__}.{name}" for room in rooms for name in room.__all__} - {room.__name__ for room in rooms}
    assert sorted(name for name in names if f"::: {name}" not in lines) == []
