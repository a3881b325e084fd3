"""The M-step for the factors, Eq. (25): weighted least squares, with objects weighing little.

V, the frames' coefficients, is learned from some pixels. U, the basis, then follows for all.
"""

import numpy as np

from moepcli.arrays import Floats
from moepcli.options import SolverOptions
from moepcli.runtime.threads import blocks, parallel_map
from moepcli.solver.em import run_em
from moepcli.solver.factors import packed
from moepcli.solver.factors.alm import AlmStep
from moepcli.solver.factors.estimate import Factors, Problem
from moepcli.solver.factors.least_squares import improve_rows
from moepcli.solver.fit import needs_alm
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.mixture.noise import IndependentNoise
from moepcli.solver.mixture.updates import MixtureRule
from moepcli.tasks.video.em.mixture import ClipNoise
from moepcli.tasks.video.em.variance import DARKER
from moepcli.tasks.video.image.filters import flat, probes
from moepcli.tasks.video.settings import SETTINGS

_SWEEPS = 3
_PIXELS_PER_TASK = 4096


def automatic_rank(backgrounds: Floats) -> int:
    """One direction for each look of the scene that differs by more than a gain, and a few more."""
    values = backgrounds.reshape(len(backgrounds), -1)
    values = values[:, probes(values.shape[1], SETTINGS.probes)]
    looks = np.count_nonzero(np.linalg.svd(values, compute_uv=False) > np.sqrt(values.size))
    most = min(SETTINGS.highest_rank, len(backgrounds) // 4)
    return max(min(int(looks) + SETTINGS.free_directions, most), 1)


def update_coefficients(
    frames: Floats,
    backgrounds: Floats,
    weights: Floats,
    noise: ClipNoise,
    rank: int,
    options: SolverOptions,
) -> Floats:
    """V as orthonormal (frames, rank). A weight of 0 marks where the background is hidden."""
    where = probes(weights[0].size, SETTINGS.probes, options.seed)
    variance = flat(noise.variance)[: DARKER + 1, where].mean(0) + noise.floor[0] ** 2
    shown, fitted = (
        (flat(planes[:, 0])[:, where] / np.sqrt(variance)).T.astype(np.float64)
        for planes in (frames, backgrounds)
    )
    trust = flat(weights)[:, where].T.astype(np.float64)
    # A frame that is all but covered keeps the light that it was thought to have.
    shown, trust = np.where(trust > 0, shown, fitted), np.maximum(trust, SETTINGS.hidden_weight / 3)
    tame = fitted + trust * (shown - fitted)
    coefficients = np.linalg.eigh(tame.T @ tame)[1][:, : -rank - 1 : -1]
    pixels = tame @ coefficients
    if needs_alm(options):
        coefficients = _by_alm(
            shown, Factors(pixels, coefficients, np.zeros(len(coefficients))), noise.background
        )
    else:
        for _ in range(_SWEEPS):
            pixels = improve_rows(shown, pixels, coefficients, trust)
            coefficients = improve_rows(shown.T, coefficients, pixels, trust.T)
    return np.ascontiguousarray(np.linalg.qr(coefficients)[0], np.float32)


def update_basis(
    frames: Floats, backgrounds: Floats, weights: Floats, coefficients: Floats
) -> Floats:
    """U as (rank, planes, rows, cols). Updates `backgrounds` to the new product."""
    shown, fitted, trusted = flat(frames), flat(backgrounds), flat(weights)
    products = packed.outer(coefficients.T)
    basis = np.empty((coefficients.shape[1], *shown.shape[1:]), np.float32)

    def solve(part: slice) -> None:
        trust = trusted[:, part]
        total = np.maximum(trust, np.float32(SETTINGS.hidden_weight))
        grams = products @ total
        for plane in range(shown.shape[1]):
            before = fitted[:, plane, part]
            targets = coefficients.T @ (total * before + trust * (shown[:, plane, part] - before))
            packed.solve(grams.copy(), targets, invert=False)
            basis[:, plane, part], fitted[:, plane, part] = targets, coefficients @ targets

    parallel_map(solve, blocks(shown.shape[2], _PIXELS_PER_TASK))
    return basis.reshape(-1, *frames.shape[1:])


def _by_alm(histories: Floats, start: Factors, mixtures: Mixtures) -> Floats:
    """Algorithm 1 under the background's mixture of luma."""
    luma = Mixtures(mixtures.shapes[:1], mixtures.weights[:1], mixtures.precisions[:1])
    problem = Problem(np.ascontiguousarray(histories), np.full(len(start.v), SETTINGS.resolution))
    noise = IndependentNoise(luma, MixtureRule(), steps=0)
    return run_em(problem, start, noise, AlmStep(), max_iter=1, tol=0).factors.v
