"""Reading GeoTIFF and JPEG 2000, and TIFF files with one page a band."""

import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from rasterio.enums import ColorInterp, Interleaving, MaskFlags
from rasterio.windows import Window

from moepcli.arrays import Array
from moepcli.errors import InputError
from moepcli.io.cube.axes import ASSUMED, Axes
from moepcli.io.cube.planes import Planes
from moepcli.io.cube.raw import Box, RawArray
from moepcli.io.cube.reader import Cube, ReadOptions
from moepcli.io.cube.strips import StripReader
from moepcli.io.formats import GDAL_DRIVERS, signed_format
from moepcli.io.gdal.session import open_input, quietly
from moepcli.io.geotiff.pages import read_directories
from moepcli.io.geotiff.stack import DESCRIPTION, Stack, read_stack
from moepcli.io.geotiff.tags import read_tags, with_envi_header
from moepcli.io.geotiff.world_file import with_world_file
from moepcli.io.sidecars import sidecars, text_sidecars

_GLANCE_PIXELS = 256  # along each side
_LEAST_OPAQUE_SHARE = 0.3  # above what a photograph saturates, below what feathering leaves


class GeoTiffCube(Cube):
    """`indexes` are GDAL's numbers of the spectral bands, and none if those are pages."""

    format = "geotiff"
    title = "TIFF"
    _mask: StripReader | None = None

    def _open(self, options: ReadOptions) -> None:
        self._lock = threading.Lock()
        beside = text_sidecars(self.path, self.warnings)
        self.files += beside
        self.indexes: list[int] = []
        with quietly():
            opened = open_input(self.path, GDAL_DRIVERS[self.format], beside=beside)
            raster = self.raster = self._resources.enter_context(opened)
            if raster.dtypes[0].startswith("complex"):
                raise InputError(f"{self.path}: the data type is complex; save real values")
            stack = read_stack(raster.tags().get(DESCRIPTION, ""))
            self._pages = self._find_pages() if self.format == "geotiff" else []
            if raster.count == 1 and (raster.subdatasets or (stack and stack.planes > 1)):
                self._attach_pages(options.axes, stack)
            else:
                self._attach_bands()
            self._warn_of_colours()
            tagged = read_tags(raster, self.indexes, self.shape[2], self.warnings)
        place = with_world_file(tagged.place, self.path, beside, self.warnings)
        tagged = replace(tagged, masked=self._mask is not None, place=place)
        self.metadata = with_envi_header(tagged, self.path, self.shape, self.files, self.warnings)

    def _find_pages(self) -> list[dict[int, bytes]]:
        """Overviews and masks have directories too, so the pages' numbers may skip."""
        found, raster = read_directories(self.path), self.raster
        if found.is_cut and raster.count == 1:
            raise InputError(
                f"{self.path}: truncated: the file ends after page {len(found.patches)}, "
                "which names a further one; copy it again"
            )
        if found.is_cut:
            self.warnings.append("the file is truncated after the cube, so a mask may be lost")
        return [found.patches[int(name.split(":")[1]) - 1] for name in raster.subdatasets]

    def _attach_bands(self) -> None:
        raster = self.raster
        if raster.subdatasets and self._page_kind(2) == self._page_kind(1):
            raise InputError(
                f"{self.path}: holds {len(raster.subdatasets)} pages of {raster.count} bands "
                "each, not one cube; copy one page with gdal_translate GTIFF_DIR:1:FILE"
            )
        kinds = dict(zip(raster.indexes, raster.colorinterp, strict=True))
        tagged = [index for index, kind in kinds.items() if kind == ColorInterp.alpha]
        alpha = [index for index in tagged if _is_opacity(raster, index)]
        for index in sorted(set(tagged) - set(alpha)):
            self.warnings.append(
                f"band {index} is marked as alpha but is a picture, so is restored"
            )
        self.indexes = [index for index in kinds if index not in alpha]
        together = len(self.indexes) if raster.interleaving == Interleaving.pixel else 1
        block = (together, *raster.block_shapes[0])
        self._attach(
            _Windows(raster, raster.read, self.indexes, self._lock), Axes("brc"), block=block
        )
        if alpha:
            self.warnings.append(f"band {alpha[0]} is marked as alpha and is used as a mask only")
            self._attach_mask(raster, raster.read, alpha[:1])
        elif raster.mask_flag_enums[0] == [MaskFlags.per_dataset]:
            self._attach_mask(raster, raster.read_masks, [1])
        else:
            self._attach_mask_sidecar()

    def _attach_mask(self, raster: Any, read: Callable[..., Array], indexes: list[int]) -> None:
        mask = _Windows(raster, read, indexes, self._lock)
        self._mask = StripReader(mask, "brc", self._resources, (1, *raster.block_shapes[0]))

    def _attach_mask_sidecar(self) -> None:
        """GDAL writes a `.msk` as a TIFF, with one band for all or one for each."""
        for path in sidecars(self.path, [f"{self.path.name}.msk"], self.warnings)[:1]:
            if signed_format(path) == "geotiff":
                mask = self._resources.enter_context(open_input(path, "GTiff"))
                if mask.shape == self.raster.shape and mask.count in (1, self.shape[2]):
                    self.files.append(path)
                    self._attach_mask(mask, mask.read, list(mask.indexes))
                    return
            self.warnings.append(f"{path.name} is not a TIFF of the cube's size and is not used")

    def _attach_pages(self, asked: str | None, stack: Stack | None) -> None:
        count = len(self.raster.subdatasets)
        axes = Axes(asked, "--axes") if asked else Axes("brc", ASSUMED)
        if stack and not count:
            count = stack.planes
            self._attach(self._planes_without_pages(stack), axes)
        else:
            planes = Planes(
                (count, *self.raster.shape), np.dtype(self.raster.dtypes[0]), self._page
            )
            self._attach(planes, axes, block=planes.block)
            self._check_pages(count)
        if stack and len(stack.axes) > 1:
            lengths = " x ".join(f"{length} {name}" for name, length in stack.axes.items())
            self.warnings.append(
                f"this {stack.writer} hyperstack has {lengths}, and all {count} pages are taken as "
                "bands of one cube; to restore each slice or frame alone, save it as a file"
            )
        elif stack and stack.planes > count:
            self.warnings.append(
                f"{stack.writer}'s description promises {stack.planes} planes, but the file has "
                f"{count} pages, which are taken as bands"
            )
        elif not asked:
            self.warnings.append(
                f"the {count} pages are taken as bands; if they are rows, give --axes rcb"
            )

    def _planes_without_pages(self, stack: Stack) -> RawArray:
        """Above 4 GB, ImageJ writes one page's directory and then all planes, uncompressed."""
        raster, file = self.raster, self._resources.enter_context(self.path.open("rb"))
        dtype = np.dtype(raster.dtypes[0]).newbyteorder("<" if file.read(2) == b"II" else ">")
        start = int(raster.get_tag_item("BLOCK_OFFSET_0_0", "TIFF", bidx=1) or 0)
        planes = RawArray(file, (stack.planes, *raster.shape), dtype, start)
        plain = raster.compression is None and raster.block_shapes[0][1] == raster.width
        if not (start and plain and planes.end <= self.path.stat().st_size):
            raise InputError(
                f"{self.path}: {stack.writer}'s description promises {stack.planes} planes, but "
                "the file holds fewer; copy it again, or name the folder if each plane is a file"
            )
        return planes

    def _check_pages(self, count: int) -> None:
        first = self._page_kind(1)
        for number in range(2, count + 1):
            if (kind := self._page_kind(number)) != first:
                raise InputError(
                    f"{self.path}: page {number} is {kind} but page 1 is {first}; "
                    "pages must be of one size and type to be bands, so remove the odd one"
                )

    def _page_kind(self, number: int) -> str:
        with open_input(self.path, "GTiff", patches=self._pages[number - 1]) as page:
            return f"{page.height} x {page.width} x {page.count} {page.dtypes[0]}"

    def _page(self, index: int) -> Array:
        with (
            self._lock,
            quietly(),
            open_input(self.path, "GTiff", patches=self._pages[index]) as page,
        ):
            return np.asarray(page.read(1))

    def _hidden(self, start: int, stored: Array) -> Array | None:
        if self._mask is None:
            return None
        return np.broadcast_to(self._mask.read(start, start + len(stored)) == 0, stored.shape)

    def _warn_of_colours(self) -> None:
        """In a cube the stored values are the measurement, and a colour table only shows them."""
        if self.raster.tags(ns="IMAGE_STRUCTURE").get("MINISWHITE") == "YES":
            self.warnings.append("the file shows 0 as white, but the outputs show it as black")
        elif self.raster.colorinterp[0] == ColorInterp.palette:
            self.warnings.append("the file's palette is not used: its stored values are restored")


