"""The posterior mean of a small matrix, by sampling.

When a row has few entries for each coefficient, its posterior has several modes and EM stops in
any one of them. While sampling, the noise is a free scale mixture of Gaussians, a family that holds
every EP mixture with shapes up to 2. Its weights follow the draws by stochastic EM.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from moepcli.arrays import Floats, Integers
from moepcli.options import SolverOptions
from moepcli.runtime.threads import blocks, parallel_map
from moepcli.solver.factors.estimate import Factors, Problem
from moepcli.solver.factors.least_squares import improve_rows
from moepcli.solver.factors.projection import project
from moepcli.solver.factors.start import truncated_svd
from moepcli.solver.fit import Fit, finish
from moepcli.solver.mixture import bins
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.mixture.selection import select
from moepcli.solver.model import LowRankModel
from moepcli.solver.sampling.gibbs import WIDTHS, draw_rows, run_chain

_MOST_WORK = 250_000  # entries times (rank + 2)^2, to which a sweep's time is proportional
_ROUNDS, _SWEEPS = 32, 16  # once to burn in, and once more to average
_EM_STEPS, _SMOOTHING, _LEAST_WEIGHT = 10, 0.004, 1e-9
_SUSPECT_SHARE, _SUSPECT_JUMPS = 0.15, 16
_PRIOR_COLUMNS = 4
_ROW_SWEEPS, _ROW_JUMPS = (40, 300), 12
_EXACT_WIDTH, _POLISH_STEPS = 30 * WIDTHS[0], 40


@dataclass(frozen=True)
class SampledModel(LowRankModel):
    """A model whose rows are restored by sampling, with the scale mixture that it learned."""

    width_weights: Floats


def is_small(shape: tuple[int, ...], rank: int) -> bool:
    return shape[0] * shape[1] * (rank + 2) ** 2 <= _MOST_WORK


def refine(data: Floats, fit: Fit, options: SolverOptions) -> Fit:
    """From a fit with one mixture and no offset, to the nearest low-rank posterior mean.

    The mixture and lambda are chosen again from the draws, whose residuals have the noise's spread.
    """
    first = fit.model
    problem = Problem(first.scaling.apply(data, np.float64), first.resolution)
    signal: Floats = fit.coefficients @ first.basis.T
    if _is_gaussian(first.mixtures, (problem.data - signal)[~np.isnan(data)]):
        return fit  # one mode, which EM has found without the error of sampling
    chain = _Chain(problem.data, signal, first.rank, options.seed)
    chain.average()  # burn in
    signal, masses, weights = chain.average()
    u, v = truncated_svd(signal * ~np.isnan(data).all(0), first.rank)
    if _is_exact(weights):
        exact = _exact_entries(problem.data, u @ v.T)
        for _ in range(_POLISH_STEPS):
            u = improve_rows(problem.data, u, v, exact)
            v = improve_rows(problem.data.T, v, u, exact.T)
    chosen = select(masses, None, options.penalties)
    history = replace(first.history, penalty=chosen.rule.penalty, bic_path=chosen.path)
    done = finish(problem, first.scaling, Factors(u, v, first.offset), chosen.mixtures, history)
    return Fit(SampledModel(**vars(done.model), width_weights=weights), done.coefficients)


def project_by_sampling(model: SampledModel, data: Floats) -> Floats:
    """Each row's posterior mean. Every row meets the same random numbers, wherever it stands."""
    values, basis = model.scaling.apply(data, np.float64), np.ascontiguousarray(model.basis)
    draws = project(model, data.astype(np.float64))
    means, noise = np.empty_like(draws), noise_table(model.width_weights)
    strong = _strong_directions(basis, model.width_weights)
    fixed = (basis, np.ones(model.rank), np.full(1, _ROW_JUMPS), strong, noise)

    def sample(part: slice) -> None:
        counts = np.zeros(bins.BIN_COUNT)
        for index in range(part.start, part.stop):
            row, rng = slice(index, index + 1), np.random.default_rng(0)
            for sweeps in _ROW_SWEEPS:  # the first run burns in
                draw_rows(values[row], draws[row], *fixed, rng, sweeps, counts, means[row])

    parallel_map(sample, blocks(len(data), 64))
    if _is_exact(model.width_weights):
        means = improve_rows(values, means, basis, _exact_entries(values, means @ basis.T))
    return means.astype(data.dtype)


