"""Render the sample photographs of a carved head, and the truth that `face-model` should find.

    python sample_data/faces/render.py

`bust/` has cast shadows, highlights, clipping, camera noise, and an occluder or speckle in some
images. `truth/` has the same lights on the same matt surface, with none of these. `lights.txt`,
`normals.npy` and `albedo.npy` are for photometric stereo, with x to the right and y up.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from moepcli.io.pictures.png import write_png

AMBIENT = 0.05
SKIN = np.array([1.0, 0.8, 0.65])
TO_XYZ = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])  # from (down, right, towards the camera)


@dataclass(frozen=True)
class Rendering:
    """Images x rows x cols x channels from 0 to 255, and masks of images x rows x cols.

    `lights` has x, y, z and a strength for each image, in the axes of `normals`.
    """

    photos: np.ndarray
    truth: np.ndarray
    cast_shadows: np.ndarray
    highlights: np.ndarray
    damage: np.ndarray
    lights: np.ndarray
    normals: np.ndarray
    albedo: np.ndarray


def render(count=32, shape=(80, 64), *, colour=False, seed=0):
    rng = np.random.default_rng(seed)
    height, albedo = carve(shape, rng)
    albedo = albedo[..., None] * (SKIN if colour else 1)
    normals = np.stack([*np.negative(np.gradient(height)), np.ones(shape)], -1)
    normals /= np.linalg.norm(normals, axis=-1, keepdims=True)
    shots = []
    for index, light in enumerate(lights(count, rng)):
        power = rng.uniform(200, 300)
        facing = np.maximum(normals @ light, 0)
        blocked = is_blocked(height, light)
        halfway = (light + np.array([0, 0, 1])) / np.sqrt(2 + 2 * light[2])
        gloss = 0.35 * np.maximum(normals @ halfway, 0) ** 200 * ~blocked
        truth = power * albedo * (facing + AMBIENT)[..., None]
        photo = power * (albedo * (facing * ~blocked + AMBIENT)[..., None] + gloss[..., None])
        photo += rng.normal(0, 1.5, photo.shape)
        damage = spoil(photo, index, rng)
        photo, truth = photo.clip(0, 255), truth.clip(0, 255)
        lamp = [*light @ TO_XYZ, power]
        shots.append((photo, truth, blocked & (facing > 0.15), gloss > 0.1, damage, lamp))
    return Rendering(*map(np.stack, zip(*shots, strict=True)), normals @ TO_XYZ, albedo)


def carve(shape, rng):
    """The head's height in pixels, and its albedo."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, side) for side in shape), indexing="ij")

    def blob(row, col, tall, wide):
        return np.exp(-(((y - row) / tall) ** 2) - ((np.abs(x) - col) / wide) ** 2)

    head = 0.9 * np.sqrt(1.75 - 0.55 * y**2 - x**2)
    nose = 0.3 * blob(0.12, 0, 0.14, 0.13) + 0.2 * blob(-0.1, 0, 0.22, 0.09)
    sockets = 0.1 * blob(-0.46, 0.38, 0.08, 0.28) - 0.1 * blob(-0.26, 0.4, 0.12, 0.2)
    lips = 0.08 * blob(0.52, 0, 0.1, 0.32) + 0.08 * blob(0.85, 0, 0.14, 0.3)
    eyes = 0.65 * blob(-0.26, 0.4, 0.06, 0.09) + 0.55 * blob(-0.48, 0.4, 0.04, 0.22)
    grain = ndimage.gaussian_filter(rng.normal(0, 0.1, shape), 1)
    albedo = 0.85 - eyes - 0.5 * blob(0.52, 0, 0.035, 0.3) + grain
    return (head + nose + sockets + lips) * shape[1] / 2, albedo


def lights(count, rng):
    """Unit vectors (down, right, towards the camera), up to 75 degrees off the camera's axis."""
    tilt = np.radians(75) * np.sqrt(rng.permutation(count) / (count - 1))
    turn = 2.4 * np.arange(count)
    return np.stack([np.sin(tilt) * np.sin(turn), np.sin(tilt) * np.cos(turn), np.cos(tilt)], 1)


def is_blocked(height, light):
    """Walk from each pixel towards the light, and see whether the surface gets in the way."""
    places = np.indices(height.shape, float)
    blocked = np.zeros(height.shape, bool)
    for distance in range(1, height.shape[1] // 2):
        ahead = places + distance * light[:2, None, None]
        surface = ndimage.map_coordinates(height, ahead, order=1, cval=-1e9)
        blocked |= surface > height + distance * light[2] + 0.05
    return blocked


def spoil(photo, index, rng):
    """Hold a striped card before every fifth photograph and speckle every eighth, in place."""
    rows, cols = photo.shape[:2]
    damage = np.zeros((rows, cols), bool)
    if index % 5 == 2:
        top, left = rng.integers(rows * 3 // 5), rng.integers(cols * 3 // 5)
        damage[top : top + rows * 2 // 5, left : left + cols * 2 // 5] = True
        stripes = np.indices((rows, cols)).sum(0) // 4 % 2
        photo[damage] = (rng.uniform(20, 160) + 70 * stripes[damage])[:, None]
    elif index % 8 == 3:
        damage = rng.random((rows, cols)) < 0.2
        photo[damage] = rng.uniform(0, 255, photo[damage].shape)
    return damage


def write(folder, images):
    folder.mkdir(exist_ok=True)
    for index, image in enumerate(images):
        write_png(folder / f"light_{index:02d}.png", np.rint(image).astype(np.uint8))


if __name__ == "__main__":
    rendering, here = render(), Path(__file__).parent
    write(here / "bust", rendering.photos)
    write(here / "truth", rendering.truth)
    np.savetxt(here / "lights.txt", rendering.lights, "%.4f", header="x y z strength")
    np.save(here / "normals.npy", rendering.normals.astype(np.float32))
    np.save(here / "albedo.npy", rendering.albedo[..., 0].astype(np.float32))
