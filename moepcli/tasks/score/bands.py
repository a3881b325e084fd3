"""Which band of a result belongs to which band of its truth."""

import numpy as np

from moepcli.arrays import Floats, Integers

_UNIT_RATIOS = (1, 1e3, 1e-3)  # nanometres beside micrometres
_SAME_BAND = 0.25  # of the usual step between bands


def pair_bands(result: Floats | None, truth: Floats | None) -> tuple[Integers | slice, list[str]]:
    """From their wavelengths, the index that puts the result's bands in the truth's order.

    Bands pair by position if either has none, and also, with a warning, if the two differ.
    """
    as_stored = slice(None)
    if result is None or truth is None or not np.isfinite([result, truth]).all():
        return as_stored, []
    by_rank = np.argsort(result, kind="stable")[np.argsort(np.argsort(truth, kind="stable"))]
    steps = np.diff(np.unique(truth))
    slack = _SAME_BAND * np.median(steps) if steps.size else 0
    for ratio in _UNIT_RATIOS:
        if np.allclose(result * ratio, truth, atol=slack):
            return as_stored, []
        if np.allclose(result[by_rank] * ratio, truth, atol=slack):
            return by_rank, ["its bands are in another order, so wavelengths pair them"]
    worst = np.abs(result - truth).argmax()
    return as_stored, [
        f"its wavelengths are not the truth's (band {worst} is at {result[worst]:g}, not "
        f"{truth[worst]:g}), so the bands are paired by position"
    ]
