"""From a set of photographs to a model and their lights: by fitting, or with a saved model."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from moepcli.arrays import Floats
from moepcli.errors import InputError
from moepcli.options import SolverOptions
from moepcli.runtime.progress import Progress
from moepcli.solver.field import coupling_of
from moepcli.solver.fit import check_matrix
from moepcli.solver.scaling import Scaling
from moepcli.tasks.faces.fit.basis import BasisSolver, solve_in_strips
from moepcli.tasks.faces.fit.fitting import fit_lighting
from moepcli.tasks.faces.fit.lights import exposures, find_lights, is_other_exposure
from moepcli.tasks.faces.fit.published import plain_basis, plain_error, plain_lights
from moepcli.tasks.faces.model import FaceModel, Lights
from moepcli.tasks.faces.photos import Grid, Photos, pedestal_of
from moepcli.tasks.faces.restore import LitSet
from moepcli.tasks.faces.settings import LAMBERTIAN_RANK, SETTINGS
from moepcli.tasks.faces.shading import Limits, Prediction, Sample
from moepcli.tasks.methods import as_published, fit_method


def fit_faces(photos: Photos, options: SolverOptions, progress: Progress) -> LitSet:
    """Fit the lights and the noise on a grid of pixels, and then solve the basis at full size."""
    count, rank = len(photos), options.rank or LAMBERTIAN_RANK
    if count <= rank:
        raise InputError(
            f"{count} images are too few for rank {rank}, which needs at least {rank + 1}; "
            "add images, lower --rank, or restore them with --model"
        )
    grid = Grid.over(photos)
    values = photos.on_grid(grid)
    check_matrix(values, rank)
    if not as_published(options) and (pedestal := pedestal_of(values)):
        photos, values = replace(photos, pedestal=pedestal), values - pedestal
    limits = Limits() if as_published(options) else Limits.find(values, photos)
    sample = Sample.of(values, limits, grid)
    coupling = coupling_of(options) if options.method == "pmoep-mrf" else None

    gains: Floats
    solve: Callable[[Floats, slice], Floats]
    if as_published(options):
        fit = fit_method(sample.data, rank, options, image_shape=grid.shape, progress=progress)
        gains, typical = np.ones(count), plain_error(fit, sample.data)
        solve = partial(plain_basis, fit.model, photos.shape, coupling)
    else:
        lighting = fit_lighting(sample, rank, options, progress)
        fit, gains, typical = lighting.fit, lighting.estimate.gains, lighting.estimate.typical
        solve = BasisSolver(lighting, sample.grid, coupling).solve
    pixels = solve_in_strips(solve, photos, sample.unit, rank, progress)

    basis, ambient = np.ascontiguousarray(pixels[..., :-1]), pixels[..., -1].copy()
    scaling = Scaling(np.zeros(count), fit.model.scaling.scale * sample.unit)
    low_rank = replace(fit.model, scaling=scaling)
    model = FaceModel(
        basis,
        ambient,
        low_rank,
        limits,
        typical,
        photos.dtype.name,
        coupling,
        photos.mask,
        photos.pedestal,
    )
    return LitSet(photos, model, Lights(low_rank.basis, gains), tuple(_fit_warnings(model)))


def apply_model(photos: Photos, model: FaceModel) -> LitSet:
    """Keep the model's basis and mixture, and find only each photograph's light.

    For a set at another exposure or in other units, the limits and the noise's size are its own.
    """
    photos = replace(_as_modelled(photos, model), pedestal=model.pedestal)
    grid, low_rank = Grid.over(photos), model.low_rank
    basis = grid.pick(model.basis.reshape(-1, low_rank.rank))
    values = np.where(np.isnan(basis[:, :1]), np.nan, photos.on_grid(grid))
    basis, unit = np.nan_to_num(basis), model.unit
    exposure = float(np.median(exposures(values, basis, low_rank.basis))) / unit
    is_other = bool(is_other_exposure(exposure) and (np.abs(values) > 0).any())
    if is_other and not low_rank.history.point_estimate:
        model = replace(model, limits=Limits.find(values, photos))
    if is_other and max(exposure, 1 / exposure) > SETTINGS.other_units:
        model = model.rescaled(exposure)
    sample = Sample.of(values, model.limits, grid, model.unit)
    ambient = grid.pick(model.ambient.reshape(-1, 1))
    if low_rank.history.point_estimate:
        lights = Lights(plain_lights(low_rank, basis, sample.data), np.ones(len(photos)))
    else:
        *found, each = find_lights(sample, basis, ambient, model.typical, low_rank.basis)
        lights = Lights(*found)
        is_other &= model.unit != unit or bool(is_other_exposure(float(np.median(each))))
    if np.isnan(sample.data).all():
        return LitSet(photos, model, lights)
    shown = Prediction(sample.data, basis @ lights.weights.T, ambient * lights.gains, sample.limits)
    noisier = shown.typical_errors()[0] / model.typical
    # Errors beyond what the exposure explains are a misfit, as of another subject.
    explained = max(exposure * unit / model.unit, 1) if is_other else 1.0
    lit = LitSet(photos, model, lights, tuple(_misfit_warnings(noisier / explained)))
    return _with_noise_times(lit, min(noisier, explained)) if is_other else lit


def _misfit_warnings(factor: float) -> Iterator[str]:
    if factor > SETTINGS.worst_misfit:
        yield (
            f"the model misses these images {factor:.0f} times as far as its own: unless they are "
            "that much noisier, they have another subject, black level or gamma; fit a new model"
        )


def _with_noise_times(lit: LitSet, factor: float) -> LitSet:
    """The same restorations, with residuals judged by a noise that is so many times as large."""
    if not is_other_exposure(factor):
        return lit
    lights = Lights(lit.lights.weights / factor, lit.lights.gains / factor)
    return replace(lit, model=lit.model.rescaled(factor), lights=lights)


def _fit_warnings(model: FaceModel) -> Iterator[str]:
    count, rank = model.low_rank.basis.shape
    if count < SETTINGS.images_per_rank * rank:
        yield (
            f"with only {count} images rank {rank} can learn their shadows and occluders; "
            f"use at least {SETTINGS.images_per_rank * rank}"
        )
    if not model.low_rank.history.converged:
        yield "the fit had not converged when it stopped; raise --max-iter"


def _as_modelled(photos: Photos, model: FaceModel) -> Photos:
    """The photographs inside the model's own mask too. They must have its size and type."""

    def kind(shape: tuple[int, ...], dtype: np.dtype[Any]) -> str:
        depth = "floating-point" if dtype.kind == "f" else dtype.name
        return f"{shape[1]} x {shape[0]} {'grey' if shape[2] == 1 else 'colour'} {depth}"

    theirs, ours = kind(photos.shape, photos.dtype), kind(model.basis.shape, np.dtype(model.dtype))
    if theirs != ours:
        raise InputError(
            f"the model is for {ours} images, but these are {theirs}; "
            "give images of its size and type, or fit a new model"
        )
    if model.mask is None:
        return photos
    mask = model.mask if photos.mask is None else model.mask & photos.mask
    if not mask.any():
        raise InputError("the mask has no pixel inside the model's own; give another, or none")
    return replace(photos, mask=mask)
