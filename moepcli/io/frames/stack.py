"""An array in NPY or HDF5 whose axes are images x rows x cols, and perhaps colour."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from moepcli.arrays import Array, shape_text
from moepcli.errors import InputError
from moepcli.io.cube.metadata import Metadata, no_bad_bands
from moepcli.io.cube.raw import Box
from moepcli.io.cube.reader import check_dtype, refusing_damage
from moepcli.io.cube.strips import Sliceable, StripReader
from moepcli.io.cube.values import decode
from moepcli.io.frames.base import Frame, Frames, numbered
from moepcli.io.npy import open_npy
from moepcli.io.pictures.reader import MOST_PIXELS
from moepcli.io.variables.catalog import choose_array, core_axes
from moepcli.io.variables.metadata import Surroundings, read_metadata

_RGBA = 4


class StackFrames(Frames):
    def __init__(self, path: Path, format: str, dataset: str | None) -> None:
        super().__init__(path)
        self.format = format
        self._metadata = Metadata(no_bad_bands(1))
        with self._resources, refusing_damage(path, format.upper()):
            if format == "npy":
                file = self._resources.enter_context(path.open("rb"))
                self._attach(*open_npy(path, file), None)
            else:
                self._open_hdf5(dataset)
            self._resources = self._resources.pop_all()

    def read(self, indices: Iterable[int]) -> Iterator[Frame]:
        start, images = 0, np.empty(0)
        for index in indices:
            if not start <= index < start + len(images):
                start = index - index % self._together
                with refusing_damage(self.path, self.format.upper()):
                    images = self._strips.read(start, min(start + self._together, self.count_hint))
            stored = np.ascontiguousarray(images[index - start])[..., None].view(self._stored_dtype)
            yield numbered(index), self._with_gaps(stored.astype(self.dtype, copy=False))

    def _open_hdf5(self, name: str | None) -> None:
        from moepcli.io.hdf5.file import (
            is_netcdf,
            is_prefilled,
            open_hdf5,
            read_catalog,
            stored_block,
        )

        file = self._resources.enter_context(open_hdf5(self.path))
        catalog = read_catalog(self.path, file)
        variable = choose_array(self.path, catalog, name, ranks=(3, 4))
        self._details = {"dataset": variable.name}
        self._attach(file[variable.name], False, stored_block(self.path, file[variable.name]))
        around = Surroundings(catalog, variable)
        filled = is_netcdf(self.path, catalog) and is_prefilled(file[variable.name])
        self._metadata = read_metadata(around, 1, self.dtype, is_prefilled=filled)

    def _attach(self, array: Sliceable, reverse: bool, block: tuple[int, ...] | None) -> None:
        """`reverse` is for column-major data, where `array` shows the user's axes backwards."""
        if array.dtype != bool:
            check_dtype(self.path, array.dtype)
        self._stored_dtype, self.dtype = array.dtype, array.dtype.newbyteorder("=")
        axes = self._find_axes(array.shape[::-1] if reverse else array.shape)
        axes = [len(array.shape) - 1 - axis if reverse else axis for axis in axes]
        self.count, rows, cols, channels = [*(array.shape[axis] for axis in axes), 1][:4]
        if rows * cols > MOST_PIXELS:
            raise InputError(
                f"{self.path}: its images are above the limit of {MOST_PIXELS:,} pixels"
            )
        if channels == _RGBA:
            self._warn("the fourth channel is taken for alpha: where it is 0, pixels are missing")
        self.frame_shape = (rows, cols, min(channels, 3))
        pixels = _Pixels(array, sorted(axes[:3]), channels)
        inner = block and [block[axis] for axis in pixels.axes]
        self._strips = StripReader(pixels, "bcr" if reverse else "rcb", self._resources, inner)
        self._together = min(inner[0], 16) if inner else 1  # images that share a stored chunk

    def _find_axes(self, shape: tuple[int, ...]) -> list[int]:
        """The axes of images, rows, cols and colour if any, without spare ones of length 1."""
        axes = core_axes(shape, 4)
        if len(axes) == 4 and shape[axes[3]] not in (1, 3, _RGBA):
            axes = core_axes(shape, 3)
        if len(axes) == 3 or (len(axes) == 4 and shape[axes[3]] in (1, 3, _RGBA)):
            if len(axes) == 3 and shape[axes[2]] == 3 and min(shape[:2]) > 3:
                self._warn("read as a stack of images 3 pixels wide, and not as one colour image")
            return axes
        raise InputError(
            f"{self.path}: an array of {shape_text(shape)} is not a stack of images; "
            "save it as images x rows x cols, with colour as a last axis of 3"
        )

    def _with_gaps(self, stored: Array) -> Array:
        pixels, metadata = stored[..., :3], self._metadata
        hidden = stored[..., 3] == 0 if stored.shape[2] == _RGBA else np.False_
        may_have_fills = metadata.nodata is not None or metadata.other_fills or metadata.valid_range
        if may_have_fills or hidden.any() or (pixels.dtype.kind == "f" and np.isinf(pixels).any()):
            values = decode(pixels.copy(), metadata)
            values[hidden] = np.nan
            if np.isnan(values).any():
                return values
        return np.ascontiguousarray(pixels)


class _Pixels:
    """Three axes of an array, with each pixel's channels joined into one opaque value."""

    def __init__(self, array: Sliceable, axes: list[int], channels: int) -> None:
        self._array, self.axes = array, axes
        self.shape = tuple(array.shape[axis] for axis in axes)
        self.dtype = np.dtype((np.void, channels * array.dtype.itemsize))

    def __getitem__(self, box: Box) -> Array:
        chosen = dict(zip(self.axes, box, strict=True))
        whole = tuple(chosen.get(axis, slice(None)) for axis in range(len(self._array.shape)))
        values = np.ascontiguousarray(np.moveaxis(self._array[whole], self.axes, range(3)))
        return values.reshape(*values.shape[:3], -1).view(self.dtype)[..., 0]
