"""Impulses in cubes of few bands, where a pixel's own spectrum cannot expose them.

A pixel's gap, its difference from its neighbours, follows a mixture of zero-mean Gaussians: small
in flat areas, and large at edges, where the bands move together. An impulse is an entry of the gap
that the other entries do not predict.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from moepcli.arrays import Floats, Integers, Mask
from moepcli.runtime.kernels import kernel
from moepcli.storage import stored
from moepcli.tasks.hsi.neighbours import mean_around, median_around, shoulders, unbroken
from moepcli.tasks.hsi.settings import IMPULSE_SETTINGS as SETTINGS

_MAD_TO_DEVIATION = 1.4826
_PLAIN_Z = 1.5  # an entry that is predicted better is spared the logarithm of a full test
_RIDGE = 1e-4  # of a band's typical variance: keeps copies of a band from making a singular matrix


class _Verdict(NamedTuple):
    """For (pixels, bands) gaps: `odds` are an impulse's log odds, or 0 where there is none.

    `excess` is what an impulse added, and `scores` each component's log probability.
    """

    odds: Floats
    excess: Floats
    scores: Floats


@dataclass(frozen=True)
class SpatialImpulses:
    """The gaps' mixture, and each band's impulses: their rate, and the width of their even spread.

    The last components are the point targets'. They are wide in every band, and are not fitted.
    """

    weights: Floats = stored("weights")
    covariances: Floats = stored("covariances")
    rates: Floats = stored("rates")
    widths: Floats = stored("widths")

    @classmethod
    def learn(cls, cube: Floats, rows: Integers, cols: Integers) -> Self | None:
        """Fit to a sample of these rows and columns of a scene. None if it shows no impulses."""
        cube = np.asarray(cube, np.float32)
        median = median_around(cube)
        gaps = cube - median
        places = np.flatnonzero(unbroken(rows, cols) & (np.abs(gaps) > 0).any(2))
        if len(places) < SETTINGS.fewest_pixels:
            return None
        chosen = np.random.default_rng(0).permutation(places)[: SETTINGS.training_pixels]

        def pick(values: Floats, pixels: Integers = chosen) -> Floats:
            return values.reshape(-1, cube.shape[2])[pixels]

        impulses = cls._guess(pick(gaps))
        impulses = replace(impulses, rates=impulses.rates * ~_mostly_tied(cube))._fit(pick(gaps))
        gaps = cube - mean_around(impulses._mended(cube, median))
        impulses = impulses._fit(pick(gaps))

        heights = SETTINGS.least_height * np.ma.masked_invalid(pick(median)).std(0).filled(0)
        return impulses._confirmed(pick(gaps, places), pick(shoulders(cube), places), heights)

    @property
    def reach(self) -> int:
        """How many rows beyond its own a pixel's result depends on."""
        return 2

    def for_bands(self, kept: Integers) -> Self:
        covariances = self.covariances[:, kept][:, :, kept]
        return type(self)(self.weights, covariances, self.rates[kept], self.widths[kept])

    def find(self, cube: Floats) -> Mask:
        """The impulses of a rows x cols x bands cube, scaled as the sample was.

        A median is not misled by impulses next door, but mixes materials band by band. So it only
        serves to mend the neighbours, whose mean then judges.
        """
        cube = np.asarray(cube, np.float32)
        gaps = cube - mean_around(self._mended(cube, median_around(cube)))
        return (self._judge(gaps).odds > 0).reshape(cube.shape)

    def find_at(self, cube: Floats, rows: Integers | slice, cols: Integers | slice) -> Mask:
        """`find` for some of a scene's lines. Those that are not adjacent there are kept apart."""
        if isinstance(rows, slice) or isinstance(cols, slice):
            return self.find(cube)
        down, across = (np.cumsum(np.diff(x, prepend=x[0]).clip(0, 2)) for x in (rows, cols))
        spread = np.full((down[-1] + 1, across[-1] + 1, cube.shape[2]), np.nan, np.float32)
        spread[np.ix_(down, across)] = cube
        return np.asarray(self.find(spread)[np.ix_(down, across)])

    @classmethod
    def _guess(cls, gaps: Floats) -> Self:
        """A start that impulses cannot inflate: medians, and the correlation of clipped gaps."""
        sizes = [np.abs(band[np.abs(band) > 0]) for band in gaps.T]
        deviations = np.array([np.median(s) if len(s) else 1 for s in sizes]) * _MAD_TO_DEVIATION
        clipped = np.clip(np.nan_to_num(gaps / deviations), -1.5, 1.5)
        products = clipped.T @ clipped + np.eye(len(sizes))
        variances, axes = np.linalg.eigh(products / np.sqrt(np.outer(*[products.diagonal()] * 2)))
        noise = np.median(variances[: (len(variances) + 1) // 2]) + _RIDGE
        totals = noise + np.outer(SETTINGS.scales, np.maximum(variances - noise, 0.02 * noise))
        axes *= deviations[:, None]
        covariances = axes * totals[:, None] @ axes.T
        widths = 20 * deviations
        weights = np.full(len(totals), 1 / len(totals))
        return cls._with_targets(
            weights, covariances, np.full(len(sizes), SETTINGS.first_rate), widths
        )

    @classmethod
    def _with_targets(
        cls, weights: Floats, covariances: Floats, rates: Floats, widths: Floats
    ) -> Self:
        lags = np.abs(np.subtract.outer(*[np.arange(len(widths))] * 2))
        targets = [
            covariances[-1] + np.outer(widths, widths) * size**2 * correlation**lags
            for _, size, correlation in SETTINGS.targets
        ]
        weights = np.append(weights, [share for share, _, _ in SETTINGS.targets])
        return cls(weights, np.concatenate([covariances, targets]), rates, widths)

    def _fit(self, gaps: Floats) -> Self:
        """EM, in which impulses and missing entries are filled by their conditional mean."""
        impulses, there, fitted = self, ~np.isnan(gaps), len(SETTINGS.scales)
        for _ in range(SETTINGS.rounds):
            odds, excess, scores = impulses._judge(gaps)
            hit, filled = odds > 0, np.nan_to_num(gaps).astype(np.float64) - excess
            shares = np.exp(scores - scores.max(1, keepdims=True))
            shares = (shares / shares.sum(1, keepdims=True)).T[:fitted]
            before, repeats = impulses.covariances[:fitted], shares.sum(1) + len(there.T)
            unknown = shares @ (hit | ~there) / np.linalg.inv(before).diagonal(0, 1, 2)
            unknown += _RIDGE * repeats[:, None] * before.diagonal(0, 1, 2)
            # Each component keeps a few pixels' worth of what it was, so that none collapses.
            scatter = shares[:, None] * filled.T @ filled + len(there.T) * before
            scatter += unknown[:, None] * np.eye(len(there.T))
            rates = (hit.sum(0) + 1) / (there.sum(0) + 2) * (self.rates > 0)
            widths = [
                4 * np.median(np.abs(sizes[own])) if own.any() else width
                for sizes, own, width in zip(excess.T, hit.T, impulses.widths, strict=True)
            ]
            covariances = scatter / repeats[:, None, None]
            impulses = self._with_targets(
                repeats / repeats.sum(), covariances, rates, np.array(widths, float)
            )
        return impulses

    def _confirmed(self, gaps: Floats, slopes: Floats, heights: Floats) -> Self | None:
        """Keep the rates of the bands that have clear impulses. None if no band has."""
        odds, excess, _ = self._judge(gaps)
        clear = (odds > SETTINGS.clear_odds) & (np.abs(excess) > heights) & ~np.isnan(slopes)
        speckled = [
            _are_impulses(excess[own, band], slopes[own, band], len(gaps))
            for band, own in enumerate(clear.T)
        ]
        if not any(speckled):
            return None
        if np.count_nonzero(self.rates) == sum(speckled):
            return self
        # What looked like impulses in several bands at once may now prove to be a target.
        return replace(self, rates=self.rates * speckled)._confirmed(gaps, slopes, heights)

    def _mended(self, cube: Floats, prediction: Floats) -> Floats:
        return cube - self._judge(cube - prediction).excess.reshape(cube.shape)

    def _judge(self, gaps: Floats) -> _Verdict:
        gaps = np.ascontiguousarray(gaps.reshape(-1, len(self.rates)), np.float32)
        heights = np.log(self.weights) - np.linalg.slogdet(self.covariances)[1] / 2
        # The odds of an impulse, times its density, times a Gaussian's normalising constant.
        priors = self.rates / (1 - self.rates) / self.widths * np.sqrt(2 * np.pi)
        priors = np.log(priors, out=np.full(len(priors), -np.inf), where=priors > 0)
        verdict = _Verdict(
            np.zeros_like(gaps), np.zeros_like(gaps), np.empty((len(gaps), len(heights)))
        )
        work = np.empty((len(priors), len(priors) + 1)), np.empty(len(priors))
        _explain(gaps, np.linalg.inv(self.covariances), heights, priors, *work, *verdict)
        return verdict


def _mostly_tied(cube: Floats) -> Mask:
    steps = np.diff(cube, axis=int(cube.shape[1] > 1))
    varied = (np.abs(steps) > 0).any(2)  # a border of fill says nothing
    return np.asarray((steps[varied] == 0).sum(0) > SETTINGS.most_ties * varied.sum())


def _are_impulses(heights: Floats, slopes: Floats, pixels: int) -> bool:
    """Whether a band's clear outliers are many enough, and leave the pixels beside them alone."""
    if len(heights) < max(SETTINGS.fewest_clear, SETTINGS.least_rate * pixels):
        return False
    return bool(abs(np.median(slopes / heights)) < SETTINGS.most_shoulder)


@kernel
def _explain(
    gaps: Floats,
    precisions: Floats,
    heights: Floats,
    priors: Floats,
    system: Floats,
    gains: Floats,
    odds: Floats,
    excess: Floats,
    scores: Floats,
) -> None:
    """Under each component, take out the likeliest impulse until none is likely. Keep the best.

    With precision P and g = P x, leaving entry b out gains g_b^2 / 2 P_bb - log(P_bb) / 2 in log
    probability. A Gauss-Jordan step on (P | g) then gives the same for the entries that are left,
    and leaves in g_b how far x_b is from its conditional mean.
    """
    bands = gaps.shape[1]
    for pixel in range(len(gaps)):
        best = -np.inf
        for k in range(len(heights)):
            score = heights[k]
            for i in range(bands):
                pull = 0.0
                for j in range(bands):
                    system[i, j] = precisions[k, i, j]
                    if not np.isnan(gaps[pixel, j]):
                        pull += precisions[k, i, j] * gaps[pixel, j]
                system[i, bands], gains[i] = pull, 0.0
                if not np.isnan(gaps[pixel, i]):
                    score -= pull * gaps[pixel, i] / 2
            while True:
                worst, most = -1, 0.0
                for i in range(bands):
                    missing = np.isnan(gaps[pixel, i])
                    plain = system[i, bands] ** 2 < _PLAIN_Z**2 * system[i, i]
                    if gains[i] > 0 or (plain and not missing):
                        continue
                    gain = (system[i, bands] ** 2 / system[i, i] - np.log(system[i, i])) / 2
                    if missing:
                        score += gain
                        worst, most = i, 0.0
                        break
                    if gain + priors[i] > most:
                        worst, most = i, gain + priors[i]
                if worst < 0:
                    break
                score += most
                gains[worst] = most if most > 0 else np.inf
                pivot = system[worst, worst]
                for j in range(bands + 1):
                    system[worst, j] /= pivot
                for i in range(bands):
                    factor = system[i, worst] if i != worst else 0.0
                    for j in range(bands + 1):
                        system[i, j] -= factor * system[worst, j]
            scores[pixel, k] = score
            if score > best:
                best = score
                for i in range(bands):
                    odds[pixel, i] = gains[i] if gains[i] < np.inf else 0.0
                    excess[pixel, i] = system[i, bands] if gains[i] > 0 else 0.0
