"""Writing GeoTIFF in strips: deflated, one plane a band unless the input interleaves pixels."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from rasterio._err import CPLE_BaseError
from rasterio.enums import Interleaving
from rasterio.errors import RasterioError
from rasterio.windows import Window

from moepcli.arrays import Array
from moepcli.errors import MoepError
from moepcli.io.cube.metadata import encodable, number_text, suits_role
from moepcli.io.cube.strips import copy_rows
from moepcli.io.cube.values import Encoding
from moepcli.io.cube.writer import CubeWriter
from moepcli.io.gdal.georeference import profile_of
from moepcli.io.gdal.session import open_input, open_raster, output_name, quietly
from moepcli.io.geotiff.reader import GeoTiffCube
from moepcli.io.geotiff.stack import is_stack_description
from moepcli.io.geotiff.tags import MICROMETRE_TAGS

_BUFFER_BYTES = 16 << 20  # of rows gathered for one call of GDAL
_EXACT_INTEGERS = 2**53
_STRIP_BYTES = 64 << 10  # of one compressed strip: twice deflate's window
_MICROMETRES_PER = {"nanometers": 1e-3, "nm": 1e-3, "micrometers": 1.0, "um": 1.0, "µm": 1.0}
# Namespaces that describe the file's structure, that GDAL fills from other sources, or that name
# other files.
_OWN_NAMESPACES = re.compile(
    r"IMAGE_STRUCTURE|(DERIVED_)?SUBDATASETS|RPC|ENVI|COLOR_PROFILE|\w+:.*|OVERVIEWS|GEOLOCATION",
    re.IGNORECASE,
)


class GeoTiffWriter(CubeWriter):
    """Rows are gathered into whole strips, since a compressed strip can be written only once.

    No predictor is used: tifffile and scikit-image cannot undo that for floats by themselves.
    """

    suffix = ".tif"

    def _create(self) -> None:
        like, place = self._like, self._resolved_place()
        rows, cols, bands = like.shape
        source = like.raster if isinstance(like, GeoTiffCube) and like.indexes else None
        by_pixel = source is not None and source.interleaving == Interleaving.pixel
        line_bytes = cols * self.dtype.itemsize
        room = max(1, _BUFFER_BYTES // (line_bytes * bands))
        strip = max(1, min(room, _STRIP_BYTES // (line_bytes * (bands if by_pixel else 1))))
        self._buffer = np.empty((bands, min(rows, room - room % strip), cols), self.dtype)
        self._held = 0
        with self._writing():
            self._raster = open_raster(
                self._resources.enter_context(output_name(self.path)),
                "w",
                driver="GTiff",
                height=rows,
                width=cols,
                count=bands,
                dtype=self.dtype.name,
                nodata=self._metadata.nodata,
                interleave="pixel" if by_pixel else "band",
                photometric="minisblack",  # or GDAL takes the fourth of four byte bands for alpha
                blockysize=min(rows, strip),
                compress="deflate",
                zlevel=1,
                bigtiff="if_safer",
                **profile_of(place),
            )
            self._resources.callback(self._close)
            self._raster.update_tags(ns="RPC", **_safe_tags(place.rpcs))
            self._describe()
            if isinstance(like, GeoTiffCube):
                self._copy_tags(like)

    def _choose_encoding(self, same_dtype: bool) -> Encoding:
        """rasterio passes the fill value as a double, which holds integers up to 2^53."""
        encoding = super()._choose_encoding(same_dtype)
        if isinstance(encoding.fill, int) and abs(encoding.fill) > _EXACT_INTEGERS:
            return Encoding(encoding.dtype, _EXACT_INTEGERS - 1)
        return encoding

    def _store(self, start: int, stored: Array) -> None:
        buffer = self._buffer.transpose(1, 2, 0)
        while len(stored):
            taken, stored = np.split(stored, [len(buffer) - self._held])
            copy_rows(buffer[self._held : self._held + len(taken)], taken)
            start, self._held = start + len(taken), self._held + len(taken)
            if self._held == len(buffer) or start == self._like.shape[0]:
                window = Window(0, start - self._held, buffer.shape[1], self._held)
                with self._writing():
                    self._raster.write(self._buffer[:, : self._held], window=window)
                self._held = 0

    def _finish(self) -> None:
        """GDAL does not report what fails as it closes a file, so every strip is looked for."""
        self._close()
        size = self.path.stat().st_size
        with self._writing(), open_input(self.path, "GTiff") as raster:
            planes = raster.indexes if raster.interleaving == Interleaving.band else [1]
            strips = range(-(-raster.height // raster.block_shapes[0][0]))
            ends = (_strip_end(raster, plane, strip) for plane in planes for strip in strips)
            if not all(0 < end <= size for end in ends):
                raise RasterioError("the file is incomplete")

    def _close(self) -> None:
        with quietly(GDAL_PAM_ENABLED="NO"):
            self._raster.close()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            with quietly(GDAL_PAM_ENABLED="NO"):
                yield
        except (RasterioError, CPLE_BaseError) as error:
            cause = " ".join(str(error.__cause__ or error).split())
            raise MoepError(
                f"cannot write {self.path.name} ({cause}); check the free space on the disk"
            ) from error

    def _describe(self) -> None:
        raster, metadata = self._raster, self._metadata
        tags, units = dict(metadata.extras), metadata.wavelength_units
        if units:
            tags["wavelength_units"] = units
        if metadata.reflectance_scale is not None:
            tags["reflectance_scale_factor"] = number_text(metadata.reflectance_scale)
        raster.update_tags(**_safe_tags(tags))
        if (gains := metadata.multipliers()) is not None:
            raster.scales = gains.tolist()
        if metadata.offsets is not None:
            raster.offsets = metadata.offsets.tolist()
        if metadata.band_names:
            raster.descriptions = [*map(encodable, metadata.band_names)]
        for band, index in enumerate(raster.indexes):
            self._describe_band(band, index)

    def _describe_band(self, band: int, index: int) -> None:
        metadata = self._metadata
        lists = {"wavelength": metadata.wavelengths, "fwhm": metadata.fwhm}
        numbers = {key: values[band] for key, values in lists.items() if values is not None}
        tags = {key: number_text(value) for key, value in numbers.items()}
        if metadata.wavelength_units and numbers:
            tags["wavelength_units"] = metadata.wavelength_units
        if metadata.bad_bands.any():
            tags["bbl"] = "0" if metadata.bad_bands[band] else "1"
        self._raster.update_tags(index, **_safe_tags(tags))
        if factor := _MICROMETRES_PER.get((metadata.wavelength_units or "").lower()):
            imagery = {MICROMETRE_TAGS[key]: f"{x * factor:.12g}" for key, x in numbers.items()}
            self._raster.update_tags(index, ns="IMAGERY", **imagery)

    def _copy_tags(self, like: GeoTiffCube) -> None:
        """Every tag of the file and of its bands, in the input's own words."""
        source, raster = like.raster, self._raster
        for new, old in enumerate([0, *like.indexes]):
            for space in (None, *source.tag_namespaces(old)):
                if not _OWN_NAMESPACES.fullmatch(space or ""):
                    tags = source.tags(old, ns=space).items()
                    kept = {
                        key: text
                        for key, text in tags
                        if suits_role(key, self._role) and not is_stack_description(key, text)
                    }
                    raster.update_tags(new, ns=space, **_safe_tags(kept))
        if source.tags(ns="GEOLOCATION"):
            self.warnings.append("the GEOLOCATION tags name other files and are not copied")
        units = [source.units[index - 1] or "" for index in like.indexes]
        if any(units) and self._role != "components":
            raster.units = units


def _safe_tags(tags: Mapping[str, str]) -> dict[str, str]:
    """GDAL splits a tag at `=` or `:`, and rasterio keeps two names for its own arguments."""
    named = {re.sub(r"[=:\x00-\x1f]", "_", encodable(key)): text for key, text in tags.items()}
    return {f"{k}_" if k in ("bidx", "ns", "") else k: encodable(v) for k, v in named.items()}


def _strip_end(raster: Any, plane: int, strip: int) -> int:
    """0 for a strip that was never written."""
    items = (f"BLOCK_{name}_0_{strip}" for name in ("OFFSET", "SIZE"))
    return sum(int(raster.get_tag_item(item, "TIFF", bidx=plane) or 0) for item in items)
