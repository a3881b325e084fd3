"""The named arrays of a container (HDF5, NetCDF, MAT), and finding the wanted one among them."""

import math
import posixpath
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from moepcli.arrays import Array, shape_text
from moepcli.errors import InputError
from moepcli.io.cube.metadata import decode_text, plain_key

_SMALL_BYTES = 64 << 20  # a larger variable is never loaded as metadata
_THIN = 4  # an axis this short holds colour channels, not bands
_MOST_LISTED = 12
_FLAGS = re.compile(r"(^|_)(err_matrix|flags?|masks?|qa|qc|quality)($|_)")


@dataclass(frozen=True)
class Variable:
    """`name` is a path without a leading slash; `dimensions` names a variable for each axis."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    load: Callable[[], Array]
    attributes: Mapping[str, Any] = field(default_factory=dict)
    dimensions: tuple[str, ...] = ()

    @classmethod
    def of(cls, name: str, value: Any, **more: Any) -> "Variable":
        array = np.asarray(value)
        return cls(name, array.shape, array.dtype, lambda: array, **more)

    @property
    def leaf(self) -> str:
        return posixpath.basename(self.name)

    @property
    def key(self) -> str:
        return plain_key(self.leaf)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in "iuf"

    @property
    def is_small(self) -> bool:
        return self.size * self.dtype.itemsize <= _SMALL_BYTES

    @property
    def is_flags(self) -> bool:
        """Whether it holds integers that are named as quality flags, such as PRISMA's errors."""
        flagged = {"flag_meanings", "flag_masks", "flag_values"} & self.attributes.keys()
        return self.dtype.kind in "iu" and bool(flagged or _FLAGS.search(self.key))

    def texts(self) -> list[str]:
        """Every item as text, however the file spells strings."""
        items = self.load().ravel().tolist()
        if self.dtype == "S1" and self.shape:  # NetCDF's characters: the last axis is a word
            items = [b"".join(word) for word in self.load().reshape(-1, self.shape[-1] or 1)]
        items = [
            item.item() if isinstance(item, np.ndarray) and item.size == 1 else item
            for item in items
        ]
        return [(decode_text(x) if isinstance(x, bytes) else str(x)).strip("\0 ") for x in items]


@dataclass
class Catalog:
    """`groups` holds each group's attributes, the root's under "". `aliases` are soft links,
    and `outside` names what refers to other files and is therefore never opened."""

    variables: dict[str, Variable] = field(default_factory=dict)
    groups: dict[str, Mapping[str, Any]] = field(default_factory=dict)
    aliases: dict[str, str] = field(default_factory=dict)
    outside: list[str] = field(default_factory=list)

    def around(self, cube: Variable, *, anywhere: bool = False) -> Iterator[Variable]:
        """What may describe `cube`, nearest first: its attributes, then for each group up to the
        root the group's attributes and its small variables. Those are taken from the cube's own
        group only, unless `anywhere`."""
        yield from attribute_variables(cube.attributes)
        others = [v for v in self.variables.values() if v.is_small and v is not cube]
        for group in ancestors(cube.name):
            yield from attribute_variables(self.groups.get(group, {}))
            prefix = f"{group}/" if group else ""
            inside = [other for other in others if other.name.startswith(prefix)]
            others = [other for other in others if not other.name.startswith(prefix)]
            for other in sorted(inside, key=lambda other: other.name.count("/")):
                if anywhere or posixpath.dirname(other.name) == posixpath.dirname(cube.name):
                    yield other


def ancestors(name: str) -> list[str]:
    """The groups that hold `name`, innermost first, down to the root's empty name."""
    parts = name.split("/")
    return ["/".join(parts[:count]) for count in reversed(range(len(parts)))]


def attribute_variables(attributes: Mapping[str, Any]) -> list[Variable]:
    return [Variable.of(name.replace("/", " "), value) for name, value in attributes.items()]


