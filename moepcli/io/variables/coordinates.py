"""What a variable is a coordinate of. CF tells by units first, whatever the variable is called."""

import re

from moepcli.io.variables.catalog import Catalog, Variable, attribute_variables
from moepcli.io.variables.metadata import first_text

_LATITUDE = re.compile(r"lat(itude)?s?(_[a-z]+)?")
_LONGITUDE = re.compile(r"lon(g|gitude)?s?(_[a-z]+)?")
_NORTH, _EAST = re.compile(r"degrees?_?n(orth)?"), re.compile(r"degrees?_?e(ast)?")
_MAP_UNITS = re.compile(r"k?m|(kilo)?met(er|re)s?")


def attribute(variable: Variable, key: str) -> str:
    return (first_text(attribute_variables(variable.attributes), (key,)) or "").lower()


def is_latitude(variable: Variable) -> bool:
    return bool(_NORTH.fullmatch(attribute(variable, "units"))) or _is_named(variable, _LATITUDE)


def is_longitude(variable: Variable) -> bool:
    return bool(_EAST.fullmatch(attribute(variable, "units"))) or _is_named(variable, _LONGITUDE)


def is_easting(x: Variable) -> bool:
    is_x = x.key in ("x", "easting") or attribute(x, "axis") == "x"
    in_metres = is_x and _MAP_UNITS.fullmatch(attribute(x, "units"))
    return bool(in_metres) or attribute(x, "standard_name") == "projection_x_coordinate"


def coordinate_of(catalog: Catalog, dimension: str) -> Variable | None:
    """The dimension's variable; if that only counts, a latitude or longitude along it."""
    own = catalog.variables.get(dimension)
    if own and own.is_numeric and (_direction(own) or attribute(own, "units")):
        return own
    along = (v for v in catalog.variables.values() if v.dimensions == (dimension,) and v.is_numeric)
    return next((v for v in along if is_latitude(v) or is_longitude(v)), own)


def axis_name(catalog: Catalog, dimension: str) -> str:
    """The dimension's name, or "y" or "x" where its coordinate variable says which it is."""
    own = catalog.variables.get(dimension)
    return (own and _direction(own)) or dimension.rpartition("/")[2]


def _direction(variable: Variable) -> str:
    standard = attribute(variable, "standard_name")
    if is_latitude(variable) or standard in ("projection_y_coordinate", "grid_latitude"):
        return "y"
    if is_longitude(variable) or standard in ("projection_x_coordinate", "grid_longitude"):
        return "x"
    return axis if (axis := attribute(variable, "axis")) in ("x", "y") else ""


def _is_named(variable: Variable, pattern: re.Pattern[str]) -> bool:
    return any(map(pattern.fullmatch, (variable.key, attribute(variable, "standard_name"))))
