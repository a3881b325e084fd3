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
from moepcli.io.detect import detect_format
from moepcli.options import check_choice

__all__ = ["Cube", "CubeWriter", "Role", "create_cube", "create_derived_cube", "open_cube"]

_READERS = {
    "envi": "envi.cube.EnviCube",
    "folder": "band_folder.FolderCube",
    "geotiff": "geotiff.reader.GeoTiffCube",
    "hdf5": "hdf5.reader.Hdf5Cube",
    "mat5": "mat.v5.Mat5Cube",
    "mat73": "mat.v73.Mat73Cube",
    "netcdf3": "netcdf3.NetCdf3Cube",
    "npy": "npy.NpyCube",
}
_WRITERS = {
    "envi": "envi.cube.EnviWriter",
    "hdf5": "hdf5.writer.Hdf5Writer",
    "geotiff": "geotiff.writer.GeoTiffWriter",
    "mat": "mat.v5_writer.Mat5Writer",
    "npy": "npy.NpyWriter",
}
_WRITTEN_AS = {"folder": "envi", "netcdf3": "hdf5"}


def open_cube(
    path: Path | str,
    *,
    dataset: str | None = None,
    axes: str | None = None,
    nodata: float | None = None,
) -> Cube:
    """Open a cube for reading, known by its content. Use it as a context manager."""
    options = ReadOptions(dataset, None if axes is None else parse_axes(axes), nodata)
    with refusing_damage(Path(path), "input"):
        kind = detect_format(Path(path))
    cube: Cube = _load(_READERS[kind])(Path(path), options)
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
    own, chosen = _output_format(like, "same"), _output_format(like, format)
    # An explicit npy always means rows x cols x bands.
    in_kind = chosen == own and format != "npy"
    kind = _load((in_kind and like.own_writer) or _WRITERS[chosen])
    writer: CubeWriter = kind(folder, name, like, role, same_dtype=dtype == "same", in_kind=in_kind)
    return writer


def create_derived_cube(
    folder: Path, name: str, like: Cube, band_names: Sequence[str], *, format: str = "same"
) -> CubeWriter:
    """Start `folder/name.EXT` with the rows, columns and place of `like`, and these bands.

    It is float32 with NaN for what is missing, and has no wavelengths, gains or offsets.
    """
    kind = _load(_WRITERS[_output_format(like, format)])
    derived = DerivedCube(like, band_names)
    writer: CubeWriter = kind(folder, name, derived, "restored", same_dtype=False, in_kind=False)
    return writer


def _output_format(like: Cube, asked: str) -> str:
    check_choice("format", asked, ("same", *_WRITERS))
    return _WRITTEN_AS.get(like.format, like.format) if asked == "same" else asked


def _load(name: str) -> Any:
    module, member = name.rsplit(".", 1)
    return getattr(import_module(f"moepcli.io.{module}"), member)
