"""The rank and the basis: the update of V, by probabilistic PCA of the working data."""

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.tasks.hsi.effects.smoothing import smooth
from moepcli.tasks.hsi.settings import SETTINGS
from moepcli.tasks.hsi.subspace.working import WorkingData

_ROOT_RATIOS = np.linspace(0.01, 0.9, 24)[:, None]  # of sqrt(bands / pixels)
_ANGLES = 128
_SMOOTHING_ROUNDS = 8
_SMOOTH = 0.4  # the correlation of a spectrum from one band to the next
_FEWEST_BLOCKS = 16
_WEAKEST = 1.02  # variance of a direction, in units of the noise's


def count_directions(working: WorkingData) -> int:
    """The rank: as many directions as noise alone would not give."""
    edge = working.edge
    if len(working.mean) > SETTINGS.few_bands:
        # Resampling between bands leaves directions with no noise at all, below the bulk.
        levels = SETTINGS.correlated_bulk if working.along_bands else SETTINGS.bulk
        edge = max(edge, SETTINGS.edge * bulk_edge(working.spectrum[0], levels))
    return int(np.clip(working.above(edge), 1, most_rank(working)))


def bulk_edge(variances: Floats, levels: tuple[float, float]) -> float:
    """The edge of the Marchenko-Pastur law that has these two quantiles of the eigenvalues.

    Noise that is dependent or uneven in ways that the model lacks still shows as a wider bulk.
    """
    low, high = np.quantile(variances, levels)
    if low <= 0:
        return 0.0
    angles = np.linspace(0, np.pi, _ANGLES)
    laws = 1 + _ROOT_RATIOS**2 - 2 * _ROOT_RATIOS * np.cos(angles)
    shares = np.cumsum(np.sin(angles) ** 2 / laws, 1)
    lows, highs = np.transpose(
        [np.interp(levels, own / own[-1], law) for own, law in zip(shares, laws, strict=True)]
    )
    return float(high * np.interp(high / low, highs / lows, laws[:, -1] / highs))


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
    units = units / units.max()
    noise = working.deviations[:, None]
    width = max(min(rank + SETTINGS.spare_directions * grow, most_rank(working)), rank)
    if working.along_bands:  # the sampling noise is then as smooth as the spectra
        return principal_basis(working, width)
    spectra, size = principal_basis(working, width), noise * units[:, None]
    if not _are_smooth(spectra[:, :rank] * units[:, None]):  # then nothing tells a spare from noise
        spectra = spectra[:, :rank]
    loadings = spectra / noise
    for _ in range(_SMOOTHING_ROUNDS):
        span = np.linalg.qr(loadings)[0]
        stretched = working.whitened_times(span)
        variances, turn = np.linalg.eigh(span.T @ stretched)
        span, variances = span @ turn[:, ::-1], np.maximum(variances[::-1], _WEAKEST)
        raw = (stretched @ turn[:, ::-1] - span) / np.sqrt(variances - 1)
        errors = variances / (variances - 1) / working.count
        loadings = smooth(raw * size, errors * size**2, rounds=2) / size
    strong = np.minimum(np.sum(loadings**2, 0) + 1, variances) > _WEAKEST + 2e-7 * variances[0]
    strong[:rank] = True
    return np.asarray(loadings[:, strong] * noise)


def coherent_directions(working: WorkingData, basis: Floats, shape: tuple[int, ...]) -> Floats:
    """Further (bands, count) spectra, too faint for single pixels but plain in blocks of them.

    The mean of a block keeps a smooth image and loses most of its noise, so the edge is lower.
    """
    side, bands = SETTINGS.coherent_block, len(basis)
    rows, cols = (length // side for length in shape)
    room = min(most_rank(working), bands - 1) - basis.shape[1]
    used = working.used.reshape(shape)[: rows * side, : cols * side]
    whole = np.asarray(used.reshape(rows, side, cols, side).all((1, 3)))
    if room < 1 or whole.sum() < _FEWEST_BLOCKS:
        return basis[:, :0]
    values = working.values.reshape(*shape, bands)[: rows * side, : cols * side]
    means = values.reshape(rows, side, -1).sum(1).reshape(rows, cols, side, bands).sum(2)[whole]
    span, spare = np.linalg.qr(working.whiten(basis))[0], bands - basis.shape[1]
    white = working.whiten(means.T.astype(np.float64)) / side**2
    white -= span @ (span.T @ white)
    directions, sizes, images = np.linalg.svd(white / np.sqrt(white.shape[1]), full_matrices=False)
    lags = np.arange(len(working.across_pixels))
    pairs = (side - lags) * np.where(lags, 2, 1)
    noise = pairs @ working.across_pixels @ pairs / side**4
    noise = max(noise, np.mean(white**2) * bands / spare) if spare >= _FEWEST_BLOCKS else noise
    edge = SETTINGS.coherent_edge * (1 + np.sqrt(spare / white.shape[1])) ** 2
    above = np.flatnonzero(sizes**2 > edge * noise)[: min(room, SETTINGS.spare_directions)]
    found = [k for k in above if _reaches_diagonally(images[k], whole)]
    strengths = np.maximum(sizes[found] ** 2 - noise, _WEAKEST - 1)
    return working.colour(directions[:, found] * np.sqrt(strengths))


def _reaches_diagonally(values: Floats, where: Mask) -> bool:
    """What stripes leave, a block shares with those in line with it alone."""
    image = np.zeros(where.shape)
    image[where] = values / np.linalg.norm(values)
    alike = np.sum(image[1:, 1:] * image[:-1, :-1] + image[1:, :-1] * image[:-1, 1:]) / 2
    return bool(alike > 1 / np.sqrt(len(values)))


def _are_smooth(spectra: Floats) -> bool:
    """Whether most of the (bands, count) spectra correlate from one band to the next."""
    centered = (spectra - spectra.mean(0)) / np.abs(spectra).max()
    alike = np.sum(centered[1:] * centered[:-1], 0) > _SMOOTH * np.sum(centered**2, 0)
    return bool(alike.mean() >= 0.5)
