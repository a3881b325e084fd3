"""Cubes of other libraries: `spectral`'s images and xarray's DataArrays. Neither is imported."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from moepcli.arrays import Array, Floats, Mask
from moepcli.errors import InputError

_BAND_NAMES = ("band", "wave", "wl", "lambda", "spectr", "channel", "energy", "freq", "shift")
_FILL_KEYS = ("_FillValue", "missing_value", "nodata")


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
    """The bands are the dimension named so, or the one with wavelengths; else the last."""
    spectral = [c for name, c in cube.coords.items() if c.ndim == 1 and _names_bands(name)]
    named = [dim for dim in cube.dims if _names_bands(dim)] or [c.dims[0] for c in spectral]
    band = named[0] if named else cube.dims[-1]
    upright = cube.transpose(..., band)
    axes = [c for c in spectral if c.dims == (band,) and c.dtype.kind in "iuf"]
    axes = [c for c in axes if "band" not in str(c.name).lower() or c.dtype.kind == "f"]
    fills = [cube.attrs[key] for key in _FILL_KEYS if cube.attrs.get(key) is not None]

    def dress(values: Array, name: str) -> Any:
        attrs = {key: value for key, value in cube.attrs.items() if key not in _FILL_KEYS}
        if name == "coefficients":
            dims = (*upright.dims[:2], "direction")
            place = {key: c for key, c in cube.coords.items() if band not in c.dims}
            return type(cube)(values, place, dims, name)
        if name != "restored":
            attrs.pop("add_offset", None)
        dressed = type(cube)(values, upright.coords, upright.dims, name)
        dressed.attrs = {} if name == "components" else attrs
        dressed.name = cube.name if name == "restored" else name
        return dressed.transpose(*cube.dims)

    wavelengths = np.asarray(axes[0], np.float64) if axes else None
    return GivenCube(_masked(upright.to_numpy(), fills), wavelengths, None, dress)


def _from_spectral(image: Any) -> GivenCube:
    """The values are those that `spectral` gives: divided by the reflectance scale factor."""
    header, factor = image.metadata, float(getattr(image, "scale_factor", 1))
    values = np.asarray(
        image
        if isinstance(image, np.ndarray)
        else image.load(dtype=np.float64 if np.dtype(image.dtype).itemsize > 4 else np.float32)
    )
    fills = []
    if (fill := header.get("data ignore value")) is not None:
        factor = float(header.get("reflectance scale factor", factor))
        fills = [float(fill), float(values.dtype.type(float(fill)) / values.dtype.type(factor))]
    bad = np.array(header["bbl"], float) == 0 if "bbl" in header else None
    centers = image.bands.centers
    return GivenCube(_masked(values, fills), np.array(centers, float) if centers else None, bad)


def _names_bands(name: object) -> bool:
    return any(part in str(name).lower() for part in _BAND_NAMES)


def _masked(values: Array, fills: list[Any]) -> Array:
    if not fills or values.dtype.kind not in "biuf":
        return values
    return np.ma.masked_array(
        values, np.any([values == fill for fill in np.ravel(fills).tolist()], 0)
    )
