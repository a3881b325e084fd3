"""The description of an output that shares an input's pixels but has bands of its own."""

from collections.abc import Sequence

import numpy as np

from moepcli.io.cube.axes import Axes
from moepcli.io.cube.metadata import Metadata, no_bad_bands
from moepcli.io.cube.reader import Cube, ReadOptions


class DerivedCube(Cube):
    """Float32 bands with these names, at the place of `source`. It holds no values."""

    format = "derived"
    title = "input"

    def __init__(self, source: Cube, band_names: Sequence[str]) -> None:
        self._source, self._band_names = source, tuple(band_names)
        super().__init__(source.path, ReadOptions())

    def _open(self, options: ReadOptions) -> None:
        bands = len(self._band_names)
        self.shape, self.axes = (*self._source.shape[:2], bands), Axes("rcb")
        self.dtype, self.is_netcdf = np.dtype(np.float32), self._source.is_netcdf
        self.metadata = Metadata(
            no_bad_bands(bands),
            band_names=self._band_names,
            masked=True,
            place=self._source.metadata.place,
            unread_place=self._source.metadata.unread_place,
        )
