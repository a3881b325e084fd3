"""`--paper` and the comparators: a plain factorization, with no shadows, clipping or priors."""

from dataclasses import replace

import numpy as np

from moepcli.arrays import Floats
from moepcli.solver.field import Field, project_field
from moepcli.solver.fit import Fit
from moepcli.solver.model import LowRankModel
from moepcli.solver.scaling import Scaling
from moepcli.tasks.faces.shading import Limits, Prediction
from moepcli.tasks.methods import project_rows


def plain_basis(
    model: LowRankModel, shape: tuple[int, ...], coupling: float | None, data: Floats, rows: slice
) -> Floats:
    """For each pixel of these rows, its coefficients and then NaN for no ambient light."""
    if coupling is None:
        basis = project_rows(model, data)
    else:
        basis = project_field(model, data, Field((rows.stop - rows.start, *shape[1:]), coupling))
    return np.pad(basis, ((0, 0), (0, 1)), constant_values=np.nan)


def plain_error(fit: Fit, data: Floats) -> float:
    """The typical error, in the units of the fit's own scaling."""
    prediction = Prediction(data, fit.model.signal(fit.coefficients), np.full(1, np.nan), Limits())
    return prediction.typical_errors()[0] / float(fit.model.scaling.scale[0])


def plain_lights(model: LowRankModel, basis: Floats, data: Floats) -> Floats:
    """New photographs' lights: the same problem as for a pixel, with the matrix transposed."""
    zeros = np.zeros(len(basis))
    transposed = replace(
        model,
        scaling=Scaling(zeros, zeros + 1),
        basis=basis.astype(np.float64),
        offset=zeros,
        resolution=zeros + model.resolution[0],
    )
    return project_rows(transposed, np.ascontiguousarray(data.T))
