"""A coordinate system as the attributes of a CF grid mapping (CF conventions, appendix F)."""

import math
import re
from typing import Any

from moepcli.io.gdal.georeference import parse_crs
from moepcli.io.gdal.session import quietly

_MERIDIAN = {"longitude_of_central_meridian": "lon_0", "latitude_of_projection_origin": "lat_0"}
_LONGITUDE = {"longitude_of_projection_origin": "lon_0"}
_ORIGIN = _LONGITUDE | {"latitude_of_projection_origin": "lat_0"}
_POLE = {"straight_vertical_longitude_from_pole": "lon_0", "latitude_of_projection_origin": "lat_0"}
_SCALE = {"scale_factor_at_projection_origin": "k"}
# By PROJ's name: CF's name, and its attributes with PROJ's terms for them.
_MAPPINGS = {
    "aea": ("albers_conical_equal_area", _MERIDIAN),
    "aeqd": ("azimuthal_equidistant", _ORIGIN),
    "cea": ("lambert_cylindrical_equal_area", {"longitude_of_central_meridian": "lon_0"}),
    "geos": ("geostationary", _ORIGIN | {"perspective_point_height": "h"}),
    "laea": ("lambert_azimuthal_equal_area", _ORIGIN),
    "lcc": ("lambert_conformal_conic", _MERIDIAN),
    "merc": ("mercator", _LONGITUDE | _SCALE),
    "ortho": ("orthographic", _ORIGIN),
    "polar": ("polar_stereographic", _POLE | _SCALE),
    "sinu": ("sinusoidal", _LONGITUDE),
    "stere": ("stereographic", _ORIGIN | _SCALE),
    "tmerc": ("transverse_mercator", _MERIDIAN | {"scale_factor_at_central_meridian": "k"}),
}
_UNITS = {"m": 1, "km": 1000, "ft": 0.3048, "US_survey_foot": 1200 / 3937}
_SPHEROID = re.compile(r'(?:SPHEROID|ELLIPSOID)\["[^"]*",([\d.]+),([\d.]+)')


def grid_mapping_of(wkt: str) -> dict[str, Any]:
    """Nothing for a system that CF has no words for, such as an oblique stereographic one."""
    with quietly():
        crs = parse_crs(wkt)
        terms = crs.to_dict()
    earth = _earth(terms, wkt)
    if not earth or "pm" in terms:
        return {}
    if terms.get("proj") == "longlat":
        return {"grid_mapping_name": "latitude_longitude", **earth}
    projection = _projection(terms, crs.linear_units_factor[1]) if crs.is_projected else {}
    return projection and projection | earth


def length_unit(wkt: str) -> str:
    """The unit of a projected system's axes, as UDUNITS spells it."""
    with quietly():
        metres = parse_crs(wkt).units_factor[1]
    known = (name for name, size in _UNITS.items() if math.isclose(metres, size))
    return next(known, f"{metres!r} m")


def _projection(terms: dict[str, Any], metres_per_unit: float) -> dict[str, Any]:
    kind = terms.get("proj", "")
    terms = {"k": terms.get("k_0", 1), **terms}
    if kind == "utm":
        kind = "tmerc"
        terms |= {"lon_0": 6 * terms["zone"] - 183, "k": 0.9996, "x_0": 5e5}
        terms["y_0"] = 1e7 if "south" in terms else 0
    elif kind == "stere" and abs(terms.get("lat_0", 0)) == 90:
        kind = "polar"
    if kind not in _MAPPINGS or (kind == "lcc" and terms["k"] != 1) or "axis" in terms:
        return {}
    name, own = _MAPPINGS[kind]
    found: dict[str, Any] = {key: float(terms.get(term, 0)) for key, term in own.items()}
    if parallels := [float(terms[term]) for term in ("lat_1", "lat_2", "lat_ts") if term in terms]:
        found = {key: value for key, value in found.items() if key not in _SCALE}
        found["standard_parallel"] = parallels if len(parallels) > 1 else parallels[0]
    if kind == "geos":
        found["sweep_angle_axis"] = terms.get("sweep", "y")
    for key, term in (("false_easting", "x_0"), ("false_northing", "y_0")):
        found[key] = terms.get(term, 0) / metres_per_unit
    return {"grid_mapping_name": name, **found}


def _earth(terms: dict[str, Any], wkt: str) -> dict[str, float]:
    """PROJ's terms come first: Web Mercator projects a sphere, whatever its datum says."""
    if radius := terms.get("R") or (terms.get("a") == terms.get("b") and terms.get("a")):
        return {"earth_radius": float(radius)}
    if not (match := _SPHEROID.search(wkt)):
        return {}
    major, inverse_flattening = map(float, match.groups())
    if not inverse_flattening:
        return {"earth_radius": major}
    return {"semi_major_axis": major, "inverse_flattening": inverse_flattening}
