"""From EM's fit to the posterior mean, by Gibbs sampling.

When a row has few entries for each coefficient, its posterior has several modes and EM stops in
any one of them. In a small matrix that holds for the columns too, and U and V are sampled together.
In a large one the shorter factor stays as EM left it, and the longer is sampled row by row.
"""

from dataclasses import dataclass, replace

import numpy as np

from moepcli.arrays import Floats, Integers
from moepcli.options import SolverOptions
from moepcli.solver.factors.estimate import Factors, Problem
from moepcli.solver.factors.least_squares import improve_rows
from moepcli.solver.factors.projection import project
from moepcli.solver.factors.start import truncated_svd
from moepcli.solver.fit import Fit, finish
from moepcli.solver.mixture import bins
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.mixture.selection import select
from moepcli.solver.model import LowRankModel
from moepcli.solver.sampling import scale_mixture
from moepcli.solver.sampling.gibbs import WIDTHS, run_chain
from moepcli.solver.sampling.rows import draw_residuals, posterior_means
from moepcli.solver.sampling.scale_mixture import NoiseLearner
from moepcli.solver.sampling.settings import SAMPLING
from moepcli.storage import stored

_POLISH_STEPS = 40  # of alternating least squares on the entries without noise
_KURTOSIS_Z = 2.5  # standard errors; Gaussian noise passes it once in 160 times


@dataclass(frozen=True)
class SampledModel(LowRankModel):
    """A model whose rows are restored by sampling, with the scale mixture that it learned."""

    width_weights: Floats = stored("width_weights")


@dataclass(frozen=True)
class _Sampled:
    """Factors, the noise's weights, and one draw's worth of residuals as a histogram."""

    u: Floats
    v: Floats
    weights: Floats
    counts: Floats


def refine(data: Floats, fit: Fit, options: SolverOptions) -> Fit:
    """From a fit with one mixture and shapes up to 2, to the nearest low-rank posterior mean.

    The mixture and lambda are chosen again from the draws, whose residuals have the noise's
    variance. Where sampling could gain nothing, the fit comes back as it is.
    """
    first = fit.model
    values = first.scaling.apply(data, np.float64) - first.offset
    signal: Floats = fit.coefficients @ first.basis.T
    observed = ~np.isnan(values)
    in_row, in_column = (observed.sum() / observed.any(axis).sum() / first.rank for axis in (1, 0))
    if min(in_row, in_column) > SAMPLING.many_entries or _is_gaussian(
        first.mixtures, (values - signal)[observed], options.shapes
    ):
        return fit
    rng, noise = np.random.default_rng(options.seed), NoiseLearner(values - signal, options.shapes)
    if values.size * (first.rank + 2) ** 2 <= SAMPLING.joint_work:
        found = _sample_jointly(values, signal, first.rank, noise, rng)
    elif in_row <= in_column:  # `project_by_sampling` will find the rows' means
        found = _learn_noise(values, *truncated_svd(signal, first.rank), noise, rng)
    else:
        found = _sample_columns(values, signal, first.rank, noise, rng)
    chosen = select(scale_mixture.masses_of(found.counts), options.shapes, options.penalties)
    history = replace(first.history, penalty=chosen.rule.penalty, bic_path=chosen.path)
    problem, factors = Problem(values, first.resolution), Factors(found.u, found.v, first.offset)
    done = finish(problem, first.scaling, factors, chosen.mixtures, history)
    if in_row > SAMPLING.many_entries:
        return done
    return Fit(SampledModel(**vars(done.model), width_weights=found.weights), done.coefficients)


def project_by_sampling(model: SampledModel, data: Floats) -> Floats:
    """The posterior mean of the coefficients of rows in the data's units."""
    values = model.scaling.apply(data, np.float64) - model.offset
    start, basis = project(model, data.astype(np.float64)), np.ascontiguousarray(model.basis)
    return posterior_means(values, start, basis, model.width_weights).astype(data.dtype)


