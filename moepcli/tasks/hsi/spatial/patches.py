"""Cutting images into overlapping patches, filtering each, and averaging the results."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from moepcli.arrays import Floats, Integers
from moepcli.runtime.kernels import kernel
from moepcli.runtime.threads import blocks, parallel_map
from moepcli.storage import stored
from moepcli.tasks.hsi.spatial.mixture import PatchMixture
from moepcli.tasks.hsi.spatial.sample import PatchSample, pixels_of
from moepcli.tasks.hsi.spatial.settings import SETTINGS
from moepcli.tasks.hsi.spatial.transform import PatchTransform, mix_pixels, whitening_cosines

_PATCHES_PER_BLOCK = 4096


@dataclass(frozen=True)
class PatchFilter:
    transform: PatchTransform = stored("transform")
    mixture: PatchMixture = stored("mixture")

    @classmethod
    def learn(cls, sample: PatchSample, rank: int, correlation: Floats) -> Self:
        """Fit to the first `rank` images."""
        pixels = np.ascontiguousarray(sample.pixels[:, :rank])
        surveyed = sample.draw(3, SETTINGS.surveyed_patches)
        detail = _detail(
            pixels.take(surveyed, 0), float(sample.levels[surveyed].mean()), correlation
        )
        side = 3
        for wider, most_detail in SETTINGS.wider_sides:
            if detail < most_detail and len(sample.corners(wider)) >= SETTINGS.patches_per_cluster:
                side = wider
        places = sample.draw(side, SETTINGS.training_patches)
        transform = PatchTransform.learn(
            pixels.take(places[:, : SETTINGS.surveyed_patches], 0), correlation
        )

        def features(part: slice) -> Floats:
            return transform.features(pixels.take(places[:, part], 0))

        parts = parallel_map(features, blocks(places.shape[1], 1024))
        return cls(
            transform, PatchMixture.learn(np.concatenate(parts), sample.levels[places].mean(0))
        )

    @property
    def reach(self) -> int:
        return self.transform.side - 1

    @property
    def rank(self) -> int:
        return int(self.transform.axes.shape[1])

    def denoise(
        self, images: Floats, levels: Floats, top: int, *, with_errors: bool
    ) -> tuple[Floats, Floats | None]:
        """Average the estimates of the patches that cover a pixel, trusting simple ones more."""
        side, reach, rank = self.transform.side, self.reach, images.shape[2]
        padded = np.pad(images, ((reach, reach), (reach, reach), (0, 0)), "reflect")
        levels = np.pad(levels.astype(np.float32), reach, "reflect")
        pixels, width = padded.reshape(-1, rank), padded.shape[1]
        corners = self._corners(levels.shape, top)
        sums, trust = np.zeros_like(pixels), np.zeros(len(pixels), np.float32)
        error_sums = np.zeros_like(sums) if with_errors else None
        errors = self.mixture.stated_errors() @ self.transform.image_shares()
        freedoms = self.mixture.errors.sum(1)
        for part in blocks(len(corners), _PATCHES_PER_BLOCK):
            places = pixels_of(corners[part], side, width)
            features = self.transform.features(pixels.take(places, 0))
            shares = self.mixture.estimate(features, levels.take(places).mean(0))
            weights = 1 / (1 + freedoms @ shares)
            _add_patches(self.transform.patches(features), weights, places, sums, trust)
            if error_sums is not None:
                own = np.tile(shares.T @ errors, (side**2, 1, 1))
                _add_patches(own, weights, places, error_sums, np.zeros_like(trust))

        def average(totals: Floats) -> Floats:
            inner = np.s_[reach:-reach, reach:-reach]
            return (
                totals.reshape(padded.shape)[inner] / trust.reshape(levels.shape)[inner][..., None]
            )

        return average(sums), None if error_sums is None else average(error_sums)

    def _corners(self, shape: tuple[int, ...], top: int) -> Integers:
        """Every second or third patch, on diagonals of the scene's grid, as flat indices."""
        step = 2 if self.mixture.centers.shape[1] <= SETTINGS.costly_features else 3
        rows, cols = np.ogrid[: shape[0] - self.reach, : shape[1] - self.reach]
        return np.asarray((rows * shape[1] + cols)[(rows + top) % step == cols % step])


def _detail(patches: Floats, noise: float, correlation: Floats) -> float:
    """The degrees of freedom that a Wiener filter would keep of 3 x 3 patches, their mean aside."""
    spectra = mix_pixels(whitening_cosines(3, correlation), patches)[1:]
    variances = np.einsum("fnr,fnr->fr", spectra, spectra) / spectra.shape[1]
    return float(np.sum(1 - noise / np.maximum(variances, noise)))


@kernel
def _add_patches(
    patches: Floats, weights: Floats, places: Integers, sums: Floats, trust: Floats
) -> None:
    for pixel in range(patches.shape[0]):
        for i in range(patches.shape[1]):
            place, weight = places[pixel, i], weights[i]
            trust[place] += weight
            for image in range(patches.shape[2]):
                sums[place, image] += weight * patches[pixel, i, image]
