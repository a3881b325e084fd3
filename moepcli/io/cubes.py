"""Open a cube in any format, and create outputs like it. A format's module loads on first use."""

from importlib import import_module
from pathlib import Path
from typing import Any

from moepcli.io.axes import parse_axes
from moepcli.io.cube_reader import Cube, ReadOptions, refusing_damage
from moepcli.io.cube_writer import CubeWriter
from moepcli.io.detect import detect_format
from moepcli.io.metadata import Role
from moepcli.options import check_choice

__all__ = ["Cube", "CubeWriter", "Role", "create_cube", "open_cube"]

_READERS = {
    "envi": "envi.EnviCube",
    "folder": "band_folder.FolderCube",
    "geotiff": "geotiff.GeoTiffCube",
    "hdf5": "hdf5.Hdf5Cube",
    "mat5": "mat5.Mat5Cube",
    "mat73": "mat73.Mat73Cube",
    "netcdf3": "netcdf3.NetCdf3Cube",
    "npy": "npy.NpyCube",
}
_WRITERS = {
    "envi": "envi.EnviWriter",
    "hdf5": "hdf5_writer.Hdf5Writer",
    "geotiff": "geotiff_writer.GeoTiffWriter",
    "mat": "mat5_writer.Mat5Writer",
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
    check_choice("format", format, ("same", *_WRITERS))
    check_choice("dtype", dtype, ("float32", "same"))
    own = _WRITTEN_AS.get(like.format, like.format)
    chosen = own if format == "same" else format
    # An explicit npy always means rows x cols x bands.
    in_kind = chosen == own and format != "npy"
    kind = _load((in_kind and like.own_writer) or _WRITERS[chosen])
    writer: CubeWriter = kind(folder, name, like, role, same_dtype=dtype == "same", in_kind=in_kind)
    return writer


def _load(name: str) -> Any:
    module, member = name.split(".")
    return getattr(import_module(f"moepcli.io.{module}"), member)
