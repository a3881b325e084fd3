"""One gain, or one offset, for all bands of a line, as dust on the slit makes.

With u a pixel's coefficients, line c adds t_c (alpha u + b). The step between neighbours is then

    d = (t_{c+1} - t_c) (alpha u + b) + e,    e ~ N(0, tau C + N),

where C is the covariance of the scene's steps, N that of the noise, and tau a scale of each pixel's
own: small on even ground, which therefore counts most. alpha and b are learned, so the level about
which the gain acts need not be the raw 0. The steps of t are summed under a heavy-tailed prior.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.tasks.hsi.effects.groups import Lines
from moepcli.tasks.hsi.effects.halves import SplitSteps, agreement, first_halves
from moepcli.tasks.hsi.effects.scene import ScaledScene, SignalModel
from moepcli.tasks.hsi.effects.settings import SETTINGS
from moepcli.tasks.hsi.effects.smoothing import smooth_by_steps, walk_likelihoods
from moepcli.tasks.hsi.effects.stripes import SharedStripes, Stripes

_SCALES = np.geomspace(0.004, 16, 7).astype(np.float32)  # the values of tau
_PIXELS_TO_LEARN = 25_000
_ROUNDS, _SETTLED = 10, 0.02
_DEGREES = 3.0  # of freedom of the stripes' Student prior
_LOG_GAIN = 1.6  # the largest that is undone
_ROAD_STEPS, _SPECK = 6, 8  # lines
_LONGER_WALKS = 2.0 ** np.arange(8)
_EDGE = 2.5  # deviations of the stripes
_WILD = 50.0  # deviations of a coefficient
_ALIKE = 0.9  # a cosine
_SCENE_WALK = 1.2  # errors that both halves share do not show in their disagreement


def has_common_stripes(
    upright: Floats, adjacent: Mask, model: SignalModel, scene: ScaledScene
) -> bool:
    """A quick `find_common_stripes` on some lines; `adjacent` marks the pairs of neighbours."""
    pairs = _Pairs.of(upright, adjacent, model)
    if pairs is None:
        return False
    pairs = pairs.thinned()
    fits = (start.with_steps(pairs, learn=True) for start in _starts(pairs, model, scene))
    return any(fit.is_credible(pairs, model, scene) for fit in fits)


def find_common_stripes(
    upright: Floats, lines: Lines, model: SignalModel, scene: ScaledScene
) -> Stripes | None:
    """The stripes of length x lines x rank coefficients, NaN where nothing was seen."""
    pairs = _Pairs.of(upright, np.ones(lines.count - 1, bool), model)
    if pairs is None or (fit := _credible_fit(pairs, model, scene)) is None:
        return None
    profile, error_share = fit.profile(pairs)
    gain = np.exp(np.clip(fit.alpha * profile, -_LOG_GAIN, _LOG_GAIN))
    amount = (gain - 1) / fit.alpha if fit.alpha else profile
    offset = np.concatenate([fit.offset, _weak_offsets(upright, fit)])
    factor = np.repeat(1 / gain[:, None], len(offset), 1)
    kind = f"{'gains' if fit.scales_light(model, scene) else 'offsets'} common to all bands"
    stripes = SharedStripes.of(lines, factor, -np.outer(amount / gain, offset))
    return replace(stripes, name=kind, estimation_error=error_share)


@dataclass(frozen=True)
class _Pairs:
    """Neighbours across lines, as (length, lines - 1, directions), in which the noise is white.

    `along` holds the steps along the lines, which no stripe disturbs.
    """

    steps: Floats
    middles: Floats
    along: Floats
    seen: Mask
    whitening: Floats

    @classmethod
    def of(cls, upright: Floats, adjacent: Mask, model: SignalModel) -> Self | None:
        if adjacent.sum() < SETTINGS.fewest_steps or len(upright) < 2 * SETTINGS.shortest_line:
            return None
        count = min(SETTINGS.common_directions, upright.shape[2])
        basis = model.basis[:, :count] / model.deviations[:, None]
        whitening = np.linalg.cholesky((basis.T @ basis + np.eye(count)) / 2)
        values = np.clip(upright[..., :count], -_WILD, _WILD) @ whitening.astype(np.float32)
        steps, middles = values[:, 1:] - values[:, :-1], (values[:, 1:] + values[:, :-1]) / 2
        seen = ~np.isnan(steps[..., 0]) & adjacent
        if np.count_nonzero(seen.sum(0) >= SETTINGS.shortest_line) < SETTINGS.fewest_steps:
            return None
        along = np.nan_to_num(np.diff(middles, axis=0, append=middles[-2:-1]))
        steps[~seen], middles[~seen] = 0, 0
        return cls(steps, middles, along, seen, whitening)

    def thinned(self) -> Self:
        step = min(
            -(-self.seen.size // _PIXELS_TO_LEARN), max(int(self.seen.sum(0).max()) // 32, 1)
        )
        if (
            np.count_nonzero(self.seen[::step].sum(0) >= SETTINGS.shortest_line)
            < SETTINGS.fewest_steps
        ):
            return self
        steps, middles, along = (x[::step] for x in (self.steps, self.middles, self.along))
        return type(self)(steps, middles, along, self.seen[::step], self.whitening)

    @cached_property
    def halves(self) -> tuple[Mask, Mask]:
        early = first_halves(self.seen)
        return self.seen & early, self.seen & ~early


@dataclass(frozen=True)
class _Fit:
    """`changes` are the steps of t, `halves` the same from each half of the lines."""

    alpha: float
    direction: Floats
    covariance: Floats
    whitening: Floats
    changes: Floats
    halves: Floats
    variances: Floats
    weights: Floats

    @property
    def offset(self) -> Floats:
        """b, for the model's own coefficients."""
        return np.asarray(np.linalg.solve(self.whitening.T, self.direction))

    def with_steps(self, pairs: _Pairs, *, learn: bool = False) -> Self:
        """One round of EM: each pixel's scale, then the steps of t, then perhaps alpha, b and C."""
        sizes, axes = np.linalg.eigh(self.covariance)
        sizes, axes = np.maximum(sizes, 0).astype(np.float32), axes.astype(np.float32)
        steps, middles = pairs.steps @ axes, pairs.middles @ axes
        stripe = np.float32(self.alpha) * middles + (self.direction @ axes).astype(np.float32)
        rest = steps - self.changes[:, None].astype(np.float32) * stripe
        precisions = 1 / (np.outer(_SCALES, sizes) + 1)
        chances = _scale_chances(rest, precisions) * pairs.seen[..., None]
        weights = chances @ precisions
        matched = weights * stripe
        found, held = (np.einsum("rck,rck->rc", matched, x) for x in (steps, stripe))
        sums = np.array(
            [[(x * half).sum(0) for half in pairs.halves] for x in (found, held)], np.float64
        )
        sums[1] += 1e-9 * (1 + sums[1].max())
        information = sums[1].sum(0)
        changes = sums[0].sum(0) / information
        rest = steps - changes[:, None].astype(np.float32) * stripe
        # What a whole line has beyond a stripe, as a road or an edge does, casts doubt on its step.
        beyond = np.sum(np.einsum("rck,rck->ck", weights, rest) ** 2 / (weights.sum(0) + 1e-12), 1)
        usual = float(np.median(beyond[pairs.seen.any(0)])) + 1e-12
        variances = np.clip(beyond.astype(np.float64) / usual, 1, 1e4) ** 2 / information
        halves = sums[0] / sums[1]
        fit = replace(
            self, changes=changes, halves=halves, variances=variances, weights=weights.mean(2)
        )
        if not learn:
            return fit
        # Least squares of the steps on change * (alpha u + b), with b eliminated first.
        trust = (changes / (variances * information)).astype(np.float32)[:, None]
        once, twice = weights * trust, weights * (trust * changes[:, None].astype(np.float32))
        total = twice.sum((0, 1), dtype=float) + 1e-30
        center = np.einsum("rck,rck->k", twice, middles) / total
        middles -= center.astype(np.float32)
        leverage = np.vdot(twice * middles, middles) + 1e-30
        alpha = float(np.vdot(once * middles, steps) / leverage)
        direction = axes @ (np.einsum("rck,rck->k", once, steps) / total - alpha * center)
        # Only the product with t matters, so the stripe keeps about the length of the noise.
        size = float(np.linalg.norm(direction) + abs(alpha) * np.sqrt(sizes.sum() + 1))
        if not 1e-9 < size < 1e9:
            return fit
        return replace(
            fit,
            alpha=alpha / size,
            direction=direction / size,
            changes=changes * size,
            halves=halves * size,
            variances=variances * size**2,
        )

    def _steps(self, pairs: _Pairs, spared: float = SETTINGS.many_lines) -> SplitSteps:
        usable = np.minimum(*(half.sum(0) for half in pairs.halves)) > 3
        first, second = self.halves[..., None]
        return SplitSteps(first, second, self.variances[:, None], usable[:, None], spared)

    def scales_light(self, model: SignalModel, scene: ScaledScene) -> bool:
        """Whether the stripe is a gain about a level near the raw 0."""
        spectrum = model.basis[:, : len(self.direction)] @ self.offset
        light = self.alpha * (model.offset - scene.zero)
        lengths = float(np.linalg.norm(spectrum)), float(np.linalg.norm(light))
        alike = spectrum @ light > _ALIKE * lengths[0] * lengths[1]
        return bool(alike and max(lengths) < 3 * min(lengths))

    def is_credible(self, pairs: _Pairs, model: SignalModel, scene: ScaledScene) -> bool:
        """Whether the stripes are large enough to see, and unlike the scene's steps.

        They are if they are white. Wider specks of dust are not, but they hold all along the
        line, end within a few lines, and do not repeat.
        """
        basis = model.basis[:, : len(self.direction)]
        spectrum = basis @ self.offset
        size = np.mean(spectrum**2 + self.alpha**2 * np.sum(basis**2, 1))
        steps, lit = self._steps(pairs), self.scales_light(model, scene)
        if not steps.are_white()[0]:
            steps = self._steps(pairs, min(SETTINGS.many_lines, _ROAD_STEPS / len(self.changes)))
            pixel_variance = np.median((self.variances * pairs.seen.sum(0))[pairs.seen.any(0)])
            lags = np.array([steps.covariance(lag)[0] for lag in range(1, len(self.changes) // 3)])
            if not (
                steps.agreed[0] > SETTINGS.speck_contrast * pixel_variance
                and steps.agreed[0] > SETTINGS.slit_agreement[not lit] * steps.disagreement[0]
                and -np.cumsum(lags[:_SPECK]).min() > SETTINGS.whiteness[0] * steps.agreed[0]
                and lags[1:].max() < SETTINGS.repetition * steps.agreed[0]
            ):
                return False
        least = SETTINGS.visible_shared if lit else SETTINGS.visible_offset
        return bool(size * steps.agreed[0] / 2 > least**2)

    def profile(self, pairs: _Pairs) -> tuple[Floats, float]:
        """t for each line, and the share of its variance that is in error.

        The sum of the steps is t plus a random walk of the scene's making. The size of that walk
        comes from how far the two halves disagree.
        """
        steps = self._steps(pairs)
        usable = steps.usable[:, 0]
        gaps = (self.halves[0] - self.halves[1])[usable] / 2 / np.sqrt(self.variances[usable])
        # Smooth light makes successive steps err alike, so the walk is measured over several.
        summed = np.convolve(gaps, np.ones(_SPECK)) ** 2 / _SPECK
        gaps = max(gaps**2, summed, key=np.mean)
        inflation = max(float(np.minimum(gaps, 20 * np.median(gaps)).mean()), 0.5)
        errors = np.where(pairs.seen.any(0), self.variances * inflation * _SCENE_WALK, 1e6)
        typical = max(float(steps.agreed[0]) / 2, 1e-30)
        walked = np.cumsum(np.pad(self.changes, (1, 0)))[:, None] / np.sqrt(typical)
        least = sizes = np.minimum(np.pad(errors, (1, 0))[:, None] / typical, 1e6) + 1e-4
        white = bool(steps.are_white()[0])  # wide specks would be taken for the scene
        least += white * _edges(walked[:, 0])[:, None] ** 2
        priors = np.ones_like(walked)
        for done in range(8):
            if (
                done in (0, 4) and white
            ):  # the halves may err alike, but then the sum strays too far
                fits = walk_likelihoods(walked, priors, least, _LONGER_WALKS)[:, 0]
                sizes = least * _LONGER_WALKS[np.argmax(fits - np.log(_LONGER_WALKS))]
            found = walked - smooth_by_steps(walked, priors, sizes)
            priors = (_DEGREES * 0.7 + found**2) / (_DEGREES + 1)
        error_share = float(np.median(sizes / np.sqrt(sizes**2 + 4 * sizes)))
        return found[:, 0] * np.sqrt(typical), error_share


def _edges(walked: Floats) -> Floats:
    """The part of the step into each line that is not undone nearby, where that is large."""
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(walked, _SPECK, "edge"), _SPECK)
    levels, steps = np.median(windows, 1), np.diff(walked, prepend=walked[0])
    lasting = (levels[_SPECK:-1] - levels[: -_SPECK - 1]) * np.sign(steps)
    shared = np.minimum(lasting, np.abs(steps))
    return np.asarray(shared * (shared > _EDGE))


def _scale_chances(rest: Floats, precisions: Floats) -> Floats:
    """Each pixel's posterior over tau. Its neighbours on the line have a say too."""
    fits = (np.log(precisions).sum(1) - np.square(rest) @ precisions.T) / 2
    fits -= fits.max(2, keepdims=True)
    chances = np.exp(np.maximum(fits, -40))
    chances /= chances.sum(2, keepdims=True)
    prior = chances.mean((0, 1)) * np.ones_like(chances)
    prior[1:] += chances[:-1] / 2
    prior[:-1] += chances[1:] / 2
    chances *= prior
    return np.asarray(chances / chances.sum(2, keepdims=True))


def _credible_fit(pairs: _Pairs, model: SignalModel, scene: ScaledScene) -> _Fit | None:
    few = pairs.thinned()
    for fit in _candidates(few, model, scene):
        whole = fit.with_steps(pairs)
        if whole.is_credible(pairs, model, scene):
            return whole
    return None


def _candidates(pairs: _Pairs, model: SignalModel, scene: ScaledScene) -> Iterator[_Fit]:
    """What EM makes of each start, if it settles.

    Half way between two kinds of stripe, a fit would remove the scene along one of them.
    """
    for start in _starts(pairs, model, scene):
        fit = start.with_steps(pairs, learn=True)
        for _ in range(_ROUNDS):
            before, fit = fit, fit.with_steps(pairs, learn=True)
            moved, size = (np.linalg.norm(x) for x in (fit.offset - before.offset, fit.offset))
            if moved < _SETTLED * size:
                yield fit
                break


def _starts(pairs: _Pairs, model: SignalModel, scene: ScaledScene) -> Iterator[_Fit]:
    """A gain about the raw 0; a flat offset; then the offset whose steps most undo each other."""
    along = pairs.along[pairs.seen].astype(np.float64)
    count = along.shape[1]
    covariance = along.T @ along / len(along) + 1e-3 * np.eye(count)
    for _ in range(3):  # the scatter matrix of Student's distribution, which edges sway less
        distances = np.einsum("nk,nk->n", along @ np.linalg.inv(covariance), along)
        covariance = (along.T * (count + 3) / (distances + 3)) @ along / len(along) + 1e-3 * np.eye(
            count
        )
    texture = covariance - np.eye(count) / 2  # the mean of two lines has half the noise
    none, empty = np.zeros(pairs.seen.shape[1]), np.zeros(0)
    basis = model.basis[:, :count] / model.deviations[:, None]
    solve = np.linalg.solve(basis.T @ basis + np.eye(count), basis.T) / model.deviations
    for alpha, spectrum in (
        (1.0, model.offset - scene.zero),
        (0.0, 0 * scene.zero + 1 / scene.scale),
    ):
        direction = solve @ spectrum @ pairs.whitening
        direction /= 1 if alpha else np.linalg.norm(direction) + 1e-300
        yield _Fit(alpha, direction, texture, pairs.whitening, none, empty, empty, empty)
    root = np.linalg.cholesky(covariance)
    white = pairs.steps @ np.linalg.inv(root).T.astype(np.float32)
    weights = pairs.seen / (np.einsum("rck,rck->rc", white, white) + count)
    first, second = (
        np.diff(np.einsum("rc,rck->ck", w, white) / (w.sum(0)[:, None] + 1e-9), axis=0)
        for w in (weights * half for half in pairs.halves)
    )
    lengths = np.sqrt(np.sum(first**2 + second**2, 1))
    first /= np.maximum(lengths / (np.quantile(lengths, 0.8) + 1e-6), 1)[:, None] ** 2
    leading = np.linalg.eigh(agreement(first, second))[1][:, -1]
    changes = np.einsum("rc,rc->c", weights, white @ leading) / (weights.sum(0) + 1e-9)
    yield _Fit(0.0, root @ leading, texture, pairs.whitening, changes, empty, empty, empty)


def _weak_offsets(upright: Floats, fit: _Fit) -> Floats:
    """b in the directions that were left out, by regression on the steps of t."""
    steps = np.nan_to_num(np.diff(upright[..., len(fit.direction) :], axis=1))
    weights = fit.weights * fit.changes
    return np.asarray(
        np.einsum("rc,rck->k", weights, steps) / (weights.sum(0) @ fit.changes + 1e-30)
    )
