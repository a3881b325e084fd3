"""A clip as the paper treats it: factorize pixels x frames, and take the widest component.

This serves `--paper` and the comparators. Masks come from luma alone.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from moepcli.arrays import Array, Floats
from moepcli.options import SolverOptions
from moepcli.solver.factors.least_squares import improve_rows
from moepcli.solver.field import PAPER_COUPLING, Field, field_labels
from moepcli.solver.mixture import bins
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.mixture.selection import select
from moepcli.solver.model import LowRankModel
from moepcli.solver.scaling import Scaling
from moepcli.storage import stored
from moepcli.tasks.methods import fit_method, project_rows
from moepcli.tasks.video.image.filters import probes
from moepcli.tasks.video.init.lighting import lightings, log_thumbnail
from moepcli.tasks.video.model import ClipModel, Poses, RunLabels
from moepcli.tasks.video.sample import FrameSample
from moepcli.tasks.video.settings import SETTINGS

_TILE, _TILES = 6, 32
_SWEEPS, _PROBES = 3, 2000
_WITHOUT_MIXTURE = ("svd", "regl1alm", "cwm", "dw")


@dataclass(frozen=True, kw_only=True)
class Published(ClipModel):
    """The widest component of `sorter` is the foreground."""

    kind = "published"

    sorter: Mixtures = stored("sorter")

    def label(self, frames: Floats, components: bool = True, poses: Poses = ()) -> RunLabels:
        where, model = self._over_pixels
        lumas = frames[:, 0].reshape(len(frames), -1)
        backgrounds = self.compose(project_rows(model, lumas[:, where]))
        noise = lumas - backgrounds[:, 0].reshape(lumas.shape)
        if self.coupling:
            field = Field(frames.shape[2:], self.coupling, along_columns=True)
            labels = field_labels(self._sorting, noise.T, field, _SWEEPS).T
        else:
            labels = self._sorting.labels(noise)
        labels = labels.reshape(len(frames), *frames.shape[2:])
        foreground = labels == max(self.sorter.k_final, 2)
        return RunLabels(backgrounds, np.where(foreground, 1, -1).astype(np.float32), labels)

    def _typical_coefficients(self) -> Floats:
        return np.asarray(_coefficients_of(self.fitted).mean(0) * np.sqrt(len(self.fitted.basis)))

    @cached_property
    def _sorting(self) -> LowRankModel:
        return replace(self.noise_model, mixtures=self.sorter)

    @cached_property
    def _over_pixels(self) -> tuple[Array, LowRankModel]:
        """Some pixels, and the model turned about so that a frame of them is a row."""
        basis = self.basis[:, 0].reshape(len(self.basis), -1)
        where, model = probes(basis.shape[1], _PROBES), self.noise_model
        each = np.ones(len(where))
        return where, replace(
            model,
            scaling=Scaling(0 * each, model.scaling.scale * each),
            basis=basis[:, where].T / model.scaling.scale,
            offset=0 * each,
            resolution=model.resolution * each,
        )


def departures(model: ClipModel) -> list[str]:
    """How a run as published differs from the paper's experiment, which a long clip outgrows."""
    found = [
        f"the mixture and V are fitted to {_TILES} tiles of {_TILE} x {_TILE} pixels in sampled "
        "frames, and all other pixels and frames are projected on them"
    ]
    if model.coupling:
        found += [
            "lambda is chosen without the field",
            "the fit couples pixels in space only; the labels are coupled in time too, within runs "
            f"of up to {SETTINGS.longest_run} frames, by {_SWEEPS} sweeps of the mean field",
        ]
    if model.levels.factor > 1:
        found.append(f"frames are modelled at 1/{model.levels.factor} of their size")
    if model.fitted.history.method in _WITHOUT_MIXTURE:
        found.append("residuals are split by two Gaussians, not by a threshold tuned on labels")
    return found


