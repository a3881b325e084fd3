"""Every method behind one pair of calls: fit a matrix, and apply the model to new rows."""

from moepcli.arrays import Floats
from moepcli.baselines import comparator
from moepcli.options import COMPARATORS, SolverOptions
from moepcli.runtime.progress import Progress, no_progress
from moepcli.solver.factors.least_squares import project_by_likelihood
from moepcli.solver.factors.projection import core_deviations, project
from moepcli.solver.factors.start import robust_start
from moepcli.solver.field import Field, coupling_of
from moepcli.solver.fit import Fit, Layout, NoiseFactory, fit_matrix
from moepcli.solver.likelihood import fit_plainly, fit_published
from moepcli.solver.mixture.noise import IndependentNoise
from moepcli.solver.model import LowRankModel
from moepcli.solver.sampling.posterior import SampledModel, project_by_sampling

# Under noise this fine the prior says nothing, and a row needs a longer descent to reach the core.
_NEARLY_EXACT = 1e-4


def as_published(options: SolverOptions) -> bool:
    """Whether the method runs with none of our additions, as `--paper` and the comparators do."""
    return options.paper or options.method in COMPARATORS


def fit_method(
    data: Floats,
    rank: int,
    options: SolverOptions,
    layout: Layout = Layout(),  # noqa: B008 (it is frozen)
    *,
    image_shape: tuple[int, ...] | None = None,
    along_columns: bool = False,
    progress: Progress = no_progress,
) -> Fit:
    """Fit every row of a float32 or float64 matrix by `options.method`. NaN means missing.

    A method that runs as published ignores `layout`. `image_shape` is the picture that the rows
    form, for `pmoep-mrf`; without it they form a chain. `along_columns` is as in `Field`.
    """
    make_noise: NoiseFactory = IndependentNoise
    if options.method == "pmoep-mrf":
        field = Field(image_shape or (len(data),), coupling_of(options), along_columns)
        make_noise = field.make_noise
    if not as_published(options):
        return fit_matrix(
            data,
            rank,
            options,
            layout,
            start=robust_start,
            make_noise=make_noise,
            progress=progress,
        )
    if options.method in COMPARATORS:
        solve = comparator(options.method, data.shape, rank)
        return fit_plainly(data, rank, options, solve, progress)
    return fit_published(data, rank, options, make_noise, progress)


def project_rows(model: LowRankModel, rows: Floats) -> Floats:
    """The coefficients of rows in the data's units, under the loss of the model's own method."""
    if isinstance(model, SampledModel):
        return project_by_sampling(model, rows)
    is_exact = core_deviations(model.mixtures).max() < _NEARLY_EXACT
    if model.history.point_estimate or is_exact or model.mixtures.shapes.max() > 2:
        return project_by_likelihood(model, rows)
    return project(model, rows)
