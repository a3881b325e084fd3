"""The public estimators, for any matrix."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from moepcli.arrays import Array, Floats, Labels
from moepcli.errors import InputError
from moepcli.options import SolverOptions
from moepcli.runtime.threads import using_threads
from moepcli.solver.field import Field, coupling_of, field_labels, project_field
from moepcli.solver.fit import Fit, Layout, needs_alm
from moepcli.solver.model import LowRankModel
from moepcli.solver.sampling.posterior import SampledModel, is_small, refine
from moepcli.tasks.estimator_base import Estimator, number, numbers, seed_of, whole
from moepcli.tasks.matrices import Matrix
from moepcli.tasks.methods import fit_method, project_rows

RandomState = int | np.random.Generator | np.random.RandomState | None

_SAMPLE_ENTRIES, _SAMPLE_ROWS_PER_RANK = 1 << 22, 100
_STRIP_LINES, _HALO_LINES = 16, 8


class _Factorization(Estimator):
    """What the estimators share. They differ in how they sample, fit and apply."""

    rank: int
    solver: str | None
    shapes: Sequence[float] | None
    penalty: float | Sequence[float] | None
    per_column: bool
    center: bool
    paper: bool
    init: str
    starts: int
    max_iter: int | None
    tol: float | None
    threads: int | None
    random_state: RandomState

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Learn the basis and the noise from X, or from a sample of its rows if it is large."""
        self._learn(Matrix(X))
        return self

    def fit_transform(self, X: ArrayLike, y: object = None) -> Floats:
        """Fit, and return the coefficients of X's rows: (rows, rank)."""
        matrix = Matrix(X)
        coefficients = self._learn(matrix)
        if coefficients is None or isinstance(self._fitted, SampledModel):
            return self.transform(X)
        return coefficients.astype(matrix.result_dtype)

    def transform(self, X: ArrayLike) -> Floats:
        """The coefficients of any rows under the fitted basis and noise: (rows, rank)."""
        matrix = self._checked(X)
        coefficients = np.empty((matrix.rows, self._model.rank), matrix.result_dtype)
        return self._apply(matrix, self._project, coefficients)

    def inverse_transform(self, X: ArrayLike) -> Floats:
        """The rows that coefficients stand for, with no noise and nothing missing."""
        model, matrix = self._model, Matrix(X)
        if matrix.columns != model.rank:
            raise InputError(f"expected {model.rank} coefficients a row, not {matrix.columns}")
        return model.signal(matrix.read().astype(matrix.result_dtype))

    def noise_labels(self, X: ArrayLike) -> Labels:
        """Each entry's most probable noise component, from 1 (narrowest); 0 where it is missing."""
        matrix = self._checked(X)

        def label(rows: Floats) -> Labels:
            return self._label(rows - self._model.signal(self._project(rows)))

        return self._apply(matrix, label, np.empty((matrix.rows, matrix.columns), np.uint8))

    @property
    def _model(self) -> LowRankModel:
        if not hasattr(self, "_fitted"):
            raise InputError(f"this {type(self).__name__} is not fitted yet; call fit first")
        return self._fitted

    def _learn(self, matrix: Matrix) -> Floats | None:
        """Set the fitted attributes. Return the coefficients too, if every row took part."""
        options, rank = self._options(), whole("rank", self.rank)
        count = max(_SAMPLE_ENTRIES // matrix.columns, _SAMPLE_ROWS_PER_RANK * rank)
        layout = Layout(bool(self.per_column), bool(self.center))
        with self._threads():
            fit = self._fit(matrix, count, rank, options, layout)
        self._fitted: LowRankModel = fit.model
        summary = fit.model.summary()
        self.components_, self.mean_ = fit.model.components, fit.model.mean
        self.mixture_, self.k_final_ = summary["mixtures"], summary["K_final"]
        self.lambda_, self.bic_path_ = summary["lambda"], summary["bic_path"]
        self.objectives_, self.n_iter_ = summary["objective"], summary["iterations"]
        self.converged_, self.n_features_in_ = summary["converged"], matrix.columns
        return fit.coefficients if matrix.rows <= count else None

    def _options(self) -> SolverOptions:
        return SolverOptions(
            solver=self.solver,
            shapes=numbers("shapes", self.shapes),
            penalties=numbers("penalty", self.penalty),
            paper=bool(self.paper),
            seed=seed_of(self.random_state),
            max_iter=None if self.max_iter is None else whole("max_iter", self.max_iter),
            tol=None if self.tol is None else number("tol", self.tol),
            starts=whole("starts", self.starts),
            init=self.init,
        )

    def _threads(self) -> AbstractContextManager[None]:
        return using_threads(None if self.threads is None else whole("threads", self.threads))

    def _checked(self, X: ArrayLike) -> Matrix:
        columns, matrix = len(self._model.basis), Matrix(X)
        if matrix.columns != columns:
            raise InputError(f"X has {matrix.columns} columns, but the fit had {columns}")
        return matrix

    def _apply(self, matrix: Matrix, function: Callable[[Floats], Array], out: Array) -> Array:
        halo = self._halo(matrix)
        with self._threads():
            for part in matrix.blocks(max(4 * halo, 1)):
                start = max(part.start - halo, 0)
                result = function(matrix.read(slice(start, part.stop + halo)))
                out[part] = result[part.start - start : part.stop - start]
        return out

    def _fit(
        self, matrix: Matrix, count: int, rank: int, options: SolverOptions, layout: Layout
    ) -> Fit:
        raise NotImplementedError

    def _halo(self, matrix: Matrix) -> int:
        """The rows that a block needs on either side."""
        return 0

    def _project(self, rows: Floats) -> Floats:
        return project_rows(self._model, rows)

    def _label(self, noise: Floats) -> Labels:
        return self._model.labels(noise)


class PMoEP(_Factorization):
    """A matrix as a low-rank signal plus a penalised mixture of exponential power noises.

    NaN, infinite and masked entries are missing. `None` lets the data decide.

    Parameters
    ----------
    rank : the rank of the signal.
    method : "pmoep", "pmog", or a comparator: "mog", "svd", "regl1alm", "cwm" or "dw".
    solver : the factor update, "irls" or "alm".
    shapes : the candidate shapes p (1 is Laplace, 2 Gaussian); their number is K_start.
    penalty : lambda, or candidates for BIC. A larger one keeps fewer components.
    per_column : give each column its own scale and mixture.
    center : learn an offset for each column, beside the rank.
    paper : the model as published. Like the comparators it ignores `per_column` and `center`.
    init, starts : the first start, "svd" or "random"; and their number, of which the best is kept.
    max_iter, tol : when each stage of the fit stops.
    threads : by default all usable cores. It does not change the result.
    random_state : the seed. None is 0, so a fit always repeats.

    Attributes
    ----------
    components_, mean_ : a restored row is `coefficients @ components_ + mean_`.
    mixture_ : one entry, or one for each column, with lists "p", "pi" and "eta" in X's units.
    k_final_, lambda_, bic_path_ : the components kept, the penalty chosen, and its rivals.
    objectives_, n_iter_, converged_, n_features_in_ : how the fit went, and X's width.
    """

    method: str

    def __init__(
        self,
        rank: int = 4,
        *,
        method: str = "pmoep",
        solver: str | None = None,
        shapes: Sequence[float] | None = None,
        penalty: float | Sequence[float] | None = None,
        per_column: bool = False,
        center: bool = False,
        paper: bool = False,
        init: str = "svd",
        starts: int = 1,
        max_iter: int | None = None,
        tol: float | None = None,
        threads: int | None = None,
        random_state: RandomState = None,
    ) -> None:
        self._store(locals())

    def _options(self) -> SolverOptions:
        if self.method == "pmoep-mrf":
            raise InputError("the method pmoep-mrf has its own estimator; use PMoEPMRF")
        return replace(super()._options(), method=self.method)

    def _fit(
        self, matrix: Matrix, count: int, rank: int, options: SolverOptions, layout: Layout
    ) -> Fit:
        data = matrix.sample(count, np.random.default_rng(options.seed))
        fit = fit_method(data, rank, options, layout)
        is_free = options.method == "pmoep" and options.shapes is None and layout == Layout()
        if is_free and not (options.paper or needs_alm(options)) and is_small(data.shape, rank):
            return refine(data, fit, options)
        return fit


class PMoEPMRF(_Factorization):
    """PMoEP in which neighbouring entries tend to share a noise component.

    Each column of X is a picture, and its rows are the pixels in C order. The attributes and the
    other parameters are those of `PMoEP`.

    Parameters
    ----------
    image_shape : (rows, cols[, channels]) of the picture. With None the rows form a chain.
    coupling : tau. A larger one gives smoother labels. By default 1, and 10 with `paper`.
    join_columns : also join each entry to those in the adjacent columns, as frames in time.
    """

    image_shape: Sequence[int] | None
    coupling: float | None
    join_columns: bool

    def __init__(
        self,
        rank: int = 4,
        *,
        image_shape: Sequence[int] | None = None,
        coupling: float | None = None,
        join_columns: bool = False,
        solver: str | None = None,
        shapes: Sequence[float] | None = None,
        penalty: float | Sequence[float] | None = None,
        per_column: bool = False,
        center: bool = False,
        paper: bool = False,
        init: str = "svd",
        starts: int = 1,
        max_iter: int | None = None,
        tol: float | None = None,
        threads: int | None = None,
        random_state: RandomState = None,
    ) -> None:
        self._store(locals())

    def _options(self) -> SolverOptions:
        coupling = None if self.coupling is None else number("coupling", self.coupling)
        return replace(super()._options(), method="pmoep-mrf", coupling=coupling)

    def _fit(
        self, matrix: Matrix, count: int, rank: int, options: SolverOptions, layout: Layout
    ) -> Fit:
        given = (matrix.rows,) if self.image_shape is None else np.ravel(self.image_shape).tolist()
        shape = tuple(whole("each side of image_shape", side, 0) for side in given)
        if not 1 <= len(shape) <= 3 or math.prod(shape) != matrix.rows:
            raise InputError(
                f"image_shape {shape} must be (rows, cols[, channels]) with one pixel for each of "
                f"X's {matrix.rows} rows"
            )
        line = max(math.prod(shape[1:]), 1)
        data = matrix.read() if matrix.rows <= count else _strips(matrix, line, count)
        sampled, join = (len(data) // line, *shape[1:]), bool(self.join_columns)
        fit = fit_method(data, rank, options, layout, image_shape=sampled, along_columns=join)
        self._field = Field(shape, coupling_of(options), join)
        return fit

    def _halo(self, matrix: Matrix) -> int:
        line = math.prod(self._field.shape[1:])
        if matrix.rows % line:
            raise InputError(f"X's {matrix.rows} rows are not whole lines of {line} pixels")
        return _HALO_LINES * line

    def _field_of(self, rows: Floats) -> Field:
        across = self._field.shape[1:]
        return replace(self._field, shape=(len(rows) // math.prod(across), *across))

    def _project(self, rows: Floats) -> Floats:
        if self._model.mixtures.shapes.max() > 2:  # the field's steps are least squares
            return super()._project(rows)
        return project_field(self._model, rows, self._field_of(rows))

    def _label(self, noise: Floats) -> Labels:
        return field_labels(self._model, noise, self._field_of(noise))


def _strips(matrix: Matrix, line: int, count: int) -> Floats:
    """About `count` rows as evenly spaced strips of the picture, cut apart by missing lines."""
    lines = matrix.rows // line
    height = min(_STRIP_LINES, max(count // line // 4, 2), lines)
    tops = np.linspace(0, lines - height, max(count // ((height + 1) * line), 1)).astype(int)
    gap = np.full((line, matrix.columns), np.nan)
    strips = [matrix.read(slice(top * line, (top + height) * line)) for top in tops.tolist()]
    return np.concatenate([part for strip in strips for part in (strip, gap)])
