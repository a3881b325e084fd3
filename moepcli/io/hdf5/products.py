"""The layouts of known HDF5 products: NEON, EMIT and PRISMA."""

import posixpath
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from moepcli.arrays import Array, Mask
from moepcli.io.cube.metadata import Metadata, Role, parse_number, parse_numbers
from moepcli.io.cube.raw import Box
from moepcli.io.cube.strips import Sliceable
from moepcli.io.place import Place
from moepcli.io.variables.catalog import Catalog, Variable, attribute_variables

PRISMA_AXES = "rbc"

_NEON = re.compile(r"(.*/)?(Reflectance/Reflectance|Radiance/Radiance)_Data")
_NEON_PARTS = ("RadianceIntegerPart", "RadianceDecimalPart")
_NEON_FILL = -9999.0
_EMIT = ("reflectance", "radiance")
_PRISMA = re.compile(r"HDFEOS/SWATHS/PRS_L\w+_(?P<swath>\w+)/Data Fields/(?P<arm>VNIR|SWIR)_Cube")
_PRISMA_FULL_SCALE = 65535


def known_cubes(catalog: Catalog) -> list[Variable]:
    """The main cubes of NEON and EMIT files. Both are rows x cols x bands."""
    emit = _EMIT if "sensor_band_parameters" in catalog.groups else ()
    solid = [variable for variable in catalog.variables.values() if len(variable.shape) == 3]
    return [v for v in solid if v.is_numeric and (v.name in emit or _NEON.fullmatch(v.name))]


def neon_bad_bands(catalog: Catalog, cube: Variable, metadata: Metadata) -> Mask:
    """The bands inside the windows of water vapour that NEON names, in nanometres."""
    bad, centres = np.zeros(len(metadata.bad_bands), bool), metadata.wavelengths
    for window in catalog.around(cube, anywhere=True):
        if centres is not None and re.fullmatch(r"band_window_\d+_nanometers", window.key):
            ends = parse_numbers(re.findall(r"[\d.]+", " ".join(window.texts())))
            if ends is not None and len(ends) == 2:
                bad |= (ends.min() <= centres) & (centres <= ends.max())
    return bad


class SplitRadiance:
    """NEON's radiance: an integer part, plus a decimal part over its `Scale_Factor` or `Scale`."""

    dtype = np.dtype(np.float32)

    def __init__(self, parts: Sequence[Variable], sources: Sequence[Sliceable]) -> None:
        self.shape, self._sources = parts[0].shape, sources
        self._fills = [_number(part.attributes, "data_ignore_value") for part in parts]
        self._scale = _divisor(parts[1])
        self.variable = replace(
            parts[0],
            name=posixpath.join(posixpath.dirname(parts[0].name), "Radiance_Data"),
            dtype=self.dtype,
            attributes={
                **{key: value for key, value in parts[0].attributes.items() if key != "Scale"},
                "Data_Ignore_Value": np.float32(_NEON_FILL),
                "Scale_Factor": 1.0,
            },
        )

    @staticmethod
    def find(catalog: Catalog) -> list[Variable]:
        parts = [v for name in _NEON_PARTS for v in catalog.variables.values() if v.leaf == name]
        whole = len(parts) == 2 and parts[0].shape == parts[1].shape and len(parts[0].shape) == 3
        return parts if whole and _divisor(parts[1]) else []

    def __getitem__(self, box: Box) -> Array:
        whole, decimal = (source[box] for source in self._sources)
        values: Array = (whole + decimal / self._scale).astype(self.dtype)
        for part, fill in zip((whole, decimal), self._fills, strict=True):
            if fill is not None:
                values[part == fill] = _NEON_FILL
        return values


