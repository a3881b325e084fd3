"""Which cells of a sheet are the spectra, and which way they run. All other cells stay text."""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from moepcli.arrays import Floats, Integers, Mask
from moepcli.errors import InputError
from moepcli.io.cube import limits
from moepcli.io.cube.axes import ASSUMED, Axes
from moepcli.io.table.axis import (
    LABEL_NAME,
    SPECTRAL_NAME,
    Headings,
    is_counting,
    is_ordered,
    numbered_headings,
    stands_apart,
    unit_in,
)
from moepcli.io.table.numbers import may_be_thousands, read_number
from moepcli.io.table.sheet import SPACES, Sheet

IN_ROWS, IN_COLUMNS = "rb", "br"

_AXIS_COLUMNS = 4  # the spectral axis is looked for among this many numeric columns from the left
_STATISTIC = re.compile(r"(grand )?(totals?|sum|mean|average|median|std|stdev|sd)[.:]?", re.I)
_MOST_LISTED = 5


@dataclass(frozen=True)
class Layout:
    """`values` is spectra x bands, from where the sheet's `rows` cross its `columns`."""

    values: Floats
    rows: Integers
    columns: Integers
    axes: Axes
    header: list[str]
    wavelengths: Floats | None = None
    units: str | None = None
    warnings: list[str] = field(default_factory=list)


def find_layout(sheet: Sheet, asked: str | None) -> Layout:
    """`asked` is IN_ROWS or IN_COLUMNS, if the user has said how the spectra lie."""
    grid = _Grid(sheet)
    headings = numbered_headings(dict(enumerate(grid.header)))
    axis = _axis_column(grid, asked == IN_COLUMNS)
    axes = Axes(asked, "--axes") if asked else _direction(grid, headings, axis)
    rows, warnings = grid.rows, list[str]()
    wavelengths, units = None, None
    if axes.order == IN_ROWS:
        columns = _band_columns(grid, headings)
        if columns == headings.columns and headings.are_wavelengths:
            wavelengths, units = headings.values, unit_in(headings.affix) or unit_in(grid.header[0])
        rows = _without_statistics(grid, rows, columns[0], warnings)
    else:
        columns = grid.unlabelled([c for c in grid.numeric if axis is None or c > axis])
        if axis is not None:
            rows = rows[np.isfinite(grid.numbers[rows, axis])]
            if not is_counting(grid.numbers[rows, axis]):
                wavelengths, units = grid.numbers[rows, axis], unit_in(grid.header[axis])
    # A line with no number at all is a note or a blank, or a spectrum of which nothing is known.
    rows = rows[
        np.isfinite(grid.numbers[rows[:, None], columns]).any(1)
        | (wavelengths is not None and axes.order == IN_COLUMNS)
    ]
    _check_cells(grid, rows, columns, warnings)
    values = grid.numbers[rows[:, None], columns]
    values = values if axes.order == IN_ROWS else values.T.copy()
    return Layout(values, rows, np.array(columns), axes, grid.header, wavelengths, units, warnings)


