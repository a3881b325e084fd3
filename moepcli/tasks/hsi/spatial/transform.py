"""From square patches of the images to features with white noise, and back."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from moepcli.arrays import Floats
from moepcli.storage import stored
from moepcli.tasks.hsi.spatial.settings import SETTINGS


@dataclass(frozen=True)
class PatchTransform:
    """A cosine transform that whitens the noise, then each frequency's principal components.

    In a stationary scene these are close to the principal components of whole patches, at a
    fraction of their cost. `cosines` is (frequencies, pixels), `inverse` its inverse, and `axes`
    (frequencies, rank, rank). Patches are (pixels, count, rank), and features
    (count, frequencies * rank).
    """

    cosines: Floats = stored("cosines")
    inverse: Floats = stored("inverse")
    axes: Floats = stored("axes")

    @classmethod
    def learn(cls, patches: Floats, correlation: Floats) -> Self:
        cosines = whitening_cosines(math.isqrt(len(patches)), correlation)
        spectra = mix_pixels(cosines, patches).astype(np.float64)
        spectra[0] -= spectra[0].mean(0)
        axes = np.linalg.eigh(spectra.transpose(0, 2, 1) @ spectra)[1]
        return cls(cosines, np.linalg.inv(cosines), axes.astype(np.float32))

    @property
    def side(self) -> int:
        return math.isqrt(len(self.cosines))

    def features(self, patches: Floats) -> Floats:
        pixels, count, rank = patches.shape
        features = np.empty((count, pixels, rank), np.float32)
        np.matmul(mix_pixels(self.cosines, patches), self.axes, out=features.transpose(1, 0, 2))
        return features.reshape(count, -1)

    def patches(self, features: Floats) -> Floats:
        spectra = features.reshape(len(features), len(self.axes), -1).transpose(1, 0, 2)
        return mix_pixels(self.inverse, spectra @ self.axes.transpose(0, 2, 1))

    def image_shares(self) -> Floats:
        """(features, rank): what a feature's unit variance adds to a pixel's in each image."""
        energies = np.mean(self.inverse**2, 0)[:, None, None]
        shares = energies * self.axes.transpose(0, 2, 1) ** 2
        return np.asarray(shares.reshape(-1, self.axes.shape[1]))


def whitening_cosines(side: int, correlation: Floats) -> Floats:
    """(F C F')^(-1/2) F, for the 2-D DCT-II F and the correlation matrix C of a patch's noise."""
    steps = np.arange(side)
    cosines = np.cos(np.pi * np.outer(steps, steps + 0.5) / side)
    cosines /= np.linalg.norm(cosines, axis=1, keepdims=True)
    cosines = np.kron(cosines, cosines)
    variances, axes = np.linalg.eigh(cosines @ correlation_matrix(side, correlation) @ cosines.T)
    whitening = axes / np.sqrt(np.maximum(variances, SETTINGS.noise_floor)) @ axes.T
    return np.asarray(whitening @ cosines, np.float32)


def correlation_matrix(side: int, correlation: Floats) -> Floats:
    """Between the pixels of a square, from the correlation by row lag and column lag."""
    rows, cols = np.divmod(np.arange(side**2), side)
    padded = np.pad(correlation, (0, side))
    return np.asarray(padded[np.abs(rows - rows[:, None]), np.abs(cols - cols[:, None])])


def mix_pixels(matrix: Floats, patches: Floats) -> Floats:
    return (matrix @ patches.reshape(len(patches), -1)).reshape(patches.shape)
