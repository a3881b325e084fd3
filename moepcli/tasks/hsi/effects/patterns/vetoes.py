"""Whether a pattern that repeats is the sensor's or the scene's.

Crop rows and weaves repeat too. But they end where the field does, or drift in phase; and they vary
the scene's own materials or its light, so their spectrum is one that the scene has elsewhere.
"""

import numpy as np

from moepcli.arrays import Floats, Integers
from moepcli.tasks.hsi.effects.scene import ScaledScene, some_bands
from moepcli.tasks.hsi.effects.settings import SETTINGS

_PARTS = 3  # along each axis
_MOST_PIXELS, _MOST_DIRECTIONS = 4096, 12
_ABOVE_NOISE = 3.0  # times its variance


def scene_parts(places: Floats) -> Integers:
    """For (count, 2) rows and columns, their cell in a coarse grid over them."""
    cells = (places - places.min(0)) / (np.ptp(places, axis=0) + 1) * _PARTS
    return np.asarray(cells.astype(np.int64) @ (_PARTS, 1))


def is_even(steps: Floats, pattern: Floats, parts: Integers) -> bool:
    """Whether (count, bands) steps hold the pattern at about full strength in every part."""
    steps, pattern = some_bands(steps), some_bands(pattern)
    left = steps - pattern
    covariance = left.T @ left / len(left)
    ridge = np.diag(1e-3 * np.diag(covariance) + 1e-12)
    matched = pattern @ np.linalg.inv(covariance + ridge).astype(np.float32)
    found = np.bincount(parts, np.einsum("nb,nb->n", matched, steps))
    expected = np.bincount(parts, np.einsum("nb,nb->n", matched, pattern))
    errors = np.sqrt(np.maximum(expected, 0))
    return bool((found + 2 * errors >= SETTINGS.evenness * expected).all())


def is_foreign(spectra: Floats, steps: Floats, levels: Floats) -> bool:
    """Whether (count, bands) spectra lie outside the steps and values without the pattern."""
    outside, total = foreign_power(spectra, spectra, np.vstack([steps, levels - levels.mean(0)]))
    return outside > SETTINGS.foreign_share * total


def foreign_power(first: Floats, second: Floats, rest: Floats) -> tuple[float, float]:
    """The mean product of two estimates of spectra, outside those of `rest` and in all.

    Both are in units of the bands' noise variance.
    """
    first, second, rest = map(some_bands, (first, second, rest))
    rest = rest[:: -(-len(rest) // _MOST_PIXELS)].astype(np.float64)
    covariance = rest.T @ rest / len(rest)
    covariance += np.diag(1e-6 * np.diag(covariance) + 1e-12)
    noise = np.diag(np.linalg.inv(covariance)) ** -0.5  # what the other bands cannot predict
    variances, axes = np.linalg.eigh(covariance / np.outer(noise, noise))
    own = min(int(np.count_nonzero(variances > _ABOVE_NOISE)), len(noise) // 2, _MOST_DIRECTIONS)
    power = np.mean((first / noise @ axes) * (second / noise @ axes), 0)
    return float(power[: len(power) - max(own, 1)].sum()), float(power.sum())


def is_added(
    spectra: Floats, steps: Floats, pattern: Floats, levels: Floats, scene: ScaledScene
) -> bool:
    """Whether the pattern is the same in all bands, and is as strong on dark ground as on bright.

    `levels` are the values at the steps. Light and shade would scale with them.
    """
    main = np.linalg.svd(spectra, full_matrices=False)[2][0]
    if np.std(main * scene.scale) > SETTINGS.flatness * abs(np.mean(main * scene.scale)):
        return False
    brightness = levels.mean(1) - scene.zero.mean()
    expected, found = pattern @ main, steps @ main
    mean = np.average(brightness, weights=expected**2 + 1e-30)
    scaled = expected * (brightness / (abs(mean) + 1e-30) - np.sign(mean))
    # The slope is 0 for an added pattern and 1 for a multiplied one.
    slope = scaled @ (found - expected) / (scaled @ scaled + 1e-30)
    error = np.std(found - expected) / np.sqrt(scaled @ scaled + 1e-30)
    return bool(slope + 2 * error < 0.5)
