"""Clips drawn from a seed: figures or vehicles, their shadows, a restless scene and a camera."""

from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from numpy.random import Generator, default_rng
from scipy import ndimage

from benchmarks.clips.case import MOVING, Case, eight_bits
from benchmarks.clips.shifts import through_jpeg
from moepcli.arrays import Array
from moepcli.tasks.video.image.levels import luma_of


def _texture(rng: Generator, shape: tuple[int, ...], grain: float | tuple[float, ...]) -> Array:
    values = ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), grain, mode="wrap")
    return np.asarray(values / values.std())


def _patchwork(rng: Generator, shape: tuple[int, int], patches: int, vivid: float) -> Array:
    """Overlapping rectangles of all sizes, some plain and some rough: the dead-leaves model."""
    picture, rough = np.empty((*shape, 3), np.float32), _texture(rng, shape, 0.8)[..., None]
    for number in range(patches):
        halves = np.multiply(shape, rng.uniform(0.3, 1, 2) / (number + 1) ** 0.7) + 1
        middle = rng.uniform(0, shape)
        box = tuple(
            slice(max(int(m - h), 0), int(m + h)) for m, h in zip(middle, halves, strict=True)
        )
        box = box if number else np.s_[:, :]
        colour = rng.uniform(25, 210) * np.exp(rng.normal(0, vivid, 3))
        picture[box] = colour * (1 + rng.exponential(0.04) * rough[box])
    return picture * (1 + 0.06 * _texture(rng, shape, min(shape) / 8))[..., None]


@dataclass(frozen=True)
class _Mover:
    """`places` has its top left corner in each frame."""

    look: Array
    outline: Array
    places: Array

    @classmethod
    def draw(
        cls, rng: Generator, shape: tuple[int, int], count: int, height: int, wide: bool
    ) -> Self:
        size = height, max(round(height * (1.6 if wide else 0.4)), 3)
        down, across = (np.linspace(-1, 1, length) for length in size)
        power = 4 if wide else 2.5
        outline = np.add.outer(abs(down) ** power, abs(across) ** power) < 1
        speeds = np.full(count, shape[1] / count * rng.uniform(1, 5) * rng.choice([-1, 1]))
        if rng.random() < 0.25:
            speeds[rng.integers(count) :][: int(count * rng.uniform(0.1, 0.5))] = 0
        lap = (shape[1] + size[1]) * rng.uniform(1, 2)
        left = (rng.uniform(0, lap) + np.cumsum(speeds)) % lap - size[1]
        top = rng.uniform(0, shape[0] - height) + rng.uniform(-0.3, 0.3) * (left - shape[1] / 2)
        places = np.stack([top, left], 1) + rng.normal(0, 0.5, (count, 2))
        return cls(_patchwork(rng, size, 8, 0.25), outline, np.rint(places).astype(int))

    def paint(self, canvas: Array, values: Array | float, corner: Array) -> None:
        rows, cols = np.nonzero(self.outline)
        row, col = rows + corner[0], cols + corner[1]
        inside = (row >= 0) & (row < canvas.shape[0]) & (col >= 0) & (col < canvas.shape[1])
        shown = values[rows[inside], cols[inside]] if isinstance(values, np.ndarray) else values
        canvas[row[inside], col[inside]] = shown


def drawn(seed: int) -> Case:
    rng = default_rng(seed)
    rows = int(rng.choice([120, 144, 200]))
    shape, count = (rows, rows * 4 // 3), int(rng.choice([20, 40, 100, 400]))
    scene = _patchwork(rng, shape, 60, 0.1)
    height, wide = rows * np.exp(rng.uniform(np.log(0.08), np.log(0.5))), rng.random() < 0.4
    movers = [
        _Mover.draw(rng, shape, count, round(height * rng.uniform(0.6, 1.3)), wide)
        for _ in range(rng.integers(1, 9))
    ]
    sun = rng.uniform((0.1, -0.6), (0.4, 0.6)) * height
    dimming = rng.choice([0, rng.uniform(0.15, 0.6)]) * np.float32([1.05, 1, 0.92])
    restless = np.s_[: int(rows * rng.uniform(0.3, 1))] if rng.random() < 0.4 else np.s_[:0]
    waves = rng.uniform(4, 20) * _texture(rng, (2, *shape), (0, 1, rng.uniform(1, 4)))[..., None]
    gains = np.exp(rng.choice([0, 0.15]) * np.sin(np.linspace(0, rng.uniform(2, 9), count)))
    blur, noise, quality = rng.uniform(0.4, 0.9), rng.uniform(1, 5), int(rng.integers(50, 96))
    is_grey = rng.random() < 0.35

    def frame(n: int) -> Array:
        picture, shade = scene.copy(), np.zeros((*shape, 1), np.float32)
        picture[restless] += (np.roll(waves[0], n, 1) + np.roll(waves[1], -n, 0))[restless]
        for mover in movers:
            mover.paint(shade, 1.0, (mover.places[n] + sun).astype(int))
        picture *= 1 - dimming * ndimage.uniform_filter(shade, (3, 3, 1))
        for mover in movers:
            mover.paint(picture, mover.look, mover.places[n])
        picture = ndimage.gaussian_filter(picture, (blur, blur, 0), truncate=2) * float(gains[n])
        picture = luma_of(picture) if is_grey else picture
        picture += noise * default_rng([seed, n]).standard_normal(picture.shape, np.float32)
        return through_jpeg(eight_bits(picture), quality)

    def labels(n: int) -> Array:
        truth = np.zeros((*shape, 1), np.uint8)
        for mover in movers:
            mover.paint(truth, MOVING, mover.places[n])
        return truth

    return Case(count, cache(frame), {n: labels(n) for n in range(count)}).thinned()
