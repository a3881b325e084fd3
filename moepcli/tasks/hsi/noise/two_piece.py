"""The two-piece exponential power density, which has a shape and a width on each side of its mode.

Here it has mean 0, and is blurred by a Gaussian that stands for the error of the fitted signal.
A member is a row of five parameters, in `PARAMETERS`' order. All is on one grid of z-scores.
"""

from functools import cache
from itertools import product

import numpy as np

from moepcli.arrays import Floats

PARAMETERS = ("left shape", "right shape", "right width over left", "blur", "deviation")
GAUSSIAN = (2.0, 2.0, 1.0, 0.3, 1.0)
REACH, STEP = 10.0, 0.05
GRID = np.arange(-REACH + STEP / 2, REACH, STEP)

_LIGHT_SHAPES = (3.0, 4.0, 8.0, 32.0)
_STEEP_SHAPES, _LONG_SHAPES = (2.0, 8.0), (1.0, 1.25, 1.5, 2.0)
_WIDTH_RATIOS = (1.5, 2.0, 3.0, 5.0, 10.0, 30.0)
_BLURS, _DEVIATIONS = (0.14, 0.2, 0.3, 0.45), (0.9, 0.95, 1.0, 1.05)


@cache
def family() -> Floats:
    """The members among which a band chooses: lighter tails than a Gaussian's, or skew."""
    skewed = list(product(_STEEP_SHAPES, _LONG_SHAPES, _WIDTH_RATIOS))
    forms = [(p, p, 1.0) for p in _LIGHT_SHAPES] + skewed + [(b, a, 1 / r) for a, b, r in skewed]
    return np.array([(*form, *rest) for form in forms for rest in product(_BLURS, _DEVIATIONS)])


def densities(members: Floats) -> Floats:
    """(members, GRID)."""
    forms, form_of = np.unique(members[:, :3], axis=0, return_inverse=True)
    places = np.linspace(-1, 1, 4001)
    left, right, ratio = forms.T[..., None]
    places = 14 * np.where(places < 0, places, places * ratio)
    heights = np.exp(-np.where(places < 0, np.abs(places) ** left, np.abs(places / ratio) ** right))
    masses = heights * np.gradient(places, axis=1)
    masses /= masses.sum(1, keepdims=True)
    places -= np.sum(masses * places, 1, keepdims=True)
    places /= np.sqrt(np.sum(masses * places**2, 1, keepdims=True))
    running, edges = np.cumsum(masses, 1), np.append(GRID - STEP / 2, REACH)
    blurs, widths = members[:, 3] * members[:, 4], np.sqrt(1 - members[:, 3] ** 2) * members[:, 4]
    sharp = np.diff(
        [
            np.interp(edges / width, places[form], running[form])
            for form, width in zip(form_of.ravel(), widths, strict=True)
        ]
    )
    for blur in np.unique(blurs):
        bell = np.exp(-(np.subtract.outer(GRID, GRID) ** 2) / (2 * blur**2))
        sharp[blurs == blur] = sharp[blurs == blur] @ bell / (blur * np.sqrt(2 * np.pi))
    return sharp
