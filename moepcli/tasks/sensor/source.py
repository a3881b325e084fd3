"""A cube as the fit sees it: calibrated, with its known variances and its map of detectors."""

import numpy as np

from moepcli.arrays import Array, Floats, Integers, shape_text
from moepcli.errors import InputError
from moepcli.tasks.sensor.references import Calibration
from moepcli.tasks.sensor.rows import Rows, SameRows, Scan

_MOST_DETECTORS = 1 << 24


class SensorSource:
    """`variance` is given in the scan's units, and is handed on in the calibrated ones."""

    def __init__(
        self,
        scan: Scan,
        calibration: Calibration | None = None,
        variance: Rows | None = None,
        detectors: Integers | None = None,
    ) -> None:
        self._scan, self.shape, self.calibration = scan, scan.shape, calibration
        self.variance = variance and _Variance(variance, calibration)
        self.detectors = detectors

    def read(self, start: int, stop: int) -> Floats:
        rows = self._scan.read(start, stop)
        return self.calibration.apply(rows, start) if self.calibration else rows


class _Variance:
    def __init__(self, given: Rows, calibration: Calibration | None) -> None:
        self._given, self._calibration = given, calibration

    def read(self, start: int, stop: int) -> Floats:
        values = self._given.read(start, stop)
        values = np.where(values > 0, values, np.nan)
        return (
            values / self._calibration.response(start, stop) ** 2 if self._calibration else values
        )


def band_variances(values: Array, bands: int) -> Rows:
    if values.size != bands or values.dtype.kind not in "iuf":
        raise InputError(
            f"the variance has {shape_text(values.shape)} values; give one for each of the {bands} "
            "bands, or a cube of the input's shape"
        )
    values = np.ma.filled(values.astype(np.float64), np.nan).ravel()
    if (values < 0).any() or not (values > 0).any():
        raise InputError("the variances must be above 0; give NaN for one that is not known")
    return SameRows(np.where(np.isinf(values), np.nan, values))


def check_variances(given: Scan, shape: tuple[int, int, int]) -> Rows:
    if given.shape[:2] == (1, 1):
        return band_variances(given.read(0, 1), shape[2])
    if given.shape != shape:
        raise InputError(
            f"the variance is {shape_text(given.shape)} and the input {shape_text(shape)} "
            "(rows x cols x bands); give a cube of the input's shape, or one value a band"
        )
    return given


def detector_map(picture: Array, shape: tuple[int, ...], *, is_lookup: bool = False) -> Integers:
    """Each pixel's element, or -1, from a picture of them or from a look-up table's samples.

    A table counts from 1, has 0 where nothing was seen, and negates what it filled from nearby.
    """
    if picture.ndim == 3 and picture.shape[2] <= 2:
        picture, is_lookup = picture[..., 0], is_lookup or picture.shape[2] == 2
    if picture.shape != shape[:2] or picture.dtype.kind not in "iuf":
        raise InputError(
            f"the detectors are {shape_text(picture.shape)} and the input has "
            f"{shape_text(shape[:2])} pixels; give one whole number for each, on the input's grid"
        )
    values = np.ma.filled(picture.astype(np.float64), np.nan)
    values = np.nan_to_num(abs(values) - 1 if is_lookup else values, nan=-1)
    if (values % 1).any() or values.max() > _MOST_DETECTORS:
        raise InputError(
            f"the detectors must be whole numbers up to {_MOST_DETECTORS:,}, "
            "and negative or missing where no element saw the pixel"
        )
    if values.max() < 0:
        raise InputError("no pixel has a detector; give whole numbers from 0")
    return np.maximum(values, -1).astype(np.int32)
