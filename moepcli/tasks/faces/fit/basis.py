"""The basis images at full size, strip by strip, with the lights and the mixture held fixed."""

from collections.abc import Callable

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.runtime.progress import Progress
from moepcli.runtime.threads import blocks, stream_map
from moepcli.solver.factors import packed
from moepcli.solver.factors.projection import Projector
from moepcli.solver.factors.sweep import reweigh
from moepcli.solver.field import Field, FieldNoise
from moepcli.solver.mixture.updates import MixtureRule
from moepcli.tasks.faces.fit.colour import channel_tints, tie_channels
from moepcli.tasks.faces.fit.fitting import Lighting
from moepcli.tasks.faces.photos import Grid, Photos
from moepcli.tasks.faces.settings import SETTINGS
from moepcli.tasks.faces.shading import Prediction, ambient_of, in_units


def solve_in_strips(
    solve: Callable[[Floats, slice], Floats],
    photos: Photos,
    unit: float,
    rank: int,
    progress: Progress,
) -> Floats:
    """Rows x cols x channels x (rank + 1): each pixel's coefficients, and then its ambient light.

    `solve` gives these for a strip's matrix, in multiples of `unit`, and its rows. A pixel that
    was never observed gets NaN.
    """
    rows, cols, channels = photos.shape
    height = max(SETTINGS.strip_entries // (cols * channels * len(photos)), SETTINGS.strip_rows)
    strips, halo = blocks(rows, height), SETTINGS.strip_halo

    def solve_one(strip: slice) -> Floats:
        padded = slice(max(strip.start - halo, 0), min(strip.stop + halo, rows))
        data = in_units(photos.strip(padded), unit)
        unseen = np.isnan(data).all(1, keepdims=True)
        solved = np.full((len(data), rank + 1), np.nan, np.float32)
        if not unseen.all():
            np.copyto(solved, solve(data, padded), where=~unseen)
        own = slice(strip.start - padded.start, strip.stop - padded.start)
        return solved.reshape(-1, cols, channels, rank + 1)[own]

    parts = []
    for part in stream_map(solve_one, strips):
        parts.append(part)
        progress("solving the basis", len(parts), len(strips))
    return np.concatenate(parts)


class BasisSolver:
    """Carries a fit on the grid over to all pixels. `coupling` is the field's tau, if any.

    The field acts here and not on the grid, whose points are not neighbours in the picture.
    """

    def __init__(self, lighting: Lighting, grid: Grid, coupling: float | None) -> None:
        self._estimate, self._grid, self._coupling = lighting.estimate, grid, coupling
        self._limits = lighting.prediction.limits
        self._projector = Projector(lighting.fit.model, np.float32)
        self._hidden = lighting.estimate.occluded | lighting.prediction.shadowed
        self._tints = channel_tints(lighting, grid.full[2])

    def solve(self, data: Floats, rows: slice) -> Floats:
        """For each pixel of these rows, its `rank` coefficients and then its ambient light."""
        estimate, projector, limits = self._estimate, self._projector, self._limits
        shape, rank = (rows.stop - rows.start, *self._grid.full[1:]), len(projector.basis)
        ratios = self._grid.upsample(estimate.ratios, rows)
        clipped, observed = limits.reached(data), np.asarray(~np.isnan(data).all(1))
        # A pixel that is hardly ever measured has only its clipped values to go by.
        may_hide = np.sum(~clipped, 1, keepdims=True) > rank
        # Like the grid's, each pixel's start is made without its occluders.
        hidden = (self._grid.upsample(self._hidden, rows) | clipped) & may_hide
        basis, covariance = projector.posterior(np.where(hidden, np.nan, data), 1)
        for steps_left in range(SETTINGS.basis_steps, 0, -1):
            signal = basis @ projector.basis
            floor = ambient_of(signal, ratios) * estimate.gains
            prediction = Prediction(data, signal, floor, limits)
            constant = (prediction.shadowed | prediction.censored) & may_hide
            usable = prediction.without(constant, estimate.typical, rank)
            variance = covariance.T @ projector.traces + projector.floor
            if self._coupling is None or steps_left > SETTINGS.field_steps:
                weights = reweigh(usable, signal, variance, projector.table)[0]
            else:
                squares = np.square(prediction.errors) + variance  # shadowed labels pull too
                weights = self._field_weights(squares, shape) * ~np.isnan(usable)
            prior = _neighbour_prior(basis, covariance, observed, shape)
            basis, grams, covariance = self._update(usable, weights, *prior)
            if self._tints is not None and steps_left <= SETTINGS.tied_steps:
                basis = tie_channels(basis, packed.unpack(grams), self._tints)
        return np.hstack([basis, ambient_of(basis @ projector.basis, ratios)])

    def _field_weights(self, squares: Floats, shape: tuple[int, ...]) -> Floats:
        field = Field(shape, self._coupling or 0)
        noise = FieldNoise(field, self._projector.mixtures, MixtureRule())
        noise.expect(squares)
        return noise.weights(squares, slice(None))

    def _update(
        self, data: Floats, weights: Floats, means: Floats, precision: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Weighted least squares under a Gaussian prior: coefficients, Gram matrices, inverses."""
        grams = self._projector.products @ weights.T + packed.pack(precision)[:, None]
        targets = self._projector.basis @ (weights * np.nan_to_num(data)).T + precision @ means.T
        covariance = grams.copy()
        packed.solve(covariance, targets, invert=True)
        return np.ascontiguousarray(targets.T), grams, covariance


def _neighbour_prior(
    basis: Floats, covariance: Floats, observed: Mask, shape: tuple[int, ...]
) -> tuple[Floats, Floats]:
    """The means and the precision of a prior that each pixel is like the four beside it.

    How alike they are is learned. It settles the pixels that few photographs light from a side.
    """

    def sum_around(matrix: Floats) -> Floats:
        planes = np.pad(matrix.reshape(*shape[:2], -1), ((1, 1), (1, 1), (0, 0)), "reflect")
        around = planes[:-2, 1:-1] + planes[2:, 1:-1] + planes[1:-1, :-2] + planes[1:-1, 2:]
        return around.reshape(matrix.shape)

    counted = observed[:, None].astype(np.float32)
    counts = sum_around(counted)
    means = np.divide(sum_around(basis * counted), counts, out=basis.copy(), where=counts > 0)
    steps, usual = (basis - means)[observed].astype(np.float64), basis[observed].mean(0)
    moment = steps.T @ steps / len(steps)
    moment += packed.unpack(covariance[:, observed].mean(1, np.float64))
    moment += np.outer(usual, usual)  # brightness stays free: it is the texture
    moment += SETTINGS.least_variance * np.eye(len(moment))
    return means, np.linalg.inv(moment).astype(np.float32)
