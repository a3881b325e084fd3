"""A sheet's cells as numbers, and its header among the titles and notes above them."""

from collections import Counter

import numpy as np

from moepcli.arrays import Floats, Integers, Mask
from moepcli.errors import InputError
from moepcli.io.cube import limits
from moepcli.io.table.axis import (
    LABEL_NAME,
    STATISTIC_NAME,
    is_counting,
    is_ordered,
    numbered_headings,
    stands_apart,
)
from moepcli.io.table.numbers import may_be_thousands, read_number
from moepcli.io.table.sheet import SPACES, Sheet

_MOST_LABELS = 4  # columns before the first value that may lack a heading
_MOST_LISTED = 5
_MOST_RAGGED = 8  # times the cells that are there, which a table padded to its longest row may have


class Grid:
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

    def is_label(self, column: int) -> bool:
        """Whether it is named as a label or a statistic, or counts the rows."""
        name = self.header[column].strip()
        is_named = LABEL_NAME.fullmatch(name) or STATISTIC_NAME.fullmatch(name)
        return bool(is_named) or is_counting(self.numbers[self.rows, column])

    def with_numbers(self, rows: Integers, columns: list[int]) -> Integers:
        """A row with none in these columns is a note, a blank, or a spectrum that is not known."""
        return np.asarray(rows[np.isfinite(self.numbers[rows[:, None], columns]).any(1)])

    def values(self, rows: Integers, columns: list[int], warnings: list[str]) -> Floats:
        """Where these cross. A cell that leaves a doubt is refused."""
        self._check_cells(rows, columns, warnings)
        return self.numbers[rows[:, None], columns]

    def unlabelled(self, columns: list[int]) -> list[int]:
        kept = [column for column in columns if not self.is_label(column)]
        if not columns:
            raise self.no_spectra()
        return kept or columns  # an instrument may head every column "Sample"

    def _parse(self) -> None:
        sheet, count = self.sheet, len(self.sheet.records)
        self.lengths = np.array([len(sheet.cells(row)) for row in range(count)], int)
        self.width = int(self.lengths.max(initial=0))
        shape = (count, self.width)
        if not self.width:
            raise self.no_spectra()
        if count * self.width > _MOST_RAGGED * int(self.lengths.sum()) + (1 << 20):
            raise sheet.refusal(
                int(self.lengths.argmax()),
                f"has {self.width:,} cells, and most lines far fewer; give each row the same",
            )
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
        if is_axis or (not above and (has_names or self._heads_labels(first))):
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

    def _heads_labels(self, row: int) -> bool:
        """Whether it has a word such as `sample` above a column of other labels."""
        below = self.sheet.cells(min(row + 1, len(self.sheet.records) - 1))
        pairs = zip(self._headings_of(row), below, strict=False)
        return any(
            len(cell) > 1 and LABEL_NAME.fullmatch(cell.strip()) and not LABEL_NAME.fullmatch(under)
            for cell, under in pairs
        )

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
            if lacking > 1 and (self.sheet.separator != SPACES or lacking >= _MOST_LABELS):
                raise self._torn(row)
            cells = [""] * lacking + cells
        return cells + [""] * (self.width - len(cells))

    def _check_no_torn_header(self, first: int) -> None:
        """Wavelengths above rows of another length are no title."""
        for row in range(first)[-1:]:
            headings = numbered_headings(dict(enumerate(self.sheet.cells(row))))
            if len(headings.columns) > _MOST_LABELS and is_ordered(headings.values):
                raise self._torn(row)

    def _torn(self, row: int) -> InputError:
        return self.sheet.refusal(
            row,
            f"has {self.lengths[row]} headings, but the rows have {self.usual_length} cells; give "
            "each column a heading, and part the cells by semicolons if commas are decimal marks",
        )

    def _check_cells(self, rows: Integers, columns: list[int], warnings: list[str]) -> None:
        sheet = self.sheet
        if not len(rows):
            raise self.no_spectra()
        beyond = (np.isfinite(self.numbers) | self.is_text)[
            rows, max(self.usual_length, columns[-1] + 1) :
        ]
        headed = any(self.header[self.usual_length :])
        short = rows[self.lengths[rows] <= columns[-1]]
        odd = [
            *([] if headed else rows[beyond.any(1)]),
            *(short if sheet.separator == SPACES else []),
        ]
        for row in odd:
            raise sheet.refusal(
                row,
                f"has {self.lengths[row]} cells where the others have {self.usual_length}; "
                "put a label that holds the separator in quotes, and write NaN for what is missing",
            )
        for place, column in np.argwhere(self.is_text[rows[:, None], columns])[:1]:
            cell = sheet.cells(rows[place])[columns[column]]
            raise sheet.refusal(
                rows[place],
                f"has {cell[:40]!r} in column {columns[column] + 1}, which is not a number with "
                f"the decimal mark {sheet.decimal!r}; correct it, or leave the cell empty",
            )
        if sheet.separator != "," or sheet.decimal == ",":
            chosen = set(columns)
            cells = (c for row in rows for i, c in enumerate(sheet.cells(row)) if i in chosen)
            if doubtful := may_be_thousands(cells, sheet.decimal):
                raise InputError(
                    f"{sheet.path}: the mark in {doubtful!r} may part decimals or "
                    "thousands; save the table with no mark between thousands, or more decimals"
                )
        if len(short):
            lines = ", ".join(str(sheet.records[row].line) for row in short[:_MOST_LISTED])
            warnings.append(
                f"rows that end early (line {lines}) are taken to lack their last values"
            )
