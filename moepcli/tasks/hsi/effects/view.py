"""A cheap look at the scene before any fit: one unbroken window, reduced to a few images.

Means of runs of bands keep what bands share. Mixtures of contrasts between neighbouring bands drop
most of the scene and keep what single bands have. The images are whitened, so that none dominates.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.tasks.hsi.effects.halves import agreement
from moepcli.tasks.hsi.effects.scene import ScaledScene, Subgrid, some_bands
from moepcli.tasks.hsi.effects.settings import SETTINGS

_LEAST_ENTRIES, _SHARE_OF_SCENE = 1_800_000, 1 / 60
_CLIP = 3.0  # deviations
_WILD = 6.0  # band deviations
_PIXELS_FOR_SCALES = 512


def central_window(scene: ScaledScene, sample: Subgrid) -> Subgrid:
    """Neighbouring rows and columns around the middle of the sample's data."""
    entries = max(_LEAST_ENTRIES, math.prod(scene.shape) * _SHARE_OF_SCENE)
    side = int(np.clip(math.sqrt(entries / scene.shape[2]), *SETTINGS.view_sides))
    seen = ~np.isnan(sample.values[..., :: max(scene.shape[2] // 4, 1)]).all(2)
    places = []
    for axis, size in enumerate(scene.shape[:2]):
        length = min(size, max(side, side**2 // scene.shape[1 - axis]))
        length = size if size < 1.2 * length else length
        middle = np.average(sample.places(axis), weights=seen.sum(1 - axis) + 1e-9)
        first = int(np.clip(middle - length / 2, 0, size - length))
        places.append(np.arange(first, first + length))
    rows, cols = places
    if sample.values.shape[:2] == scene.shape[:2]:
        return Subgrid(sample.values[rows[0] : rows[-1] + 1, cols[0] : cols[-1] + 1], rows, cols)
    return Subgrid(scene.read(rows, cols), rows, cols)


@dataclass(frozen=True)
class Reduction:
    """From spectra to a few values: band means, and clipped contrasts mixed with random signs."""

    means: Floats
    mixing: Floats
    centers: Floats
    limits: Floats

    @classmethod
    def of(cls, cube: Floats, eligible: Mask) -> Self:
        bands, (runs, mixtures) = cube.shape[2], SETTINGS.view_images
        if bands <= runs + mixtures:
            runs, mixtures = bands, 0
        step = max(math.isqrt(cube[..., 0].size // _PIXELS_FOR_SCALES), 1)
        contrasts = np.diff(np.clip(cube[::step, ::step], -_WILD, _WILD).reshape(-1, bands))
        counts = np.maximum((~np.isnan(contrasts)).sum(0), 1)
        centers = np.nansum(contrasts, 0) / counts
        sizes = 1.25 * np.nansum(np.abs(contrasts - centers), 0) / counts + 1e-6
        band = np.arange(bands)
        means = (band[:, None] * runs // bands == np.arange(runs)) * eligible[:, None]
        signs = np.random.default_rng(0).choice([-1, 1], bands - 1) * eligible[1:] * eligible[:-1]
        mixing = (band[1:, None] % max(mixtures, 1) == np.arange(mixtures)) * (signs / sizes)[
            :, None
        ]
        return cls(*(x.astype(np.float32) for x in (means, mixing, centers, _CLIP * sizes)))

    def apply(self, cube: Floats) -> tuple[Floats, Mask]:
        """Rows x cols x images, and the pixels that hold data."""
        values = np.clip(cube, -_WILD, _WILD).reshape(-1, cube.shape[2])
        missing, contrasts = np.isnan(values), values[:, 1:] - values[:, :-1]
        contrasts -= self.centers
        np.maximum(np.minimum(contrasts, self.limits, out=contrasts), -self.limits, out=contrasts)
        seen: Mask = np.ones(len(values), bool)
        if missing.any():
            seen = np.asarray(~missing.all(1))
            np.putmask(values, missing, 0)
            np.putmask(contrasts, np.isnan(contrasts), 0)
        images = np.hstack([values @ self.means, contrasts @ self.mixing])
        return images.reshape(*cube.shape[:2], -1), seen.reshape(cube.shape[:2])


@dataclass(frozen=True)
class View:
    """`steps[axis]` holds the whitened, clipped steps from each line to the next; 0 at gaps."""

    window: Subgrid
    reduction: Reduction
    whitening: Floats
    steps: tuple[Floats, Floats]

    @classmethod
    def of(cls, window: Subgrid, eligible: Mask) -> Self:
        reduction = Reduction.of(window.values, eligible)
        images, seen = reduction.apply(window.values)
        down = np.diff(images, axis=0) * (seen[1:] & seen[:-1])[..., None]
        across = np.diff(images, axis=1) * (seen[:, 1:] & seen[:, :-1])[..., None]
        both = np.concatenate([x.reshape(-1, images.shape[2])[::2] for x in (down, across)])
        matrix = whitener(both) * np.float32(np.sqrt(seen.mean()))
        return cls(window, reduction, matrix, (_tamed(down @ matrix), _tamed(across @ matrix)))

    @cached_property
    def power(self) -> Floats:
        """The periodogram of the steps under a Hann taper, summed over the images."""
        rows, cols = (size - 1 for size in self.window.values.shape[:2])
        taper = np.outer(np.hanning(rows + 2)[1:-1], np.hanning(cols + 2)[1:-1]).astype(np.float32)
        # One complex transform does for both directions; the sum of f and -f separates them.
        both = self.steps[0][:, :cols] + np.complex64(1j) * self.steps[1][:rows]
        shape = (-(-rows // 8) * 8, -(-cols // 8) * 8)
        spectra = np.fft.fft2(np.ascontiguousarray(both.transpose(2, 0, 1)) * taper, shape)
        power = (spectra.real**2 + spectra.imag**2).sum(0, dtype=np.float64)
        return np.asarray(power + np.roll(power[::-1, ::-1], 1, (0, 1)))

    def profiles(self, axis: int, parts: int) -> Floats:
        """The mean step from each line to the next in each part of the lines, as z-scores."""
        pieces = np.array_split(self.steps[axis], parts, 1 - axis)
        return np.stack([x.sum(1 - axis) / math.sqrt(max(x.shape[1 - axis], 1)) for x in pieces])

    def suggests_stripes(self, axis: int) -> bool:
        """Whether, in some mixture of the images, both halves agree on steps that are undone.

        Under noise alone, the eigenvalues of this matrix follow Wigner's semicircle law.
        """
        first, second = np.diff(self.profiles(axis, 2), axis=1) / math.sqrt(3)
        count, images = first.shape
        if count < 2 or not images:
            return True
        agreed = agreement(first, second) / count
        edge = (math.sqrt(2 * images) + SETTINGS.grid_z) * math.sqrt(2 / count) + images / count
        edge *= max(float(np.median(np.mean((first - second) ** 2, 0))) / 2, 1)  # resampled noise
        return bool(np.linalg.eigvalsh(agreed)[-1] > edge)


def whitener(values: Floats) -> Floats:
    """A matrix that gives (count, width) values unit second moments, less any null directions."""
    wide = some_bands(values).astype(np.float64)
    moments = wide.T @ wide / max(len(values), 1)
    sizes = np.sqrt(np.diag(moments)) + 1e-12
    variances, axes = np.linalg.eigh(moments / np.outer(sizes, sizes))
    kept = variances > 1e-7
    matrix = np.zeros((values.shape[1], int(kept.sum())), np.float32)
    some_bands(matrix.T)[:] = (axes[:, kept] / np.sqrt(variances[kept]) / sizes[:, None]).T
    return matrix


def _tamed(steps: Floats) -> Floats:
    """Shorten the steps that are far longer than usual, such as those at edges and impulses."""
    squares = np.einsum("rck,rck->rc", steps, steps) / max(steps.shape[2], 1)
    return np.asarray(steps / np.sqrt(np.maximum(squares / 2, 1))[..., None])
