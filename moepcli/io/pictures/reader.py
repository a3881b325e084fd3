"""Pictures and folders of them, read upright, at their full depth and in their stored values."""

import io
import os
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageSequence, UnidentifiedImageError

from moepcli.arrays import Array, Mask
from moepcli.errors import InputError
from moepcli.io.pictures.netpbm import NETPBM_MAGICS, decode_netpbm

_NETPBM_SUFFIXES = (".pbm", ".pgm", ".pnm", ".ppm")
SUFFIXES = (".bmp", ".gif", ".jpeg", ".jpg", ".png", ".tif", ".tiff", ".webp", *_NETPBM_SUFFIXES)
MOST_PIXELS = 170_000_000

_MOST_BYTES = 32 * MOST_PIXELS
_TIFF_MAGICS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_PNG_MAGIC = b"\x89PNG"
_PILLOW_FORMATS = ("JPEG", "PNG", "BMP", "PPM", "GIF", "TIFF", "WEBP")
_DECODING_ERRORS = (OSError, ValueError, SyntaxError, EOFError, IndexError, TypeError, struct.error)
_SUBFILE_TYPE, _BITS_PER_SAMPLE, _ORIENTATION, _SAMPLE_FORMAT, _NODATA = 254, 258, 274, 339, 42113


@dataclass(frozen=True)
class Picture:
    """`pixels` is rows x cols x channels (1 or 3), possibly read-only.

    It has the stored `dtype`, unless some pixels are transparent or marked as no data: then it is
    floating point, with NaN there.
    """

    name: str
    pixels: Array
    dtype: np.dtype[Any]

    def require_like(self, first: "Picture", folder: Path) -> None:
        """Refuse a picture whose size, colour or depth differs from that of the folder's first."""
        if self.pixels.shape[:2] != first.pixels.shape[:2]:
            trait = "size"
        elif self.pixels.shape != first.pixels.shape:
            trait = "number of colour channels"
        elif self.dtype != first.dtype:
            trait = "bit depth"
        else:
            return
        raise InputError(
            f"{folder}: {self.name} is {self._kind()} but {first.name} is {first._kind()}; "
            f"all images need one {trait}, so convert or remove the odd one"
        )

    def _kind(self) -> str:
        rows, cols, channels = self.pixels.shape
        return f"{cols} x {rows} {'grey' if channels == 1 else 'colour'} {self.dtype}"


@dataclass(frozen=True)
class Listing:
    """A folder's pictures in natural order, and a `name` and a `reason` for each other entry."""

    paths: list[Path]
    skipped: list[dict[str, str]]


def list_pictures(folder: Path) -> Listing:
    """Choose by the last suffix, without recursing. No pictures, or two of one stem, is refused."""
    try:
        with os.scandir(folder) as scan:
            entries = sorted(scan, key=lambda entry: _natural_key(entry.name))
    except OSError as error:
        raise InputError(f"{folder}: cannot list the folder ({error.strerror})") from error
    paths: dict[str, Path] = {}
    skipped = []
    for entry in entries:
        stem, suffix = _split_name(entry.name)
        if reason := _reason_to_skip(entry, stem, suffix):
            skipped.append({"name": entry.name, "reason": reason})
        elif stem in paths:
            raise InputError(
                f"{folder}: {paths[stem].name} and {entry.name} have the same stem, so their "
                "outputs would collide; rename or remove one"
            )
        else:
            paths[stem] = folder / entry.name
    if not paths:
        raise InputError(
            f"{folder}: no images in this folder (subfolders are not searched); "
            "name a folder of PGM, PNG, JPEG, TIFF or BMP files"
        )
    return Listing(list(paths.values()), skipped)


def read_picture(path: Path) -> Picture:
    """Decode a file by its content, whatever its suffix. Safe to call from several threads."""
    with _explaining_failure(path):
        pixels, missing = _decode(path)
    dtype = pixels.dtype
    if missing is not None and missing.any():
        pixels = pixels.astype(np.result_type(dtype, np.float32))
        pixels[missing] = np.nan
    return Picture(path.name, pixels, dtype)


def _split_name(name: str) -> tuple[str, str]:
    stem, dot, suffix = name.rpartition(".")
    return (stem, dot + suffix.lower()) if dot else (name, "")


