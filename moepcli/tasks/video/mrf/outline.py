"""Moving a mask's outline to where the residual falls to half, as blur and chroma widen objects."""

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.runtime.kernels import kernel
from moepcli.tasks.video.image.filters import f32
from moepcli.tasks.video.settings import SETTINGS


def trim(log_odds: Floats, frame: Floats, background: Floats) -> None:
    """Turn negative the outermost pixels whose residual is small beside a neighbour's."""
    _trim(log_odds > 0, frame, background, f32(SETTINGS.fringe**2), log_odds)


@kernel
def _square(frame: Floats, background: Floats, row: int, col: int) -> float:
    total = f32(0)
    for plane in range(len(frame)):
        residual = frame[plane, row, col] - background[plane, row, col]
        total += residual * residual
    return total  # type: ignore[no-any-return]


@kernel
def _trim(mask: Mask, frame: Floats, background: Floats, share: float, log_odds: Floats) -> None:
    rows, cols = mask.shape
    edge = np.zeros(cols, np.uint8)
    for row in range(1, rows - 1):
        above, here, below, count = mask[row - 1], mask[row], mask[row + 1], 0
        for col in range(cols - 2):
            inner = above[col + 1] & below[col + 1] & here[col] & here[col + 2]
            edge[col] = here[col + 1] & (not inner)
            count += edge[col]
        for col in range(1, cols - 1 if count else 0):
            if edge[col - 1]:
                most = f32(0)
                for near in range(9):
                    most = max(
                        most, _square(frame, background, row + near // 3 - 1, col + near % 3 - 1)
                    )
                if _square(frame, background, row, col) < share * most:
                    log_odds[row, col] *= -1
