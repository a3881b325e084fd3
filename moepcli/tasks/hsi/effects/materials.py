"""A pattern that has a material's spectrum is the scene, however regular it is.

A detector's pattern is ragged from band to band, or flat, or confined to some bands.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from moepcli.arrays import Floats
from moepcli.tasks.hsi.effects.effect import Effect
from moepcli.tasks.hsi.effects.groups import Places
from moepcli.tasks.hsi.effects.scene import ScaledScene, SignalModel
from moepcli.tasks.hsi.effects.settings import SETTINGS

_FEWEST_BANDS = 10
_ONE_SPECTRUM = 0.85  # the share of a pattern's power that its leading spectrum must hold
_FAINT, _BROAD = 0.1, 0.6  # of its peak; and the share of the bands that are above that
_JUMP, _STEEPEST = 0.5, 12.0  # of its range from one band to the next; and that times the bands
_LIGHT = 0.995  # a cosine


@dataclass(frozen=True)
class KeptPattern(Effect):
    """A repeating pattern that the data cannot tell from the scene. Nothing is removed."""

    period: float
    angle: float

    def remove(self, data: Floats, rows: Places, cols: Places) -> None:
        pass

    def variance(self, model: SignalModel, signal_deviations: Floats) -> Floats:
        return np.zeros(len(model.offset))

    def facts(self) -> dict[str, Any]:
        return {"kind": "kept pattern"}

    @property
    def remark(self) -> str:
        return (
            f"a pattern that repeats every {self.period:.3g} pixels, at {self.angle:.0f} degrees "
            "from the columns, has a material's smooth spectrum and was kept as a part of the scene"
        )


def is_material(spectra: Floats, scene: ScaledScene, share: float = _ONE_SPECTRUM) -> bool:
    """Whether a `share` of (count, bands) spectra is one smooth, broad spectrum of its own."""
    bands = spectra.shape[1]
    if bands < _FEWEST_BANDS or not spectra.any():
        return False
    _, sizes, directions = np.linalg.svd(spectra, full_matrices=False)
    main, light = directions[0] * scene.scale, -scene.zero * scene.scale
    centered = main - main.mean()
    return bool(
        sizes[0] ** 2 > share * np.sum(sizes**2)
        and np.std(main) > SETTINGS.flatness * abs(np.mean(main))
        and abs(main @ light) < _LIGHT * np.linalg.norm(main) * np.linalg.norm(light)
        and centered[1:] @ centered[:-1] > SETTINGS.smooth_spectrum * (centered @ centered)
        and np.mean(np.abs(main) > _FAINT * np.abs(main).max()) > _BROAD
        and np.abs(np.diff(main)).max() < max(_JUMP, _STEEPEST / bands) * np.ptp(main)
    )
