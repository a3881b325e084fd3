import ast
import graphlib
from functools import cache
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "moepcli"
COMMON = {
    "__version__",
    "arrays",
    "cube_options",
    "errors",
    "options",
    "runtime",
    "storage",
    "synth_options",
}
MAY_IMPORT = {
    "cli": {"jobs"},
    "jobs": {"io", "report", "tasks"},
    "io": set(),
    "report": set(),
    "tasks": {"solver", "baselines", "paper"},
    "baselines": {"solver"},
    "solver": {"paper"},
    "paper": set(),
    "runtime": set(),
}


@cache
def parsed(path):
    return ast.parse(path.read_text(encoding="utf-8"))


def imported_layers(path):
    for node in ast.walk(parsed(path)):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = [(prefix + alias.name).split(".") for alias in node.names]
            yield from (name[1] for name in names if name[0] == "moepcli")


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_one_way(layer):
    allowed = COMMON | MAY_IMPORT[layer] | {layer}
    for path in (PACKAGE / layer).rglob("*.py"):
        assert set(imported_layers(path)) <= allowed, path


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)


def imported_modules(path):
    for node in parsed(path).body:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("moepcli"):
            yield from (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))


def test_no_modules_import_one_another():
    graph = {module_name(path): set(imported_modules(path)) for path in PACKAGE.rglob("*.py")}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) >= len(graph)


@pytest.mark.parametrize(
    ("folder", "beneath"),
    [
        ("solver/mixture", set()),
        ("solver/factors", {"mixture"}),
    ],
)
def test_a_folder_imports_only_the_folders_beneath_it(folder, beneath):
    own = PACKAGE / folder
    others = {path.parent for path in own.parent.glob("*/__init__.py")} - {own}
    barred = tuple(f"{module_name(other)}." for other in others if other.name not in beneath)
    for path in own.rglob("*.py"):
        assert not [name for name in imported_modules(path) if name.startswith(barred)], path


def test_no_folder_holds_more_than_fifteen_modules():
    for marker in PACKAGE.rglob("__init__.py"):
        assert len(list(marker.parent.glob("*.py"))) - 1 <= 15, marker.parent
