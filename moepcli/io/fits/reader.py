"""Reading a FITS cube, with its variance and its quality flags."""

import math
import re
from contextlib import suppress
from typing import Any

import numpy as np

from moepcli.arrays import Array, Floats, Mask
from moepcli.io.cube.axes import Axes
from moepcli.io.cube.metadata import Metadata, no_bad_bands
from moepcli.io.cube.reader import Cube, ReadOptions, refusing_damage
from moepcli.io.cube.strips import StripReader
from moepcli.io.cube.values import decode
from moepcli.io.fits import roles, spectral
from moepcli.io.fits.hdus import Hdu, open_fits, quietly, read_hdus
from moepcli.io.fits.images import Image, open_unit

_WAVELENGTH_NAMES = ("WAVELENGTH", "WAVELENGTHS", "WAVE", "LAMBDA")
_DESCRIPTIVE_KEYS = ("OBJECT", "TELESCOP", "INSTRUME", "DATE-OBS")
_LARGEST_TABLE = 16 << 20


class FitsCube(Cube):
    format = "fits"
    title = "FITS"
    writes_new_units = True

    def own_writer(self, format: str) -> str | None:
        return "fits.writer.FitsCopyWriter" if format == "fits" else None

    def describe(self) -> dict[str, Any]:
        found = {"variance": self.variance_hdu, "quality": self._quality_hdu}
        return super().describe() | {key: hdu and hdu.name for key, hdu in found.items()}

    def _open(self, options: ReadOptions) -> None:
        self.file = open_fits(self.path, self._resources)
        hdus = self.hdus = read_hdus(self.path, self.file)
        image = self.image = self.open_image(roles.choose_cube(self.path, hdus, options.dataset))
        self.dataset, hdu = image.hdu.name, image.hdu
        self._attach(image.source, self._axes(options.axes), block=image.block)
        self.variance_hdu = roles.find_variance(hdus, hdu)
        self._variance = _Variance(self, self.variance_hdu) if self.variance_hdu else None
        self.variance = self._variance
        picture = tuple(
            n for n, axis in zip(image.shape, self.axes.order, strict=True) if axis != "b"
        )
        self._uses_masks = not (options.nodata is not None and math.isnan(options.nodata))
        self._quality_hdu = roles.find_quality(hdus, hdu, picture) if self._uses_masks else None
        self._quality = self._quality_hdu and _Quality(self, self._quality_hdu)
        self.metadata = self._read_metadata()

    def layer(self, image: Image) -> StripReader:
        """Strips of another image of the cube's shape."""
        return StripReader(image.source, self.axes.order, self._resources, image.block)

    def open_image(self, hdu: Hdu, rank: int = 3) -> Image:
        return Image(self.path, self.file, hdu, self._resources, rank)

    def _axes(self, asked: str | None) -> Axes:
        """NAXIS1 runs along a row. The bands are the slowest axis, unless the header differs."""
        if asked:
            return Axes(asked, "--axes")
        hdu, number = self.image.hdu, spectral.spectral_axis(self.image.hdu)
        if number and (axis := len(hdu.shape) - number) in self.image.kept:
            return Axes(("brc", "rbc", "rcb")[self.image.kept.index(axis)], "dimension names")
        lists = {h.shape[0] for h in self.hdus if h.name in _WAVELENGTH_NAMES and len(h.shape) == 1}
        fitting = [axis for axis, length in enumerate(self.image.shape) if length in lists]
        if len(fitting) == 1:
            return Axes(("brc", "rbc", "rcb")[fitting[0]], "wavelengths")
        return Axes("brc")

    @property
    def band_axis(self) -> int:
        """The number of the bands' axis in the header."""
        return len(self.image.hdu.shape) - self.image.kept[self.axes.order.index("b")]

    def _read_metadata(self) -> Metadata:
        image, hdu, bands = self.image, self.image.hdu, self.shape[2]
        wavelengths = spectral.stated_wavelengths(hdu, self.band_axis)
        wavelengths = self._tabulated() if wavelengths is None else wavelengths
        unit = spectral.stated_unit(hdu, self.band_axis)
        if listed := self._band_list(*_WAVELENGTH_NAMES):
            wavelengths, unit = listed.whole(), spectral.unit_name(listed.hdu.text("BUNIT")) or unit
        widths, good = self._band_list("FWHM"), self._band_list("BBL")
        texts = {key.lower(): hdu.text(key) or self.hdus[0].text(key) for key in _DESCRIPTIVE_KEYS}
        texts["data units"] = hdu.text("BUNIT")
        return Metadata(
            bad_bands=good.whole() == 0 if good else no_bad_bands(bands),
            wavelengths=wavelengths,
            wavelength_units=None if wavelengths is None else unit,
            fwhm=widths.whole() if widths else None,
            nodata=image.blank,
            masked=bool(self._quality or (self._variance and self._variance.power < 0)),
            gains=np.full(bands, float(image.gain)),
            offsets=np.full(bands, float(image.offset)),
            unread_place="a FITS WCS" if re.match(r".{4}-[A-Z]{3}", hdu.text("CTYPE2")) else None,
            extras={key: text for key, text in texts.items() if text},
        )

    def _band_list(self, *names: str) -> Image | None:
        found = (h for h in self.hdus if h.name in names and h.shape == self.shape[2:])
        return next((self.open_image(hdu, 1) for hdu in found), None)

    def _tabulated(self) -> Floats | None:
        """The -TAB algorithm, where its table lists one wavelength a band."""
        name, column = (self.image.hdu.text(f"PS{self.band_axis}_{n}") for n in (0, 1))
        for table in (hdu for hdu in self.hdus if name and hdu.name == name.upper()):
            if table.data_end - table.data_start <= _LARGEST_TABLE:
                with quietly(), suppress(KeyError, TypeError, ValueError, AttributeError):
                    values = np.ravel(open_unit(self.file, table, self._resources).data[column])
                    return (
                        values.astype(str).astype(float) if len(values) == self.shape[2] else None
                    )
        return None

    def _hidden(self, start: int, stored: Array) -> Array | None:
        stop, hidden = start + len(stored), None
        if self._quality:
            hidden = np.broadcast_to(self._quality.read(start, stop), stored.shape)
        if self._uses_masks and self._variance and self._variance.power < 0:
            weightless = self._variance.stated(start, stop) == 0
            hidden = weightless if hidden is None else hidden | weightless
        return hidden


