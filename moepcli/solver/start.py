"""Where EM starts."""

from collections.abc import Callable, Iterator

import numpy as np

from moepcli.arrays import Floats
from moepcli.options import SolverOptions
from moepcli.solver.factors import Factors, Problem
from moepcli.solver.scaling import column_quantile

_CLIP = 4.5  # median absolute values: three standard deviations of Gaussian data

Start = Callable[[Problem, int], Factors]


def svd_start(problem: Problem, rank: int) -> Factors:
    """The truncated SVD of the data with its wildest values clipped and its gaps at zero."""
    data = problem.data
    limit = _CLIP * column_quantile(np.abs(data[:: -(-len(data) // 4096)]), 0.5, 1.0)
    limit = np.maximum(limit, np.median(limit)).astype(data.dtype)
    filled = np.nan_to_num(np.clip(data, -limit, limit), copy=False)
    offset = filled.mean(0) * data.dtype.type(problem.with_offset)
    filled -= offset
    u, v = truncated_svd(filled, rank)
    return Factors(u, v, offset)


def random_start(problem: Problem, rank: int, rng: np.random.Generator) -> Factors:
    """Gaussian factors whose product has about the size of the data."""
    (rows, columns), dtype = problem.data.shape, problem.data.dtype
    u = rng.standard_normal((rows, rank))
    v = rng.standard_normal((columns, rank)) / np.sqrt(rank)
    return Factors(u.astype(dtype), v.astype(dtype), np.zeros(columns, dtype))


def starting_points(
    problem: Problem, rank: int, options: SolverOptions, informed: Start = svd_start
) -> Iterator[Factors]:
    """`options.starts` starts. All are random, but for the first when `options.init` is svd."""
    rng = np.random.default_rng(options.seed)
    for index in range(options.starts):
        if index == 0 and options.init == "svd":
            yield informed(problem, rank)
        else:
            yield random_start(problem, rank, rng)


def truncated_svd(matrix: Floats, rank: int) -> tuple[Floats, Floats]:
    """The best factors of this rank, from the smaller Gram matrix. U's columns have unit RMS."""
    tall = matrix.shape[0] >= matrix.shape[1]
    upright = matrix if tall else matrix.T
    short = np.linalg.eigh((upright.T @ upright).astype(np.float64))[1][:, : -rank - 1 : -1]
    short = short.astype(matrix.dtype)
    u, v = (upright @ short, short) if tall else (short, upright @ short)
    size = np.maximum(np.sqrt(np.mean(u * u, 0)), 1e-12)
    return np.ascontiguousarray(u / size), np.ascontiguousarray(v * size)
