"""Reading MATLAB's files from v5 to v7."""

import warnings
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat

from moepcli.arrays import Array
from moepcli.errors import InputError
from moepcli.io.cube.reader import ReadOptions, refusing_damage
from moepcli.io.mat.classes import CLASSES, MatCube
from moepcli.io.mat.v5_elements import CELL, CHAR, STRUCT, Header, check_variable, list_variables
from moepcli.io.variables.catalog import Catalog, Variable, candidates

_DTYPE_OF = {code: name for name, (_, code, _) in CLASSES.items()}
_DTYPE_OF |= {CHAR: "U1", CELL: "O", STRUCT: "O"}


class Mat5Cube(MatCube):
    """These files cannot be read in part, so the cube is held in memory.

    `variables` are the file's own, while the catalog may have their fields in place of structs.
    """

    def _open(self, options: ReadOptions) -> None:
        self.catalog = _read_catalog(self.path)
        self.variables = list(self.catalog.variables.values())
        if not candidates(self.catalog) or "/" in (options.dataset or ""):
            self._add_struct_fields()
        variable, size = self._choose(options)
        with suppress(InputError):  # a struct beside the cube may hold its wavelengths
            self._add_struct_fields()
        if size:
            self._adopt_matrix(variable, size, options)
        else:
            self._adopt(variable, variable.load(), options)
        if variable.load().shape != variable.shape:
            raise ValueError("a variable does not have its declared shape")
        self.dtype = variable.dtype.newbyteorder("=")

    def _stored(self, start: int, stop: int) -> Array:
        # MATLAB saves whole-numbered doubles as integers.
        return super()._stored(start, stop).astype(self.dtype, copy=False)

    def _add_struct_fields(self) -> None:
        pending = [v for v in self.catalog.variables.values() if v.dtype == object and v.size == 1]
        while pending:
            variable = pending.pop()
            record = variable.load()
            for name in record.dtype.names or ():
                inner = Variable.of(f"{variable.name}/{name}", record.flat[0][name])
                self.catalog.variables[inner.name] = inner
                if inner.dtype.names and inner.size == 1:
                    pending.append(inner)
            if record.dtype.names:
                del self.catalog.variables[variable.name]


def _read_catalog(path: Path) -> Catalog:
    catalog, seen = Catalog(), {""}
    for start, header in list_variables(path):
        name = header.name
        is_first = name not in seen  # SciPy loads the first variable of a name
        seen.add(name)
        if is_first and not name.startswith("__") and header.class_code in _DTYPE_OF:
            # SciPy joins the characters along the last axis into strings.
            shape = header.shape[:-1] if header.class_code == CHAR else header.shape
            load = cache(partial(_load, path, name, start, header.class_code in (CELL, STRUCT)))
            catalog.variables[name] = Variable(name, shape, _dtype(header), load)
    return catalog


def _dtype(header: Header) -> np.dtype[Any]:
    plain = "?" if header.is_logical else _DTYPE_OF[header.class_code]
    return np.dtype(complex if header.is_complex else plain)


def _load(path: Path, name: str, start: int, nested: bool) -> Array:
    """Arrays inside a `nested` variable get their own class, unless one of them is complex."""
    with refusing_damage(path, "MAT"), path.open("rb") as file:
        check_variable(path, start)
        with warnings.catch_warnings(action="ignore"):
            warnings.simplefilter("error", np.exceptions.ComplexWarning)
            try:
                value: Array = loadmat(file, variable_names=[name], mat_dtype=nested)[name]
            except np.exceptions.ComplexWarning:
                value = loadmat(file, variable_names=[name])[name]
        return value
