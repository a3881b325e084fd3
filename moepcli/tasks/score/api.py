"""`score`: arrays in, measures out."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from moepcli.arrays import Array, shape_text
from moepcli.errors import InputError
from moepcli.options import check_choice
from moepcli.tasks.pixel_mask import as_pixel_mask
from moepcli.tasks.score.cubes import CubeScores, ScoredCube, score_cube
from moepcli.tasks.score.labelled import is_labelled, lined_up
from moepcli.tasks.score.masks import look_like_masks, score_masks
from moepcli.tasks.score.pictures import score_pictures, usual_peak


def score(
    result: Any,
    truth: Any,
    *,
    kind: str = "auto",
    peak: float | None = None,
    mask: ArrayLike | None = None,
) -> Any:
    """Measure a cube, a set of masks or a set of pictures against its truth.

    Parameters
    ----------
    result, truth : array_like
        Of one shape: a cube as rows x cols x bands; masks or pictures as images x rows x cols,
        with an optional last axis of colour; or one of those as rows x cols. What is NaN or
        masked in the truth is not scored. True masks are boolean, 0 and 1, or CDnet's labels: 255
        moving, 0 static, 50 shadow (counted as static), and 85 and 170 not scored.
        A cube may be anything that `denoise_hsi` takes or returns. DataArrays are lined up by
        their dimensions' names and coordinates, and bands by their wavelengths.
    kind : {"auto", "cube", "masks", "pictures"}
        "auto" takes arrays of labels for masks, other arrays of three axes for cubes, and the rest
        for pictures. So a stack of grey pictures needs "pictures", and a plain table "cube".
    peak : float, optional
        The range of values in PSNR and SSIM. By default it is each true band's own range for a
        cube, 255 for 8-bit pictures, and the range of the whole truth for other pictures.
    mask : array_like, optional
        Rows x cols, nonzero where pixels count.

    Returns
    -------
    scores
        An object with `kind`, a list of `warnings`, and the measures of its kind. One that is not
        defined, such as the precision of empty masks, is NaN.

        - cube: `mpsnr` (dB) and `ssim`, the means of `band_psnr` and `band_ssim`; the mean
          `spectral_angle` (degrees); `ergas`; `rmse`; `mae`; and `skipped_bands`, which are
          missing or constant in the truth.
        - masks: `precision`, `recall`, `f_measure` and `specificity`, from `true_positives`,
          `false_positives`, `false_negatives` and `true_negatives` summed over all images.
        - pictures: `psnr` (dB) and `ssim`, the means of `picture_psnr` and `picture_ssim`;
          `rmse`; `mae`; and `peak`.

    Raises
    ------
    InputError
        If the shapes differ, or there is nothing to score.

    References
    ----------
    .. [1] Wang, Bovik, Sheikh and Simoncelli, "Image quality assessment: from error visibility to
           structural similarity", IEEE Trans. Image Processing 13(4), 2004.
    .. [2] Goyette, Jodoin, Porikli, Konrad and Ishwar, "changedetection.net: a new change
           detection benchmark dataset", CVPR Workshops, 2012.

    Examples
    --------
    >>> import numpy as np
    >>> from moepcli import score
    >>> truth = np.random.default_rng(0).random((20, 20, 8))
    >>> round(score(truth + 0.01, truth, peak=1).mpsnr, 1)
    40.0
    >>> score([[1, 1, 0, 1]], [[255, 0, 255, 170]]).f_measure
    0.5
    """
    check_settings(kind, peak)
    if hasattr(result, "restored") and not is_labelled(result):  # what a task returns
        of_faces = hasattr(result, "misalignment")
        kind = kind if kind != "auto" else "pictures" if of_faces else "cube"
        result = result.restored
    result = lined_up(result, truth)
    truth = truth if is_labelled(truth) else lined_up(truth, result)
    mask = lined_up(mask, truth) if is_labelled(mask) else mask
    if kind == "cube" or (kind == "auto" and _are_cubes(result, truth)):
        return _score_cubes(result, truth, peak, mask)
    results, truths = _numbers(result, "the result"), _numbers(truth, "the truth")
    _require_one_shape(results, truths)
    if kind == "auto":
        kind = "masks" if _are_masks(results, truths) else "pictures"
    results, truths = _as_images(results), _as_images(truths)
    pairs, counted = zip(results, truths, strict=True), as_pixel_mask(mask, truths.shape[1:3])
    if kind == "masks":
        return score_masks(pairs, counted)
    return score_pictures(pairs, peak or usual_peak(truths.dtype, truths, counted), counted)


def check_settings(kind: str, peak: float | None) -> None:
    check_choice("kind", kind, ("auto", "cube", "masks", "pictures"))
    if peak is not None and not 0 < peak < math.inf:
        raise InputError(f"the peak must be a number above 0, not {peak}")


def _are_cubes(result: Any, truth: Any) -> bool:
    """Whether they have three axes and are no labels."""
    if any(map(_holds_spectra, (result, truth))):
        return True
    results, truths = _numbers(result, "the result"), _numbers(truth, "the truth")
    return truths.ndim == 3 and not (results.shape == truths.shape and _are_masks(results, truths))


def _holds_spectra(side: Any) -> bool:
    """Whether it is an image of `spectral`'s, a DataFrame, or a 2-D DataArray of spectra."""
    if is_labelled(side):
        from moepcli.tasks.hsi.foreign import as_cube

        return side.ndim == 2 and as_cube(side, table=True).wavelengths is not None
    return hasattr(side, "read_subregion") or hasattr(side, "columns")


