"""Limits on what a file may declare. They lie well above real data and are checked first."""

import math
from collections.abc import Sequence
from pathlib import Path

from moepcli.arrays import shape_text
from moepcli.errors import InputError

HEADER_BYTES = 4 << 20
AXIS_LENGTH = 10_000_000
BANDS = 20_000
ROW_VALUES = 1 << 28
TOTAL_BYTES = 1 << 42
WHOLE_BYTES = 4 << 30  # of what can be read only in one piece
EXPANSION = 500  # decompressed over stored size; deflate reaches about 1000 on zeros alone
EXPANSION_FREE_BYTES = 1 << 30  # up to this size any ratio is allowed
OBJECTS = 100_000

_ADVICE = "if the file is sound, cut it into smaller ones"


def check_size(path: Path, shape: Sequence[int], itemsize: int, bytes_on_disk: int) -> None:
    """Refuse an array that is empty, too large, or far larger than the file that holds it."""
    size = math.prod(shape) * itemsize
    declared = f"{path}: declares {shape_text(shape)} values ({size:,} bytes)"
    if min(shape, default=1) < 1:
        raise InputError(f"{declared}, so it is empty; export the data again")
    if max(shape, default=1) > AXIS_LENGTH or size > TOTAL_BYTES:
        raise InputError(
            f"{declared}, past the size limit of {AXIS_LENGTH:,} along an axis "
            f"and {TOTAL_BYTES >> 40} TiB in all; {_ADVICE}"
        )
    check_expansion(path, size, bytes_on_disk)


def check_expansion(path: Path, size: int, bytes_on_disk: int) -> None:
    """Refuse `size` bytes that are far more than a file of real data could hold compressed."""
    if size > max(EXPANSION_FREE_BYTES, EXPANSION * bytes_on_disk):
        raise InputError(
            f"{path}: declares {size:,} bytes in a file of {bytes_on_disk:,}, past the limit on "
            f"decompressed size of {EXPANSION} times; if the file is sound, store it uncompressed"
        )


def check_cube_shape(path: Path, shape: Sequence[int]) -> None:
    """Refuse a rows x cols x bands cube of which not even one row could be worked on."""
    _, cols, bands = shape
    if bands > BANDS or cols * bands > ROW_VALUES:
        raise InputError(
            f"{path}: {shape_text(shape)} (rows x cols x bands) is past the size limit of "
            f"{BANDS:,} bands and {ROW_VALUES:,} values a row; check the axis order (--axes)"
        )


def check_whole(path: Path, what: str, shape: Sequence[int], itemsize: int) -> None:
    """Refuse something too large that can only be held in memory in one piece."""
    size = math.prod(shape) * itemsize
    if size > WHOLE_BYTES:
        raise InputError(
            f"{path}: {what} takes {size:,} bytes, past the size limit of {WHOLE_BYTES >> 30} GiB "
            "for what must be read in one piece; store the data as ENVI or uncompressed HDF5"
        )
