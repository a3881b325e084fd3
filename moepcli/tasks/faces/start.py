"""A start for the lights that an occluder in a fixed place cannot win.

The lights are the same in every part of the picture, and a scarf is in one part only. A plain SVD
takes it for a light; the directions on which the tiles of the picture agree do not.
"""

import numpy as np

from moepcli.arrays import Floats
from moepcli.solver.factors.estimate import Factors, Problem
from moepcli.solver.factors.least_squares import improve_rows
from moepcli.solver.factors.start import truncated_svd
from moepcli.tasks.faces.photos import Grid
from moepcli.tasks.faces.shading import RESOLUTION

_TILES = 4
_CONVEX_STEPS, _CAUCHY_STEPS = 4, 4


def consensus_start(problem: Problem, rank: int, filled: Floats, grid: Grid) -> Factors:
    """`filled` is the problem's data with its clipped values put back, and 0 where missing."""
    sizes = np.abs(filled).mean(0)
    sizes = sizes + sizes.mean() / 100 + 1e-12  # so that dark photographs have a vote too
    pictures = (filled / sizes).reshape(*grid.shape[:2], -1)
    votes = [
        _directions(tile.reshape(-1, len(sizes)), rank)
        for band in np.array_split(pictures, min(_TILES, len(pictures)))
        for tile in np.array_split(band, min(_TILES, band.shape[1]), 1)
    ]
    lights = np.linalg.qr(truncated_svd(np.vstack(votes), rank)[1] * sizes[:, None])[0]
    basis = _robust_basis(problem.data.astype(np.float64), filled @ lights, lights)
    return factors_of(basis @ lights.T, rank)


def factors_of(matrix: Floats, rank: int) -> Factors:
    """The truncated SVD. A faint dither keeps the columns distinct if the rank is too high."""
    dither = np.random.default_rng(0).normal(0, RESOLUTION, matrix.shape)
    u, v = (part.astype(np.float32) for part in truncated_svd(matrix + dither, rank))
    return Factors(u, v, np.zeros(len(v), np.float32))


def _directions(tile: Floats, rank: int) -> Floats:
    """The tile's leading directions among the images, as unit rows; none for a blank tile."""
    directions = truncated_svd(tile, min(rank, *tile.shape))[1].T
    lengths = np.linalg.norm(directions, axis=1, keepdims=True)
    return np.asarray(directions / (lengths + 1e-2 * np.sqrt(tile.shape[1])))


def _robust_basis(data: Floats, basis: Floats, lights: Floats) -> Floats:
    for step in range(_CONVEX_STEPS + _CAUCHY_STEPS):
        squares = np.square(data - basis @ lights.T)
        typical = np.median(squares[~np.isnan(squares)]) + 1e-12
        weights = (
            (squares + typical / 10) ** -0.5 if step < _CONVEX_STEPS else 1 / (squares + typical)
        )
        basis = improve_rows(data, basis, lights, np.nan_to_num(weights))
    return basis
