"""What the readers of containers share: a chosen variable becomes the cube, its neighbours the
metadata."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from moepcli.arrays import Array
from moepcli.io.cube.axes import settle_axes
from moepcli.io.cube.raw import Box
from moepcli.io.cube.reader import Cube, ReadOptions
from moepcli.io.cube.strips import Sliceable
from moepcli.io.variables.catalog import (
    Catalog,
    Variable,
    candidates,
    core_axes,
)
from moepcli.io.variables.coordinates import axis_name
from moepcli.io.variables.metadata import Surroundings, read_metadata
from moepcli.io.variables.packing import is_unsigned
from moepcli.io.variables.place import read_place, unread_place

_CUBE_SHARE = 0.1  # of the cube's size: a smaller 3-D array is a table, and is copied


class ContainerCube(Cube):
    """`parts` are the variables that hold the cube, which is split over bands if they are two."""

    catalog: Catalog
    parts: list[Variable]

    def companions(self) -> list[Variable]:
        """The variables that go into an output of the same kind: all but the other cubes.

        Cubes of quality flags stay, since they are still true of the output.
        """
        least = min(part.size for part in self.parts)
        cubes = {
            v.name
            for v in candidates(self.catalog)
            if v.size > _CUBE_SHARE * least and not v.is_flags
        }
        cubes |= {part.name for part in self.parts}
        return [v for v in self.catalog.variables.values() if v.name not in cubes]

    def _is_prefilled(self, variable: Variable) -> bool:
        return self.is_netcdf

    def _adopt(
        self,
        variable: Variable,
        source: Sliceable,
        options: ReadOptions,
        *,
        rule: str | None = None,
        block: Sequence[int] | None = None,
        reverse: bool = False,
    ) -> None:
        """With `reverse`, `source` and `block` show the variable's axes backwards."""
        self.dataset, self.parts = variable.name, [variable]
        around = Surroundings(self.catalog, variable)
        kept = core_axes(variable.shape)
        names = [variable.dimensions[axis] for axis in kept] if variable.dimensions else []
        axes = settle_axes(
            self.path,
            [variable.shape[axis] for axis in kept],
            options.axes,
            rule=rule,
            names=[axis_name(self.catalog, name) for name in names],
            band_counts={vector.size for vector in around.wavelength_lists()},
        )
        if reverse:
            kept = [len(variable.shape) - 1 - axis for axis in reversed(kept)]
        core = _Core(source, kept, unsigned=is_unsigned(variable))
        plain = len(kept) == len(variable.shape) and core.dtype == source.dtype
        block = block and [block[axis] for axis in kept]
        self._attach(source if plain else core, axes, block=block, reverse=reverse)
        place = read_place(
            around, axes.order, dict(zip(axes.order, names, strict=False)), self.shape
        )
        metadata = read_metadata(
            around, self.shape[2], self.dtype, is_prefilled=self._is_prefilled(variable)
        )
        self.metadata = replace(metadata, place=place, unread_place=unread_place(around, place))


class _Core:
    """An array without its spare axes of length 1, and with its integers unsigned if so marked."""

    def __init__(self, source: Sliceable, kept: list[int], *, unsigned: bool) -> None:
        self._source, self._kept = source, kept
        self.shape = tuple(source.shape[axis] for axis in kept)
        self.dtype: np.dtype[Any] = source.dtype
        if unsigned:
            self.dtype = np.dtype(source.dtype.str.replace("i", "u"))

    def __getitem__(self, box: Box) -> Array:
        parts, axes = dict(zip(self._kept, box, strict=True)), range(len(self._source.shape))
        values = self._source[tuple(parts.get(axis, slice(None)) for axis in axes)]
        core = values.squeeze(tuple(axis for axis in axes if axis not in parts)).view(self.dtype)
        return core.copy() if isinstance(self._source, np.ndarray) else core
