"""Stripes that drift: a flickering detector holds an offset for a stretch of its line.

Each line's residuals are cut into runs of one offset each, and stretches with none, so as to
maximise the sum over the runs of (sum of z-scores)^2 / length - penalty (Potts' model).
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from moepcli.arrays import Floats, Integers, Mask
from moepcli.runtime.kernels import kernel
from moepcli.tasks.hsi.effects.effect import Effect
from moepcli.tasks.hsi.effects.groups import COLUMNS, Lines, Places
from moepcli.tasks.hsi.effects.scene import SignalModel
from moepcli.tasks.hsi.effects.settings import SETTINGS

_SHORTEST, _LONGEST = 3, 48  # pixels in a run; a longer stretch becomes several
_LAG = 3  # pixels: beyond the reach of resampled noise


@dataclass(frozen=True)
class Drift(Effect):
    """Each row of `runs` is a line, a band, a first place and an end; `levels` are offsets."""

    lines: Lines
    runs: Integers
    levels: Floats

    @classmethod
    def find(
        cls,
        residuals: Floats,
        deviations: Floats,
        bands: Mask,
        lines: Lines,
        at: tuple[Integers, Integers],
    ) -> Self:
        """The runs in these bands of residuals that lie `at` these rows and columns."""
        scores = _scores(residuals[..., bands], deviations[bands], lines.axis)
        # A median of three takes out impulses and keeps steps.
        low, high = np.minimum(scores[:-2], scores[2:]), np.maximum(scores[:-2], scores[2:])
        scores[1:-1] = np.clip(scores[1:-1], low, high)
        sums = np.zeros((*scores.shape[1:], len(scores) + 1))
        np.cumsum(scores.transpose(1, 2, 0), 2, out=sums[..., 1:])
        lengths = np.zeros(sums.shape, np.uint8)
        _cut(
            sums.reshape(-1, sums.shape[2]),
            SETTINGS.run_penalty,
            lengths.reshape(-1, sums.shape[2]),
        )
        line, band, end = np.nonzero(lengths)
        first, along = end - lengths[line, band, end], at[1 - lines.axis]
        levels = (sums[line, band, end] - sums[line, band, first]) / (end - first)
        band = np.flatnonzero(bands)[band]
        runs = np.stack([at[lines.axis][line], band, along[first], along[end - 1] + 1], 1)
        return cls(lines, runs.astype(np.int32), (levels * deviations[band]).astype(np.float32))

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        runs, levels = zip(*((part.runs, part.levels) for part in parts), strict=True)
        return cls(parts[0].lines, np.concatenate(runs), np.concatenate(levels))

    def remove(self, data: Floats, rows: Places, cols: Places) -> None:
        at = [np.arange(size)[x] for size, x in zip(self.lines.shape, (rows, cols), strict=True)]
        across, along = at[self.lines.axis], at[1 - self.lines.axis]
        near = (self.runs[:, 2] <= along[-1]) & (self.runs[:, 3] > along[0])
        line, band, first, end = self.runs[near].T
        first, end = np.searchsorted(along, first), np.searchsorted(along, end)
        lengths = (end - first) * np.isin(line, across)
        run = np.repeat(np.arange(len(line)), lengths)
        place = np.arange(len(run)) + (first - lengths.cumsum() + lengths)[run]
        upright = data if self.lines.axis == COLUMNS else data.swapaxes(0, 1)
        upright[place, np.searchsorted(across, line)[run], band[run]] -= self.levels[near][run]

    def facts(self) -> dict[str, Any]:
        return {"kind": "drifting stripes", **self.lines.facts}

    def variance(self, model: SignalModel, signal_deviations: Floats) -> Floats:
        energies = self.levels**2 * (self.runs[:, 3] - self.runs[:, 2])
        totals = np.bincount(self.runs[:, 1], energies, len(model.offset))
        return np.asarray(totals / math.prod(self.lines.shape), np.float64)


def drifting_bands(residuals: Floats, deviations: Floats, axis: int) -> Mask:
    """The bands whose residuals persist along the lines but, unlike a patch's, not across them."""
    scores = np.clip(_scores(residuals, deviations, axis), -3, 3)
    if min(scores.shape[:2]) < 2 * SETTINGS.shortest_line:
        return np.zeros(len(deviations), bool)
    scores -= scores.mean(0)
    power = np.einsum("rcb,rcb->b", scores, scores) + 1e-30
    along = np.einsum("rcb,rcb->cb", scores[_LAG:], scores[:-_LAG]) / power
    across = np.einsum("rcb,rcb->b", scores[:, 1:], scores[:, :-1]) / power
    # The strongest few lines are left out: they may be one streak of the scene.
    most = np.sort(along, 0)[:-2].sum(0)
    least = SETTINGS.drift_correlation + SETTINGS.band_z / np.sqrt(scores[..., 0].size)
    return np.asarray(most - 2 * np.abs(across) > least)


def _scores(residuals: Floats, deviations: Floats, axis: int) -> Floats:
    """Length x lines x bands z-scores, 0 where missing."""
    scores: Floats = np.divide(residuals, deviations, dtype=np.float32)
    np.putmask(scores, np.isnan(scores), 0)
    return scores if axis == COLUMNS else scores.swapaxes(0, 1)


@kernel
def _cut(sums: Floats, penalty: float, lengths: Integers) -> None:
    """From each row of running sums, the length of the run that ends at each place, or 0."""
    size = sums.shape[1]
    best = np.empty(size)
    for row in range(len(sums)):
        own, chosen = sums[row], lengths[row]
        best[0] = 0.0
        for end in range(1, size):
            top, longest = best[end - 1], 0
            for length in range(_SHORTEST, min(end, _LONGEST) + 1):
                total, needed = own[end] - own[end - length], top + penalty - best[end - length]
                if total * total > needed * length:
                    top, longest = best[end - length] + total * total / length - penalty, length
            best[end], chosen[end] = top, longest
        end = size - 1
        while end > 0:
            length = max(int(chosen[end]), 1)
            for inside in range(end - length + 1, end):
                chosen[inside] = 0
            end -= length
