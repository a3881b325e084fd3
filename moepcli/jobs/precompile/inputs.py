"""Tiny inputs with the faults of real ones, since many kernels run only when they meet a fault."""

import numpy as np

from moepcli.arrays import Array


def cubes() -> list[Array]:
    """Rows x cols x bands: mixed noise, gaps, counts, resampling, a high rank, few bands, drift."""
    rng = np.random.default_rng(0)
    scene = 1000 * _patterns(64, 64) @ rng.uniform(0.2, 1, (4, 32))
    mixed = scene + rng.normal(0, 1, scene.shape) * np.sqrt(scene)
    mixed[..., :8] += rng.normal(0, 100, (1, 64, 8))  # stripes
    mixed[:, 20, 10:14] = 0  # a dead line
    mixed[rng.random(scene.shape) < 0.02] = 8000  # impulses
    gapped = mixed.copy()
    gapped[:4, :4] = gapped[30:34, 30:34, 5] = np.nan
    noise = rng.normal(0, 20, scene.shape)
    resampled = scene + noise + np.roll(noise, 1, axis=2) + np.roll(noise, 1, axis=1)
    counts = rng.poisson(scene / 1000)
    rich = rng.normal(100, 10, (64, 64, 24)) @ rng.random((24, 72)) + rng.normal(0, 5, (64, 64, 72))
    few = scene[..., :6] + noise[..., :6]
    few = np.where(rng.random(few.shape) < 0.05, rng.uniform(0, 4000, few.shape), few)
    drifting = np.minimum(scene + noise, np.quantile(scene, 0.9))  # and saturated
    drifting[..., :8] += np.repeat(rng.normal(0, 150, (4, 64, 8)), 16, axis=0)
    return [
        gapped.astype("float32"),
        *(c.clip(0).astype("uint16") for c in (mixed, counts, resampled, rich, few, drifting)),
    ]


def photograph_sets() -> list[Array]:
    """Images x rows x cols of a glossy dome under moving light, in grey and in colour."""
    rng = np.random.default_rng(0)
    y, x = np.mgrid[-0.7:0.7:32j, -0.7:0.7:32j]
    normals = np.stack([x, y, np.sqrt(1 - x**2 - y**2)], axis=-1)
    lights = rng.normal((0, 0, 1), 0.5, (16, 3))
    lights /= np.linalg.norm(lights, axis=1, keepdims=True)
    shading = np.moveaxis(normals @ lights.T, 2, 0).clip(0)
    return _grey_and_colour(170 * shading + 120 * shading**40, rng)


def clips() -> list[Array]:
    """Frames x rows x cols of a box that crosses a swaying scene: grey bytes, coloured floats."""
    rng = np.random.default_rng(0)
    scene = 60 * _patterns(48, 64).sum(axis=-1) + rng.normal(0, 8, (48, 64))
    frames = np.tile(scene, (48, 1, 1))
    frames[:, :12] += rng.normal(0, 12, (48, 12, 64))
    for step in range(12, 40):
        frames[step, 24:38, 2 * step - 24 : 2 * step - 12] = 20
    grey, colour = _grey_and_colour(frames, rng)
    return [grey, colour.astype("float32")]


def _patterns(rows: int, cols: int) -> Array:
    y, x = np.mgrid[:rows, :cols]
    return np.stack([np.ones(x.shape), np.sin(x / 7) ** 2, np.cos(y / 9) ** 2, x > y], axis=-1)


def _grey_and_colour(images: Array, rng: np.random.Generator) -> list[Array]:
    both = images, images[..., None] * (1, 0.9, 0.8)
    return [rng.normal(stack, 2).clip(0, 255).astype("uint8") for stack in both]
