"""Sampling each row's coefficients with the basis held fixed. The cost is linear in the rows.

The coefficients have a standard normal prior, and the basis has its strongest direction first.
"""

import numpy as np

from moepcli.arrays import Floats, Integers
from moepcli.runtime.threads import blocks, parallel_map
from moepcli.solver.factors.least_squares import improve_rows
from moepcli.solver.mixture.bins import BIN_COUNT
from moepcli.solver.sampling import scale_mixture
from moepcli.solver.sampling.gibbs import draw_rows
from moepcli.solver.sampling.settings import SAMPLING

_ROWS_PER_TASK = 64


def posterior_means(values: Floats, start: Floats, basis: Floats, weights: Floats) -> Floats:
    """Each row's posterior mean. Every row meets the same random numbers, wherever it stands.

    A row's chain doubles in length until its two halves agree, so the few rows that have several
    modes take most of the time.
    """
    draws, means, jumps = start.copy(), np.empty_like(start), _jumps(values, basis.shape[1])
    prior, noise = np.ones(basis.shape[1]), scale_mixture.noise_table(weights)
    strong, gram = scale_mixture.strong_directions(basis, weights), basis.T @ basis
    # A row's squared error is about rank * width^2, and the halves differ by 4 times their mean's.
    limit = 4 * SAMPLING.row_tolerance * len(gram) * scale_mixture.median_width(weights) ** 2

    def sample(part: slice) -> None:
        rng, counts = np.random.default_rng(0), np.zeros(BIN_COUNT)
        first_state = rng.bit_generator.state

        def run(row: slice, sweeps: int) -> Floats:
            mean, fixed = np.empty((1, len(gram))), (basis, prior, jumps[row], strong, noise)
            draw_rows(values[row], draws[row], *fixed, rng, sweeps, counts, mean)
            return np.asarray(mean[0])

        for index in range(part.start, part.stop):
            row, sweeps = slice(index, index + 1), SAMPLING.least_row_sweeps // 2
            rng.bit_generator.state = first_state
            run(row, sweeps)  # burn in
            mean = run(row, sweeps)
            while sweeps < SAMPLING.most_row_sweeps:
                step = run(row, sweeps) - mean
                mean, sweeps = mean + step / 2, 2 * sweeps
                if step @ gram @ step <= limit:
                    break
            means[index] = mean

    parallel_map(sample, blocks(len(values), _ROWS_PER_TASK))
    if scale_mixture.is_exact(weights):
        exact = scale_mixture.exact_entries(values, means @ basis.T)
        return improve_rows(values, means, basis, exact)
    return means


def draw_residuals(
    values: Floats, draws: Floats, basis: Floats, weights: Floats, rng: np.random.Generator
) -> Floats:
    """Move `draws` on by a few sweeps, in place. Returns a histogram of the squared residuals."""
    jumps = np.minimum(_jumps(values, basis.shape[1]), SAMPLING.learning_jumps)
    strong = scale_mixture.strong_directions(basis, weights)
    fixed = (basis, np.ones(basis.shape[1]), jumps, strong, scale_mixture.noise_table(weights))
    counts = np.zeros(BIN_COUNT)
    draw_rows(values, draws, *fixed, rng, SAMPLING.learning_sweeps, counts, np.empty_like(draws))
    return counts / SAMPLING.learning_sweeps


def _jumps(values: Floats, rank: int) -> Integers:
    """Jumps in a sweep, for each row. Other modes fade as a row gains entries."""
    entries = np.maximum(np.count_nonzero(~np.isnan(values), axis=1), 1) / rank
    share = np.minimum(SAMPLING.few_entries / entries, 1) ** 2
    return np.asarray(np.round(SAMPLING.row_jumps * share), np.int64)
