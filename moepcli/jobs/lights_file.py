"""`--lights`: a line for each photograph, with x, y, z and an optional strength."""

import codecs
from pathlib import Path

import numpy as np

from moepcli.errors import InputError
from moepcli.tasks.faces.normals import Lamps

_MOST_BYTES = 1 << 24


def read_lights(path: Path, count: int) -> Lamps:
    """Spaces or commas part the numbers. Blank lines and what follows a # are passed over."""
    with path.open("rb") as file:
        content = file.read(_MOST_BYTES)
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    lines = content.decode("utf-16" if is_wide else "utf-8-sig", "replace").splitlines()
    rows = []
    for number, line in enumerate(lines, 1):
        if not (text := line.partition("#")[0].strip()):
            continue
        try:
            row = [float(word) for word in text.split("," if "," in text else None)]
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
