"""`--lights`: a line for each photograph, with x, y, z and an optional strength."""

from pathlib import Path

import numpy as np

from moepcli.errors import InputError
from moepcli.io.cube.metadata import decode_text
from moepcli.tasks.faces.normals import Lamps

_MOST_BYTES = 1 << 24


def read_lights(path: Path, count: int) -> Lamps:
    """Blank lines, what follows a #, and a line that names the columns are passed over."""
    with path.open("rb") as file:
        lines = decode_text(file.read(_MOST_BYTES)).splitlines()
    rows = []
    for number, line in enumerate(lines, 1):
        words = _words(line.partition("#")[0])
        if not words or [word.lower() for word in words[:3]] == ["x", "y", "z"]:
            continue
        try:
            row = [float(word) for word in words]
        except ValueError:
            row = []
        if len(row) not in (3, 4):
            raise InputError(
                f"{path}: line {number} is not three or four numbers; write x, y, z and an "
                "optional strength, and start a comment with #"
            )
        rows.append([*row, 1.0][:4])
    try:
        return Lamps.of(np.reshape(rows, (-1, 4)), count)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _words(line: str) -> list[str]:
    """Parted by semicolons, commas or spaces. Beside semicolons a comma is a decimal point."""
    line = line.replace(",", ".").replace(";", ",") if ";" in line else line
    line = line.replace('"', "").strip().rstrip(", ")
    return [word.strip() for word in line.split("," if "," in line else None)]