def core_axes(shape: tuple[int, ...], rank: int = 3) -> list[int]:
    """The axes left when those of length 1, such as a single time, go until `rank` remain."""
    spare = [axis for axis, length in enumerate(shape) if length == 1][: max(0, len(shape) - rank)]
    return [axis for axis in range(len(shape)) if axis not in spare]


def candidates(catalog: Catalog, ranks: Collection[int] = (3,)) -> list[Variable]:
    """The numeric arrays of these ranks, without the previews, masks and reference lines that are
    thin beside a larger one."""
    found = [v for v in catalog.variables.values() if v.size and _has_rank(v, ranks)]
    found = [variable for variable in found if variable.is_numeric]
    largest = max(found, key=lambda variable: variable.size, default=None)
    if largest is None or _is_thin(largest):
        return found
    return [v for v in found if not _is_thin(v) or 2 * v.size > largest.size]


def choose_array(
    path: Path, catalog: Catalog, name: str | None, ranks: Collection[int] = (3,)
) -> Variable:
    """The numeric array called `name`, or else the only plausible one."""
    kind = " or ".join(f"{rank}-D" for rank in ranks)
    if name is not None:
        variable = named_array(path, catalog, name)
        if not (variable.is_numeric and _has_rank(variable, ranks)):
            raise InputError(
                f"{path}: {listing([variable])} of type {variable.dtype.name} is not a real, "
                f"numeric {kind} array; choose another with --dataset"
            )
        return variable
    found = candidates(catalog, ranks)
    found = [variable for variable in found if not variable.is_flags] or found
    if len(found) > 1:
        raise InputError(
            f"{path}: holds several {kind} arrays, {listing(found)}; choose one with --dataset"
        )
    if found:
        return found[0]
    if catalog.outside:
        raise _outside_error(path, catalog.outside[0])
    odd = sorted({v.dtype.name for v in catalog.variables.values() if _has_rank(v, ranks)})
    raise InputError(
        f"{path}: holds no real, numeric {kind} array, only {listing(catalog.variables.values())}"
        f"{''.join(f', some {name}' for name in odd)}; save the data as one"
    )


def named_array(path: Path, catalog: Catalog, name: str) -> Variable:
    """The variable with this path, or else the only one whose path ends so."""
    wanted = name.strip("/")
    for alias, target in catalog.aliases.items():
        if f"{wanted}/".startswith(f"{alias}/"):
            wanted = target + wanted.removeprefix(alias)
    if wanted in catalog.variables:
        return catalog.variables[wanted]
    if any(f"{wanted}/".startswith(f"{link}/") for link in catalog.outside):
        raise _outside_error(path, wanted)
    ending = [v for v in catalog.variables.values() if v.name.endswith(f"/{wanted}")]
    if len(ending) == 1:
        return ending[0]
    raise InputError(
        f"{path}: {'several datasets are' if ending else 'no dataset is'} called {name!r}; "
        f"give --dataset one of {listing(ending or catalog.variables.values())}"
    )


def listing(variables: Iterable[Variable]) -> str:
    """Names and shapes, largest first, on one line."""
    ordered = sorted(variables, key=lambda variable: -variable.size)
    shown = [f"{v.name!r} ({shape_text(v.shape)})" for v in ordered[:_MOST_LISTED]]
    more = f" and {len(ordered) - len(shown)} more" if len(ordered) > len(shown) else ""
    return (", ".join(shown) or "nothing") + more


def _has_rank(variable: Variable, ranks: Collection[int]) -> bool:
    return len(core_axes(variable.shape, max(ranks))) in ranks


def _is_thin(variable: Variable) -> bool:
    return sum(length > _THIN for length in variable.shape) < 3


def _outside_error(path: Path, name: str) -> InputError:
    return InputError(
        f"{path}: {name!r} is an external link, external storage or a virtual dataset, which is "
        "never followed; give the file that holds the data"
    )
