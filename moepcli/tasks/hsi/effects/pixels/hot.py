"""Hot pixels of a staring camera: single pixels that are too bright by one amount in all bands.

One alone could be a small white object. But there are more, all too bright and none too dark, the
optics have not blurred them, and their excess is flat, or ragged about a flat level.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from moepcli.arrays import Floats, Integers, Mask
from moepcli.runtime.threads import blocks
from moepcli.solver.scaling import column_quantile
from moepcli.tasks.hsi.effects.backfit import Evidence
from moepcli.tasks.hsi.effects.effect import Effect
from moepcli.tasks.hsi.effects.groups import Places
from moepcli.tasks.hsi.effects.scene import ScaledScene, SignalModel
from moepcli.tasks.hsi.effects.settings import SETTINGS
from moepcli.tasks.hsi.neighbours import median_around, shoulders, unbroken
from moepcli.tasks.hsi.source import ENTRIES_PER_READ

_RUNS, _FEWEST_BANDS = 24, 8  # of bands, whose means stand for a spectrum
_MOST_SHOULDER = 0.1  # of its height, by which the pixels beside a typical one may follow it
_FEWEST = 2
_OUTNUMBER = 4  # times the evidence for pixels that are too dark
_FREEDOM = 4.0  # of the gaps' distribution: edges make its tails heavy
_TYPICAL = 0.4  # of the usual hot pixel's log odds; the scene's own specks stay far below
_MOST_RAGGED = 0.5


@dataclass(frozen=True)
class HotPixels(Effect):
    """The ascending `rows`, `cols` and `amounts` of them, and the `spectrum` of one unit."""

    shape: tuple[int, int]
    rows: Integers
    cols: Integers
    amounts: Floats
    spectrum: Floats

    def remove(self, data: Floats, rows: Places, cols: Places) -> None:
        places = []
        for size, wanted, own in zip(self.shape, (rows, cols), (self.rows, self.cols), strict=True):
            index = np.full(size, -1)
            index[wanted] = np.arange(len(index[wanted]))
            places.append(index[own])
        inside = (places[0] >= 0) & (places[1] >= 0)
        data[places[0][inside], places[1][inside]] -= np.outer(self.amounts[inside], self.spectrum)

    def variance(self, model: SignalModel, signal_deviations: Floats) -> Floats:
        return np.asarray(self.amounts @ self.amounts / np.prod(self.shape) * self.spectrum**2.0)

    def facts(self) -> dict[str, Any]:
        return {"kind": "hot pixels", "count": len(self.amounts)}


def find_hot_pixels(evidence: Evidence) -> list[HotPixels]:
    scene, sample = evidence.scene, evidence.sample
    if scene.shape[2] < _FEWEST_BANDS or not scene.removes_outliers:
        return []
    scale = np.broadcast_to(scene.scale, scene.shape[2])
    spectrum = np.median(scale) / scale
    runs = np.arange(len(scale)) * min(_RUNS, len(scale)) // len(scale)
    members = runs[:, None] == np.arange(runs[-1] + 1)
    means = (members / members.sum(0) / spectrum[:, None]).astype(np.float32)
    images, inner = _run_means(sample.values, means), unbroken(sample.rows, sample.cols)
    gaps = images - median_around(images)
    known = inner & ~np.isnan(gaps[..., 0])
    if known.sum() < 8 * _RUNS:
        return []
    test = _FlatTest.of(gaps[known])
    amounts, odds = test.judge(gaps[known])
    plain = odds > 2 * SETTINGS.hot_odds
    hot, slopes = plain & (amounts > 0), shoulders(images)[known].mean(1)
    places = tuple(x[hot] for x in np.nonzero(known))
    hot[hot] = _in_most_bands(sample.values, places, amounts[hot], spectrum)
    for_hot, for_dark = (
        np.sum(odds[x] - 2 * SETTINGS.hot_odds) for x in (hot, plain & (amounts < 0))
    )
    if (
        hot.sum() < _FEWEST
        or for_hot < max(SETTINGS.hot_evidence, _OUTNUMBER * for_dark)
        or np.median(np.nan_to_num(slopes[hot]) / amounts[hot]) > _MOST_SHOULDER
    ):
        return []
    least = max(SETTINGS.hot_odds, _TYPICAL * float(np.median(odds[hot])))
    return [
        HotPixels(
            scene.shape[:2],
            *_every_one(scene, spectrum, means, test, least),
            spectrum.astype(np.float32),
        )
    ]


@dataclass(frozen=True)
class _FlatTest:
    """A pixel's gap from its neighbours follows Student's t, with these `axes` and `variances`.

    A hot one has a flat amount on top, and in each run of bands `raggedness` times that by chance.
    """

    axes: Floats
    variances: Floats
    raggedness: float

    @classmethod
    def of(cls, gaps: Floats) -> Self:
        spreads = column_quantile(np.abs(gaps), 0.68, 1.0) + 1e-9
        sizes = np.mean((gaps / spreads) ** 2, 1)
        usual = gaps[sizes <= np.quantile(sizes, 0.9)].astype(np.float64)
        variances, axes = np.linalg.eigh(usual.T @ usual / len(usual) + np.diag(1e-3 * spreads**2))
        brightest = gaps[np.argsort(-gaps.min(1))[: _FEWEST + 1]]
        bends = np.std(np.diff(brightest, 2), 1) / 6**0.5 / (np.abs(brightest.mean(1)) + 1e-9)
        return cls(axes, variances, min(float(np.median(bends)), _MOST_RAGGED))

    def judge(self, gaps: Floats) -> tuple[Floats, Floats]:
        """Each pixel's amount by generalised least squares, and its log odds of being hot."""
        turned, flat = gaps @ self.axes, self.axes.sum(0)
        wider = self.variances + (self.raggedness * gaps.mean(-1, keepdims=True)) ** 2
        amounts = (turned / wider) @ flat / (flat**2 / wider).sum(-1)
        rest = turned - amounts[..., None] * flat
        return amounts, _log_student(rest, wider) - _log_student(turned, self.variances)


