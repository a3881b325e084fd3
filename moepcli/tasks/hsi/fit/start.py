"""The first estimate: a low rank under one heavy-tailed component, without censored values."""

from dataclasses import replace

import numpy as np

from moepcli.solver.factors.estimate import Problem
from moepcli.solver.factors.start import svd_start
from moepcli.tasks.hsi.block import Block
from moepcli.tasks.hsi.fit.estimate import Estimate, Observed
from moepcli.tasks.hsi.fit.stages import PROJECTION_STEPS
from moepcli.tasks.hsi.noise.likelihood import Likelihood
from moepcli.tasks.hsi.settings import SETTINGS
from moepcli.tasks.hsi.subspace import basis
from moepcli.tasks.hsi.subspace.working import working_data

SETTLING_ROUNDS = 2


def robust_start(observed: Observed, unfitted: Likelihood, rank: int | None) -> Estimate:
    cube = observed.cube.uncensored
    if (empty := np.isnan(cube).all((0, 1))).any():  # then its bounds are all that a band has
        cube = np.where(empty, observed.cube.values, cube)
    observed = replace(observed, cube=Block(cube, None, observed.cube.variance_ratios))
    pixels, resolution = observed.cube.pixels.values, observed.resolution
    rank = max(min(rank or SETTINGS.first_rank, SETTINGS.first_rank, min(pixels.shape) // 3), 1)
    factors = svd_start(Problem(pixels, resolution, with_offset=True), rank)
    squares = np.square(pixels - factors.signal()) + np.square(resolution, dtype=np.float32)
    likelihood, mean = unfitted.started(squares), factors.u.mean(0)
    u, sizes, turn = np.linalg.svd((factors.u - mean).astype(np.float64), full_matrices=False)
    estimate = Estimate(
        factors.v @ turn.T * np.maximum(sizes / np.sqrt(len(u)), 1e-6),
        (factors.offset + factors.v @ mean).astype(np.float64),
        (u * np.sqrt(len(u))).astype(np.float32),
        likelihood,
        likelihood.deviations.astype(np.float64) ** -2,
        resolution,
    )
    for _ in range(SETTLING_ROUNDS if likelihood.learns_scale else 0):
        residuals = estimate.plain_residuals(observed)
        likelihood = unfitted.started(residuals.squares + residuals.variances)
        estimate = replace(estimate, likelihood=likelihood)
        working = working_data(estimate.projector, residuals)
        spectra = basis.principal_basis(working, rank)
        estimate = estimate.with_basis(spectra, working).projected(observed, PROJECTION_STEPS)
    return estimate
