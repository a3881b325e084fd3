"""MATLAB's v7.3 files: HDF5 behind a preamble, with the axes of every array reversed."""

from dataclasses import replace
from functools import partial
from typing import IO, Any

import h5py
import numpy as np

from moepcli.arrays import Array
from moepcli.io.cube.reader import ReadOptions
from moepcli.io.hdf5.copy import Hdf5CopyWriter
from moepcli.io.hdf5.file import open_hdf5, read_catalog, stored_block
from moepcli.io.hdf5.writer import Room
from moepcli.io.mat.classes import CLASSES, MatCube, preamble
from moepcli.io.variables.catalog import Variable, attribute_variables
from moepcli.io.variables.metadata import first_text

_USER_BLOCK = 512


class Mat73Cube(MatCube):
    def own_writer(self, format: str) -> str | None:
        return "mat.v73.Mat73Writer" if format == "mat" else None

    def _open(self, options: ReadOptions) -> None:
        self.file = self._resources.enter_context(open_hdf5(self.path))
        catalog = self.catalog = read_catalog(self.path, self.file)
        catalog.variables = {name: _as_in_matlab(v) for name, v in catalog.variables.items()}
        variable, size = self._choose(options)
        dataset = self.file[variable.name]
        block = stored_block(self.path, dataset)
        if size:
            self._adopt_matrix(variable, size, options)
        else:
            self._adopt(variable, dataset, options, block=block, reverse=True)


def _as_in_matlab(variable: Variable) -> Variable:
    kind = first_text(attribute_variables(variable.attributes), ("matlab_class",))
    if kind == "char":
        return Variable(variable.name, (), np.dtype("U1"), partial(_text, variable))
    numeric = kind is None or any(kind == name for name, _, _ in CLASSES.values())
    numeric &= "MATLAB_empty" not in variable.attributes
    return replace(
        variable,
        shape=variable.shape[::-1],
        dtype=variable.dtype if numeric else np.dtype("V1"),
        load=lambda: variable.load().T,
        attributes={k: v for k, v in variable.attributes.items() if not k.startswith("MATLAB_")},
        dimensions=(),
    )


def _text(variable: Variable) -> Array:
    empty = "MATLAB_empty" in variable.attributes
    codes = b"" if empty else variable.load().T.astype("<u2").tobytes()
    return np.array(codes.decode("utf-16-le", "replace"))


class Mat73Writer(Hdf5CopyWriter):
    suffix = ".mat"

    def _new_file(self, stream: IO[bytes]) -> Any:
        return h5py.File(stream, "w", userblock_size=_USER_BLOCK)

    def _lay_out(self, file: Any) -> list[Room]:
        like = self._like
        self._copy_surroundings(file)
        cube = self._make_room(file, like.parts[0].name, like.parts[0].shape[::-1])
        arrays = [cube]
        if self._metadata.nodata is not None:
            fill = np.full((1, 1), self._metadata.nodata, self.dtype)
            arrays.append(cube.parent.create_dataset("nodata", data=fill))
        for array in arrays:
            array.attrs["MATLAB_class"] = np.bytes_(CLASSES[self.dtype.name][0])
        self._remove_dangling(file)
        return [(cube.id.get_offset(), like.axes.order[::-1], None)]

    def _remove_dangling(self, file: Any) -> None:
        """An object without its contents, or a struct short of a listed field, is invalid."""
        catalog = self._like.catalog
        for name in sorted({*catalog.variables, *catalog.groups} - {""}):
            if name in file and "MATLAB_object_decode" in file[name].attrs:
                del file[name]
                self.warnings.append(f"{name!r} is a MATLAB object and is not copied")
        for group in (file[name] for name in catalog.groups if name and name in file):
            if "MATLAB_fields" in group.attrs:
                listed = [field.tobytes().decode() for field in group.attrs["MATLAB_fields"]]
                names = [name for name in dict.fromkeys([*listed, *group]) if name in group]
                fields = np.empty(len(names), object)
                for index, name in enumerate(names):
                    fields[index] = np.frombuffer(name.encode(), "S1")
                del group.attrs["MATLAB_fields"]
                group.attrs.create("MATLAB_fields", fields, dtype=h5py.vlen_dtype(np.dtype("S1")))

    def _finish(self) -> None:
        super()._finish()
        with self.path.open("r+b") as file:
            file.write(preamble("MATLAB 7.3 MAT-file, written by moepcli, HDF5 schema 1.00 .", 2))
