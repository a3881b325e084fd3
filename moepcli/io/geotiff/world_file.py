"""World files under the names that GDAL does not derive from the one name it knows an input by."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from moepcli.io.cube.metadata import decode_text, parse_numbers
from moepcli.io.place import Place
from moepcli.io.sidecars import world_file_suffixes

_MOST_BYTES = 4096


def with_world_file(place: Place, path: Path, beside: Sequence[Path], warnings: list[str]) -> Place:
    """`place`, on the grid of the raster's world file if it has none of its own."""
    if place.transform or place.gcps:
        return place
    for file in (file for file in beside if file.suffix.lower() in world_file_suffixes(path)):
        with file.open("rb") as stream:
            text = decode_text(stream.read(_MOST_BYTES))
        if transform := _transform(text):
            return replace(place, transform=transform)
        warnings.append(f"{file.name} is no world file of six numbers, so its map grid is not used")
    return place


def _transform(text: str) -> tuple[float, ...] | None:
    """A world file gives the centre of the first pixel, where GDAL's transform gives its corner."""
    numbers = parse_numbers(text.replace(",", ".").split()[:6])
    if numbers is None or len(numbers) < 6 or not all(map(math.isfinite, numbers)):
        return None
    x_per_col, y_per_col, x_per_row, y_per_row, x, y = numbers.tolist()
    if x_per_col * y_per_row == x_per_row * y_per_col:
        return None
    left, top = x - (x_per_col + x_per_row) / 2, y - (y_per_col + y_per_row) / 2
    return left, x_per_col, x_per_row, top, y_per_col, y_per_row
