import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "moepcli"
COMMON = {"__version__", "arrays", "cube_options", "errors", "options", "runtime", "synth_options"}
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


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = [(prefix + alias.name).split(".") for alias in node.names]
            yield from (name[1] for name in names if name[0] == "moepcli")


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_one_way(layer):
    allowed = COMMON | MAY_IMPORT[layer] | {layer}
    for path in (PACKAGE / layer).rglob("*.py"):
        assert set(imported_layers(path)) <= allowed, path
