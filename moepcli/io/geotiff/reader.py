"""Reading GeoTIFF, and TIFF files with one page a band."""

import re
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from rasterio.enums import ColorInterp, Interleaving, MaskFlags
from rasterio.windows import Window

from moepcli.arrays import Array, Floats
from moepcli.errors import InputError
from moepcli.io.cube.axes import ASSUMED, Axes
from moepcli.io.cube.metadata import Metadata, no_bad_bands, parse_number, parse_numbers, plain_key
from moepcli.io.cube.planes import Planes
from moepcli.io.cube.raw import Box
from moepcli.io.cube.reader import Cube, ReadOptions
from moepcli.io.cube.strips import StripReader
from moepcli.io.detect import tiff_of_sidecar
from moepcli.io.envi.header import read_header
from moepcli.io.envi.layout import find_header
from moepcli.io.envi.metadata import read_metadata
from moepcli.io.gdal import open_raster, quietly
from moepcli.io.georeference import place_of

MICROMETRE_TAGS = {"wavelength": "CENTRAL_WAVELENGTH_UM", "fwhm": "FWHM_UM"}

_BAND_NAME_TAG = re.compile(r"Band_\d+")


class GeoTiffCube(Cube):
    """`indexes` are GDAL's numbers of the spectral bands, and none if those are pages."""

    format = "geotiff"
    title = "TIFF"
    _mask: StripReader | None = None

    def _open(self, options: ReadOptions) -> None:
        named_sidecar = self.path.suffix.lower() == ".hdr"
        self._tiff = (named_sidecar and tiff_of_sidecar(self.path)) or self.path
        self._lock = threading.Lock()
        with quietly():
            self.raster = self._resources.enter_context(open_raster(self._tiff, driver="GTiff"))
            self.files = [self._tiff, *(p for p in map(Path, self.raster.files[1:]) if p.is_file())]
            self.indexes: list[int] = []
            if self.raster.dtypes[0].startswith("complex"):
                raise InputError(f"{self._tiff}: the data type is complex; save real values")
            if self.raster.subdatasets and self.raster.count == 1:
                self._attach_pages(options.axes)
            else:
                self._attach_bands()
            self.metadata = self._with_sidecar(self._tagged())

    def _attach_bands(self) -> None:
        raster = self.raster
        if raster.subdatasets and self._page_kind(2) == self._page_kind(1):
            raise InputError(
                f"{self._tiff}: holds {len(raster.subdatasets)} pages of {raster.count} bands "
                "each, not one cube; copy one page with gdal_translate GTIFF_DIR:1:FILE"
            )
        kinds = dict(zip(raster.indexes, raster.colorinterp, strict=True))
        alpha = [index for index, kind in kinds.items() if kind == ColorInterp.alpha]
        self.indexes = [index for index in kinds if index not in alpha]
        together = len(self.indexes) if raster.interleaving == Interleaving.pixel else 1
        block = (together, *raster.block_shapes[0])
        self._attach(self._windows(raster.read, self.indexes), Axes("brc"), block=block)
        if alpha:
            self.warnings.append(f"band {alpha[0]} is marked as alpha and is used as a mask only")
            mask = self._windows(raster.read, alpha[:1])
        elif MaskFlags.per_dataset in raster.mask_flag_enums[0]:
            mask = self._windows(raster.read_masks, [1])
        else:
            return
        self._mask = StripReader(mask, "brc", self._resources, (1, *block[1:]))

    def _windows(self, read: Callable[..., Array], indexes: list[int]) -> "_Windows":
        return _Windows(self.raster, read, indexes, self._lock)

    def _attach_pages(self, asked: str | None) -> None:
        count = len(self.raster.subdatasets)
        planes = Planes((count, *self.raster.shape), np.dtype(self.raster.dtypes[0]), self._page)
        axes = Axes(asked, "--axes") if asked else Axes("brc", ASSUMED)
        self._attach(planes, axes, block=planes.block)
        for number in range(2, count + 1):
            if (kind := self._page_kind(number)) != (first := self._page_kind(1)):
                raise InputError(
                    f"{self._tiff}: page {number} is {kind} but page 1 is {first}; "
                    "pages must be of one size and type to be bands, so remove the odd one"
                )
        if not asked:
            self.warnings.append(
                f"the {count} pages are taken as bands; if they are rows, give --axes rcb"
            )

    def _open_page(self, number: int) -> Any:
        return open_raster(f"GTIFF_DIR:{number}:{self._tiff.absolute()}", driver="GTiff")

    def _page_kind(self, number: int) -> str:
        with self._open_page(number) as page:
            return f"{page.height} x {page.width} x {page.count} {page.dtypes[0]}"

    def _page(self, index: int) -> Array:
        with self._lock, quietly(), self._open_page(index + 1) as page:
            return np.asarray(page.read(1))

    def _hidden(self, start: int, stored: Array) -> Array | None:
        if self._mask is None:
            return None
        return np.asarray(self._mask.read(start, start + len(stored))[:, :, 0] == 0)

    def _tagged(self) -> Metadata:
        """What GDAL, QGIS and the EnMAP-Box record for the file and for each band."""
        raster, bands = self.raster, self.shape[2]
        tags = {k: v for k, v in raster.tags().items() if not _BAND_NAME_TAG.fullmatch(k)}
        whole = _by_plain_key(raster.tags(ns="ENVI") | tags)
        each = [_by_plain_key(raster.tags(index)) for index in self.indexes]
        lists = {key: _band_numbers(key, each, whole, bands) for key in (*MICROMETRE_TAGS, "bbl")}
        units = ((each[0] if each else {}) | whole).get("wavelength_units")
        if lists["wavelength"] is None and lists["fwhm"] is None:
            imagery = [raster.tags(index, ns="IMAGERY") for index in self.indexes]
            for key, tag in MICROMETRE_TAGS.items():
                lists[key] = _band_numbers(tag, imagery, {}, bands)
            units = units if lists["wavelength"] is None else "Micrometers"
        gains, offsets = (
            [values[index - 1] for index in self.indexes]
            for values in (raster.scales, raster.offsets)
        )
        return Metadata(
            bad_bands=no_bad_bands(bands) if lists["bbl"] is None else lists["bbl"] == 0,
            wavelengths=lists["wavelength"],
            wavelength_units=units,
            fwhm=lists["fwhm"],
            band_names=self._band_names(),
            nodata=raster.nodata,
            masked=self._mask is not None,
            gains=np.array(gains) if gains else None,
            offsets=np.array(offsets) if offsets else None,
            reflectance_scale=parse_number(whole.get("reflectance_scale_factor", "")),
            place=place_of(raster),
            extras=tags,
        )

    def _band_names(self) -> tuple[str, ...] | None:
        try:
            names = {index: self.raster.descriptions[index - 1] for index in self.indexes}
        except UnicodeDecodeError:
            self.warnings.append("the band descriptions are not UTF-8 and are left out")
            return None
        filled = tuple(name or f"Band {index}" for index, name in names.items())
        return filled if any(names.values()) else None

    def _with_sidecar(self, metadata: Metadata) -> Metadata:
        """ENVI keeps the spectral metadata of a TIFF in a header beside it."""
        path = find_header(self._tiff)
        try:
            header = path and read_header(path)
        except InputError:
            return metadata
        sizes = header and [parse_number(header.text(k)) for k in ("lines", "samples", "bands")]
        if not (path and header and sizes == list(self.shape)):
            return metadata
        self.files.append(path)
        beside = read_metadata(path, header, self.shape[2], lenient=True)
        keys = (
            "wavelengths",
            "wavelength_units",
            "fwhm",
            "band_names",
            "nodata",
            "reflectance_scale",
        )
        lacking = {key: getattr(beside, key) for key in keys if getattr(metadata, key) is None}
        return replace(metadata, bad_bands=metadata.bad_bands | beside.bad_bands, **lacking)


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


def _by_plain_key(tags: Mapping[str, str]) -> dict[str, str]:
    return {plain_key(key): text for key, text in tags.items()}


def _band_numbers(
    key: str, each: Sequence[Mapping[str, str]], whole: Mapping[str, str], bands: int
) -> Floats | None:
    """One number a band, from each band's own tag or else from one list for the file."""
    listed = re.split(r"[\s,]+", whole.get(key, "").strip("{}[] \n,"))
    for items in ([tags.get(key) for tags in each], listed):
        if len(items) == bands and (numbers := parse_numbers(items)) is not None:
            return numbers
    return None
