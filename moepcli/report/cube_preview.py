"""What the report shows of a cube, gathered strip by strip."""

import math
from collections.abc import Sequence

import numpy as np

from moepcli.arrays import Floats, Integers, Labels
from moepcli.report.removed.search import LargestRemoved
from moepcli.report.sampling import modelled_residuals

_PICTURE_PIXELS = 160_000
_SHORTEST_CROP = 200
_PAGE_PIXELS = 1_900_000  # of all bands shown; each takes about 1.5 bytes of the page
_BANDS_SHOWN = (12, 64)
_KEPT_ENTRIES = 4_000_000  # up to here the pictures of all bands are kept
_CANDIDATE_BANDS = 12
_PROFILE_LINES = 100  # a mean over so many lines shows a stripe of half the noise's size
_SAMPLED_ENTRIES = 400_000
_FEWEST_SAMPLED = 64  # pixels, which give each band's noise to about 15 %
_FALSE_COLOUR_NM = (850, 650, 550)


class CubePreview:
    """Thinned pictures, the means of rows and columns, some spectra, and the largest removals.

    Which band gained most is known only at the end. So a small cube keeps every band, and a large
    one an even spread of them, with the candidates that the first strip with data suggests.
    """

    def __init__(
        self, shape: tuple[int, int, int], wavelengths: Sequence[float] | Floats | None = None
    ) -> None:
        rows, cols, bands = self.shape = shape
        self.wavelengths = None if wavelengths is None else np.asarray(wavelengths, dtype=float)
        self.is_table = cols == 1
        # A flight line shown whole would be a sliver, so show the middle of it.
        height, width = (
            min(n, max(2 * m, _SHORTEST_CROP)) for n, m in ((rows, cols), (cols, rows))
        )
        top, left = (rows - height) // 2, (cols - width) // 2
        self.is_cropped = (height, width) != (rows, cols)
        self.window = range(top, top + height), range(left, left + width)
        # Averaging would hide the noise, so pixels are skipped.
        self.step = math.ceil(math.sqrt(height * width / _PICTURE_PIXELS))
        self._picture_shape = math.ceil(height / self.step), math.ceil(width / self.step)
        self.profile_step = max(min(height, width) // _PROFILE_LINES, 1)
        count = min(rows * cols, max(_FEWEST_SAMPLED, _SAMPLED_ENTRIES // bands))
        self.pixels = np.sort(np.random.default_rng(0).choice(rows * cols, count, replace=False))
        # The first axis of the spectra and the pictures is: original, restored.
        self.spectra = np.full((2, count, bands), np.nan)
        self.spectra_labels = np.zeros((count, bands), np.uint8)
        # That of the sums has a third entry, the number of values summed.
        self._row_sums, self._column_sums = (
            np.zeros((3, n, bands), np.float32) for n in (height, width)
        )
        self.largest = LargestRemoved(shape)
        self.colour_bands: list[int] = []
        self._keep([])

    @np.errstate(over="ignore", invalid="ignore")  # a value beyond float32 is drawn as missing
    def add(self, start: int, original: Floats, restored: Floats, labels: Labels | None) -> None:
        """Call for each strip (rows x cols x bands, NaN where missing) in order, in one thread."""
        self._add_spectra(start, original, restored, labels)
        seen = self.spectra[:, : self.pixels.searchsorted((start + len(original)) * self.shape[1])]
        self.largest.add(start, original, restored, seen)
        rows, cols = self.window
        first, last = max(rows.start, start), min(rows.stop, start + len(original))
        if first >= last:
            return
        part = np.s_[first - start : last - start, cols.start : cols.stop]
        original, restored, top = original[part], restored[part], first - rows.start
        if not self.kept_bands:
            self._choose_bands(original, restored)
        self._add_pictures(top, original, restored, None if labels is None else labels[part])
        step = self.profile_step
        some_rows, some_cols = np.s_[-top % step :: step], np.s_[:, ::step]
        self._column_sums += _sums(original[some_rows], restored[some_rows], axis=0)
        self._row_sums[:, top : top + len(original)] = _sums(
            original[some_cols], restored[some_cols], axis=1
        )

    def profiles(self, band: int) -> tuple[Floats, Floats]:
        """The mean of each row and of each column of the window, original and restored.

        Each is taken over one in `profile_step` of the lines that cross it.
        """
        with np.errstate(invalid="ignore"):
            rows, columns = (
                sums[:2, :, band] / sums[2, :, band] for sums in (self._row_sums, self._column_sums)
            )
        return rows, columns

    def residuals(self) -> Floats:
        """Sampled pixels x bands."""
        labels = self.spectra_labels if self.spectra_labels.any() else None
        return modelled_residuals(self.spectra[0] - self.spectra[1], labels)

    def gains(self) -> Floats:
        """Each band's `removed_share`, from the sampled pixels."""
        return removed_share(self.spectra[0], self.spectra[1])

    def bands_to_show(self, wanted: Sequence[int]) -> list[int]:
        """As many kept bands as the page has room for: the wanted ones, then an even spread."""
        chosen = list(dict.fromkeys(band for band in wanted if band in self.kept_bands))
        chosen, rest = chosen[: self._room], np.array(self.kept_bands)
        while len(chosen) < min(self._room, len(rest)):
            gaps = np.abs(rest[:, None] - chosen).min(axis=1) if chosen else -rest
            chosen.append(int(rest[gaps.argmax()]))
        return sorted(chosen)

    @property
    def _room(self) -> int:
        return int(np.clip(_PAGE_PIXELS // math.prod(self._picture_shape), *_BANDS_SHOWN))

    def _add_spectra(
        self, start: int, original: Floats, restored: Floats, labels: Labels | None
    ) -> None:
        cols = self.shape[1]
        inside = slice(
            *np.searchsorted(self.pixels, [start * cols, (start + len(original)) * cols])
        )
        where = np.divmod(self.pixels[inside] - start * cols, cols)
        self.spectra[:, inside] = original[where], restored[where]
        if labels is not None:
            self.spectra_labels[inside] = labels[where]

    def _add_pictures(
        self, top: int, original: Floats, restored: Floats, labels: Labels | None
    ) -> None:
        step, first = self.step, math.ceil(top / self.step)
        targets = (self.pictures[0], self.pictures[1], self.labels)
        for target, cube in zip(targets, (original, restored, labels), strict=True):
            if cube is not None:
                thinned = cube[-top % step :: step, ::step]
                for row, values in enumerate(thinned, first):  # a row at a time stays in cache
                    target[:, row] = values[:, self.kept_bands].T

    def _choose_bands(self, original: Floats, restored: Floats) -> None:
        bands, step = self.shape[2], math.ceil(math.sqrt(original[..., 0].size / 2000))
        for every in (step, 1):
            filled = np.isfinite(original[::every, ::every]).any(axis=2)
            if filled.any():
                break
        else:
            return
        removed = removed_share(*(cube[::every, ::every][filled] for cube in (original, restored)))
        self.colour_bands = self._false_colour(np.flatnonzero(removed > 0))
        is_small = math.prod(self._picture_shape) * bands <= _KEPT_ENTRIES
        spread = np.linspace(0, bands - 1, bands if is_small else self._room).round().astype(int)
        candidates = np.argsort(-removed, kind="stable")[:_CANDIDATE_BANDS]
        self._keep(sorted({*spread.tolist(), *candidates.tolist(), *self.colour_bands}))

    def _false_colour(self, usable: Integers) -> list[int]:
        """Colour infrared where the wavelengths reach it, else three bands spread evenly."""
        usable = usable if usable.size else np.arange(self.shape[2])
        if self.wavelengths is not None:
            in_nm = self.wavelengths[usable] * (1000 if self.wavelengths.max() < 100 else 1)
            gaps = np.abs(in_nm[:, None] - _FALSE_COLOUR_NM)
            if gaps.min(axis=0).max() < 60:
                return [int(band) for band in usable[gaps.argmin(axis=0)]]
        return [int(usable[int(share * usable.size)]) for share in (0.75, 0.45, 0.15)]

    def _keep(self, bands: list[int]) -> None:
        """Make room for a picture of each of these bands."""
        self.kept_bands = bands
        self.pictures = np.full((2, len(bands), *self._picture_shape), np.nan, np.float32)
        self.labels = np.zeros(self.pictures.shape[1:], np.uint8)


def removed_share(original: Floats, restored: Floats) -> Floats:
    """For each band of pixels x bands, the removed noise's power over the original's variance."""
    is_known = np.isfinite(original) & np.isfinite(restored)
    before, after = (np.where(is_known, cube, 0).astype(float) for cube in (original, restored))
    mean = before.sum(axis=0) / np.maximum(is_known.sum(axis=0), 1)
    power, removed = (
        np.square(part).sum(axis=0) for part in ((before - mean) * is_known, before - after)
    )
    return np.asarray(removed / np.where(power > 0, power, np.inf))


def _sums(original: Floats, restored: Floats, axis: int) -> Floats:
    """The sums of both cubes along an axis, where both are known, and the number of terms."""
    before, after = (cube.sum(axis) for cube in (original, restored))
    counts = np.full(before.shape, original.shape[axis])
    if not np.isfinite(before + after).all():
        is_known = np.isfinite(original) & np.isfinite(restored)
        before, after = (cube.sum(axis, float, where=is_known) for cube in (original, restored))
        counts = is_known.sum(axis)
    return np.stack([before, after, counts])
