"""A matrix to factorize, and an estimate of its factors."""

from dataclasses import dataclass

import numpy as np

from moepcli.arrays import Floats
from moepcli.runtime.threads import parallel_map
from moepcli.solver.factors import packed
from moepcli.solver.factors.sweep import row_blocks, square_residuals


@dataclass(frozen=True)
class Problem:
    """A C-ordered matrix scaled to about 1, with NaN where missing. Its dtype is the solver's.

    `resolution` is, for each column, the finest noise worth telling apart. Its square is added to
    every squared residual, so that no component can shrink to nothing.
    """

    data: Floats
    resolution: Floats
    with_offset: bool = False


@dataclass(frozen=True)
class Factors:
    """`u @ v.T + offset` approximates the data.

    A variational estimate also has each row's packed posterior covariance, as (pairs, rows), and
    the divergence of the posterior from the prior. A point estimate has neither.
    """

    u: Floats
    v: Floats
    offset: Floats
    u_covariance: Floats | None = None
    v_covariance: Floats | None = None
    divergence: float = 0.0

    def signal(self, rows: slice = slice(None)) -> Floats:
        signal = self.u[rows] @ self.v.T
        signal += self.offset
        return signal

    def u_moment(self) -> Floats:
        """The mean over rows of E[u u']."""
        return _second_moment(self.u, self.u_covariance)

    def v_moment(self) -> Floats:
        return _second_moment(self.v, self.v_covariance)

    def v_products(self) -> Floats:
        """E[v v'] for each column, packed."""
        products = packed.outer(self.v.T)
        return products if self.v_covariance is None else products + self.v_covariance


def expected_squares(problem: Problem, factors: Factors) -> Floats:
    """E[e^2] under the posterior of the factors, as float32, with NaN where missing."""
    data = problem.data
    squares = np.empty(data.shape, np.float32)
    floor = np.square(problem.resolution, dtype=data.dtype)
    v_products = packed.for_trace(factors.v_products())
    v_spread = None if factors.v_covariance is None else packed.for_trace(factors.v_covariance)

    def fill(rows: slice) -> None:
        if factors.u_covariance is None:
            variance = np.zeros_like(data[rows])
        else:
            variance = factors.u_covariance[:, rows].T @ v_products
        if v_spread is not None:
            variance += packed.outer(factors.u[rows].T).T @ v_spread
        square_residuals(data[rows], factors.signal(rows), variance, floor, squares[rows])

    parallel_map(fill, row_blocks(data.shape))
    return squares


def _second_moment(means: Floats, covariance: Floats | None) -> Floats:
    exact = means.astype(np.float64)
    moment = exact.T @ exact
    if covariance is not None:
        moment += packed.unpack(covariance.sum(1).astype(np.float64))
    return moment / len(means)
