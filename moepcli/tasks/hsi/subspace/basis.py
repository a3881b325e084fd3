"""The rank and the basis: the update of V, by probabilistic PCA of the working data."""

import numpy as np

from moepcli.arrays import Floats
from moepcli.tasks.hsi.settings import SETTINGS
from moepcli.tasks.hsi.stripes.smoothing import smooth
from moepcli.tasks.hsi.subspace.working import WorkingData

_SMOOTHING_ROUNDS = 8
_SMOOTH = 0.4  # the correlation of a spectrum from one band to the next
_WEAKEST = 1.02  # variance of a direction, in units of the noise's


def count_directions(working: WorkingData) -> int:
    """The rank: as many directions as noise alone would not give."""
    return int(np.clip(working.above_edge, 1, most_rank(working)))


def most_rank(working: WorkingData) -> int:
    return max(min(SETTINGS.most_rank, len(working.mean), int(working.used.sum()) // 3), 1)


def principal_basis(working: WorkingData, rank: int) -> Floats:
    """(bands, rank), for standard coefficients."""
    variances, directions = working.spectrum
    return working.colour(
        directions[:, :rank] * np.sqrt(np.maximum(variances[:rank], _WEAKEST) - 1)
    )


def smooth_basis(working: WorkingData, rank: int, units: Floats, *, grow: bool) -> Floats:
    """Subspace iteration under a prior that spectra are smooth, as far as they prove to be.

    The prior takes much of the sampling noise out of the basis. With `grow`, it also brings out a
    few directions that are too weak to pass the edge. `units` is each band's scale in the data.
    """
    if working.along_bands:  # the sampling noise is then as smooth as the spectra
        return principal_basis(working, rank)
    whitened, noise = working.whitened, working.deviations[:, None]
    width = max(min(rank + SETTINGS.spare_directions * grow, most_rank(working)), rank)
    spectra, size = principal_basis(working, width), noise * units[:, None]
    if not _are_smooth(spectra[:, :rank] * units[:, None]):  # then nothing tells a spare from noise
        spectra = spectra[:, :rank]
    loadings = spectra / noise
    for _ in range(_SMOOTHING_ROUNDS):
        span = np.linalg.qr(loadings)[0]
        variances, turn = np.linalg.eigh(span.T @ whitened @ span)
        span, variances = span @ turn[:, ::-1], np.maximum(variances[::-1], _WEAKEST)
        raw = (whitened @ span - span) / np.sqrt(variances - 1)
        errors = variances / (variances - 1) / working.count
        loadings = smooth(raw * size, errors * size**2, rounds=2) / size
    strong = np.minimum(np.sum(loadings**2, 0) + 1, variances) > _WEAKEST + 2e-7 * variances[0]
    strong[:rank] = True
    return np.asarray(loadings[:, strong] * noise)


def _are_smooth(spectra: Floats) -> bool:
    """Whether most of the (bands, count) spectra correlate from one band to the next."""
    centered = spectra - spectra.mean(0)
    alike = np.sum(centered[1:] * centered[:-1], 0) > _SMOOTH * np.sum(centered**2, 0)
    return bool(alike.mean() >= 0.5)