class _Grid:
    """A sheet's cells as `numbers`, NaN where empty or text; its `header`; the `rows` below."""

    def __init__(self, sheet: Sheet) -> None:
        self.sheet = sheet
        self._parse()
        self.numeric = self._numeric_columns()
        self.header = [""] * self.width
        self.has_header = False
        first = self._find_header()
        repeated = sheet.records[first - 1].text if self.has_header else None
        below = [r for r in range(first, len(sheet.records)) if sheet.records[r].text != repeated]
        self.rows: Integers = np.array(below, int)
        if not np.isfinite(self.numbers[self.rows]).any():
            raise self.no_spectra()

    def no_spectra(self) -> InputError:
        return InputError(
            f"{self.sheet.path}: holds no table of numbers; give one spectrum a row or a column, "
            "parted by commas, semicolons, tabs or spaces"
        )

    def unlabelled(self, columns: list[int]) -> list[int]:
        """Without those that are named as labels or statistics, or that count the rows."""
        names = [self.header[column].strip() for column in columns]
        kept = [
            column
            for column, name in zip(columns, names, strict=True)
            if not (LABEL_NAME.fullmatch(name) or _STATISTIC.fullmatch(name))
            and not is_counting(self.numbers[self.rows, column])
        ]
        # An instrument may head every column "Sample".
        if not (kept := kept if 2 * len(kept) >= len(columns) else kept or columns):
            raise self.no_spectra()
        return kept

    def _parse(self) -> None:
        sheet, count = self.sheet, len(self.sheet.records)
        self.lengths = np.array([len(sheet.cells(row)) for row in range(count)], int)
        self.width = int(self.lengths.max(initial=0))
        shape = (count, self.width)
        if not self.width:
            raise self.no_spectra()
        limits.check_size(sheet.path, shape, 8, sheet.path.stat().st_size)
        limits.check_whole(sheet.path, "the table", shape, 8)
        self.numbers: Floats = np.full(shape, np.nan)
        self.is_text: Mask = np.zeros(shape, bool)
        for row in range(count):
            values = [read_number(cell, sheet.decimal) for cell in sheet.cells(row)]
            self.numbers[row, : len(values)] = np.array(values, float)
            if None in values:
                self.is_text[row, : len(values)] = [value is None for value in values]

    def _numeric_columns(self) -> list[int]:
        is_number = np.isfinite(self.numbers)
        counts = is_number.sum(1)
        if not counts.any():
            raise self.no_spectra()
        # Weighted by their numbers, the rows of the table outvote any amount of notes.
        votes: Counter[int] = Counter()
        for length, count in zip(self.lengths.tolist(), counts.tolist(), strict=True):
            votes[length] += count
        self.usual_length = votes.most_common(1)[0][0]
        body = (self.lengths == self.usual_length) & (counts > 0)
        found = np.flatnonzero(is_number[body].sum(0) > self.is_text[body].sum(0))
        if not len(found):
            raise self.no_spectra()
        return [int(column) for column in found]

    def _find_header(self) -> int:
        """Set the header, if there is one, and return the first row below it."""
        numbers, needed = self.numbers[:, self.numeric], len(self.numeric) / 2
        counts = np.isfinite(numbers).sum(1)
        if not (counts > needed).any():
            needed = counts.max() - 1
        first = int(np.argmax(counts > needed))
        has_names = self.is_text[first, self.numeric].any()
        labels = self._headings_of(first)
        is_axis = stands_apart(numbers[first], numbers[first + 1 :])
        # An index or a time in the first column does not share the order of the wavelengths.
        is_axis = is_axis or stands_apart(numbers[first, 1:], numbers[first + 1 :, 1:])
        above = [row for row in range(first) if self._is_header(row, needed)]
        if is_axis or (has_names and not above):
            self.header, self.has_header = self._aligned(first, labels), True
            return first + 1
        if not above:
            self._check_no_torn_header(first)
            return first
        numbered = [
            len(numbered_headings(dict(enumerate(self._headings_of(r)))).columns) for r in above
        ]
        row = above[int(np.argmax(numbered))]
        self.header, self.has_header = self._aligned(row, self._headings_of(row)), True
        return above[-1] + 1

    def _headings_of(self, row: int) -> list[str]:
        """NumPy and many instruments write the header as a comment."""
        cells = self.sheet.cells(row)
        if self.sheet.separator == SPACES and cells[:1] == ["#"] and len(cells) > self.usual_length:
            return cells[1:]
        return [cell.lstrip("# ") for cell in cells]

    def _is_header(self, row: int, needed: float) -> bool:
        cells = self._headings_of(row)
        fits = len(cells) >= self.usual_length - 1 or len(cells) > max(self.numeric)
        if self.sheet.separator == SPACES:  # any sentence has cells
            fits = 0 <= self.usual_length - len(cells) <= 1
        return fits and self.is_text[row, self.numeric].sum() > needed

    def _aligned(self, row: int, cells: list[str]) -> list[str]:
        """R leaves out the heading of the row names, and blanks cannot show an empty one."""
        lacking = self.usual_length - len(cells)
        if lacking > 0 and len(cells) <= max(self.numeric):
            if lacking > 1 and (self.sheet.separator != SPACES or lacking >= _AXIS_COLUMNS):
                raise self._torn(row)
            cells = [""] * lacking + cells
        return cells + [""] * (self.width - len(cells))

    def _check_no_torn_header(self, first: int) -> None:
        """Wavelengths above rows of another length are no title."""
        for row in range(first)[-1:]:
            headings = numbered_headings(dict(enumerate(self.sheet.cells(row))))
            if len(headings.columns) > _AXIS_COLUMNS and is_ordered(headings.values):
                raise self._torn(row)

    def _torn(self, row: int) -> InputError:
        return self.sheet.refusal(
            row,
            f"has {self.lengths[row]} headings, but the rows have {self.usual_length} cells; give "
            "each column a heading, and part the cells by semicolons if commas are decimal marks",
        )


