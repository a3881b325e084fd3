"""The pictures that imageio would spoil: 16-bit colour PNG, JPEG 2000, and TIFF beyond 8 bits."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from rasterio._err import CPLE_BaseError
from rasterio.enums import ColorInterp
from rasterio.errors import RasterioError

from moepcli.arrays import Array, Mask
from moepcli.errors import InputError
from moepcli.io.gdal.session import open_input, quietly


def decode_with_gdal(path: Path, driver: str, most_pixels: int) -> tuple[Array, Mask, bool]:
    """Rows x cols x channels, which of them are missing, and whether they came from a palette."""
    with _opened(path, driver) as source:
        if source.subdatasets:
            raise ValueError("it holds several pages, and each needs a file of its own")
        has_alpha = source.count in (2, 4) and source.colorinterp[-1] == ColorInterp.alpha
        channels = source.count - has_alpha
        if channels not in (1, 3) or "complex" in source.dtypes[0]:
            raise InputError(
                f"{path}: {source.count} channels of {source.dtypes[0]} are neither a grey nor a "
                "colour image; give a cube to denoise-hsi as a file of its own"
            )
        if source.width * source.height > most_pixels:
            raise ValueError(f"its size is above the limit of {most_pixels:,} pixels")
        planes = np.moveaxis(source.read(), 0, -1)
        pixels = np.ascontiguousarray(planes[..., :channels])
        missing = np.zeros(pixels.shape, bool)
        if has_alpha:
            missing |= planes[..., -1:] == 0
        elif driver == "PNG":  # its transparent colour is a key for the whole pixel
            missing |= (source.dataset_mask() == 0)[..., None]
        else:
            missing |= np.moveaxis(source.read_masks(), 0, -1) == 0
        if is_white_zero(source):
            return _inverted(pixels, source), missing, False
        if source.colorinterp[0] != ColorInterp.palette:
            return pixels, missing, False
        colours = _colours(source.colormap(1))[pixels[..., 0]]
        return colours, np.broadcast_to(missing, colours.shape), True


def is_white_zero(source: Any) -> bool:
    return bool(source.tags(ns="IMAGE_STRUCTURE").get("MINISWHITE") == "YES")


def _inverted(pixels: Array, source: Any) -> Array:
    """Only unsigned integers have a known white; other types keep their contrast by their sign."""
    if pixels.dtype.kind != "u":
        return -pixels if pixels.dtype.kind == "f" else ~pixels
    bits = int(source.tags(1, ns="IMAGE_STRUCTURE").get("NBITS", 8 * pixels.itemsize))
    return np.asarray(pixels.dtype.type(2**bits - 1) - pixels)


def _colours(palette: dict[int, tuple[int, ...]]) -> Array:
    """Entries x 3, or x 1 if all are grey."""
    table = np.array([palette[index][:3] for index in range(len(palette))], np.uint8)
    return table[:, :1] if (table == table[:, :1]).all() else table


@contextmanager
def _opened(path: Path, driver: str) -> Iterator[Any]:
    try:
        with quietly(), open_input(path, driver) as source:
            yield source
    except (RasterioError, CPLE_BaseError) as error:
        raise ValueError(error.__cause__ or error) from error
