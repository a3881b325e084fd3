"""The rank and the basis, from the covariance of data whose outliers have been tamed."""

import numpy as np

from moepcli.arrays import Floats
from moepcli.solver.factors import packed
from moepcli.solver.factors.estimate import Factors
from moepcli.tasks.hsi.stripes.smoothing import smooth
from moepcli.tasks.hsi.subspace.working import WorkingData

MOST_RANK = 32
FEW_BANDS = 40
_SPARE_DIRECTIONS = 4
_SMOOTHING_ROUNDS = 8
_SMOOTH = 0.4
_ROUNDING = 2e-7  # of the largest variance, in a covariance summed in float32
_WEAKEST = 1.02  # variance of a direction, in units of the noise's


def revised_deviations(working: WorkingData, shape: tuple[int, ...], *, first: bool) -> Floats:
    """Each band's noise, checked against what the other bands cannot predict of it.

    A first fit may have spent a direction on one noisy band, which then seems clean. With few
    bands, signal that the fit has missed looks like noise; it is faint in the finest detail.
    """
    if len(working.mean) > FEW_BANDS:
        if not first:
            return working.deviations
        left = _unpredictable(working.whitened, int(working.used.sum()))
        return np.asarray(working.deviations * np.maximum(left, 1))
    detail = _finest_detail(working, shape) / working.deviations
    left = _unpredictable(detail.T @ detail / max(len(detail), 1), len(detail))
    return np.asarray(working.deviations * np.clip(left, 0.05, None if first else 1))


def _unpredictable(covariance: Floats, count: int) -> Floats:
    """The deviation of each variable's regression on the others; 1 if the samples are too few."""
    size = len(covariance)
    if count < 3 * size:
        return np.ones(size)
    precision = np.linalg.inv(covariance + 1e-6 * np.diag(np.diag(covariance) + 1))
    return np.asarray(np.sqrt(count / (count - size) / np.abs(np.diag(precision))))


def _finest_detail(working: WorkingData, shape: tuple[int, ...]) -> Floats:
    """The diagonal Haar coefficients, which keep the variance of white noise: (count, bands)."""
    detail, used = working.values.reshape(*shape, -1), working.used.reshape(shape)
    for axis in (0, 1):
        if shape[axis] > 1:
            left, right = (np.arange(start, shape[axis] // 2 * 2, 2) for start in (0, 1))
            detail = (detail.take(left, axis) - detail.take(right, axis)) * np.float32(0.5**0.5)
            used = used.take(left, axis) & used.take(right, axis)
    return detail[used]


def count_directions(working: WorkingData) -> int:
    """The eigenvalues above the Marchenko-Pastur edge, which noise alone does not pass."""
    bands, pixels = len(working.mean), np.count_nonzero(working.used)
    edge = 1.02 * (1 + np.sqrt(bands / pixels)) ** 2
    variances = np.linalg.eigvalsh(working.whitened)
    above = np.count_nonzero(variances > edge + _ROUNDING * variances[-1])
    return int(np.clip(above, 1, most_rank(bands, int(pixels))))


def most_rank(bands: int, pixels: int) -> int:
    return max(min(MOST_RANK, bands, pixels // 3), 1)


def principal_basis(working: WorkingData, rank: int) -> Floats:
    """Probabilistic PCA of the whitened data: (bands, rank), for standard coefficients."""
    variances, directions = np.linalg.eigh(working.whitened)
    strengths = np.sqrt(np.maximum(variances[: -rank - 1 : -1], _WEAKEST) - 1)
    return np.asarray(directions[:, : -rank - 1 : -1] * strengths * working.deviations[:, None])


def smooth_basis(working: WorkingData, rank: int, units: Floats, *, grow: bool) -> Floats:
    """Subspace iteration under a prior that spectra are smooth, as far as they prove to be.

    The prior takes much of the sampling noise out of the basis. With `grow`, it also brings out a
    few directions that are too weak to pass the edge. `units` is each band's scale in the data.
    """
    bands, pixels = len(working.mean), int(np.count_nonzero(working.used))
    whitened, noise = working.whitened, working.deviations[:, None]
    width = max(min(rank + _SPARE_DIRECTIONS * grow, most_rank(bands, pixels)), rank)
    spectra, size = principal_basis(working, width), noise * units[:, None]
    if not _are_smooth(spectra[:, :rank] * units[:, None]):  # then nothing tells a spare from noise
        spectra = spectra[:, :rank]
    loadings = spectra / noise
    for _ in range(_SMOOTHING_ROUNDS):
        span = np.linalg.qr(loadings)[0]
        variances, turn = np.linalg.eigh(span.T @ whitened @ span)
        span, variances = span @ turn[:, ::-1], np.maximum(variances[::-1], _WEAKEST)
        raw = (whitened @ span - span) / np.sqrt(variances - 1)
        errors = variances / (variances - 1) / pixels
        loadings = smooth(raw * size, errors * size**2, rounds=2) / size
    strong = np.minimum(np.sum(loadings**2, 0) + 1, variances) > _WEAKEST + _ROUNDING * variances[0]
    strong[:rank] = True
    return np.asarray(loadings[:, strong] * noise)


def _are_smooth(spectra: Floats) -> bool:
    """Whether most of the (bands, count) spectra correlate from one band to the next."""
    centered = spectra - spectra.mean(0)
    alike = np.sum(centered[1:] * centered[:-1], 0) > _SMOOTH * np.sum(centered**2, 0)
    return bool(alike.mean() >= 0.5)


def factors_for(working: WorkingData, basis: Floats) -> Factors:
    """A start for EM with this basis."""
    dtype = working.values.dtype
    weighted = basis / working.deviations[:, None] ** 2
    covariance = np.linalg.inv(basis.T @ weighted + np.eye(basis.shape[1]))
    u = working.values @ (weighted @ covariance).astype(dtype)
    spread = np.repeat(packed.pack(covariance).astype(dtype)[:, None], len(u), 1)
    return Factors(u, np.ascontiguousarray(basis, dtype), working.mean.astype(dtype), spread)
