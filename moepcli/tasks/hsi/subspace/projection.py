"""Each pixel's coefficients under a fixed basis and noise: the update of U, at its least cost.

Most pixels share one set of weights, and for them it is a matrix product. One with a few outliers
takes gradient steps, with that product as the preconditioner. Only a pixel that has lost much of
what determines some direction solves its own weighted system.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from moepcli.arrays import Array, Floats, Integers, Mask
from moepcli.runtime.kernels import kernel
from moepcli.runtime.threads import parallel_map
from moepcli.solver.factors import packed
from moepcli.solver.factors.sweep import row_blocks
from moepcli.tasks.hsi.block import Block
from moepcli.tasks.hsi.noise.likelihood import Likelihood, Weighing
from moepcli.tasks.hsi.settings import SETTINGS

CHEAP_RANK = 16  # up to it, a pixel's own system costs no more than a gradient step
_EARLY_STEPS, _GRADIENT_STEPS = 2, 4
_LONGEST_STEP = 1e4  # deviations of the prior
_START_LIMIT = 5.0  # of a band's deviation, signal included


@dataclass(frozen=True)
class Projection:
    """(pixels, rank) posterior means, and for each pixel its information and its misfit.

    `information` is 1 for a pixel with the usual weights, and less for one with gaps or outliers.
    """

    coefficients: Floats
    information: Floats
    misfit: Floats


class PixelProjector:
    """Projects centered (pixels, bands) float32 data, NaN where missing.

    `basis` is (bands, rank), for standard normal coefficients. `weights` are each band's usual
    ones, and `floor` is added to every squared residual. `extremes` are the largest sizes that
    each band's signal is known to reach: a value within them is not clipped at the start.
    """

    def __init__(
        self,
        basis: Floats,
        likelihood: Likelihood,
        weights: Floats,
        floor: Floats,
        extremes: Floats | None = None,
    ) -> None:
        self.likelihood, rank = likelihood, basis.shape[1]
        self.basis = np.ascontiguousarray(basis.T, np.float32)
        strengths, turn = np.linalg.eigh((basis.T * weights) @ basis)
        turned, strengths = basis @ turn, np.maximum(strengths, 1e-9)
        self.covariance = (turn / (1 + strengths)) @ turn.T
        variances = turned**2 @ (1 / (1 + strengths))
        self.signal_variance = variances.astype(np.float32)
        self.variances = (variances + floor).astype(np.float32)
        self.leverages = (variances * weights).astype(np.float32)
        most_lost = (SETTINGS.lost_share * self.leverages.sum(), SETTINGS.lost_leverage)
        self._most_lost = np.array(most_lost, np.float32)[:, None]
        trust = (strengths / (1 + strengths)) ** 4  # in weak directions the prior rules
        self._shares = (turned**2 @ (trust / strengths) / trust.sum()).astype(np.float32)
        self._covariance = self.covariance.astype(np.float32)
        self._linear = ((basis * weights[:, None]) @ self.covariance).astype(np.float32)
        self._limits = _START_LIMIT * np.sqrt(np.sum(basis**2, 1) + 1 / weights, dtype=np.float32)
        if extremes is not None:
            np.maximum(self._limits, extremes, out=self._limits, casting="same_kind")
        self._prior = packed.pack(np.eye(rank, dtype=np.float32))[:, None]

    @cached_property
    def _products(self) -> Floats:
        return packed.outer(self.basis)

    def start(self, data: Floats) -> Floats:
        """The coefficients under the usual weights, with gaps at 0 and wild values clipped."""
        tame = np.empty_like(data)
        _tame(data, self._limits, tame)
        return np.asarray(tame @ self._linear)

    def project(
        self,
        data: Block,
        start: Floats | None = None,
        steps: int = SETTINGS.projection_steps,
    ) -> Projection:
        """Reweight until each pixel settles.

        Blocks that stay in the cache take the first steps. Their few unsettled pixels are then
        pooled, as a step costs about the same for ten pixels as for a hundred.
        """
        count, bands = data.values.shape
        coefficients = np.empty((count, len(self.basis)), np.float32)
        found = Projection(coefficients, *np.empty((2, count), np.float32))
        numbers = np.arange(count)
        early = 1 if len(self.basis) > CHEAP_RANK else _EARLY_STEPS

        def improve(pixels: slice | Integers, steps: range) -> Integers:
            block = data[pixels]
            if not steps.start:
                coefficients[pixels] = self.start(block.values) if start is None else start[pixels]
            return self._improve(block, numbers[pixels], found, steps)

        first = partial(improve, steps=range(min(early, steps)))
        left = np.concatenate([numbers[:0], *parallel_map(first, row_blocks((count, bands)))])
        if steps > early:
            pools = [left[rows] for rows in row_blocks((len(left), bands))]
            parallel_map(partial(improve, steps=range(early, steps)), pools)
        return found

    def _improve(self, data: Block, active: Integers, found: Projection, steps: range) -> Integers:
        """Take these steps for the `active` pixels of `found`. Return those that still move."""
        coefficients, information, misfit = found.coefficients, found.information, found.misfit
        rank = len(self.basis)
        # A high rank means little noise, and so less to gain from the last, dearer steps.
        settled = SETTINGS.settled * rank * max(rank / CHEAP_RANK, 1)
        for step in steps:
            own = coefficients[active]
            weighing = self.weigh(data, own @ self.basis, rarity_of(own))
            held = information[active] = weighing.weights @ self._shares
            misfit[active] = weighing.misfit
            slope = weighing.scores @ self.basis.T - own
            move = slope @ self._covariance / np.maximum(held, 0.1)[:, None]
            lopsided = np.asarray((weighing.lost > self._most_lost).any(0))
            moving = lopsided | (_dot(move, slope) > settled)
            if step or rank <= CHEAP_RANK:
                exact = lopsided if rank > CHEAP_RANK and step < _GRADIENT_STEPS else moving
                self._refine(weighing.weights, slope, move, exact, moving & ~exact)
                moving &= _dot(move, slope) > settled
            else:  # whichever needs more than the shared product waits for the pool
                move[moving] = 0
            coefficients[active] = own + move
            active, data = active[moving], data if moving.all() else data[moving]
            if not active.size:
                break
        return active

    def _refine(
        self, weights: Floats, slope: Floats, move: Floats, exact: Mask, along: Mask
    ) -> None:
        """Replace the `exact` pixels' moves by Newton's, and scale the others `along` theirs."""
        if exact.any():
            move[exact] = self.solve(_rows(weights, exact), _rows(slope, exact))
        if along.any():
            parts = (_rows(part, along) for part in (weights, slope, move))
            move[along] *= self._step_lengths(*parts)[:, None]

    def weigh(
        self, data: Block, signal: Floats, rarity: Floats, variances: Floats | None = None
    ) -> Weighing:
        variances = self.variances if variances is None else variances
        return self.likelihood.weigh(data, signal, variances, self.leverages, rarity)

    def solve(self, weights: Floats, slope: Floats) -> Floats:
        """Newton's step for each pixel: (V' W V + I)^-1 slope."""
        targets = np.array(slope.T, order="C")
        packed.solve(self._grams(weights), targets, invert=False)
        # Rounding can wreck a system whose weights span too many decades.
        return np.asarray(
            np.clip(np.nan_to_num(targets.T, copy=False), -_LONGEST_STEP, _LONGEST_STEP)
        )

    def signal_variances(self, weights: Floats) -> Floats:
        """The posterior variance of each value's signal, given each pixel's own weights."""
        grams = self._grams(weights)
        packed.solve(grams, np.zeros((len(self.basis), len(weights)), np.float32), invert=True)
        return np.abs(grams.T @ packed.for_trace(self._products))

    def _grams(self, weights: Floats) -> Floats:
        grams = self._products @ weights.T
        grams += self._prior
        return grams

    def _step_lengths(self, weights: Floats, slope: Floats, move: Floats) -> Floats:
        change = move @ self.basis
        curvature = _dot(weights * change, change) + _dot(move, move)
        return _dot(move, slope) / np.maximum(curvature, np.float32(1e-30))


def rarity_of(coefficients: Floats) -> Floats:
    """How far the model's own error may widen each pixel's residual variance: at least 1.

    An error of the basis grows with the coefficients, whose mean square is 1 in a usual pixel.
    """
    usual = np.float32(SETTINGS.ordinary_rarity * (coefficients.shape[1] + 1))
    return np.asarray(np.clip(_dot(coefficients, coefficients) / usual, 1, SETTINGS.most_rarity))


@kernel
def _tame(data: Floats, limits: Floats, tame: Floats) -> None:
    for i in range(len(data)):
        own, target = data[i], tame[i]
        for j in range(len(own)):
            target[j] = (
                max(min(own[j], limits[j]), -limits[j]) if own[j] == own[j] else np.float32(0)
            )


def _dot(left: Floats, right: Floats) -> Floats:
    return np.asarray(np.vecdot(left, right))


def _rows(values: Array, chosen: Array) -> Array:
    return values if chosen.all() else values[chosen]
