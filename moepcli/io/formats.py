"""The register of cube formats. It imports none of them, so that `--help` can read it."""

import re
import zlib
from dataclasses import dataclass
from pathlib import Path

TIFF_SUFFIXES = (".tif", ".tiff")
TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
JPEG2000_SIGNATURES = (b"\0\0\0\x0cjP  \r\n\x87\n", b"\xff\x4f\xff\x51")
VIDEO_SUFFIXES = (
    *(".avi", ".flv", ".m4v", ".mkv", ".mov", ".mp4"),
    *(".mpeg", ".mpg", ".mts", ".ts", ".webm", ".wmv"),
)
ZARR_MARKS = ("zarr.json", ".zarray", ".zgroup")
TABLE_SUFFIXES = (".csv", ".tsv")
TEXT_SUFFIXES = (".txt", ".tab", ".asc", ".prn", ".dpt", ".dat")  # tables, if they hold numbers
GDAL_DRIVERS = {"geotiff": "GTiff", "jpeg2000": "JP2OpenJPEG"}

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_HEIF_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"mif1")
_UNSUPPORTED = {
    b"\x0e\x03\x13\x01": "HDF4 is not supported; convert it with h4toh5 or gdal_translate",
    b"CDF\x05": "NetCDF's CDF-5 variant is not supported; convert it with nccopy -k nc4",
    b"PK\x03\x04": "this is a zip or .npz archive; unpack it and name the data inside",
    b"\x1f\x8b": "this is a gzip archive; unpack it and name the data inside",
    b"version https://git-lfs": "this is a Git LFS pointer, not the data; run git lfs pull",
    b"# Created by Octave": "this is Octave's text format; save it again with save -v7",
}
_WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")
_FITS_SIGNATURE = b"SIMPLE  ="
_START_BYTES = 8192


@dataclass(frozen=True)
class Reader:
    """How a format is known and read.

    `cube` is its `Cube` class, as "module.Class" within this package, and `written_as` is the key
    in `WRITERS` that `--format same` stands for. A file is of the format if it starts with one of
    the `signatures`, or its start holds the `pattern`. The `suffixes` only word the refusal of a
    damaged file, and tell which of a folder's files may be cubes; `other_suffixes` do the
    first alone.
    """

    cube: str
    written_as: str
    title: str
    signatures: tuple[bytes, ...] = ()
    suffixes: tuple[str, ...] = ()
    other_suffixes: tuple[str, ...] = ()
    pattern: bytes | None = None


