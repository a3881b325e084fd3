"""Writing a table like its input: only the cells of the spectra change."""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy_format

from moepcli.arrays import Array
from moepcli.io.cube.metadata import Role
from moepcli.io.cube.reader import Cube
from moepcli.io.cube.writer import CubeWriter
from moepcli.io.table.cube import TableCube, TextTable
from moepcli.io.table.numbers import possible_marks, read_number
from moepcli.io.table.sheet import SPACES

_FORMULA_STARTS = ("=", "+", "-", "@")
_KEPT_SUFFIXES = (".tsv", ".txt")


class TextWriter(CubeWriter):
    """The values wait in memory, since the spectra may run down the columns."""

    suffix = ".csv"

    def __init__(self, folder: Path, name: str, like: Cube, role: Role, **settings: bool) -> None:
        table = like.origin or like
        assert isinstance(table, TextTable)
        self._table = table
        super().__init__(folder, name, like, role, **settings)

    def _create(self) -> None:
        if (suffix := self._table.path.suffix.lower()) in _KEPT_SUFFIXES:
            self.path = self.files[0] = self.path.with_suffix(suffix)
        self._values = np.empty(self._like.shape[::2], self.dtype)
        self.path.touch()

    def _store(self, start: int, stored: Array) -> None:
        self._values[start : start + len(stored)] = stored[:, 0]

    def _finish(self) -> None:
        sheet = self._table.sheet
        rows = self._in_place() if self._like.origin is None else self._derived()
        with self.path.open("w", encoding=sheet.encoding, newline="") as file:
            # With both ends of line in the terminator, a cell that holds either is quoted.
            line = _Line()
            writer = csv.writer(line, delimiter=sheet.separator, lineterminator="\r\n")
            for cells in rows:
                writer.writerow(cells if cells != [""] else [])
                file.write(line.text.removesuffix("\r\n") + sheet.newline)

    def _in_place(self) -> Iterator[list[str]]:
        sheet, layout = self._table.sheet, self._table.layout
        values = self._values if self._table.in_rows else self._values.T
        places = {int(row): place for place, row in enumerate(layout.rows)}
        columns = layout.columns.tolist()
        is_value = set(columns)
        for row in range(len(sheet.records)):
            cells = sheet.cells(row)
            if row not in places:
                yield [*map(as_text, cells)]
                continue
            cells = [c if i in is_value else as_text(c) for i, c in enumerate(cells)]
            cells += [""] * (columns[-1] + 1 - len(cells))
            for column, text in zip(columns, self._spelled(values[places[row]]), strict=True):
                cells[column] = text
            yield cells

    def _derived(self) -> Iterator[list[str]]:
        """One row for each spectrum, under its labels."""
        sheet, layout = self._table.sheet, self._table.layout
        if self._table.in_rows:
            kept = sorted({*range(len(layout.header))} - {*layout.columns.tolist()})
            headings = [layout.header[column] for column in kept]
            padded = (sheet.cells(row) + [""] * len(layout.header) for row in layout.rows)
            labels = [[cells[column] for column in kept] for cells in padded]
        else:
            headings, labels = ["spectrum"], [[layout.header[c]] for c in layout.columns]
        yield [*map(as_text, headings), *(self._metadata.band_names or ())]
        for cells, values in zip(labels, self._values, strict=True):
            yield [*map(as_text, cells), *self._spelled(values)]

    def _spelled(self, values: Array) -> list[str]:
        """The shortest text that reads back as each value."""
        sheet = self._table.sheet
        missing = "NaN" if sheet.separator == SPACES else ""
        texts = values.astype(str).tolist()
        return [missing if text == "nan" else text.replace(".", sheet.decimal) for text in texts]


class _Line:
    """Takes the one line that `csv` writes at a time."""

    text = ""

    def write(self, text: str) -> None:
        self.text = text


def as_text(cell: str) -> str:
    """An apostrophe keeps a spreadsheet from running a cell that begins like a formula."""
    is_harmless = possible_marks(cell) or read_number(cell, ".") is not None
    return f"'{cell}" if cell.lstrip().startswith(_FORMULA_STARTS) and not is_harmless else cell


class MatrixWriter(CubeWriter):
    """A 2-D NPY: in kind, the way its input runs, and else spectra x bands."""

    suffix = ".npy"

    def _create(self) -> None:
        like, (spectra, _, bands) = self._like, self._like.shape
        in_columns = self._in_kind and isinstance(like, TableCube) and not like.in_rows
        header: dict[str, Any] = {
            "descr": self.dtype.newbyteorder("<").str,
            "fortran_order": False,
            "shape": (bands, spectra) if in_columns else (spectra, bands),
        }
        file = self._open_file(self.path)
        npy_format.write_array_header_1_0(file, header)
        self._attach(file, file.tell(), "bcr" if in_columns else "rcb")
        if isinstance(like, TextTable):
            self.warnings.append("NPY holds values only; not recorded: labels and wavelengths")
