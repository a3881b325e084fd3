"""The reader interface that every cube format implements."""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from moepcli.arrays import Array, Floats
from moepcli.errors import InputError, MoepError
from moepcli.io.cube import limits
from moepcli.io.cube.axes import Axes, axis_order_warning
from moepcli.io.cube.metadata import Metadata, number_text
from moepcli.io.cube.strips import Shape, Sliceable, StripReader, to_rcb
from moepcli.io.cube.values import as_stored, decode


@dataclass(frozen=True)
class ReadOptions:
    """What the user says about an input: `--dataset`, `--axes` and `--nodata`."""

    dataset: str | None = None
    axes: str | None = None
    nodata: float | None = None


@contextmanager
def refusing_damage(path: Path, kind: str) -> Iterator[None]:
    """Turn what a library raises over a bad file, which can be of any type, into a refusal."""
    try:
        yield
    except (MoepError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, PermissionError | FileNotFoundError):
            name = error.filename or path
            raise InputError(f"{name}: {error.strerror}; check the path and its rights") from error
        detail = " ".join(str(error.__cause__ or error).split())[:200] or type(error).__name__
        raise InputError(
            f"{path}: the {kind} file is damaged or truncated ({detail}); copy or export it again"
        ) from error


def check_dtype(path: Path, dtype: np.dtype[Any]) -> None:
    if dtype.kind not in "iuf" or dtype.itemsize > 8:
        raise InputError(
            f"{path}: data type {dtype.name} is not supported; "
            "save real integers or floats of up to 64 bits"
        )


class Variances(Protocol):
    def read(self, start: int, stop: int) -> Floats:
        """These rows' noise variances in the cube's stored units squared, NaN where unknown."""


class Cube:
    """An open cube. A format's `_open` calls `_attach` with its array and sets `metadata`."""

    format: ClassVar[str]
    title: ClassVar[str]
    written_as: str  # the format that `--format same` stands for
    is_netcdf = False
    is_table = False  # its rows are spectra in no order, and it has one column
    variance: Variances | None = None  # where the file holds its own
    origin: "Cube | None" = None  # the input whose pixels a cube with other bands shares
    has_new_units = False  # it describes calibrated values, and no longer the file's
    writes_new_units = False  # whether its own writer can leave the file's units out
    shape: Shape
    dtype: np.dtype[Any]
    axes: Axes
    metadata: Metadata

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path = path
        self.files = [path]
        self.dataset: str | None = None
        self.warnings: list[str] = []
        with ExitStack() as self._resources, refusing_damage(path, self.title):
            self._open(options)
            self.metadata = self._with_nodata(self.metadata.tidied(), options.nodata)
            self._warn_of_assumptions(options)
            self._resources = self._resources.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._resources.close()

    def read(self, start: int, stop: int) -> Floats:
        """These rows as a fresh rows x cols x bands array in stored units, NaN where missing.

        Safe to call from several threads.
        """
        start, stop, _ = slice(start, stop).indices(self.shape[0])
        if stop <= start:
            return decode(np.empty((0, *self.shape[1:]), self.dtype), self.metadata)
        with refusing_damage(self.path, self.title):
            stored = self._stored(start, stop)
            hidden = self._hidden(start, stored)
        values = decode(stored, self.metadata)
        if hidden is not None:
            values[hidden] = np.nan
        return values

    def describe(self) -> dict[str, Any]:
        """How the input is read, as strict JSON holds it."""
        metadata = self.metadata
        wavelengths, nodata = metadata.wavelengths, metadata.nodata
        return {
            "path": str(self.path),
            "format": self.format,
            "shape": list(self.shape),
            "dtype": self.dtype.name,
            "dataset": self.dataset,
            "axes": self.axes.order,
            "axes_from": self.axes.source,
            "nodata": nodata if nodata is None or math.isfinite(nodata) else number_text(nodata),
            "wavelengths": None if wavelengths is None else _finite_list(wavelengths),
            "wavelength_units": metadata.wavelength_units,
            "bad_bands": np.flatnonzero(metadata.bad_bands).tolist(),
            "georeferenced": bool(metadata.place),
        }

    def own_writer(self, format: str) -> str | None:
        """The "module.Class" that writes `format` in this file's own layout, where it has one."""
        return None

    def _open(self, options: ReadOptions) -> None:
        raise NotImplementedError

    def _stored(self, start: int, stop: int) -> Array:
        return self._strips.read(start, stop)

    def _hidden(self, start: int, stored: Array) -> Array | None:
        """A mask of the pixels, or of the entries, that are missing whatever their values."""
        return None

    def _bytes_on_disk(self) -> int:
        return sum(file.stat().st_size for file in self.files)

    def _attach(
        self,
        source: Sliceable,
        axes: Axes,
        *,
        block: Sequence[int] | None = None,
        reverse: bool = False,
    ) -> None:
        """`reverse` is for column-major data, whose `source` shows the user's axes backwards."""
        order = axes.order[::-1] if reverse else axes.order
        check_dtype(self.path, source.dtype)
        self.shape, self.axes = to_rcb(source.shape, order), axes
        self.dtype = source.dtype.newbyteorder("=")
        limits.check_size(self.path, self.shape, self.dtype.itemsize, self._bytes_on_disk())
        limits.check_cube_shape(self.path, self.shape)
        if block:
            limits.check_whole(self.path, "one stored block", block, self.dtype.itemsize)
        self._strips = StripReader(source, order, self._resources, block)

    def _with_nodata(self, metadata: Metadata, asked: float | None) -> Metadata:
        """The user's fill value joins the declared one; NaN sets the declared ones aside."""
        if asked is None:
            return metadata
        if math.isnan(asked):
            return replace(metadata, nodata=asked, other_fills=(), valid_range=None)
        if as_stored(asked, self.dtype) is None:
            self.warnings.append(f"--nodata {asked:g} cannot occur in {self.dtype.name} data")
            return metadata
        declared = () if metadata.nodata is None else (metadata.nodata,)
        return replace(metadata, nodata=asked, other_fills=(*metadata.other_fills, *declared))

    def _warn_of_assumptions(self, options: ReadOptions) -> None:
        if options.dataset and self.dataset is None:
            self.warnings.append(f"--dataset is ignored: {self.title} input holds one cube")
        if options.axes and self.axes.source != "--axes":
            self.warnings.append(f"--axes is ignored: this {self.title} input fixes its own axes")
        if warning := axis_order_warning(self.axes, self.shape):
            self.warnings.append(warning)


def _finite_list(values: Floats) -> list[float | None]:
    return [value if math.isfinite(value) else None for value in values.tolist()]
