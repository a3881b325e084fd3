"""The pictures that Pillow would spoil: 16-bit colour PNG, and TIFF beyond unsigned 8 bits."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.enums import ColorInterp
from rasterio.errors import RasterioError

from moepcli.arrays import Array, Mask
from moepcli.errors import InputError
from moepcli.io.gdal import open_raster, quietly


def decode_with_gdal(path: Path, driver: str, most_pixels: int) -> tuple[Array, Mask]:
    """Return rows x cols x channels, and which entries are transparent or marked as no data."""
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
        return pixels, missing


@contextmanager
def _opened(path: Path, driver: str) -> Iterator[Any]:
    try:
        no_sidecars = quietly(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR")
        with no_sidecars, open_raster(path, driver=driver) as source:
            yield source
    except RasterioError as error:
        raise ValueError(error.__cause__ or error) from error
