"""`denoise_hsi`: the whole restoration of a cube in memory or in a dask array."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from moepcli.arrays import Array, Floats, Mask, shape_text
from moepcli.cube_options import CubeOptions, CubeSolverOptions
from moepcli.errors import InputError
from moepcli.options import whole
from moepcli.runtime.progress import no_progress
from moepcli.runtime.threads import parallel_map, using_threads
from moepcli.tasks.hsi.apply.restore import Plan, restore_strip
from moepcli.tasks.hsi.apply.tally import Tally
from moepcli.tasks.hsi.budget import strip_memory
from moepcli.tasks.hsi.foreign import GivenCube, as_cube, forget_units
from moepcli.tasks.hsi.lazy import DaskSource, audit_some, restore_lazily
from moepcli.tasks.hsi.model import CubeModel
from moepcli.tasks.hsi.pipeline import plan_by_fitting, plan_with_model
from moepcli.tasks.hsi.source import ArraySource
from moepcli.tasks.hsi.summary import summarise
from moepcli.tasks.keywords import solver_keywords
from moepcli.tasks.sensor.references import Calibration
from moepcli.tasks.sensor.source import SensorSource, check_variances, detector_map

_STRIP_MEMORY = 1 << 30


@dataclass(frozen=True)
class CubeResult:
    """What `denoise_hsi` returns. Cubes are DataArrays or DataFrames if the input was one.

    Attributes
    ----------
    restored, noise : ndarray
        Shaped like the input, to which they add up, and in its units; with `white`, in reflectance.
    components : ndarray of uint8
        Each value's most probable noise component, from 1 for the narrowest. 255 marks a stuck
        value that was refilled, and 0 one that is missing or was left as it is.
    summary : dict
        The fit, the kinds of noise, the audit and the `warnings`, as in summary.json.
    model : CubeModel
        Give it to `denoise_hsi` with another cube of the same sensor.
    coefficients : ndarray
        Rows x cols x rank denoised images, strongest first, in deviations of the noise they had.
    basis : ndarray
        Their rank x bands spectra. ``coefficients @ basis + mean`` is the low-rank part of
        `restored`.
    mean : ndarray
        One value for each band; 0, as in `basis`, for a band that was left as it is.
    uncertainty : ndarray or None
        With ``uncertainty=True``: each restored value's standard error.
    wavelengths : ndarray or None
        Those of a `spectral` image or a DataArray.
    finds : list of dict
        The row, col, band, extent, flux and significance of each feature that the audit gave back.
    """

    restored: Any
    noise: Any
    components: Any
    summary: dict[str, Any]
    model: CubeModel
    coefficients: Any
    basis: Floats
    mean: Floats
    uncertainty: Any = None
    wavelengths: Floats | None = None
    finds: list[dict[str, Any]] = field(default_factory=list)


def denoise_hsi(
    cube: ArrayLike,
    *,
    table: bool = False,
    rank: int | None = None,
    method: str = "pmoep",
    noise_model: str = "per-band",
    stripes: str | float = "auto",
    spatial: str = "auto",
    stuck: str = "auto",
    saturation: float | None = None,
    keep: str | Collection[str] = (),
    keep_noise: float = 0.0,
    bad_bands: ArrayLike = (),
    dark: ArrayLike | None = None,
    white: ArrayLike | None = None,
    variance: ArrayLike | None = None,
    detectors: ArrayLike | None = None,
    uncertainty: bool = False,
    lazy: bool = False,
    memory: int | None = None,
    model: CubeModel | None = None,
    solver: str | None = None,
    shapes: Sequence[float] | None = None,
    penalty: float | Sequence[float] | None = None,
    penalties: float | Sequence[float] | None = None,
    coupling: float | None = None,
    paper: bool = False,
    init: str = "svd",
    starts: int = 1,
    max_iter: int | None = None,
    tol: float | None = None,
    random_state: int = 0,
    seed: int | None = None,
    threads: int | None = None,
) -> CubeResult:
    """Remove random noise, impulses, stripes and dead lines from a spectral cube.

    Band j of pixel i is modelled as ``mean_j + u_i . v_j + e_ij``. Each band's noise e is a mixture
    of exponential power densities, learned with the factors by penalised EM [1]_. The images of
    the coefficients u are then denoised in space. No option is needed.

    Parameters
    ----------
    cube : array_like, spectral image or xarray.DataArray
        Rows x cols x bands, in any real dtype and units. NaN and masked entries are missing. A
        DataArray may have its bands on any dimension that is named as such. A DataFrame is a
        `table`.
    table : bool, default False
        `cube` is 2-D, with one spectrum a row in no order, and gets no spatial stage.
    rank : int, optional
        The number of spectra. By default, as many as stand above the noise.
    method : {"pmoep", "pmoep-mrf", "pmog", "mog", "svd", "mnf", "regl1alm", "cwm", "dw"}
        The last six are comparators, which run with none of our additions. "mnf" is [2]_.
    noise_model : {"per-band", "shared"}
        A mixture for each band, or one for all.
    stripes : {"auto", "columns", "rows", "off"} or float
        The direction of the stripes; a number is in degrees from the columns.
    spatial : {"auto", "off"}
        "off" skips the spatial stage: faster, but noisier.
    stuck : {"auto", "off"}
        Whether values that a band repeats may be taken as faults and refilled.
    saturation : float, optional
        The level from which values are clipped. By default it is found from the data.
    keep : {"outliers", "gaps"}, or both
        "outliers" removes dense noise and stripes only. With "gaps", what is missing stays so.
    keep_noise : float, default 0
        The share of the dense noise to leave in `restored`, so that its covariance can be inverted.
    bad_bands : array_like, optional
        Indices, or a mask, of bands to leave as they are.
    dark, white : array_like, optional
        Reference scans of lines x cols x bands, one line, or one spectrum. The cube is calibrated
        to reflectance before the fit.
    variance : array_like, optional
        Known noise variances in the cube's units squared: of its shape, or one for each band.
    detectors : array_like of int, optional
        Rows x cols: the element that saw each pixel, or -1. Rows x cols x 2 is a look-up table.
    uncertainty : bool, default False
        Also compute each restored value's standard error.
    lazy : bool, default False
        Fit now, on a sample, and return dask arrays that restore a strip when it is computed.
        The summary's audit and `finds` then cover only its `audited_rows`.
    memory : int, optional
        A budget in bytes, as `--memory`. Without `lazy`, the input and the results come on top.
    model : CubeModel, optional
        An earlier result's `model`, to apply instead of fitting.
    solver : {"irls", "alm"}, optional
        The factor update: reweighted least squares by default, or the paper's Algorithm 1.
    shapes : sequence of float, optional
        The exponents p with which each mixture starts: 1 is Laplace, 2 Gaussian.
    penalty, penalties : float or sequence of float, optional
        Two names for lambda, or for the candidates among which BIC chooses. A larger one keeps
        fewer components.
    coupling : float, optional
        tau, the pull between neighbours' labels under "pmoep-mrf".
    paper : bool, default False
        Fit the model as published, with none of our additions.
    init : {"svd", "random"}
        How the first start is made.
    starts : int, default 1
        Keep the best of this many starts.
    max_iter : int, optional
        The most iterations of the last stage.
    tol : float, optional
        Stop when the objective gains less than this for each observed value.
    random_state, seed : int, default 0
        Two names for the seed.
    threads : int, optional
        By default, all usable cores.

    Returns
    -------
    CubeResult
        With `restored`, `noise`, `components`, `summary`, `model`, `coefficients` and `basis`.

    Raises
    ------
    InputError
        If the cube is too small, holds nothing, or does not match the model.

    References
    ----------
    .. [1] Cao, Zhao, Meng, Chen and Xu, "Low-rank matrix factorization under general mixture
           noise distributions".
    .. [2] Green, Berman, Switzer and Craig, "A transformation for ordering multispectral data in
           terms of image quality with implications for noise removal", IEEE TGRS 26(1), 1988.

    Examples
    --------
    >>> import numpy as np
    >>> from moepcli import denoise_hsi
    >>> rng = np.random.default_rng(0)
    >>> clean = rng.random((40, 40, 3)) @ rng.random((3, 50))
    >>> noisy = clean + rng.normal(0, 0.05, clean.shape)
    >>> noisy[:, 7, 20] = 0  # a dead column
    >>> result = denoise_hsi(noisy)
    >>> result.summary["rank"], result.summary["bands"]["dead_columns"][20]
    (3, [7])
    >>> bool(np.std(result.restored - clean) < 0.02)
    True
    """
    fitting = CubeSolverOptions(
        rank=rank,
        method=method,
        solver=solver,
        coupling=coupling,
        paper=paper,
        max_iter=max_iter,
        tol=tol,
        starts=starts,
        init=init,
        **solver_keywords(shapes, penalty, penalties, random_state, seed),
    )
    if not isinstance(model, CubeModel | None):
        raise InputError("model must be the `model` of an earlier result of denoise_hsi")
    kept = frozenset(keep.split(",") if isinstance(keep, str) else keep)
    options = CubeOptions(noise_model, stripes, spatial, stuck, saturation, kept, keep_noise)
    given, warnings = as_cube(cube, lazy=lazy, table=table), list[str]()
    if given.is_table:
        options = options.for_table(method, warnings)
    scan = _source_of(given.values)
    bad = _as_mask(bad_bands, scan.shape[2])
    if given.bad_bands is not None and len(given.bad_bands) == len(bad):
        bad |= given.bad_bands
    with using_threads(threads):
        budget = _STRIP_MEMORY if memory is None else strip_memory(whole("memory", memory))
        source = _with_sensor(scan, given, (dark, white), variance, detectors, saturation, lazy)
        if source.calibration:  # it has used up the level, which is one of raw counts
            options = replace(options, saturation=None)
        if model is None:
            plan = plan_by_fitting(source, bad, fitting, options, no_progress)
        else:
            plan = plan_with_model(source, bad, model, options, no_progress)
        outputs = _outputs(scan.shape, scan.dtype, len(plan.model.spectra), uncertainty)
        strips = plan.strips(source.shape, budget)
        if lazy:
            summary = audit_some(source, plan, strips, fixed_rank=rank is not None)
            cubes = restore_lazily(source, plan, strips, outputs)
        else:
            cubes, tallies = _restore(source, plan, strips, outputs)
            summary = summarise(plan, tallies, fixed_rank=rank is not None)
    if source.calibration:
        summary["sensor"] = {"files": {}, "calibration": source.calibration.summary()}
        warnings += source.calibration.warnings
    summary["warnings"] = [*warnings, *summary["warnings"]]
    cubes = {name: given.dress(values, name) for name, values in cubes.items()}
    for dressed in cubes.values() if source.calibration else ():
        forget_units(dressed)
    return CubeResult(
        finds=summary.pop("finds", []),
        summary=summary,
        model=plan.model,
        basis=plan.model.spectra,
        mean=np.array(plan.model.bands.per_band(plan.model.low_rank.mean.tolist(), 0.0)),
        wavelengths=given.wavelengths,
        **cubes,
    )


def _source_of(values: Any) -> ArraySource | DaskSource:
    return ArraySource(values) if isinstance(values, np.ndarray) else DaskSource(values)


def _with_sensor(
    scan: ArraySource | DaskSource,
    given: GivenCube,
    references: tuple[ArrayLike | None, ArrayLike | None],
    variance: ArrayLike | None,
    detectors: ArrayLike | None,
    saturation: float | None,
    lazy: bool,
) -> SensorSource:
    def as_scan(name: str, array: ArrayLike) -> ArraySource | DaskSource:
        values = given.beside(array, lazy=lazy)
        if not (0 < values.ndim <= 3 and values.size and values.dtype.kind in "iuf"):
            raise InputError(
                f"{name} must be an array of real numbers with the cube's bands last, "
                f"not {shape_text(values.shape)} of {values.dtype}"
            )
        if values.ndim == 2 and given.is_table:
            values = values[:, None]
        return _source_of(values[(None,) * (3 - values.ndim)])

    dark, white = (
        None if array is None else as_scan(name, array)
        for name, array in zip(("dark", "white"), references, strict=True)
    )
    if detectors is not None and given.is_table:
        raise InputError("a table has no pixels; leave out detectors")
    return SensorSource(
        scan,
        Calibration(scan, dark, white, saturation) if dark or white else None,
        None if variance is None else check_variances(as_scan("variance", variance), scan.shape),
        None if detectors is None else detector_map(given.beside(detectors), scan.shape),
    )


def _outputs(
    shape: tuple[int, int, int], dtype: np.dtype[Any], rank: int, uncertainty: bool
) -> dict[str, Array]:
    """Each result as an array of no rows."""
    names = ("restored", "noise", *["uncertainty"] * uncertainty)
    return {name: np.empty((0, *shape[1:]), dtype) for name in names} | {
        "components": np.empty((0, *shape[1:]), np.uint8),
        "coefficients": np.empty((0, shape[1], rank), np.float32),
    }


def _restore(
    source: SensorSource, plan: Plan, strips: list[slice], outputs: dict[str, Array]
) -> tuple[dict[str, Array], list[Tally]]:
    cubes = {
        name: np.empty((source.shape[0], *empty.shape[1:]), empty.dtype)
        for name, empty in outputs.items()
    }

    def fill(rows: slice) -> Tally:
        strip = restore_strip(source, plan, rows, cubes)
        for name, values in cubes.items():
            values[rows] = getattr(strip, name)
        return strip.tally

    return cubes, parallel_map(fill, strips)


def _as_mask(bands: ArrayLike, count: int) -> Mask:
    mask, chosen = np.zeros(count, bool), np.asarray(bands)
    try:
        mask[chosen if chosen.size else []] = True
    except IndexError:
        raise InputError(f"bad_bands must be indices below {count}, or a mask that long") from None
    return mask
