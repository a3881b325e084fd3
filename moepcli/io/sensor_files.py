"""The small files that describe a cube's sensor: one value a band, or one detector a pixel."""

from pathlib import Path

import numpy as np

from moepcli.arrays import Array, shape_text
from moepcli.errors import InputError
from moepcli.io.cube import limits
from moepcli.io.cube.reader import Cube, check_dtype, refusing_damage
from moepcli.io.cubes import open_cube
from moepcli.io.envi.layout import find_header
from moepcli.io.formats import TABLE_SUFFIXES, TEXT_SUFFIXES, signed_format
from moepcli.io.npy import open_npy
from moepcli.io.pictures.names import SUFFIXES
from moepcli.io.table.axis import is_ordered
from moepcli.io.table.numbers import read_number
from moepcli.io.table.sheet import read_sheet
from moepcli.io.variables.catalog import Catalog, Variable
from moepcli.io.variables.container import ContainerCube

_LOOKUP_SAMPLES = "glt_x"  # EMIT's name
_LIST_BYTES = 4 << 20


def read_band_values(path: Path, bands: int) -> Array | None:
    """The values of a 1-D NPY, or of a list in text. None if the file holds more than one list."""
    kind = signed_format(path) if path.is_file() else "folder"
    if kind == "npy":
        with path.open("rb") as file:
            shape = open_npy(path, file)[0].shape
        return _read_npy(path) if len(shape) < 2 or (len(shape) == 2 and 1 in shape) else None
    is_text = path.suffix.lower() in (*TABLE_SUFFIXES, *TEXT_SUFFIXES) and not find_header(path)
    return (
        None
        if kind or not is_text or path.stat().st_size > _LIST_BYTES
        else _read_list(path, bands)
    )


def read_detectors(path: Path, grid: tuple[int, ...]) -> tuple[Array, bool, list[Path]]:
    """The picture, whether it is the samples of a look-up table, and the files that were read."""
    kind = signed_format(path) if path.is_file() else "folder"
    if kind == "npy":
        return _read_npy(path), False, [path]
    if kind == "hdf5":
        return (*_read_hdf5_picture(path, grid), [path])
    if not kind and path.suffix.lower() in SUFFIXES:
        from moepcli.io.pictures.reader import read_picture

        return read_picture(path).pixels, False, [path]
    with open_cube(path) as cube:
        if cube.shape[:2] != grid or cube.shape[2] > 2:
            raise InputError(
                f"{path}: is {shape_text(cube.shape)} and the input has {shape_text(grid)} pixels; "
                "give one band of detectors, or a look-up table of two, on the input's grid"
            )
        names = [name.lower() for name in cube.metadata.band_names or ()]
        band = next((index for index, name in enumerate(names) if "sample" in name), 0)
        return cube.read(0, cube.shape[0])[..., band], cube.shape[2] == 2, cube.files


def own_lookup_table(cube: Cube) -> Array | None:
    """The samples of a table within the cube's file, if it is on the cube's grid."""
    table = _lookup_in(cube.catalog) if isinstance(cube, ContainerCube) else None
    if table is None or table.shape != cube.shape[:2]:
        return None
    with refusing_damage(cube.path, cube.title):
        return _without_fill(table)


def _lookup_in(catalog: Catalog) -> Variable | None:
    return next((v for v in catalog.variables.values() if v.key == _LOOKUP_SAMPLES), None)


def _without_fill(variable: Variable) -> Array:
    values = variable.load()
    return np.ma.masked_array(values, np.isin(values, variable.attributes.get("_FillValue", [])))


def _read_hdf5_picture(path: Path, grid: tuple[int, ...]) -> tuple[Array, bool]:
    from moepcli.io.hdf5.file import open_hdf5, read_catalog

    with open_hdf5(path) as file, refusing_damage(path, "HDF5"):
        catalog = read_catalog(path, file)
        table = _lookup_in(catalog)
        pictures = [v for v in catalog.variables.values() if v.dtype.kind in "iu"]
        found = [v for v in ([table] if table else pictures) if v.shape == grid]
        if len(found) != 1:
            raise InputError(
                f"{path}: holds neither a {_LOOKUP_SAMPLES} nor one array of whole numbers on the "
                f"input's grid of {shape_text(grid)}; a look-up table fits the rectified cube only"
            )
        return _without_fill(found[0]), table is not None


def _read_npy(path: Path) -> Array:
    with path.open("rb") as file:
        array, fortran = open_npy(path, file)
        check_dtype(path, array.dtype)
        limits.check_whole(path, "the array", array.shape, array.dtype.itemsize)
        values = np.fromfile(file, array.dtype, int(np.prod(array.shape))).reshape(array.shape)
    return values.T if fortran else values


def _read_list(path: Path, bands: int) -> Array | None:
    """One row or column, alone or after the wavelengths."""
    sheet = read_sheet(path, comment="#")
    rows = [
        [read_number(cell, sheet.decimal) for cell in sheet.cells(index) if cell.strip()]
        for index in range(len(sheet.records))
    ]
    numbers = [found for row in rows if (found := [x for x in row if x is not None])]
    if len({len(row) for row in numbers}) != 1:
        return None
    table = np.array(numbers)
    for lists in (table, table.T):
        # A column with decimal commas looks like two, of which the first is in no order.
        if len(lists) == 1 or (lists.shape == (2, bands) and is_ordered(lists[0])):
            return np.asarray(lists[-1])
    return None
