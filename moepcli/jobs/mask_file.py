"""`--mask`: a picture that is nonzero where pixels count."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from moepcli.arrays import Mask
from moepcli.errors import InputError
from moepcli.io.pictures.reader import read_picture

_JPEG_MAGIC = b"\xff\xd8\xff"


def read_mask(path: Path, shape: Sequence[int]) -> Mask:
    """Rows x cols, true where any channel is nonzero and the pixel is not transparent.

    `shape` starts with the rows and columns of the pictures that the mask is for.
    """
    levels = np.abs(np.nan_to_num(read_picture(path).pixels.astype(np.float32))).max(axis=2)
    if levels.shape != tuple(shape[:2]):
        raise InputError(
            f"{path}: the mask is {levels.shape[1]} x {levels.shape[0]} pixels but the input is "
            f"{shape[1]} x {shape[0]}; draw it at the input's size"
        )
    with path.open("rb") as file:
        is_jpeg = file.read(len(_JPEG_MAGIC)) == _JPEG_MAGIC
    # JPEG keeps no exact zero beside an edge, so there the brighter half counts.
    mask: Mask = levels > (levels.max() / 2 if is_jpeg else 0)
    if not mask.any():
        raise InputError(
            f"{path}: the mask is empty (all black or transparent); paint the pixels that count "
            "white"
        )
    return mask
