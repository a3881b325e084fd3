import numpy as np
import pytest
from numpy.testing import assert_array_equal

from moepcli.errors import InputError
from moepcli.options import SolverOptions
from moepcli.runtime.threads import using_threads
from moepcli.solver.em import run_em
from moepcli.solver.factors.irls import irls_step
from moepcli.solver.factors.projection import project
from moepcli.solver.factors.start import svd_start
from moepcli.solver.field import Field, FieldNoise, field_labels, project_field
from moepcli.solver.fit import Layout, fit_matrix, make_problem, settle
from moepcli.solver.mixture.density import Mixtures
from moepcli.solver.mixture.updates import MixtureRule

SHAPE, FRAMES = (20, 24), 16
TWO = Mixtures.from_deviations(np.array([2.0, 1.0]), np.array([0.8, 0.2]), np.array([0.1, 0.5]))


def patchy(rng, basis=None):
    """A rank-2 matrix, the same with a drifting patch of wide noise, and where the patch is."""
    basis = rng.normal(size=(2, FRAMES)) if basis is None else basis
    clean = rng.normal(size=(np.prod(SHAPE), 2)) @ basis
    patch = np.zeros((*SHAPE, FRAMES), bool)
    for frame in range(FRAMES):
        patch[4:16, frame : frame + 7, frame] = True
    patch = patch.reshape(clean.shape)
    return clean, clean + rng.normal(size=clean.shape) * np.where(patch, 0.5, 0.05), patch


@pytest.mark.parametrize("coupling", [0.5, 10.0])
@pytest.mark.parametrize("along_columns", [False, True])
@pytest.mark.parametrize("per_column", [False, True])
def test_the_variational_bound_never_falls(rng, coupling, along_columns, per_column):
    _, data, _ = patchy(rng)
    data[rng.random(data.shape) < 0.1] = np.nan
    layout = Layout(per_column=per_column)
    problem, _ = make_problem(data, layout)
    run = settle(problem, svd_start(problem, 2), layout, max_iter=3, tol=0)
    each = np.ones((FRAMES if per_column else 1, 1))
    start = Mixtures(TWO.shapes * each, TWO.weights * each, TWO.precisions * each)
    noise = Field(SHAPE, coupling, along_columns).make_noise(start, MixtureRule(free_shapes=True))
    bounds = run_em(problem, run.factors, noise, irls_step, max_iter=25, tol=0).objectives
    assert np.diff(bounds).min() > -1e-6 * data.size
    assert bounds[-1] > bounds[0]


def test_missing_entries_have_no_label_and_no_weight(rng):
    squares = rng.random((12, 3))
    squares[5, 1] = np.nan
    noise = FieldNoise(Field((2, 2, 3)), TWO, MixtureRule())
    noise.update(squares)
    assert_array_equal(noise.labels() == 0, np.isnan(squares))
    assert_array_equal(noise.weights(squares, slice(None)) == 0, np.isnan(squares))


def test_a_pruned_component_gives_up_its_entries(rng):
    squares = rng.normal(scale=0.1, size=(30, 4)) ** 2
    noise = FieldNoise(Field((5, 6)), TWO, MixtureRule(penalty=0.2))
    assert abs(noise.update(squares)) < 1e4
    assert noise.mixtures.k_final == 1
    assert (noise.labels() == 1).all()


def test_the_field_finds_patches_and_restores_new_rows_better(rng):
    basis = rng.normal(size=(2, FRAMES))
    field = Field(SHAPE, along_columns=True)
    options = SolverOptions(shapes=(2.0, 2.0))
    model = fit_matrix(patchy(rng, basis)[1], 2, options, make_noise=field.make_noise).model
    clean, data, patch = patchy(rng, basis)
    alone, joined = (
        model.signal(found) for found in (project(model, data), project_field(model, data, field))
    )
    assert np.square(joined - clean).mean() < np.square(alone - clean).mean()
    wrong_alone = np.mean((model.labels(data - alone) == 2) != patch)
    wrong_joined = np.mean((field_labels(model, data - joined, field) == 2) != patch)
    assert wrong_joined < wrong_alone / 2


def test_threads_do_not_change_the_labels(rng):
    squares = rng.normal(scale=0.2, size=(200 * 200, 32)).astype(np.float32) ** 2
    found = []
    for count in (1, 3):
        with using_threads(count):
            noise = FieldNoise(Field((200, 200), along_columns=True), TWO, MixtureRule())
            found.append((noise.update(squares), noise.labels().tobytes()))
    assert found[0] == found[1]


def test_a_picture_of_the_wrong_size_is_refused():
    with pytest.raises(InputError, match="20 pixels"):
        FieldNoise(Field((4, 5)), TWO, MixtureRule()).update(np.ones((21, 3)))
