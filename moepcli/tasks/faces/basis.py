"""The basis images at full size, strip by strip, with the lights held fixed."""

from collections.abc import Callable

import numpy as np

from moepcli.arrays import Floats
from moepcli.runtime.progress import Progress
from moepcli.runtime.threads import blocks, stream_map
from moepcli.solver.factors import packed
from moepcli.solver.factors.projection import Projector
from moepcli.solver.factors.sweep import reweigh
from moepcli.solver.field import Field, FieldNoise
from moepcli.solver.mixture.updates import MixtureRule
from moepcli.tasks.faces import shading
from moepcli.tasks.faces.fitting import Lighting
from moepcli.tasks.faces.photos import Grid
from moepcli.tasks.faces.shading import Comparison, ambient_of

_ENTRIES_PER_STRIP = 1 << 18
_LEAST_ROWS, _HALO = 8, 2
_STEPS, _FIELD_STEPS = 5, 2
_LEAST_VARIANCE = 1e-4


def in_strips(
    solve: Callable[[slice], Floats], full: tuple[int, ...], images: int, progress: Progress
) -> Floats:
    """Join what `solve` gives for each pixel of strips of rows, which overlap against seams."""
    rows, cols, channels = full
    width = cols * channels
    strips = blocks(rows, max(_ENTRIES_PER_STRIP // (width * images), _LEAST_ROWS))

    def inner(strip: slice) -> Floats:
        top = max(strip.start - _HALO, 0)
        solved = solve(slice(top, min(strip.stop + _HALO, rows)))
        return solved[(strip.start - top) * width : (strip.stop - top) * width]

    parts = []
    for part in stream_map(inner, strips):
        parts.append(part)
        progress("solving the basis", len(parts), len(strips))
    return np.concatenate(parts)


class BasisSolver:
    """Carries a fit on the grid over to all pixels. `coupling` is the field's tau, if any.

    The field acts here and not on the grid, whose points are not neighbours in the picture.
    """

    def __init__(self, lighting: Lighting, grid: Grid, coupling: float | None) -> None:
        self._lighting, self._grid, self._coupling = lighting, grid, coupling
        self._projector = Projector(lighting.fit.model, np.float32)
        self._hidden = lighting.occluded | lighting.seen.shadowed()

    def solve(self, data: Floats, rows: slice) -> Floats:
        """For each pixel of these rows, its `rank` coefficients and then its ambient light."""
        lighting, projector, limits = self._lighting, self._projector, self._lighting.seen.limits
        shape = (rows.stop - rows.start, *self._grid.full[1:])
        ratios, occluded, hidden = (
            self._grid.spread(matrix, rows)
            for matrix in (lighting.ratios, lighting.occluded, self._hidden)
        )
        clipped = limits.reached(data)
        # A pixel that is hardly ever measured has only its clipped values to go by.
        may_hide = np.sum(~clipped, 1, keepdims=True) > len(projector.basis)
        usable = np.where((hidden | clipped) & may_hide, np.nan, data)
        basis, covariance = projector.posterior(usable, 1)
        for step in range(_STEPS):
            signal = basis @ projector.basis
            seen = Comparison(data, signal, ambient_of(signal, ratios) * lighting.gains, limits)
            far, silent = seen.judge(lighting.typical)
            usable = shading.usable(data, (silent | occluded) & may_hide, far, basis.shape[1])
            variance = covariance.T @ projector.traces + projector.floor
            if self._coupling is None or step < _STEPS - _FIELD_STEPS:
                weights = reweigh(usable, signal, variance, projector.table)[0]
            else:
                squares = np.square(seen.errors()[1]) + variance  # hidden values pull too
                weights = self._field_weights(squares, shape) * ~np.isnan(usable)
            basis, covariance = self._update(usable, weights, basis, covariance, shape)
        return np.hstack([basis, ambient_of(basis @ projector.basis, ratios)])

    def _field_weights(self, squares: Floats, shape: tuple[int, ...]) -> Floats:
        field = Field(shape, self._coupling or 0)
        noise = FieldNoise(field, self._projector.mixtures, MixtureRule())
        noise.expect(squares)
        return noise.weights(squares, slice(None))

    def _update(
        self, data: Floats, weights: Floats, basis: Floats, spread: Floats, shape: tuple[int, ...]
    ) -> tuple[Floats, Floats]:
        """Weighted least squares, under a prior that each pixel is like the four beside it.

        How alike they are is learned. It settles the pixels that few photographs light from a side.
        """
        planes = np.pad(basis.reshape(*shape[:2], -1), ((1, 1), (1, 1), (0, 0)), "reflect")
        around = planes[:-2, 1:-1] + planes[2:, 1:-1] + planes[1:-1, :-2] + planes[1:-1, 2:]
        beside = around.reshape(basis.shape) / 4
        steps = (basis - beside).astype(np.float64)
        moment = steps.T @ steps / len(steps) + packed.unpack(spread.mean(1, np.float64))
        moment += np.outer(basis.mean(0), basis.mean(0))  # brightness stays free: it is the texture
        precision = np.linalg.inv(moment + _LEAST_VARIANCE * np.eye(len(moment))).astype(np.float32)
        grams = self._projector.products @ weights.T + packed.pack(precision)[:, None]
        targets = self._projector.basis @ (weights * np.nan_to_num(data)).T + precision @ beside.T
        packed.solve(grams, targets, invert=True)
        return np.ascontiguousarray(targets.T), grams
