"""A folder with one grey picture a band, in the natural order of their names."""

from dataclasses import replace

import numpy as np

from moepcli.arrays import Array
from moepcli.errors import InputError
from moepcli.io.cube.axes import Axes
from moepcli.io.cube.metadata import Metadata, no_bad_bands
from moepcli.io.cube.planes import Planes
from moepcli.io.cube.reader import Cube, ReadOptions
from moepcli.io.cube.values import working_dtype
from moepcli.io.detect import signed_format
from moepcli.io.pictures.reader import Picture, list_pictures, read_picture


class FolderCube(Cube):
    format = "folder"
    title = "folder"

    def _open(self, options: ReadOptions) -> None:
        listing = list_pictures(self.path)
        self.files, self._skipped = listing.paths, listing.skipped
        self._first, self._masked = read_picture(self.files[0]), False
        shape = (len(self.files), *self._first.pixels.shape[:2])
        # As floats, since only those can mark the pixels that are transparent in one band.
        planes = Planes(shape, working_dtype(self._first.dtype), self._band)
        self._attach(planes, Axes("brc"), block=planes.block)
        self.dtype = np.dtype(self._first.dtype.newbyteorder("="))
        self._stored(0, 1)  # decodes every picture, so that a bad one is refused now
        names = tuple(path.stem for path in self.files)
        metadata = Metadata(no_bad_bands(len(names)), band_names=names, masked=self._masked)
        self.metadata = self._with_tiff_tags(metadata)

    def describe(self) -> dict[str, object]:
        return {**super().describe(), "skipped": self._skipped}

    def _band(self, index: int) -> Array:
        picture = read_picture(self.files[index]) if index else self._first
        picture.require_like(self._first, self.path)
        self._masked |= picture.pixels.dtype != picture.dtype
        return self._grey(picture)

    def _grey(self, picture: Picture) -> Array:
        """Cameras and editors often save a grey picture as three equal channels."""
        first, *others = np.moveaxis(picture.pixels, 2, 0)
        if not all(np.array_equal(first, other, equal_nan=True) for other in others):
            raise InputError(
                f"{self.path}: {picture.name} is a colour image, but each band must be a grey "
                "one; convert or remove it"
            )
        return np.asarray(first)

    def _with_tiff_tags(self, metadata: Metadata) -> Metadata:
        """Satellite bands come as GeoTIFFs: the first gives the place and the fill value."""
        if signed_format(self.files[0]) != "geotiff":
            return metadata
        from moepcli.io.gdal import open_raster, quietly
        from moepcli.io.georeference import place_of

        with quietly(), open_raster(self.files[0], driver="GTiff") as dataset:
            return replace(metadata, place=place_of(dataset), nodata=dataset.nodata)
