"""What delivered cubes suffer from.

Each function takes a cube in about 0 to 1 and a generator, and draws its own strength.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage, signal
from scipy.interpolate import PchipInterpolator

from moepcli.arrays import Floats

Generator = np.random.Generator
Change = Callable[[Floats, Generator], Floats]


def between(rng: Generator, low: float, high: float) -> float:
    """Evenly spread on a logarithmic scale."""
    return float(low * (high / low) ** rng.random())


def bell(bands: int, centre: float, width: float) -> Floats:
    return np.exp(-(((np.arange(bands) - centre) / width) ** 2) / 2)


def material(bands: int, rng: Generator) -> Floats:
    """A smooth spectrum within 0.05 to 1."""
    knots = rng.uniform(0.05, 1, rng.integers(3, 9))
    return np.asarray(PchipInterpolator(np.linspace(0, bands - 1, len(knots)), knots)(range(bands)))


def _band_levels(clean: Floats, rng: Generator) -> Floats:
    return between(rng, 0.01, 0.1) * between(rng, 1, 4) ** rng.uniform(-0.5, 0.5, clean.shape[2])


def _levels(clean: Floats, rng: Generator) -> Floats:
    """White noise whose level differs between bands, and may grow with the signal."""
    bands = _band_levels(clean, rng)
    shot = np.sqrt(0.3 + 1.4 * clean.clip(0)) if rng.random() < 0.4 else 1
    return np.asarray(bands * shot * rng.standard_normal(clean.shape))


def _filtered(noise: Floats, smooth: Callable[[Floats], Floats]) -> Floats:
    shared = smooth(noise)
    return np.asarray(shared * noise.std() / shared.std())


def white(clean: Floats, rng: Generator) -> Floats:
    return clean + _levels(clean, rng)


def heavy_tails(clean: Floats, rng: Generator) -> Floats:
    return clean + _levels(clean, rng) / np.sqrt(rng.gamma(2, 0.6, clean.shape))


def shared_by_bands(clean: Floats, rng: Generator) -> Floats:
    """Interpolation between bands, or a read-out that lags."""
    side = rng.uniform(0.2, 0.6)
    taps = ([side, 1, side], [1]) if rng.random() < 0.6 else ([1], [1, -rng.uniform(0.3, 0.8)])
    return clean + _filtered(_levels(clean, rng), lambda noise: signal.lfilter(*taps, noise, 2))


def shared_by_pixels(clean: Floats, rng: Generator) -> Floats:
    widths = (*rng.uniform(0.4, 0.9, 2), 0)
    return clean + _filtered(_levels(clean, rng), lambda x: ndimage.gaussian_filter(x, widths))


def uneven_swath(clean: Floats, rng: Generator) -> Floats:
    across = 1 + rng.uniform(1, 3) * np.linspace(-1, 1, clean.shape[1]) ** 2
    return clean + _levels(clean, rng) * across[:, None] / 2


def photons(clean: Floats, rng: Generator) -> Floats:
    exposure = between(rng, 0.1, 100)
    return np.asarray(rng.poisson(exposure * clean.clip(0)) / exposure)


def one_sided(clean: Floats, rng: Generator) -> Floats:
    """An edge on one side and a tail on the other. Its mean is zero: no data could tell another."""
    shape = between(rng, 0.5, 4)
    skewed = (rng.gamma(shape, size=clean.shape) - shape) / np.sqrt(shape)
    return np.asarray(clean + rng.choice([1, 1, -1]) * _band_levels(clean, rng) * skewed)


def bounded(clean: Floats, rng: Generator) -> Floats:
    """Uniform, or anything from a sampled hum's two horns to a dome."""
    shape = 1 if rng.random() < 0.5 else between(rng, 0.5, 2.5)
    noise = rng.beta(shape, shape, clean.shape) - 0.5
    return np.asarray(clean + _band_levels(clean, rng) * noise / noise.std())


def speckle(clean: Floats, rng: Generator) -> Floats:
    looks = between(rng, 2, 100)
    return clean * rng.gamma(looks, 1 / looks, clean.shape)


def coarse_steps(clean: Floats, rng: Generator) -> Floats:
    """Quantisation coarser than the noise, with one step or one for each band."""
    steps = 2 * _band_levels(clean, rng)[: rng.choice([1, clean.shape[2]])]
    return np.asarray(steps * np.rint(rng.normal(clean / steps, between(rng, 0.08, 0.45))))


def _some_bands(cube: Floats, rng: Generator) -> Floats:
    return (rng.random(cube.shape[2]) < rng.uniform(0.15, 0.7)).astype(float)


def _lines(cube: Floats, degrees: float) -> np.ndarray:
    rows, cols = np.indices(cube.shape[:2])
    places = np.rint(cols * np.cos(np.radians(degrees)) + rows * np.sin(np.radians(degrees)))
    return np.asarray(places - places.min(), int)


def _offsets(noisy: Floats, rng: Generator, lines: np.ndarray) -> Floats:
    offsets = rng.normal(0, between(rng, 0.02, 0.12), (lines.max() + 1, noisy.shape[2]))
    return np.asarray(noisy + (offsets * _some_bands(noisy, rng))[lines])


def stripes(noisy: Floats, rng: Generator) -> Floats:
    return _offsets(noisy, rng, _lines(noisy, rng.choice([0, 0, 90])))


def oblique_stripes(noisy: Floats, rng: Generator) -> Floats:
    return _offsets(noisy, rng, _lines(noisy, rng.uniform(5, 40) * rng.choice([-1, 1])))


