"""The methods other than the default: as published, or refitted to the cleaned sample."""

from dataclasses import replace

import numpy as np

from moepcli.cube_options import CubeOptions
from moepcli.options import SolverOptions
from moepcli.runtime.progress import Progress
from moepcli.solver.field import coupling_of
from moepcli.solver.fit import Layout, needs_alm
from moepcli.solver.model import LowRankModel
from moepcli.tasks.hsi.bands import Bands
from moepcli.tasks.hsi.fit.mnf import fit_mnf
from moepcli.tasks.hsi.fit.schedule import SampleFit, fit_sample
from moepcli.tasks.hsi.model import CubeModel
from moepcli.tasks.hsi.noise.likelihood import Likelihood
from moepcli.tasks.hsi.source import CubeSample, CubeSource
from moepcli.tasks.methods import as_published, fit_method


def is_published(solver: SolverOptions) -> bool:
    return solver.method == "mnf" or as_published(solver)


def fit_published(
    source: CubeSource, sample: CubeSample, bands: Bands, solver: SolverOptions, progress: Progress
) -> CubeModel:
    """The method with none of our additions. They only choose the rank, if none is given."""
    pixels, rank = bands.select(sample.values), solver.rank
    if rank is None:
        fit = fit_sample(source, sample, bands, SolverOptions(), CubeOptions(), progress)
        rank = min(fit.plain_rank + 1, pixels.shape[1] - 1)  # one more stands for the mean
    if solver.method == "mnf":
        low_rank, filters = fit_mnf(replace(sample, values=bands.of(sample.values)), rank)
        return replace(CubeModel.published(bands, low_rank, None), mnf_filters=filters)
    shape = sample.values.shape[:2]
    low_rank = fit_method(pixels, rank, solver, image_shape=shape, progress=progress).model
    return CubeModel.published(bands, low_rank, _coupling(solver))


def refitted(
    fit: SampleFit, solver: SolverOptions, options: CubeOptions, progress: Progress
) -> CubeModel:
    """Fit the cleaned sample again if a solver, more starts or the field were asked for."""
    first, pixels, coupling = fit.model, fit.observed.cube.pixels.values, _coupling(solver)
    if not first.likelihood.learns_scale or not _refitting(solver):
        return first
    per_band = options.noise_model == "per-band"
    # A point estimate would fit single bands exactly, so under ALM they share a whitened mixture.
    units = first.deviations if needs_alm(solver) else np.ones(pixels.shape[1])
    layout = Layout(per_column=per_band and not needs_alm(solver), with_offset=True)
    rank, shape = solver.rank or min(fit.plain_rank, pixels.shape[1] - 1), fit.observed.grid.shape
    whitened = np.divide(pixels, units, dtype=np.float32)
    again = fit_method(whitened, rank, solver, layout, image_shape=shape, progress=progress).model
    low_rank = LowRankModel(
        first.low_rank.scaling,
        (again.components * units).T,
        again.mean * units,
        again.mixtures_in_data_units().scaled(units if per_band else units[0]),
        first.low_rank.resolution,
        again.history,
    )
    likelihood = Likelihood(low_rank.mixtures, np.zeros(pixels.shape[1]))
    noise = replace(first.noise, along_bands=None)
    return replace(first, low_rank=low_rank, likelihood=likelihood, noise=noise, coupling=coupling)


def option_warnings(fit: SampleFit, solver: SolverOptions) -> tuple[str, ...]:
    """The options that this cube overruled, or that switched steps off."""
    flags = _refitting(solver)
    if not fit.model.likelihood.learns_scale:
        flags += ["--shapes"] * (solver.shapes is not None)
        effect = "has no effect on the fit of photon counts, whose likelihood is Poisson's"
    else:
        effect = (
            "refits the cube, which switches off the model of noise that grows with the signal "
            "or is shared by bands"
        )
    return tuple(f"{flag} {effect}" for flag in dict.fromkeys(flags))


def _refitting(solver: SolverOptions) -> list[str]:
    asked = {
        "--method": solver.method == "pmoep-mrf",
        "--solver" if solver.uses_alm else "--shapes": needs_alm(solver),
        "--starts": solver.starts > 1,
        "--init": solver.init != "svd",
    }
    return [flag for flag, given in asked.items() if given]


def _coupling(solver: SolverOptions) -> float | None:
    return coupling_of(solver) if solver.method == "pmoep-mrf" else None
