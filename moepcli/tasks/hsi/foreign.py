"""Cubes of other libraries: `spectral`'s images and xarray's DataArrays. Neither is imported."""

import re
import sys
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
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
    """Rows x cols x bands values. `dress(values, name)` gives a result the form of the input."""

    values: Array
    wavelengths: Floats | None = None
    bad_bands: Mask | None = None
    dress: Callable[[Array, str], Any] = field(default=_unchanged)


def as_cube(cube: Any) -> GivenCube:
    xarray, spectral = sys.modules.get("xarray"), sys.modules.get("spectral")
    if xarray and isinstance(cube, xarray.Dataset):
        names = ", ".join(map(repr, cube.data_vars))
        raise InputError(f"a Dataset is not a cube; give one of its variables: {names}")
    if xarray and isinstance(cube, xarray.DataArray) and cube.ndim == 3:
        given = _from_xarray(cube)
    elif spectral and isinstance(cube, spectral.image.Image):
        given = _from_spectral(cube)
    else:
        given = GivenCube(np.asanyarray(cube))
    values = given.values
    if values.ndim != 3 or not values.size:
        raise InputError(f"a cube must be rows x cols x bands and not empty, not {values.shape}")
    if values.dtype.kind not in "biuf":
        raise InputError(f"a cube must hold real numbers, not {values.dtype}")
    return given


def _from_xarray(cube: Any) -> GivenCube:
    band = _band_dimension(cube)
    upright = cube.transpose(..., band)
    along = {str(name): c.to_numpy() for name, c in cube.coords.items() if c.dims == (band,)}
    good = next((along[key] for key in _GOOD_BAND_KEYS if key in along), None)

    def dress(values: Array, name: str) -> Any:
        if name == "coefficients":
            place = {key: c for key, c in cube.coords.items() if band not in c.dims}
            dressed = type(cube)(values, place, (*upright.dims[:2], "direction"))
        else:
            dressed = type(cube)(values, upright.coords, upright.dims).transpose(*cube.dims)
        dressed.name = cube.name if name == "restored" else name
        dressed.attrs = {key: value for key, value in cube.attrs.items() if _holds_for(name, key)}
        # The rest of an encoding would pack the result into the input's integers.
        dressed.encoding = {key: cube.encoding[key] for key in _PLACE_KEYS if key in cube.encoding}
        return dressed

    fills = [fill for key in _FILL_KEYS for fill in _numbers(cube.attrs, key)]
    bad = None if good is None else good == 0
    return GivenCube(_masked(upright.to_numpy(), fills), _wavelengths(along), bad, dress)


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
