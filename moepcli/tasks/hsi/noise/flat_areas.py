"""The flattest areas of a scene bound its noise from above.

With few bands, the others cannot predict a band's own texture, which then passes for noise.
"""

import numpy as np

from moepcli.arrays import Floats

_SIDE = 8  # of an area, in pixels
_FLATTEST, _FEWEST_AREAS = 0.02, 8
_MOST_UNEVEN = 2.0
_TIED = 0.75  # the share of zero details from which an area was clipped, and shows no noise


def flat_area_bound(cube: Floats, deviations: Floats) -> Floats:
    """The most noise that each band of a rows x cols x bands cube can have; inf if unknown.

    Areas are chosen by the horizontal and vertical contrasts of their four quarters, and measured
    by the diagonal one, whose noise is independent of those. Noise that is uneven over the scene
    is low in the same areas of all bands, so an excess of `deviations` that all have is allowed.
    """
    rows, cols = (size // _SIDE for size in cube.shape[:2])
    bands, half = cube.shape[2], _SIDE // 2
    if rows * cols < 2 * _FEWEST_AREAS:
        return np.full(bands, np.inf)
    areas = cube[: rows * _SIDE, : cols * _SIDE].reshape(rows, 2, half, cols, 2, half, bands)
    (a, b), (c, d) = areas.transpose(1, 4, 0, 3, 2, 5, 6).reshape(2, 2, rows * cols, -1, bands)
    slopes = np.mean((a + b - c - d) ** 2 + (a - b + c - d) ** 2, 1)
    diagonal = (a - b - c + d) / 2
    slopes[np.mean(diagonal == 0, 1) > _TIED] = np.nan
    count = max(int(_FLATTEST * len(slopes)), _FEWEST_AREAS)
    flattest = np.argsort(slopes, 0)[:count]
    variances = np.take_along_axis(np.mean(diagonal**2, 1) + 0 * slopes, flattest, 0).mean(0)
    excess = deviations / np.sqrt(variances)
    common = max(np.fmin.reduce(excess, initial=_MOST_UNEVEN), 1.0)
    return np.asarray(np.nan_to_num(common * np.sqrt(variances), nan=np.inf))
