"""Between `Place` and the variables around a cube: a grid mapping, map info or a swath."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from moepcli.arrays import Floats
from moepcli.io.cube.metadata import number_text, parse_numbers
from moepcli.io.envi.metadata import EnviPlace
from moepcli.io.place import LAT_LON, Place
from moepcli.io.variables.catalog import Variable, attribute_variables, core_axes
from moepcli.io.variables.coordinates import (
    attribute,
    coordinate_of,
    is_easting,
    is_latitude,
    is_longitude,
)
from moepcli.io.variables.metadata import Surroundings, first_text, json_texts
from moepcli.io.variables.packing import unpacked

GCPS = "ground_control_points"

_RPCS = "rpc_json"
_POINTS_PER_AXIS = 8
_LONGEST_PARAMETER = 7  # numbers, as in towgs84
_UNEVEN_STEP = 0.1  # of the mean step, by which float32 coordinates may be off on a regular grid
_WKT_KEYS = ("crs_wkt", "spatial_ref", "esri_pe_string", "wkt")
_CODE_KEYS = ("epsg_code", "epsg", "crs", "proj4", "proj4text", "proj4_params", "proj4string")
_MAPPING_KEYS = {"grid_mapping_name", *_WKT_KEYS}
_WORD_PARAMETERS = ("grid_mapping_name", "sweep_angle_axis", "fixed_angle_axis")

Points = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class CfPlace(Place):
    """A place whose coordinate system is given only by the `parameters` of a CF grid mapping."""

    parameters: Mapping[str, str | tuple[float, ...]] = field(default_factory=dict)

    def translated(self, warnings: list[str]) -> Place:
        from moepcli.io.gdal.cf import crs_of_grid_mapping

        if not (crs := crs_of_grid_mapping(self.parameters)):
            name = self.parameters["grid_mapping_name"]
            warnings.append(f"the grid mapping {name!r} is unknown: no coordinate system is kept")
        return Place(crs, self.transform, self.gcps, self.rpcs)


def read_place(
    around: Surroundings, order: str, dimensions: Mapping[str, str], shape: tuple[int, ...]
) -> Place:
    """`dimensions` names the coordinate variable of "r" and of "c", where there is one."""
    if map_info := around.text("map_info", anywhere=True):
        code = around.text("epsg_code", anywhere=True) or ""
        crs = f"EPSG:{code}" if code.isdecimal() else None
        return EnviPlace(crs, header={"map info": "{" + map_info.strip("{}") + "}"})
    mapping = _grid_mapping(around)
    crs, parameters = _stated_crs(mapping), _parameters(mapping)
    y, x = _coordinates(around, dimensions, shape)
    if not crs and y and x and is_latitude(y) and is_longitude(x):
        crs = LAT_LON
    place = Place(crs, _stated_transform(mapping), _stated_points(around))
    if y and x and (crs or parameters or place.transform or is_easting(x)):
        if not (crs or parameters):  # the file's own word holds for a cube on its coordinates
            place = replace(place, crs=_stated_crs(attribute_variables(around.catalog.groups[""])))
            crs = place.crs
        place = _on_coordinates(place, *(_centres(axis, crs, parameters) for axis in (y, x)))
    if not (place.transform or place.gcps):
        columns_first = order.index("c") < order.index("r")
        if swath := _swath_points(around, shape, columns_first):
            return Place(crs=LAT_LON, gcps=swath)
    place = replace(place, rpcs=json_texts(around.text(_RPCS)))
    return CfPlace(**vars(place), parameters=parameters) if parameters and not crs else place


def unread_place(around: Surroundings, place: Place) -> str | None:
    """What says that the cube lies somewhere, if `place` could not be made from it."""
    if isinstance(place, EnviPlace) or place.transform or place.gcps or place.rpcs:
        return None
    if mapping := attribute(around.cube, "grid_mapping"):
        return f"grid mapping {mapping[:40]!r}"
    arrays = [v for v in around.catalog.variables.values() if v.is_numeric and v.size > 1]
    lat, lon = (next(filter(is_it, arrays), None) for is_it in (is_latitude, is_longitude))
    return f"{lat.leaf!r} and {lon.leaf!r}" if lat and lon else None


def place_values(place: Place) -> dict[str, Any]:
    """A place in GDAL's words, under names that `read_place` finds again."""
    values = {
        "crs_wkt": place.crs,
        "GeoTransform": place.transform and " ".join(map(number_text, place.transform)),
        GCPS: np.array(place.gcps) if place.gcps else None,
        _RPCS: json.dumps(dict(place.rpcs)) if place.rpcs else None,
    }
    return {name: value for name, value in values.items() if value is not None}


