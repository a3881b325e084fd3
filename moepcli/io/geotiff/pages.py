"""One page of a TIFF as a file of its own, by changing the two offsets that chain it to the rest.

GDAL's own way to open a page takes only a real path, beside which it would look for sidecars.
"""

import struct
from pathlib import Path


def page_patches(path: Path, count: int) -> list[dict[int, bytes]]:
    """For each of the first `count` directories, the bytes by position that leave only it."""
    patches = []
    with path.open("rb") as file:
        start = file.read(4)
        order, big = "<" if start.startswith(b"II") else ">", b"+" in start
        offset, entries = (struct.Struct(order + code) for code in ("QQ" if big else "IH"))
        first = file.seek(offset.size)
        link = file.read(offset.size)
        for _ in range(count):
            file.seek(offset.unpack(link)[0])
            length = entries.unpack(file.read(entries.size))[0] * (20 if big else 12)
            patches.append({first: link, file.seek(length, 1): bytes(offset.size)})
            link = file.read(offset.size)
    return patches
