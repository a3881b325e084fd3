"""Delimited text as rows of cells, whichever encoding, separator and decimal mark it has."""

import codecs
import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from moepcli.errors import InputError
from moepcli.io.table.numbers import decimal_mark, possible_marks

MOST_BYTES = 1 << 30
SPACES = " "
"""The separator that stands for any run of blanks."""

_SEPARATORS = ("\t", ";", "|", ",", SPACES)
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 60, 4000
# Labels with spaces in them give a few more numbers when they are split; so most is not all.
_ENOUGH_NUMBERS = 0.6
_TORN_NUMBERS = re.compile(r"\d+\s+[-+]?\d+")  # as "1,5 2,5" leaves when it is split at commas
_NEWLINE = re.compile(r"\r\n|\n|\r")
_HINT = re.compile(r'"?sep=(.)"?\W*', re.IGNORECASE)  # Excel's first line


@dataclass(frozen=True)
class Record:
    """A row as it is written, and the number of its first line."""

    line: int
    text: str


@dataclass(frozen=True)
class Sheet:
    """The records are kept as text and split on demand, which takes a tenth of the memory."""

    path: Path
    records: list[Record]
    encoding: str
    newline: str
    separator: str
    decimal: str

    def cells(self, index: int) -> list[str]:
        return split(self.records[index].text, self.separator)

    def refusal(self, index: int, cause: str) -> InputError:
        return InputError(f"{self.path}: line {self.records[index].line} {cause}")


def read_sheet(path: Path, *, comment: str | None = None) -> Sheet:
    """What follows `comment` on a line is dropped."""
    text, encoding = _decoded(path)
    lines = _NEWLINE.split(text.rstrip("\x1a"))
    if not lines[-1]:
        lines.pop()
    if comment:
        lines = [line.partition(comment)[0] for line in lines]
    filled = [line for line in lines if line.strip()]
    step = max(len(filled) // _SAMPLE_LINES, 1)
    sample = [line[:_SAMPLE_CHARACTERS] for line in filled[::-step]]
    hint = _HINT.fullmatch(lines[0]) if lines else None
    separator = hint[1] if hint and hint[1] in _SEPARATORS else separator_of(sample)
    # The last cell of a line that was cut short may be half a number.
    whole = (
        split(line, separator)[: -1 if len(line) == _SAMPLE_CHARACTERS else None] for line in sample
    )
    decimal = decimal_mark(cell for cells in whole for cell in cells)
    newline = found[0] if (found := _NEWLINE.search(text)) else "\n"
    return Sheet(path, [*_records(path, lines, separator)], encoding, newline, separator, decimal)


def split(text: str, separator: str) -> list[str]:
    if '"' not in text:
        return text.split(None if separator == SPACES else separator)
    if separator == SPACES:
        text = text.replace("\t", " ").strip()
    try:
        return next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # a cell past the module's limit, which is no number anyway
        return [text]


def separator_of(lines: Sequence[str]) -> str:
    """The first of the usual separators that parts these lines into numbers."""

    def numbers(separator: str) -> int:
        rows = [cells for line in lines if len(cells := split(line, separator)) > 1]
        cells = [cell.strip() for row in rows for cell in row]
        torn = sum(bool(_TORN_NUMBERS.fullmatch(cell)) for cell in cells) * (separator == ",")
        return sum(bool(possible_marks(cell)) for cell in cells) - 2 * torn

    counts = {separator: numbers(separator) for separator in _SEPARATORS}
    enough = max(_ENOUGH_NUMBERS * max(counts.values()), 1)
    return next((separator for separator, count in counts.items() if count >= enough), ",")


def _decoded(path: Path) -> tuple[str, str]:
    """Latin-1 takes any bytes and gives them back, so labels survive in every 8-bit encoding."""
    if (size := path.stat().st_size) > MOST_BYTES:
        raise InputError(
            f"{path}: {size:,} bytes are past the size limit of {MOST_BYTES >> 30} GiB for a table "
            "in text; save it as a 2-D NPY"
        )
    raw = path.read_bytes()
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", "replace"), "utf-16"
    if b"\0" in raw:
        raise InputError(f"{path}: holds zero bytes, so it is not plain text; save it as UTF-8 CSV")
    encoding = "utf-8-sig" if raw.startswith(codecs.BOM_UTF8) else "utf-8"
    try:
        return raw.decode(encoding), encoding
    except UnicodeDecodeError:
        return raw.removeprefix(codecs.BOM_UTF8).decode("latin-1"), "latin-1"


def _records(path: Path, lines: list[str], separator: str) -> Iterator[Record]:
    """A quoted cell may run over several lines."""
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    if not any('"' in line for line in lines):
        yield from (Record(number, line) for number, line in enumerate(lines, 1))
        return
    start = 0
    try:
        for cells in reader:
            if cells and cells[-1].endswith("\n") and reader.line_num == len(lines) > start + 1:
                raise csv.Error
            yield Record(start + 1, "\n".join(lines[start : reader.line_num]))
            start = reader.line_num
    except csv.Error:
        raise InputError(
            f"{path}: line {start + 1} opens a quotation mark that is never closed; close it"
        ) from None
