"""Georeferencing between ENVI's words and GDAL's.

GDAL itself translates, on a one-pixel file in memory, so that it shows both at the same place.
"""

import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from rasterio._err import CPLE_BaseError
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS
from rasterio.errors import CRSError
from rasterio.io import MemoryFile
from rasterio.transform import Affine
from rasterio.warp import transform as warp

from moepcli.io.cube.metadata import Place, decode_text, number_text
from moepcli.io.envi.header import braced_list, format_header, parse_header
from moepcli.io.gdal import open_raster, quietly
from moepcli.io.variables.place import LAT_LON

_ONE_PIXEL = {"samples": "1", "lines": "1", "bands": "1", "data type": "1", "interleave": "bsq"}
_GRID_KEYS = ("map info", "projection info", "coordinate system string")
_RPC_KEYS = (
    *(
        f"{x}_{part}"
        for part in ("OFF", "SCALE")
        for x in ("LINE", "SAMP", "LAT", "LONG", "HEIGHT")
    ),
    *(f"{x}_{part}_COEFF" for x in ("LINE", "SAMP") for part in ("NUM", "DEN")),
)
_SAME_PLACE_PIXELS = 0.01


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
        if place.header:
            found = _read_fields(place.header)
            if "map info" in place.header and not found.transform:
                warnings.append("the map info is not understood, so the output has no map grid")
            place = replace(found, crs=place.crs or found.crs or (LAT_LON if found.gcps else None))
        try:
            return replace(place, crs=place.crs and _crs(place.crs).to_wkt())
        except (CRSError, ValueError):
            warnings.append("the coordinate system is not understood and is left out")
            return replace(place, crs=None)


def envi_fields(place: Place, shape: tuple[int, ...], warnings: list[str]) -> dict[str, str]:
    """The header keys for a resolved place."""
    fields = {}
    with quietly():
        points = place.gcps
        if place.transform:
            fields, points = _grid_fields(place), ()
            corners = _corners(place.transform, shape)
            if not _lands_alike(_read_fields(fields), place.transform, corners):
                warnings.append("ENVI's map info cannot hold this sheared or stretched map grid")
                fields, points = {}, corners
        if points:
            fields |= _point_fields(points, place.crs, warnings)
    if all(key in place.rpcs for key in _RPC_KEYS):
        numbers = [_rpc_words(place.rpcs[key], key) for key in _RPC_KEYS]
        fields["rpc info"] = braced_list([*" ".join(numbers).split(), "0", "0", "1"])
    return fields


def _rpc_words(text: str, key: str) -> str:
    """Offsets and scales may be followed by a unit."""
    return text if key.endswith("COEFF") else text.strip().partition(" ")[0]


def _crs(text: str) -> Any:
    # Not from_user_input, which would also take the name of a file or a URL.
    return CRS.from_epsg(int(text[5:])) if text.startswith("EPSG:") else CRS.from_wkt(text)


@contextmanager
def _in_memory(header: bytes) -> Iterator[tuple[Any, Any]]:
    folder = uuid.uuid4().hex
    with (
        MemoryFile(dirname=folder, filename="x.img") as data,
        MemoryFile(dirname=folder, filename="x.hdr") as text,
    ):
        data.write(bytes(2))
        text.write(header)
        yield data, text


def _read_fields(fields: Mapping[str, str]) -> Place:
    with (
        _in_memory(format_header({**_ONE_PIXEL, **fields})) as (data, _),
        open_raster(data.name, driver="ENVI") as dataset,
    ):
        return place_of(dataset)


def _grid_fields(place: Place) -> dict[str, str]:
    with _in_memory(format_header(_ONE_PIXEL)) as (data, text), quietly(GDAL_PAM_ENABLED="NO"):
        with open_raster(data.name, "r+", driver="ENVI") as dataset:
            for name, value in profile_of(place).items():
                if value is not None:
                    setattr(dataset, name, value)
        header = parse_header(Path(text.name), decode_text(bytes(text.getbuffer())))
    return {key: header.values[key] for key in _GRID_KEYS if key in header.values}


def _corners(transform: tuple[float, ...], shape: tuple[int, ...]) -> tuple[tuple[float, ...], ...]:
    left, x_per_col, x_per_row, top, y_per_col, y_per_row = transform
    return tuple(
        (
            row,
            col,
            left + col * x_per_col + row * x_per_row,
            top + col * y_per_col + row * y_per_row,
        )
        for row in (0, shape[0])
        for col in (0, shape[1])
    )


def _lands_alike(
    found: Place, transform: tuple[float, ...], corners: tuple[tuple[float, ...], ...]
) -> bool:
    if not found.transform:
        return False
    shape = (int(corners[-1][0]), int(corners[-1][1]))
    tolerance = _SAME_PLACE_PIXELS * np.hypot(transform[1], transform[4])
    return bool(np.allclose(_corners(found.transform, shape), corners, rtol=0, atol=tolerance))


def _point_fields(
    points: tuple[tuple[float, ...], ...], crs: str | None, warnings: list[str]
) -> dict[str, str]:
    """`geo points` are column, row, latitude and longitude, with pixels counted from 1."""
    rows, cols, xs, ys = np.array(points)[:, :4].T
    try:
        lons, lats = warp(CRS.from_wkt(crs or ""), _crs(LAT_LON), xs, ys)
    except (CRSError, CPLE_BaseError):
        warnings.append("control points without latitudes and longitudes are left out")
        return {}
    table = np.column_stack([cols + 1, rows + 1, lats, lons])
    return {"geo points": braced_list(map(number_text, table.ravel()))}
