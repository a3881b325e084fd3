"""The M-step for U and V. `costs` is eta_k gamma_ijk, (m, n, K): the paper's w_(k)ij ^ p_k."""

import numpy as np

from moepcli.arrays import Floats

GROWTH = 1.2
"""alpha in Eq. (19). Nearer to 1, ALM takes longer and ends nearer to a minimum."""

FIRST_RHO = 0.5
"""rho at the start, over the upper quartile of e^2. A smaller one lets ALM move further."""

ALM_TOLERANCE = 1e-3
"""ALM has converged when L - U V' and the step of U V' are this share of that quartile's root."""

ALM_MAX_ITER = 200
_NEWTON_STEPS = 40


def factor_loss(errors: Floats, costs: Floats, shapes: Floats) -> float:
    """Eq. (16), which is minus Eq. (15): sum_ijk eta_k gamma_ijk |e_ij|^p_k."""
    return float(np.nansum(costs * np.abs(errors)[..., None] ** shapes))


def nearest_factors(matrix: Floats, rank: int) -> tuple[Floats, Floats]:
    """Eq. (20): the U and V that minimise ||matrix - U V'||_F, by the SVD."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return left[:, :rank] * values[:rank], right[:rank].T


def solve_scalar(targets: Floats, costs: Floats, shapes: Floats, rho: float) -> Floats:
    """Eqs. (23) and (24): the s that minimises (t - s)^2 / 2 + sum_k costs_k |s|^p_k / rho.

    Newton's method runs from s = t, between 0 and t. Departure: its result is compared with
    s = 0, because for p < 1 the problem is not convex.
    """
    goal = np.maximum(np.abs(targets), 1e-50)
    size = goal
    for _ in range(_NEWTON_STEPS):
        slopes = costs / rho * shapes * size[..., None] ** (shapes - 1)
        first = size - goal + slopes.sum(-1)
        second = 1 + (slopes * (shapes - 1)).sum(-1) / size
        size = np.clip(np.where(second > 0, size - first / second, 0), size / 4, goal)
    value = (goal - size) ** 2 / 2 + (costs * size[..., None] ** shapes).sum(-1) / rho
    return np.where(value < goal**2 / 2, np.sign(targets) * size, 0)


def alm(data: Floats, u: Floats, v: Floats, costs: Floats, shapes: Floats) -> tuple[Floats, Floats]:
    """Algorithm 1: minimise Eq. (16) by the four updates of Eq. (19), from L = U V', Lambda = 0.

    The first SVD would return U and V as they are, so the loop begins at step 3. Departure: step 5
    updates rho, as Eq. (19) says, and not alpha.
    """
    signal, multiplier = u @ v.T, np.zeros(data.shape)
    scale = max(float(np.nanquantile(np.square(data - signal), 0.75)), 1e-200)
    rho, filled = FIRST_RHO / scale, np.nan_to_num(data)  # outside Omega, y cancels
    for _ in range(ALM_MAX_ITER):
        targets = filled - signal + multiplier / rho
        copy = filled - solve_scalar(targets, costs, shapes, rho)  # step 3: L
        u, v = nearest_factors(copy + multiplier / rho, u.shape[1])  # step 2
        before, signal = signal, u @ v.T
        multiplier += rho * (copy - signal)  # step 4
        rho *= GROWTH  # step 5
        gaps = np.square([copy - signal, signal - before]).mean((1, 2))
        if gaps.max() <= ALM_TOLERANCE**2 * scale:
            break
    return u, v


def weighted_least_squares(
    data: Floats, u: Floats, v: Floats, weights: Floats
) -> tuple[Floats, Floats]:
    """Eq. (25), the Remark: lower sum_ij weights_ij e_ij^2 by solving for U, and then for V."""

    def best_rows(values: Floats, basis: Floats, roots: Floats) -> Floats:
        systems = zip(roots[..., None] * basis, roots * np.nan_to_num(values), strict=True)
        return np.array([np.linalg.lstsq(matrix, target)[0] for matrix, target in systems])

    u = best_rows(data, v, np.sqrt(weights))
    return u, best_rows(data.T, u, np.sqrt(weights).T)


def tangent_weights(errors: Floats, costs: Floats, shapes: Floats) -> Floats:
    """The weights with which Eq. (25) touches Eq. (16): sum_k costs_k p_k |e|^(p_k - 2) / 2.

    With every shape 2 the two are the same. With shapes up to 2, Eq. (25) lies above Eq. (16), so
    whatever lowers it lowers both.
    """
    terms = costs * shapes / 2 * np.abs(errors)[..., None] ** (shapes - 2)
    return np.asarray(np.nansum(terms, -1))
