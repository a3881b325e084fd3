"""What --keep and --keep-noise leave in the result."""

import numpy as np

from moepcli.arrays import Floats
from moepcli.cube_options import CubeOptions
from moepcli.tasks.hsi.apply.tally import OUTLIER


def keep_what_was_asked(
    options: CubeOptions,
    original: Floats,
    measured: Floats,
    scores: Floats,
    restored: Floats,
    errors: Floats | None,
) -> None:
    """Change `restored` and its standard `errors` in place.

    `measured` is the input less the declared effects, and `scores` are NaN where it was stuck.
    """
    if options.keep_noise:
        kept = np.where(np.abs(scores) <= OUTLIER, np.nan_to_num(measured - restored), 0)
        kept *= options.keep_noise
        restored += kept
        if errors is not None:
            np.hypot(errors, kept, out=errors)
    if "outliers" in options.keep:
        outliers = ~(np.abs(scores) <= OUTLIER) & ~np.isnan(original)
        values = np.where(np.isnan(measured), original, measured)
        if errors is not None:
            np.copyto(errors, np.hypot(errors, values - restored), where=outliers)
        np.copyto(restored, values, where=outliers)
    if "gaps" in options.keep:
        for cube in (restored, errors):
            if cube is not None:
                np.copyto(cube, original, where=np.isnan(original))
