"""A caller's matrix, read a block of rows at a time, so that it may lie on disk."""

from typing import Any

import numpy as np

from moepcli.arrays import Floats
from moepcli.errors import InputError
from moepcli.runtime.threads import blocks

_ENTRIES_PER_BLOCK = 1 << 21


class _NotNumbersError(InputError, TypeError):
    """Also a TypeError, as numpy and scikit-learn raise."""


class Matrix:
    """Anything array-like with two axes. NaN, infinities and masked entries are missing.

    The refusals use scikit-learn's phrases, which its checks look for.
    """

    def __init__(self, source: Any, name: str = "X") -> None:
        labels = list(getattr(source, "columns", ()))
        is_named = labels and all(isinstance(label, str) for label in labels)
        self.names = np.array(labels, object) if is_named else None
        if hasattr(source, "toarray"):
            raise InputError(f"{name} is sparse; pass a dense array with NaN where it is missing")
        if not isinstance(getattr(source, "dtype", None), np.dtype) or source.dtype == object:
            source = _as_numbers(source, name)
        if source.dtype.kind not in "biuf":
            hint = ". Complex data not supported" * (source.dtype.kind == "c")
            raise InputError(f"{name} must hold real numbers, not {source.dtype}{hint}")
        if len(source.shape) != 2:
            raise InputError(
                f"{name} must be 2-D, not of shape {source.shape}. "
                "Reshape your data to (rows, columns)"
            )
        if not source.shape[1]:
            raise InputError(
                f"{name} has 0 feature(s) (shape={source.shape}) while a minimum of 1 is required."
            )
        self._source = source
        self.rows, self.columns = map(int, source.shape)
        is_narrow = source.dtype.kind == "f" and source.dtype.itemsize <= 4
        self.result_dtype = np.dtype(np.float32 if is_narrow else np.float64)

    def read(self, rows: slice = slice(None)) -> Floats:
        """A fresh float64 copy of these rows, with NaN where missing."""
        part = self._source[rows]
        values = np.array(np.ma.getdata(part), np.float64, order="C")
        values[np.ma.getmaskarray(part) | np.isinf(values)] = np.nan
        return values

    def blocks(self, multiple: int = 1) -> list[slice]:
        """Slices of bounded size that cover the rows, each a multiple of `multiple` rows long."""
        return blocks(self.rows, max(_ENTRIES_PER_BLOCK // self.columns // multiple, 1) * multiple)

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """Up to `count` rows, in order, drawn from those in which something is observed."""
        if self.rows <= count:
            return self.read()
        parts = self.blocks()
        usable = np.concatenate([~np.isnan(self.read(part)).all(1) for part in parts])
        chosen = np.zeros(self.rows, bool)
        chosen[rng.permutation(np.flatnonzero(usable))[:count]] = True
        return np.concatenate([self.read(part)[chosen[part]] for part in parts])


def _as_numbers(source: Any, name: str) -> Any:
    try:
        array = np.asanyarray(source)
        return array.astype(np.float64) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        kind = _NotNumbersError if isinstance(error, TypeError) else InputError
        raise kind(f"{name} must be a matrix of numbers: {error}") from error
