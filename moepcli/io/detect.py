"""Telling a cube's format from its content, or saying why it is none that is read."""

from pathlib import Path

from moepcli.errors import InputError
from moepcli.io.envi.header import read_header
from moepcli.io.envi.layout import DATA_SUFFIXES, find_header, read_layout, siblings

TIFF_SUFFIXES = (".tif", ".tiff")

_PICTURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp")
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SIGNATURES = {
    "npy": (b"\x93NUMPY",),
    "mat73": (b"MATLAB 7.3",),
    "mat5": (b"MATLAB 5.0",),
    "netcdf3": (b"CDF\x01", b"CDF\x02"),
    "geotiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
}
_REFUSALS = {
    b"\x0e\x03\x13\x01": "HDF4 is not supported; convert it with h4toh5 or gdal_translate",
    b"CDF\x05": "NetCDF's CDF-5 variant is not supported; convert it with nccopy -k nc4",
    b"PK\x03\x04": "this is a zip or .npz archive; unpack it and name the cube inside",
    b"\x1f\x8b": "this is a gzip archive; unpack it and name the cube inside",
    b"version https://git-lfs": "this is a Git LFS pointer, not the data; run git lfs pull",
    b"# Created by Octave": "this is Octave's text format; save it again with save -v7",
}
_SUFFIX_TITLES = {
    **dict.fromkeys((".h5", ".hdf5", ".he5"), "an HDF5"),
    **dict.fromkeys(TIFF_SUFFIXES, "a TIFF"),
    ".nc": "a NetCDF",
    ".mat": "a MAT v5 to v7.3",
    ".npy": "an NPY",
}


def detect_format(path: Path) -> str:
    """The name of the reader for `path`."""
    if path.is_dir():
        return "folder"
    if not path.is_file():
        cause = "not a regular file" if path.exists() else "no such file or folder"
        raise InputError(f"{path}: {cause}; give the path of a cube")
    if not path.stat().st_size:
        raise InputError(f"{path}: the file is empty (0 bytes); copy or export it again")
    suffix = path.suffix.lower()
    if suffix == ".hdr":
        return "geotiff" if tiff_of_sidecar(path) else "envi"
    signed = signed_format(path)
    if signed and not (suffix in DATA_SUFFIXES and _is_raw_by_size(path)):
        return signed
    if suffix in _PICTURE_SUFFIXES:
        raise InputError(f"{path}: one picture is no cube; give a folder with one picture a band")
    if suffix not in _SUFFIX_TITLES and find_header(path):
        return "envi"
    raise InputError(f"{path}: {_why_unknown(path)}")


def signed_format(path: Path) -> str | None:
    """The format that the file's first bytes announce."""
    with path.open("rb") as file:
        start = file.read(128)
        for name, signatures in _SIGNATURES.items():
            if start.startswith(signatures):
                return name
        # HDF5 may follow a user block of 512 bytes times a power of two.
        for position in (0, *(512 << power for power in range(16))):
            file.seek(position)
            if file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE:
                return "hdf5"
    return "mat5" if path.suffix.lower() == ".mat" and start[126:] in (b"IM", b"MI") else None


def tiff_of_sidecar(header: Path) -> Path | None:
    """The TIFF that this header only annotates, if it has no raw data file."""
    names = [header.stem + suffix for suffix in (*DATA_SUFFIXES, *TIFF_SUFFIXES)]
    found = siblings(header, names)
    tiffs = [file for file in found if file.suffix.lower() in TIFF_SUFFIXES]
    if tiffs and tiffs == found and signed_format(tiffs[0]) == "geotiff":
        return tiffs[0]
    return None


def _is_raw_by_size(path: Path) -> bool:
    """Raw values can start like any format, but only they fill a header's size exactly."""
    header = find_header(path)
    try:
        return bool(header and read_layout(header, read_header(header)).size == path.stat().st_size)
    except InputError:
        return False


def _why_unknown(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(32)
    for signature, refusal in _REFUSALS.items():
        if start.startswith(signature):
            return refusal
    if title := _SUFFIX_TITLES.get(path.suffix.lower()):
        return f"not {title} file, or a damaged one; copy or export it again"
    return (
        f"unknown format, and no ENVI header {path.stem}.hdr lies beside it; "
        "give ENVI, HDF5, NetCDF, GeoTIFF, MAT, NPY or a folder of band images"
    )
