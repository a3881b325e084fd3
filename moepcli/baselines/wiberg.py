"""Damped Wiberg (Okatani, Yoshida and Deguchi, 2011) for the masked squared error.

The longer factor is eliminated by least squares, and the shorter takes Levenberg-Marquardt steps.
"""

from collections.abc import Iterator

import numpy as np

from moepcli.arrays import Floats
from moepcli.baselines.descent import Iterate, relative_gain, residuals
from moepcli.errors import InputError
from moepcli.runtime.resources import usable_memory
from moepcli.runtime.threads import blocks
from moepcli.solver.factors import packed
from moepcli.solver.factors.least_squares import improve_rows

_FIRST_DAMPING, _DAMPING_RANGE = 1e-2, (1e-12, 1e8)
_DAMPING_FACTOR = 10  # Marquardt's: down after a step that helped, and up after one that did not
_LEAST_STRENGTH = 1e-6  # of the strongest direction's, so that an unused one is damped too
_RIDGE = 1e-12  # for a row with fewer entries than the rank
_HESSIAN_COPIES = 4
_ENTRIES_PER_BLOCK = 1 << 21


def check_memory(shape: tuple[int, ...], rank: int) -> None:
    needed, usable = _HESSIAN_COPIES * 8 * (min(shape) * rank) ** 2, usable_memory()
    if needed > usable:
        raise InputError(
            f"damped Wiberg needs {needed / 2**30:.1f} GiB for a {shape[0]} x {shape[1]} matrix of "
            f"rank {rank}, and {usable / 2**30:.1f} GiB is all there is; "
            "lower the rank, or use the method svd, which has the same loss"
        )


def damped_wiberg(data: Floats, u: Floats, v: Floats) -> Iterator[Iterate]:
    if data.shape[0] >= data.shape[1]:
        return _steps(data, v)
    return ((u, v, *rest) for v, u, *rest in _steps(data.T, u))  # type: ignore[misc]


def _steps(data: Floats, v: Floats) -> Iterator[Iterate]:
    seen = (~np.isnan(data)).astype(np.float64)

    def eliminate(basis: Floats) -> tuple[Floats, Floats, Floats, float]:
        basis = np.linalg.qr(basis)[0]
        rows = improve_rows(data, np.zeros((len(data), basis.shape[1])), basis, seen)
        errors = residuals(data, rows @ basis.T)
        return rows, basis, errors, float(np.vdot(errors, errors))

    u, v, errors, loss = eliminate(v)
    damping, (least, most) = _FIRST_DAMPING, _DAMPING_RANGE
    while True:
        before, hessian, gradient = loss, _hessian(seen, u, v), (errors.T @ u).ravel()
        diagonal = np.einsum("ii->i", hessian)
        undamped = diagonal.copy()
        # Damping in proportion to each direction's strength treats weak and strong ones alike.
        strength = np.tile(np.square(u).sum(0) + np.finfo(float).tiny, len(v))
        while loss == before and damping <= most:
            diagonal[:] = undamped + damping * (strength + _LEAST_STRENGTH * strength.max())
            trial = eliminate(v + np.linalg.solve(hessian, gradient).reshape(v.shape))
            if trial[-1] < loss:
                (u, v, errors, loss), damping = trial, max(damping / _DAMPING_FACTOR, least)
            else:
                damping *= _DAMPING_FACTOR
        yield u, v, loss, relative_gain(before, loss)


def _hessian(seen: Floats, u: Floats, v: Floats) -> Floats:
    """Gauss-Newton's matrix for V: sum_i (W_i - Q_i Q_i') kron u_i u_i', Q_i spanning W_i V."""
    columns, rank = v.shape
    complete = seen.all(1)
    hessian = -np.kron(v @ v.T, u[complete].T @ u[complete])
    masks, rows = seen[~complete], u[~complete]
    for part in blocks(len(rows), max(_ENTRIES_PER_BLOCK // (columns * rank * rank), 1)):
        grams = packed.unpack(packed.outer(v.T) @ masks[part].T) + _RIDGE * np.eye(rank)
        spans = np.linalg.inv(np.linalg.cholesky(grams)) @ v.T * masks[part, None]
        terms = (spans[..., None] * rows[part, None, None]).reshape(-1, columns * rank)
        hessian -= terms.T @ terms
    each = np.arange(columns)
    own = packed.unpack(packed.outer(u.T) @ seen)
    hessian.reshape(columns, rank, columns, rank)[each, :, each] += own
    return hessian
