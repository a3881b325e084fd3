import ast
import graphlib
from collections import defaultdict
from functools import cache
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "moepcli"
COMMON = {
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


def module_name(path):
    parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
    return ".".join(parts[:-1] if path.stem == "__init__" else parts)


MODULES = {module_name(path): path for path in PACKAGE.rglob("*.py")}
FOLDERS = sorted(name for name, path in MODULES.items() if path.stem == "__init__")


def imported_modules(source):
    """Ours that a parsed file imports: at its top, inside functions, or only for types."""
    for node in ast.walk(source):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "relative imports would escape these tests"
            members = [f"{node.module}.{alias.name}" for alias in node.names]
            # The version is a literal, which is there before the package imports anything.
            members = [name for name in members if name != "moepcli.__version__"]
            names = [name if name in MODULES else node.module for name in members]
        else:
            continue
        yield from (name for name in names if name in MODULES)


@cache
def imports():
    return {name: set(imported_modules(parsed(path))) for name, path in MODULES.items()}


def circle_in(graph):
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1][::-1]
    return None


def members_imported(folder):
    """Each module or folder directly in `folder`, and the others there that it imports."""
    prefix, graph = f"{folder}.", defaultdict(set)

    def member(name):
        return name.removeprefix(prefix).partition(".")[0]

    for name, targets in imports().items():
        if name.startswith(prefix):
            inside = {member(target) for target in targets if target.startswith(prefix)}
            graph[member(name)] |= inside - {member(name)}
    return graph


def test_imports_for_types_and_inside_functions_count():
    source = """
if TYPE_CHECKING:
    from moepcli.jobs.cluster.client import Cluster
def late():
    from moepcli.io import sidecars
    import moepcli.errors
"""
    found = set(imported_modules(ast.parse(source)))
    assert found == {"moepcli.jobs.cluster.client", "moepcli.io.sidecars", "moepcli.errors"}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_one_way(layer):
    assert members_imported("moepcli")[layer] <= COMMON | MAY_IMPORT[layer]


def test_no_modules_import_one_another():
    assert circle_in(imports()) is None


@pytest.mark.parametrize("folder", FOLDERS)
def test_no_circle_runs_through_the_folders_of_a_folder(folder):
    assert circle_in(members_imported(folder)) is None


def test_the_solvers_mixtures_know_nothing_of_its_other_folders():
    graph = members_imported("moepcli.solver")
    assert not graph["mixture"] & {"factors", "sampling"}
    assert "sampling" not in graph["factors"]


def test_no_folder_holds_more_than_fifteen_modules():
    for marker in PACKAGE.rglob("__init__.py"):
        assert len(list(marker.parent.glob("*.py"))) - 1 <= 15, marker.parent
