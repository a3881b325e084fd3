"""The M-step for the noise, Eqs. (13), (14) and (30), from some pixels of each class."""

from dataclasses import dataclass, replace

import numpy as np

from moepcli.arrays import Array, Floats, Integers, Mask
from moepcli.options import SolverOptions
from moepcli.runtime.threads import parallel_map
from moepcli.solver.fit import candidate_shapes
from moepcli.solver.mixture import bins
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.mixture.selection import Selection, select
from moepcli.solver.mixture.updates import MixtureRule, refit
from moepcli.tasks.video.em.expectation import DARK
from moepcli.tasks.video.em.mixture import CHROMAS, GAIN_BINS, LUMA, ClipNoise
from moepcli.tasks.video.em.variance import BRIGHTER, CHROMA, DARKER, SLOPE
from moepcli.tasks.video.image import colours
from moepcli.tasks.video.image.filters import flat, gradients
from moepcli.tasks.video.settings import SETTINGS

# Where EM starts: a core with two tails, and each kind's share of the foreground's contrast.
_FIRST_WEIGHTS, _FIRST_DEVIATIONS = np.array([0.75, 0.22, 0.03]), np.array([0.85, 1.6, 3.5])
_FIRST_SHAPES, _FIRST_CONTRASTS = np.array([[1.5], [1.0], [1.0]]), np.array([1.0, 0.09, 0.06])
_PIXELS_PER_CLASS = 25_000
_PRIOR_PIXELS = 5.0  # that speak against a shadow in each bin of gain


@dataclass(frozen=True)
class Classes:
    """(frames, rows, cols) of the sample. What is in none of them is missing."""

    background: Mask
    shadow: Mask
    foreground: Mask


@dataclass(frozen=True)
class Residuals:
    """Some pixels of a class, each standing for `weight`. The first three are (kinds, pixels).

    `passed` is the share of the background's slope that shows through, and `clarity`, from 0 to
    1, how well that can be told. `behind` is the colour of the background.
    """

    squares: Floats
    variances: Floats
    floors: Floats
    gains: Floats
    passed: Floats
    clarity: Floats
    colours: Integers
    behind: Integers
    weight: float


def first_contrast(frames: Floats, backgrounds: Floats, variance: Floats) -> float:
    """The mean square of the luma residuals that stand out from the noise."""
    sparse = np.s_[..., ::3, ::3]
    squares = np.square(frames[:, 0][sparse] - backgrounds[:, 0][sparse])
    large = squares[
        squares > SETTINGS.standing_out**2 * (variance[: DARKER + 1][sparse].mean(0) + 1)
    ]
    # With nothing that stands out, objects are expected to be as vivid as the scene.
    prior = SETTINGS.prior_share * squares.size
    total = large.sum(dtype=float) + prior * SETTINGS.width_range[1] ** 2
    return float(total / (large.size + prior))


def first_noise(frames: Floats, variance: Floats, contrast: float) -> ClipNoise:
    return ClipNoise(
        variance=variance,
        background=Mixtures.from_deviations(
            np.full((3, 1), 2.0), _FIRST_WEIGHTS, _FIRST_DEVIATIONS
        ),
        foreground=Mixtures.from_deviations(_FIRST_SHAPES, np.ones(1), np.ones(1)),
        contrasts=contrast * _FIRST_CONTRASTS,
        shares=np.array([0.5, 0.0, 0.5]),
        colour_odds=np.ones(colours.bin_count(frames.shape[1]), np.float32),
        shadow_odds=np.full(GAIN_BINS, SETTINGS.shadow_odds[0] / 10, np.float32),
        darkest=float(np.quantile(frames[::4, 0, ::4, ::4], 0.001)),
    )


