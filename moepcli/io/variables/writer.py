"""What the writers of named arrays share: a cube's attributes and coordinates by CF's rules."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from moepcli.io.cube.metadata import FILL_KEYS, RANGE_KEYS, encodable, plain_key, suits_role
from moepcli.io.cube.strips import from_rcb
from moepcli.io.cube.writer import CubeWriter
from moepcli.io.place import Place
from moepcli.io.variables.catalog import Variable
from moepcli.io.variables.metadata import EXTRAS, described_values
from moepcli.io.variables.place import place_values

_DIMENSIONS = {"r": "y", "c": "x", "b": "band"}
_MAPPING = "spatial_ref"


class VariablesWriter(CubeWriter):
    _order = "rcb"

    def _cube_attributes(self, old: Mapping[str, Any]) -> dict[str, Any]:
        """The input's attributes as far as they are true of this output, and its fill value."""
        new: dict[str, Any] = {}
        for name, value in old.items():
            if plain_key(name) in RANGE_KEYS:
                # Readers would hide the restored values that lie just outside.
                new |= {f"input_{name}": value} if self._role == "restored" else {}
            elif suits_role(name, self._role) and name != "_Unsigned":
                new[name] = value
        if self._metadata.nodata is not None:
            fill = self.dtype.type(self._metadata.nodata)
            spelled = {name: old[name] for name in old if plain_key(name) in FILL_KEYS}
            for name, value in (spelled or {"_FillValue": fill}).items():
                new[name] = np.full((1,) if np.ndim(value) else (), fill)
        return new

    def _described_variables(self) -> list[Variable]:
        """The cube, then the variables that describe it."""
        like, place = self._like, self._resolved_place()
        values = described_values(self._metadata) | place_values(place)
        values.pop(EXTRAS, None)
        variables = _grid_variables(place, like.shape)
        attributes: dict[str, Any] = {"grid_mapping": _MAPPING} if variables else {}
        for name, value in values.items():
            if isinstance(value, str | float):
                attributes |= {} if name in ("crs_wkt", "GeoTransform") else {name: value}
                continue
            if isinstance(value, tuple):
                value = np.array([*map(encodable, value)], object)
            dimensions = ("band",) if value.ndim == 1 else ("point", "row_col_x_y_z")
            units = values.get("wavelength_units") if name in ("wavelength", "fwhm") else None
            own = {"units": units} if units else {}
            variables.append(Variable.of(name, value, attributes=own, dimensions=dimensions))
        if "wavelength" in values:
            attributes["coordinates"] = "wavelength"
        shape, axes = (
            from_rcb(like.shape, self._order),
            (*map(_DIMENSIONS.__getitem__, self._order),),
        )
        cube = Variable(self.path.stem, shape, self.dtype, np.zeros(0).copy, attributes, axes)
        return [cube, *variables]


def _grid_variables(place: Place, shape: tuple[int, ...]) -> list[Variable]:
    """CF's grid mapping, and the centres of pixels where the grid is not rotated."""
    stated = {k: v for k, v in place_values(place).items() if k in ("crs_wkt", "GeoTransform")}
    if not stated:
        return []
    if place.crs:
        from moepcli.io.gdal.grid_mapping import grid_mapping_of

        stated |= {_MAPPING: place.crs, **grid_mapping_of(place.crs)}
    variables = [Variable.of(_MAPPING, np.int32(0), attributes=stated)]
    if place.transform and not (place.transform[2] or place.transform[4]):
        left, across, _, top, _, down = place.transform
        for name, edge, step, count in (("y", top, down, shape[0]), ("x", left, across, shape[1])):
            centres = edge + step * (np.arange(count) + 0.5)
            axis = {"axis": name.upper(), **_axis_attributes(name, place.crs)}
            variables.append(Variable.of(name, centres, attributes=axis, dimensions=(name,)))
    return variables


def _axis_attributes(name: str, wkt: str | None) -> dict[str, str]:
    """CF's name for the axis, without which GDAL does not take it for a map's."""
    if (wkt or "").startswith("GEOG"):
        standard, way = ("latitude", "north") if name == "y" else ("longitude", "east")
        return {"standard_name": standard, "units": f"degrees_{way}"}
    from moepcli.io.gdal.grid_mapping import length_unit

    units = {"units": length_unit(wkt)} if wkt else {}
    return {"standard_name": f"projection_{name}_coordinate", **units}
