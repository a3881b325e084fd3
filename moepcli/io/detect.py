"""Telling which file an input stands for and its format, or saying why it is none that is read."""

from dataclasses import dataclass, replace
from pathlib import Path

from moepcli.errors import InputError
from moepcli.io.cube.metadata import parse_number
from moepcli.io.envi.header import read_header
from moepcli.io.envi.layout import DATA_SUFFIXES, find_header, read_layout
from moepcli.io.formats import TIFF_SUFFIXES, format_by_suffix, signed_format, why_unsupported
from moepcli.io.pictures.names import SUFFIXES
from moepcli.io.products.locate import cube_in_folder, is_product_metadata
from moepcli.io.sidecars import siblings


@dataclass(frozen=True)
class Found:
    """`format` is a key of `READERS`, and `files` are those that led to `path`."""

    path: Path
    format: str
    warnings: tuple[str, ...] = ()
    files: tuple[Path, ...] = ()


def detect(path: Path) -> Found:
    if path.is_dir():
        return _in_folder(path)
    if not path.is_file():
        cause = "not a regular file" if path.exists() else "no such file or folder"
        raise InputError(f"{path}: {cause}; give the path of a cube")
    if not path.stat().st_size:
        raise InputError(f"{path}: the file is empty (0 bytes); copy or export it again")
    if is_product_metadata(path):
        return _in_folder(path.parent)
    if path.suffix.lower() == ".hdr":
        return _behind_header(path)
    return Found(path, _format_of_file(path))


def _in_folder(folder: Path) -> Found:
    warnings: list[str] = []
    path = cube_in_folder(folder, warnings)
    found = Found(path, "folder") if path.is_dir() else detect(path)
    return replace(found, warnings=(*warnings, *found.warnings))


def _behind_header(header: Path) -> Found:
    """A header describes raw values, or only annotates a file of another format."""
    names = [header.stem + suffix for suffix in (*DATA_SUFFIXES, *TIFF_SUFFIXES)]
    formats = {file: _own_format(file) for file in siblings(header, names)}
    for file, format in formats.items():
        if format and all(formats.values()):
            return Found(file, format, files=(header,))
    return Found(header, "envi")


def _format_of_file(path: Path) -> str:
    if format := _own_format(path):
        return format
    expected = format_by_suffix(path)
    if not expected and path.suffix.lower() in SUFFIXES:
        raise InputError(f"{path}: one picture is no cube; give a folder with one picture a band")
    if not expected and find_header(path):
        return "envi"
    why = why_unsupported(path)
    if expected and not why:
        why = f"this is no {expected.title} file, or a damaged one; copy or export it again"
    raise InputError(
        f"{path}: {why}"
        if why
        else f"{path}: unknown format, and no ENVI header {path.stem}.hdr lies beside it; "
        "give ENVI, HDF5, NetCDF, GeoTIFF, MAT, NPY or a folder of band images"
    )


def _own_format(path: Path) -> str | None:
    """The format that the file announces, unless a header shows it to be raw values."""
    signed = signed_format(path)
    may_be_raw = signed and path.suffix.lower() in DATA_SUFFIXES
    return None if may_be_raw and _is_raw(path) else signed


def _is_raw(path: Path) -> bool:
    """Raw values can start like any format, but only they fill a header's size exactly.

    A header with an offset knowingly skips the other format's own.
    """
    if not (header_path := find_header(path)):
        return False
    try:
        header = read_header(header_path)
        exact = read_layout(header_path, header).size == path.stat().st_size
    except InputError:
        return False
    is_tiff = "tif" in header.text("file type").lower()
    return exact or (bool(parse_number(header.text("header offset"))) and not is_tiff)
