from contextlib import suppress

import numpy as np
import pytest
import spectral
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC
from rasterio.transform import Affine

from moepcli.errors import InputError
from moepcli.io.geotiff import writer as geotiff_writer
from tests.io.cube_files import (
    CUBE,
    UTM,
    WAVELENGTHS,
    arranged,
    assert_refused,
    envi_text,
    raster,
    read,
    rewrite,
    write_envi,
    write_tiff,
)

BYTES = (CUBE[..., :4] % 250 + 1).astype(np.uint8)


@pytest.mark.parametrize("interleave", ["pixel", "band"])
def test_tiles_are_read_and_every_tag_is_kept(tmp_path, monkeypatch, interleave):
    monkeypatch.setattr(geotiff_writer, "_BUFFER_BYTES", 1000)
    tiles = {"tiled": True, "blockxsize": 16, "blockysize": 32, "compress": "lzw"}
    path = write_tiff(tmp_path / "x.tif", interleave=interleave, nodata=-1, **tiles, **UTM)
    with raster(path, "r+") as file:
        file.scales, file.offsets, file.units = [2] * 5, [3] * 5, ["W"] * 5
        file.descriptions = list("abcde")
        file.update_tags(site="here", AREA_OR_POINT="Point")
        for index, wavelength in enumerate(WAVELENGTHS, 1):
            file.update_tags(index, wavelength=wavelength, own="x", STATISTICS_MEAN=1)
    with raster(path) as old, raster(rewrite(path).path) as new:
        assert_array_equal(new.read(), old.read())
        for name in ("crs", "transform", "nodata", "scales", "offsets", "units", "descriptions"):
            assert getattr(new, name) == getattr(old, name), name
        assert (new.interleaving, new.tags()) == (old.interleaving, old.tags())
        assert new.tags(1) == {"wavelength": "400.5", "own": "x"}
    assert [file.name for file in (tmp_path / "out").iterdir()] == ["restored.tif"]
    assert spectral.open_image(str(rewrite(path, "envi").path)).bands.centers == WAVELENGTHS


@pytest.mark.parametrize("dtype", ["float32", "same"])
def test_an_alpha_band_is_a_mask(tmp_path, dtype):
    cube = BYTES.copy()
    cube[..., 3] = np.minimum(60 * np.arange(len(cube)), 255)[:, None]
    path = write_tiff(tmp_path / "x.tif", cube, photometric="rgb", alpha="yes")
    values = read(rewrite(path, dtype=dtype).path)[1]
    assert np.isnan(values[0]).all()
    assert_array_equal(values[1:], cube[1:, :, :3])


def test_a_picture_that_is_tagged_as_alpha_is_a_band(tmp_path):
    cube = BYTES.copy()
    cube[:12, :, 3] = 0
    opened, values = read(write_tiff(tmp_path / "x.tif", cube, photometric="rgb", alpha="yes"))
    assert_array_equal(values, cube)
    assert "is a picture" in opened.warnings[0]


@pytest.mark.parametrize("big", [False, True])
def test_pages_that_were_cut_anywhere_are_never_a_smaller_cube(tmp_path, big):
    path = tmp_path / "x.tif"
    for band in range(3):
        write_tiff(path, CUBE[..., band : band + 1], append_subdataset=band > 0, bigtiff=big)
    whole = path.read_bytes()
    assert_array_equal(read(path)[1], CUBE[..., :3])
    for size in range(8, len(whole), 37):
        path.write_bytes(whole[:size])
        with suppress(InputError):
            assert_array_equal(read(path)[1], CUBE[..., :3])


def test_an_internal_mask_is_honoured(tmp_path):
    with raster(write_tiff(tmp_path / "x.tif"), "r+") as file:
        file.write_mask(CUBE[..., 0] > 2000)
    assert_array_equal(np.isnan(read(tmp_path / "x.tif")[1]).all(2), CUBE[..., 0] <= 2000)


def test_four_byte_bands_that_we_write_are_all_spectral(tmp_path):
    path = rewrite(write_envi(tmp_path, BYTES), "geotiff", dtype="same").path
    assert_array_equal(read(path)[1], BYTES)


