"""The writer interface that every cube format implements."""

import math
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, ClassVar, Self

import numpy as np

from moepcli.arrays import Array, Floats
from moepcli.errors import InputError
from moepcli.io.cube.metadata import Role, number_text
from moepcli.io.cube.precision import needs_float64
from moepcli.io.cube.raw import RawArray
from moepcli.io.cube.reader import Cube
from moepcli.io.cube.strips import StripWriter, from_rcb
from moepcli.io.cube.values import Encoding, as_stored, decode
from moepcli.io.place import Place


class CubeWriter:
    """One output cube, shaped and described like an input, written in row strips from the top.

    A format's `_create` writes all but the values and calls `_attach` to say where those go.
    """

    suffix: ClassVar[str]

    def __init__(
        self, folder: Path, name: str, like: Cube, role: Role, *, same_dtype: bool, in_kind: bool
    ) -> None:
        self.path = folder / f"{name}{self.suffix}"
        self.files = [self.path]
        self.warnings: list[str] = []
        self._like, self._role, self._in_kind = like, role, in_kind
        self._encoding = self._choose_encoding(same_dtype)
        self.dtype = self._encoding.dtype
        self._metadata = replace(
            like.metadata.for_role(role),
            nodata=self._declared_fill(),
            other_fills=(),
            valid_range=None,
        )
        self._next_row = 0
        self._parts: list[StripWriter] = []
        self._warn_of_new_fill()
        if (unread := like.metadata.unread_place) and not in_kind:
            self.warnings.append(
                f"the input's georeferencing ({unread}) cannot be translated, "
                "so outputs in another format or layout lose their place on the map"
            )
        with ExitStack() as self._resources:
            self._create()
            self._resources = self._resources.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with self._resources:
            if kind is not None:
                return
            if self._next_row != self._like.shape[0]:
                raise RuntimeError(f"{self.path} was closed after {self._next_row} rows")
            self._finish()
        self._closed()

    def write(self, start: int, rows: Array) -> None:
        """Store the next rows x cols x bands strip. NaN becomes the fill value."""
        total, *row_shape = self._like.shape
        stop = start + len(rows)
        if start != self._next_row or stop > total or list(rows.shape[1:]) != row_shape:
            raise RuntimeError(f"a strip {rows.shape} at row {start} does not continue {self.path}")
        stored = self._encoding.encode(rows)
        if self.dtype.kind == "f" and rows.itemsize > self.dtype.itemsize:
            self._check_overflow(stored)
        self._store(start, stored)
        self._next_row = stop

    def rounded(self, rows: Floats) -> Floats:
        """The values that `write` would store, so that a residual can be taken from those."""
        if self.dtype.kind == "f" and self.dtype != np.float16:
            return rows
        marks = replace(self._metadata, nodata=None)
        return np.where(np.isnan(rows), rows, decode(self._encoding.encode(rows), marks))

    def _create(self) -> None:
        raise NotImplementedError

    def _store(self, start: int, stored: Array) -> None:
        first = 0
        for part in self._parts:
            part.write(start, stored[:, :, first : first + part.shape[2]])
            first += part.shape[2]

    def _finish(self) -> None:
        for part in self._parts:
            part.finish()

    def _closed(self) -> None:
        """Called once the file is whole and no longer open."""

    def _storable(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        """`dtype`, or the next wider one that the format has."""
        return np.dtype(np.float32) if dtype == np.float16 else dtype

    def _choose_encoding(self, same_dtype: bool) -> Encoding:
        if self._role == "components":
            return Encoding(np.dtype(np.uint8))
        dtype = self._storable(self._like.dtype)
        if self._role != "restored":
            dtype = np.dtype(np.float64 if same_dtype and dtype == np.float64 else np.float32)
        elif not same_dtype:
            dtype = np.dtype(np.float64 if needs_float64(self._like) else np.float32)
            if dtype == np.float64:
                self.warnings.append(
                    "restored is written as float64: float32 is too coarse for values that "
                    "vary so little beside their size"
                )
        elif dtype != self._like.dtype:
            self.warnings.append(
                f"restored is written as {dtype.name}: the format has no {self._like.dtype.name}"
            )
        return Encoding.choose(dtype, self._like.metadata)

    def _declared_fill(self) -> float | None:
        """The fill value as the input spells it, if it is stored just as it was."""
        fill, old = self._encoding.fill, self._like.metadata.nodata
        if fill is None or not self._encoding.reserved:
            return None
        return (
            old if self.dtype == self._like.dtype and as_stored(old, self.dtype) == fill else fill
        )

    def _resolved_place(self) -> Place:
        """The input's place in GDAL's words. GDAL is loaded only where there is one."""
        if not self._metadata.place:
            return Place()
        from moepcli.io.gdal.georeference import resolve

        return resolve(self._metadata.place, self.warnings)

    def _open_file(self, path: Path, mode: str = "wb") -> IO[bytes]:
        return self._resources.enter_context(path.open(mode))

    def _attach(self, file: IO[bytes], offset: int, order: str, bands: int | None = None) -> int:
        """Send the values, or the next `bands` bands, to `file`. Returns where they end."""
        rows, cols, all_bands = self._like.shape
        shape = from_rcb((rows, cols, bands or all_bands), order)
        target = RawArray(file, shape, self.dtype.newbyteorder("<"), offset)
        file.flush()
        self._parts.append(StripWriter(target, order, self._resources, self.path.parent))
        return target.end

    def _check_overflow(self, stored: Array) -> None:
        fill = self._encoding.fill
        if (fill is None or not math.isinf(fill)) and np.isinf(stored).any():
            raise InputError(
                f"{self._like.path}: values are too large for float32; use --dtype same, "
                "or --nodata if they are a fill value"
            )

    def _warn_of_new_fill(self) -> None:
        old, new = self._like.metadata.nodata, self._metadata.nodata
        if self._role != "restored" or new is None:
            return
        if old is None:
            changed = not (math.isnan(new) or new in self._like.metadata.other_fills)
        else:
            changed = not math.isnan(old) and not math.isclose(old, new, rel_tol=1e-6)
        if changed:
            self.warnings.append(f"missing values are written as {number_text(new)}")
