"""A folder with one grey picture a band, in the natural order of their names."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from moepcli.arrays import Array, Floats
from moepcli.errors import InputError
from moepcli.io.cube.axes import Axes
from moepcli.io.cube.metadata import Metadata, no_bad_bands, warn_if_undescribed
from moepcli.io.cube.planes import Planes
from moepcli.io.cube.reader import Cube, ReadOptions, refusing_damage
from moepcli.io.cube.values import as_stored, working_dtype
from moepcli.io.formats import GDAL_DRIVERS, signed_format
from moepcli.io.pictures.listing import Listing, list_pictures
from moepcli.io.pictures.names import PREVIEW, outside_series, picture_stem
from moepcli.io.pictures.reader import read_picture
from moepcli.io.place import Place
from moepcli.io.products import cave, landsat, sentinel2
from moepcli.io.sidecars import text_sidecars

# Bands whose corners lie further apart earn a warning, and by this share of the scene a refusal.
_SAME_PLACE_PIXELS = 0.1
_OTHER_TILE_SHARE = 0.1
# These hold no metadata themselves, but GDAL writes it into sidecars.
_PLAIN_DRIVERS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".bmp": "BMP"}


class FolderCube(Cube):
    format = "folder"
    title = "folder"

    def _open(self, options: ReadOptions) -> None:
        self.path = sentinel2.resolution_folder(self.path, options.dataset, self.warnings)
        listing = list_pictures(self.path)
        product = (
            landsat.recognise(listing)
            or sentinel2.recognise(listing, options.dataset)
            or cave.recognise(listing)
        )
        _leave_out_previews(listing)
        listing.warn_of_strays()
        self._bands, self._skipped = listing.paths, listing.skipped
        self.files = [self.path, *self._bands]
        self.warnings += listing.warnings
        self._first, self._masked = read_picture(self._bands[0]), False
        shape = (len(self._bands), *self._first.pixels.shape[:2])
        # As floats, since only those can mark the pixels that are transparent in one band.
        planes = Planes(shape, working_dtype(self._first.dtype), self._band)
        self._attach(planes, Axes("brc"), block=planes.block)
        self.dtype = np.dtype(self._first.dtype.newbyteorder("="))
        self._each = [self._band_metadata(path) for path in self._bands]
        place = self._common_place()
        self._stored(0, 1)  # decodes every picture, so that a bad one is refused now
        names = tuple(map(picture_stem, self._bands))
        self.metadata = replace(
            _stacked(self._each), band_names=names, masked=self._masked, place=place
        )
        if product:
            self.metadata = self.metadata.tidied().filled_from(product.metadata)
            self.files += product.files
            self.dataset = product.dataset
        if product and product.described_in:
            is_scaled = self.dtype.kind != "f"
            warn_if_undescribed(
                self.metadata, product.described_in, self.warnings, is_scaled=is_scaled
            )

    def describe(self) -> dict[str, object]:
        return {**super().describe(), "skipped": self._skipped}

    def _band(self, index: int) -> Array:
        picture = read_picture(self._bands[index]) if index else self._first
        if not picture.is_grey:
            raise InputError(
                f"{self.path}: {picture.name} is a colour image, but each band must be a grey "
                "one; convert or remove it"
            )
        plane = picture.like(self._first, self.path).pixels[..., 0]
        if (fill := as_stored(self._each[index].nodata, self.dtype)) is not None:
            plane = np.where(plane == fill, np.float32(np.nan), plane)  # a sidecar may declare it
        self._masked |= plane.dtype != picture.dtype
        return plane

    def _band_metadata(self, path: Path) -> Metadata:
        """A band's place, factors, fill and wavelength, from its own tags and its sidecars."""
        driver = GDAL_DRIVERS.get(signed_format(path) or "") if path.is_file() else None
        beside = text_sidecars(path, self.warnings) if self._skipped else []
        if beside and not driver:
            driver = _PLAIN_DRIVERS.get(path.suffix.lower())
        if not driver:
            return Metadata(no_bad_bands(1))
        from moepcli.io.gdal.session import open_input, quietly
        from moepcli.io.geotiff.tags import read_tags, with_envi_header
        from moepcli.io.geotiff.world_file import with_world_file

        self.files += beside
        with (
            refusing_damage(path, "band"),
            quietly(),
            open_input(path, driver, beside=beside) as band,
        ):
            tagged, shape = read_tags(band, [1], 1, []), (*band.shape, 1)
        tagged = replace(tagged, place=with_world_file(tagged.place, path, beside, self.warnings))
        return with_envi_header(tagged, path, shape, self.files, self.warnings).tidied()

    def _common_place(self) -> Place:
        placed = {
            p: band.place for p, band in zip(self._bands, self._each, strict=True) if band.place
        }
        grids = [(path, grid) for path, place in placed.items() if (grid := _as_grid(place))]
        shifted = None
        for path, grid in grids[1:]:
            first, shift = grids[0][0].name, _shift_in_pixels(grids[0][1], grid, self.shape)
            if shift > max(1, _OTHER_TILE_SHARE * min(self.shape[:2])):
                raise InputError(
                    f"{self.path}: {path.name} lies elsewhere on the map than {first}, so they are "
                    "not bands of one scene; give each tile a folder of its own"
                )
            if shift > _SAME_PLACE_PIXELS and not shifted:
                shifted = f"{path.name} lies {shift:.2g} pixels off {first}, whose grid is used"
        self.warnings += [shifted] if shifted else []
        return placed[grids[0][0]] if grids else next(iter(placed.values()), Place())


