"""From a set of photographs to a model and their lights: by fitting, or with a saved model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from moepcli.arrays import Floats
from moepcli.errors import InputError
from moepcli.options import SolverOptions
from moepcli.runtime.progress import Progress
from moepcli.solver.field import Field, coupling_of, project_field
from moepcli.solver.fit import candidate_shapes, check_matrix
from moepcli.solver.mixture import bins
from moepcli.solver.mixture.selection import select
from moepcli.solver.model import LowRankModel
from moepcli.solver.scaling import Scaling
from moepcli.tasks.faces.basis import BasisSolver, in_strips
from moepcli.tasks.faces.fitting import fit_lighting
from moepcli.tasks.faces.lights import find_lights
from moepcli.tasks.faces.model import FaceModel, Lights, Restoration
from moepcli.tasks.faces.photos import Grid, Stack, as_matrix, read, read_one
from moepcli.tasks.faces.shading import RESOLUTION, Comparison, Limits, Sample, in_units
from moepcli.tasks.methods import as_published, fit_method, project_rows

LAMBERTIAN_RANK = 4
_IMAGES_PER_RANK = 3
_MOSTLY = 0.5


@dataclass(frozen=True)
class LitSet:
    """Photographs, a model of their subject, and the light of each."""

    stack: Stack
    model: FaceModel
    lights: Lights
    warnings: tuple[str, ...] = ()

    def restore(self, index: int) -> Restoration:
        return self.model.restore(read_one(self.stack, index), self.lights, index)

    def summary(self, names: list[str], shares: list[tuple[float, float]]) -> dict[str, Any]:
        """`shares` holds each photograph's outlier share and clipped share."""
        outliers, clipped = map(list, zip(*shares, strict=True))
        warnings = list(self.warnings)
        if spoilt := [name for name, share in zip(names, outliers, strict=True) if share > _MOSTLY]:
            warnings.append(
                f"{len(spoilt)} of {len(names)} images, first {spoilt[0]}, are mostly outliers: "
                "check that they show the same subject and are aligned"
            )
        return self.model.summary() | {
            "images": names,
            "outlier_share": outliers,
            "clipped_share": clipped,
            "warnings": warnings,
        }


def fit_faces(
    stack: Stack, options: SolverOptions, progress: Progress, stored: np.dtype[Any]
) -> LitSet:
    """`stored` is the photographs' own dtype, which `stack` may have widened to hold NaN."""
    count, rank = stack.shape[0], options.rank or LAMBERTIAN_RANK
    if count <= rank:
        raise InputError(
            f"{count} images are too few for rank {rank}, which needs at least {rank + 1}; "
            "add images, lower --rank, or restore them with --model"
        )
    grid = Grid.over(stack.shape[1:])
    values = grid.sample(stack)
    check_matrix(values, rank)
    plain = as_published(options)
    limits = Limits() if plain else Limits.find(values, stored)
    sample = Sample.of(values, limits, grid)
    coupling = coupling_of(options) if options.method == "pmoep-mrf" else None
    fit = _fit_as_published if plain else _fit_with_shading
    low_rank, gains, pixels, typical = fit(stack, sample, rank, options, coupling, progress)
    pixels = pixels.reshape(*grid.full, -1)
    basis, ambient = np.ascontiguousarray(pixels[..., :-1]), pixels[..., -1].copy()
    scaling = Scaling(np.zeros(count), low_rank.scaling.scale * sample.unit)
    model = FaceModel(
        basis, ambient, replace(low_rank, scaling=scaling), limits, typical, stored.name, coupling
    )
    warnings = []
    if count < _IMAGES_PER_RANK * rank:
        warnings.append(
            f"with only {count} images rank {rank} can learn their shadows and occluders; "
            f"use at least {_IMAGES_PER_RANK * rank}"
        )
    if not low_rank.history.converged:
        warnings.append("the fit had not converged when it stopped; raise --max-iter")
    return LitSet(stack, model, Lights(low_rank.basis, gains), tuple(warnings))


