"""Telling which file an input stands for and its format, or saying why it is none that is read."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

from moepcli.errors import InputError
from moepcli.io.cube.metadata import decode_text, parse_number
from moepcli.io.envi.header import read_header
from moepcli.io.envi.layout import DATA_SUFFIXES, find_header, read_layout
from moepcli.io.formats import (
    LABELS,
    TABLE_SUFFIXES,
    TEXT_SUFFIXES,
    TIFF_SUFFIXES,
    ZARR_MARKS,
    format_by_suffix,
    is_zarr,
    promised_format,
    signed_format,
    why_unsupported,
)
from moepcli.io.lookups import paths_in
from moepcli.io.npy import open_npy
from moepcli.io.pictures.names import SUFFIXES
from moepcli.io.products.locate import cube_in_folder, is_product_metadata
from moepcli.io.sidecars import siblings, sidecars

_LABEL_SUFFIXES = (".lbl", ".xml", ".lblx")


@dataclass(frozen=True)
class Found:
    """`format` is a key of `READERS`, and `files` are those that led to `path`."""

    path: Path
    format: str
    warnings: tuple[str, ...] = ()
    files: tuple[Path, ...] = ()


def detect(path: Path) -> Found:
    if path.name in (*ZARR_MARKS, ".zmetadata") and path.is_file():
        path = path.parent
    if path.is_dir():
        return Found(path, "zarr") if is_zarr(path) else _in_folder(path)
    if not path.is_file():
        cause = "not a regular file" if path.exists() else "no such file or folder"
        raise InputError(f"{path}: {cause}; give the path of a cube")
    if not path.stat().st_size:
        raise InputError(f"{path}: the file is empty (0 bytes); copy or export it again")
    if is_product_metadata(path):
        return _in_folder(path.parent)
    if path.suffix.lower() == ".hdr":
        return _behind_header(path)
    return _by_content(path)


def _in_folder(folder: Path) -> Found:
    warnings: list[str] = []
    path = cube_in_folder(folder, warnings)
    if path.is_dir() and not is_zarr(path) and (lone := _lone_cube(path)):
        warnings.append(f"{lone.name} in {path.absolute().name} is read")
        path = lone
    found = Found(path, "folder") if path.is_dir() and not is_zarr(path) else detect(path)
    return replace(found, warnings=(*warnings, *found.warnings))


def _lone_cube(folder: Path) -> Path | None:
    """A FITS file or a label counts only where the folder holds no pictures to be its bands."""
    files = [file for file in paths_in(folder) if not file.name.startswith(".")]
    named = [file for file in files if promised_format(file) and file.is_file()]
    has_pictures = any(file.suffix.lower() in SUFFIXES for file in files)
    return named[0] if len(named) == 1 and not has_pictures else None


def _behind_header(header: Path) -> Found:
    """A header describes raw values, or only annotates a file of another format."""
    names = [header.stem + suffix for suffix in (*DATA_SUFFIXES, *TIFF_SUFFIXES)]
    formats = {file: _own_format(file) for file in siblings(header, names)}
    formats = {file: None if kind in LABELS else kind for file, kind in formats.items()}
    for file, format in formats.items():
        if format and all(formats.values()):
            return Found(file, format, files=(header,))
    return Found(header, "envi")


def _by_content(path: Path) -> Found:
    if format := _own_format(path):
        return Found(path, "matrix" if format == "npy" and _is_matrix(path) else format)
    suffix, expected = path.suffix.lower(), format_by_suffix(path)
    if suffix in TABLE_SUFFIXES and not why_unsupported(path):
        return Found(path, "table")
    if not expected and suffix in SUFFIXES:
        raise InputError(f"{path}: one picture is no cube; give a folder with one picture a band")
    if not expected and find_header(path):
        return Found(path, "envi")
    why = why_unsupported(path)
    if not (expected or why):
        if suffix in TEXT_SUFFIXES and _holds_numbers_as_text(path):
            return Found(path, "table")
        for label in sidecars(path, [path.stem + ending for ending in _LABEL_SUFFIXES], []):
            if (format := signed_format(label)) and format in LABELS:
                return Found(label, format, files=(path,))
    if not why and (expected := promised_format(path)):
        why = f"this is no {expected.title} file, or a damaged one; copy or export it again"
    raise InputError(
        f"{path}: {why}"
        if why
        else f"{path}: unknown format, and no ENVI header {path.stem}.hdr lies beside it; "
        "give ENVI, HDF5, NetCDF, GeoTIFF, MAT, NPY, FITS, Zarr, PDS, ISIS3, CSV or a folder of "
        "band images"
    )


def _is_matrix(path: Path) -> bool:
    with path.open("rb") as file:
        return len(open_npy(path, file)[0].shape) == 2


def _holds_numbers_as_text(path: Path) -> bool:
    with path.open("rb") as file:
        text = decode_text(file.read(1 << 16))
    has_numbers = re.search(r"\d[\s,;|]+[-+]?\d", text)
    return bool(has_numbers) and not re.search(r"[\0-\x08\x0e-\x19]", text)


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
