"""What the report shows of a cube."""

from collections.abc import Sequence

import numpy as np

from moepcli.arrays import Floats, Integers, Labels
from moepcli.report.sampling import modelled_residuals, step_for

_LONGEST_SIDE = 640
_SHORTEST_CROP = 200
_CANDIDATE_BANDS = 16
_SAMPLED_ENTRIES = 600_000
_FALSE_COLOUR_NM = (850, 650, 550)


class CubePreview:
    """Thinned pictures of a few bands, their exact mean profiles, and a sample of whole spectra.

    The worst bands are known only at the end, so the first strip with data picks candidates.
    """

    def __init__(
        self, shape: tuple[int, int, int], wavelengths: Sequence[float] | Floats | None = None
    ) -> None:
        rows, cols, bands = self.shape = shape
        self.wavelengths = None if wavelengths is None else np.asarray(wavelengths, dtype=float)
        # A flight line shown whole would be a sliver, so show the middle of it.
        height, width = (
            min(n, max(2 * m, _SHORTEST_CROP)) for n, m in ((rows, cols), (cols, rows))
        )
        top, left = (rows - height) // 2, (cols - width) // 2
        self.is_cropped = (height, width) != (rows, cols)
        self.step = step_for((height, width), _LONGEST_SIDE)
        self.window = range(top, top + height, self.step), range(left, left + width, self.step)
        count = min(rows * cols, max(16, _SAMPLED_ENTRIES // bands))
        self.pixels = np.sort(np.random.default_rng(0).choice(rows * cols, count, replace=False))
        # The first axis of each array below is: original, restored.
        self.spectra = np.full((2, count, bands), np.nan)
        self.spectra_labels = np.zeros((count, bands), np.uint8)
        self.colour_bands: list[int] = []
        self.kept_bands: list[int] = []
        self._allocate()

    def add(self, start: int, original: Floats, restored: Floats, labels: Labels | None) -> None:
        """Call for each strip of rows (rows x cols x bands, NaN where missing), from one thread."""
        self._add_spectra(start, original, restored, labels)
        if not self.kept_bands:
            self._choose_bands(original, restored)
        if not self.kept_bands:
            return
        pair = np.stack([original[..., self.kept_bands], restored[..., self.kept_bands]])
        shown_rows = np.array(self.window[0]) - start
        is_here = (shown_rows >= 0) & (shown_rows < len(original))
        rows, cols = np.ix_(shown_rows[is_here], self.window[1])
        self.pictures[:, is_here] = pair[:, rows, cols]
        if labels is not None:
            self.labels[is_here] = labels[..., self.kept_bands][rows, cols]
        is_known = np.isfinite(pair).all(axis=0)
        sums = np.concatenate([np.where(is_known, pair, 0), is_known[None]], dtype=np.float64)
        self._row_sums[:, start : start + len(original)] = sums.sum(axis=2)
        self._column_sums += sums.sum(axis=1)

    def profiles(self, band: int) -> tuple[Floats, Floats]:
        """The mean of each row and of each column in a kept band, original and restored."""
        slot = self.kept_bands.index(band)
        with np.errstate(invalid="ignore"):
            rows, columns = (
                sums[:2, :, slot] / sums[2, :, slot] for sums in (self._row_sums, self._column_sums)
            )
        return rows, columns

    def residuals(self) -> Floats:
        """Sampled pixels x bands."""
        labels = self.spectra_labels if self.spectra_labels.any() else None
        return modelled_residuals(self.spectra[0] - self.spectra[1], labels)

    def worst_bands(self, count: int) -> list[int]:
        """The kept bands from which most was removed, avoiding neighbours where there is choice."""
        removed = removed_share(self.spectra[0], self.spectra[1])
        ranked = sorted(self.kept_bands, key=lambda band: -removed[band])
        gap, apart = self.shape[2] // 50, list[int]()
        for band in ranked:
            if all(abs(band - other) > gap for other in apart):
                apart.append(band)
        return apart[:count]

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

    def _choose_bands(self, original: Floats, restored: Floats) -> None:
        original, restored = (cube.reshape(-1, self.shape[2]) for cube in (original, restored))
        filled = np.flatnonzero(np.isfinite(original).any(axis=1))
        if not filled.size:
            return
        filled = filled[:: 1 + filled.size // 3000]
        removed = removed_share(original[filled], restored[filled])
        self.colour_bands = self._false_colour(np.flatnonzero(removed > 0))
        worst = np.argsort(-removed, kind="stable")[:_CANDIDATE_BANDS].tolist()
        self.kept_bands = sorted({*worst, *self.colour_bands})
        self._allocate()

    def _false_colour(self, usable: Integers) -> list[int]:
        """Colour infrared where the wavelengths reach it, else three bands spread evenly."""
        usable = usable if usable.size else np.arange(self.shape[2])
        if self.wavelengths is not None:
            in_nm = self.wavelengths[usable] * (1000 if self.wavelengths.max() < 100 else 1)
            gaps = np.abs(in_nm[:, None] - _FALSE_COLOUR_NM)
            if gaps.min(axis=0).max() < 60:
                return [int(band) for band in usable[gaps.argmin(axis=0)]]
        return [int(usable[int(share * usable.size)]) for share in (0.75, 0.45, 0.15)]

    def _allocate(self) -> None:
        rows, cols, _ = self.shape
        kept = len(self.kept_bands)
        thinned = (*map(len, self.window), kept)
        self.pictures = np.full((2, *thinned), np.nan, np.float32)
        self.labels = np.zeros(thinned, np.uint8)
        # Beside original and restored, the number of entries summed.
        self._row_sums = np.zeros((3, rows, kept))
        self._column_sums = np.zeros((3, cols, kept))


def removed_share(original: Floats, restored: Floats) -> Floats:
    """For each band of pixels x bands, the removed noise's power over that of the original."""
    before = np.ma.masked_invalid(original.astype(np.float64))
    share: Floats = (((before - restored) ** 2).mean(axis=0) / before.var(axis=0)).filled(0)
    return np.nan_to_num(share)
