"""What an installed copy needs: its data files, and its dependencies and no others."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "moepcli"
SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
OF_THE_EXTRAS = {"astropy", "zarr", "distributed"}


def imported_modules(source):
    for node in ast.walk(ast.parse(source.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.partition(".")[0]


def test_every_file_that_is_not_code_is_shipped():
    patterns = SETTINGS["tool"]["setuptools"]["package-data"]["moepcli"]
    shipped = {path for pattern in patterns for path in PACKAGE.glob(pattern)}
    files = (path for path in PACKAGE.rglob("[!.]*") if path.is_file())
    data = {path for path in files if path.suffix != ".py" and "__pycache__" not in path.parts}
    assert PACKAGE / "py.typed" in data
    assert data <= shipped


def test_the_dependencies_are_what_is_imported_and_each_has_a_lower_bound():
    modules = {name for source in PACKAGE.rglob("*.py") for name in imported_modules(source)}
    foreign = modules - {"moepcli", *sys.stdlib_module_names, *OF_THE_EXTRAS}
    providers = packages_distributions()
    bounds = [re.fullmatch(r"([\w-]+)>=[\d.]+", d) for d in SETTINGS["project"]["dependencies"]]
    assert all(bounds)
    assert {providers[name][0].lower() for name in foreign} == {bound[1] for bound in bounds}