def _axis_column(grid: _Grid, expected: bool) -> int | None:
    """The column that may hold the wavelengths of spectra that run downwards."""
    numbers, leading = grid.numbers[grid.rows], grid.numeric[:_AXIS_COLUMNS]
    named = [column for column in leading if _names_an_axis(grid.header[column])]
    named = [] if len(named) == len(leading) > 2 else named
    for column in sorted(named, key=lambda column: is_counting(numbers[:, column])):
        if is_ordered(numbers[:, column]):
            return column
        known = numbers[np.isfinite(numbers[:, column]), column]
        if len(grid.numeric) <= _AXIS_COLUMNS + 1 and 2 * len(np.unique(known)) <= len(known):
            raise InputError(
                f"{grid.sheet.path}: {grid.header[column][:40]!r} repeats itself, so the table has "
                "one value a row; pivot it to one spectrum a row or a column"
            )
        if expected:
            return column
    apart = [
        column
        for place, column in enumerate(leading[:2])
        if stands_apart(numbers[:, column], numbers[:, grid.numeric[place + 1 :]].T)
    ]
    return min(apart, key=lambda column: is_counting(numbers[:, column]), default=None)


def _names_an_axis(heading: str) -> bool:
    """`450 nm` heads one band, and `x (um)` a position."""
    is_one_band = re.search(r"\d", re.sub(r"-1|1/|2.?theta", "", heading, flags=re.IGNORECASE))
    is_label = LABEL_NAME.fullmatch(heading.strip()) and not re.search("wave|band", heading, re.I)
    return bool(SPECTRAL_NAME.search(heading)) and not (is_one_band or is_label)


def _direction(grid: _Grid, headings: Headings, axis: int | None) -> Axes:
    across = headings.are_wavelengths and 2 * len(headings.columns) >= len(grid.numeric)
    in_rows = Axes(IN_ROWS, "wavelengths" if across else ASSUMED)
    if axis is None:
        return in_rows
    name, counts = grid.header[axis].strip(), is_counting(grid.numbers[grid.rows, axis])
    if _names_an_axis(name) and not (counts and across):
        return Axes(IN_COLUMNS, "wavelengths")
    if counts or axis in headings.columns[:1] * across:
        return in_rows
    if LABEL_NAME.fullmatch(name) and (across or name.lower() != "x"):
        return in_rows
    if not across:
        return Axes(IN_COLUMNS, "wavelengths")
    if SPECTRAL_NAME.search(headings.affix):
        return in_rows
    raise InputError(
        f"{grid.sheet.path}: both the header and column {axis + 1} could be the wavelengths; give "
        f"--axes {IN_ROWS} for one spectrum a row, or --axes {IN_COLUMNS} for one a column"
    )


def _band_columns(grid: _Grid, headings: Headings) -> list[int]:
    """Those with numbered headings, if they are most, which spares a pH or a class."""
    if len(headings.columns) > 1 and 2 * len(headings.columns) >= len(grid.numeric):
        return headings.columns
    return grid.unlabelled(grid.numeric)


def _without_statistics(grid: _Grid, rows: Integers, labels: int, warnings: list[str]) -> Integers:
    """The last rows are no spectra if their `labels` first cells call them a total or a mean."""
    for row in rows[-_MOST_LISTED:]:
        for cell in grid.sheet.cells(row)[:labels]:
            if _STATISTIC.fullmatch(cell.strip()):
                warnings.append(f"the row {cell.strip()!r} is no spectrum and is left as it is")
                rows = rows[rows != row]
    return rows


def _check_cells(grid: _Grid, rows: Integers, columns: list[int], warnings: list[str]) -> None:
    sheet = grid.sheet
    if not len(rows):
        raise grid.no_spectra()
    beyond = (np.isfinite(grid.numbers) | grid.is_text)[
        rows, max(grid.usual_length, columns[-1] + 1) :
    ]
    headed = any(grid.header[grid.usual_length :])
    short = rows[grid.lengths[rows] <= columns[-1]]
    odd = [*([] if headed else rows[beyond.any(1)]), *(short if sheet.separator == SPACES else [])]
    for row in odd:
        raise sheet.refusal(
            row,
            f"has {grid.lengths[row]} cells where the others have {grid.usual_length}; "
            "put a label that holds the separator in quotes, and write NaN for what is missing",
        )
    for place, column in np.argwhere(grid.is_text[rows[:, None], columns])[:1]:
        cell = sheet.cells(rows[place])[columns[column]]
        raise sheet.refusal(
            rows[place],
            f"has {cell[:40]!r} in column {columns[column] + 1}, which is not a number with the "
            f"decimal mark {sheet.decimal!r}; correct it, or leave the cell empty",
        )
    if sheet.separator != "," or sheet.decimal == ",":
        chosen = set(columns)
        cells = (c for row in rows for i, c in enumerate(sheet.cells(row)) if i in chosen)
        if doubtful := may_be_thousands(cells, sheet.decimal):
            raise InputError(
                f"{sheet.path}: the mark in {doubtful!r} may part decimals or "
                "thousands; save the table with no mark between thousands, or with more decimals"
            )
    if len(short):
        lines = ", ".join(str(sheet.records[row].line) for row in short[:_MOST_LISTED])
        warnings.append(f"rows that end early (line {lines}) are taken to lack their last values")
