"""What scenes hold that a denoiser could mistake for noise.

Each function takes a clean cube in about 0 to 1 and a generator, and draws its own strength.
"""

import numpy as np
from scipy import ndimage

from benchmarks.faults import Generator, bell, between, by_name, material
from moepcli.arrays import Floats


def _spot(shape: tuple[int, ...], middle: Floats, radius: float, stretch: float = 1) -> Floats:
    """1 in the middle, falling to 1/e at about this radius, as rows x cols x 1."""
    rows, cols = np.indices(shape[:2])
    distances = np.hypot((rows - middle[0]) * stretch, (cols - middle[1]) / stretch)
    return np.exp(-((distances / radius) ** 2))[..., None]


def blob(shape: tuple[int, ...], rng: Generator, radius: float) -> Floats:
    return _spot(shape, rng.uniform(0.25, 0.75, 2) * shape[:2], radius, between(rng, 0.7, 1.4))


def _axes(shape: tuple[int, ...], degrees: float) -> tuple[Floats, Floats]:
    """Each pixel's distance from the centre, along and across a direction."""
    rows, cols = np.indices(shape[:2]) - np.reshape(shape[:2], (2, 1, 1)) / 2
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    return rows * cos - cols * sin, cols * cos + rows * sin


def _winding(shape: tuple[int, ...], rng: Generator) -> Floats:
    """The signed distance from a gently curved line through the scene, as rows x cols x 1."""
    along, across = _axes(shape, rng.uniform(0, 360))
    side = min(shape[:2])
    bend = rng.uniform(0, 0.1) * np.sin(rng.uniform(2, 8) * along / side + rng.uniform(0, 7))
    return np.asarray(across + side * (bend + rng.uniform(-0.25, 0.25)))[..., None]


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


def faint_sources(clean: Floats, rng: Generator) -> Floats:
    """Each is as small as the optics allow, and shines in one line of its own."""
    bands = clean.shape[2]
    for _ in range(rng.integers(1, 9)):
        spot = _spot(clean.shape, rng.random(2) * clean.shape[:2], rng.uniform(1.2, 3.5))
        line = bell(bands, rng.integers(bands), between(rng, 0.6, 3))
        clean = clean + between(rng, 0.03, 0.4) * spot * line
    return clean


def thin_roads(clean: Floats, rng: Generator) -> Floats:
    surface = material(clean.shape[2], rng)
    for _ in range(rng.integers(1, 4)):
        cover = np.clip(between(rng, 0.6, 2) / 2 + 0.5 - np.abs(_winding(clean.shape, rng)), 0, 1)
        clean = clean + cover * (surface - clean)
    return clean


def bright_peaks(clean: Floats, rng: Generator) -> Floats:
    """A few pixels hold a compound with strong peaks, which shift a little with its strain."""
    bands, clean = clean.shape[2], clean.copy()
    peaks = [
        (rng.uniform(0, bands - 1), between(rng, 1.5, 5), rng.uniform(0.3, 1))
        for _ in range(rng.integers(1, 5))
    ]
    height, strain = between(rng, 0.5, 6), rng.uniform(0, 0.5)
    for row, col in rng.integers(clean.shape[:2], size=(round(between(rng, 3, 30)), 2)):
        amount, shift = height * between(rng, 0.2, 1), strain * rng.standard_normal()
        for centre, width, share in peaks:
            clean[row, col] += amount * share * bell(bands, centre + shift * width, width)
    return clean


def dark_sea(clean: Floats, rng: Generator) -> Floats:
    """Much of the scene is almost even, and just above zero in its later bands."""
    fading = np.exp(-np.linspace(0, rng.uniform(2, 8), clean.shape[2]))
    silt = ndimage.gaussian_filter(rng.standard_normal(clean.shape[:2]), 6)[..., None]
    water = rng.uniform(0.05, 0.2) * fading * (1 + rng.uniform(0, 0.2) * silt / silt.std())
    return np.where(_winding(clean.shape, rng) > 0, between(rng, 0.003, 0.06) + water, clean)


def _pattern(clean: Floats, rng: Generator, square: bool) -> Floats:
    """Lines of one material, over a field or the whole scene, and often along the grid."""
    across = _axes(clean.shape, rng.choice([0, 90, rng.uniform(0, 180)]))[1]
    wave = np.cos(2 * np.pi * across / between(rng, 2.5, 12) + rng.uniform(0, 7))[..., None]
    field = blob(clean.shape, rng, min(clean.shape[:2]) * between(rng, 0.25, 2)) > 0.37
    cover = rng.uniform(0.2, 1) * field * (wave > 0 if square else (1 + wave) / 2)
    surface = material(clean.shape[2], rng) if rng.random() < 0.5 else clean[0, 0]
    return np.asarray(clean + cover * (surface - clean))


def crop_rows(clean: Floats, rng: Generator) -> Floats:
    return _pattern(clean, rng, square=False)


def bars(clean: Floats, rng: Generator) -> Floats:
    return _pattern(clean, rng, square=True)


CONTENTS = by_name(
    lake, dark_sea, crop_rows, bars, thin_roads, mineral, plume, faint_sources, bright_peaks
)
"""In the order in which they are laid on."""
