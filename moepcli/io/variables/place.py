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
from moepcli.io.variables.catalog import Variable, attribute_variables
from moepcli.io.variables.metadata import Surroundings, first_text, json_texts

GCPS = "ground_control_points"

_RPCS = "rpc_json"
_POINTS_PER_AXIS = 8
_LONGEST_PARAMETER = 7  # numbers, as in towgs84
_UNEVEN_STEP = 0.1  # of the mean step, by which float32 coordinates may be off on a regular grid
_LATITUDE = re.compile(r"lat(itude)?s?(_[a-z]+)?")
_LONGITUDE = re.compile(r"lon(g|gitude)?s?(_[a-z]+)?")
_MAP_UNITS = re.compile(r"k?m|(kilo)?met(er|re)s?")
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
    if not crs and y and x and _is_named(y, _LATITUDE) and _is_named(x, _LONGITUDE):
        crs = LAT_LON
    place = Place(crs, _stated_transform(mapping), _stated_points(around))
    if y and x and (crs or parameters or place.transform or _is_projected(x)):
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
        y, x = (around.catalog.variables.get(dimensions.get(axis, "")) for axis in "rc")
    else:
        y, x = (
            next((v for v in around.near if v.shape == (length,) and _is_named(v, name)), None)
            for length, name in zip(shape, (_LATITUDE, _LONGITUDE), strict=False)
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


def _attribute(variable: Variable, key: str) -> str:
    return (first_text(attribute_variables(variable.attributes), (key,)) or "").lower()


def _is_named(variable: Variable, pattern: re.Pattern[str]) -> bool:
    return any(map(pattern.fullmatch, (variable.key, _attribute(variable, "standard_name"))))


def _is_projected(x: Variable) -> bool:
    is_easting = x.key in ("x", "easting") and _MAP_UNITS.fullmatch(_attribute(x, "units"))
    return bool(is_easting) or _attribute(x, "standard_name") == "projection_x_coordinate"


def _centres(axis: Variable, crs: str | None, parameters: Mapping[str, Any]) -> Floats | None:
    """A coordinate variable in the units of the coordinate system."""
    if not (axis.is_numeric and axis.is_small and len(axis.shape) == 1 < axis.size):
        return None
    packing = parse_numbers(
        [_attribute(axis, "scale_factor") or 1, _attribute(axis, "add_offset") or 0]
    )
    gain, offset = (1, 0) if packing is None else packing
    values: Floats = axis.load().astype(float) * gain + offset
    units = _attribute(axis, "units")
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

    Of several, such as PRISMA's `Latitude_VNIR` and `Latitude_SWIR`, the cube's namesake counts.
    """
    stored = shape[1::-1] if columns_first else shape[:2]
    words = set(around.cube.key.split("_"))
    planes = [v for v in around.everywhere if v.is_numeric and v.shape == stored]
    planes.sort(key=lambda plane: (not words & set(plane.key.split("_")), "_" in plane.key))
    lat, lon = (
        next((v.load() for v in planes if _is_named(v, pattern)), None)
        for pattern in (_LATITUDE, _LONGITUDE)
    )
    if lat is None or lon is None:
        return ()
    if columns_first:
        lat, lon = lat.T, lon.T
    return tuple(
        (row + 0.5, col + 0.5, float(lon[row, col]), float(lat[row, col]), 0.0)
        for row, col in _few(*shape[:2])
        if abs(lat[row, col]) <= 90 and abs(lon[row, col]) <= 360
    )
