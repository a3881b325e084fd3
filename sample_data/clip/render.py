"""Render the sample clip of a yard by a pond, and the masks that `bgsub` should find.

    python sample_data/clip/render.py

In `yard.mp4` one figure crosses the yard and another waits for half of the clip before leaving.
Both cast shadows. A hedge sways, the water ripples and the sun comes out. `truth/` has the masks.
"""

from pathlib import Path

import numpy as np
from scipy import ndimage

from moepcli.io.frames.mp4 import Mp4Writer
from moepcli.io.pictures.png import write_png

SHAPE = (96, 128)


def texture(rng, shape, grain):
    """Smooth noise of unit deviation."""
    values = ndimage.gaussian_filter(rng.normal(size=shape), grain, mode="wrap")
    return values / values.std()


def yard(rng, count, shape=SHAPE):
    """Frames x rows x cols x 3 of paving on which nothing moves."""
    grey = 130 + 14 * texture(rng, shape, 1.0) + 12 * texture(rng, shape, 6.0)
    picture = grey[..., None] * (1.0, 0.96, 0.88) + 4 * texture(rng, (*shape, 3), (4, 4, 0))
    return np.repeat(picture[None], count, 0)


def add_hedge(frames, rng, rows):
    """Leaves that sway by a few pixels fill these rows."""
    shape = frames[0, rows].shape[:2]
    leaves, grid = texture(rng, shape, 1.2), np.indices(shape)
    gusts = texture(rng, (len(frames), *shape), (1.5, 12, 12))
    for frame, gust in zip(frames, gusts, strict=True):
        swayed = ndimage.map_coordinates(leaves, [grid[0], grid[1] + 1.5 * gust], mode="wrap")
        frame[rows] = (90 + 28 * swayed)[..., None] * (0.6, 1.0, 0.5)


def add_water(frames, rng, rows):
    ripples = texture(rng, frames[:, rows].shape[:3], (0.8, 0.8, 3))
    frames[:, rows] = (120 + 12 * ripples)[..., None] * (0.7, 0.9, 1.1)


def add_figure(frames, rng, columns, feet, height, coat, shadow=1.0):
    """Draw a figure at a column for each frame, with its shadow. Return where the figure is."""
    down, across = np.indices(frames.shape[1:3])
    cloth = 1 + 0.12 * texture(rng, frames.shape[1:3], 1.0)
    masks = []
    for frame, column in zip(frames, columns, strict=True):
        x, y = (across - column) / height, (feet - down) / height
        frame[np.hypot((x - 0.3) / 0.4, y / 0.1) < 1] *= shadow
        body, head = np.hypot(x / 0.2, (y - 0.4) / 0.4) < 1, np.hypot(x, y - 0.88) < 0.12
        frame[body] = np.roll(cloth, round(column), 1)[body, None] * coat
        frame[head] = (215, 165, 130)
        masks.append(body | head)
    return np.array(masks)


def film(frames, rng, noise=2.0):
    return np.clip(np.rint(frames + rng.normal(0, noise, frames.shape)), 0, 255).astype(np.uint8)


def render(count=60, seed=0):
    rng = np.random.default_rng(seed)
    frames, time = yard(rng, count), np.linspace(0, 1, count)
    add_hedge(frames, rng, slice(0, 22))
    add_water(frames, rng, slice(78, None))
    waiting = 96 + np.sin(40 * time) + 170 * np.maximum(time - 0.5, 0)
    masks = add_figure(frames, rng, waiting, 52, 36, (50, 60, 140), shadow=0.7)
    masks |= add_figure(frames, rng, 150 * time - 10, 73, 42, (170, 45, 40), shadow=0.7)
    frames *= np.interp(time, (0.6, 0.7), (0.8, 1.1))[:, None, None, None]
    return film(frames, rng), masks


if __name__ == "__main__":
    folder = Path(__file__).parent
    (folder / "truth").mkdir(exist_ok=True)
    with Mp4Writer(folder / "yard.mp4", 15) as movie:
        for index, (frame, mask) in enumerate(zip(*render(), strict=True)):
            movie.write(frame)
            write_png(folder / "truth" / f"{index:06d}.png", mask)