def update_noise(
    noise: ClipNoise,
    frames: Floats,
    backgrounds: Floats,
    classes: Classes,
    contrast: float,
    options: SolverOptions,
    is_first: bool,
) -> tuple[ClipNoise, Selection, float]:
    """The new noise, the choice of lambda, and the mean log-likelihood of luma given the classes.

    `contrast` is the first guess of the foreground's, which holds where there is hardly any. The
    shadow's odds come from the first foreground, which still has the shadows in it.
    """
    back, shadow, front = _gather(noise, frames, backgrounds, classes)
    counts = np.array([part.weight * len(part.gains) for part in (back, shadow, front)])
    prior = SETTINGS.prior_share * counts.sum() + 1
    contrasts = front.weight * front.squares.sum(1) + prior * contrast * _FIRST_CONTRASTS
    contrasts /= counts[2] + prior
    # A class hardly wider than the noise under it would be the upper half of that noise.
    under = front.weight * front.variances[LUMA].sum() / (counts[2] + prior)
    widening = max(SETTINGS.least_ratio**2 * under / contrasts[LUMA], 1)

    shapes = candidate_shapes(options)
    narrow = _bin_counts(back, 0 * contrasts)
    chosen = select(narrow[:1], shapes, options.penalties)
    others = select(narrow[1:], shapes, (chosen.rule.penalty,)).mixtures
    foreground, wide = noise.foreground, _bin_counts(front, contrasts)
    if shapes is not None:
        foreground = Mixtures.from_deviations(np.full((3, 1), min(shapes)), np.ones(1), np.ones(1))
    if counts[2] > prior:
        foreground = refit(foreground, wide, MixtureRule(free_shapes=shapes is None), 1)[0]

    noise = replace(
        noise,
        background=_stacked(chosen.mixtures, others),
        foreground=foreground,
        contrasts=contrasts * widening,
        shares=(counts + prior) / (counts + prior).sum(),
        colour_odds=_colour_odds(back, shadow, front, frames.shape[1]),
        shadow_odds=_shadow_odds(front) if is_first else noise.shadow_odds,
    )
    return noise, chosen, _log_likelihood(noise, back, shadow, front)


def _bin_counts(part: Residuals, contrasts: Floats) -> Floats:
    """Histograms of the standardised squares, one for each kind."""
    squares = part.squares + SETTINGS.resolution**2 * part.floors
    squares /= part.variances + part.floors + contrasts[:, None]
    return bins.histogram(squares.T if squares.size else np.ones((1, 3)), per_column=True)


def _stacked(first: Mixtures, rest: Mixtures) -> Mixtures:
    """The rows of both, with pruned components filling the shorter."""
    places = max(first.weights.shape[1], rest.weights.shape[1])

    def rows(name: str, filler: float) -> Floats:
        parts = (getattr(first, name), getattr(rest, name))
        return np.vstack(
            [np.pad(p, ((0, 0), (0, places - p.shape[1])), constant_values=filler) for p in parts]
        )

    return Mixtures(rows("shapes", 2), rows("weights", 0), rows("precisions", 1))


def _colour_odds(back: Residuals, shadow: Residuals, front: Residuals, planes: int) -> Floats:
    size = colours.bin_count(planes)
    in_back, in_shadow, in_front = (
        part.weight * np.bincount(part.colours, minlength=size) for part in (back, shadow, front)
    )
    # What objects hide counts too, however little it is. Otherwise a part of the scene that is
    # once taken for an object would stay one, on the strength of its own colour.
    shown, hidden = in_back + in_shadow, np.bincount(front.behind, minlength=size)
    hidden = hidden * shown.sum() / max(hidden.sum(), 1)
    return colours.colour_odds(in_front, shown + SETTINGS.hidden_colours * (hidden - shown), planes)


def _shadow_odds(part: Residuals) -> Floats:
    """For each gain, the odds that a pixel which has been dimmed by it is a shadow.

    A shadow lets the background's slope through and an object does not. One pixel of plain ground
    cannot tell which it is, but the mean of what passes over the whole clip is the shadows' share.
    """
    least = SETTINGS.clear_change**2 * part.variances[LUMA] + part.floors[LUMA]
    dimmed = (part.squares[LUMA] > least) & (part.gains < 1)
    places = np.minimum(part.gains[dimmed] * GAIN_BINS, GAIN_BINS - 1).astype(int)
    passed, total = (
        part.weight * np.bincount(places, values[dimmed], GAIN_BINS)
        for values in (part.passed * part.clarity, part.clarity + SETTINGS.least_clarity)
    )
    share = np.interp(passed / (total + _PRIOR_PIXELS), SETTINGS.passed_range, (0, 0.99))
    return np.asarray(np.clip(share / (1 - share), *SETTINGS.shadow_odds), np.float32)


