import numpy as np

from sample_data.clip.render import add_figure, film, yard

SHAPE = (60, 80)
RED, BLUE = (170, 45, 40), (50, 60, 140)


def f_measure(found, truth):
    return 2 * np.sum(found & truth) / (found.sum() + truth.sum())


def cross(frames, rng, shadow=1.0, laps=1):
    """Add a figure who walks through the picture `laps` times. Return the true masks."""
    rows, cols = frames.shape[1:3]
    columns = np.linspace(0, laps, len(frames), endpoint=False) % 1 * cols
    return add_figure(frames, rng, columns, 0.8 * rows, 0.5 * rows, RED, shadow)


def walk(rng, count=30, shape=SHAPE):
    """A plain clip and its true masks."""
    frames = yard(rng, count, shape)
    truth = cross(frames, rng)
    return film(frames, rng), truth
