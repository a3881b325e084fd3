"""HyperSpy's files, where each axis is a group beside the data, with an offset and a step."""

import posixpath
from dataclasses import replace

import numpy as np

from moepcli.io.cube.metadata import parse_number
from moepcli.io.variables.catalog import Catalog, Variable, attribute_variables
from moepcli.io.variables.metadata import first_text


def spectral_axis(catalog: Catalog, cube: Variable) -> tuple[str, Variable] | None:
    """The order of the cube's axes, and the values along its bands.

    The bands are the one signal axis of a spectrum image, or the one other axis of an image stack.
    """
    groups = [posixpath.join(posixpath.dirname(cube.name), f"axis-{axis}") for axis in range(3)]
    if len(cube.shape) != 3 or not all(group in catalog.groups for group in groups):
        return None
    navigates = [bool(np.all(catalog.groups[group].get("navigate", True))) for group in groups]
    odd = [axis for axis in range(3) if navigates.count(navigates[axis]) == 1]
    axis = odd[0] if odd else 2
    described = attribute_variables(catalog.groups[groups[axis]])
    offset, step = (
        parse_number(first_text(described, (key,)) or "") for key in ("offset", "scale")
    )
    # An axis with uneven steps lists its values.
    listed = [v for v in described if v.key == "axis"] + [
        v for v in catalog.variables.values() if v.name == f"{groups[axis]}/axis"
    ]
    units = first_text(described, ("units",)) or "_None_"
    if listed:
        values = listed[0]
    elif offset is None or not step or (offset, step, units) == (0, 1, "_None_"):
        values = Variable.of("axis", np.empty(0))
    else:
        values = Variable.of("axis", offset + step * np.arange(cube.shape[axis]))
    attributes = {} if units == "_None_" else {"units": units}
    return ("brc", "rbc", "rcb")[axis], replace(values, attributes=attributes)
