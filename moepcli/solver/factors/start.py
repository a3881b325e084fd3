"""Where EM starts."""

from collections.abc import Callable, Iterator

import numpy as np

from moepcli.arrays import Floats
from moepcli.options import SolverOptions
from moepcli.solver.factors.estimate import Factors, Problem
from moepcli.solver.factors.least_squares import improve_rows
from moepcli.solver.scaling import column_quantile

_CLIP = 4.5  # median absolute values: three standard deviations of Gaussian data
_REFILLS, _WARMING_STEPS = 12, 12  # a start has only to reach the right basin

Start = Callable[[Problem, int], Factors]
RandomStart = Callable[[Problem, int, np.random.Generator], Factors]


def svd_start(problem: Problem, rank: int) -> Factors:
    """The truncated SVD of the data with its wildest values clipped and its gaps at zero."""
    limit = _clipping_limits(problem.data)
    filled = np.nan_to_num(np.clip(problem.data, -limit, limit), copy=False)
    return _centered_svd(filled, rank, problem.with_offset)


def robust_start(problem: Problem, rank: int) -> Factors:
    """The SVD, taken again and again with gaps filled and outliers drawn in by the last one.

    Gaps at zero beside a strong direction look like loud noise, in which weak directions are lost.
    """
    data = problem.data
    signal = np.zeros_like(data) + column_quantile(_some_rows(data), 0.5, 0.0).astype(data.dtype)
    for _ in range(_REFILLS):
        errors = data - signal
        limit = _clipping_limits(errors)
        signal += np.nan_to_num(np.clip(errors, -limit, limit, out=errors), copy=False)
        factors = _centered_svd(signal, rank, problem.with_offset)
        signal = factors.signal()
    return factors


def random_start(problem: Problem, rank: int, rng: np.random.Generator) -> Factors:
    """Gaussian factors whose product has about the size of the data."""
    (rows, columns), dtype = problem.data.shape, problem.data.dtype
    u = rng.standard_normal((rows, rank))
    v = rng.standard_normal((columns, rank)) / np.sqrt(rank)
    return Factors(u.astype(dtype), v.astype(dtype), np.zeros(columns, dtype))


def warmed_random_start(problem: Problem, rank: int, rng: np.random.Generator) -> Factors:
    """A random start after some steps on the L1 error, as priors would prune it before it moved."""
    start, data = random_start(problem, rank, rng), problem.data.astype(np.float64)
    u: Floats = start.u.astype(np.float64)
    v: Floats = start.v.astype(np.float64)
    for _ in range(_WARMING_STEPS):
        sizes = np.abs(data - u @ v.T)
        weights = np.nan_to_num(1 / (sizes + np.nanmedian(_some_rows(sizes)) + 1e-9))
        u = improve_rows(data, u, v, weights)
        v = improve_rows(data.T, v, u, weights.T)
    return _centered_svd((u @ v.T).astype(problem.data.dtype), rank, problem.with_offset)


def starting_points(
    problem: Problem,
    rank: int,
    options: SolverOptions,
    informed: Start = robust_start,
    random: RandomStart = random_start,
) -> Iterator[Factors]:
    """`options.starts` starts. All are random, but for the first when `options.init` is svd."""
    rng = np.random.default_rng(options.seed)
    for index in range(options.starts):
        if index == 0 and options.init == "svd":
            yield informed(problem, rank)
        else:
            yield random(problem, rank, rng)


def truncated_svd(matrix: Floats, rank: int) -> tuple[Floats, Floats]:
    """Eq. (20), the nearest factors, from the smaller Gram matrix. U's columns have unit RMS."""
    tall = matrix.shape[0] >= matrix.shape[1]
    upright = matrix if tall else matrix.T
    short = np.linalg.eigh((upright.T @ upright).astype(np.float64))[1][:, : -rank - 1 : -1]
    short = short.astype(matrix.dtype)
    u, v = (upright @ short, short) if tall else (short, upright @ short)
    size = np.maximum(np.sqrt(np.mean(u * u, 0)), 1e-12)
    return np.ascontiguousarray(u / size), np.ascontiguousarray(v * size)


def _centered_svd(filled: Floats, rank: int, with_offset: bool) -> Factors:
    offset = filled.mean(0) * filled.dtype.type(with_offset)
    filled -= offset
    return Factors(*truncated_svd(filled, rank), offset)


def _clipping_limits(values: Floats) -> Floats:
    limits = _CLIP * column_quantile(np.abs(_some_rows(values)), 0.5, 1.0)
    return np.asarray(np.maximum(limits, np.median(limits)), values.dtype)


def _some_rows(values: Floats) -> Floats:
    return values[:: -(-len(values) // 4096)]
