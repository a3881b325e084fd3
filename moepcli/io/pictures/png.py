"""Writing PNG, and turning values into its levels and colours."""

import struct
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from moepcli.arrays import Array, Floats, Labels
from moepcli.io.pictures.library import imageio

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_COLOUR_TYPES = {1: 0, 3: 2}
_FILTER_UP = 2
_LEAST_UNIT_PEAK = 0.1  # floats that stay below it would use too few levels on a scale of 0 to 1


def write_png(path: Path, pixels: Array) -> None:
    """Write rows x cols, with 1 or 3 channels if any, as uint8, uint16 or bool (0 and 255)."""
    if pixels.dtype not in (bool, np.uint8, np.uint16):
        raise TypeError(f"PNG cannot hold {pixels.dtype}")
    pixels = np.atleast_3d(pixels)
    grey = pixels.shape[2] == 1
    if pixels.dtype == bool:
        content = _encode(pixels * np.uint8(255))
    elif pixels.dtype == np.uint16 and not grey:
        content = _encode(pixels)
    else:
        content = imageio().imwrite(
            "<bytes>",
            pixels[..., 0] if grey else pixels,
            plugin="pillow",
            extension=".png",
            is_batch=False,
            compress_level=1,
            compress_type=zlib.Z_RLE,
        )
    path.write_bytes(content)


def _encode(pixels: Array) -> bytes:
    """For 16-bit colour, which imageio cannot write, and for masks, on which it is slow.

    It tries five filters on every row, which for a mask costs more than finding it.
    """
    rows, cols, channels = pixels.shape
    stored = np.ascontiguousarray(pixels, pixels.dtype.newbyteorder(">"))
    lines = stored.reshape(rows, -1).view(np.uint8)
    filtered = np.empty((rows, 1 + lines.shape[1]), np.uint8)
    filtered[:, 0] = _FILTER_UP
    filtered[0, 1:] = lines[0]
    np.subtract(lines[1:], lines[:-1], out=filtered[1:, 1:])
    deflate = zlib.compressobj(level=1, strategy=zlib.Z_RLE)
    header = struct.pack(">IIBB3x", cols, rows, 8 * pixels.itemsize, _COLOUR_TYPES[channels])
    body = deflate.compress(filtered.data) + deflate.flush()
    return _SIGNATURE + _chunk(b"IHDR", header) + _chunk(b"IDAT", body) + _chunk(b"IEND")


def _chunk(kind: bytes, body: bytes = b"") -> bytes:
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


@dataclass(frozen=True)
class PngScale:
    """How values in the input's units become PNG levels: value = offset + gain * level."""

    bits: int
    gain: float = 1.0
    offset: float = 0.0

    @classmethod
    def for_input(cls, dtype: np.dtype[Any], low: float, high: float) -> "PngScale":
        """Keep the values where PNG can hold them; else spread `low` to `high` over 16 bits."""
        if dtype in (np.uint8, np.uint16):
            return cls(8 * dtype.itemsize)
        if dtype.kind in "biu" and low >= 0 and high < 65536:
            return cls(8 if high < 256 else 16)
        if low >= 0 and _LEAST_UNIT_PEAK < high <= 1:
            return cls(16, 1 / 65535)
        offset = 0.0 if 0 <= low < high / 2 else float(low)
        return cls(16, float(high - offset) / 65535 or 1.0, offset)

    def levels(self, values: Array) -> Array:
        """Round and clip; NaN becomes 0."""
        scaled = (
            values if (self.gain, self.offset) == (1, 0) else (values - self.offset) / self.gain
        )
        clipped = np.fmin(np.fmax(np.rint(scaled), 0), float(2**self.bits - 1))
        levels: Array = clipped.astype(np.uint8 if self.bits == 8 else np.uint16)
        return levels


def signed_colours(noise: Floats, full: float) -> Labels:
    """Paint rows x cols x channels of noise: yellow at `full`, blue at `-full`, black at 0 or NaN.

    A colour pixel shows the channel in which its noise is largest.
    """
    planes = np.ascontiguousarray(np.moveaxis(noise, 2, 0))
    above, below = np.fmax.reduce(planes, initial=0), -np.fmin.reduce(planes, initial=0)
    strength = (np.minimum(np.maximum(above, below), full or 1) * (255 / (full or 1)) + 0.5).astype(
        np.uint8
    )
    yellow = strength * (above >= below)
    return np.stack([yellow, yellow, strength - yellow], axis=2)
