"""Finding the stripes of the sample, in turn with the low-rank fit."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from moepcli.arrays import Floats, Integers
from moepcli.tasks.hsi.stripes.detection import Stripes, find_stripes, stripe_axes
from moepcli.tasks.hsi.stripes.lines import fit_lines
from moepcli.tasks.hsi.stripes.scene import Scene


@dataclass(frozen=True)
class StripeSearch:
    """What is known so far. `destriped` is the sample as the last renewal left it."""

    rows: Integers
    cols: Integers
    asked: list[int]
    axes: list[int]
    stripes: dict[int, Stripes] = field(default_factory=dict)
    destriped: Floats | None = None

    @classmethod
    def start(
        cls, scene: Scene, sample: Floats, rows: Integers, cols: Integers, choice: str | float
    ) -> Self:
        """Begin with the scaled cube at these rows and columns, and the value of `--stripes`."""
        asked = stripe_axes(str(choice), scene.shape)
        return cls(rows, cols, asked, stripe_axes(str(choice), sample.shape))

    def renew(
        self, sample: Floats, signal: Floats, spectra: Floats, deviations: Floats
    ) -> tuple[Self, Floats, Floats]:
        """Look again, given the fit's `signal` and the `spectra` that may explain a line.

        Returns the search, the sample less its stripes (`sample` itself if it has none), and how
        each pixel's coefficients of `spectra` should move.
        """
        moves = np.zeros((*sample.shape[:2], spectra.shape[1]), np.float32)
        axes, found = list(self.axes), dict(self.stripes)
        for axis in self.axes:
            found.pop(axis, None)
            data = _destriped(sample, found)
            fits = fit_lines(data, signal, deviations, axis)
            stripes, line_moves = find_stripes(fits, axis, spectra, deviations)
            if not stripes.stands_out(deviations):
                if spectra.size:  # a look with the scene taken out found nothing; that will do
                    axes.remove(axis)
            elif stripes.simplify(data):
                found[axis] = stripes
                moves += stripes.as_cube(line_moves)
        data = _destriped(sample, found)
        return replace(self, axes=axes, stripes=found, destriped=data), data, moves


def _destriped(sample: Floats, found: dict[int, Stripes]) -> Floats:
    data = sample.copy() if found else sample
    for stripes in found.values():
        stripes.undo(data)
    return data
