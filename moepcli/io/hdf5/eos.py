"""The grids of HDF-EOS5, which a text in the file describes in the terms of the USGS's GCTP."""

import math
import re
from dataclasses import dataclass

from moepcli.io.cube.metadata import parse_numbers
from moepcli.io.place import LAT_LON, Place
from moepcli.io.variables.catalog import Catalog, Variable, core_axes

_FIELD = re.compile(r"HDFEOS/GRIDS/(?P<grid>[^/]+)/Data Fields/[^/]+")
_TEXT = "HDFEOS INFORMATION/StructMetadata"
_AXES = {"YDim": "r", "XDim": "c"}
_ELLIPSOIDS = {0: "+ellps=clrk66", 8: "+ellps=GRS80", 12: "+datum=WGS84", 19: "+R=6370997"}
_WGS84 = 12
_CONIC = {"lat_1": 2, "lat_2": 3, "lon_0": 4, "lat_0": 5}
# PROJ's name, and its terms with their places among GCTP's parameters. All but k are angles.
_PROJECTIONS = {
    "SNSOID": ("sinu", {"lon_0": 4}),
    "LAMAZ": ("laea", {"lon_0": 4, "lat_0": 5}),
    "PS": ("stere", {"lon_0": 4, "lat_ts": 5}),
    "CEA": ("cea", {"lon_0": 4, "lat_ts": 5}),
    "MERCAT": ("merc", {"lon_0": 4, "lat_ts": 5}),
    "ALBERS": ("aea", _CONIC),
    "LAMCC": ("lcc", _CONIC),
    "TM": ("tmerc", {"k": 2, "lon_0": 4, "lat_0": 5}),
}


@dataclass(frozen=True)
class EosGrid:
    """`text` is the grid's part of the description, and `field` the cube's part of that."""

    text: str
    field: str

    @classmethod
    def holding(cls, catalog: Catalog, cube: Variable) -> "EosGrid | None":
        if not (match := _FIELD.fullmatch(cube.name)):
            return None
        # A long description is cut into StructMetadata.0, .1 and so on, wherever 32,000 bytes end.
        names = sorted((n for n in catalog.variables if n.startswith(_TEXT)), key=_in_number_order)
        parts = (catalog.variables[name] for name in names)
        text = "".join("".join(part.texts()) for part in parts if part.is_small)
        grid = _part(text, "GridName", match["grid"])
        return cls(grid, _part(grid, "DataFieldName", cube.leaf))

    def axes(self, cube: Variable) -> str | None:
        names = re.findall(r'"([^"]*)"', _value(self.field, "DimList"))
        if len(names) != len(cube.shape):
            return None
        order = "".join(_AXES.get(names[axis], "b") for axis in core_axes(cube.shape))
        return order if sorted(order) == sorted("rcb") else None

    def place(self, shape: tuple[int, ...]) -> Place:
        """Nothing unless the corners are stated, for a grid of this shape that starts top left."""
        rows, cols = self._numbers("YDim"), self._numbers("XDim")
        corners = self._numbers("UpperLeftPointMtrs") + self._numbers("LowerRightMtrs")
        is_upright = (_value(self.text, "GridOrigin") or "_UL").endswith("_UL")
        if not (is_upright and len(corners) == 4 and rows + cols == [*shape[:2]]):
            return Place()
        projection = _value(self.text, "Projection").rpartition("_")[2]
        left, top, right, bottom = map(_degrees, corners) if projection == "GEO" else corners
        transform = (left, (right - left) / shape[1], 0.0, top, 0.0, (bottom - top) / shape[0])
        return Place(self._crs(projection), transform)

    def _crs(self, projection: str) -> str | None:
        if projection == "GEO":
            return LAT_LON
        sphere, zone = ([*self._numbers(key), 0][0] for key in ("SphereCode", "ZoneCode"))
        parameters = self._numbers("ProjParams") + [0.0] * 8
        if not (earth := _earth(sphere, *parameters[:2])):
            return None
        if projection == "UTM" and 0 < abs(zone) <= 60:
            if sphere == _WGS84:
                return f"EPSG:{(32600 if zone > 0 else 32700) + abs(zone):.0f}"
            return f"+proj=utm +zone={abs(zone):.0f} {earth}" + " +south" * (zone < 0)
        if projection not in _PROJECTIONS:
            return None
        name, places = _PROJECTIONS[projection]
        terms = {
            k: parameters[i] if k == "k" else _degrees(parameters[i]) for k, i in places.items()
        }
        terms |= {"x_0": parameters[6], "y_0": parameters[7]}
        if projection == "PS":
            terms["lat_0"] = math.copysign(90, terms["lat_ts"])
        return " ".join([f"+proj={name}", *(f"+{k}={v!r}" for k, v in terms.items()), earth])

    def _numbers(self, key: str) -> list[float]:
        numbers = parse_numbers(_value(self.text, key).strip("()").split(","))
        return [] if numbers is None or not all(map(math.isfinite, numbers)) else numbers.tolist()


def _in_number_order(name: str) -> tuple[int, str]:
    return len(name), name


def _part(text: str, key: str, name: str) -> str:
    """From the line that gives `key` this name up to the next line that gives it another."""
    parts = re.split(rf"\b{key}\s*=\s*", text)[1:]
    return next((part for part in parts if part.startswith(f'"{name}"')), "")


def _value(text: str, key: str) -> str:
    match = re.search(rf"\b{key}[ \t]*=(.*)", text)
    return match[1].strip() if match else ""


def _earth(code: float, major: float, minor: float) -> str | None:
    """Without a code the parameters give the axes; the second may be the eccentricity's square."""
    if code >= 0 and (code or not major):
        return _ELLIPSOIDS.get(int(code))
    if not (major and minor):
        return f"+R={abs(major)!r}" if major else None
    return f"+a={abs(major)!r} +{'b' if abs(minor) > 1 else 'es'}={abs(minor)!r}"


def _degrees(packed: float) -> float:
    """GCTP writes an angle as DDDMMMSSS.SS.

    >>> _degrees(-45030000.0)
    -45.5
    """
    degrees, rest = divmod(abs(packed), 1e6)
    minutes, seconds = divmod(rest, 1e3)
    return math.copysign(degrees + minutes / 60 + seconds / 3600, packed)
