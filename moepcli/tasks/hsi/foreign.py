"""Cubes of other libraries: `spectral`, xarray, pandas and dask. None is imported unasked."""

import re
import sys
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import import_module
from operator import attrgetter
from typing import Any

import numpy as np

from moepcli.arrays import Array, Floats, Mask
from moepcli.errors import InputError

_BAND_NAMES = re.compile(r"band|wave|^wv?l|lambda|spectr|channel|energy|freq|shift", re.I)
_PLACE_NAMES = re.compile(
    r"[xy]|(lat|lon|row|col|line|sample|north|east|height|width).*|.*track", re.I
)
_WIDTH_NAMES = re.compile(r"width|fwhm", re.I)
_GOOD_BAND_KEYS = ("bbl", "good_wavelengths")
_FILL_KEYS = ("_FillValue", "missing_value", "nodata")
_PLACE_KEYS = ("crs", "transform", "res", "grid_mapping", "AREA_OR_POINT")
_SIGNAL_KEYS = ("add_offset", "valid_min", "valid_max", "valid_range", "standard_name")
_FILL_TOLERANCE = 2e-6  # relative: headers write the least float32 with six digits


def _unchanged(values: Array, name: str) -> Any:
    return values


@dataclass(frozen=True)
class GivenCube:
    """Rows x cols x bands values. `dress(values, name)` gives a result the form of the input.

    A table has one column. `dims` are a DataArray's, in the order of `values`.
    """

    values: Any
    wavelengths: Floats | None = None
    bad_bands: Mask | None = None
    dress: Callable[[Array, str], Any] = field(default=_unchanged)
    dims: tuple[Hashable, ...] = ()
    is_table: bool = False

    def beside(self, other: Any, *, lazy: bool = False) -> Any:
        """The values of an array that goes with this cube, with its axes in the same order."""
        if self.dims and set(getattr(other, "dims", [None])) <= set(self.dims):
            other = other.transpose(*(dim for dim in self.dims if dim in other.dims))
        elif _is_from("spectral", other, "image.Image") or (
            hasattr(other, "dims") and other.ndim == 3
        ):
            return as_cube(other, lazy=lazy).values
        if _is_from("xarray", other, "DataArray"):
            return _xarray_values(other, lazy and other.ndim == 3)
        return _loaded(other, lazy and np.ndim(other) == 3)


def as_cube(cube: Any, *, lazy: bool = False, table: bool = False) -> GivenCube:
    """With `lazy`, the values are a dask array, and none has been computed.

    A 2-D array may be one picture given by mistake, so it is a `table` only where that is said.
    """
    xarray = sys.modules.get("xarray")
    if xarray and isinstance(cube, xarray.Dataset):
        names = ", ".join(map(repr, cube.data_vars))
        raise InputError(f"a Dataset is not a cube; give one of its variables: {names}")
    if _is_from("xarray", cube, "DataArray") and cube.ndim in (2, 3):
        given = _from_xarray(cube, lazy)
    elif _is_from("spectral", cube, "image.Image"):
        given = _from_spectral(cube)
    elif _is_from("pandas", cube, "DataFrame"):
        given, table = _from_pandas(cube), True
    else:
        given = GivenCube(_loaded(cube, lazy))
    given = replace(given, values=_loaded(given.values, lazy))
    if table and given.values.ndim != 2:
        raise InputError(f"a table must be spectra x bands, not {given.values.shape}")
    given = _as_one_column(given) if table else given
    values = given.values
    if values.ndim != 3 or not values.size:
        hint = "; for one spectrum a row, give table=True" * (values.ndim == 2)
        raise InputError(
            f"a cube must be rows x cols x bands and not empty, not {values.shape}{hint}"
        )
    if values.dtype.kind not in "biuf":
        raise InputError(f"a cube must hold real numbers, not {values.dtype}")
    return given


def forget_units(result: Any) -> None:
    """Drop what a DataArray says of its raw values, once they are calibrated."""
    for key in (*_SIGNAL_KEYS, "units", "scale_factor") if hasattr(result, "dims") else ():
        result.attrs.pop(key, None)


def _is_from(library: str, value: Any, kind: str) -> bool:
    module = sys.modules.get(library)
    return module is not None and isinstance(value, attrgetter(kind)(module))


def _loaded(values: Any, lazy: bool) -> Any:
    """`np.asarray` of a dask array would drop its mask."""
    is_dask = _is_from("dask.array", values, "Array")
    if is_dask and np.isnan(values.shape).any():
        raise InputError("the dask array's shape is not known; call its compute_chunk_sizes()")
    if is_dask or not lazy:
        return values if lazy else np.asanyarray(values.compute() if is_dask else values)
    values = values if hasattr(values, "shape") else np.asarray(values)
    chunks = ("auto", *[-1] * (values.ndim - 1)) if values.dtype.kind in "biuf" else -1
    return _dask_array().from_array(values, chunks, name=False, asarray=False)


def _dask_array() -> Any:
    try:
        return import_module("dask.array")
    except ImportError:
        raise InputError(
            'lazy=True needs dask; install it with pip install "moepcli[dask]"'
        ) from None


def _as_one_column(table: GivenCube) -> GivenCube:
    def dress(values: Array, name: str) -> Any:
        return table.dress(values[:, 0], name)

    return replace(table, values=table.values[:, None], dress=dress, is_table=True)


def _from_pandas(frame: Any) -> GivenCube:
    """One spectrum a row."""
    for name in (name for name, dtype in frame.dtypes.items() if dtype.kind not in "biuf"):
        raise InputError(
            f"the column {name!r} holds no numbers; move it to the index with set_index"
        )

    def dress(values: Array, name: str) -> Any:
        return type(frame)(
            np.asarray(values), frame.index, None if name == "coefficients" else frame.columns
        )

    try:
        wavelengths = _wavelengths({"band": np.array(frame.columns, np.float64)})
    except (TypeError, ValueError):
        wavelengths = None
    is_single = all(dtype == np.float32 for dtype in frame.dtypes)
    values = frame.to_numpy(np.float32 if is_single else np.float64, na_value=np.nan)
    return GivenCube(values, wavelengths, dress=dress)