def _are_masks(results: Array, truths: Array) -> bool:
    return look_like_masks(zip(_as_images(results), _as_images(truths), strict=True))


def _score_cubes(result: Any, truth: Any, peak: float | None, mask: ArrayLike | None) -> CubeScores:
    from moepcli.tasks.hsi.foreign import as_cube  # its package loads numba, which files need not

    result, truth = (as_cube(side, table=_is_table(side)) for side in (result, truth))
    results, truths = _numbers(result.values, "the result"), _numbers(truth.values, "the truth")
    _require_one_shape(results, truths)
    return score_cube(
        ScoredCube(lambda start, stop: results[start:stop], result.wavelengths, result.bad_bands),
        ScoredCube(lambda start, stop: truths[start:stop], truth.wavelengths, truth.bad_bands),
        truths.shape,
        peak=peak,
        mask=as_pixel_mask(mask, truths.shape[:2]),
    )


def _is_table(side: Any) -> bool:
    return len(side.shape if hasattr(side, "shape") else _numbers(side, "a cube").shape) == 2


def _require_one_shape(results: Array, truths: Array) -> None:
    if results.shape != truths.shape:
        raise InputError(
            f"the result is {shape_text(results.shape)} but the truth is "
            f"{shape_text(truths.shape)}; they need one shape"
        )


def _numbers(values: ArrayLike, name: str) -> Array:
    try:
        # numpy alone would drop the mask of a dask array.
        array = np.asanyarray(values.compute() if hasattr(values, "compute") else values)
    except TypeError as error:
        raise InputError(f"{name} is no array; of a Dataset, give one variable") from error
    except ValueError as error:
        raise InputError(f"{name} is no array: its parts differ in shape") from error
    if array.dtype.kind not in "biuf" or not array.size or not 2 <= array.ndim <= 4:
        raise InputError(f"{name} must be an array of real numbers with 2 to 4 axes, and not empty")
    if np.ma.is_masked(array):
        return np.asarray(np.ma.filled(array.astype(float), np.nan))
    return np.asarray(array)


def _as_images(array: Array) -> Array:
    """Images x rows x cols x channels."""
    stack = array[None] if array.ndim == 2 else array
    return stack[..., None] if stack.ndim == 3 else stack
