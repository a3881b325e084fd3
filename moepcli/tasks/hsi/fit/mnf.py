"""The comparator that analysts use: `spectral`'s minimum noise fraction (Green et al. 1988)."""

import numpy as np

from moepcli.arrays import Floats
from moepcli.errors import InputError
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.model import History, LowRankModel
from moepcli.solver.scaling import Scaling
from moepcli.tasks.hsi.settings import SETTINGS
from moepcli.tasks.hsi.source import CubeSample, seen_pixels

_LEAST_VARIANCE = 1e-7  # of a band's; a direction with less would only amplify rounding
_RIDGE = 1e-9  # of the signal's variance, so that a noiseless direction can be whitened


def fit_mnf(sample: CubeSample, rank: int) -> tuple[LowRankModel, Floats]:
    """The model, and the (bands, rank) matrix that gives a centered pixel's coefficients.

    The noise is that of differences between diagonal neighbours. Gaps take their band's mean.
    """
    cube, (rows, cols) = sample.values.astype(np.float64), sample.grid.adjacent
    seen, bands = seen_pixels(cube), cube.shape[2]
    scaling = Scaling(np.nanmean(cube, (0, 1)), np.nanstd(cube, (0, 1)))
    cube = np.nan_to_num((cube - scaling.center) / scaling.scale)
    steps = (cube[1:, 1:] - cube[:-1, :-1])[seen[1:, 1:] & seen[:-1, :-1] & np.outer(rows, cols)]
    if len(steps) <= bands:
        raise InputError(
            f"mnf needs more pairs of diagonal neighbours than the {bands} bands, "
            f"but there are {len(steps)}; use another --method"
        )
    pixels, zero = cube[seen], np.zeros(bands)
    filters = _filters(pixels, steps, rank)
    basis = np.cov(pixels.T) @ filters
    deviations = np.maximum((pixels - pixels @ filters @ basis.T).std(0), SETTINGS.resolution)
    mixtures = Mixtures.from_deviations(np.array(2.0), np.array(1.0), deviations[:, None])
    history = History("mnf", iterations=1, point_estimate=True)
    return LowRankModel(
        scaling, basis, zero, mixtures, zero + SETTINGS.resolution, history
    ), filters


def _filters(pixels: Floats, steps: Floats, rank: int) -> Floats:
    """The first MNF filters, scaled to outputs of unit variance.

    They are sought where the pixels vary at all, as repeated bands make both covariances singular.
    """
    import spectral

    variances, axes = np.linalg.eigh(np.cov(pixels.T))
    varies = variances > _LEAST_VARIANCE
    white = axes[:, varies] / np.sqrt(variances[varies])
    zero, identity = np.zeros(white.shape[1]), np.eye(white.shape[1])
    noise = white.T @ np.cov(steps.T) @ white / 2 + _RIDGE * identity
    mnf = spectral.mnf(spectral.GaussianStats(zero, identity), spectral.GaussianStats(zero, noise))
    transform = mnf.get_reduction_transform(num=min(rank, len(zero)))
    filters: Floats = white @ np.real(transform(identity)).reshape(len(zero), -1)
    return np.asarray(filters / (pixels @ filters).std(0, ddof=1))
