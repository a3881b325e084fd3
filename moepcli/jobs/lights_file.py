"""`--lights`: a row for each photograph, with x, y, z, and perhaps its name and a strength."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path, PureWindowsPath

import numpy as np

from moepcli.errors import InputError
from moepcli.io.table.numbers import read_number
from moepcli.io.table.sheet import Sheet, read_sheet, separator_of, split
from moepcli.tasks.faces.normals import Lamps

_MOST_BYTES = 1 << 24
_HEADINGS = {
    **{axis: rf"(l|dir|direction|light)?{axis}" for axis in "xyz"},
    "strength": r"strength|intensity|power|brightness",
    "name": r"(file|image|photo|photograph|picture)(name)?|name",
}

Light = tuple[str, list[float]]
"""A photograph's name, which may be empty, and x, y, z and the strength."""


def read_lights(path: Path, count: int, names: Sequence[str] = ()) -> Lamps:
    """The lights of `count` photographs: by their `names` if the file has those, else in order."""
    if path.stat().st_size > _MOST_BYTES:
        raise InputError(f"{path}: is too large for a list of lights; check the path")
    lights = list(_lights(read_sheet(path, comment="#")))
    try:
        return Lamps.of(np.reshape(_in_order(lights, names), (-1, 4)), count)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _lights(sheet: Sheet) -> Iterator[Light]:
    rows = {index: cells for index in range(len(sheet.records)) if (cells := _cells(sheet, index))}
    header = next((index for index, cells in rows.items() if _columns(cells)), None)
    first = next(iter(rows.values()), [])
    is_counted = len(first) == 1 and first[0].isdecimal()  # RTI's .lp starts with the count
    if header is not None or is_counted:
        start = min(rows) if header is None else header
        columns = _columns(rows[start])
        rows = {index: cells for index, cells in rows.items() if index > start}
    else:
        columns = {}
    has_begun = False
    for index, cells in rows.items():
        numbers = [read_number(cell, sheet.decimal) for cell in cells]
        if _columns(cells) or (not has_begun and all(number is None for number in numbers)):
            continue  # a title, or the header again
        has_begun = True
        if columns:
            name, values = _by_heading(cells, numbers, columns)
        else:
            texts = max((i + 1 for i, number in enumerate(numbers) if number is None), default=0)
            texts = max(len(cells) - 3, texts) if is_counted else texts
            texts *= is_counted or numbers[0] is None  # a name, and not a slip among the numbers
            name, values = " ".join(cells[:texts]), numbers[texts:]
        known = [value for value in values if value is not None and not math.isnan(value)]
        if len(known) != len(values) or len(known) not in (3, 4):
            raise sheet.refusal(
                index,
                "is not three or four numbers; write x, y, z and an optional strength, and start "
                "a comment with #",
            )
        yield name, [*known, 1.0][:4]


def _cells(sheet: Sheet, index: int) -> list[str]:
    """In a list that was typed, each line may have a separator of its own."""
    text, cells = sheet.records[index].text, sheet.cells(index)
    if len(cells) < 3:
        cells = (
            max(split(text, separator_of([text])), text.split(), cells, key=len)
            if text.strip(",;| \t")
            else []
        )
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _columns(cells: list[str]) -> dict[str, int]:
    """The place of each known column, if this row is a header."""
    words = [re.sub(r"[\W_]", "", cell.lower()) for cell in cells]
    found = {
        name: place
        for name, spellings in _HEADINGS.items()
        for place, word in enumerate(words)
        if re.fullmatch(spellings, word)
    }
    if words[:3] == ["x", "y", "z"] and len(words) <= 4 and "name" not in found:
        found["strength"] = 3  # whatever it is called
    return found if {"x", "y", "z"} <= found.keys() else {}


def _by_heading(
    cells: list[str], numbers: list[float | None], columns: dict[str, int]
) -> tuple[str, list[float | None]]:
    present = {name: place for name, place in columns.items() if place < len(cells)}
    values = [numbers[present[axis]] if axis in present else None for axis in "xyz"]
    if "strength" in present and cells[present["strength"]]:
        values.append(numbers[present["strength"]])
    return cells[present["name"]] if "name" in present else "", values


def _in_order(lights: list[Light], names: Sequence[str]) -> list[list[float]]:
    """A file may name a photograph with its suffix, or with its path on another machine."""
    by_name: dict[str, list[float]] = {}
    wanted = [name.casefold() for name in names]
    for name, light in lights:
        file = PureWindowsPath(name.casefold())
        key = file.name if file.name in wanted else file.stem
        if key in wanted and by_name.setdefault(key, light) is not light:
            raise InputError(f"there are two lights for {name!r}; give one")
    if not by_name:
        return [light for _, light in lights]
    for name in (name for name in names if name.casefold() not in by_name):
        raise InputError(f"there is no light for {name!r}; name every photograph, or none")
    return [by_name[name] for name in wanted]
