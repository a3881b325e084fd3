import numpy as np
import pytest
import spectral
from numpy.testing import assert_allclose, assert_array_equal
from spectral.io.spyfile import SubImage

from benchmarks.scenes import add_noise, mixed_scene
from moepcli import denoise_hsi
from moepcli.errors import InputError
from moepcli.tasks.hsi.foreign import as_cube

xarray = pytest.importorskip("xarray")

CLEAN = mixed_scene(30, 26, 12)
STORED = np.rint(add_noise(CLEAN, "white") * 1e4).astype(np.int16)
STORED[:4, :5] = -9999
MISSING = STORED == -9999
WAVELENGTHS = np.linspace(400, 950, 12)
GOOD = np.arange(12) != 7


def opened(folder, stored=STORED, fill=-9999, interleave="bil"):
    header = {
        "wavelength": WAVELENGTHS.tolist(),
        "bbl": (1 * GOOD).tolist(),
        "data ignore value": fill,
        "reflectance scale factor": 10_000,
    }
    path = str(folder / "scene.hdr")
    spectral.envi.save_image(path, stored, metadata=header, interleave=interleave)
    return spectral.open_image(path)


@pytest.mark.parametrize("interleave", ["bil", "bip", "bsq"])
@pytest.mark.parametrize(
    ("form", "part", "unit"),
    [
        (lambda image: image, np.s_[:], 1e-4),
        (lambda image: image.load(), np.s_[:], 1e-4),
        (lambda image: image.load(scale=False), np.s_[:], 1),
        (lambda image: SubImage(image, (2, 20), (3, 25)), np.s_[2:20, 3:25], 1e-4),
    ],
    ids=["opened", "loaded", "unscaled", "part"],
)
def test_a_spectral_image_brings_its_scale_fill_and_bands(tmp_path, interleave, form, part, unit):
    given = as_cube(form(opened(tmp_path, interleave=interleave)))
    assert_array_equal(given.values.mask, MISSING[part])
    assert_allclose(given.values.data, STORED[part] * unit, rtol=1e-6)
    assert_array_equal(given.bad_bands, ~GOOD)
    assert_allclose(given.wavelengths, WAVELENGTHS)


def test_a_value_that_equals_the_fill_only_after_scaling_is_data(tmp_path):
    stored = STORED.copy()
    stored[9, 9, :2] = 1, 10_000
    image = opened(tmp_path, stored, fill=1)
    for form in (image, image.load()):
        assert_array_equal(as_cube(form).values.mask, stored == 1)


def test_a_copy_of_a_loaded_image_is_a_plain_cube(tmp_path):
    assert_allclose(as_cube(opened(tmp_path).load().copy()).values, STORED / 1e4, rtol=1e-6)


def test_a_spectral_image_is_restored_in_its_scaled_units(tmp_path):
    result = denoise_hsi(opened(tmp_path))
    assert_array_equal(np.isnan(result.restored), MISSING)
    assert result.summary["bad_bands"] == [7]
    assert_allclose(result.restored[4:, :, 7], STORED[4:, :, 7] / 1e4, rtol=1e-6)
    assert np.nanstd((result.restored - CLEAN)[..., GOOD]) < 0.7 * (STORED / 1e4 - CLEAN)[4:].std()


@pytest.mark.parametrize(
    ("dims", "coords", "wavelengths"),
    [
        (("band", "y", "x"), {"band": np.arange(1, 13)}, None),
        (("band", "y", "x"), {"band": WAVELENGTHS}, WAVELENGTHS),
        (("z", "lat", "lon"), {}, None),
        (("a", "b", "c"), {"bandwidth": ("a", GOOD / 2), "wl": ("a", WAVELENGTHS)}, WAVELENGTHS),
        (("a", "b", "c"), {"good_wavelengths": ("a", GOOD / 1)}, None),
    ],
)
def test_the_bands_of_a_data_array_are_found_on_any_axis(dims, coords, wavelengths):
    cube = xarray.DataArray(np.moveaxis(STORED, 2, 0), coords, dims)
    for order in ((0, 1, 2), (1, 0, 2), (1, 2, 0)):
        given = as_cube(cube.transpose(*(dims[axis] for axis in order)))
        assert_array_equal(given.values, STORED)
        assert_array_equal(given.wavelengths, wavelengths)
        assert_array_equal(given.bad_bands, ~GOOD if "good_wavelengths" in coords else None)


@pytest.mark.parametrize(
    ("fill", "attrs"),
    [
        (-9999, {"nodata": "-9999"}),
        (-9999.9, {"missing_value": [-1e30, -9999.9]}),
        (np.finfo(np.float32).min, {"_FillValue": -3.40282e38}),
    ],
)
def test_a_data_arrays_fill_is_missing(fill, attrs):
    cube = xarray.DataArray(np.where(MISSING, fill, STORED).astype(np.float32), attrs=attrs)
    assert_array_equal(as_cube(cube).values.mask, MISSING)


def test_results_have_the_form_of_the_data_array():
    place = {"y": np.arange(30.0), "lon": (("y", "x"), CLEAN[..., 0]), "spatial_ref": 0}
    attrs = {"units": "1", "add_offset": 5, "crs": "EPSG:32633"}
    cube = xarray.DataArray(
        np.moveaxis(STORED, 2, 0),
        place | {"wavelength": ("band", WAVELENGTHS)},
        ("band", "y", "x"),
        "reflectance",
        attrs | {"_FillValue": -9999},
    )
    cube.encoding = {"dtype": "int16", "grid_mapping": "spatial_ref"}
    result = denoise_hsi(cube, uncertainty=True)
    plain = denoise_hsi(np.ma.masked_equal(STORED, -9999), uncertainty=True)
    for name in ("restored", "noise", "components", "uncertainty"):
        output = getattr(result, name)
        assert output.dims == cube.dims
        assert output.coords.identical(cube.coords)
        assert output.encoding == {"grid_mapping": "spatial_ref"}
        assert_allclose(output.transpose("y", "x", "band"), getattr(plain, name), atol=0.1)
    assert (result.restored.name, result.restored.attrs) == ("reflectance", attrs)
    assert set(result.noise.attrs) == {"units", "crs"}
    assert result.coefficients.dims == ("y", "x", "direction")
    assert set(result.coefficients.coords) == set(place)
    assert result.coefficients.attrs == {"crs": "EPSG:32633"}


@pytest.mark.parametrize(
    ("cube", "cause"),
    [
        (xarray.DataArray(STORED, name="radiance").to_dataset(), "variables: 'radiance'"),
        (xarray.DataArray(STORED[0]), "rows x cols x bands"),
        (xarray.DataArray(STORED, attrs={"nodata": "none"}), "'nodata' must hold numbers"),
    ],
)
def test_what_is_no_cube_is_refused(cube, cause):
    with pytest.raises(InputError, match=cause):
        denoise_hsi(cube)
