"""The methods that the paper compares with. Each takes a float64 matrix with NaN where missing."""

from functools import partial

from moepcli.baselines.cwm import cyclic_weighted_median
from moepcli.baselines.descent import descend
from moepcli.baselines.mog import mixture_of_gaussians
from moepcli.baselines.regl1alm import regularised_l1_alm
from moepcli.baselines.svd import filled_svd
from moepcli.baselines.wiberg import check_memory, damped_wiberg
from moepcli.solver.likelihood import Solver

_SOLVERS: dict[str, Solver] = {
    "mog": mixture_of_gaussians,
    "svd": partial(descend, descent=filled_svd, shape=2.0),
    "dw": partial(descend, descent=damped_wiberg, shape=2.0),
    "regl1alm": partial(descend, descent=regularised_l1_alm, shape=1.0),
    "cwm": partial(descend, descent=cyclic_weighted_median, shape=1.0),
}


def comparator(method: str, shape: tuple[int, ...], rank: int) -> Solver:
    """The method's solver, unless a problem of this size is beyond it."""
    if method == "dw":
        check_memory(shape, rank)
    return _SOLVERS[method]
