"""Which cells of a sheet are the spectra, and which way they run. All other cells stay text."""

import re
from dataclasses import dataclass, replace

import numpy as np

from moepcli.arrays import Floats, Integers
from moepcli.errors import InputError
from moepcli.io.cube.axes import ASSUMED, Axes
from moepcli.io.table.axis import (
    LABEL_NAME,
    SPECTRAL_NAME,
    STATISTIC_NAME,
    Headings,
    is_counting,
    is_ordered,
    numbered_headings,
    stands_apart,
    unit_in,
)
from moepcli.io.table.grid import Grid
from moepcli.io.table.sheet import Sheet

IN_ROWS, IN_COLUMNS = "rb", "br"

_AXIS_COLUMNS = 4  # the spectral axis is looked for among this many numeric columns from the left
_MOST_LISTED = 5


@dataclass(frozen=True)
class Layout:
    """`values` is spectra x bands, from where the sheet's `rows` cross its `columns`."""

    values: Floats
    rows: Integers
    columns: Integers
    axes: Axes
    header: list[str]
    warnings: list[str]
    wavelengths: Floats | None = None
    units: str | None = None


def find_layout(sheet: Sheet, asked: str | None) -> Layout:
    """`asked` is IN_ROWS or IN_COLUMNS, if the user has said how the spectra lie."""
    grid = Grid(sheet)
    headings = numbered_headings(dict(enumerate(grid.header)))
    across = headings.are_wavelengths and 2 * len(headings.columns) >= len(grid.numeric)
    axis = None if asked == IN_ROWS else _axis_column(grid, across, asked == IN_COLUMNS)
    axes = Axes(asked, "--axes") if asked else _direction(grid, headings, across, axis)
    if axes.order == IN_ROWS:
        return _in_rows(grid, headings, axes)
    return _in_columns(grid, axis, axes)


def _in_rows(grid: Grid, headings: Headings, axes: Axes) -> Layout:
    columns, warnings = _band_columns(grid, headings), list[str]()
    rows = grid.with_numbers(_without_statistics(grid, grid.rows, columns[0], warnings), columns)
    values = grid.values(rows, columns, warnings)
    spared = [c for c in sorted({*grid.numeric} - {*columns}) if not grid.is_label(c)]
    _warn_of_columns(grid, spared, "numbers but no band's heading", warnings)
    layout = Layout(values, rows, np.array(columns), axes, grid.header, warnings)
    if columns != headings.columns or not headings.are_wavelengths:
        return layout
    units = unit_in(headings.affix) or unit_in(grid.header[0])
    return replace(layout, wavelengths=headings.values, units=units)


def _in_columns(grid: Grid, axis: int | None, axes: Axes) -> Layout:
    warnings: list[str] = []
    columns = grid.unlabelled(grid.numeric if axis is None else _beside_axis(grid, axis))
    rows = grid.with_numbers(grid.rows, columns)
    if axis is not None:
        for row in rows[np.isnan(grid.numbers[rows, axis])][:_MOST_LISTED]:
            line = grid.sheet.records[row].line
            warnings.append(f"line {line} has no wavelength and is left as it is")
        rows = grid.with_numbers(grid.rows, [axis])
    values = grid.values(rows, columns, warnings).T.copy()
    texts = np.flatnonzero(grid.is_text[rows].any(0)).tolist()
    _warn_of_columns(grid, [c for c in texts if not grid.is_label(c)], "text", warnings)
    layout = Layout(values, rows, np.array(columns), axes, grid.header, warnings)
    if axis is None or is_counting(grid.numbers[rows, axis]):
        return layout
    return replace(layout, wavelengths=grid.numbers[rows, axis], units=unit_in(grid.header[axis]))


def _beside_axis(grid: Grid, axis: int) -> list[int]:
    """The other numeric columns. Some instruments repeat the axis before each spectrum."""
    numbers = grid.numbers[grid.rows]
    twins = [c for c in _named_axes(grid) if c > axis and is_ordered(numbers[:, c])]
    for twin in (c for c in twins if grid.header[c] == grid.header[axis]):
        if not np.allclose(numbers[:, twin], numbers[:, axis], rtol=1e-4, equal_nan=True):
            raise InputError(
                f"{grid.sheet.path}: columns {axis + 1} and {twin + 1} hold different wavelengths; "
                "resample the spectra to one list of them"
            )
    return [
        c
        for c in grid.numeric
        if c not in (axis, *twins) and (c > axis or not is_counting(numbers[:, c]))
    ]


def _warn_of_columns(grid: Grid, columns: list[int], content: str, warnings: list[str]) -> None:
    if names := [repr(grid.header[c][:30]) if grid.header[c] else str(c + 1) for c in columns]:
        warnings.append(
            f"left as they are, holding {content}: columns {', '.join(names[:_MOST_LISTED])}"
        )


def _named_axes(grid: Grid) -> list[int]:
    named = [column for column in grid.numeric if _names_an_axis(grid.header[column])]
    return named if 2 * len(named) <= len(grid.numeric) + 1 else []


def _axis_column(grid: Grid, across: bool, expected: bool) -> int | None:
    """The column that may hold the wavelengths of spectra that run downwards.

    `across` says that the header may hold them instead.
    """
    numbers, leading = grid.numbers[grid.rows], grid.numeric[:_AXIS_COLUMNS]
    named = [column for column in _named_axes(grid) if column in leading or not across]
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


def _direction(grid: Grid, headings: Headings, across: bool, axis: int | None) -> Axes:
    in_rows = Axes(IN_ROWS, "wavelengths" if across else ASSUMED)
    if axis is None:
        return in_rows
    name, counts = grid.header[axis].strip(), is_counting(grid.numbers[grid.rows, axis])
    if _names_an_axis(name) and not (across and (counts or axis > 0)):
        return Axes(IN_COLUMNS, "wavelengths")
    if counts or axis in headings.columns[:1] * across:
        return in_rows
    if LABEL_NAME.fullmatch(name) and (name.lower() != "x" or (across and not headings.affix)):
        return in_rows
    if not across:
        return Axes(IN_COLUMNS, "wavelengths")
    if SPECTRAL_NAME.search(headings.affix) or headings.affix == "X":
        return in_rows
    raise InputError(
        f"{grid.sheet.path}: both the header and column {axis + 1} could be the wavelengths; give "
        f"--axes {IN_ROWS} for one spectrum a row, or --axes {IN_COLUMNS} for one a column"
    )


def _band_columns(grid: Grid, headings: Headings) -> list[int]:
    """Those with numbered headings, if they are most, which spares a pH or a class."""
    if len(headings.columns) > 1 and 2 * len(headings.columns) >= len(grid.numeric):
        return headings.columns
    return grid.unlabelled(grid.numeric)


def _without_statistics(grid: Grid, rows: Integers, labels: int, warnings: list[str]) -> Integers:
    """The last rows are no spectra if their `labels` first cells call them a total or a mean."""
    for row in rows[-_MOST_LISTED:]:
        for cell in grid.sheet.cells(row)[:labels]:
            if STATISTIC_NAME.fullmatch(cell.strip()):
                warnings.append(f"the row {cell.strip()!r} is no spectrum and is left as it is")
                rows = rows[rows != row]
    return rows
