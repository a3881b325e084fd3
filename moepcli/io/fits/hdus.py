"""The header and data units of a file, each checked against its size before astropy sees it."""

import gzip
import math
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from astropy.io import fits

from moepcli.errors import InputError
from moepcli.io.cube import limits
from moepcli.io.cube.strips import PIECE_BYTES, explaining_scratch, scratch_file

BLOCK, CARD = 2880, 80
TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}

_MOST_AXES, _MOST_UNITS = 999, 10_000
_END = b"END".ljust(8)
_WARNING_FILTERS = threading.RLock()  # they are shared by all threads


@contextmanager
def quietly() -> Iterator[None]:
    """Real headers break the standard in many small ways, and astropy warns of each."""
    with _WARNING_FILTERS, warnings.catch_warnings(action="ignore"):
        yield


@dataclass(frozen=True)
class Hdu:
    """`cards` are the header as written. Its data lie from `data_start` up to `data_end`."""

    index: int
    cards: list[bytes]
    header: Any
    start: int
    data_start: int
    data_end: int

    def value(self, key: str) -> Any:
        with quietly():
            try:
                return self.header.get(key)
            except (fits.VerifyError, ValueError):
                return None

    def text(self, key: str) -> str:
        value = self.value(key)
        return value.strip() if isinstance(value, str) else ""

    def number(self, key: str) -> float | None:
        value = self.value(key)
        return value if isinstance(value, int | float) and not isinstance(value, bool) else None

    @property
    def name(self) -> str:
        return self.text("EXTNAME").upper() or ("PRIMARY" if self.index == 0 else str(self.index))

    @property
    def version(self) -> int:
        return int(self.number("EXTVER") or 1)

    @property
    def is_compressed(self) -> bool:
        return self.value("ZIMAGE") is True

    @property
    def shape(self) -> tuple[int, ...]:
        """An image's, slowest axis first. A table has none."""
        is_image = self.text("XTENSION") in ("", "IMAGE") and self.value("GROUPS") is not True
        return (
            self.lengths("ZNAXIS" if self.is_compressed else "NAXIS")
            if is_image or self.is_compressed
            else ()
        )

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(TYPES[self.value("ZBITPIX" if self.is_compressed else "BITPIX")])

    def lengths(self, key: str) -> tuple[int, ...]:
        """The values of `key`n, slowest axis first."""
        count = self.whole("ZNAXIS" if key.startswith("Z") else "NAXIS")
        if count > _MOST_AXES:
            raise ValueError(f"NAXIS is {count}")
        return tuple(self.whole(f"{key}{axis}") for axis in range(count, 0, -1))

    def whole(self, key: str, default: int | None = None) -> int:
        value = self.value(key)
        value = default if value is None else value
        if not isinstance(value, int) or value < 0:
            raise ValueError(f"{key} of HDU {self.index} is {value!r}")
        return value


def open_fits(path: Path, resources: ExitStack) -> IO[bytes]:
    """The file, or a scratch copy of what it inflates to."""
    file = resources.enter_context(path.open("rb"))
    is_zipped = file.read(2) == b"\x1f\x8b"
    file.seek(0)
    if not is_zipped:
        return file
    with explaining_scratch():
        copy = scratch_file(resources)
    with gzip.open(file) as stream:
        while piece := stream.read(PIECE_BYTES):
            limits.check_expansion(path, copy.tell() + len(piece), path.stat().st_size)
            with explaining_scratch():
                copy.write(piece)
                copy.flush()
    return copy


def read_hdus(path: Path, file: IO[bytes]) -> list[Hdu]:
    size, start = os.fstat(file.fileno()).st_size, 0
    hdus: list[Hdu] = []
    while start < size:
        file.seek(start)
        if hdus and file.read(8) != b"XTENSION":  # the standard allows other records at the end
            break
        if len(hdus) == _MOST_UNITS:
            raise InputError(
                f"{path}: holds more than the limit of {_MOST_UNITS:,} extensions; "
                "copy the cube to a file of its own"
            )
        hdus.append(hdu := _read_hdu(file, len(hdus), start))
        if hdu.data_end > size:
            raise InputError(
                f"{path}: truncated: HDU {hdu.index} needs {hdu.data_end:,} bytes but the file "
                f"has {size:,}; copy it again"
            )
        start = padded(hdu.data_end)
    return hdus


def padded(size: int) -> int:
    return -(-size // BLOCK) * BLOCK


def _read_hdu(file: IO[bytes], index: int, start: int) -> Hdu:
    file.seek(start)
    cards: list[bytes] = []
    while not (card := file.read(CARD)).startswith(_END):
        if len(card) < CARD or len(cards) * CARD > limits.HEADER_BYTES:
            raise ValueError(f"the header of HDU {index} has no END")
        cards.append(card)
    with quietly():
        header = fits.Header.fromstring(b"".join(cards).decode("latin-1"))
    data_start = padded(file.tell())
    bare = Hdu(index, cards, header, start, data_start, data_start)
    if bare.value("BITPIX") not in TYPES:
        raise ValueError(f"BITPIX of HDU {index} is {bare.value('BITPIX')!r}")
    # The FITS Standard 4.0, equations 1, 2 and 4. Random groups have NAXIS1 = 0.
    lengths = bare.lengths("NAXIS")
    count = math.prod(lengths[:-1] if bare.value("GROUPS") is True else lengths) if lengths else 0
    count = bare.whole("GCOUNT", 1) * (bare.whole("PCOUNT", 0) + count)
    data_end = data_start + count * abs(bare.value("BITPIX")) // 8
    return Hdu(index, cards, header, start, data_start, data_end)
