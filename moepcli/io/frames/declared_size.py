"""How long a video file says that it is. Unlike its duration, that tells a cut file for certain."""

import re
import struct
from pathlib import Path
from typing import IO
from uuid import UUID

_ASF_HEADER = UUID("75B22630-668E-11CF-A6D9-00AA0062CE6C").bytes_le
_ASF_FILE_PROPERTIES = UUID("8CABDCA1-A947-11CF-8EE4-00C00C205365").bytes_le
_ASF_SIZE_AFTER = 40  # bytes: that identifier, the object's length and the file's identifier
_FLV_SIZE = re.compile(rb"onMetaData.*?\x00\x08filesize\x00(.{8})", re.DOTALL)  # an AMF number
_SEARCHED_BYTES = 1 << 16
_UNSTATED = (0, 0xFFFFFFFF)  # as a writer leaves it that cannot seek, or was killed


def declared_size(path: Path) -> int | None:
    """The bytes that an AVI, WMV or FLV promises; None for other files, and if it is not stated."""
    with path.open("rb") as file:
        start = file.read(_SEARCHED_BYTES)
        if start.startswith(b"RIFF"):
            return _end_of_riff_chunks(file)
    if start.startswith(_ASF_HEADER) and (found := start.find(_ASF_FILE_PROPERTIES)) > 0:
        return int.from_bytes(start[found + _ASF_SIZE_AFTER :][:8], "little") or None
    if start.startswith(b"FLV") and (stated := _FLV_SIZE.search(start)):
        (size,) = struct.unpack(">d", stated[1])
        return int(size) if 0 < size < 2**53 else None
    return None


def _end_of_riff_chunks(file: IO[bytes]) -> int | None:
    """An AVI above 1 GiB is a row of them."""
    end = file.seek(0)
    while len(head := file.read(8)) == 8 and head.startswith(b"RIFF"):
        (length,) = struct.unpack_from("<I", head, 4)
        if length in _UNSTATED:
            return None
        end = file.tell() + length
        file.seek(end + length % 2)
    return end
