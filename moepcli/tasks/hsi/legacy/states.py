"""The stored state of a cube model of format version 1 or 2, under today's keys."""

from typing import Any

import numpy as np

from moepcli.solver.factors.projection import core_deviations
from moepcli.solver.mixture.density import Mixtures
from moepcli.storage import from_state
from moepcli.tasks.hsi.legacy.patch_prior import PatchPrior
from moepcli.tasks.hsi.spatial.prior import SpatialPrior

State = dict[str, Any]


def upgraded(state: State) -> State:
    if "likelihood" in state:
        return state
    return _from_version_2(state if "noise" in state else _from_version_1(state))


def _from_version_1(state: State) -> State:
    """It has no censoring, only exact stuck values, white noise and a simpler spatial prior."""
    bands, stuck = len(state["growth"]), state["stuck"]
    mixtures = from_state(Mixtures, state["low_rank"]["mixtures"])
    deviations = np.resize(core_deviations(mixtures), bands)
    return state | {
        "stuck": stuck | {"tolerances": 0 * stuck["values"], "blank_spectra": np.empty((0, bands))},
        "bounds": {
            "floor": np.full(bands, -np.inf),
            "ceiling": np.full(bands, np.inf),
            "saturated": np.zeros(bands, bool),
        },
        "noise": {
            "weights": deviations**-2,
            "deviations": deviations,
            "across_pixels": np.diag([1.0, 0, 0]),
        },
    }


def _from_version_2(state: State) -> State:
    """Its screen and its likelihood lie at the top, in parts."""
    scaling, spatial = state["low_rank"]["scaling"], state["spatial"]
    screen = {"scaling": scaling} | {key: state.get(key) for key in ("stuck", "bounds", "specks")}
    likelihood = {"mixtures": state["low_rank"]["mixtures"], "growth": state["growth"]}
    if counts := state.get("counts"):
        likelihood |= counts | {"kind": "poisson", "count_size": counts["gains"] / scaling["scale"]}
    if spatial:
        spatial = spatial | {"prior": _prior(spatial["prior"])}
    return state | {"screen": screen, "likelihood": likelihood, "spatial": spatial}


def _prior(state: State) -> State:
    """A model of version 2 that was applied from one of version 1 holds that one's prior."""
    patches: State = state.get("patches", state)
    if "mixture" in patches:
        return state | {"kind": SpatialPrior.kind}
    return patches | {"kind": PatchPrior.kind}
