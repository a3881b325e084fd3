"""The spatial prior: what a scene's whitened coefficient images look like, learned from them."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from moepcli.arrays import Floats, Integers, Mask
from moepcli.tasks.hsi.spatial.patches import REACH, PatchPrior, whole_patches


@dataclass(frozen=True)
class SpatialPrior:
    """Denoises rows x cols x rank images whose noise has variance `levels`, about 1."""

    patches: PatchPrior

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
        if min(seen.shape) <= REACH:
            return None
        usable = whole_patches(seen) & np.outer(_unbroken(rows), _unbroken(cols))
        patches = PatchPrior.learn(images, levels, usable, seed)
        return cls(patches) if patches else None

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """Load what `dataclasses.asdict` stored, or version 1's patch prior."""
        return cls(PatchPrior(**state.get("patches", state)))

    @property
    def reach(self) -> int:
        """How many rows beyond its own a pixel's result depends on."""
        return REACH

    def denoise(self, images: Floats, levels: Floats, top: int) -> Floats:
        """The estimate for a strip with no gaps, whose first row is row `top` of the scene."""
        return self.patches.denoise(images, levels)

    def denoise_with_variance(
        self, images: Floats, levels: Floats, top: int
    ) -> tuple[Floats, Floats]:
        """The estimate, and the error variance of a Wiener filter along the patches' axes."""
        signals, level = self.patches.axis_signals, float(levels.mean())
        left = self.patches.axes**2 @ (signals / (signals + level))
        shares = left.reshape(-1, images.shape[2]).mean(0)
        return self.denoise(images, levels, top), levels[..., None] * shares


def _unbroken(lines: Integers) -> Mask:
    """Where a patch's side of sampled lines were neighbours in the scene too."""
    return np.asarray(lines[REACH:] - lines[:-REACH] == REACH)