def test_pages_are_bands_unless_the_axes_say_otherwise(tmp_path):
    first, *others = map(Image.fromarray, arranged(CUBE, "brc").astype(np.uint16))
    first.save(tmp_path / "x.tif", save_all=True, append_images=others)
    assert_array_equal(read(rewrite(tmp_path / "x.tif").path)[1], CUBE)
    assert_array_equal(read(tmp_path / "x.tif", axes="rcb")[1], arranged(CUBE, "brc"))
    first.save(tmp_path / "y.tif", save_all=True, append_images=[first.resize((3, 3))])
    assert_refused(tmp_path / "y.tif", "page 2 is 3 x 3")


def test_a_header_beside_a_tiff_is_a_sidecar(tmp_path):
    write_tiff(tmp_path / "x.tif")
    (tmp_path / "x.hdr").write_text(envi_text(file_type="TIFF", wavelength="{1, 2, 3, 4, 5}"))
    for name in ("x.tif", "x.hdr"):
        cube, values = read(tmp_path / name)
        assert_array_equal(values, CUBE)
        assert cube.describe()["wavelengths"] == [1, 2, 3, 4, 5]


def test_descriptions_in_latin1_do_not_stop_the_reading(tmp_path):
    with raster(path := write_tiff(tmp_path / "x.tif"), "r+") as file:
        file.descriptions = ["QQm"] * 5
    path.write_bytes(path.read_bytes().replace(b"QQm", b"\xb5 m"))
    assert_array_equal(read(path)[1], CUBE)


def test_the_largest_64_bit_fill_value_is_replaced(tmp_path):
    cube = np.where(CUBE > 2000, 2**64 - 1, CUBE.astype("u8"))
    path = write_envi(tmp_path, cube, data_ignore_value=2**64 - 1)
    writer = rewrite(path, "geotiff", dtype="same")
    assert "missing values are written as" in writer.warnings[0]
    assert_array_equal(np.isnan(read(writer.path)[1]), CUBE > 2000)


def through(path, *formats):
    """The file that GDAL opens, after converting to each format in turn."""
    for format in formats:
        writer = rewrite(path, format)
        path = writer.path
        assert not writer.warnings
    return raster(writer.files[-1])


@pytest.mark.parametrize("route", [["envi"], ["envi", "geotiff"], ["hdf5", "mat", "envi"]])
@pytest.mark.parametrize(
    "place",
    [
        UTM,
        {**UTM, "transform": UTM["transform"] @ Affine.rotation(25)},
        {"crs": "EPSG:4326", "transform": Affine(0.001, 0, -70.5, 0, -0.002, -33.25)},
        {"crs": "EPSG:3035", "transform": Affine(10, 0, 4e6, 0, 10, 3e6)},
    ],
)
def test_a_grid_stays_at_its_place(tmp_path, place, route):
    with through(write_tiff(tmp_path / "x.tif", **place), *route) as file:
        assert f"EPSG:{file.crs.to_epsg() or 4326}" == place["crs"]
        assert file.crs.is_geographic == (place["crs"] == "EPSG:4326")
        assert_allclose(file.transform, place["transform"], atol=1e-9)


@pytest.mark.parametrize("format", ["same", "geotiff"])
@pytest.mark.parametrize(
    "map_info",
    [
        "{UTM, 1.5, 2.5, 353128.75, 3813729.5, 15, 15, 11, South, WGS-84, units=Meters}",
        "{UTM, 1, 1, 353128, 3813729, 4.1, 4.1, 11, North, WGS-84, units=Meters, rotation=-75.0}",
        "{Geographic Lat/Lon, 1, 1, -117.5, 34.25, 5e-4, 5e-4, WGS-84}",
    ],
)
def test_map_info_lands_where_gdal_puts_the_input(tmp_path, map_info, format):
    path = write_envi(tmp_path, map_info=map_info)
    with raster(tmp_path / "x.img") as old, through(path, format) as new:
        assert not old.transform.is_identity
        assert (new.transform, new.crs.to_dict()) == (old.transform, old.crs.to_dict())


