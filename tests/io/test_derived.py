"""Outputs that are not the input's own bands: coefficients, their spectra, and uncertainty."""

import numpy as np
import pytest
import spectral
from numpy.testing import assert_allclose, assert_array_equal

from moepcli.io.cubes import create_derived_cube, open_cube
from moepcli.io.envi.library import write_spectral_library
from moepcli.io.gdal.georeference import resolve
from tests.io.cube_files import CUBE, FORMATS, UTM, WAVELENGTHS, read, rewrite, write_envi

DESCRIBED = {
    "wavelength": "{" + ", ".join(map(str, WAVELENGTHS)) + "}",
    "wavelength_units": "µm",
    "bbl": "{1, 1, 0, 1, 1}",
    "data_gain_values": "{2, 2, 2, 2, 2}",
    "data_offset_values": "{7, 7, 7, 7, 7}",
    "data_ignore_value": 0,
    "map_info": "{UTM, 1, 1, 500000, 4600000, 30, 30, 33, North, WGS-84}",
}


@pytest.mark.parametrize("source", FORMATS[:-1])
@pytest.mark.parametrize("format", ["same", *FORMATS])
def test_derived_bands_keep_only_the_place(tmp_path, source, format):
    path = rewrite(write_envi(tmp_path, **DESCRIBED), source).path
    values = np.random.default_rng(0).normal(size=(*CUBE.shape[:2], 2)).astype(np.float32)
    values[0, 0], values[1, 1] = np.nan, 0
    with (
        open_cube(path) as like,
        create_derived_cube(tmp_path, "scores", like, ["one", "two"], format=format) as writer,
    ):
        writer.write(0, values)
    cube, found = read(writer.path)
    assert_array_equal(found, values)
    metadata = cube.metadata
    assert metadata.wavelengths is metadata.gains is metadata.offsets is None
    if format != "npy":
        assert metadata.band_names == ("one", "two")
        assert_allclose(resolve(metadata.place, []).transform, UTM["transform"].to_gdal())


@pytest.mark.parametrize("format", FORMATS[:-1])
def test_uncertainty_has_the_gain_and_no_offset(tmp_path, format):
    path = write_envi(tmp_path, **DESCRIBED)
    cube, _ = read(rewrite(path, format, role="uncertainty", dtype="same").path)
    assert cube.dtype == np.float32
    assert cube.metadata.gains.tolist() == [2] * 5
    assert cube.metadata.offsets is None


def test_a_spectral_library_has_its_names_and_wavelengths(tmp_path):
    metadata = read(write_envi(tmp_path, **DESCRIBED))[0].metadata
    spectra = np.arange(10.0).reshape(5, 2).T
    data, header = write_spectral_library(tmp_path, "basis", spectra, ["a, b}", "c"], metadata)
    library = spectral.envi.open(header, data)
    assert_array_equal(library.spectra, spectra)
    assert library.names == ["a; b)", "c"]
    assert (library.bands.centers, library.bands.band_unit) == (WAVELENGTHS, "um")
