"""What was removed from each band, gathered strip by strip for the summary."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.runtime.kernels import kernel
from moepcli.tasks.hsi.model import CubeModel
from moepcli.tasks.hsi.source import seen_pixels
from moepcli.tasks.hsi.stripes.lines import COLUMNS, ROWS
from moepcli.tasks.hsi.stripes.survey import SceneStripes
from moepcli.tasks.hsi.subspace.measure import signal_model

_OUTLIER = 4.0  # deviations
_LAG = 2  # pixels: resampling makes noise alike in direct neighbours
_STRUCTURED, _VISIBLE, _MANY_BANDS = 0.25, 0.05, 0.1


@dataclass
class Tally:
    """Sums over the restored pixels for each fitted band, in the solver's units.

    `sums` holds the count of residuals, of outliers among them, their clipped squares and lagged
    products, and the signal and its square.
    """

    sums: Floats
    measured: Floats
    pixels: int = 0
    left_alone: int = 0

    @classmethod
    def empty(cls, bands: int) -> Self:
        return cls(np.zeros((6, bands)), np.zeros(bands))

    def add(self, residuals: Floats, signal: Floats, usable: Mask, deviations: Floats) -> None:
        sums = np.zeros(self.sums.shape, np.float32)
        gains = (1 / deviations).astype(np.float32)
        _add(residuals, signal.reshape(residuals.shape), np.ascontiguousarray(usable), gains, sums)
        self.sums += sums

    def count_gaps(self, pixels: Floats, usable: Mask) -> None:
        used = usable.ravel()
        self.pixels += int(used.sum())
        self.left_alone += int(seen_pixels(pixels[~used]).sum())
        missing = np.isnan(pixels)
        self.measured += used.sum() - (missing[used].sum(0) if missing.any() else 0)

    def merge(self, other: Self) -> None:
        self.sums += other.sums
        self.measured += other.measured
        self.pixels += other.pixels
        self.left_alone += other.left_alone


def band_summary(model: CubeModel, found: SceneStripes, tally: Tally) -> dict[str, list[Any]]:
    """One value for each band of the cube, in the input's units; None for a band left as it is."""
    scale, pixels = model.low_rank.scaling.scale, max(tally.pixels, 1)
    residuals, outliers, _, _, signal, signal_squares = tally.sums
    mean, noise = model.low_rank.mean / scale, model.deviations
    power = np.maximum((signal_squares + 2 * mean * signal) / pixels + mean**2, 1e-30)
    measured = np.maximum(tally.measured, 1)
    strengths = found.strengths(signal_model(model), _signal_deviations(tally))
    values = {
        "noise_level": (noise * scale).tolist(),
        "snr_db": (10 * np.log10(power / noise**2)).tolist(),
        "outlier_share": ((outliers + tally.measured - residuals) / measured).tolist(),
        "stuck_share": ((tally.measured - residuals) / measured).tolist(),
        "stripe_strength": (strengths * scale).tolist(),
        "noise_structure": _structure(tally).tolist(),
        "dead_columns": _dead_lines(found, COLUMNS, len(scale)),
        "dead_rows": _dead_lines(found, ROWS, len(scale)),
    }
    return {name: model.bands.spread(column, None) for name, column in values.items()}


def noise_warnings(model: CubeModel, tally: Tally) -> list[str]:
    warnings, structure = [], _structure(tally)
    visible = model.deviations * np.sqrt(np.abs(structure)) > _VISIBLE * _signal_deviations(tally)
    count = int(np.count_nonzero((structure > _STRUCTURED) & visible))
    if count > _MANY_BANDS * len(structure):
        warnings.append(
            f"the removed noise still shows the scene's structure in {count} of {len(structure)} "
            "bands (see bands.noise_structure); a higher --rank keeps more of the scene"
        )
    if tally.left_alone:
        warnings.append(
            f"{tally.left_alone} pixels hold only fill or stuck values and were left as they are; "
            "if they are no-data, declare the value with --nodata"
        )
    return warnings


def _structure(tally: Tally) -> Floats:
    """The correlation of the removed noise with itself a little further along the row."""
    return np.asarray(tally.sums[3] / np.maximum(tally.sums[2], 1e-30))


def _signal_deviations(tally: Tally) -> Floats:
    mean, square = tally.sums[4:] / max(tally.pixels, 1)
    return np.asarray(np.sqrt(np.maximum(square - mean**2, 0)))


def _dead_lines(found: SceneStripes, axis: int, bands: int) -> list[list[int]]:
    return [np.flatnonzero(band).tolist() for band in found.dead_lines(axis).reshape(-1, bands).T]


@kernel
def _add(residuals: Floats, signal: Floats, usable: Mask, gains: Floats, sums: Floats) -> None:
    cols, bands = residuals.shape[1:]
    count, outliers, squares, products = sums[0], sums[1], sums[2], sums[3]
    level, power = sums[4], sums[5]
    recent = np.empty((_LAG + 1, bands), np.float32)
    limit, zero = np.float32(_OUTLIER), np.float32(0)
    for row in range(len(residuals)):
        for col in range(cols):
            own, fitted = residuals[row, col], signal[row, col]
            scores, before = recent[col % (_LAG + 1)], recent[(col + 1) % (_LAG + 1)]
            for j in range(bands):
                score = own[j] * gains[j]
                count[j] += np.float32(score == score)
                outliers[j] += np.float32(abs(score) > limit)
                scores[j] = score if abs(score) <= limit else zero
            for j in range(bands if col >= _LAG else 0):
                squares[j] += scores[j] * scores[j]
                products[j] += scores[j] * before[j]
            for j in range(bands if usable[row, col] else 0):
                level[j] += fitted[j]
                power[j] += fitted[j] * fitted[j]