# fmt: off
READERS = {
    "envi": Reader("envi.cube.EnviCube", "envi", "ENVI"),
    "folder": Reader("band_folder.FolderCube", "envi", "folder"),
    "geotiff": Reader("geotiff.reader.GeoTiffCube", "geotiff", "TIFF",
                      TIFF_SIGNATURES, TIFF_SUFFIXES),
    "jpeg2000": Reader("geotiff.reader.Jpeg2000Cube", "geotiff", "JPEG 2000",
                       JPEG2000_SIGNATURES, (".jp2", ".j2k")),
    "mat73": Reader("mat.v73.Mat73Cube", "mat", "MAT v5 to v7.3", (b"MATLAB 7.3",), (".mat",)),
    "mat5": Reader("mat.v5.Mat5Cube", "mat", "MAT v5 to v7.3", (b"MATLAB 5.0",), (".mat",)),
    "netcdf3": Reader("netcdf3.NetCdf3Cube", "hdf5", "NetCDF",
                      (b"CDF\x01", b"CDF\x02"), (".nc", ".nc4")),
    "hdf5": Reader("hdf5.reader.Hdf5Cube", "hdf5", "HDF5",
                   (_HDF5_SIGNATURE,), (".h5", ".hdf5", ".he5", ".hspy")),
    "npy": Reader("npy.NpyCube", "npy", "NPY", (b"\x93NUMPY",), (".npy",)),
    "matrix": Reader("table.cube.NpyTable", "npy", "NPY"),
    "table": Reader("table.cube.TextTable", "table", "table"),
    "zarr": Reader("zarr.reader.ZarrCube", "zarr", "Zarr"),
    "fits": Reader("fits.reader.FitsCube", "fits", "FITS",
                   (_FITS_SIGNATURE,), other_suffixes=(".fits", ".fit", ".fts", ".fz")),
    "isis3": Reader("planetary.isis.IsisCube", "envi", "ISIS3",
                    other_suffixes=(".cub",), pattern=rb"(?im)^[ \t]*Object *= *IsisCube\b"),
    "pds3": Reader("planetary.pds3.Pds3Cube", "envi", "PDS3", (b"CCSD3Z", b"NJPL1I"),
                   other_suffixes=(".lbl",), pattern=rb"(?m)^[ \t]*(PDS|ODL)_VERSION_ID *="),
    "pds4": Reader("planetary.pds4.Pds4Cube", "envi", "PDS4",
                   pattern=rb"<(\w+:)?Product_\w+\s[^<>]*pds\.nasa\.gov/pds4/"),
}
# fmt: on
WRITERS = {
    "envi": "envi.cube.EnviWriter",
    "hdf5": "hdf5.writer.Hdf5Writer",
    "netcdf": "hdf5.netcdf.NetCdfWriter",
    "geotiff": "geotiff.writer.GeoTiffWriter",
    "mat": "mat.v5_writer.Mat5Writer",
    "npy": "npy.NpyWriter",
    "fits": "fits.writer.FitsWriter",
    "zarr": "zarr.writer.ZarrWriter",
}
LABELS = ("isis3", "pds3", "pds4")
EXTRAS = {"fits": "astropy", "zarr": "zarr"}
"""The formats that need an extra of the same name, and the library that it brings."""


def signed_format(path: Path) -> str | None:
    """The key in `READERS` that the file's first bytes announce."""
    with path.open("rb") as file:
        start = file.read(_START_BYTES)
        for name, reader in READERS.items():
            if start.startswith(reader.signatures):
                return name
        for name, reader in READERS.items():
            if reader.pattern and re.search(reader.pattern, start.partition(b"\0")[0]):
                return name
        if _inflated(start).startswith(_FITS_SIGNATURE):
            return "fits"
        # HDF5 may follow a user block of 512 bytes times a power of two.
        for position in (512 << power for power in range(16)):
            file.seek(position)
            if file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE:
                return "hdf5"
    return "mat5" if path.suffix.lower() == ".mat" and start[126:128] in (b"IM", b"MI") else None


def format_by_suffix(path: Path) -> Reader | None:
    suffix = path.suffix.lower()
    return next((reader for reader in READERS.values() if suffix in reader.suffixes), None)


def promised_format(path: Path) -> Reader | None:
    """The format that the file's name promises, for the refusal of a damaged one."""
    others = (reader for reader in READERS.values() if path.suffix.lower() in reader.other_suffixes)
    return format_by_suffix(path) or next(others, None)


def is_zarr(folder: Path) -> bool:
    return any((folder / mark).is_file() for mark in ZARR_MARKS)


def why_unsupported(path: Path) -> str | None:
    """The name of a known format that is not read, with what to do about it."""
    if not path.is_file():
        return None
    if path.suffix.lower() in _WORKBOOK_SUFFIXES:
        return "workbooks are not supported; save the sheet of spectra as CSV"
    with path.open("rb") as file:
        start = file.read(512)
    if start[4:8] == b"ftyp" and start[8:12] in _HEIF_BRANDS:
        return "HEIC pictures are not supported; convert them to PNG or JPEG, as with heif-convert"
    if start[257:262] == b"ustar":
        return "this is a tar archive; unpack it and name the folder"
    return next((why for mark, why in _UNSUPPORTED.items() if start.startswith(mark)), None)


def _inflated(start: bytes) -> bytes:
    """The first bytes within a gzip stream, and nothing of anything else."""
    try:
        return zlib.decompressobj(wbits=31).decompress(start, 80)
    except zlib.error:
        return b""
