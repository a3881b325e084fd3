"""One page of a TIFF as a file of its own, by changing the two offsets that chain it to the rest.

GDAL's own way to open a page takes only a real path, beside which it would look for sidecars.
"""

import os
import struct
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Directories:
    """For each directory, the bytes by position that leave only it.

    `is_cut` says that the last one leads past the end of the file, which GDAL passes over.
    """

    patches: list[dict[int, bytes]]
    is_cut: bool


def read_directories(path: Path) -> Directories:
    patches: dict[int, dict[int, bytes]] = {}
    with path.open("rb") as file:
        start, size = file.read(4), os.fstat(file.fileno()).st_size
        order, big = "<" if start.startswith(b"II") else ">", b"+" in start
        offset, entries = (struct.Struct(order + code) for code in ("QQ" if big else "IH"))
        first = file.seek(offset.size)
        link = file.read(offset.size)
        while (position := offset.unpack(link)[0]) and position not in patches:
            end = position + entries.size
            if end <= size:
                file.seek(position)
                end += entries.unpack(file.read(entries.size))[0] * (20 if big else 12)
            if end + offset.size > size:
                return Directories([*patches.values()], is_cut=True)
            patches[position] = {first: link, file.seek(end): bytes(offset.size)}
            link = file.read(offset.size)
    return Directories([*patches.values()], is_cut=False)
