"""The public estimators, for any matrix."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Self, cast

import numpy as np
from numpy.typing import ArrayLike

from moepcli.arrays import Array, Floats, Labels
from moepcli.errors import InputError
from moepcli.options import SolverOptions, whole
from moepcli.runtime.threads import using_threads
from moepcli.solver.field import Field, coupling_of, field_labels, project_field
from moepcli.solver.fit import Fit, Layout, needs_alm
from moepcli.solver.model import LowRankModel
from moepcli.solver.sampling.posterior import SampledModel, refine
from moepcli.tasks.estimator_base import Estimator
from moepcli.tasks.keywords import RandomState, solver_keywords
from moepcli.tasks.matrices import Matrix
from moepcli.tasks.methods import fit_method, project_rows

_DEFAULT_RANK = 4
# A larger matrix is fitted on this many entries, or on this many rows for each direction.
_SAMPLE_ENTRIES, _SAMPLE_ROWS_PER_RANK = 1 << 22, 100
# Lines of the picture in a sampled strip, and beside a block so that the field shows no seam.
_STRIP_LINES, _HALO_LINES = 16, 8


class _Factorization(Estimator):
    """What the estimators share. They differ in how they sample, fit and apply."""

    rank: int
    solver: str | None
    shapes: Sequence[float] | None
    penalty: float | Sequence[float] | None
    penalties: float | Sequence[float] | None = None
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
        """Learn the basis and the noise from X, or from a sample of its rows if it is large.

        Parameters
        ----------
        X : array_like, (rows, columns)
            NaN, infinite and masked entries are missing.
        y : ignored

        Returns
        -------
        self
        """
        self._learn(Matrix(X))
        return self

    def fit_transform(self, X: ArrayLike, y: object = None) -> Floats:
        """Fit, and return the coefficients of X's rows.

        Parameters
        ----------
        X : array_like, (rows, columns)
        y : ignored

        Returns
        -------
        ndarray, (rows, rank)
            float32 for float32 input, and otherwise float64.
        """
        matrix = Matrix(X)
        coefficients = self._learn(matrix)
        if coefficients is None or isinstance(self._fitted, SampledModel):
            return self.transform(X)
        return cast(Floats, self._contained(coefficients.astype(matrix.result_dtype), X))

    def transform(self, X: ArrayLike) -> Floats:
        """The coefficients of any rows, under the fitted basis and noise.

        Parameters
        ----------
        X : array_like, (rows, columns)
            With the columns that `fit` saw.

        Returns
        -------
        ndarray, (rows, rank)
        """
        matrix = self._checked(X)
        coefficients = np.empty((matrix.rows, self._model.rank), matrix.result_dtype)
        return cast(Floats, self._contained(self._apply(matrix, self._project, coefficients), X))

    def inverse_transform(self, X: ArrayLike) -> Floats:
        """The rows that coefficients stand for, with no noise and nothing missing.

        Parameters
        ----------
        X : array_like, (rows, rank)
            Coefficients, as `transform` returns them.

        Returns
        -------
        ndarray, (rows, columns)
            ``X @ components_ + mean_``.
        """
        model, matrix = self._model, Matrix(X)
        if matrix.columns != model.rank:
            raise InputError(f"expected {model.rank} coefficients a row, not {matrix.columns}")
        return model.signal(matrix.read().astype(matrix.result_dtype))

    def noise_labels(self, X: ArrayLike) -> Labels:
        """Each entry's most probable noise component, by Eq. (12) or under the field Eq. (39).

        Parameters
        ----------
        X : array_like, (rows, columns)

        Returns
        -------
        ndarray of uint8, (rows, columns)
            From 1, the narrowest component, to `k_final_`; 0 where the entry is missing.
        """
        matrix = self._checked(X)

        def label(rows: Floats) -> Labels:
            return self._label(rows - self._model.signal(self._project(rows)))

        return self._apply(matrix, label, np.empty((matrix.rows, matrix.columns), np.uint8))

    @property
    def _model(self) -> LowRankModel:
        self._require_fit()
        return self._fitted

    def _rank_for(self, matrix: Matrix) -> int:
        """The rank that was asked for. Only the default gives way to a matrix too small for it."""
        rank, most = whole("rank", self.rank), min(matrix.rows, matrix.columns) - 1
        if most == 0:
            raise InputError(
                f"rank {rank} is too high for X, with {matrix.rows} sample(s) and "
                f"{matrix.columns} feature(s); it must be below both"
            )
        if rank == _DEFAULT_RANK and 0 < most < rank:
            size = f"{matrix.rows} x {matrix.columns}"
            warnings.warn(f"rank {rank} is too high for {size}; fitting rank {most}", stacklevel=4)
            return most
        return rank

    def _learn(self, matrix: Matrix) -> Floats | None:
        """Set the fitted attributes. Return the coefficients too, if every row took part."""
        options, rank = self._options(), self._rank_for(matrix)
        count = max(_SAMPLE_ENTRIES // matrix.columns, _SAMPLE_ROWS_PER_RANK * rank)
        layout = Layout(bool(self.per_column), bool(self.center))
        with using_threads(self.threads):
            fit = self._fit(matrix, count, rank, options, layout)
        self._fitted: LowRankModel = fit.model
        summary = fit.model.summary()
        self.components_, self.mean_ = fit.model.components, fit.model.mean
        self.mixture_, self.k_final_ = summary["mixtures"], summary["K_final"]
        self.lambda_, self.bic_path_ = summary["lambda"], summary["bic_path"]
        self.objectives_, self.n_iter_ = summary["objective"], summary["iterations"]
        self.converged_ = summary["converged"]
        self._remember_columns(matrix.columns, matrix.names)
        return fit.coefficients if matrix.rows <= count else None

    def _options(self) -> SolverOptions:
        return SolverOptions(
            solver=self.solver,
            paper=bool(self.paper),
            max_iter=self.max_iter,
            tol=self.tol,
            starts=self.starts,
            init=self.init,
            **solver_keywords(self.shapes, self.penalty, self.penalties, self.random_state),
        )

    def _checked(self, X: ArrayLike) -> Matrix:
        matrix = Matrix(X)
        self._check_columns(matrix.columns, matrix.names)
        return matrix

    def _apply(self, matrix: Matrix, function: Callable[[Floats], Array], out: Array) -> Array:
        halo = self._halo(matrix)
        with using_threads(self.threads):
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

    Each observed entry is ``y_ij = u_i . v_j + e_ij``, and the noise has the density
    ``sum_k pi_k f(e; p_k, eta_k)``, with ``f`` proportional to ``exp(-eta |e|^p)``. A penalty on
    ``pi`` removes the components that are not needed. NaN, infinite and masked entries are missing.

    Parameters
    ----------
    rank : int, default 4
        The rank of the signal, below both sides of the matrix. A matrix too small for 4 gets the
        highest rank that it can hold, with a warning; any other rank that is too high is refused.
    method : str, default "pmoep"
        "pmoep", "pmog" (Gaussians only), or a comparator: "mog", "svd", "regl1alm", "cwm" or "dw".
    solver : {"irls", "alm"}, optional
        The factor update: reweighted least squares, or the paper's Algorithm 1. By default "irls",
        and "alm" with `paper` or a shape above 2.
    shapes : sequence of float, optional
        The candidate shapes p, from 0.1 to 8 (1 is Laplace, 2 Gaussian). Their number is K_start.
        By default four components choose their own.
    penalty, penalties : float or sequence of float, optional
        Two names for lambda, or for its candidates, among which BIC chooses. A larger one keeps
        fewer components.
    per_column : bool, default False
        Give each column its own scale and mixture.
    center : bool, default False
        Learn an offset for each column, beside the rank.
    paper : bool, default False
        The model as published. Like the comparators it ignores `per_column` and `center`.
    sampling : bool, default True
        Go on from EM to the posterior mean, where rows or columns have few entries. That can halve
        the error, and takes many times as long. It is only for "pmoep" with "irls", and
        `paper` and `per_column` switch it off; see `sampled_`.
    init : {"svd", "random"}, default "svd"
        The first start. The others are random.
    starts : int, default 1
        The number of starts, of which the best is kept.
    max_iter : int, optional
        The most iterations in each stage of the fit.
    tol : float, optional
        A stage ends when its objective gains less than this for each entry.
    threads : int, optional
        By default all usable cores. It does not change the result.
    random_state : int, Generator or RandomState, optional
        The seed. None is 0, so a fit always repeats.

    Attributes
    ----------
    components_ : ndarray, (rank, columns)
        The basis. A restored row is ``coefficients @ components_ + mean_``.
    mean_ : ndarray, (columns,)
    mixture_ : list of dict
        One entry, or one for each column, with the lists "p", "pi" and "eta" in X's units.
    k_final_ : int
        The number of components kept.
    lambda_ : float or None
        The penalty chosen. A comparator has none.
    bic_path_ : list of dict
        Each candidate's "lambda", "bic" and "K".
    objectives_ : list of float
        The objective after each iteration of the last stage of EM.
    n_iter_ : int
    converged_ : bool
        False if the fit stalled or reached `max_iter`.
    sampled_ : bool
        Whether sampling went on from EM.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only if X was a data frame with named columns.

    See Also
    --------
    PMoEPMRF : The same, for noise that comes in patches.

    References
    ----------
    .. [1] X. Cao, Q. Zhao, D. Meng, Y. Chen and Z. Xu, "Low-rank Matrix Factorization under
       General Mixture Noise Distributions".

    Examples
    --------
    A tenth of the entries are outliers, and a tenth are missing.

    >>> import numpy as np
    >>> from moepcli import PMoEP
    >>> rng = np.random.default_rng(0)
    >>> truth = rng.normal(size=(60, 2)) @ rng.normal(size=(2, 20))
    >>> data = truth + rng.normal(size=truth.shape) * np.where(rng.random((60, 20)) < 0.1, 5, 0.01)
    >>> data[rng.random(data.shape) < 0.1] = np.nan
    >>> model = PMoEP(rank=2)
    >>> restored = model.inverse_transform(model.fit_transform(data))
    >>> bool(np.abs(restored - truth).max() < 0.05)
    True
    >>> [round(share, 1) for share in model.mixture_[0]["pi"]]
    [0.9, 0.1]
    """

    method: str
    sampling: bool = True  # also for a model pickled before it was a parameter

    def __init__(
        self,
        rank: int = _DEFAULT_RANK,
        *,
        method: str = "pmoep",
        solver: str | None = None,
        shapes: Sequence[float] | None = None,
        penalty: float | Sequence[float] | None = None,
        penalties: float | Sequence[float] | None = None,
        per_column: bool = False,
        center: bool = False,
        paper: bool = False,
        sampling: bool = True,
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
        is_default = options.method == "pmoep" and not (options.paper or needs_alm(options))
        samples = self.sampling and is_default and not layout.per_column
        refined = refine(data, fit, options) if samples else fit
        self.sampled_ = refined is not fit
        return refined


class PMoEPMRF(_Factorization):
    """PMoEP in which neighbouring entries tend to share a noise component.

    Each column of X is a picture, and its rows are the pixels in C order. A Markov random field
    multiplies a component's probability by ``exp(tau * its share of the neighbours)``, Eq. (39).
    A row's coefficients therefore depend on the rows around it.

    Parameters
    ----------
    rank : int, default 4
        The rank of the signal.
    image_shape : tuple of int, optional
        (rows, cols[, channels]) of the picture. By default the rows form a chain.
    coupling : float, optional
        tau. A larger one gives smoother labels. By default 1, and 10 with `paper`.
    join_columns : bool, default False
        Also join each entry to those in the adjacent columns, as frames in time.
    solver, shapes, penalty, penalties, per_column, center, paper : optional
        The model, as in `PMoEP`.
    init, starts, max_iter, tol, threads, random_state : optional
        The search, as in `PMoEP`.

    Attributes
    ----------
    components_, mean_, mixture_, k_final_, lambda_, bic_path_, objectives_, n_iter_, converged_
        As in `PMoEP`.

    References
    ----------
    .. [1] X. Cao, Q. Zhao, D. Meng, Y. Chen and Z. Xu, "Low-rank Matrix Factorization under
       General Mixture Noise Distributions", Section IV.

    Examples
    --------
    Ten pictures of 16 x 16 pixels, of which the first has a noisy patch.

    >>> import numpy as np
    >>> from moepcli import PMoEPMRF
    >>> rng = np.random.default_rng(0)
    >>> patch = np.zeros((16, 16, 10), bool)
    >>> patch[4:12, 4:12, 0] = True
    >>> pictures = rng.normal(size=(16, 16, 1)) + rng.normal(0, np.where(patch, 1, 0.01))
    >>> data = pictures.reshape(-1, 10)
    >>> labels = PMoEPMRF(rank=1, image_shape=(16, 16)).fit(data).noise_labels(data)
    >>> bool(np.mean((labels > 1) == patch.reshape(-1, 10)) > 0.99)
    True
    """

    image_shape: Sequence[int] | None
    coupling: float | None
    join_columns: bool

    def __init__(
        self,
        rank: int = _DEFAULT_RANK,
        *,
        image_shape: Sequence[int] | None = None,
        coupling: float | None = None,
        join_columns: bool = False,
        solver: str | None = None,
        shapes: Sequence[float] | None = None,
        penalty: float | Sequence[float] | None = None,
        penalties: float | Sequence[float] | None = None,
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
        return replace(super()._options(), method="pmoep-mrf", coupling=self.coupling)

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
        mixtures = self._model.mixtures
        # One component leaves the field nothing to choose, and its steps are least squares.
        if mixtures.k_final == 1 or mixtures.shapes.max() > 2:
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