def _log_student(values: Floats, variances: Floats) -> Floats:
    tails = (_FREEDOM + values.shape[-1]) * np.log1p(np.sum(values**2 / variances, -1) / _FREEDOM)
    return np.asarray(-(tails + np.log(variances).sum(-1)) / 2)


def _every_one(
    scene: ScaledScene, spectrum: Floats, means: Floats, test: _FlatTest, least: float
) -> tuple[Integers, Integers, Floats]:
    (height, width, bands), found = scene.shape, []
    for strip in blocks(height, max(ENTRIES_PER_READ // (width * bands), 8)):
        rows = np.arange(max(strip.start - 1, 0), min(strip.stop + 1, height))
        cube = scene.read(rows, np.arange(width))
        images = _run_means(cube, means)
        amounts, odds = test.judge(images - median_around(images))
        own = ((rows >= strip.start) & (rows < strip.stop))[:, None]
        down, across = np.nonzero(own & (odds > least) & (amounts > 0))
        whole = _in_most_bands(cube, (down, across), amounts[down, across], spectrum)
        down, across = down[whole], across[whole]
        found.append((rows[down], across, amounts[down, across].astype(np.float32)))
    rows, cols, amounts = map(np.concatenate, zip(*found, strict=True))
    return rows, cols, amounts


def _in_most_bands(
    cube: Floats, places: tuple[Integers, ...], amounts: Floats, spectrum: Floats
) -> Mask:
    """Impulses in many of a pixel's bands raise the means of all runs, but not its median band."""
    steps = np.array([-1, 0, 1])[:, None]
    rows, cols = (
        (x + steps).clip(0, size - 1) for x, size in zip(places, cube.shape, strict=False)
    )
    around = cube[rows[:, None], cols].reshape(9, len(amounts) * len(spectrum))
    gaps = (around[4] - column_quantile(around, 0.5, np.nan)).reshape(-1, len(spectrum))
    return column_quantile((gaps / spectrum).T, 0.5, 0.0) > amounts / 2


def _run_means(cube: Floats, means: Floats) -> Floats:
    """Of the values that are there, in raw proportions; NaN where a run has none."""
    missing = np.isnan(cube)
    if not missing.any():
        return cube @ means
    shares = ~missing @ ((means > 0) / (means > 0).sum(0)).astype(np.float32)
    images = np.where(missing, 0, cube) @ means / np.where(shares > 0, shares, np.nan)
    return np.where(np.isnan(images).any(2, keepdims=True), np.nan, images)
