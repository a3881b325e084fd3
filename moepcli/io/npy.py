"""NumPy's .npy files. Only the header is parsed, so nothing is ever unpickled."""

import os
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from moepcli.arrays import shape_text
from moepcli.errors import InputError
from moepcli.io.cube import limits
from moepcli.io.cube.axes import settle_axes
from moepcli.io.cube.metadata import Metadata, no_bad_bands
from moepcli.io.cube.raw import RawArray
from moepcli.io.cube.reader import Cube, ReadOptions, refusing_damage
from moepcli.io.cube.strips import from_rcb
from moepcli.io.cube.writer import CubeWriter


def open_npy(path: Path, file: IO[bytes]) -> tuple[RawArray, bool]:
    """The array in `file`, its size checked, and whether its axes are reversed (Fortran order)."""
    size = os.fstat(file.fileno()).st_size
    if not size:
        raise InputError(f"{path}: the file is empty (0 bytes); export it again")
    with refusing_damage(path, "NPY"):
        if npy_format.read_magic(file) == (1, 0):
            shape, fortran, dtype = npy_format.read_array_header_1_0(file)
        else:
            _check_header_length(path, file)
            shape, fortran, dtype = npy_format.read_array_header_2_0(file)
    if dtype.hasobject:
        raise InputError(
            f"{path}: holds pickled Python objects, which are never loaded; save a numeric array"
        )
    array = RawArray(file, shape[::-1] if fortran else shape, dtype, file.tell())
    if array.end > size:
        raise InputError(
            f"{path}: truncated: {shape_text(shape)} values need {array.end:,} bytes "
            f"but the file has {size:,}; copy it again"
        )
    limits.check_size(path, shape, dtype.itemsize, size)
    return array, fortran


def _check_header_length(path: Path, file: IO[bytes]) -> None:
    start = file.tell()
    length = int.from_bytes(file.read(4), "little")
    file.seek(start)
    if length > limits.HEADER_BYTES:
        raise InputError(
            f"{path}: the NPY header of {length:,} bytes is past the size limit; export it again"
        )


class NpyCube(Cube):
    format = "npy"
    title = "NPY"

    def _open(self, options: ReadOptions) -> None:
        file = self._resources.enter_context(self.path.open("rb"))
        array, fortran = open_npy(self.path, file)
        shape = array.shape[::-1] if fortran else array.shape
        if len(shape) != 3:
            raise InputError(
                f"{self.path}: the array is {len(shape)}-D ({shape_text(shape)}), "
                "not a 3-D cube; save it as rows x cols x bands"
            )
        self._attach(array, settle_axes(self.path, shape, options.axes), reverse=fortran)
        self.metadata = Metadata(no_bad_bands(self.shape[2]))


class NpyWriter(CubeWriter):
    suffix = ".npy"

    def _storable(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return dtype

    def _create(self) -> None:
        order = self._like.axes.order if self._in_kind else "rcb"
        file = self._open_file(self.path)
        header = {
            "descr": self.dtype.newbyteorder("<").str,
            "fortran_order": False,
            "shape": from_rcb(self._like.shape, order),
        }
        npy_format.write_array_header_1_0(file, header)
        self._attach(file, file.tell(), order)
        if self._like.format != "npy" and (lost := _described(self._like.metadata)):
            self.warnings.append(
                f"NPY holds values only, in stored units; not recorded: {', '.join(lost)}"
            )


def _described(metadata: Metadata) -> list[str]:
    present = {
        "scale factors": metadata.multipliers() is not None or metadata.offsets is not None,
        "the no-data value": metadata.nodata is not None,
        "wavelengths": metadata.wavelengths is not None,
        "bad bands": metadata.bad_bands.any(),
        "georeferencing": metadata.place,
    }
    return [name for name, found in present.items() if found]
