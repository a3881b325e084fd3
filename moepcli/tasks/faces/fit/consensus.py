"""A start for the lights that an occluder in a fixed place cannot win.

The lights are the same in every part of the picture, and a scarf is in one part only. A plain SVD
takes it for a light; the directions on which the tiles of the picture agree do not.
"""

import numpy as np

from moepcli.arrays import Floats
from moepcli.solver.factors.estimate import Factors, Problem
from moepcli.solver.factors.least_squares import robust_rows
from moepcli.solver.factors.start import truncated_svd
from moepcli.tasks.faces.photos import Grid
from moepcli.tasks.faces.settings import SETTINGS

_FAINT = 0.01  # of the usual size: what keeps a black photograph or tile from being magnified
_ROUNDED_TIP = 0.1  # of the median square: keeps the L1 weight finite at zero
_TINY = 1e-12


def consensus_start(problem: Problem, rank: int, filled: Floats, grid: Grid) -> Factors:
    """`filled` is the problem's data with its clipped values put back, and 0 where missing."""
    sizes = np.abs(filled).mean(0)
    sizes = sizes + _FAINT * sizes.mean() + _TINY  # so that dark photographs have a vote too
    pictures = (filled / sizes).reshape(*grid.shape[:2], -1)
    votes = [
        _directions(tile.reshape(-1, len(sizes)), rank)
        for band in np.array_split(pictures, min(SETTINGS.tiles, len(pictures)))
        for tile in np.array_split(band, min(SETTINGS.tiles, band.shape[1]), 1)
    ]
    lights = np.linalg.qr(truncated_svd(np.vstack(votes), rank)[1] * sizes[:, None])[0]
    basis = _robust_basis(problem.data.astype(np.float64), filled @ lights, lights)
    return factors_of(basis @ lights.T, rank)


def factors_of(matrix: Floats, rank: int) -> Factors:
    """The truncated SVD. A faint dither keeps the columns distinct if the rank is too high."""
    dither = np.random.default_rng(0).normal(0, SETTINGS.resolution, matrix.shape)
    u, v = (part.astype(np.float32) for part in truncated_svd(matrix + dither, rank))
    return Factors(u, v, np.zeros(len(v), np.float32))


def _directions(tile: Floats, rank: int) -> Floats:
    """The tile's leading directions among the images, as unit rows; none for a blank tile."""
    directions = truncated_svd(tile, min(rank, *tile.shape))[1].T
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    return np.asarray(directions / (lengths + _FAINT * np.sqrt(tile.shape[1])))


def _robust_basis(data: Floats, basis: Floats, lights: Floats) -> Floats:
    """Each pixel's regression on the lights, under the convex L1 loss and then Cauchy's."""

    def median(squares: Floats) -> float:
        return float(np.median(squares[~np.isnan(squares)])) + _TINY

    def l1(squares: Floats) -> Floats:
        return np.nan_to_num((squares + _ROUNDED_TIP * median(squares)) ** -0.5)

    def cauchy(squares: Floats) -> Floats:
        return np.nan_to_num(1 / (squares + median(squares)))

    for weigh in (l1, cauchy):
        basis = robust_rows(data, basis, lights, weigh, SETTINGS.consensus_steps)
    return basis
