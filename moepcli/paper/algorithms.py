"""Algorithms 2 and 3, and the choice of lambda."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from moepcli.arrays import Floats
from moepcli.paper import field, model
from moepcli.paper.factors import alm, factor_loss, tangent_weights, weighted_least_squares
from moepcli.paper.model import Mixture
from moepcli.paper.updates import e_step, update_precisions, update_weights

FLOOR = 1e-6
"""Departure: each |e| is taken as sqrt(e^2 + FLOOR^2), for data of about unit size.

Without it the likelihood has no maximum, as a component can shrink onto the entries fitted exactly.
"""


class Theta(NamedTuple):
    """The parameters."""

    u: Floats
    v: Floats
    mixture: Mixture

    def errors(self, data: Floats) -> Floats:
        """|e_ij| of Eq. (2), with the floor."""
        return np.asarray(np.hypot(data - self.u @ self.v.T, FLOOR))


class Result(NamedTuple):
    """Where EM stopped, and the objective after each iteration."""

    theta: Theta
    responsibilities: Floats
    objectives: list[float]
    converged: bool


def pmoep(
    data: Floats, theta: Theta, penalty: float, *, max_iter: int = 200, tol: float = 1e-4
) -> Result:
    """Algorithm 2: EM from `theta`, until Eq. (10) moves by less than `tol` for each entry."""
    return _em(
        data,
        theta,
        penalty,
        lambda errors, mixture, _: e_step(errors, mixture),
        lambda errors, mixture, _: model.log_likelihood(errors, mixture),
        max_iter,
        tol,
    )


def pmoep_mrf(
    data: Floats,
    theta: Theta,
    penalty: float,
    image_shape: tuple[int, int],
    coupling: float = field.COUPLING,
    *,
    max_iter: int = 200,
    tol: float = 1e-4,
) -> Result:
    """Algorithm 3: Algorithm 2 with Eq. (39) for its E-step, and Eq. (38) for its likelihood."""
    return _em(
        data,
        theta,
        penalty,
        partial(field.variational_e_step, image_shape=image_shape, coupling=coupling),
        partial(field.lower_bound, image_shape=image_shape, coupling=coupling),
        max_iter,
        tol,
    )


def select_penalty(data: Floats, theta: Theta, penalties: Iterable[float]) -> tuple[float, Result]:
    """Eq. (30): the lambda whose fit has the highest BIC, and that fit."""

    def bic(candidate: tuple[float, Result]) -> float:
        found = candidate[1].theta
        return model.bic(found.errors(data), found.mixture)

    return max(((penalty, pmoep(data, theta, penalty)) for penalty in penalties), key=bic)


def update_factors(data: Floats, theta: Theta, responsibilities: Floats) -> Theta | None:
    """Step 5 of Algorithms 2 and 3: Algorithm 1, or by the Remark Eq. (25) if every shape is 2.

    Departure: ALM need not lower Eq. (16), which Theorem 1 assumes. Where it does not, a step on
    Eq. (25) stands in. None means that neither helped, which takes a shape above 2.
    """
    shapes, errors = theta.mixture.shapes, theta.errors(data)
    costs = responsibilities * theta.mixture.precisions
    to_beat = factor_loss(errors, costs, shapes)
    if (shapes != 2).any():
        moved = Theta(*alm(data, theta.u, theta.v, costs, shapes), theta.mixture)
        if factor_loss(moved.errors(data), costs, shapes) < to_beat:
            return moved
    weights = tangent_weights(errors, costs, shapes)
    moved = Theta(*weighted_least_squares(data, theta.u, theta.v, weights), theta.mixture)
    helped = shapes.max() <= 2 or factor_loss(moved.errors(data), costs, shapes) <= to_beat
    return moved if helped else None


def _em(
    data: Floats,
    theta: Theta,
    penalty: float,
    expect: Callable[[Floats, Mixture, Floats], Floats],
    likelihood: Callable[[Floats, Mixture, Floats], float],
    max_iter: int,
    tol: float,
) -> Result:
    observed, errors = model.count_observed(data), theta.errors(data)
    gamma = e_step(errors, theta.mixture)
    objectives: list[float] = []
    for _ in range(max_iter):
        gamma = expect(errors, theta.mixture, gamma)  # step 2
        weights = update_weights(gamma, penalty)  # step 3
        kept = weights > 0
        shapes, gamma = theta.mixture.shapes[kept], gamma[..., kept]
        precisions = update_precisions(errors, gamma, shapes)  # step 4
        theta = theta._replace(mixture=Mixture(shapes, weights[kept], precisions))
        if not kept.all():  # a removed component's entries need new labels
            gamma = expect(errors, theta.mixture, gamma)
        moved = update_factors(data, theta, gamma)  # step 5
        if moved is None:
            break
        theta, errors = moved, moved.errors(data)
        cost = model.penalty_term(theta.mixture.weights, penalty, observed)
        objectives.append(likelihood(errors, theta.mixture, gamma) - cost)
        if len(objectives) > 1 and abs(objectives[-1] - objectives[-2]) <= tol * observed:
            return Result(theta, gamma, objectives, converged=True)
    return Result(theta, gamma, objectives, converged=False)
