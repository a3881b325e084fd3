"""What delivered cubes suffer from, and what they hold that a denoiser could mistake for it.

Each function takes a cube in about 0 to 1 and a generator, and draws its own strength.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage, signal

from moepcli.arrays import Floats

Generator = np.random.Generator
Change = Callable[[Floats, Generator], Floats]


def between(rng: Generator, low: float, high: float) -> float:
    """Evenly spread on a logarithmic scale."""
    return float(low * (high / low) ** rng.random())


def bell(bands: int, centre: float, width: float) -> Floats:
    return np.exp(-(((np.arange(bands) - centre) / width) ** 2) / 2)


def blob(shape: tuple[int, ...], rng: Generator, radius: float) -> Floats:
    """1 at a random place, falling to 1/e at about this radius, as rows x cols x 1."""
    rows, cols = np.indices(shape[:2])
    middle = rng.uniform(0.25, 0.75, 2) * shape[:2]
    stretch = between(rng, 0.7, 1.4)
    distances = np.hypot((rows - middle[0]) * stretch, (cols - middle[1]) / stretch)
    return np.exp(-((distances / radius) ** 2))[..., None]


def lake(clean: Floats, rng: Generator) -> Floats:
    """Water, which is black beyond its first bands."""
    water = blob(clean.shape, rng, min(clean.shape[:2]) * rng.uniform(0.12, 0.3)) > 0.37
    return np.where(water, 0.15 * np.clip(np.linspace(1, -2, clean.shape[2]), 0, 1), clean)


def mineral(clean: Floats, rng: Generator) -> Floats:
    """A grain with one narrow line of its own."""
    grain = blob(clean.shape, rng, rng.uniform(3, 9)) > 0.37
    line = bell(clean.shape[2], rng.integers(clean.shape[2]), between(rng, 0.3, 1.5))
    return clean + grain * line * between(rng, 0.2, 1)


def plume(clean: Floats, rng: Generator) -> Floats:
    dip = bell(clean.shape[2], rng.uniform(0, clean.shape[2]), between(rng, 1, 3))
    return clean - between(rng, 0.02, 0.1) * blob(clean.shape, rng, rng.uniform(5, 12)) * dip


def _levels(clean: Floats, rng: Generator) -> Floats:
    """White noise whose level differs between bands, and may grow with the signal."""
    bands = between(rng, 0.01, 0.1) * between(rng, 1, 4) ** rng.uniform(-0.5, 0.5, clean.shape[2])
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


def _some_bands(cube: Floats, rng: Generator) -> Floats:
    return (rng.random(cube.shape[2]) < rng.uniform(0.15, 0.7)).astype(float)


def _lines(cube: Floats, degrees: float) -> np.ndarray:
    rows, cols = np.indices(cube.shape[:2])
    places = np.rint(cols * np.cos(np.radians(degrees)) + rows * np.sin(np.radians(degrees)))
    return np.asarray(places - places.min(), int)


def _offsets(noisy: Floats, rng: Generator, degrees: float) -> Floats:
    lines = _lines(noisy, degrees)
    offsets = rng.normal(0, between(rng, 0.02, 0.12), (lines.max() + 1, noisy.shape[2]))
    return np.asarray(noisy + (offsets * _some_bands(noisy, rng))[lines])


def stripes(noisy: Floats, rng: Generator) -> Floats:
    return _offsets(noisy, rng, rng.choice([0, 0, 90]))


def oblique_stripes(noisy: Floats, rng: Generator) -> Floats:
    return _offsets(noisy, rng, rng.uniform(5, 40) * rng.choice([-1, 1]))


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
    return np.minimum(noisy, np.quantile(noisy, rng.uniform(0.97, 0.999)))


def floor(noisy: Floats, rng: Generator) -> Floats:
    return noisy.clip(0)


def _by_name(*changes: Change) -> dict[str, Change]:
    return {change.__name__.replace("_", " "): change for change in changes}


CONTENTS = _by_name(lake, mineral, plume)
RANDOM_NOISES = _by_name(
    white, heavy_tails, shared_by_bands, shared_by_pixels, uneven_swath, photons
)
FAULTS = _by_name(
    *(uneven_slit, stripes, oblique_stripes, banding, interference),
    *(cosmic_rays, saturation, floor, impulses, salt_and_pepper, dead_lines),
)
"""In the order in which they strike."""