def bent_stripes(noisy: Floats, rng: Generator) -> Floats:
    """A rectified flight line: roll shifts each row's detectors, and leaves NaN beside them."""
    rows, cols = noisy.shape[:2]
    roll = ndimage.gaussian_filter1d(rng.standard_normal(rows), between(rng, 2, 12))
    sway = round(rng.uniform(3, cols / 5))
    shifts = np.rint(sway * (roll - roll.min()) / np.ptp(roll)).astype(int)
    detectors = np.arange(cols) - shifts[:, None]
    is_seen = (detectors >= 0) & (detectors < cols - sway)
    return np.where(is_seen[..., None], _offsets(noisy, rng, detectors.clip(0)), np.nan)


def flicker(noisy: Floats, rng: Generator) -> Floats:
    """A stray light with one spectrum, whose strength is new in every pixel."""
    strengths = rng.normal(0, between(rng, 0.02, 0.3), (*noisy.shape[:2], 1))
    return noisy + strengths * material(noisy.shape[2], rng)


def _hot(noisy: Floats, rng: Generator, raggedness: float) -> Floats:
    """A staring camera's pixels that are too bright in every band."""
    hot, struck = rng.random(noisy.shape[:2]) < between(rng, 0.002, 0.04), noisy.copy()
    heights = between(rng, 0.2, 2) * rng.lognormal(0, 0.5, (hot.sum(), 1))
    struck[hot] += heights * rng.lognormal(0, raggedness, struck[hot].shape)
    return struck


def flat_hot_pixels(noisy: Floats, rng: Generator) -> Floats:
    return _hot(noisy, rng, 0)


def ragged_hot_pixels(noisy: Floats, rng: Generator) -> Floats:
    return _hot(noisy, rng, rng.uniform(0.2, 0.8))


def uneven_slit(noisy: Floats, rng: Generator) -> Floats:
    return noisy * rng.normal(1, between(rng, 0.02, 0.08), (noisy.shape[1], 1))


def banding(noisy: Floats, rng: Generator) -> Floats:
    detectors = rng.normal(0, between(rng, 0.02, 0.08), (rng.integers(2, 11), 1, noisy.shape[2]))
    return noisy + (detectors - detectors.mean(0))[np.arange(len(noisy)) % len(detectors)]


def interference(noisy: Floats, rng: Generator) -> Floats:
    phases = np.tensordot(rng.uniform(0.4, 2.8, 2), np.indices(noisy.shape[:2]), 1)
    return noisy + between(rng, 0.03, 0.12) * np.cos(phases)[..., None] * _some_bands(noisy, rng)


def _struck(noisy: Floats, rng: Generator, most: float) -> np.ndarray:
    return np.asarray(rng.random(noisy.shape) < between(rng, 0.005, most) * _some_bands(noisy, rng))


def impulses(noisy: Floats, rng: Generator) -> Floats:
    return np.where(_struck(noisy, rng, 0.2), rng.uniform(-0.2, 1.5, noisy.shape), noisy)


def salt_and_pepper(noisy: Floats, rng: Generator) -> Floats:
    """Exact, or blurred by calibration."""
    blur = rng.choice([0, 0.002]) * rng.standard_normal(noisy.shape)
    return np.where(_struck(noisy, rng, 0.4), rng.integers(2, size=noisy.shape) + blur, noisy)


def dead_lines(noisy: Floats, rng: Generator) -> Floats:
    return np.where(_struck(noisy[:1], rng, 0.1), 0, noisy)


def cosmic_rays(noisy: Floats, rng: Generator) -> Floats:
    struck, bands = noisy.copy(), noisy.shape[2]
    for row, col in np.argwhere(rng.random(noisy.shape[:2]) < between(rng, 0.005, 0.05)):
        width = min(between(rng, 0.3, 2), bands / 20)
        struck[row, col] += between(rng, 0.5, 8) * bell(bands, rng.integers(bands), width)
    return struck


def saturation(noisy: Floats, rng: Generator) -> Floats:
    return np.minimum(noisy, np.nanquantile(noisy, rng.uniform(0.97, 0.999)))


def floor(noisy: Floats, rng: Generator) -> Floats:
    return noisy.clip(0)


def raised_floor(noisy: Floats, rng: Generator) -> Floats:
    """Each band is cut off below, as after subtracting too dark an object."""
    return np.maximum(noisy, np.nanquantile(noisy, between(rng, 0.005, 0.2), axis=(0, 1)))


def wild_values(noisy: Floats, rng: Generator) -> Floats:
    """A few values, or whole pixels, that are far beyond the scene: undeclared fill, say."""
    struck, level = noisy.copy(), between(rng, 30, 1e5) * rng.choice([1, 1, -1])
    places = rng.integers(noisy.shape, size=(rng.integers(1, 4), 3)).T
    struck[tuple(places[: rng.choice([2, 3])])] = level
    return struck


def by_name(*changes: Change) -> dict[str, Change]:
    return {change.__name__.replace("_", " "): change for change in changes}


RANDOM_NOISES = by_name(
    *(white, heavy_tails, shared_by_bands, shared_by_pixels, uneven_swath, photons),
    *(one_sided, bounded, speckle, coarse_steps),
)
FAULTS = by_name(
    *(flicker, uneven_slit, stripes, oblique_stripes, bent_stripes, banding, interference),
    *(flat_hot_pixels, ragged_hot_pixels, cosmic_rays, saturation, floor, raised_floor),
    *(impulses, salt_and_pepper, dead_lines, wild_values),
)
"""In the order in which they strike."""
