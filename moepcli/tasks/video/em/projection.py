"""Finding a new frame's coefficients, whatever covers a part of it."""

import numpy as np

from moepcli.arrays import Floats
from moepcli.tasks.video.image.filters import flat, probes
from moepcli.tasks.video.init.lighting import gain_between, log_thumbnail

_PROBES = 2000
_LEAST_VARIANCE = 9.0  # levels squared
_REACH = 4.0  # deviations; a pixel further from the background has no say in its coefficients
_STEPS = 4
_EXPLAINED = 0.6  # the mean weight below which a light is tried that the sample did not have


class FrameProjector:
    """`coefficients` are those of the sampled frames: the lights that the scene has had."""

    def __init__(self, basis: Floats, coefficients: Floats, variance: Floats) -> None:
        """`variance` starts with each pixel's variance of luma above and below the background."""
        self._pictures, self._coefficients = basis[:, 0], coefficients
        self._where = probes(variance[0].size, _PROBES)
        self._deviation = np.sqrt(flat(variance)[:2, self._where].mean(0) + _LEAST_VARIANCE)
        self._basis = flat(self._pictures)[:, self._where] / self._deviation
        products = self._basis[:, None] * self._basis.astype(float)
        self._products = products.reshape(-1, len(self._where)).T
        self._known = np.ascontiguousarray(coefficients @ self._basis[:, ::2], np.float32)

    def project(self, lumas: Floats) -> Floats:
        """Start from the nearest light seen, so that a large object is not taken for a new one."""
        values = flat(lumas)[:, self._where] / self._deviation
        nearest = [_nearest(row[::2].astype(np.float32), self._known) for row in values]
        found, explained = self._refined(values, self._coefficients[nearest])
        for index in np.flatnonzero(explained < _EXPLAINED):
            start = found[index, None]
            expected = np.tensordot(start[0], self._pictures, 1)
            seen = np.where(np.isnan(lumas[index]), expected, lumas[index])
            gain = gain_between(log_thumbnail(seen), log_thumbnail(expected))
            relit, share = self._refined(values[index, None], gain * start)
            if share[0] > explained[index]:
                found[index] = relit[0]
        return found

    def _refined(self, values: Floats, start: Floats) -> tuple[Floats, Floats]:
        """Tukey's regression, held near `start`, and the mean weight that the pixels end with."""
        basis = self._basis
        # The coefficients are orthonormal, so this prior is about as wide as all of them together.
        prior = len(self._coefficients) * np.eye(len(basis))
        found, seen = start.copy(), ~np.isnan(values)
        for _ in range(_STEPS):
            residuals = np.where(seen, values - found @ basis, np.float32(_REACH))
            weights = np.square(np.maximum(1 - np.square(residuals / _REACH), 0))
            grams = (weights.astype(float) @ self._products).reshape(-1, *prior.shape) + prior
            pull = (weights * residuals) @ basis.T + (start - found) @ prior
            found += np.linalg.solve(grams, pull[..., None])[..., 0]
        return found, weights.sum(1) / np.maximum(seen.sum(1), 1)


def _nearest(values: Floats, known: Floats) -> int:
    """The row of `known` that is closest, where a pixel out of reach or missing counts the same."""
    return int(np.fmin(np.square(known - values), np.float32(_REACH**2)).sum(1).argmin())
