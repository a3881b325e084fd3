"""Open a cube in any format, and create outputs like it. A format's module loads on first use."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from moepcli.errors import InputError
from moepcli.io.cube.axes import parse_axes
from moepcli.io.cube.derived import DerivedCube
from moepcli.io.cube.metadata import Role, suits_role
from moepcli.io.cube.reader import Cube, ReadOptions, refusing_damage
from moepcli.io.cube.writer import CubeWriter
from moepcli.io.detect import detect
from moepcli.io.formats import EXTRAS, READERS, WRITERS
from moepcli.io.products import enmap
from moepcli.options import check_choice

__all__ = [
    "Cube",
    "CubeWriter",
    "Role",
    "create_cube",
    "create_derived_cube",
    "in_new_units",
    "open_cube",
]

_TABLE_AXES = {"rb": "rcb", "br": "bcr"}


def open_cube(
    path: Path | str,
    *,
    dataset: str | None = None,
    axes: str | None = None,
    nodata: float | None = None,
) -> Cube:
    """Open a cube for reading, known by its content. Use it as a context manager.

    `path` is a file, a folder of bands, or a product's folder; the cube's own `path` is what was
    found there. The other arguments are the options of the same names.
    """
    with refusing_damage(Path(path), "input"):
        found = detect(Path(path))
    if axes is not None and found.format in ("table", "matrix"):
        axes = _TABLE_AXES.get(axes.strip().lower(), axes)
    options = ReadOptions(dataset, None if axes is None else parse_axes(axes), nodata)
    _require_library(found.format, f"{found.path}: reading")
    reader = READERS[found.format]
    cube: Cube = _load(reader.cube)(found.path, options)
    enmap.annotate(cube)
    cube.written_as = reader.written_as
    cube.warnings[:0] = found.warnings
    cube.files += [file for file in found.files if file not in cube.files]
    return cube


def create_cube(
    folder: Path,
    name: str,
    like: Cube,
    *,
    role: Role,
    format: str = "same",
    dtype: str = "float32",
) -> CubeWriter:
    """Start `folder/name.EXT` with the shape and metadata of `like`, which must still be open.

    Use it as a context manager. What the format cannot hold is refused here, before any work.
    """
    check_choice("dtype", dtype, ("float32", "same"))
    chosen = _output_format(like, format)
    own = like.own_writer(chosen)
    # An explicit npy always means rows x cols x bands.
    in_kind = format != "npy" and (bool(own) or chosen == like.written_as)
    kind = _load(own or WRITERS[chosen])
    writer: CubeWriter = kind(folder, name, like, role, same_dtype=dtype == "same", in_kind=in_kind)
    return writer


def create_derived_cube(
    folder: Path, name: str, like: Cube, band_names: Sequence[str], *, format: str = "same"
) -> CubeWriter:
    """Start `folder/name.EXT` with the rows, columns and place of `like`, and these bands.

    It is float32 with NaN for what is missing, and has no wavelengths, gains or offsets.
    """
    chosen = _output_format(like, format)
    kind = _load((like.is_table and like.own_writer(chosen)) or WRITERS[chosen])
    derived = DerivedCube(like, band_names)
    derived.origin = like
    writer: CubeWriter = kind(folder, name, derived, "restored", same_dtype=False, in_kind=False)
    return writer


def in_new_units(cube: Cube) -> Cube:
    """What to create outputs like once the values are calibrated: float32, with no factors.

    It keeps the file's own layout, unless that would bring the old units along.
    """
    old = cube.metadata
    extras = {key: text for key, text in old.extras.items() if suits_role(key, "components")}
    has_units = old.multipliers() is not None or old.offsets is not None or extras != old.extras
    if cube.writes_new_units or not has_units:
        like = copy.copy(cube)
    else:
        like = DerivedCube(cube, [""] * cube.shape[2])
        like.written_as = cube.written_as
    like.dtype, like.has_new_units = np.dtype(np.float32), True
    like.metadata = replace(
        old.for_role("components"), other_fills=(), valid_range=None, masked=True
    )
    return like


def _output_format(like: Cube, asked: str) -> str:
    check_choice("format", asked, ("same", *WRITERS))
    _require_library(asked, f"--format {asked}: writing")
    return like.written_as if asked == "same" else asked


def _require_library(format: str, purpose: str) -> None:
    if format in EXTRAS and not find_spec(EXTRAS[format]):
        raise InputError(
            f"{purpose} {READERS[format].title} needs {EXTRAS[format]}; "
            f'install it with pip install "moepcli[{format}]"'
        )


def _load(name: str) -> Any:
    module, member = name.rsplit(".", 1)
    return getattr(import_module(f"moepcli.io.{module}"), member)
