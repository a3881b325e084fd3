"""Whether a row or a column of a table is its spectral axis."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from moepcli.arrays import Floats
from moepcli.io.cube.vocabulary import split_unit
from moepcli.io.table.numbers import read_number

SPECTRAL_NAME = re.compile(
    r"wave|wellen|lambda|\u03bb|raman.?shift|chemical.?shift|energy|freq|m/z|2.?theta|cm.?-1|1/cm"
    r"|(?<![a-z])(wv?l|wn|[nu\u00b5\u03bc]m|k?ev|ppm|shift|bands?|channels?)(?![a-z])",
    re.IGNORECASE,
)
LABEL_NAME = re.compile(
    r"([a-z]+[ _.-])?(id|no|nr|number|index|name|label|class|group|sample|spectrum|scan|time|date"
    r"|x|y|z|row|col|column|lat|latitude|lon|longitude|depth|replicate|unnamed: 0)"
    r"([ _.-]?(id|no|nr|name))?\.?( ?[(\[].*[)\]])?",
    re.IGNORECASE,
)
STATISTIC_NAME = re.compile(r"(grand )?(totals?|sum|mean|average|median|std|stdev|sd)[.:]?", re.I)
_NUMBERED = re.compile(r"(\D{0,40}?)(\d+(?:[.,]\d+)?)(\D{0,20}(?:-1[)\]]?)?)")
_NOT_A_WAVELENGTH = re.compile(r"sample|spec|scan|rep|leaf|pixel|point|^s[ _]?$", re.IGNORECASE)
_WAVENUMBERS = re.compile(r"cm.?-1|1/cm|cm\u207b\u00b9", re.IGNORECASE)
_ORDERED_SHARE = 0.95  # the ranges of two detectors may overlap


@dataclass(frozen=True)
class Headings:
    """The numbers that head some `columns`, and the text that they share, as in `450 nm`."""

    columns: list[int]
    values: Floats
    affix: str = ""

    @property
    def are_wavelengths(self) -> bool:
        plausible = not _NOT_A_WAVELENGTH.search(self.affix)
        return plausible and is_ordered(self.values) and not is_counting(self.values)


def numbered_headings(cells: Mapping[int, str]) -> Headings:
    """The largest family of headings that differ in a number alone."""
    families: dict[str, dict[int, float]] = defaultdict(dict)
    for column, cell in cells.items():
        cell = cell.strip().removeprefix("'")
        # A spreadsheet leaves headings as they were typed, so their decimal mark is their own.
        value = read_number(cell, ",") if "," in cell and "." not in cell else None
        value = read_number(cell, ".") if value is None else value
        if value is not None and np.isfinite(value):
            families[""][column] = value
        elif match := _NUMBERED.fullmatch(cell):
            families[match[1] + match[3]][column] = float(match[2].replace(",", "."))
    affix = max(families, key=lambda key: len(families[key]), default="")
    return Headings([*families[affix]], np.array([*families[affix].values()]), affix)


def is_ordered(values: Floats) -> bool:
    """Whether they rise or fall throughout. A map's x does too, but starts again on each line."""
    known = values[np.isfinite(values)]
    steps = np.diff(known)
    if not len(steps) or 2 * len(np.unique(known)) <= len(known):
        return False
    return bool(max(np.mean(steps > 0), np.mean(steps < 0)) >= _ORDERED_SHARE)


def is_counting(values: Floats) -> bool:
    """Whether they run 0, 1, 2 or 1, 2, 3, as an index does."""
    values = values[np.isfinite(values)]
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def stands_apart(line: Floats, others: Floats) -> bool:
    """Whether an ordered line is an axis, and not one more of the `others`, which may rise too."""
    if not is_ordered(line) or not len(others):
        return False
    known, others = line[np.isfinite(line)], others[:: max(len(others) // 50, 1)]
    steps = np.diff(known)
    if len(steps) > 1 and np.allclose(steps, steps[0], rtol=1e-6, atol=0):
        return True
    ordered = float(np.mean([is_ordered(other) for other in others]))
    # Of a few noisy values, some lines are in order by chance.
    if len(known) >= 8 and ordered < 0.1:
        return True
    low, high = np.fmin.reduce(others, None), np.fmax.reduce(others, None)
    middle = np.median(known)
    return bool(middle > high + (high - low) or middle < low - (high - low))


def unit_in(text: str) -> str | None:
    return "cm-1" if _WAVENUMBERS.search(text) else split_unit(text)[1]