def fit_published(sample: FrameSample, options: SolverOptions) -> Published:
    count = len(sample.planes)
    lumas = np.where(sample.missing, np.nan, sample.planes[:, 0])
    lights = len(lightings(log_thumbnail(sample.planes[:, 0])))
    tiles = _tiles(lumas, options.seed)
    rank = options.rank or min(lights + 1, count - 1)
    fitted = _fit_tiles(tiles, rank, options)
    histories = np.ascontiguousarray(lumas.reshape(count, -1).T)
    signal = fitted.signal(project_rows(fitted, histories))
    squares = np.square((histories - signal) / fitted.scaling.scale) + np.square(fitted.resolution)
    sorter = fitted.mixtures
    if options.method in _WITHOUT_MIXTURE:  # the paper thresholds these against the truth
        sorter = select(bins.histogram(squares, per_column=False), (2.0, 2.0), (0.0,)).mixtures
    foreground = bins.look_up(sorter.label_table(), squares) == max(sorter.k_final, 2)
    return Published(
        levels=sample.levels,
        basis=_basis(sample, fitted, signal, squares),
        detail=sample.detail(foreground.T.reshape(lumas.shape)),
        fitted=fitted,
        coupling=_coupling(options),
        region=sample.region,
        sorter=sorter,
    )


def _coupling(options: SolverOptions) -> float:
    if options.method != "pmoep-mrf":
        return 0.0
    return PAPER_COUPLING if options.coupling is None else options.coupling


def _coefficients_of(fitted: LowRankModel) -> Floats:
    """An orthonormal basis, (frames, rank), of the histories that the model can make."""
    directions = np.linalg.svd(np.vstack([fitted.mean, fitted.components]), full_matrices=False)[2]
    return np.ascontiguousarray(directions[: fitted.rank].T, np.float32)


def _fit_tiles(tiles: Floats, rank: int, options: SolverOptions) -> LowRankModel:
    """Lambda is chosen without the field, which BIC leaves out anyway and which is slow."""
    matrix = tiles.reshape(-1, tiles.shape[2])
    if options.method != "pmoep-mrf":
        return fit_method(matrix, rank, options).model
    chosen = fit_method(matrix, rank, replace(options, method="pmoep")).model.history
    options = replace(options, penalties=(chosen.penalty or 0.0,))
    model = fit_method(matrix, rank, options, image_shape=tiles.shape[:2]).model
    return replace(model, history=replace(model.history, bic_path=chosen.bic_path))


def _tiles(lumas: Floats, seed: int) -> Floats:
    """(rows, cols, frames) of tiles from all over the picture, parted by rows of NaN."""
    count, rows, cols = lumas.shape
    size = min(_TILE, rows, cols)
    across = cols // size
    tiles = []
    for index in probes(rows // size * across, _TILES, seed):
        top, left = index // across * size, index % across * size
        tiles += [lumas[:, top : top + size, left : left + size], np.full((count, 1, size), np.nan)]
    return np.ascontiguousarray(np.concatenate(tiles[:-1], 1).transpose(1, 2, 0), np.float32)


def _basis(sample: FrameSample, fitted: LowRankModel, signal: Floats, squares: Floats) -> Floats:
    """Pictures whose coefficients have unit size. Chroma is fitted with the weights of luma."""
    count, planes, rows, cols = sample.planes.shape
    coefficients = _coefficients_of(fitted).astype(np.float64) * np.sqrt(count)
    pictures = [signal @ coefficients / count]
    weights = bins.look_up(fitted.mixtures.weight_table(), squares)
    for plane in range(1, planes):
        histories = sample.planes[:, plane].reshape(count, -1).T
        pictures.append(improve_rows(histories, np.zeros_like(pictures[0]), coefficients, weights))
    stacked = np.stack(pictures).transpose(2, 0, 1)
    return np.ascontiguousarray(stacked, np.float32).reshape(-1, planes, rows, cols)
