"""Open a cube in any format, and create outputs like it. A format's module loads on first use."""

from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from moepcli.io.cube.axes import parse_axes
from moepcli.io.cube.derived import DerivedCube
from moepcli.io.cube.metadata import Role
from moepcli.io.cube.reader import Cube, ReadOptions, refusing_damage
from moepcli.io.cube.writer import CubeWriter
from moepcli.io.detect import detect
from moepcli.io.formats import READERS, WRITERS
from moepcli.io.products import enmap
from moepcli.options import check_choice

__all__ = ["Cube", "CubeWriter", "Role", "create_cube", "create_derived_cube", "open_cube"]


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
    options = ReadOptions(dataset, None if axes is None else parse_axes(axes), nodata)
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
    in_kind = bool(own) or (chosen == like.written_as and format != "npy")
    kind = _load(own or WRITERS[chosen])
    writer: CubeWriter = kind(folder, name, like, role, same_dtype=dtype == "same", in_kind=in_kind)
    return writer


def create_derived_cube(
    folder: Path, name: str, like: Cube, band_names: Sequence[str], *, format: str = "same"
) -> CubeWriter:
    """Start `folder/name.EXT` with the rows, columns and place of `like`, and these bands.

    It is float32 with NaN for what is missing, and has no wavelengths, gains or offsets.
    """
    kind = _load(WRITERS[_output_format(like, format)])
    derived = DerivedCube(like, band_names)
    writer: CubeWriter = kind(folder, name, derived, "restored", same_dtype=False, in_kind=False)
    return writer


def _output_format(like: Cube, asked: str) -> str:
    check_choice("format", asked, ("same", *WRITERS))
    return like.written_as if asked == "same" else asked


def _load(name: str) -> Any:
    module, member = name.rsplit(".", 1)
    return getattr(import_module(f"moepcli.io.{module}"), member)
