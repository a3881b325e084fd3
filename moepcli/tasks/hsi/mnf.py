"""The comparator that analysts use: `spectral`'s minimum noise fraction (Green et al. 1988)."""

import numpy as np

from moepcli.arrays import Floats
from moepcli.errors import InputError
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.model import History, LowRankModel
from moepcli.solver.scaling import Scaling
from moepcli.tasks.hsi.settings import SETTINGS
from moepcli.tasks.hsi.source import Sample, seen_pixels

_RIDGE = 1e-9  # of each band's variance, so that repeated bands leave the noise invertible


def fit_mnf(sample: Sample, rank: int) -> tuple[LowRankModel, Floats]:
    """The model, and the (bands, rank) matrix that gives a centered pixel's coefficients.

    The noise is that of differences between diagonal neighbours. Gaps take their band's mean.
    """
    import spectral

    cube, (rows, cols) = sample.values.astype(np.float64), sample.adjacent
    seen, bands = seen_pixels(cube), cube.shape[2]
    scaling = Scaling(np.nanmean(cube, (0, 1)), np.nanstd(cube, (0, 1)))
    cube = np.nan_to_num((cube - scaling.center) / scaling.scale)
    steps = (cube[1:, 1:] - cube[:-1, :-1])[seen[1:, 1:] & seen[:-1, :-1] & np.outer(rows, cols)]
    if len(steps) <= bands:
        raise InputError(
            f"mnf needs more pairs of diagonal neighbours than the {bands} bands, "
            f"but there are {len(steps)}; use another --method"
        )
    pixels, ridge, zero = cube[seen], _RIDGE * np.eye(bands), np.zeros(bands)
    signal = spectral.GaussianStats(zero, np.cov(pixels.T) + ridge, len(pixels))
    noise = spectral.GaussianStats(zero, np.cov(steps.T) / 2 + ridge, len(steps))
    transform = spectral.mnf(signal, noise).get_reduction_transform(num=rank)
    filters = np.real(transform(np.eye(bands)))
    filters /= (pixels @ filters).std(0)
    basis = signal.cov @ filters
    deviations = np.maximum((pixels - pixels @ filters @ basis.T).std(0), SETTINGS.resolution)
    mixtures = Mixtures.from_deviations(np.array(2.0), np.array(1.0), deviations[:, None])
    history = History("mnf", iterations=1, point_estimate=True)
    return LowRankModel(
        scaling, basis, zero, mixtures, zero + SETTINGS.resolution, history
    ), filters