def _learn_noise(
    values: Floats, u: Floats, v: Floats, noise: NoiseLearner, rng: np.random.Generator
) -> _Sampled:
    """Stochastic EM for the noise on some rows, with V fixed; then the residuals of all rows."""
    filled = np.flatnonzero(~np.isnan(values).all(1))
    count = -(-SAMPLING.learning_entries * len(filled) // np.count_nonzero(~np.isnan(values)))
    some = rng.permutation(filled)[:count]
    part, draws, history = values[some], u[some], []
    for _ in range(SAMPLING.rounds):
        noise.update(draw_residuals(part, draws, v, noise.weights, rng))
        history.append(noise.weights)
    weights, draws = np.mean(history[SAMPLING.rounds // 2 :], 0), u.copy()
    draw_residuals(values, draws, v, weights, rng)  # burn in
    return _Sampled(u, v, weights, draw_residuals(values, draws, v, weights, rng))


def _sample_columns(
    values: Floats, signal: Floats, rank: int, noise: NoiseLearner, rng: np.random.Generator
) -> _Sampled:
    """For a wide matrix: the columns are sampled as the rows of its transpose."""
    columns = np.ascontiguousarray(values.T)
    transposed = _learn_noise(columns, *truncated_svd(signal.T, rank), noise, rng)
    means = posterior_means(columns, transposed.u, transposed.v, transposed.weights)
    u, v = truncated_svd(transposed.v @ means.T * ~np.isnan(values).all(0), rank)
    return replace(transposed, u=u, v=v)


def _sample_jointly(
    values: Floats, signal: Floats, rank: int, noise: NoiseLearner, rng: np.random.Generator
) -> _Sampled:
    chain = _Chain(values, signal, rank, noise, rng)
    chain.average()  # burn in
    signal, counts, weights = chain.average()
    u, v = truncated_svd(signal * ~np.isnan(values).all(0), rank)
    if scale_mixture.is_exact(weights):
        exact = scale_mixture.exact_entries(values, u @ v.T)
        for _ in range(_POLISH_STEPS):
            u = improve_rows(values, u, v, exact)
            v = improve_rows(values.T, v, u, exact.T)
    return _Sampled(u, v, weights, counts * (chain.observed.sum() / counts.sum()))


class _Chain:
    """The joint chain over U and V."""

    def __init__(
        self, data: Floats, signal: Floats, rank: int, noise: NoiseLearner, rng: np.random.Generator
    ) -> None:
        self.data, self.transposed = data, np.ascontiguousarray(data.T)
        self.signal, self.rank, self.noise, self.rng = signal, rank, noise, rng
        self.observed = ~np.isnan(data)
        self.recent_fit = np.zeros(sum(data.shape))

    def average(self) -> tuple[Floats, Floats, Floats]:
        """Run on, and return the mean signal, histogram of the residuals and weights."""
        rounds = [self._round() for _ in range(SAMPLING.rounds)]
        signal, counts, weights = (np.mean(part, 0) for part in zip(*rounds, strict=True))
        return signal, counts, weights

    def _round(self) -> tuple[Floats, Floats, Floats]:
        """Some sweeps under fixed noise, which then follows their residuals."""
        u, v = truncated_svd(self.signal, self.rank)
        table = scale_mixture.noise_table(self.noise.weights)
        counts, total = np.zeros(bins.BIN_COUNT), np.zeros(self.data.shape)
        jumps = (self._jumps(table), scale_mixture.strong_directions(v, self.noise.weights))
        moves = (_basis_precisions(v), *jumps, table, self.rng, SAMPLING.joint_sweeps)
        run_chain(self.data, self.transposed, u, v, *moves, counts, total)
        self.signal = u @ v.T
        self.noise.update(counts)
        return total / SAMPLING.joint_sweeps, counts, self.noise.weights

    def _jumps(self, table: Floats) -> Integers:
        """Most tries go to the rows and columns that have lately fitted worst."""
        fits = bins.look_up(table[None, :-1, -1].copy(), np.square(self.data - self.signal))
        fits -= self.observed * (fits.sum() / self.observed.sum())
        means = [fits.sum(axis) / np.maximum(self.observed.sum(axis), 1) for axis in (1, 0)]
        self.recent_fit = SAMPLING.suspect_memory * self.recent_fit + np.concatenate(means)
        worst = np.sort(self.recent_fit)[int(SAMPLING.suspect_share * len(self.recent_fit))]
        return np.where(self.recent_fit < worst, SAMPLING.suspect_jumps, 1)


def _basis_precisions(v: Floats) -> Floats:
    """The prior precision of each direction of V, drawn towards their geometric mean."""
    energies = np.square(v).sum(0) + WIDTHS[0] ** 2
    typical, extra = np.exp(np.log(energies).mean()) / len(v), SAMPLING.prior_columns
    return np.asarray((len(v) + extra) / (energies + extra * typical))


def _is_gaussian(mixtures: Mixtures, residuals: Floats, shapes: tuple[float, ...] | None) -> bool:
    """Whether one Gaussian was asked for, or EM chose it and the residuals' kurtosis agrees.

    The posterior then has one mode, which EM has found without the error of sampling.
    """
    squares = np.square(residuals)
    limit = 3 + _KURTOSIS_Z * np.sqrt(24 / len(squares))  # the kurtosis has variance 24 / n
    is_light = np.mean(squares**2) <= limit * np.mean(squares) ** 2
    return mixtures.shapes.tolist() == [[2.0]] and (shapes == (2.0,) or bool(is_light))
