"""A picture, read upright, at its full depth and in its stored values."""

import io
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageSequence, UnidentifiedImageError

from moepcli.arrays import Array, Mask, shape_text
from moepcli.errors import InputError
from moepcli.io.formats import JPEG2000_SIGNATURES, READERS, TIFF_SIGNATURES, why_unsupported
from moepcli.io.npy import open_npy
from moepcli.io.pictures.library import imageio
from moepcli.io.pictures.netpbm import NETPBM_MAGICS, decode_netpbm

MOST_PIXELS = 170_000_000

_MOST_BYTES = 32 * MOST_PIXELS
_PNG_MAGIC = b"\x89PNG"
_PLAIN_FORMATS = ("JPEG", "PNG", "BMP", "PPM", "GIF", "TIFF", "WEBP")
_UNSIGNED_FORMATS = {".tga": "TGA", ".pcx": "PCX"}  # too much else starts as they do
_OVERVIEW_OR_MASK = 0b101  # bits of a TIFF's subfile type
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
    from_palette: bool = False

    def like(self, first: "Picture", folder: Path) -> "Picture":
        """This picture, unless its size, colour or depth differs from that of the folder's first.

        Encoders give each picture a palette of its own, so one in grey is as much colour as grey.
        """
        picture, channels = self, first.pixels.shape[2]
        if self.from_palette and self.pixels.shape[2] != channels and self.is_grey:
            picture = replace(self, pixels=self.pixels[..., :1].repeat(channels, axis=2))
        if picture.pixels.shape[:2] != first.pixels.shape[:2]:
            trait = "size"
        elif picture.pixels.shape != first.pixels.shape:
            trait = "number of colour channels"
        elif picture.dtype != first.dtype:
            trait = "bit depth"
        else:
            return picture
        raise InputError(
            f"{folder}: {self.name} is {self._kind()} but {first.name} is {first._kind()}; "
            f"all images need one {trait}, so convert or remove the odd one"
        )

    @property
    def is_grey(self) -> bool:
        """Cameras and editors often save a grey picture as three equal channels."""
        first, *others = np.moveaxis(self.pixels, 2, 0)
        return all(np.array_equal(first, other, equal_nan=True) for other in others)

    def _kind(self) -> str:
        rows, cols, channels = self.pixels.shape
        return f"{cols} x {rows} {'grey' if channels == 1 else 'colour'} {self.dtype}"


@dataclass(frozen=True)
class _Decoded:
    pixels: Array
    missing: Mask | None = None
    from_palette: bool = False
    orientation: object = 1


def read_picture(path: Path) -> Picture:
    """Decode a file by its content, whatever its suffix. Safe to call from several threads."""
    with _explaining_failure(path):
        decoded = _decode(path)
    pixels, dtype = decoded.pixels, decoded.pixels.dtype
    if decoded.missing is not None and decoded.missing.any():
        pixels = pixels.astype(np.result_type(dtype, np.float32))
        pixels[decoded.missing] = np.nan
    return Picture(path.name, _upright(pixels, decoded.orientation), dtype, decoded.from_palette)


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
        if unknown and (why := why_unsupported(path)):
            raise InputError(f"{path}: {why}") from error
        cause = "its content is no known image format" if unknown else " ".join(str(error).split())
        raise InputError(
            f"{path}: cannot decode this image ({cause}); replace or remove the file"
        ) from error


def _too_large(path: Path) -> InputError:
    return InputError(f"{path}: its size is above the limit of {MOST_PIXELS:,} pixels; crop it")


def _decode(path: Path) -> _Decoded:
    if path.stat().st_size > _MOST_BYTES:
        raise _too_large(path)
    content = path.read_bytes()  # a decoder's many small reads cost as much as a small picture
    if content.startswith(NETPBM_MAGICS):
        return _Decoded(decode_netpbm(content))
    if content.startswith(READERS["npy"].signatures):
        return _decode_array(path)
    if content.startswith(JPEG2000_SIGNATURES):
        return _decode_deep(path, "JP2OpenJPEG")
    # imageio would try every format that Pillow has, one of which runs Ghostscript. So the header
    # is looked at first, which also tells what imageio would cut to 8 bits.
    unsigned = _UNSIGNED_FORMATS.get(path.suffix.lower())
    try:
        header = Image.open(io.BytesIO(content), formats=[*_PLAIN_FORMATS, unsigned or "PNG"])
    except UnidentifiedImageError:
        if not content.startswith(TIFF_SIGNATURES):
            raise
        return _decode_deep(path, "GTiff")
    if (pages := _page_count(header)) > 1:
        raise ValueError(f"it holds {pages} pages or frames, and each needs a file of its own")
    if header.width * header.height > MOST_PIXELS:
        raise _too_large(path)
    if driver := _driver_for_depth(header, content):
        return replace(_decode_deep(path, driver), orientation=_orientation(header))
    return _decode_plain(content, header)


