import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image
from rasterio.control import GroundControlPoint

from tests.io.cube_files import (
    CUBE,
    UTM,
    assert_refused,
    envi_text,
    raster,
    read,
    rewrite,
    write_tiff,
)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "bands").mkdir()
    return tmp_path / "bands"


def test_bands_follow_their_numbers_and_come_back_as_envi(folder):
    for band, wavelength in enumerate([450, 700, 950, 1200, 1450]):
        Image.fromarray(CUBE[..., band].astype(np.uint16)).save(folder / f"leaf_{wavelength}nm.png")
    (folder / "._leaf_1nm.png").write_bytes(b"stray")
    assert read(folder)[0].describe()["skipped"][0]["name"] == "._leaf_1nm.png"
    cube, values = read(rewrite(folder, dtype="same").path)
    assert_array_equal(values, CUBE)
    assert (cube.format, cube.dtype) == ("envi", np.uint16)
    assert cube.describe()["wavelengths"] == [450, 700, 950, 1200, 1450]


def test_geotiff_bands_keep_their_place_and_fill_value(folder):
    scene = CUBE.copy()
    scene[0, 0, 3] = -1
    for band in range(5):
        write_tiff(folder / f"B{band}.TIF", scene[..., band : band + 1], nodata=-1, **UTM)
    assert np.isnan(read(folder)[1]).sum() == 1
    with raster(rewrite(folder).files[1]) as file:
        assert (file.transform, file.nodata, file.read(4)[0, 0]) == (UTM["transform"], -1, -1)


def test_odd_pictures_are_refused_by_name(folder):
    Image.new("RGB", (4, 3), (9, 9, 9)).save(folder / "b1.png")
    assert read(folder)[0].shape == (3, 4, 1)
    Image.new("RGB", (4, 3), "red").save(folder / "b2.png")
    assert_refused(folder, r"b2\.png is a colour image")
    Image.new("RGB", (4, 4)).save(folder / "b2.png")
    assert_refused(folder, r"b2\.png is 4 x 4")
    (folder / "b2.png").write_bytes(b"broken")
    assert_refused(folder, r"b2\.png: cannot decode")


def test_a_colour_picture_outside_the_series_is_a_preview_and_a_grey_one_a_doubt(folder):
    for name in ("leaf_1.png", "leaf_2.png", "leaf_3.png", "leaf_4.png", "depth.png"):
        Image.new("L", (4, 3)).save(folder / name)
    Image.new("RGB", (8, 6), "red").save(folder / "leaf.jpg")
    cube = read(folder)[0]
    assert (cube.shape, cube.warnings[0]) == ((3, 4, 5), "left out (preview): leaf.jpg")
    assert "depth.png" in cube.warnings[1]


@pytest.mark.parametrize(("suffix", "world"), [("png", "pgw"), ("jpg", "jgw"), ("bmp", "wld")])
def test_world_files_place_plain_pictures(folder, suffix, world):
    for band in range(2):
        Image.new("L", (4, 3)).save(folder / f"b{band}.{suffix}")
        (folder / f"b{band}.{world}").write_text("30\n0\n0\n-30\n500015\n4599985\n")
    assert read(folder)[0].metadata.place.transform == UTM["transform"].to_gdal()


def test_a_band_takes_factors_from_cf_tags_and_its_wavelength_from_a_header(folder):
    for band in range(2):
        with raster(write_tiff(folder / f"b{band}.tif", CUBE[..., :1]), "r+") as file:
            file.update_tags(1, scale_factor=1e-4, add_offset=-band)
        (folder / f"b{band}.hdr").write_text(envi_text(CUBE[..., :1], wavelength=500 + band))
    metadata = read(folder)[0].metadata
    found = [metadata.gains, metadata.offsets, metadata.wavelengths]
    assert_array_equal(found, [[1e-4, 1e-4], [0, -1], [500, 501]])


def test_control_points_tell_another_tile(folder):
    for band, east in enumerate((9, 9, 10)):
        corners = ((0, 0), (0, 7), (19, 0))
        points = [GroundControlPoint(r, c, east + c / 1000, 45 - r / 1000) for r, c in corners]
        write_tiff(folder / f"b{band}.tif", CUBE[..., :1], crs="EPSG:4326", gcps=points)
    assert_refused(folder, r"b2\.tif lies elsewhere")
