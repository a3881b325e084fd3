"""Running the methods on the cases, and the paper's six measures."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np

from moepcli.arrays import Floats
from moepcli.options import SolverOptions
from moepcli.synth_options import MEASURES, Protocol
from moepcli.tasks.estimators import PMoEP, PMoEPMRF
from moepcli.tasks.synth.cases import Case, make_case
from moepcli.tasks.synth.workers import process_map


@dataclass(frozen=True)
class Trial:
    """One method on one matrix. `seconds` is processor time, which other trials do not stretch."""

    noise: str
    method: str
    index: int
    measures: dict[str, float]
    mixture: dict[str, list[float]]
    penalty: float | None
    bic_path: list[dict[str, float]]
    iterations: int
    converged: bool
    seconds: float

    @property
    def k_final(self) -> int:
        return len(self.mixture["p"])


def run_trials(
    protocol: Protocol, rank: int, options: SolverOptions
) -> Iterator[tuple[Case, list[Trial]]]:
    """Each matrix with every method's result on it, by noise and then by trial."""
    places = list(product(protocol.noises, range(protocol.trials)))
    return process_map(partial(_run_matrix, protocol, rank, options), places)


def _run_matrix(
    protocol: Protocol, rank: int, options: SolverOptions, place: tuple[str, int]
) -> tuple[Case, list[Trial]]:
    noise, index = place
    case = make_case(protocol, rank, noise, options.seed, index)
    each = (protocol.options_for(noise, method, options) for method in protocol.methods)
    return case, [_trial(case, noise, index, own) for own in each]


def measure(case: Case, u: Floats, v: Floats) -> dict[str, float]:
    """C1 to C6 as Table 2 has them, which is not as the paper's text defines C2 to C4."""
    residuals, errors = case.data - u @ v.T, case.truth - u @ v.T
    values = (
        np.nansum(np.abs(residuals)),
        np.nansum(np.square(residuals)),
        np.square(errors).sum(),
        np.abs(errors).sum(),
        subspace_angle(case.u, u),
        subspace_angle(case.v, v),
    )
    return dict(zip(MEASURES, map(float, values), strict=True))


def subspace_angle(first: Floats, second: Floats) -> float:
    """The largest principal angle, from its sine, which keeps small angles accurate."""
    left, right = np.linalg.qr(first)[0], np.linalg.qr(second)[0]
    return float(np.arcsin(min(float(np.linalg.norm(right - left @ (left.T @ right), 2)), 1.0)))


def _trial(case: Case, noise: str, index: int, options: SolverOptions) -> Trial:
    method = options.method
    model = PMoEPMRF(coupling=options.coupling) if method == "pmoep-mrf" else PMoEP(method=method)
    model.set_params(
        rank=case.u.shape[1],
        penalty=options.penalties,
        random_state=options.seed,
        **{
            name: getattr(options, name)
            for name in ("solver", "shapes", "paper", "init", "starts", "max_iter", "tol")
        },
    )
    started = time.thread_time()
    coefficients = model.fit_transform(case.data)
    seconds = time.thread_time() - started
    return Trial(
        noise,
        method,
        index,
        measure(case, coefficients, model.components_.T),
        model.mixture_[0],
        model.lambda_,
        model.bic_path_,
        model.n_iter_,
        model.converged_,
        seconds,
    )