def _coordinates(
    around: Surroundings, dimensions: Mapping[str, str], shape: tuple[int, ...]
) -> tuple[Variable | None, Variable | None]:
    """The rows' and the columns' coordinates. Plain HDF5 has no dimensions, so there names tell."""
    if dimensions:
        y, x = (coordinate_of(around.catalog, dimensions.get(axis, "")) for axis in "rc")
    else:
        y, x = (
            next((v for v in around.near if v.shape == (length,) and is_it(v)), None)
            for length, is_it in zip(shape, (is_latitude, is_longitude), strict=False)
        )
    return y, x


def _grid_mapping(around: Surroundings) -> list[Variable]:
    """Where the CRS and the transform are stated. The root's attributes are not asked, because
    those of an EMIT swath describe a map grid that the cube is not on."""
    own = attribute_variables(around.cube.attributes)
    # CF also allows "crs: x y", and a path.
    name = (first_text(own, ("grid_mapping",)) or "spatial_ref").partition(":")[0].split("/")[-1]
    variables = [v for v in around.everywhere if around.catalog.variables.get(v.name) is v]
    named = [v for v in variables if v.leaf == name]
    # xarray's arithmetic drops the attribute that names the mapping, and keeps the mapping.
    unlinked = [v for v in variables if _MAPPING_KEYS & v.attributes.keys()]
    mapping = (named or unlinked)[0].attributes if named or len(unlinked) == 1 else {}
    texts = [v for v in variables if not v.is_numeric]
    return attribute_variables(mapping) + own + texts


def _stated_crs(mapping: list[Variable]) -> str | None:
    if wkt := first_text(mapping, _WKT_KEYS):
        return wkt
    for text in filter(None, (first_text(mapping, (key,)) for key in _CODE_KEYS)):
        if code := re.fullmatch(r"(?:(?:\+init=)?EPSG:)?(\d{4,6})(?:\.0)?", text, re.IGNORECASE):
            return f"EPSG:{code[1]}"
        if re.match(r"\+proj=|(PROJ|GEOG)(CS|CRS)\[", text):
            return text
    return None


def _parameters(mapping: list[Variable]) -> dict[str, str | tuple[float, ...]]:
    """Numbers and single words only, so that none can name a file."""
    found: dict[str, str | tuple[float, ...]] = {}
    for variable in reversed(mapping):
        if variable.key in _WORD_PARAMETERS and variable.texts():
            found[variable.key] = re.sub(r"[^A-Za-z_]", "", variable.texts()[0])[:60]
        elif (
            re.fullmatch(r"[a-z0-9_]{1,60}", variable.name)
            and 0 < variable.size <= _LONGEST_PARAMETER
        ):
            numbers = parse_numbers(variable.texts())
            if numbers is not None:
                found[variable.name] = tuple(numbers.tolist())
    return found if found.get("grid_mapping_name") else {}


def _stated_transform(mapping: list[Variable]) -> tuple[float, ...] | None:
    for variable in mapping:
        if variable.key == "geotransform":
            numbers = parse_numbers(" ".join(variable.texts()).split())
            if numbers is not None and len(numbers) == 6 and np.isfinite(numbers).all():
                return tuple(numbers.tolist())
    return None


def _centres(axis: Variable, crs: str | None, parameters: Mapping[str, Any]) -> Floats | None:
    """A coordinate variable in the units of the coordinate system."""
    if not (axis.is_numeric and axis.is_small and len(axis.shape) == 1 < axis.size):
        return None
    values: Floats = unpacked(axis).load().astype(float)
    units = attribute(axis, "units")
    if re.match(r"km$|kilomet", units) and not re.search(r"kilomet|units=km", (crs or "").lower()):
        values *= 1000
    elif units.startswith("rad") and "perspective_point_height" in parameters:
        values *= parameters["perspective_point_height"][0]  # a geostationary scanner's angles
    return values if np.isfinite(values).all() else None


