"""A table as a cube of one column, whose rows are its spectra."""

import numpy as np

from moepcli.arrays import Array
from moepcli.io.cube.axes import ASSUMED, Axes
from moepcli.io.cube.metadata import Metadata, no_bad_bands
from moepcli.io.cube.raw import RawArray
from moepcli.io.cube.reader import Cube, ReadOptions
from moepcli.io.npy import open_npy
from moepcli.io.table.layout import IN_COLUMNS, IN_ROWS, find_layout
from moepcli.io.table.sheet import read_sheet

_STORED_AXES = {IN_ROWS: "rcb", IN_COLUMNS: "bcr"}


class TableCube(Cube):
    """`axes` are those of the table with an axis of one column put between its two."""

    is_table = True

    @property
    def in_rows(self) -> bool:
        return self.axes.order == _STORED_AXES[IN_ROWS]

    def describe(self) -> dict[str, object]:
        return super().describe() | {"axes": IN_ROWS if self.in_rows else IN_COLUMNS}

    def _warn_of_assumptions(self, options: ReadOptions) -> None:
        if options.dataset:
            self.warnings.append("--dataset is ignored: a table holds one set of spectra")
        if self.axes.source == ASSUMED:
            spectra, _, bands = self.shape
            self.warnings.append(
                f"no wavelengths show which way the table runs, so it is read as {spectra} spectra "
                f"of {bands} bands, one a row; if each column is one, give --axes {IN_COLUMNS}"
            )


class TextTable(TableCube):
    format = "table"
    title = "table"

    def own_writer(self, format: str) -> str | None:
        return {"table": "table.writer.TextWriter", "npy": "table.writer.MatrixWriter"}.get(format)

    def _open(self, options: ReadOptions) -> None:
        self.sheet = read_sheet(self.path)
        layout = self.layout = find_layout(self.sheet, _direction(options))
        self.warnings += layout.warnings
        values = _as_counts(layout.values)[:, None]
        self._attach(values, Axes("rcb"))
        self.axes = Axes(_STORED_AXES[layout.axes.order], layout.axes.source)
        self.metadata = Metadata(
            no_bad_bands(self.shape[2]), layout.wavelengths, wavelength_units=layout.units
        )


class NpyTable(TableCube):
    format = "npy"
    title = "NPY"

    def own_writer(self, format: str) -> str | None:
        return "table.writer.MatrixWriter" if format == "npy" else None

    def _open(self, options: ReadOptions) -> None:
        file = self._resources.enter_context(self.path.open("rb"))
        matrix, fortran = open_npy(self.path, file)
        asked = _direction(options)
        axes = Axes(_STORED_AXES[asked or IN_ROWS], "--axes" if asked else ASSUMED)
        stored = RawArray(file, (matrix.shape[0], 1, matrix.shape[1]), matrix.dtype, matrix.offset)
        self._attach(stored, axes, reverse=fortran)
        self.metadata = Metadata(no_bad_bands(self.shape[2]))


def _direction(options: ReadOptions) -> str | None:
    return options.axes and options.axes.replace("c", "")


def _as_counts(values: Array) -> Array:
    """Whole numbers as such, so that `--dtype same` writes whole numbers."""
    is_whole = np.abs(values).max() < 2**31 and (values == np.rint(values)).all()
    return values.astype(np.int32) if is_whole else values