class _Variance:
    """A variance, error or inverse-variance extension, as variances in the cube's stored units."""

    def __init__(self, cube: FitsCube, hdu: Hdu) -> None:
        self._cube, self._image, self.power = cube, cube.open_image(hdu), roles.variance_power(hdu)
        self._strips = cube.layer(self._image)

    def stated(self, start: int, stop: int) -> Floats:
        with refusing_damage(self._cube.path, "FITS"):
            values = decode(self._strips.read(start, stop), self._image.marks)
        return values * self._image.gain + self._image.offset

    def read(self, start: int, stop: int) -> Floats:
        # Fluxes of 1e-20 are usual, and float32 cannot hold their squares.
        stated = self.stated(start, stop).astype(np.float64)
        stated[~(stated > 0)] = np.nan
        return np.asarray(stated**self.power / self._cube.image.gain**2)


class _Quality:
    def __init__(self, cube: FitsCube, hdu: Hdu) -> None:
        self._bits = roles.condemning_bits(cube.hdus[0], hdu)
        self._one_is_good = hdu.text("HDUCLAS3").upper() == "MASKONE"
        image, order = cube.open_image(hdu), cube.axes.order
        self._strips = cube.layer(image) if roles.is_cube(hdu) else None
        if self._strips is None:
            flags = image.source[(slice(None),) * 2]
            self._picture = (flags if order.index("r") < order.index("c") else flags.T)[..., None]

    def read(self, start: int, stop: int) -> Mask:
        flags = self._strips.read(start, stop) if self._strips else self._picture[start:stop]
        if self._bits is not None and flags.dtype.kind != "f":
            flags = flags & np.array(self._bits % 2**64, np.uint64).astype(flags.dtype)
        return np.asarray(flags == 0 if self._one_is_good else flags != 0)
