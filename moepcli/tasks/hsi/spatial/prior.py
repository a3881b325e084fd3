"""The spatial prior: what a scene's whitened coefficient images look like, learned from them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from moepcli.arrays import Floats, Integers, Mask
from moepcli.storage import stored
from moepcli.tasks.hsi.spatial import windows
from moepcli.tasks.hsi.spatial.linear import LinearFilter
from moepcli.tasks.hsi.spatial.patches import PatchFilter
from moepcli.tasks.hsi.spatial.sample import PatchSample
from moepcli.tasks.hsi.spatial.settings import SETTINGS


class ImagePrior(ABC):
    """What the spatial stage asks of a prior."""

    @property
    @abstractmethod
    def reach(self) -> int:
        """How many rows beyond its own a pixel's result depends on."""

    @abstractmethod
    def _denoise(
        self, images: Floats, levels: Floats, top: int, *, with_errors: bool
    ) -> tuple[Floats, Floats | None]:
        """The estimate and, on request, the share of the noise's variance that is left in it."""

    def denoise(self, images: Floats, levels: Floats, top: int) -> Floats:
        """The estimate for a strip with no gaps, whose first row is row `top` of the scene."""
        return self._denoise(images, levels, top, with_errors=False)[0]

    def denoise_with_variance(
        self, images: Floats, levels: Floats, top: int
    ) -> tuple[Floats, Floats]:
        """The same estimate, and the variance of its error in each pixel of each image."""
        estimate, shares = self._denoise(images, levels, top, with_errors=True)
        assert shares is not None
        return estimate, shares * _single(levels)[..., None]


@dataclass(frozen=True)
class SpatialPrior(ImagePrior):
    """Denoises rows x cols x rank images whose noise is independent from image to image.

    The noise has variance `levels` (rows x cols, about 1), and this 3 x 3 `correlation` at row lags
    and column lags 0 to 2. A pixel's result depends on its neighbourhood and on the prior alone, so
    strips meet without seams.
    """

    kind = "patch mixture"

    patches: PatchFilter = stored("patches")
    correlation: Floats = stored("correlation")
    linear: LinearFilter | None = stored("linear", default=None)

    @classmethod
    def learn(
        cls,
        images: Floats,
        levels: Floats,
        seen: Mask,
        rows: Integers,
        cols: Integers,
        correlation: Floats,
        seed: int,
    ) -> Self | None:
        """Fit to a sample of these rows and columns of a scene. None if it has too few patches."""
        correlation = np.asarray(correlation, np.float64)
        pixels = _single(images).reshape(seen.size, -1)
        sample = PatchSample(pixels, _single(levels).ravel(), seen, rows, cols, seed)
        if len(sample.corners(3)) < SETTINGS.fewest_patches:
            return None
        rank, linear = min(images.shape[2], SETTINGS.patch_images), None
        if rank < images.shape[2]:
            places = sample.draw(3, SETTINGS.surveyed_patches)
            noise = float(sample.levels[places].mean())
            linear = LinearFilter.learn(pixels[places, rank:], noise, correlation)
        return cls(PatchFilter.learn(sample, rank, correlation), correlation, linear)

    @property
    def reach(self) -> int:
        return self.patches.reach + windows.SIDE - 1

    def _denoise(
        self, images: Floats, levels: Floats, top: int, *, with_errors: bool
    ) -> tuple[Floats, Floats | None]:
        images, levels = _single(images), _single(levels)
        leading = images[..., : self.patches.rank]
        estimate, shares = self.patches.denoise(leading, levels, top, with_errors=with_errors)
        if self.linear:
            rest = (*levels.shape, len(self.linear.errors))
            estimate = np.concatenate([estimate, np.empty(rest, np.float32)], 2)
            self.linear.denoise(images, levels, estimate)
            if shares is not None:
                errors = np.maximum(self.linear.errors, SETTINGS.least_error)
                shares = np.concatenate([shares, np.broadcast_to(errors, rest)], 2)
        return windows.refine(images, estimate, levels, top, self.correlation), shares


def _single(values: Floats) -> Floats:
    return np.ascontiguousarray(values, np.float32)
