"""The pictures that Pillow would spoil: 16-bit colour PNG, and TIFF beyond unsigned 8 bits."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import ColorInterp
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from moepcli.arrays import Array, Mask
from moepcli.errors import InputError
from moepcli.io.pictures import MOST_PIXELS, several_pages

_WARNING_FILTERS = threading.Lock()  # they are shared by all threads


def count_tiff_pages(path: Path) -> int:
    with _opened(path, "GTiff", None) as source:
        return len(source.subdatasets) or 1


def decode_with_gdal(path: Path, driver: str, page: int | None) -> tuple[Array, Mask]:
    """Return rows x cols x channels, and which entries are transparent or marked as no data."""
    with _opened(path, driver, page) as source:
        if page is None and source.subdatasets:
            raise several_pages(path, len(source.subdatasets))
        has_alpha = source.count in (2, 4) and source.colorinterp[-1] == ColorInterp.alpha
        channels = source.count - has_alpha
        if channels not in (1, 3) or "complex" in source.dtypes[0]:
            raise InputError(
                f"{path}: {source.count} channels of {source.dtypes[0]} are neither a grey nor a "
                "colour image; give a cube to denoise-hsi as a file of its own"
            )
        if source.width * source.height > MOST_PIXELS:
            raise ValueError(f"its size is above the limit of {MOST_PIXELS:,} pixels")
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
def _opened(path: Path, driver: str, page: int | None) -> Iterator[Any]:
    name = f"GTIFF_DIR:{page + 1}:{path.absolute()}" if page else path.absolute()
    try:
        with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"):
            with _WARNING_FILTERS, warnings.catch_warnings():
                warnings.simplefilter("ignore", NotGeoreferencedWarning)
                source = rasterio.open(name, driver=driver)
            with source:
                yield source
    except RasterioError as error:
        raise ValueError(error.__cause__ or error) from error
