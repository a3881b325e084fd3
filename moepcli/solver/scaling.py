"""Bringing data of any units to the solver's, so that no result depends on them."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import DTypeLike

from moepcli.arrays import Array, Floats
from moepcli.runtime.kernels import kernel
from moepcli.storage import stored

_LIMIT = 2.0**20  # beyond it a value is an outlier whatever its size, and its square stays in range
_ROWS_FOR_SCALE = 4096


@dataclass(frozen=True)
class Scaling:
    """The solver sees `(data - center) / scale`. Both have one value for each column."""

    center: Floats = stored("center", band_axis=0)
    scale: Floats = stored("scale", band_axis=0)

    @classmethod
    def estimate(cls, data: Floats, *, per_column: bool, centered: bool) -> Self:
        """Take medians, so that outliers set neither. A shared mixture needs a shared scale."""
        sample = data[:: -(-len(data) // _ROWS_FOR_SCALE)].astype(np.float64)
        center = column_quantile(sample, 0.5, 0.0) if centered else np.zeros(data.shape[1])
        sizes = np.abs(sample - center)
        sizes[sizes == 0] = np.nan
        shared = float(column_quantile(sizes.reshape(-1, 1), 0.5, 1.0)[0])
        scale = column_quantile(sizes, 0.5, shared) if per_column else shared
        return cls(center, np.ones_like(center) * scale)

    def apply(self, data: Floats, dtype: DTypeLike) -> Floats:
        scaled = np.empty(data.shape, dtype)
        _standardise(np.ascontiguousarray(data), self.center, 1 / self.scale, scaled)
        return scaled


def column_quantile(data: Floats, level: float, default: float) -> Floats:
    """A quantile of each column's values that are not NaN; `default` for a column with none."""
    ordered = np.sort(np.ascontiguousarray(data.T), axis=1)
    counts = np.count_nonzero(~np.isnan(ordered), axis=1)
    place = np.maximum(counts - 1, 0) * level
    low, high = (
        ordered[np.arange(len(ordered)), index.astype(int)].astype(np.float64)
        for index in (np.floor(place), np.ceil(place))
    )
    return np.where(counts > 0, low + (high - low) * (place % 1), default)


@kernel
def _standardise(data: Array, center: Floats, gain: Floats, scaled: Floats) -> None:
    for i in range(data.shape[0]):
        for j in range(data.shape[1]):
            value = (data[i, j] - center[j]) * gain[j]
            scaled[i, j] = _LIMIT if value > _LIMIT else -_LIMIT if value < -_LIMIT else value
