"""The noise of a clip: a mixture whose components are background, shadow and foreground.

A pixel has three kinds of residual: luma, chroma and slopes. Within a class each is a mixture of
exponential power densities, Eq. (3), of the residual over that pixel's own deviation.

- Background: the components that penalised EM keeps.
- Foreground: one wide component, times the odds that the pixel's colour gives.
- Shadow: as wide in luma, but with the chroma and slopes of the background under a weaker
  light, times the odds that the strength of that light and the pattern around it give.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from moepcli.arrays import Array, Floats
from moepcli.solver.mixture import bins
from moepcli.solver.mixture.density import Mixtures
from moepcli.storage import stored
from moepcli.tasks.video.em.variance import DARKER
from moepcli.tasks.video.image.levels import RANGE
from moepcli.tasks.video.settings import SETTINGS

LUMA, CHROMAS, SLOPES = range(3)
"""The kinds of residual: the rows of the mixtures."""

GAIN_BINS = 10
"""A pixel's luma over the background's is its gain. Those below 1 fall in this many bins."""

_MIDDLES = np.sqrt(bins.KNOTS[:-1] * bins.KNOTS[1:])
_LEAST_DENSITY = 1e-9  # so that a product of three stays within float32


@dataclass(frozen=True)
class ClipNoise:
    """All that EM learns about the noise, in levels.

    `variance` is (4, rows, cols), and `contrasts` has the variance that the foreground adds to
    each kind of residual. `shares` are the weights of background, shadow and foreground.
    """

    variance: Floats = stored("variance")
    background: Mixtures = stored("background")
    foreground: Mixtures = stored("foreground")
    contrasts: Floats = stored("contrasts")
    shares: Floats = stored("shares")
    colour_odds: Floats = stored("colour_odds")
    shadow_odds: Floats = stored("shadow_odds")
    darkest: float = stored("darkest")

    @cached_property
    def width(self) -> float:
        """W: the deviation of the foreground's luma, as far as it scales thresholds."""
        return float(np.clip(np.sqrt(self.contrasts[LUMA]), *SETTINGS.width_range))

    @property
    def floor(self) -> tuple[float, float]:
        """The least deviation of luma is the first plus the second times the background."""
        white = self.darkest + RANGE
        return SETTINGS.floor_at_black * self.width, SETTINGS.floor_gain * self.width / white

    @property
    def shadow_label(self) -> int:
        """The background's components come before it, and the foreground after."""
        return int(self.background.counts[LUMA]) + 1

    @cached_property
    def tables(self) -> Floats:
        """Densities in the solver's bins of a square: the background's three, the foreground's."""
        both = np.vstack([_densities(self.background), _densities(self.foreground)])
        return np.asarray(np.maximum(both, _LEAST_DENSITY), np.float32)

    @cached_property
    def label_table(self) -> Array:
        return self.background.label_table()[:1]

    @cached_property
    def weight_table(self) -> Floats:
        """The least-squares weight of a standardised square, from 1 at the resolution down."""
        table = self.background.weight_table()[:1].astype(np.float32)
        core = bins.look_up(table, np.full((1, 1), SETTINGS.resolution**2))
        return np.minimum(table / core, 1).astype(np.float32)

    def of_luma(self) -> Mixtures:
        """The mixture at a typical pixel, narrowest first, with shadow and foreground last."""
        least, gain = self.floor
        floor = least + gain * (self.darkest + RANGE / 2)
        variance = float(np.median(self.variance[: DARKER + 1])) + floor**2
        kept = self.background.weights[LUMA] > 0
        wide = self.foreground.deviations[LUMA, 0] * np.sqrt(variance + self.contrasts[LUMA])
        return Mixtures.from_deviations(
            np.r_[self.background.shapes[LUMA, kept], [self.foreground.shapes[LUMA, 0]] * 2],
            np.r_[self.background.weights[LUMA, kept] * self.shares[0], self.shares[1:]],
            np.r_[self.background.deviations[LUMA, kept] * np.sqrt(variance), wide, wide],
        )


def _densities(mixtures: Mixtures) -> Floats:
    """Luma's density, and those of the two pairs, whose halves share a component."""
    powers = (_MIDDLES / 2) ** (mixtures.shapes[..., None] / 2)
    pairs = np.exp(-np.minimum(2 * mixtures.precisions[..., None] * powers, 200))
    pairs /= (pairs * np.pi * np.diff(bins.KNOTS)).sum(2, keepdims=True)
    densities = (pairs * mixtures.weights[..., None]).sum(1)
    densities[LUMA] = np.exp(mixtures.log_density(_MIDDLES)[LUMA])
    return np.asarray(densities)
