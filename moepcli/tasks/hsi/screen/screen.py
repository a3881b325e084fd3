"""From the stored values of a cube to a `Block`."""

from dataclasses import dataclass

import numpy as np

from moepcli.arrays import Floats, Integers
from moepcli.solver.scaling import Scaling
from moepcli.storage import stored
from moepcli.tasks.hsi.block import Block
from moepcli.tasks.hsi.screen.censoring import CensoringLimits
from moepcli.tasks.hsi.screen.impulses import SpatialImpulses
from moepcli.tasks.hsi.screen.stuck import STUCK_REACH, StuckValues


@dataclass(frozen=True)
class Screen:
    """Takes the fitted bands of a cube to the solver's units, and marks what was not measured."""

    scaling: Scaling = stored("scaling")
    stuck: StuckValues = stored("stuck")
    limits: CensoringLimits = stored("bounds")
    impulses: SpatialImpulses | None = stored("specks", default=None)

    @property
    def reach(self) -> int:
        """How many rows beyond its own a value's treatment depends on."""
        of_impulses = self.impulses.reach if self.impulses else 0
        return STUCK_REACH * bool(self.stuck.values.size) + of_impulses

    @property
    def zero(self) -> Floats:
        """Each band's raw 0 in the solver's units."""
        return np.asarray(-self.scaling.center / self.scaling.scale)

    def apply(self, cube: Floats, rows: Integers | slice, cols: Integers | slice) -> Block:
        """The cube that lies at these rows and columns of its scene, NaN where stuck."""
        scaled = self.scaling.apply(cube.reshape(-1, cube.shape[2]), np.float32).reshape(cube.shape)
        self.stuck.hide(cube, scaled, rows.start if isinstance(rows, slice) else None)
        if self.impulses:
            np.putmask(scaled, self.impulses.find_at(scaled, rows, cols), np.nan)
        return Block(scaled, self.limits.censoring(cube))
