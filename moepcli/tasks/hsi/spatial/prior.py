"""The spatial prior: what a scene's whitened coefficient images look like, learned from them."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from moepcli.arrays import Floats, Integers, Mask
from moepcli.tasks.hsi.spatial import version_1, windows
from moepcli.tasks.hsi.spatial.patches import PatchFilter


@dataclass(frozen=True)
class SpatialPrior:
    """Denoises rows x cols x rank images whose noise is independent from image to image.

    The noise has variance `levels` (rows x cols, about 1), and this 3 x 3 `correlation` at row lags
    and column lags 0 to 2. A pixel's result depends on its neighbourhood and on the prior alone, so
    strips meet without seams.
    """

    patches: PatchFilter | version_1.PatchPrior
    correlation: Floats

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
        patches = PatchFilter.learn(
            _single(images), _single(levels), seen, rows, cols, correlation, seed
        )
        return cls(patches, correlation) if patches else None

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Load what `dataclasses.asdict` stored, or the `prior` of a version 1 model."""
        patches = state.get("patches", state)
        if "mixture" in patches:
            return cls(PatchFilter.from_state(patches), state["correlation"])
        return cls(version_1.PatchPrior(**patches), np.diag([1.0, 0, 0]))

    @property
    def reach(self) -> int:
        """How many rows beyond its own a pixel's result depends on."""
        if isinstance(self.patches, version_1.PatchPrior):
            return version_1.REACH
        return self.patches.reach + windows.SIDE - 1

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

    def _denoise(
        self, images: Floats, levels: Floats, top: int, *, with_errors: bool
    ) -> tuple[Floats, Floats | None]:
        if isinstance(self.patches, version_1.PatchPrior):
            return self.patches.denoise(images, levels), self.patches.error_shares()
        images, levels = _single(images), _single(levels)
        estimate, shares = self.patches.denoise(images, levels, top, with_errors=with_errors)
        return windows.refine(images, estimate, levels, top, self.correlation), shares


def _single(values: Floats) -> Floats:
    return np.ascontiguousarray(values, np.float32)