def apply_model(stack: Stack, model: FaceModel, stored: np.dtype[Any]) -> LitSet:
    _check_fit(stack.shape[1:], stored, model)
    grid = Grid.over(stack.shape[1:])
    sample = Sample.of(grid.sample(stack), model.limits, grid, model.unit)
    basis = grid.pick(model.basis.reshape(-1, model.low_rank.rank))
    data = np.where(np.isnan(basis[:, :1]), np.nan, sample.data)
    basis, low_rank = np.nan_to_num(basis), model.low_rank
    if not low_rank.history.point_estimate:
        ambient = grid.pick(model.ambient.reshape(-1, 1))
        lights = find_lights(
            replace(sample, data=data), basis, ambient, model.typical, low_rank.basis
        )
        return LitSet(stack, model, Lights(*lights))
    zeros = np.zeros(len(basis))  # the same problem as for a pixel, with the matrix transposed
    turned = replace(
        low_rank,
        scaling=Scaling(zeros, zeros + 1),
        basis=basis.astype(np.float64),
        offset=zeros,
        resolution=zeros + low_rank.resolution[0],
    )
    weights = project_rows(turned, np.ascontiguousarray(data.T))
    return LitSet(stack, model, Lights(weights, np.ones(len(weights))))


_Fitted = tuple[LowRankModel, Floats, Floats, float]
"""The model of the sample, the ambient gains, each pixel's basis and ambient, the typical error."""


def _fit_with_shading(
    stack: Stack,
    sample: Sample,
    rank: int,
    options: SolverOptions,
    coupling: float | None,
    progress: Progress,
) -> _Fitted:
    lighting = fit_lighting(sample, rank, options, progress)
    solver = BasisSolver(lighting, sample.grid, coupling)

    def solve(rows: slice) -> Floats:
        data = in_units(as_matrix(read(stack, rows=rows)), sample.unit)
        return _unless_unseen(data, solver.solve(data, rows))

    pixels = in_strips(solve, sample.grid.full, stack.shape[0], progress)
    low_rank = _with_all_noise(lighting.fit.model, lighting.seen, options)
    return low_rank, lighting.gains, pixels, lighting.typical


def _fit_as_published(
    stack: Stack,
    sample: Sample,
    rank: int,
    options: SolverOptions,
    coupling: float | None,
    progress: Progress,
) -> _Fitted:
    grid = sample.grid
    fit = fit_method(sample.data, rank, options, image_shape=grid.shape, progress=progress)

    def solve(rows: slice) -> Floats:
        data = in_units(as_matrix(read(stack, rows=rows)), sample.unit)
        if coupling is None:
            basis = project_rows(fit.model, data)
        else:
            field = Field((rows.stop - rows.start, *grid.full[1:]), coupling)
            basis = project_field(fit.model, data, field)
        return _unless_unseen(data, np.pad(basis, ((0, 0), (0, 1)), constant_values=np.nan))

    pixels = in_strips(solve, grid.full, stack.shape[0], progress)
    seen = Comparison(sample.data, fit.model.signal(fit.coefficients), np.full(1, np.nan), Limits())
    typical = seen.typical_errors()[0] / float(fit.model.scaling.scale[0])
    return fit.model, np.ones(stack.shape[0]), pixels, typical


def _unless_unseen(data: Floats, pixels: Floats) -> Floats:
    return np.where(np.isnan(data).all(1, keepdims=True), np.nan, pixels)


def _with_all_noise(
    low_rank: LowRankModel, seen: Comparison, options: SolverOptions
) -> LowRankModel:
    """Choose the mixture again for every residual: EM's own has not seen the hidden values."""
    errors = seen.errors()[1]
    censored = seen.limits.reached(seen.data) & (errors == 0)
    squares = np.where(censored, np.nan, errors**2 + RESOLUTION**2)
    masses = bins.histogram(squares, per_column=False)
    selection = select(masses, candidate_shapes(options), options.penalties)
    history = replace(low_rank.history, penalty=selection.rule.penalty, bic_path=selection.path)
    resolutions = np.full(errors.shape[1], RESOLUTION)
    return replace(low_rank, mixtures=selection.mixtures, resolution=resolutions, history=history)


def _check_fit(shape: tuple[int, ...], stored: np.dtype[Any], model: FaceModel) -> None:
    def kind(shape: tuple[int, ...], dtype: np.dtype[Any]) -> str:
        depth = "floating-point" if dtype.kind == "f" else dtype.name
        return f"{shape[1]} x {shape[0]} {'grey' if shape[2] == 1 else 'colour'} {depth}"

    theirs, ours = kind(shape, stored), kind(model.basis.shape, np.dtype(model.dtype))
    if theirs != ours:
        raise InputError(
            f"the model is for {ours} images, but these are {theirs}; "
            "give images of its size and type, or fit a new model"
        )
