import ast
from pathlib import Path

import pytest

from moepcli.tasks import hsi

ROOT = Path(hsi.__file__).parent
# Each folder, and the other folders that it may import.
BENEATH = {
    "audit": set(),
    "noise": set(),
    "spatial": set(),
    "effects": set(),
    "screen": {"noise"},
    "legacy": {"spatial"},
    "subspace": {"effects", "noise", "spatial"},
    "apply": {"audit", "effects", "noise", "screen", "subspace"},
}


def imported_parts(path):
    """The modules and folders of this task that a file imports, anywhere in its text."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for name in (prefix + alias.name for alias in node.names):
                if name.startswith(f"{hsi.__name__}."):
                    yield name.split(".")[3]


@pytest.mark.parametrize("folder", BENEATH)
def test_a_folder_imports_only_the_folders_beneath_it(folder):
    folders = {marker.parent.name for marker in ROOT.glob("*/__init__.py")}
    assert folder in folders
    for path in (ROOT / folder).rglob("*.py"):
        assert folders.intersection(imported_parts(path)) <= BENEATH[folder] | {folder}, path


def test_the_audit_imports_nothing_of_the_model():
    for path in (ROOT / "audit").rglob("*.py"):
        assert set(imported_parts(path)) <= {"audit"}, path