def _log_likelihood(noise: ClipNoise, *parts: Residuals) -> float:
    total = count = 0.0
    for number, part in enumerate(parts):
        variances = part.variances[LUMA] + part.floors[LUMA] + (number > 0) * noise.contrasts[LUMA]
        table = noise.tables[3 if number else LUMA, None]
        densities = bins.look_up(table, part.squares[None, LUMA] / variances) / np.sqrt(variances)
        total += part.weight * np.log(noise.shares[number] * densities).sum()
        count += part.weight * len(variances)
    return total / max(count, 1)


def _gather(
    noise: ClipNoise, frames: Floats, backgrounds: Floats, classes: Classes
) -> list[Residuals]:
    masks = (classes.background, classes.shadow, classes.foreground)
    steps = [int(np.count_nonzero(mask)) // _PIXELS_PER_CLASS | 1 for mask in masks]

    def pick(index: int) -> list[Array]:
        pictures = [frames[index], backgrounds[index]]
        pictures += [gradients(frames[index, 0]), gradients(backgrounds[index, 0]), noise.variance]
        picked = []
        for mask, step in zip(masks, steps, strict=True):
            where = np.flatnonzero(mask[index])
            where = where[index % step :: step]
            picked.append(np.vstack([flat(picture).take(where, 1) for picture in pictures]))
        return picked

    found = zip(*parallel_map(pick, range(len(frames))), strict=True)
    return [
        _residuals(noise, np.hstack(part), step) for part, step in zip(found, steps, strict=True)
    ]


def _residuals(noise: ClipNoise, values: Floats, weight: float) -> Residuals:
    """From the rows that `_gather` stacks."""
    frame, back = np.split(values[:-8], 2)
    slopes, back_slopes, variance = values[-8:-6], values[-6:-4], values[-4:]
    errors, turn = frame - back, np.arange(values.shape[1]) % 2 == 0
    # A pair's halves have one density, so the pixels take turns in giving it a residual.
    chroma = np.where(turn, errors[len(errors) // 2], errors[-1])
    squares = np.square([errors[0], chroma, np.where(turn, *(slopes - back_slopes))])
    of_luma = np.where(errors[0] > 0, variance[BRIGHTER], variance[DARKER])
    variances = np.stack([of_luma, variance[CHROMA], variance[SLOPE]])
    if len(errors) == 1:
        variances[CHROMAS] = of_luma  # grey has no chroma; its row is never read
    least, per_level = noise.floor
    shares = np.array([1, SETTINGS.floor_of_chroma, SETTINGS.floor_of_slopes])[:, None]
    gains = np.maximum(frame[0] + DARK, 0) / (abs(back[0]) + DARK)
    dimmed = gains * back_slopes
    texture = np.square(dimmed).sum(0) + 1e-6
    # What runs across the background's slope is the noise of that along it, in shadow or not.
    across = np.square(slopes[0] * dimmed[1] - slopes[1] * dimmed[0]) / texture
    return Residuals(
        squares=squares,
        variances=variances,
        floors=np.square(shares * (least + per_level * abs(back[0]))),
        gains=gains,
        passed=np.clip((slopes * dimmed).sum(0) / texture, -1, 2),
        clarity=np.square(texture / (texture + 2 * variance[SLOPE] + 4 * across + 0.1)),
        colours=colours.bins_of(frame[None, :, None], noise.darkest).ravel(),
        behind=colours.bins_of(back[None, :, None], noise.darkest).ravel(),
        weight=weight,
    )