def test_a_sheared_grid_becomes_control_points_in_envi(tmp_path):
    path = write_tiff(tmp_path / "x.tif", crs="EPSG:4326", transform=Affine(1, 0.5, 10, 0, -1, 50))
    writer = rewrite(path, "envi")
    assert "sheared" in writer.warnings[0]
    with raster(writer.files[1]) as file:
        last = file.gcps[0][-1]
        assert (last.row, last.col, last.x, last.y) == (19, 7, 26.5, 31)


@pytest.mark.parametrize("route", [["same"], ["envi", "geotiff"], ["hdf5", "mat", "geotiff"]])
def test_control_points_and_rpcs_survive(tmp_path, route):
    points = [(0, 0, 10, 50), (19, 0, 10, 49), (0, 7, 11, 50)]
    names = ("height", "lat", "long", "line", "samp")
    terms = {f"{x}_{part}": 2.0 + i for i, x in enumerate(names) for part in ("off", "scale")}
    terms |= {f"{x}_{part}_coeff": [0.5] * 20 for x in names[3:] for part in ("num", "den")}
    place = {"crs": "EPSG:4326", "gcps": [GroundControlPoint(*point) for point in points]}
    with through(write_tiff(tmp_path / "x.tif", rpcs=RPC(**terms), **place), *route) as file:
        assert [(p.row, p.col, p.x, p.y) for p in file.gcps[0]] == points
        assert file.gcps[1].is_geographic
        assert terms.items() <= file.rpcs.to_dict().items()


def write_stack(path, description, pages=5):
    planes = arranged(CUBE, "brc").astype(np.uint16)
    first, *others = map(Image.fromarray, planes[:pages])
    first.save(path, save_all=bool(others), append_images=others, description=description)
    return path


@pytest.mark.parametrize(
    "description",
    [
        "ImageJ=1.54f\nimages=4\nchannels=2\nframes=2\n",
        '<?xml version="1.0"?><OME><Image><Pixels SizeC="2" SizeZ="2" SizeT="1"/></Image></OME>',
        '{"shape": [2, 2, 19, 7]}',
    ],
)
def test_a_hyperstack_is_named_and_its_description_is_not_handed_on(tmp_path, description):
    path = write_stack(tmp_path / "x.tif", description, 4)
    assert "hyperstack has 2" in read(path)[0].warnings[0]
    with raster(rewrite(path).path) as file:
        assert "TIFFTAG_IMAGEDESCRIPTION" not in file.tags()
        assert "PREDICTOR" not in file.tags(ns="IMAGE_STRUCTURE")


def test_planes_behind_one_directory_are_read_whole(tmp_path):
    path = write_stack(tmp_path / "x.tif", "ImageJ=1.54f\nimages=5\nslices=5\n", 1)
    assert_refused(path, "ImageJ's description promises 5 planes")
    path.write_bytes(path.read_bytes() + arranged(CUBE, "brc")[1:].astype("<u2").tobytes())
    assert_array_equal(read(path)[1], CUBE)


@pytest.mark.parametrize("options", [{}, {"bigtiff": "yes"}, {"endianness": "big"}])
def test_pages_are_found_in_every_kind_of_tiff(tmp_path, options):
    for band in range(5):
        more = {"append_subdataset": "yes"} if band else options
        write_tiff(tmp_path / "x.tif", CUBE[..., band : band + 1], **more)
    assert_array_equal(read(tmp_path / "x.tif")[1], CUBE)


@pytest.mark.parametrize("file_type", ["TIFF", "ENVI Standard"])
def test_a_tiff_under_a_raw_name_is_not_read_as_raw(tmp_path, file_type):
    write_tiff(tmp_path / "x.dat")
    (tmp_path / "x.hdr").write_text(envi_text(file_type=file_type))
    assert_array_equal(read(tmp_path / "x.hdr")[1], CUBE)


def test_a_header_of_a_format_that_is_not_read_is_refused(tmp_path):
    (tmp_path / "x.img").write_bytes(b"EHFA_HEADER_TAG" + CUBE.tobytes())
    (tmp_path / "x.hdr").write_text(envi_text(file_type="ERDAS IMAGINE"))
    assert_refused(tmp_path / "x.hdr", "ERDAS")
