"""PGM and PPM in their stored values. Pillow stretches 12 bits to 16 and cuts deep colour to 8."""

import re

import numpy as np

from moepcli.arrays import Array

NETPBM_MAGICS = (b"P2", b"P3", b"P5", b"P6")

_COMMENT = rb"#[^\r\n]*+"
_NUMBER = rb"(?:\s|" + _COMMENT + rb")++([0-9]{1,10})"
_HEADER = re.compile(rb"P([2356])" + 3 * _NUMBER + rb"(?:" + _COMMENT + rb")?\s")


def decode_netpbm(content: bytes) -> Array:
    """Return rows x cols x channels, uint8 or uint16; a damaged file raises ValueError."""
    header = _HEADER.match(content)
    if header is None:
        raise ValueError("its header is malformed")
    kind, cols, rows, white = map(int, header.groups())
    if not (rows and cols and 0 < white < 65536):
        raise ValueError(f"its header gives {cols} x {rows} pixels with a maximum of {white}")
    channels = 3 if kind in (3, 6) else 1
    count = rows * cols * channels
    dtype = np.dtype(np.uint8 if white < 256 else np.uint16)
    body = content[header.end() :]
    if kind in (5, 6):
        size = count * dtype.itemsize
        if len(body) == size + 1 and content[header.end() - 1 : header.end() + 1] == b"\r\n":
            body = body[1:]  # the header was written with Windows line ends
        values = np.frombuffer(
            body, dtype.newbyteorder(">"), min(size, len(body)) // dtype.itemsize
        )
    else:
        words = re.sub(_COMMENT, b"", body).split()[:count]
        if not all(word.isdigit() and int(word) <= white for word in words):
            raise ValueError(f"it holds a value that is not a number from 0 to {white}")
        values = np.array([int(word) for word in words])
    if values.size < count:
        raise ValueError(f"it is truncated: {values.size} of {count} values")
    return values.astype(dtype).reshape(rows, cols, channels)
