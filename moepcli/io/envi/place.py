"""Georeferencing between ENVI's words and GDAL's.

GDAL itself translates, on a one-pixel file in memory, so that it shows both at the same place.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from rasterio._err import CPLE_BaseError
from rasterio.errors import CRSError
from rasterio.warp import transform as warp

from moepcli.io.cube.metadata import decode_text, number_text, parse_numbers
from moepcli.io.envi.header import braced_list, format_header, parse_header, unbraced
from moepcli.io.gdal.georeference import names_a_path, parse_crs, place_of, profile_of
from moepcli.io.gdal.session import in_memory, open_raster, quietly
from moepcli.io.place import LAT_LON, Place

_ONE_PIXEL = {"samples": "1", "lines": "1", "bands": "1", "data type": "1", "interleave": "bsq"}
_CRS_KEY = "coordinate system string"
_GRID_KEYS = ("map info", "projection info", _CRS_KEY)
_RPC_KEYS = (
    *(
        f"{x}_{part}"
        for part in ("OFF", "SCALE")
        for x in ("LINE", "SAMP", "LAT", "LONG", "HEIGHT")
    ),
    *(f"{x}_{part}_COEFF" for x in ("LINE", "SAMP") for part in ("NUM", "DEN")),
)
_SAME_PLACE_PIXELS = 0.01

Points = tuple[tuple[float, ...], ...]


def place_from_fields(fields: Mapping[str, str], warnings: list[str]) -> Place:
    """What a header's map keys say, in GDAL's words."""
    if names_a_path(fields.get(_CRS_KEY, "")):
        warnings.append(f"the {_CRS_KEY} refers to a file and is left out")
        fields = {key: text for key, text in fields.items() if key != _CRS_KEY}
    # GDAL steps from the tie point to the corner along the map's axes, even on a rotated grid.
    # So it is told that the tie point is the corner, and that step is taken here.
    items = unbraced(fields.get("map info", "")).split(",")
    tie = parse_numbers(items[1:3]) if len(items) > 3 else None
    if tie is not None:
        fields = {**fields, "map info": braced_list([items[0], "1", "1", *items[3:]])}
    place = _read_fields(fields)
    if place.transform and tie is not None:
        left, top = map(float, place.position(1 - tie[1], 1 - tie[0]))
        place = replace(place, transform=(left, *place.transform[1:3], top, *place.transform[4:]))
    if "map info" in fields and not place.transform:
        warnings.append("the map info is not understood, so the output has no map grid")
    return replace(place, crs=place.crs or (LAT_LON if place.gcps else None))


def envi_fields(place: Place, shape: tuple[int, ...], warnings: list[str]) -> dict[str, str]:
    """The header keys for a resolved place."""
    fields = {}
    with quietly():
        points = place.gcps
        if place.transform:
            fields, points = _grid_fields(place), ()
            if not _lands_alike(_read_fields(fields), place, shape):
                warnings.append("ENVI's map info cannot hold this sheared or stretched map grid")
                fields, points = {}, _corners(place, shape)
        if points:
            fields |= _point_fields(points, place.crs, warnings)
    if all(key in place.rpcs for key in _RPC_KEYS):
        numbers = [_rpc_words(place.rpcs[key], key) for key in _RPC_KEYS]
        fields["rpc info"] = braced_list([*" ".join(numbers).split(), "0", "0", "1"])
    return fields


def _rpc_words(text: str, key: str) -> str:
    """Offsets and scales may be followed by a unit."""
    return text if key.endswith("COEFF") else text.strip().partition(" ")[0]


def _one_pixel(fields: Mapping[str, str]) -> dict[str, bytes]:
    return {"x.img": bytes(2), "x.hdr": format_header({**_ONE_PIXEL, **fields})}


def _read_fields(fields: Mapping[str, str]) -> Place:
    with (
        in_memory(_one_pixel(fields)) as files,
        open_raster(files["x.img"].name, driver="ENVI") as dataset,
    ):
        return place_of(dataset)


def _grid_fields(place: Place) -> dict[str, str]:
    with in_memory(_one_pixel({})) as files, quietly(GDAL_PAM_ENABLED="NO"):
        with open_raster(files["x.img"].name, "r+", driver="ENVI") as dataset:
            for name, value in profile_of(place).items():
                if value is not None:
                    setattr(dataset, name, value)
        header = parse_header(Path("x.hdr"), decode_text(bytes(files["x.hdr"].getbuffer())))
    return {key: header.values[key] for key in _GRID_KEYS if key in header.values}


def _corners(place: Place, shape: tuple[int, ...]) -> Points:
    corners = [(row, col) for row in (0, shape[0]) for col in (0, shape[1])]
    return tuple((*corner, *place.position(*corner)) for corner in corners)


def _lands_alike(found: Place, wanted: Place, shape: tuple[int, ...]) -> bool:
    if not (found.transform and wanted.transform):
        return False
    tolerance = _SAME_PLACE_PIXELS * np.hypot(wanted.transform[1], wanted.transform[4])
    return np.allclose(_corners(found, shape), _corners(wanted, shape), rtol=0, atol=tolerance)


def _point_fields(points: Points, crs: str | None, warnings: list[str]) -> dict[str, str]:
    """`geo points` are column, row, latitude and longitude, with pixels counted from 1."""
    rows, cols, xs, ys = np.array(points)[:, :4].T
    try:
        lons, lats = warp(parse_crs(crs or ""), parse_crs(LAT_LON), xs, ys)
    except (CRSError, CPLE_BaseError):
        warnings.append("control points without latitudes and longitudes are left out")
        return {}
    table = np.column_stack([cols + 1, rows + 1, lats, lons])
    return {"geo points": braced_list(map(number_text, table.ravel()))}
