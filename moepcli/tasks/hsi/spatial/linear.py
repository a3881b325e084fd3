"""The cheap filter of the weakest images of a high-rank scene: each its own 3 x 3 Wiener filter."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from moepcli.arrays import Floats
from moepcli.runtime.kernels import kernel
from moepcli.storage import stored
from moepcli.tasks.hsi.spatial.transform import whitening_cosines

_CENTER = 4


@dataclass(frozen=True)
class LinearFilter:
    """`weights` (9, images) estimate a pixel's noise from its patch, less the image's `mean`.

    They are a row of N (S + N)^-1, for the signal's covariance S and the noise's N. `errors` is the
    share of the noise's variance that is left in each image.
    """

    mean: Floats = stored("mean")
    weights: Floats = stored("weights")
    errors: Floats = stored("errors")

    @classmethod
    def learn(cls, patches: Floats, noise: float, correlation: Floats) -> Self:
        """Fit to (9, count, images) patches whose noise has this variance."""
        cosines = whitening_cosines(3, correlation).astype(np.float64)
        mean, center = patches.mean((0, 1)), np.linalg.inv(cosines)[_CENTER]
        centered = np.ascontiguousarray((patches - mean).transpose(2, 0, 1))
        spectra = cosines @ centered
        variances, axes = np.linalg.eigh(spectra @ spectra.transpose(0, 2, 1) / patches.shape[1])
        inverse = axes / np.maximum(variances / noise, 1)[:, None] @ axes.transpose(0, 2, 1)
        errors = 1 - center @ inverse @ center / (center @ center)
        fields = mean, (center @ inverse @ cosines).T, errors
        return cls(*(np.ascontiguousarray(field, np.float32) for field in fields))

    def denoise(self, images: Floats, levels: Floats, estimate: Floats) -> None:
        """Write the estimate of the last images, which are this filter's, into `estimate`."""
        _filter(images, levels, self.mean, self.weights, 1 - self.errors, estimate)


@kernel
def _filter(
    images: Floats, levels: Floats, mean: Floats, weights: Floats, removed: Floats, estimate: Floats
) -> None:
    """At noise level v, a Wiener filter that removes r at level 1 removes r v / (1 + r (v - 1))."""
    rows, cols, first = images.shape[0], images.shape[1], images.shape[2] - len(mean)
    for row in range(rows):
        for col in range(cols):
            own, level = estimate[row, col, first:], levels[row, col]
            for i in range(len(own)):
                own[i] = 0
            for place in range(9):
                down, across = row + place // 3 - 1, col + place % 3 - 1
                near = images[min(max(down, 0), rows - 1), min(max(across, 0), cols - 1), first:]
                for i in range(len(own)):
                    own[i] += weights[place, i] * (near[i] - mean[i])
            near = images[row, col, first:]
            for i in range(len(own)):
                own[i] = near[i] - own[i] * level / (
                    np.float32(1) - removed[i] + removed[i] * level
                )