def _on_coordinates(place: Place, y: Floats | None, x: Floats | None) -> Place:
    """A subset keeps the GeoTransform of the whole, so the coordinates come first.

    Coordinates at uneven steps are no grid, and become control points.
    """
    if y is None or x is None:
        return place
    across, down = _edge_and_step(x), _edge_and_step(y)
    if not (across and down):
        points = [
            (r + 0.5, c + 0.5, float(x[c]), float(y[r]), 0.0) for r, c in _few(len(y), len(x))
        ]
        return place if place.transform or place.gcps else replace(place, gcps=tuple(points))
    grid = (across[0], across[1], 0.0, down[0], 0.0, down[1])
    stated = place.transform
    is_rotated = stated and (stated[2] or stated[4])
    if stated and (is_rotated or np.allclose(stated, grid, rtol=1e-12, atol=1e-9)):
        return place
    return place if place.gcps else replace(place, transform=grid)


def _edge_and_step(centres: Floats) -> tuple[float, float] | None:
    step = float(centres[-1] - centres[0]) / (len(centres) - 1)
    even = step and np.allclose(np.diff(centres), step, rtol=_UNEVEN_STEP, atol=0)
    return (float(centres[0]) - step / 2, step) if even else None


def _stated_points(around: Surroundings) -> Points:
    for variable in around.near:
        if variable.key == GCPS and variable.is_numeric and variable.size % 5 == 0:
            return tuple(map(tuple, variable.load().reshape(-1, 5).tolist()))
    return ()


def _few(rows: int, cols: int) -> list[tuple[int, int]]:
    """The pixels of a coarse grid that reaches the corners."""
    down, across = (
        np.unique(np.linspace(0, count - 1, _POINTS_PER_AXIS).astype(int)).tolist()
        for count in (rows, cols)
    )
    return [(row, col) for row in down for col in across]


def _swath_points(around: Surroundings, shape: tuple[int, ...], columns_first: bool) -> Points:
    """Control points from a latitude and a longitude for every pixel.

    Of several, those count that the cube names as its `coordinates`, or else its namesakes, as
    with PRISMA's `Latitude_VNIR` and `Latitude_SWIR`.
    """
    stored = shape[1::-1] if columns_first else shape[:2]
    words, named = set(around.cube.key.split("_")), attribute(around.cube, "coordinates").split()
    named = [name.rpartition("/")[2] for name in named]

    def rank(plane: Variable) -> tuple[bool, ...]:
        is_namesake = bool(words & set(plane.key.split("_")))
        return plane.leaf.lower() not in named, not is_namesake, "_" in plane.key

    planes = sorted((v for v in around.everywhere if _covers(v, stored)), key=rank)
    lat, lon = (next(filter(is_it, planes), None) for is_it in (is_latitude, is_longitude))
    if lat is None or lon is None:
        return ()
    lats, lons = (_as_picture(plane, around.cube, stored) for plane in (lat, lon))
    if columns_first:
        lats, lons = lats.T, lons.T
    return tuple(
        (row + 0.5, col + 0.5, float(lons[row, col]), float(lats[row, col]), 0.0)
        for row, col in _few(*shape[:2])
        if abs(lats[row, col]) <= 90 and abs(lons[row, col]) <= 360
    )


def _covers(plane: Variable, stored: tuple[int, ...]) -> bool:
    """Whether it has a value for each pixel: in the cube's order, or by dimensions of its own."""
    shape = tuple(plane.shape[axis] for axis in core_axes(plane.shape, 2))
    return plane.is_numeric and (
        shape == stored or (shape == stored[::-1] and any(plane.dimensions))
    )


def _as_picture(plane: Variable, cube: Variable, stored: tuple[int, ...]) -> Floats:
    kept = core_axes(plane.shape, 2)
    values: Floats = unpacked(plane).load().reshape([plane.shape[axis] for axis in kept])
    own = [plane.dimensions[axis] for axis in kept] if plane.dimensions else []
    is_turned = len(set(own)) == 2 and own[::-1] == [
        name for name in cube.dimensions if name in own
    ]
    return values.T if is_turned or values.shape != stored else values
