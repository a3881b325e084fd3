"""Numbers as spreadsheets and instruments spell them."""

import math
import re
import unicodedata
from collections.abc import Iterable

_MISSING = re.compile(
    r"|n/?a|-?nan|null|none|nd|n\.[ad]\.|[-\u2013\u2014?.]|--+|#[A-Z/0]+[!?]?", re.I
)
_GAPS = " '\u2019"  # between thousands, beside whichever mark is not the decimal one
_EXPONENT = r"(?:[eEdD][-+]?\d+)?"


def _grammar(decimal: str, other: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}([{other}{_GAPS}])\d{{3}}(?:\1\d{{3}})*"
    return re.compile(
        rf"[-+\u2212]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+){_EXPONENT}", re.ASCII
    )


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_PLAIN = {
    decimal: str.maketrans(f"{decimal}\u2212dD", ".-ee", other + _GAPS)
    for decimal, other in (".,", ",.")
}


def read_number(cell: str, decimal: str) -> float | None:
    """The cell's value, NaN if it says that there is none, or None if it is text.

    >>> read_number("1.234,5", ","), read_number("n/a", "."), read_number("leaf 7", ".")
    (1234.5, nan, None)
    """
    if "_" not in cell and (decimal == "." or "." not in cell):
        try:
            value = float(cell if decimal == "." else cell.replace(",", "."))
        except ValueError:
            pass
        else:
            return value if math.isfinite(value) else math.nan
    cell = _narrow(cell)
    if _GRAMMARS[decimal].fullmatch(cell):
        value = float(cell.translate(_PLAIN[decimal]))
        return value if math.isfinite(value) else math.nan
    return math.nan if _MISSING.fullmatch(cell) else None


def _narrow(cell: str) -> str:
    """With East Asian full-width digits as plain ones."""
    return unicodedata.normalize("NFKC", cell).strip()


def possible_marks(cell: str) -> str:
    """The decimal marks under which the cell is a number: both for `12`, and for `1,234`."""
    return "".join(mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(_narrow(cell)))


def decimal_mark(cells: Iterable[str]) -> str:
    """The mark that most cells demand; where none does, the one that they show."""
    demanded, shown = {".": 0, ",": 0}, {".": 0, ",": 0}
    for cell in cells:
        marks = possible_marks(cell)
        if len(marks) == 1:
            demanded[marks] += 1
        for mark in marks:
            shown[mark] += mark in cell
    votes = demanded if any(demanded.values()) else shown
    return "," if votes[","] > votes["."] else "."


def may_be_thousands(cells: Iterable[str], decimal: str) -> str | None:
    """A cell such as `1,234`, if no cell settles its mark, and whole numbers stand among such
    cells or the mark is not the one that the headings use."""
    doubtful, is_mixed = None, False
    for cell in cells:
        marks = possible_marks(cell)
        if len(marks) == 1:
            return None
        if marks and ("." in cell or "," in cell):
            doubtful = doubtful or cell.strip()
        is_mixed = is_mixed or bool(marks and decimal not in cell)
    return doubtful if is_mixed else None
