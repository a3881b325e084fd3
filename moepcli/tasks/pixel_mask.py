"""A caller's `mask=`: an array that is nonzero where pixels count."""

import numpy as np
from numpy.typing import ArrayLike

from moepcli.arrays import Mask, shape_text
from moepcli.errors import InputError


def as_pixel_mask(mask: ArrayLike | None, shape: tuple[int, ...]) -> Mask | None:
    """Booleans for pictures of rows x cols. A last axis of colour counts if any channel does."""
    if mask is None:
        return None
    try:
        levels = np.ma.filled(np.ma.asarray(mask, np.float64), 0)
    except (TypeError, ValueError):
        raise InputError("the mask must be an array of numbers, as rows x cols") from None
    counted: Mask = np.nan_to_num(levels) != 0
    if counted.ndim == 3 and counted.shape[2] in (1, 3):
        counted = np.asarray(counted.any(2))
    if counted.shape != shape:
        theirs, ours = shape_text(levels.shape), shape_text(shape)
        raise InputError(f"the mask is {theirs} but the pictures are {ours}; give rows x cols")
    if not counted.any():
        raise InputError("the mask is empty; make it nonzero where pixels count")
    return counted