def _orientation(header: Image.Image) -> object:
    has_exif = header.format == "TIFF" or header.info.keys() & {"exif", "xmp"}
    return header.getexif().get(_ORIENTATION) if has_exif else 1


def _page_count(image: Any) -> int:
    """Full-size pictures only: a camera's previews and a TIFF's overviews and masks are not."""
    if image.format in ("JPEG", "MPO"):
        return 1
    count: int = getattr(image, "n_frames", 1)
    if image.format != "TIFF" or count == 1:
        return count
    kinds = [image.tag_v2.get(_SUBFILE_TYPE, 0) for _ in ImageSequence.Iterator(image)]
    count = sum(not kind & _OVERVIEW_OR_MASK for kind in kinds)
    image.seek(0)
    return count


def _driver_for_depth(image: Any, content: bytes) -> str | None:
    """GDAL's driver for a picture that imageio would cut to 8 bits or to another type."""
    if content.startswith(_PNG_MAGIC):
        depth, colour_type = content[24:26]
        return "PNG" if depth == 16 and colour_type != 0 else None
    if image.format != "TIFF":
        return None
    tags = image.tag_v2
    unsigned = set(tags.get(_SAMPLE_FORMAT, (1,))) == {1}
    plain = unsigned and max(tags.get(_BITS_PER_SAMPLE, (1,))) <= 8 and _NODATA not in tags
    return None if plain else "GTiff"


def _decode_deep(path: Path, driver: str) -> _Decoded:
    from moepcli.io.pictures.deep import decode_with_gdal

    return _Decoded(*decode_with_gdal(path, driver, MOST_PIXELS))


def _decode_plain(content: bytes, header: Image.Image) -> _Decoded:
    if header.format == "JPEG" and header.mode in ("L", "RGB"):  # a second parse costs as much
        return _Decoded(np.atleast_3d(np.asarray(header)), None, False, _orientation(header))
    from_palette, deep = header.mode in ("P", "PA"), header.mode.startswith(("I", "F"))
    grey = header.mode in ("1", "L", "LA") or (from_palette and _has_grey_palette(header))
    transparent = header.has_transparency_data
    mode = header.mode if deep else "RGBA" if transparent else "L" if grey else "RGB"
    with imageio().imopen(io.BytesIO(content), "r", plugin="pillow") as file:
        pixels = file.read(
            index=0, mode=None if mode == header.mode else mode, writeable_output=False
        )
        # Only now, as a TIFF is turned while it is decoded.
        orientation = file.metadata(index=0, exclude_applied=False).get("Orientation")
    pixels, missing = np.atleast_3d(pixels), None
    if mode == "RGBA":
        pixels, missing = pixels[..., : 1 if grey else 3], pixels[..., 3] == 0
    elif mode.startswith("I"):
        pixels = pixels.astype(np.uint16)
        missing = pixels == header.info["transparency"] if transparent else None
    return _Decoded(pixels, missing, from_palette, orientation)


def _has_grey_palette(image: Image.Image) -> bool:
    palette = image.getpalette() or []
    return palette[0::3] == palette[1::3] == palette[2::3]


def _decode_array(path: Path) -> _Decoded:
    with path.open("rb") as file:
        array, fortran = open_npy(path, file)
        shape = array.shape[::-1] if fortran else array.shape
        if len(shape) < 2 or shape[2:] not in ((), (1,), (3,)) or array.dtype.kind not in "biuf":
            raise InputError(
                f"{path}: an array of {shape_text(shape)} {array.dtype.name} values is not a "
                "picture; save rows x cols real numbers, with colour as a last axis of 3"
            )
        if shape[0] * shape[1] > MOST_PIXELS:
            raise _too_large(path)
        values = array[(slice(None),) * len(shape)]
    dtype = np.dtype(np.uint8) if values.dtype == bool else values.dtype.newbyteorder("=")
    pixels = np.atleast_3d(values.T if fortran else values).astype(dtype, copy=False)
    return _Decoded(pixels, np.isinf(pixels))


def _upright(pixels: Array, orientation: object) -> Array:
    """Undo one of EXIF's eight orientations."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    return np.ascontiguousarray(pixels)
