"""Between stored values and floats with NaN for what is missing, in both directions."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from moepcli.arrays import Array, Floats
from moepcli.io.cube.metadata import Metadata
from moepcli.io.cube.strips import copy_rows

# GDAL takes a float within a few units in the last place of the fill value for the fill value.
_CLEARANCE = 1e-6


def working_dtype(stored: np.dtype[Any]) -> np.dtype[Any]:
    """float32 where that holds every stored value exactly, else float64."""
    return np.dtype(np.float32 if np.can_cast(stored, np.float32) else np.float64)


def as_stored(value: float | None, dtype: np.dtype[Any]) -> Any:
    """`value` as a scalar of `dtype`, or None where no entry of that dtype can mean it."""
    if value is None:
        return None
    if dtype.kind != "f":
        limits = np.iinfo(dtype)
        whole = math.isfinite(value) and value == int(value)
        return dtype.type(int(value)) if whole and limits.min <= value <= limits.max else None
    with np.errstate(over="ignore"):
        stored = dtype.type(value)
    return None if math.isfinite(value) and np.isinf(stored) else stored


def decode(stored: Array, metadata: Metadata) -> Floats:
    """C-ordered floats with NaN where missing. A writeable `stored` may be reused for them."""
    dtype = working_dtype(stored.dtype)
    values = stored
    if not (stored.dtype == dtype and stored.flags.c_contiguous and stored.flags.writeable):
        values = np.empty(stored.shape, dtype)
        with np.errstate(invalid="ignore"):  # signalling NaNs
            copy_rows(values, stored)
    # Only 64-bit integers change on the way to floats; the rest compare faster in their new order.
    exact = stored if stored.dtype.kind != "f" and stored.itemsize == 8 else values
    tests = [exact == fill for fill in _stored_fills(metadata, stored.dtype)]
    if stored.dtype.kind == "f":
        tests.append(np.isinf(values))
    if metadata.valid_range:
        low, high = (_bound(bound, stored.dtype) for bound in metadata.valid_range)
        tests.append((values < low) | (values > high))
    for missing in tests:
        if missing.any():
            np.copyto(values, np.nan, where=missing)
    return values


def _stored_fills(metadata: Metadata, dtype: np.dtype[Any]) -> set[Any]:
    fills = [fill for fill in (metadata.nodata, *metadata.other_fills) if fill is not None]
    if dtype.kind == "f":
        # Headers round the largest float, a common fill value, to as few as six digits.
        largest = float(np.finfo(dtype).max)
        fills += [math.copysign(largest, x) for x in fills if abs(abs(x) / largest - 1) < 1e-5]
    return {as_stored(fill, dtype) for fill in fills if math.isfinite(fill)} - {None}


def _bound(bound: float, dtype: np.dtype[Any]) -> np.float64:
    rounded = as_stored(bound, dtype)
    return np.float64(bound if rounded is None else rounded)


@dataclass(frozen=True)
class Encoding:
    """How floats become stored values. With `reserved`, only missing entries get `fill`."""

    dtype: np.dtype[Any]
    fill: float | None = None
    reserved: bool = True

    @classmethod
    def choose(cls, dtype: np.dtype[Any], metadata: Metadata) -> "Encoding":
        """Keep the input's fill value where `dtype` holds it; pick one only where one is needed."""
        fill = as_stored(metadata.nodata, dtype)
        if fill is not None:
            return cls(dtype, fill.item())
        if dtype.kind == "f":
            return cls(dtype, math.nan if metadata.masked or metadata.nodata is not None else None)
        if metadata.masked or metadata.other_fills or metadata.valid_range:
            limits = np.iinfo(dtype)
            fills = (as_stored(fill, dtype) for fill in metadata.other_fills)
            usable = (fill.item() for fill in fills if fill is not None)
            return cls(dtype, next(usable, limits.min or limits.max))
        return cls(dtype)

    def encode(self, values: Array) -> Array:
        """Round, clip and fill. `values` is left as it is, and returned if nothing is to do."""
        stored = values if values.dtype == self.dtype else self._cast(values)
        if self.fill is None or math.isnan(self.fill):
            return stored
        fill = self.dtype.type(self.fill)
        missing, clashing = np.isnan(values), self._clashing(stored, fill)
        if not (missing.any() or clashing.any()):
            return stored
        stored = stored.copy() if stored is values else stored
        stored[clashing] = self._beside_fill(values[clashing])
        np.copyto(stored, fill, where=missing)
        return stored

    def _cast(self, values: Array) -> Array:
        if self.dtype == np.float16:
            values = values.clip(np.finfo(np.float16).min, np.finfo(np.float16).max)
        if self.dtype.kind == "f":
            with np.errstate(over="ignore"):
                return values.astype(self.dtype)
        limits = np.iinfo(self.dtype)
        highest = math.nextafter(limits.max, 0) if self.dtype.itemsize == 8 else limits.max
        rounded = np.rint(values, dtype=np.result_type(values, working_dtype(self.dtype)))
        np.clip(rounded, limits.min, highest, out=rounded)
        return np.asarray(np.nan_to_num(rounded, copy=False).astype(self.dtype))

    def _clashing(self, stored: Array, fill: Any) -> Array:
        if not self.reserved or np.isinf(fill):
            return np.zeros(stored.shape, bool)
        if self.dtype.kind != "f":
            return np.asarray(stored == fill)
        below, above = self._neighbours()
        return np.asarray((stored > below) & (stored < above))

    def _beside_fill(self, values: Array) -> Array:
        """For each value, the nearer of the fill value's neighbours that the dtype holds."""
        below, above = self._neighbours()
        below = below if below is not None and np.isfinite(below) else above
        above = above if above is not None and np.isfinite(above) else below
        return np.asarray(np.where(values < self.fill, below, above))

    def _neighbours(self) -> tuple[Any, Any]:
        assert self.fill is not None
        if self.dtype.kind != "f":
            return as_stored(self.fill - 1, self.dtype), as_stored(self.fill + 1, self.dtype)
        limits = np.finfo(self.dtype)
        gap = max(abs(self.fill) * max(_CLEARANCE, float(limits.eps)), float(limits.tiny))
        with np.errstate(over="ignore"):
            return self.dtype.type(self.fill - gap), self.dtype.type(self.fill + gap)
