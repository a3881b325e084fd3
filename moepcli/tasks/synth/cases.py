"""The six noises, as the paper's Table 2 shows them to have been, and the matrices they spoil."""

import math
from dataclasses import dataclass

import numpy as np

from moepcli.arrays import Floats
from moepcli.solver.mixture.density import Mixtures
from moepcli.synth_options import NOISES, Protocol


@dataclass(frozen=True)
class ExponentialPower:
    """The density is proportional to exp(-|e / width|^shape)."""

    shape: float
    width: float

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Exact, for any shape: |e / width|^shape has the distribution Gamma(1 / shape)."""
        sizes = self.width * rng.gamma(1 / self.shape, size=count) ** (1 / self.shape)
        return np.where(rng.random(count) < 0.5, -sizes, sizes)

    def density(self, values: Floats) -> Floats:
        alone = Mixtures(*np.reshape([self.shape, 1, self.width**-self.shape], (3, 1, 1)))
        return np.exp(alone.log_density(np.square(values))).ravel()


@dataclass(frozen=True)
class Uniform:
    """From -limit to limit. A limit of 0 is no noise, a point mass that has no density to draw."""

    limit: float

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return rng.uniform(-self.limit, self.limit, count)

    def density(self, values: Floats) -> Floats:
        return np.asarray((np.abs(values) < self.limit) / (2 * self.limit or 1.0))


def _gaussian(deviation: float) -> ExponentialPower:
    return ExponentialPower(2, deviation * math.sqrt(2))


def _laplace(deviation: float) -> ExponentialPower:
    return ExponentialPower(1, deviation / math.sqrt(2))


def _power(shape: float, sigma: float) -> ExponentialPower:
    """The paper's EP(0, p sigma^p)."""
    return ExponentialPower(shape, sigma * shape ** (1 / shape))


PARTS: dict[str, list[tuple[float, ExponentialPower | Uniform]]] = {
    "gaussian": [(1.0, _gaussian(0.1))],
    "ep": [(1.0, _power(0.2, 0.2))],
    "laplace": [(1.0, _laplace(0.2))],
    "sparse": [(0.125, Uniform(20)), (0.875, Uniform(0))],
    "mixture1": [(0.25, Uniform(5)), (0.25, _gaussian(0.2)), (0.5, _gaussian(0.1))],
    "mixture2": [(0.375, _power(0.5, 0.1)), (0.5, _laplace(0.3)), (0.125, _gaussian(0.1))],
}
"""Each noise as shares of the observed entries, and what those entries get."""


@dataclass(frozen=True)
class Case:
    """`data` is `u @ v.T` plus noise, with NaN where it is missing."""

    u: Floats
    v: Floats
    data: Floats

    @property
    def truth(self) -> Floats:
        return self.u @ self.v.T


def draw_noise(noise: str, rng: np.random.Generator, count: int) -> Floats:
    shares, parts = zip(*PARTS[noise], strict=True)
    counts = np.diff(np.round(np.cumsum([0, *shares]) * count)).astype(int)
    draws = [part.draw(rng, size) for part, size in zip(parts, counts, strict=True)]
    return rng.permutation(np.concatenate(draws))


def true_density(noise: str, values: Floats) -> Floats:
    return np.asarray(sum(share * part.density(values) for share, part in PARTS[noise]))


def make_case(protocol: Protocol, rank: int, noise: str, seed: int, trial: int) -> Case:
    """It depends on nothing else, so any part of an experiment can be run alone."""
    rng = np.random.default_rng([seed, NOISES.index(noise), trial])
    u, v = (rng.standard_normal((side, rank)) for side in protocol.size)
    data = np.full(protocol.size, np.nan)
    seen = rng.choice(data.size, protocol.observed, replace=False)
    data.flat[seen] = (u @ v.T).flat[seen] + draw_noise(noise, rng, len(seen))
    return Case(u, v, data)
