"""Between `Place` and rasterio's datasets and coordinate systems."""

import re
from dataclasses import replace
from typing import Any

from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.errors import CRSError
from rasterio.transform import Affine

from moepcli.io.gdal.session import quietly
from moepcli.io.place import Place

# PROJ opens the definitions and datum grids that a coordinate system names, by path or by URL.
_NAMES_A_PATH = re.compile(
    r"(?:\b(?:init|file|\w*grids)\s*=|PARAMETERFILE|PROJ4_GRIDS)[^\]]*[/\\]", re.IGNORECASE
)


def place_of(dataset: Any) -> Place:
    points, points_crs = dataset.gcps
    crs = dataset.crs or points_crs
    return Place(
        crs=crs.to_wkt() if crs else None,
        transform=None if dataset.transform.is_identity else dataset.transform.to_gdal(),
        gcps=tuple((p.row, p.col, p.x, p.y, p.z or 0.0) for p in points),
        rpcs=dataset.tags(ns="RPC"),
    )


def profile_of(place: Place) -> dict[str, Any]:
    """rasterio's arguments for a resolved place."""
    profile: dict[str, Any] = {"crs": CRS.from_wkt(place.crs) if place.crs else None}
    if place.transform:
        profile["transform"] = Affine.from_gdal(*place.transform)
    elif place.gcps:
        profile["gcps"] = [GroundControlPoint(*point) for point in place.gcps]
        profile["crs"] = profile["crs"] or CRS()
    return profile


def resolve(place: Place, warnings: list[str]) -> Place:
    """The place in GDAL's words, with its CRS as WKT. What is not understood earns a warning."""
    with quietly():
        place = place.translated(warnings)
        try:
            return replace(place, crs=place.crs and parse_crs(place.crs).to_wkt())
        except (CRSError, ValueError):
            warnings.append("the coordinate system is not understood and is left out")
            return replace(place, crs=None)


def same_crs(first: str, second: str) -> bool:
    """Whether two WKT texts mean one system, whatever they call it."""
    with quietly():
        return not names_a_path(first + second) and parse_crs(first) == parse_crs(second)


def names_a_path(crs: str) -> bool:
    return bool(_NAMES_A_PATH.search(crs))


def parse_crs(text: str) -> Any:
    """Not by `CRS.from_user_input`, which would also take the name of a file or a URL."""
    if names_a_path(text):
        raise CRSError("it refers to a file")
    if code := re.fullmatch(r"(?:\+init=)?EPSG:(\d+)", text.strip(), re.IGNORECASE):
        return CRS.from_epsg(int(code[1]))
    return CRS.from_proj4(text) if text.startswith("+") else CRS.from_wkt(text)