def _xarray_values(array: Any, lazy: bool) -> Any:
    fills = [fill for key in _FILL_KEYS for fill in _numbers(array.attrs, key)]
    if lazy and array.chunks is None:  # `data` would load what is still on the disk
        _dask_array()
        array = array.chunk({array.dims[0]: "auto"})
    values = _loaded(array.data, lazy)
    if lazy and fills:
        return values.map_blocks(partial(_masked, fills=fills), dtype=values.dtype)
    return _masked(values, fills)


def _from_xarray(cube: Any, lazy: bool) -> GivenCube:
    band = _band_dimension(cube)
    upright = cube.transpose(..., band)
    along = {str(name): c.to_numpy() for name, c in cube.coords.items() if c.dims == (band,)}
    good = next((along[key] for key in _GOOD_BAND_KEYS if key in along), None)

    def dress(values: Array, name: str) -> Any:
        if name == "coefficients":
            place = {key: c for key, c in cube.coords.items() if band not in c.dims}
            dressed = type(cube)(values, place, (*upright.dims[:-1], "direction"))
        else:
            dressed = type(cube)(values, upright.coords, upright.dims).transpose(*cube.dims)
        dressed.name = cube.name if name == "restored" else name
        dressed.attrs = {key: value for key, value in cube.attrs.items() if _holds_for(name, key)}
        # The rest of an encoding would pack the result into the input's integers.
        dressed.encoding = {key: cube.encoding[key] for key in _PLACE_KEYS if key in cube.encoding}
        return dressed

    bad = None if good is None else good == 0
    return GivenCube(_xarray_values(upright, lazy), _wavelengths(along), bad, dress, upright.dims)


def _band_dimension(cube: Any) -> Hashable:
    """The one named so, or with wavelengths, or left over by y and x; else the last."""
    named = [dim for dim in cube.dims if _BAND_NAMES.search(str(dim))]
    named += [c.dims[0] for c in cube.coords.values() if c.ndim == 1 and _is_spectral(c.name)]
    others = [dim for dim in cube.dims if not _PLACE_NAMES.fullmatch(str(dim))]
    band: Hashable = named[0] if named else others[0] if len(others) == 1 else cube.dims[-1]
    return band


def _is_spectral(name: Hashable) -> bool:
    return bool(_BAND_NAMES.search(str(name))) and not _WIDTH_NAMES.search(str(name))


def _wavelengths(coordinates: Mapping[str, Array]) -> Floats | None:
    """Bands or channels that are only numbered have none."""
    found = [
        (bool(re.search("band|channel", name, re.I)), values)
        for name, values in coordinates.items()
        if _is_spectral(name) and name not in _GOOD_BAND_KEYS and values.dtype.kind in "iuf"
    ]
    for may_be_numbers, values in sorted(found, key=lambda pair: pair[0]):
        if not may_be_numbers or (np.diff(values) != 1).any():
            return values.astype(np.float64)
    return None


def _holds_for(output: str, key: Hashable) -> bool:
    """Whether this attribute of the input is true of an output, in which NaN marks the missing."""
    if output in ("components", "coefficients"):
        return key in _PLACE_KEYS
    return key not in _FILL_KEYS and (output == "restored" or key not in _SIGNAL_KEYS)


def _from_spectral(image: Any) -> GivenCube:
    """The values are those that `spectral` gives: divided by the reflectance scale factor."""
    header = getattr(image, "metadata", {})  # a copy of a loaded image has none
    fills = _numbers(header, "data ignore value")
    if isinstance(image, np.ndarray):
        values = np.asarray(image)
        factor = next(iter(_numbers(header, "reflectance scale factor")), 1.0)
        # It may have been loaded with scale=False, and does not say.
        if fills and factor != 1 and np.array_equal(values, np.rint(values), equal_nan=True):
            factor = 1.0
    else:
        # `load` would misread a SubImage.
        values = np.asarray(image.read_subregion((0, image.shape[0]), (0, image.shape[1])))
        whole = image
        while hasattr(whole, "parent"):
            whole = whole.parent
        factor = float(getattr(whole, "scale_factor", 1))
        if factor != 1 and np.can_cast(image.dtype, np.float32):
            values = values.astype(np.float32)
    good, centers = (np.array(_numbers(header, key)) for key in ("bbl", "wavelength"))
    if not centers.size and hasattr(image, "bands"):
        centers = np.array(image.bands.centers or (), np.float64)
    return GivenCube(
        _masked(values, [fill / factor for fill in fills]),
        centers if centers.shape == values.shape[2:] else None,
        good == 0 if good.shape == values.shape[2:] else None,
    )


def _numbers(metadata: Mapping[Any, Any], key: str) -> list[float]:
    given = metadata.get(key)
    try:
        return [] if given is None else [float(item) for item in np.ravel(given)]
    except (TypeError, ValueError):
        raise InputError(f"the cube's {key!r} must hold numbers, not {given!r:.60}") from None


def _masked(values: Array, fills: list[float]) -> Array:
    if not fills or values.dtype.kind not in "biuf":
        return values
    missing = np.zeros(values.shape, bool)
    for fill in fills:
        slack = _FILL_TOLERANCE * abs(fill) if values.dtype.kind == "f" else 0
        missing |= (values >= np.float64(fill - slack)) & (values <= np.float64(fill + slack))
    return np.ma.masked_array(values, missing)
