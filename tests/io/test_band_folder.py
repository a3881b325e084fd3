import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image

from tests.io.cube_files import CUBE, UTM, assert_refused, raster, read, rewrite, write_tiff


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
