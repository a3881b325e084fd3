"""From the stored values of a cube to a `Block`."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from moepcli.arrays import Floats, Integers, Mask
from moepcli.solver.scaling import Scaling, column_quantile
from moepcli.storage import stored
from moepcli.tasks.hsi.block import Block
from moepcli.tasks.hsi.screen.censoring import CensoringLimits
from moepcli.tasks.hsi.screen.impulses import SpatialImpulses
from moepcli.tasks.hsi.screen.stuck import STUCK_REACH, StuckValues
from moepcli.tasks.hsi.screen.wild import are_wild, wild_limit
from moepcli.tasks.hsi.source import CubeSample

_RATIOS = (1e-3, 1e6)  # beyond them, weights would span more than float32 resolves


@dataclass(frozen=True)
class Screen:
    """Takes the fitted bands of a cube to the solver's units, and marks what was not measured.

    `usual_variances` are those of --variance in the sample, in the data's units; NaN if unknown.
    `wild` is as in `wild_limit`.
    """

    scaling: Scaling = stored("scaling")
    stuck: StuckValues = stored("stuck")
    limits: CensoringLimits = stored("bounds")
    impulses: SpatialImpulses | None = stored("specks", default=None)
    usual_variances: Floats | None = stored("usual_variances", band_axis=0, default=None)
    wild: float | None = stored("wild", default=None)

    @property
    def reach(self) -> int:
        """How many rows beyond its own a value's treatment depends on."""
        of_impulses = self.impulses.reach if self.impulses else 0
        return STUCK_REACH * bool(self.stuck.values.size) + of_impulses

    @property
    def zero(self) -> Floats:
        """Each band's raw 0 in the solver's units."""
        return np.asarray(-self.scaling.center / self.scaling.scale)

    def knowing(self, sample: CubeSample) -> Self:
        """With what this sample of the fitted bands shows: its wild pixels, and its variances."""
        screen = replace(self, wild=wild_limit(replace(self, wild=None).of_sample(sample).values))
        if sample.variances is None or self.usual_variances is not None:
            return screen
        known = sample.variances.reshape(-1, sample.variances.shape[2])
        known = np.where(known > 0, known, np.nan).astype(np.float64)
        # The harmonic mean: the quietest values carry the fit.
        precisions = 1 / np.maximum(known, column_quantile(known, 0.02, np.nan))
        totals = np.nansum(precisions, 0)
        usual = np.count_nonzero(known == known, 0) / np.where(totals > 0, totals, np.nan)
        return replace(screen, usual_variances=usual)

    def left_alone(self, pixels: Floats) -> Mask:
        """Which of these stored spectra are wild, and not merely one fill value throughout."""
        scaled, varied = self.scaling.apply(pixels, np.float32), (pixels != pixels[:, :1]).any(1)
        return np.asarray(are_wild(scaled, self.wild or np.inf) & varied)

    def of_sample(self, sample: CubeSample) -> Block:
        return self.apply(sample.values, sample.rows, sample.cols, sample.variances)

    def apply(
        self,
        cube: Floats,
        rows: Integers | slice,
        cols: Integers | slice,
        known_variances: Floats | None = None,
    ) -> Block:
        """The cube that lies at these rows and columns of its scene, NaN where stuck."""
        scaled = self.scaling.apply(cube.reshape(-1, cube.shape[2]), np.float32).reshape(cube.shape)
        self.stuck.hide(cube, scaled, rows.start if isinstance(rows, slice) else None)
        if self.wild:
            scaled[are_wild(scaled, self.wild)] = np.nan
        if self.impulses:
            np.putmask(scaled, self.impulses.find_at(scaled, rows, cols), np.nan)
        ratios = None
        if known_variances is not None and self.usual_variances is not None:
            ratios = np.nan_to_num(known_variances / self.usual_variances, nan=1.0)
            ratios = np.clip(np.where(ratios > 0, ratios, 1), *_RATIOS).astype(np.float32)
        return Block(scaled, self.limits.censoring(cube), ratios)