def _leave_out_previews(listing: Listing) -> None:
    """A colour picture outside the bands' numbered series is a preview, whatever its name."""
    strays = outside_series(listing.paths)
    if strays and read_picture(next(p for p in listing.paths if p not in strays)).is_grey:
        listing.leave_out([path for path in strays if not read_picture(path).is_grey], PREVIEW)


def _as_grid(place: Place) -> Place | None:
    """The place with a transform: its own, or the least-squares fit to its control points."""
    if place.transform or not place.gcps:
        return place if place.transform else None
    rows, cols, x, y = np.transpose(place.gcps)[:4]
    terms, _, rank, _ = np.linalg.lstsq(np.c_[np.ones_like(rows), cols, rows], np.c_[x, y])
    return Place(place.crs, tuple(terms.T.ravel())) if rank == len(terms) else None


def _shift_in_pixels(first: Place, other: Place, shape: Sequence[int]) -> float:
    """How far apart two grids put the scene's corners; infinite across coordinate systems."""
    if first.crs and other.crs and first.crs != other.crs:
        from moepcli.io.gdal.georeference import same_crs

        if not same_crs(first.crs, other.crs):
            return math.inf
    corners = [(row, col) for row in (0, shape[0]) for col in (0, shape[1])]
    apart = max(math.dist(first.position(*corner), other.position(*corner)) for corner in corners)
    return apart / (math.dist(first.position(0, 0), first.position(0, 1)) or 1)


def _stacked(bands: Sequence[Metadata]) -> Metadata:
    """The metadata of single bands as that of their cube."""

    def joined(lists: list[Floats | None], default: float | None = None) -> Floats | None:
        values = [default if one is None else one[0] for one in lists]
        return None if None in values else np.array(values, float)

    units = {band.wavelength_units for band in bands}
    one_unit = len(units) == 1
    divisors = {band.reflectance_scale for band in bands}
    fills = {band.nodata for band in bands if band.nodata is not None}
    return Metadata(
        bad_bands=np.concatenate([band.bad_bands for band in bands]),
        wavelengths=joined([band.wavelengths for band in bands]) if one_unit else None,
        wavelength_units=units.pop() if one_unit else None,
        fwhm=joined([band.fwhm for band in bands]) if one_unit else None,
        # One band's fill value may be a measurement in another.
        nodata=fills.pop() if len(fills) == 1 else None,
        gains=joined([band.multipliers() for band in bands], 1.0),
        offsets=joined([band.offsets for band in bands], 0.0),
        reflectance_scale=divisors.pop() if len(divisors) == 1 else None,
    )