class _Chain:
    def __init__(self, data: Floats, signal: Floats, rank: int, seed: int) -> None:
        self.data, self.transposed = data, np.ascontiguousarray(data.T)
        self.signal, self.rank, self.rng = signal, rank, np.random.default_rng(seed)
        self.observed = ~np.isnan(data)
        # Wide noise at first, so that the chain can leave the mode that EM gave it.
        wide = np.where(np.nanmedian(np.abs(data - signal)) < WIDTHS, WIDTHS**-0.5, _LEAST_WEIGHT)
        self.weights = wide / wide.sum()
        self.fitness = np.zeros(sum(data.shape))

    def average(self) -> tuple[Floats, Floats, Floats]:
        """Run on, and return the mean signal, histogram of the residuals and weights."""
        rounds = [self._round() for _ in range(_ROUNDS)]
        signal, counts, weights = (np.mean(part, 0) for part in zip(*rounds, strict=True))
        masses = np.convolve(counts, [0.5, 0.5]) * (self.observed.sum() / counts.sum())
        return signal, masses[None], weights

    def _round(self) -> tuple[Floats, Floats, Floats]:
        u, v = truncated_svd(self.signal, self.rank)
        noise = noise_table(self.weights)
        counts, total = np.zeros(bins.BIN_COUNT), np.zeros(self.data.shape)
        jumps = (self._jumps(noise), _strong_directions(v, self.weights))
        moves = (_basis_precisions(v), *jumps, noise, self.rng, _SWEEPS)
        run_chain(self.data, self.transposed, u, v, *moves, counts, total)
        self.signal, self.weights = u @ v.T, _refit_weights(self.weights, counts)
        return total / _SWEEPS, counts, self.weights

    def _jumps(self, noise: Floats) -> Integers:
        """Most tries go to the rows and columns that have lately fitted worst."""
        fits = bins.look_up(noise[None, :-1, -1].copy(), np.square(self.data - self.signal))
        fits -= self.observed * (fits.sum() / self.observed.sum())
        means = [fits.sum(axis) / np.maximum(self.observed.sum(axis), 1) for axis in (1, 0)]
        self.fitness = 0.8 * self.fitness + np.concatenate(means)
        worst = np.sort(self.fitness)[int(_SUSPECT_SHARE * len(self.fitness))]
        return np.where(self.fitness < worst, _SUSPECT_JUMPS, 1)


def _basis_precisions(v: Floats) -> Floats:
    """Each direction's variance, drawn a little towards the others so that none is ever lost."""
    energies = np.square(v).sum(0) + WIDTHS[0] ** 2
    typical = np.exp(np.log(energies).mean()) / len(v)
    return np.asarray((len(v) + _PRIOR_COLUMNS) / (energies + _PRIOR_COLUMNS * typical))


def _strong_directions(v: Floats, weights: Floats) -> int:
    """How many directions stand above the noise. A jump along a weaker one would always fail."""
    typical = WIDTHS[np.searchsorted(np.cumsum(weights), 0.5)]
    return max(int((np.square(v).mean(0) > typical**2).sum()), 1)


@cache
def _likelihoods() -> tuple[Floats, Floats]:
    """Each width's density in each bin over the bin's highest, and the log of that highest."""
    middles = np.sqrt(bins.KNOTS[:-1] * bins.KNOTS[1:])
    logs = -middles[:, None] / (2 * WIDTHS**2) - np.log(WIDTHS)
    top = logs.max(1)
    return np.exp(np.maximum(logs - top[:, None], -200)), top


def noise_table(weights: Floats) -> Floats:
    """The scale mixture in the form that `draw_rows` takes."""
    relative, top = _likelihoods()
    running = np.cumsum(np.vstack([relative * weights, weights]), 1)
    return np.column_stack([running / running[:, -1:], np.log(running[:, -1]) + np.append(top, 0)])


def _refit_weights(weights: Floats, counts: Floats) -> Floats:
    """EM, with a little of each weight passed to its neighbours so that the noise can narrow."""
    filled = counts > 0
    relative, shares = _likelihoods()[0][filled], counts[filled] / counts.sum()
    for _ in range(_EM_STEPS):
        weights = weights * (shares / (relative @ weights) @ relative)
        flow = _SMOOTHING * np.diff(weights)
        weights[:-1] += flow
        weights[1:] -= flow
        weights += _LEAST_WEIGHT
    return weights


def _is_gaussian(mixtures: Mixtures, residuals: Floats) -> bool:
    """Whether EM chose one Gaussian, and the kurtosis is within 2.5 standard errors of agreeing."""
    squares = np.square(residuals)
    limit = 3 + 2.5 * np.sqrt(24 / len(squares))
    is_light = np.mean(squares**2) <= limit * np.mean(squares) ** 2
    return mixtures.shapes.tolist() == [[2.0]] and bool(is_light)


def _is_exact(weights: Floats) -> bool:
    """Whether the noise has shrunk to the finest widths: many entries have none at all."""
    return bool(weights[WIDTHS < _EXACT_WIDTH / 8].sum() > 0.25)


def _exact_entries(data: Floats, signal: Floats) -> Floats:
    return np.asarray(np.abs(data - signal) < _EXACT_WIDTH, np.float64)
