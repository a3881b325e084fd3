"""What a file's name says about a picture: its format, and whether it belongs to the set."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

_NETPBM = (".pbm", ".pgm", ".pnm", ".ppm")
COMMON_SUFFIXES = (".bmp", ".gif", ".jpeg", ".jpg", ".png", ".tif", ".tiff", ".webp", *_NETPBM)
SUFFIXES = (
    *COMMON_SUFFIXES,
    *(".jfif", ".jif", ".jpe", ".mpo", ".jp2", ".j2k", ".jpf", ".jpx", ".tga", ".pcx"),
)
_CAMERA_RAW = (".arw", ".cr2", ".cr3", ".dng", ".nef", ".orf", ".pef", ".raf", ".rw2", ".srw")
UNREAD_FORMATS = {
    **dict.fromkeys((".heic", ".heif", ".hif"), "HEIC"),
    **dict.fromkeys(_CAMERA_RAW, "camera raw"),
    **dict.fromkeys((".fit", ".fits", ".fts"), "FITS"),
    **{".avif": "AVIF", ".jxl": "JPEG XL", ".exr": "OpenEXR", ".dcm": "DICOM", ".pfm": "PFM"},
    **{".psd": "Photoshop", ".qoi": "QOI", ".ras": "Sun raster", ".sgi": "SGI"},
}
MASK, PREVIEW = "mask", "preview"
# What a word in a name says that the picture is, if most names lack it.
AUXILIARY = {
    **dict.fromkeys(("mask", "roi"), MASK),
    **dict.fromkeys(("rgb", "srgb", "preview", "thumb", "thumbnail", "quicklook"), PREVIEW),
    **dict.fromkeys(("browse", "tci", "pvi", "truecolor", "truecolour"), PREVIEW),
    **dict.fromkeys(("qa", "bqa", "qc", "quality", "flags", "fmask", "msk"), "quality layer"),
    **dict.fromkeys(("udm", "scl", "aot", "wvp"), "quality layer"),
    **dict.fromkeys(("saa", "sza", "vaa", "vza"), "sun or view angle"),
    **dict.fromkeys(("gt", "groundtruth"), "ground truth"),
    **dict.fromkeys(("darkref", "whiteref", "whitedarkref"), "reference frame"),
}
_WORD = re.compile(r"[^\W\d_]+")
_MOST_NAMED = 6


def picture_stem(path: Path) -> str:
    """What names a picture's outputs: its name without a picture's suffix."""
    return path.stem if path.suffix.lower() in (*SUFFIXES, ".npy") else path.name


def auxiliary_word(path: Path) -> str | None:
    """The key of `AUXILIARY` that is a word of the name."""
    words = _WORD.findall(picture_stem(path).casefold())
    return next((word for word in words if word in AUXILIARY), None)


def is_auxiliary(path: Path) -> bool:
    """Whether the name is that of a mask, a preview or the like."""
    return auxiliary_word(path) is not None


def series_of(stem: str) -> tuple[tuple[str, ...], bool]:
    """What the names of a numbered series share: their words, and whether they have a number.

    >>> series_of("Scene_B02") == series_of("scene_B8A") != series_of("scene_cloud")
    True
    """
    words = tuple(word for word in _WORD.findall(stem.casefold()) if len(word) > 1)
    return words, any(map(str.isdecimal, stem))


def outside_series(paths: Sequence[Path]) -> list[Path]:
    """The pictures that are named unlike the rest, if two thirds are one numbered series."""
    series = {path: series_of(picture_stem(path)) for path in paths}
    for usual, count in Counter(series.values()).most_common(1):
        if usual[1] and count >= 2 * (len(paths) - count):
            return [path for path in paths if series[path] != usual]
    return []


def some_names(paths: Sequence[Path]) -> str:
    more = len(paths) - _MOST_NAMED
    return ", ".join(path.name for path in paths[:_MOST_NAMED]) + f" and {more} more" * (more > 0)
