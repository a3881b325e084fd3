"""Made-up scenes and noises, and a quick measure of a restoration. The tests use them too."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from scipy.spatial import KDTree

from moepcli.arrays import Floats

SIGMA = 0.04
"""The deviation of the Gaussian noise beneath each kind of fault."""

_MATERIALS = 7
_PIXELS_PER_FIELD = 150


def mixed_scene(rows: int, cols: int, bands: int, seed: int = 0) -> Floats:
    """Textured fields of a few materials under uneven light, as float32 in about 0 to 1."""
    rng = np.random.default_rng(seed)
    waves = gaussian_filter1d(rng.standard_normal((_MATERIALS, 256)), 12, axis=1)
    waves = 0.1 + 0.8 * (waves - waves.min(1, keepdims=True)) / np.ptp(waves, axis=1)[:, None]
    spectra = np.stack([np.interp(np.linspace(0, 255, bands), range(256), w) for w in waves])
    seeds = rng.random((rows * cols // _PIXELS_PER_FIELD + 4, 2)) * (rows, cols)
    fields = KDTree(seeds).query(np.indices((rows, cols)).reshape(2, -1).T)[1]
    shares = rng.dirichlet(np.full(_MATERIALS, 0.3), len(seeds))[fields].reshape(rows, cols, -1)
    texture = gaussian_filter(rng.standard_normal(shares.shape), (1.2, 1.2, 0))
    shares = gaussian_filter(shares, (0.6, 0.6, 0)) + 0.12 * texture
    light = 1 + 1.2 * gaussian_filter(rng.standard_normal((rows, cols)), 3)
    return np.asarray((shares * light[..., None]).astype(np.float32) @ spectra.astype(np.float32))


def add_noise(clean: Floats, kind: str, seed: int = 0) -> Floats:
    """The cube under one of NOISES, as float32."""
    rng = np.random.default_rng(seed)
    return NOISES[kind](clean, rng).astype(np.float32, copy=False)


def _white(clean: Floats, rng: np.random.Generator) -> Floats:
    return clean + np.float32(SIGMA) * rng.standard_normal(clean.shape, np.float32)


def _gaussian(clean: Floats, rng: np.random.Generator) -> Floats:
    """Each band has its own level, over a range of one to twelve."""
    levels = (SIGMA / 3 * 12 ** rng.random(clean.shape[2])).astype(np.float32)
    return clean + levels * rng.standard_normal(clean.shape, np.float32)


def _stripe(noisy: Floats, rng: np.random.Generator, axis: int) -> Floats:
    """In a third of the bands, every line has its own gain and offset."""
    shape = [1, 1, noisy.shape[2]]
    shape[axis] = noisy.shape[axis]
    hit = rng.random(noisy.shape[2]) < 1 / 3
    noisy *= 1 + hit * rng.normal(0, 0.1, shape)
    noisy += hit * rng.normal(0, 0.08, shape)
    return noisy


def _shared_stripes(clean: Floats, rng: np.random.Generator) -> Floats:
    return _white(clean, rng) + rng.normal(0, SIGMA, (clean.shape[1], 1))


def _kill_columns(noisy: Floats, rng: np.random.Generator, flicker: float) -> Floats:
    cols, bands = np.nonzero(rng.random(noisy.shape[1:]) < 0.04)
    noisy[:, cols, bands] = flicker * rng.standard_normal((len(noisy), len(cols)))
    return noisy


def _impulses(clean: Floats, rng: np.random.Generator) -> Floats:
    return np.where(rng.random(clean.shape) < 0.15, rng.random(clean.shape), _white(clean, rng))


def _salt_and_pepper(noisy: Floats, rng: np.random.Generator) -> Floats:
    for band in np.flatnonzero(rng.random(noisy.shape[2]) < 1 / 3):
        hit = rng.random(noisy.shape[:2]) < rng.uniform(0.05, 0.6)
        noisy[hit, band] = rng.integers(2, size=hit.sum())
    return noisy


def _mixture(clean: Floats, rng: np.random.Generator) -> Floats:
    return _salt_and_pepper(_kill_columns(_stripe(_gaussian(clean, rng), rng, 1), rng, 0), rng)


NOISES: dict[str, Callable[[Floats, np.random.Generator], Floats]] = {
    "white": _white,
    "gaussian": _gaussian,
    "column stripes": lambda clean, rng: _stripe(_white(clean, rng), rng, 1),
    "row stripes": lambda clean, rng: _stripe(_white(clean, rng), rng, 0),
    "shared stripes": _shared_stripes,
    "dead lines": lambda clean, rng: _kill_columns(_white(clean, rng), rng, SIGMA / 10),
    "impulses": _impulses,
    "salt and pepper": lambda clean, rng: _salt_and_pepper(_white(clean, rng), rng),
    "heavy tails": lambda clean, rng: clean + 0.75 * SIGMA * rng.standard_t(2, clean.shape),
    "shot": lambda clean, rng: rng.poisson(np.maximum(clean, 0) * 250) / 250,
    "mixture": _mixture,
}


def mpsnr(clean: Floats, restored: Floats) -> float:
    """The mean over bands of the PSNR in dB, with peak 1: `score`'s, but quicker."""
    return float(-10 * np.log10(np.square(clean - restored).mean((0, 1), dtype=float)).mean())


def truncated_svd(cube: Floats, rank: int) -> Floats:
    pixels = cube.reshape(-1, cube.shape[2]).astype(float)
    directions = np.linalg.eigh(pixels.T @ pixels)[1][:, -rank:]
    return np.asarray(pixels @ directions @ directions.T).reshape(cube.shape)
