"""How GDAL is called: quietly, with a small cache, and on nothing but the files that it is handed.

Left to itself, GDAL opens a `.msk`, `.ovr` or `.aux` beside a file with any of its drivers, some of
which follow paths, write caches or use the network. So it never sees an input's real folder, only
a virtual one that holds the input and the sidecars that the caller chose.
"""

import ctypes
import os
import tempfile
import threading
import uuid
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from html import escape
from pathlib import Path
from typing import Any

import rasterio
from rasterio import _io
from rasterio.env import set_gdal_config
from rasterio.errors import NotGeoreferencedWarning
from rasterio.io import MemoryFile

from moepcli.errors import InputError

_CACHE_BYTES = 64 << 20
_WARNING_FILTERS = threading.Lock()  # they are shared by all threads
_STEM = "input"
_SUFFIXES = {"JP2OpenJPEG": ".jp2", "PNG": ".png", "JPEG": ".jpg", "BMP": ".bmp"}


def quietly(**settings: str) -> Any:
    """A context in which GDAL's messages become exceptions or log records, not lines on stderr."""
    return rasterio.Env(**settings)


@contextmanager
def open_input(
    path: Path,
    driver: str,
    *,
    beside: Sequence[Path] = (),
    patches: Mapping[int, bytes] | None = None,
) -> Iterator[Any]:
    """A user's file, with the `text_sidecars` in `beside`.

    GDAL sees the bytes in `patches` at their positions, in place of the file's.
    """
    name = _STEM + _SUFFIXES.get(driver, ".tif")
    contents = {name: _pointer_to(path, patches or {})}
    for file in beside:
        ending = file.name[len(path.stem) :].lower()
        known_as = f"{name}.aux.xml" if ending.endswith(".aux.xml") else _STEM + ending
        contents[known_as] = _pointer_to(file, {})
    with in_memory(contents) as pointers:
        with quietly():
            raster = open_raster(f"/vsisparse/{pointers[name].name}", driver=driver)
        with raster:
            # GDAL would open that file, with any driver, as soon as a mask or a value is read.
            if raster.get_tag_item("OVERVIEW_FILE", "OVERVIEWS") is not None:
                raise InputError(
                    f"{path}: its OVERVIEW_FILE tag names another file, which is never opened; "
                    "remove the tag, from the .aux.xml sidecar if it is there"
                )
            yield raster


@contextmanager
def in_memory(contents: Mapping[str, bytes]) -> Iterator[dict[str, Any]]:
    """rasterio's `MemoryFile`s with these names and contents, in a virtual folder of their own."""
    folder, files = uuid.uuid4().hex, {}
    with ExitStack() as stack:
        for name, content in contents.items():
            files[name] = stack.enter_context(MemoryFile(dirname=folder, filename=name))
            files[name].write(content)
        yield files


@contextmanager
def output_name(path: Path) -> Iterator[str]:
    """What GDAL can call a file that we write. rasterio passes on only names that are UTF-8."""
    try:
        name = os.fsencode(path.absolute()).decode("utf-8")
    except UnicodeDecodeError:
        name = ""
    if name:
        yield name
        return
    with tempfile.TemporaryDirectory() as scratch:
        link = Path(scratch, "folder")
        link.symlink_to(path.parent.absolute(), target_is_directory=True)
        yield str(link / path.name)


def open_raster(name: str, mode: str = "r", *, driver: str, **profile: Any) -> Any:
    """Open a file of our own, with one driver only. A user's file goes through `open_input`."""
    _silence_libtiff()
    if "GDAL_CACHEMAX" not in os.environ:  # the default is a share of the machine's memory
        set_gdal_config("GDAL_CACHEMAX", _CACHE_BYTES)
    with (
        _WARNING_FILTERS,
        warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
    ):
        return rasterio.open(name, mode, driver=driver, **profile)


def _pointer_to(path: Path, patches: Mapping[int, bytes]) -> bytes:
    """A file for GDAL's /vsisparse/ that stands for `path`, whatever bytes its name has."""
    with path.open("rb") as file:  # so that a lack of rights is reported as such
        size = file.seek(0, os.SEEK_END)
    name = f'<Filename relative="0">{escape(str(path.absolute()), quote=False)}</Filename>'
    values = {at + step: byte for at, patch in patches.items() for step, byte in enumerate(patch)}
    regions, start = [], 0
    for stop in (*sorted(at for at in values if at < size), size):
        if start < stop:
            source = f"{name}<SourceOffset>{start}</SourceOffset>"
            regions.append(_region("SubfileRegion", start, stop, source))
        if stop < size:
            regions.append(
                _region("ConstantRegion", stop, stop + 1, f"<Value>{values[stop]}</Value>")
            )
        start = stop + 1
    return os.fsencode(f"<VSISparseFile><Length>{size}</Length>{''.join(regions)}</VSISparseFile>")


def _region(kind: str, start: int, stop: int, content: str) -> str:
    return (
        f"<{kind}><DestinationOffset>{start}</DestinationOffset>"
        f"<RegionLength>{stop - start}</RegionLength>{content}</{kind}>"
    )


@cache
def _silence_libtiff() -> None:
    """GDAL reports a failed write itself, but also has libtiff print it straight to stderr."""
    with suppress(OSError, AttributeError):  # a GDAL with libtiff built in does not export it
        ctypes.CDLL(_io.__file__).TIFFSetErrorHandler(None)