def _is_opacity(raster: Any, index: int) -> bool:
    """GDAL tags the fourth of four byte bands as alpha unless told not to, infrared included.

    Where a real alpha band is not 0 it is mostly opaque, whatever its edges do.
    """
    shape = tuple(min(side, _GLANCE_PIXELS) for side in raster.shape)
    values = raster.read(index, out_shape=shape)
    shown = values[values > 0]
    return not shown.size or bool(np.mean(shown == shown.max()) > _LEAST_OPAQUE_SHARE)


class Jpeg2000Cube(GeoTiffCube):
    format = "jpeg2000"
    title = "JPEG 2000"


class _Windows:
    """Some bands of a raster as a bands x rows x cols array. GDAL allows one call at a time."""

    def __init__(
        self, raster: Any, read: Callable[..., Array], indexes: list[int], lock: threading.Lock
    ) -> None:
        self._read, self._indexes, self._lock = read, indexes, lock
        self.shape: tuple[int, ...] = (len(indexes), *raster.shape)
        self.dtype = np.dtype(raster.dtypes[0])

    def __getitem__(self, box: Box) -> Array:
        window = Window.from_slices(*box[1:], height=self.shape[1], width=self.shape[2])
        with self._lock, quietly():
            return self._read(self._indexes[box[0]], window=window)
