"""A tiny input for each command. The models under `version_1/` were fitted to these."""

import numpy as np
from click.testing import CliRunner

from moepcli.cli import main


def moepcli(*args, **settings):
    words = list(map(str, args))
    return CliRunner().invoke(main, words, prog_name="moepcli", catch_exceptions=False, **settings)


def clean_and_noisy(command, rows=24):
    y, x = np.mgrid[:rows, :20] / 20
    maps = np.stack([np.ones_like(x), np.sin(3 * x), np.cos(4 * y), x * np.sin(y)], axis=-1)
    steps = np.arange(24)
    weights = np.stack([120 + 0 * steps, *(25 * np.cos(steps * pace) for pace in (0.3, 0.7, 1.1))])
    if command == "bgsub":
        weights[:] = weights[:, :1]
    clean = maps @ weights
    noisy = clean + np.random.default_rng(0).normal(0, 2, clean.shape)
    if command == "denoise-hsi":
        return clean, noisy.astype(np.float32)
    noisy[4:12, 4:12, 5] = 10
    return np.moveaxis(clean, 2, 0), np.moveaxis(noisy, 2, 0).round().astype(np.uint8)


def write_input(folder, command, rows=24):
    np.save(folder / f"{command}.npy", clean_and_noisy(command, rows)[1])
    return folder / f"{command}.npy"
