"""Anything that yields rows of a cube, and the bounded samples that are drawn from it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from moepcli.arrays import Array, Floats, Integers, Mask
from moepcli.runtime.threads import blocks, stream_map

NOTHING_OBSERVED = "nothing is observed: every value is missing; check the no-data value"

_SAMPLE_ENTRIES = (2_300_000, 4_000_000)
_SAMPLE_PIXELS = (6_400, 65_536)
_WIDE_ENTRIES = 12_000_000
_SMALLER_SIDE = 1936  # of the sample: its eigenvalues take about a second
_RUN = 16  # rows or columns that stay together, so that the sample holds whole patches
ENTRIES_PER_READ = 1 << 22


class CubeSource(Protocol):
    @property
    def shape(self) -> tuple[int, int, int]: ...

    def read(self, start: int, stop: int) -> Floats:
        """These rows as a fresh, C-ordered rows x cols x bands array, NaN where missing."""


class ArraySource:
    """A cube in memory, or mapped. Masked entries and infinities count as missing."""

    def __init__(self, cube: Array) -> None:
        self._cube = cube
        self.shape: tuple[int, int, int] = (cube.shape[0], cube.shape[1], cube.shape[2])
        self.dtype = np.dtype(np.float32 if np.can_cast(cube.dtype, np.float32) else np.float64)

    def read(self, start: int, stop: int) -> Floats:
        part = self._cube[start:stop]
        rows = np.array(np.ma.getdata(part), self.dtype, order="C")
        rows[np.ma.getmaskarray(part) | np.isinf(rows)] = np.nan
        return rows


@dataclass(frozen=True)
class Grid:
    """How a sample's pixels lie, first down and then across.

    `adjacent` says of each line whether the next is its neighbour in the scene. `copies` says of
    each pixel whether the next repeats it, as after resampling by nearest neighbour.
    """

    adjacent: tuple[Mask, Mask]
    copies: tuple[Mask, Mask]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.adjacent[0]) + 1, len(self.adjacent[1]) + 1

    @property
    def has_neighbours(self) -> bool:
        return bool(self.adjacent[0].any() or self.adjacent[1].any())


@dataclass(frozen=True)
class CubeSample:
    """The cube where some of its rows cross some of its columns.

    `neighbours` is false for a table of spectra, whose rows say nothing about one another.
    `variances` are the known ones of the noise.
    """

    values: Floats
    rows: Integers
    cols: Integers
    neighbours: bool = True
    variances: Floats | None = None

    def of_bands(self, pick: Callable[[Floats], Floats]) -> Self:
        variances = None if self.variances is None else pick(self.variances)
        return replace(self, values=pick(self.values), variances=variances)

    @cached_property
    def grid(self) -> Grid:
        values = self.values
        copies = (
            _equal_spectra(values[1:], values[:-1]),
            _equal_spectra(values[:, 1:], values[:, :-1]),
        )
        down, across = ((np.diff(x) == 1) & self.neighbours for x in (self.rows, self.cols))
        return Grid((down, across), copies)


def sample_size(shape: tuple[int, int, int]) -> int:
    """Pixels to fit on: a twentieth of the scene within bounds, so the fit never dominates."""
    entries = np.clip(math.prod(shape) // 20, *_SAMPLE_ENTRIES)
    if shape[2] > _SMALLER_SIDE:
        return int(np.clip(_WIDE_ENTRIES // shape[2], _SMALLER_SIDE // 4, _SMALLER_SIDE))
    return int(np.clip(entries // shape[2], *_SAMPLE_PIXELS))


def draw_sample(source: CubeSource, pixels: int) -> CubeSample:
    """Tiles spread evenly over the part of the scene that holds data; all of a small cube."""
    rows, cols, _ = source.shape
    sample = _spread(source, np.arange(rows), np.arange(cols), pixels)
    if rows * cols <= pixels or _varied(sample.values).mean() > 0.25:
        return sample
    # Mostly fill: look at every row to learn where the data lies.
    used_rows, used_cols = np.zeros(rows, bool), np.zeros(cols, bool)
    for part in blocks(rows, _rows_per_read(source)):
        varied = _varied(source.read(part.start, part.stop))
        used_rows[part] = varied.any(1)
        used_cols |= varied.any(0)
    if not used_rows.any():
        return sample
    return _spread(source, np.flatnonzero(used_rows), np.flatnonzero(used_cols), pixels)


def read_subgrid(source: CubeSource, rows: Integers, cols: Integers) -> Floats:
    """The cube at these rows and columns, both ascending, reading neighbouring rows together."""
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    pieces = [run[part] for run in runs for part in blocks(len(run), _rows_per_read(source))]

    def read(piece: Integers) -> Floats:
        strip = source.read(int(piece[0]), int(piece[-1]) + 1)
        return strip if len(cols) == strip.shape[1] else strip.take(cols, 1)

    return np.concatenate(list(stream_map(read, pieces)))


def empty_bands(source: CubeSource, sample: CubeSample) -> Mask:
    """The bands of which the sample has no value, unless that is all of them."""
    empty = np.isnan(np.fmax.reduce(sample.values.reshape(-1, source.shape[2])))
    return np.asarray(empty & ~empty.all())


def known_variances(source: CubeSource, rows: Integers, cols: Integers | None) -> Floats | None:
    """The noise variances that came with the source, at these rows and these or all columns."""
    if (variance := getattr(source, "variance", None)) is None:
        return None
    cols = np.arange(source.shape[1]) if cols is None else cols
    return read_subgrid(_Broadcast(variance.read, source.shape), rows, cols)


@dataclass(frozen=True)
class _Broadcast:
    """Rows of variances, which may be one value a band, as those of a whole cube."""

    rows: Callable[[int, int], Floats]
    shape: tuple[int, int, int]

    def read(self, start: int, stop: int) -> Floats:
        return np.broadcast_to(self.rows(start, stop), (stop - start, *self.shape[1:]))


def in_runs(candidates: Integers, count: int, run: int = _RUN) -> Integers:
    """About `count` of the candidates, in evenly spaced runs of neighbours."""
    if count >= len(candidates):
        return candidates
    runs = max(count // run, 1)
    starts = (np.arange(runs) + 0.5) * len(candidates) / runs - run / 2
    places = np.maximum(starts.astype(int), 0)[:, None] + np.arange(run)
    return np.take(candidates, np.unique(places[places < len(candidates)]))


def seen_pixels(cube: Floats) -> Mask:
    """The pixels with at least one band that is not NaN."""
    seen = ~np.isnan(cube[..., 0])
    seen[~seen] = ~np.isnan(cube[~seen]).all(1)
    return seen


def _spread(source: CubeSource, rows: Integers, cols: Integers, pixels: int) -> CubeSample:
    side = math.isqrt(pixels)
    cols = in_runs(cols, max(side, pixels // len(rows)))
    rows = in_runs(rows, pixels // len(cols))
    variances = known_variances(source, rows, cols)
    return CubeSample(read_subgrid(source, rows, cols), rows, cols, variances=variances)


def _equal_spectra(first: Floats, second: Floats) -> Mask:
    middle = first.shape[2] // 2
    equal = np.asarray(first[..., middle] == second[..., middle])
    equal[equal] = ~((first[equal] < second[equal]) | (first[equal] > second[equal])).any(1)
    return equal


def _varied(values: Floats) -> Array:
    """The pixels that hold a spectrum, rather than nothing or one value throughout."""
    return np.asarray(np.fmax.reduce(values, 2) > np.fmin.reduce(values, 2))


def _rows_per_read(source: CubeSource) -> int:
    return max(ENTRIES_PER_READ // (source.shape[1] * source.shape[2]), 1)
