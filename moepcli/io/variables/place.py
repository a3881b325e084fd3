"""Between `Place` and the variables around a cube: a grid mapping, map info or a swath."""

import json
from typing import Any

import numpy as np

from moepcli.arrays import Floats
from moepcli.io.cube.metadata import Place, number_text, parse_numbers
from moepcli.io.variables.catalog import Variable, attribute_variables
from moepcli.io.variables.metadata import Surroundings, first_text, json_texts

LAT_LON = "EPSG:4326"

_GCPS, _RPCS = "ground_control_points", "rpc_json"
_SWATH_POINTS = 8


def read_place(around: Surroundings, dimensions: dict[str, str], shape: tuple[int, ...]) -> Place:
    """`dimensions` names the coordinate variable of "r" and of "c", where there is one."""
    if map_info := around.text("map_info", anywhere=True):
        code = around.text("epsg_code", anywhere=True) or ""
        header = {"map info": "{" + map_info.strip("{}") + "}"}
        return Place(header, crs=f"EPSG:{code}" if code.isdecimal() else None)
    mapping = _grid_mapping(around)
    crs = first_text(mapping, ("crs_wkt", "spatial_ref"))
    rpcs = json_texts(around.text(_RPCS))
    y, x = (around.catalog.variables.get(dimensions.get(axis, "")) for axis in "rc")
    if not crs and y and x and y.key in ("lat", "latitude") and x.key in ("lon", "longitude"):
        crs = LAT_LON
    transform = _stated_transform(mapping)
    # A subset keeps the GeoTransform of the whole, so the coordinates come first.
    if (crs or transform) and y and x and (from_grid := _grid_transform(y, x)):
        agree = transform and np.allclose(transform, from_grid, rtol=1e-12, atol=1e-9)
        transform = transform if agree else from_grid
    gcps = _stated_points(around)
    if not (transform or gcps) and (swath := _swath_points(around, shape)):
        return Place(crs=LAT_LON, gcps=swath)
    return Place(crs=crs, transform=transform, gcps=gcps, rpcs=rpcs)


def place_values(place: Place) -> dict[str, Any]:
    """A place in GDAL's words, under names that `read_place` finds again."""
    values = {
        "crs_wkt": place.crs,
        "GeoTransform": place.transform and " ".join(map(number_text, place.transform)),
        _GCPS: np.array(place.gcps) if place.gcps else None,
        _RPCS: json.dumps(dict(place.rpcs)) if place.rpcs else None,
    }
    return {name: value for name, value in values.items() if value is not None}


def _grid_mapping(around: Surroundings) -> list[Variable]:
    """Where the CRS and the transform are stated. The root's attributes are not asked, because
    those of an EMIT swath describe a map grid that the cube is not on."""
    own = attribute_variables(around.cube.attributes)
    name = first_text(own, ("grid_mapping",)) or "spatial_ref"
    variables = [v for v in around.everywhere if around.catalog.variables.get(v.name) is v]
    mapping = next((v.attributes for v in variables if v.leaf == name), {})
    texts = [v for v in variables if not v.is_numeric]
    return attribute_variables(mapping) + own + texts


def _stated_transform(mapping: list[Variable]) -> tuple[float, ...] | None:
    for variable in mapping:
        if variable.key == "geotransform":
            numbers = parse_numbers(" ".join(variable.texts()).split())
            if numbers is not None and len(numbers) == 6 and np.isfinite(numbers).all():
                return tuple(numbers.tolist())
    return None


def _grid_transform(y: Variable, x: Variable) -> tuple[float, ...] | None:
    across, down = _edge_and_step(x), _edge_and_step(y)
    return (across[0], across[1], 0.0, down[0], 0.0, down[1]) if across and down else None


def _edge_and_step(centres: Variable) -> tuple[float, float] | None:
    if not (centres.is_numeric and centres.is_small and len(centres.shape) == 1 < centres.size):
        return None
    values: Floats = centres.load().astype(float)
    step = float(values[-1] - values[0]) / (len(values) - 1)
    even = step and np.allclose(np.diff(values), step, rtol=0.1, atol=0)
    return (float(values[0]) - step / 2, step) if even else None


def _stated_points(around: Surroundings) -> tuple[tuple[float, ...], ...]:
    for variable in around.near:
        if variable.key == _GCPS and variable.is_numeric and variable.shape[1:] == (5,):
            return tuple(map(tuple, variable.load().tolist()))
    return ()


def _swath_points(around: Surroundings, shape: tuple[int, ...]) -> tuple[tuple[float, ...], ...]:
    """A coarse grid of control points from a latitude and a longitude for every pixel."""
    planes = [v for v in around.everywhere if v.is_numeric and v.shape == shape[:2]]
    lat = next((v.load() for v in planes if v.key in ("lat", "latitude")), None)
    lon = next((v.load() for v in planes if v.key in ("lon", "longitude")), None)
    if lat is None or lon is None:
        return ()
    rows, cols = (np.unique(np.linspace(0, n - 1, _SWATH_POINTS).astype(int)) for n in shape[:2])
    return tuple(
        (row + 0.5, col + 0.5, float(lon[row, col]), float(lat[row, col]), 0.0)
        for row in rows.tolist()
        for col in cols.tolist()
        if abs(lat[row, col]) <= 90 and abs(lon[row, col]) <= 360
    )