def _natural_key(name: str) -> tuple[list[str | int], str]:
    parts = re.split(r"([0-9]+)", _split_name(name)[0].casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def _reason_to_skip(entry: os.DirEntry[str], stem: str, suffix: str) -> str | None:
    if entry.name.startswith("."):
        return "hidden file"
    if entry.is_dir():
        return "folder"
    if suffix == ".bad":
        return "marked bad"
    if suffix not in SUFFIXES:
        return "not an image"
    if stem.casefold().endswith("_ambient"):  # Extended Yale B's frame without a flash
        return "ambient frame"
    return None


@contextmanager
def _explaining_failure(path: Path) -> Iterator[None]:
    try:
        if not path.is_file():
            raise FileNotFoundError("it is missing or not a regular file")
        yield
    except InputError:
        raise
    except Image.DecompressionBombError as error:
        raise _too_large(path) from error
    except _DECODING_ERRORS as error:
        unknown = isinstance(error, UnidentifiedImageError)
        cause = "its content is no known image format" if unknown else " ".join(str(error).split())
        raise InputError(
            f"{path}: cannot decode this image ({cause}); replace or remove the file"
        ) from error


def _too_large(path: Path) -> InputError:
    return InputError(f"{path}: its size is above the limit of {MOST_PIXELS:,} pixels; crop it")


def _decode(path: Path) -> tuple[Array, Mask | None]:
    if path.stat().st_size > _MOST_BYTES:
        raise _too_large(path)
    content = path.read_bytes()  # Pillow's many small reads cost as much as decoding a small file
    if content.startswith(NETPBM_MAGICS):
        return decode_netpbm(content), None
    try:
        image = Image.open(io.BytesIO(content), formats=_PILLOW_FORMATS)
    except UnidentifiedImageError:
        if not content.startswith(_TIFF_MAGICS):
            raise
        return _decode_deep(path, "GTiff")
    if (pages := _page_count(image)) > 1:
        raise ValueError(f"it holds {pages} pages or frames, and each needs a file of its own")
    if image.width * image.height > MOST_PIXELS:
        raise _too_large(path)
    driver = _driver_for_depth(image, content)
    pixels, missing = _decode_deep(path, driver) if driver else _decode_plain(image)
    orientation = _orientation(image)  # only now, as Pillow itself turns a TIFF that it decodes
    if missing is not None:
        missing = _upright(missing, orientation)
    return _upright(pixels, orientation), missing


def _page_count(image: Any) -> int:
    """Full-size pictures only: a camera's previews and a TIFF's overviews and masks are not."""
    if image.format in ("JPEG", "MPO"):
        return 1
    count: int = getattr(image, "n_frames", 1)
    if image.format != "TIFF" or count == 1:
        return count
    kinds = [image.tag_v2.get(_SUBFILE_TYPE, 0) for _ in ImageSequence.Iterator(image)]
    count = sum(not kind & 0b101 for kind in kinds)
    image.seek(0)
    return count


def _driver_for_depth(image: Any, content: bytes) -> str | None:
    """GDAL's driver for a picture that Pillow would cut to 8 bits or to another type."""
    if content.startswith(_PNG_MAGIC):
        depth, colour_type = content[24:26]
        return "PNG" if depth == 16 and colour_type != 0 else None
    if image.format != "TIFF":
        return None
    tags = image.tag_v2
    unsigned = set(tags.get(_SAMPLE_FORMAT, (1,))) == {1}
    plain = unsigned and max(tags.get(_BITS_PER_SAMPLE, (1,))) <= 8 and _NODATA not in tags
    return None if plain else "GTiff"


def _decode_deep(path: Path, driver: str) -> tuple[Array, Mask]:
    from moepcli.io.pictures.deep import decode_with_gdal

    return decode_with_gdal(path, driver, MOST_PIXELS)


def _decode_plain(image: Image.Image) -> tuple[Array, Mask | None]:
    if image.mode.startswith("I"):
        pixels = np.asarray(image).astype(np.uint16)[..., None]
        key = image.info.get("transparency")
        return pixels, None if key is None else pixels == key
    grey = image.mode in ("1", "L", "LA", "F") or _has_grey_palette(image)
    if image.has_transparency_data:
        pixels = np.asarray(image.convert("RGBA"))
        return np.ascontiguousarray(pixels[..., : 1 if grey else 3]), pixels[..., 3] == 0
    if image.mode not in ("L", "RGB", "F"):
        image = image.convert("L" if grey else "RGB")
    return np.atleast_3d(np.asarray(image)), None


def _has_grey_palette(image: Image.Image) -> bool:
    if image.mode not in ("P", "PA"):
        return False
    palette = image.getpalette() or []
    return palette[0::3] == palette[1::3] == palette[2::3]


def _orientation(image: Image.Image) -> int:
    if image.format != "TIFF" and not image.info.keys() & {"exif", "xmp", "Raw profile type exif"}:
        return 1
    orientation = image.getexif().get(_ORIENTATION)
    return orientation if isinstance(orientation, int) and 1 <= orientation <= 8 else 1


def _upright(pixels: Array, orientation: int) -> Array:
    """Undo one of EXIF's eight orientations."""
    if orientation >= 5:
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    return np.ascontiguousarray(pixels)
