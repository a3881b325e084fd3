"""How NetCDF and CF store any variable: a default fill, unsigned values, a scale and an offset."""

from dataclasses import replace
from typing import Any

import numpy as np

from moepcli.arrays import Array
from moepcli.io.cube.metadata import Metadata, no_bad_bands, parse_number
from moepcli.io.cube.values import decode
from moepcli.io.variables.catalog import Variable

# What the library leaves in an entry that was never written. Bytes have too few values to spare
# one, so the NetCDF User's Guide has readers assume no default fill for them.
_DEFAULT_FILLS = {
    **{"int16": -32767, "int32": -2147483647, "int64": -9223372036854775806},
    **{"uint16": 65535, "uint32": 4294967295, "uint64": 18446744073709551614},
    **dict.fromkeys(("float32", "float64"), 9.969209968386869e36),
}
_PACKING_KEYS = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


def is_unsigned(variable: Variable) -> bool:
    """NetCDF-3 has no unsigned types, so it marks signed ones."""
    marks = [value for key, value in variable.attributes.items() if key.lower() == "_unsigned"]
    is_marked = any(text.lower() == "true" for text in Variable.of("", marks).texts())
    return variable.dtype.kind == "i" and is_marked


def default_fills(variable: Variable, *, is_prefilled: bool) -> tuple[float, ...]:
    """The default fill, if it holds. `is_prefilled` says that NetCDF filled the variable with it.

    That of floats is no measurement in any kind of file.
    """
    fill = _DEFAULT_FILLS.get(variable.dtype.name)
    if fill is None or "_FillValue" in variable.attributes or is_unsigned(variable):
        return ()
    return (fill,) if is_prefilled or variable.dtype.kind == "f" else ()


def unpacked(variable: Variable) -> Variable:
    """A coordinate or another small variable in its physical units, with NaN where missing."""
    gain, offset = (_number(variable, key) for key in ("scale_factor", "add_offset"))
    is_packed = gain is not None or offset is not None
    if not variable.is_numeric or not (is_packed or variable.dtype.kind == "f"):
        return variable
    stored_dtype = variable.dtype.newbyteorder("=")
    fills = [_number(variable, key) for key in ("_FillValue", "missing_value")]
    fills += default_fills(variable, is_prefilled=True)
    marks = Metadata(no_bad_bands(1), other_fills=tuple(x for x in fills if x is not None))

    def load() -> Array:
        values = decode(np.array(variable.load(), stored_dtype).reshape(-1, 1, 1), marks)
        if is_packed:
            values = values.astype(np.float64)
            values[values < 0] += 2.0 ** (8 * stored_dtype.itemsize) * is_unsigned(variable)
            values = values * (gain or 1) + (offset or 0)
        return values.reshape(variable.shape)

    attributes = {k: v for k, v in variable.attributes.items() if k not in _PACKING_KEYS}
    dtype: np.dtype[Any] = np.dtype(np.float64) if is_packed else stored_dtype
    return replace(variable, dtype=dtype, load=load, attributes=attributes)


def _number(variable: Variable, key: str) -> float | None:
    """A float32 counts as it prints: 0.1 and not 0.10000000149."""
    values = np.ravel(variable.attributes.get(key, ()))
    return parse_number(str(values[0])) if values.size and values.dtype.kind in "iuf" else None