class Prisma:
    """PRISMA's VNIR and SWIR cubes, or one of them, as one cube with its bands in the middle."""

    def __init__(
        self, catalog: Catalog, parts: Sequence[Variable], sources: Sequence[Sliceable]
    ) -> None:
        self._root, self._sources = catalog.groups[""], sources
        self._arms = {part.leaf[:4].title(): part.shape[1] for part in parts}
        rows, _, cols = parts[0].shape
        self.shape: tuple[int, ...] = (rows, sum(self._arms.values()), cols)
        self.dtype = np.result_type(*(part.dtype for part in parts))
        attributes = {**parts[0].attributes, **self._band_attributes()}
        self.variable = replace(parts[0], shape=self.shape, attributes=attributes, dimensions=())

    @staticmethod
    def find(catalog: Catalog, chosen: Variable | None) -> list[Variable]:
        """The chosen cube if it is PRISMA's; without a choice, both of the co-registered swath."""
        if chosen:
            return [chosen] if _PRISMA.fullmatch(chosen.name) and len(chosen.shape) == 3 else []
        found = [
            variable
            for variable in catalog.variables.values()
            if (match := _PRISMA.fullmatch(variable.name)) and match["swath"] == "HCO"
            if len(variable.shape) == 3 and variable.is_numeric
        ]
        found.sort(key=lambda variable: variable.leaf, reverse=True)
        one_grid = len({variable.shape[::2] for variable in found}) == 1
        return found if one_grid and len({v.leaf for v in found}) == len(found) else []

    def __getitem__(self, box: Box) -> Array:
        start, stop, _ = box[1].indices(self.shape[1])
        pieces = []
        for source in self._sources:
            if stop > 0 and start < source.shape[1]:
                pieces.append(source[box[0], slice(max(start, 0), stop), box[2]])
            start, stop = start - source.shape[1], stop - source.shape[1]
        return np.concatenate(pieces, axis=1, dtype=self.dtype)

    def place(self) -> Place:
        """The map grid of an L2D product, whose corner attributes are the centres of pixels."""
        code = _number(self._root, "epsg_code")
        left, top, right, bottom = (
            _number(self._root, f"product_{corner}corner_{axis}")
            for corner in ("ul", "lr")
            for axis in ("easting", "northing")
        )
        rows, _, cols = self.shape
        if not (code and left and top and right and bottom and min(rows, cols) > 1):
            return Place()
        # The corners are float32, good to a quarter of a metre.
        across, down = round((right - left) / (cols - 1), 2), round((bottom - top) / (rows - 1), 2)
        transform = (left - across / 2, across, 0.0, top - down / 2, 0.0, down)
        return Place(crs=f"EPSG:{code:.0f}", transform=transform)

    def root_attributes(self, role: Role) -> dict[str, float]:
        """The scale attributes that differ in this output: noise has no offset, labels no scale."""
        changed: dict[str, float] = {}
        for arm in self._arms if role != "restored" else ():
            gain = 1.0 if role == "components" else self._factors(arm)[0]
            changed |= {f"L2Scale{arm}Min": 0.0, f"L2Scale{arm}Max": gain * _PRISMA_FULL_SCALE}
            changed |= {f"Offset_{arm}": 0.0, f"ScaleFactor_{arm}": 1 / (gain or 1)}
        return {name: value for name, value in changed.items() if name in self._root}

    def _band_attributes(self) -> dict[str, Any]:
        factors = np.repeat([*map(self._factors, self._arms)], [*self._arms.values()], axis=0)
        found = {"data_gain_values": factors[:, 0], "data_offset_values": factors[:, 1]}
        for name, listed in (("wavelength", "List_Cw"), ("fwhm", "List_Fwhm")):
            lists = [np.ravel(self._root.get(f"{listed}_{arm}", ())) for arm in self._arms]
            if list(map(len, lists)) == list(self._arms.values()):
                found[name] = np.concatenate(lists)
        if "wavelength" not in found:
            return found
        used = (found["wavelength"] != 0).astype(np.uint8)
        return {**found, "bbl": used, "wavelength_units": "Nanometers"}

    def _factors(self, arm: str) -> tuple[float, float]:
        """Gain and offset, from level 2's range or level 1's divisor."""
        low, high = (_number(self._root, f"l2scale{arm.lower()}{end}") for end in ("min", "max"))
        if low is not None and high is not None:
            return (high - low) / _PRISMA_FULL_SCALE, low
        divisor = _number(self._root, f"scalefactor_{arm.lower()}") or 1
        return 1 / divisor, -(_number(self._root, f"offset_{arm.lower()}") or 0)


def _divisor(part: Variable) -> float | None:
    return _number(part.attributes, "scale_factor") or _number(part.attributes, "scale")


def _number(attributes: Mapping[str, Any], key: str) -> float | None:
    found = (v for v in attribute_variables(attributes) if v.key == key and v.size == 1)
    return next((parse_number(variable.texts()[0]) for variable in found), None)
