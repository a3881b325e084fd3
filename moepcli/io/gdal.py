"""How GDAL is called: quietly, and with a small cache."""

import ctypes
import os
import threading
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import rasterio
from rasterio import _io
from rasterio.env import set_gdal_config
from rasterio.errors import NotGeoreferencedWarning

_CACHE_BYTES = 64 << 20
_WARNING_FILTERS = threading.Lock()  # they are shared by all threads


def quietly(**settings: str) -> Any:
    """A context in which GDAL's messages become exceptions or log records, not lines on stderr."""
    return rasterio.Env(**settings)


def open_raster(path: Path | str, mode: str = "r", *, driver: str, **profile: Any) -> Any:
    """Open with one driver only, so that no file can pass for a format that refers to others."""
    _silence_libtiff()
    if "GDAL_CACHEMAX" not in os.environ:  # the default is a share of the machine's memory
        set_gdal_config("GDAL_CACHEMAX", _CACHE_BYTES)
    with (
        _WARNING_FILTERS,
        warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
    ):
        name = str(path.absolute()) if isinstance(path, Path) else path
        return rasterio.open(name, mode, driver=driver, **profile)


@cache
def _silence_libtiff() -> None:
    """GDAL reports a failed write itself, but also has libtiff print it straight to stderr."""
    with suppress(OSError, AttributeError):  # a GDAL with libtiff built in does not export it
        ctypes.CDLL(_io.__file__).TIFFSetErrorHandler(None)
