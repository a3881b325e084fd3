"""A bounded list of the largest things removed, kept up to date strip by strip."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from moepcli.arrays import Array, Floats
from moepcli.report.removed import scores
from moepcli.report.removed.scores import CELL

PICTURE_SIDE = 20
_SCORES: dict[str, Callable[[Floats], float]] = {
    "patch": scores.patch_score,
    "spectrum": scores.spectrum_score,
    "value": scores.value_score,
}
_SHOWN, _LISTED = 2, 12  # of each kind
_SCALE_PIXELS = 256
_RECENT_ROWS = PICTURE_SIDE // 2 + CELL  # a patch is found in its last row
_RECENT_ENTRIES = 4_000_000  # with longer rows, a picture may lack what lay above its strip


@dataclass(frozen=True)
class Removal:
    """A box of the cube. The first axis of `spectra` and `pictures` is: original, restored.

    `spectra` are means over its pixels. `pictures` show `band`, from the pixel `corner` on.
    """

    kind: str
    rows: range
    cols: range
    bands: range
    band: int
    removed: Floats
    spectra: Floats
    corner: tuple[int, int]
    pictures: Floats

    def significance(self, scale: Floats) -> float:
        return _SCORES[self.kind](self.removed / scale[self.bands])


class LargestRemoved:
    """Single values, whole spectra, and patches across space and bands.

    Each band's noise is known only at the end. So several of each kind are listed by the noise
    seen so far, and `chosen` ranks them again.
    """

    def __init__(self, shape: tuple[int, int, int]) -> None:
        self._shape = rows, cols, bands = shape
        self._is_table = cols == 1
        self._apart = 1 if self._is_table else min(PICTURE_SIDE // 2, 1 + max(rows, cols) // 4)
        self._listed: dict[str, list[tuple[float, Removal]]] = {kind: [] for kind in _SCORES}
        kept = 0 if self._is_table else min(_RECENT_ROWS, _RECENT_ENTRIES // (cols * bands))
        self._recent = np.empty((2, kept, cols, bands), np.float32)  # row r is at r % kept
        # The last whole row of cells, and the one that the strip ended in.
        self._cells = scores.empty_cells(2, cols, bands)

    def add(self, start: int, original: Floats, restored: Floats, sample: Floats) -> None:
        """Strips come in order. `sample` holds the spectra of some pixels so far, of both cubes."""
        strip = _Rows(start, (original, restored), self._recent)
        for listed in self._listed.values():
            for _, removal in listed:
                strip.paint(removal, start)
        before, after = sample[:, :: 1 + sample.shape[1] // _SCALE_PIXELS]
        scale = scores.deviations(np.concatenate([before - after, strip.some_removed()]))
        peaks, powers, cells = scores.survey(original, restored, scale, start % CELL)
        for kind, found in (("value", peaks), ("spectrum", powers)):
            for score, row, col in self._summits(kind, found, self._apart):
                rows, cols = range(start + row, start + row + 1), range(col, col + 1)
                self._list(score, self._cut_out(kind, strip, rows, cols, scale))
        if not self._is_table:
            self._add_patches(strip, cells, scale)
        strip.remember()

    def chosen(self, scale: Floats) -> list[Removal]:
        """The largest of each kind, in turns, each in a place of its own."""
        chosen: list[Removal] = []
        for kind in [*reversed(_SCORES)] * _SHOWN:
            free = [
                removal
                for _, removal in self._listed[kind]
                if not any(self._are_near(removal, other) for other in chosen)
            ]
            taken = {other.band for other in chosen if other.kind == kind}
            if free := [removal for removal in free if removal.band not in taken] or free:
                chosen.append(max(free, key=lambda removal: removal.significance(scale)))
        return sorted(chosen, key=lambda removal: list(_SCORES).index(removal.kind))

    def _add_patches(self, strip: "_Rows", cells: Array, scale: Floats) -> None:
        height, width, _ = self._shape
        cells[0] += self._cells[1]
        first = strip.start // CELL
        whole = len(cells) if strip.stop == height else strip.stop // CELL - first
        found = np.zeros((2, whole, cells.shape[1]), np.float32)
        above = self._cells[0]
        for index, row in enumerate(cells[:whole]):  # a row at a time stays in cache
            scores.window_peaks(row, found[0, index])
            pairs, above = above + row, row
            scores.window_peaks(pairs[:-1] + pairs[1:], found[1, index, 1:])
        found[1] /= 2  # four cells have twice the deviation of one
        self._cells[0], self._cells[1] = above, cells[whole:].sum(0)
        for score, row, col in self._summits("patch", found.max(0), math.ceil(self._apart / CELL)):
            side = CELL * (1 + int(found[:, row, col].argmax()))
            bottom, right = CELL * (first + row + 1), CELL * (col + 1)
            rows = range(max(bottom - side, strip.first), min(bottom, height))
            cols = range(right - side, min(right, width))
            self._list(score, self._cut_out("patch", strip, rows, cols, scale))

    def _summits(self, kind: str, found: Array, apart: int) -> Iterator[tuple[float, int, int]]:
        """The highest places of a map, while they would be listed. It is cleared around each."""
        for _ in range(_LISTED if found.size else 0):
            row, col = divmod(int(found.argmax()), found.shape[1])
            listed = self._listed[kind]
            if found[row, col] <= (listed[-1][0] if len(listed) == _LISTED else 0):
                return
            yield float(found[row, col]), row, col
            found[max(row - apart + 1, 0) : row + apart, max(col - apart + 1, 0) : col + apart] = 0

    def _list(self, score: float, new: Removal) -> None:
        listed = self._listed[new.kind]
        if not any(self._are_near(new, old) and known >= score for known, old in listed):
            others = [entry for entry in listed if not self._are_near(new, entry[1])]
            listed[:] = sorted([*others, (score, new)], key=lambda entry: -entry[0])[:_LISTED]

    def _are_near(self, one: Removal, other: Removal) -> bool:
        return all(
            abs(_middle(a) - _middle(b)) < self._apart
            for a, b in ((one.rows, other.rows), (one.cols, other.cols))
        )

    def _cut_out(
        self, kind: str, strip: "_Rows", rows: range, cols: range, scale: Floats
    ) -> Removal:
        pair = np.stack([strip.row(row, np.s_[cols.start : cols.stop]) for row in rows], 1)
        is_known = np.isfinite(pair).all(0)
        removed = np.where(is_known, pair[0] - pair[1], 0)
        sums = (removed / scale).clip(-scores.CLIP, scores.CLIP).sum((0, 1))
        bands = scores.strongest_window(sums) if kind == "patch" else range(len(scale))
        band = bands[int(np.abs(removed.sum((0, 1)) / scale)[bands].argmax())]
        bands = range(band, band + 1) if kind == "value" else bands
        spectra = pair.sum((1, 2), float, where=is_known) / is_known.sum((0, 1))
        height, width = (min(PICTURE_SIDE, length) for length in self._shape[:2])
        top, left = (
            min(max(_middle(span) - side // 2, 0), length - side)
            for span, side, length in zip((rows, cols), (height, width), self._shape, strict=False)
        )
        pictures = np.full((2, height, width), np.nan)
        removal = Removal(
            kind, rows, cols, bands, band, removed[..., bands], spectra, (top, left), pictures
        )
        strip.paint(removal, strip.first)
        return removal


class _Rows:
    """A strip of both cubes, and the recent rows above it."""

    def __init__(self, start: int, pair: tuple[Floats, Floats], recent: Floats) -> None:
        self.start, self.stop = start, start + len(pair[0])
        self._pair, self._recent, self._kept = pair, recent, recent.shape[1]
        self.first = max(start - self._kept, 0)

    def row(self, row: int, part: slice | tuple[slice, int]) -> Floats:
        if row < self.start:
            return np.array([cube[row % self._kept][part] for cube in self._recent])
        return np.array([cube[row - self.start][part] for cube in self._pair])

    def paint(self, removal: Removal, first: int) -> None:
        """Fill in its pictures' rows from this one on."""
        (top, left), (_, height, width) = removal.corner, removal.pictures.shape
        for row in range(max(top, first), min(top + height, self.stop)):
            removal.pictures[:, row - top] = self.row(row, np.s_[left : left + width, removal.band])

    def some_removed(self) -> Floats:
        rows, cols, _ = self._pair[0].shape
        count = min(rows * cols, _SCALE_PIXELS // 4)
        where = np.divmod(np.random.default_rng(0).choice(rows * cols, count, replace=False), cols)
        return np.asarray(self._pair[0][where] - self._pair[1][where])

    def remember(self) -> None:
        for row in range(max(self.start, self.stop - self._kept), self.stop):
            for recent, cube in zip(self._recent, self._pair, strict=True):
                recent[row % self._kept] = cube[row - self.start]


def _middle(span: range) -> int:
    return span[len(span) // 2]
