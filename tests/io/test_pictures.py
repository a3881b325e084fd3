import warnings

import numpy as np
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from PIL import Image, ImageOps

from moepcli import InputError
from moepcli.io.pictures.listing import list_pictures
from moepcli.io.pictures.png import write_png
from moepcli.io.pictures.reader import read_picture


def touch(folder, *names):
    for name in names:
        (folder / name).touch()


def write_with_gdal(path, pixels, **options):
    rows, cols, count = pixels.shape
    shape = {"height": rows, "width": cols, "count": count, "dtype": pixels.dtype}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with rasterio.open(path, "w", **shape, **options) as file:
            file.write(np.moveaxis(pixels, 2, 0))
    return path


def test_order_is_natural_and_a_dash_is_no_sign(tmp_path):
    names = ["a-2.png", "a-10.png", "b01.PNG", "b1.png", "B2.jpg", "b10.tif", "b10_x.bmp"]
    touch(tmp_path, *reversed(names))
    assert [path.name for path in list_pictures(tmp_path).paths] == names


def test_strays_are_skipped_with_their_reason(tmp_path):
    reasons = {
        "._b1.png": "hidden file",
        "s_P00_Ambient.pgm": "ambient frame",
        "s_P00A+050.pgm.bad": "marked bad",
        "DEADJOE": "not an image",
        "WS_FTP.LOG": "not an image",
    }
    touch(tmp_path, "b1.png", *reasons)
    (tmp_path / "more.png").mkdir()
    listing = list_pictures(tmp_path)
    assert listing.paths == [tmp_path / "b1.png"]
    assert {s["name"]: s["reason"] for s in listing.skipped} == {**reasons, "more.png": "folder"}


def test_an_empty_folder_and_a_shared_stem_are_refused(tmp_path):
    with pytest.raises(InputError, match="no images"):
        list_pictures(tmp_path)
    touch(tmp_path, "a.png", "a.jpg")
    with pytest.raises(InputError, match=r"a\.jpg and a\.png"):
        list_pictures(tmp_path)


@pytest.mark.parametrize("suffix", ["png", "tif", "bmp", "pnm", "webp"])
def test_eight_bit_colour_is_exact(tmp_path, rng, suffix):
    pixels = rng.integers(0, 256, (5, 7, 3), np.uint8)
    Image.fromarray(pixels).save(tmp_path / f"a.{suffix}", lossless=True)
    picture = read_picture(tmp_path / f"a.{suffix}")
    assert_array_equal(picture.pixels, pixels, strict=True)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize(
    ("name", "dtype"),
    [("a.png", "u2"), *(("a.tif", dtype) for dtype in ("u2", "i1", "i2", "u4", "f4", "f8"))],
)
def test_deep_pictures_keep_their_type_and_values(tmp_path, rng, name, dtype, channels):
    pixels = rng.integers(-(2**31), 2**31, (5, 7, channels)).astype(dtype)
    picture = read_picture(write_with_gdal(tmp_path / name, pixels))
    assert_array_equal(picture.pixels, pixels, strict=True)


@pytest.mark.parametrize(("magic", "channels"), [("P2", 1), ("P3", 3), ("P5", 1), ("P6", 3)])
@pytest.mark.parametrize("white", [100, 4095])
def test_netpbm_is_not_stretched(tmp_path, rng, magic, channels, white):
    pixels = rng.integers(0, white + 1, (4, 6, channels)).astype("u1" if white < 256 else "u2")
    pixels.flat[0] = ord("\n")
    text = " ".join(map(str, pixels.flat)).encode()
    body = text if magic < "P4" else pixels.astype(pixels.dtype.newbyteorder(">")).tobytes()
    (tmp_path / "a.pnm").write_bytes(f"{magic}\n# 9 9\n6 4\n{white}\n".encode() + body)
    assert_array_equal(read_picture(tmp_path / "a.pnm").pixels, pixels, strict=True)


@pytest.mark.parametrize(
    ("palette", "expected"),
    [([9, 9, 9, 70, 70, 70], [[70], [9]]), ([1, 2, 3, 4, 5, 6], [[4, 5, 6], [1, 2, 3]])],
)
def test_a_palette_gives_its_colours(tmp_path, palette, expected):
    image = Image.fromarray(np.array([[1, 0]], np.uint8))
    image.putpalette(palette)
    image.save(tmp_path / "a.png")
    assert_array_equal(read_picture(tmp_path / "a.png").pixels, [expected])


@pytest.mark.parametrize("dtype", ["u1", "u2"])
@pytest.mark.parametrize("channels", [1, 3])
def test_alpha_is_no_channel_and_zero_is_missing(tmp_path, rng, dtype, channels):
    pixels = rng.integers(1, 256, (4, 5, channels + 1)).astype(dtype)
    pixels[2, 3, -1] = 0
    picture = read_picture(write_with_gdal(tmp_path / "a.png", pixels))
    expected = pixels[..., :channels].astype(np.float32)
    expected[2, 3] = np.nan
    assert_array_equal(picture.pixels, expected, strict=True)
    assert picture.dtype == dtype


def test_a_tiffs_no_data_value_is_missing(tmp_path):
    path = write_with_gdal(tmp_path / "a.tif", np.array([[[5], [0]]], np.uint8), nodata=0)
    assert_array_equal(read_picture(path).pixels, [[[5], [np.nan]]])


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize(
    ("name", "dtype"), [("a.png", "u1"), ("a.jpg", "u1"), ("a.tif", "u1"), ("a.tif", "u2")]
)
def test_exif_orientation_is_applied_once(tmp_path, name, dtype, orientation):
    image = Image.fromarray(np.arange(0, 240, 10, dtype).reshape(4, 6))
    image.getexif()[274] = orientation
    image.save(tmp_path / name, exif=image.getexif(), quality=100 if "jpg" in name else None)
    upright = np.asarray(ImageOps.exif_transpose(image))
    np.testing.assert_allclose(read_picture(tmp_path / name).pixels[..., 0], upright, atol=2)


@pytest.mark.parametrize("dtype", ["u1", "u2", "f4"])
def test_several_pages_are_refused(tmp_path, dtype):
    page = Image.fromarray(np.ones((4, 4), dtype))
    page.save(tmp_path / "a.tif", save_all=True, append_images=[page])
    with pytest.raises(InputError, match="pages"):
        read_picture(tmp_path / "a.tif")


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "bmp", "pgm"])
def test_a_truncated_picture_is_refused_by_name(tmp_path, rng, suffix):
    path = tmp_path / f"cut.{suffix}"
    Image.fromarray(rng.integers(0, 256, (64, 64), np.uint8)).save(path)
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match=rf"cut\.{suffix}: cannot decode"):
        read_picture(path)


def test_a_declared_size_is_refused_before_allocating(tmp_path):
    (tmp_path / "a.pgm").write_bytes(b"P5 2000000000 2000000000 255\n1234")
    with pytest.raises(InputError, match="truncated"):
        read_picture(tmp_path / "a.pgm")
    Image.new("L", (4, 4)).save(tmp_path / "a.bmp")
    content = bytearray((tmp_path / "a.bmp").read_bytes())
    content[18:26] = (60000).to_bytes(4, "little") * 2
    (tmp_path / "a.bmp").write_bytes(content)
    with pytest.raises(InputError, match="limit"):
        read_picture(tmp_path / "a.bmp")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "bmp", "ppm", "gif"])
@given(position=st.integers(0, 130), value=st.integers(0, 255))
def test_a_mutated_file_gives_a_picture_or_our_error(tmp_path, suffix, position, value):
    path = tmp_path / f"a.{suffix}"
    Image.fromarray(np.arange(192, dtype=np.uint8).reshape(8, 8, 3)).save(path)
    content = bytearray(path.read_bytes())
    content[position % len(content)] = value
    path.write_bytes(content)
    try:
        assert read_picture(path).pixels.shape[2] in (1, 3)
    except InputError as error:
        assert path.name in str(error)


@pytest.mark.parametrize(
    ("shape", "dtype", "trait"),
    [((4, 6), "u1", "size"), ((4, 5, 3), "u1", "colour"), ((4, 5), "u2", "bit depth")],
)
def test_an_odd_picture_is_named(tmp_path, shape, dtype, trait):
    write_png(tmp_path / "first.png", np.zeros((4, 5), np.uint8))
    write_png(tmp_path / "odd.png", np.zeros(shape, dtype))
    first, odd = map(read_picture, list_pictures(tmp_path).paths)
    with pytest.raises(InputError, match=rf"odd\.png is .* first\.png is 5 x 4 .*{trait}"):
        odd.like(first, tmp_path)


@pytest.mark.parametrize(("dtype", "bits"), [("u1", 8), ("u2", 16), ("u2", 12)])
@pytest.mark.parametrize("nodata", [None, 7])
def test_white_is_zero_is_shown_as_meant(tmp_path, dtype, bits, nodata):
    options = {"photometric": "miniswhite", "nbits": bits, "nodata": nodata}
    path = write_with_gdal(tmp_path / "a.tif", np.array([[[0], [200]]], dtype), **options)
    assert read_picture(path).pixels.ravel().tolist() == [2**bits - 1, 2**bits - 201]


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_a_palette_tiff_with_no_data_gives_its_colours(tmp_path, dtype):
    path = write_with_gdal(tmp_path / "a.tif", np.array([[[1], [2]]], dtype), nodata=2)
    with warnings.catch_warnings(action="ignore"), rasterio.open(path, "r+") as file:
        file.write_colormap(1, {1: (10, 20, 30, 255)})
    assert_array_equal(read_picture(path).pixels, [[[10, 20, 30], [np.nan] * 3]])


def test_a_format_that_runs_another_program_is_not_tried(tmp_path):
    Image.new("L", (4, 4)).save(tmp_path / "a.tga", "EPS")
    with pytest.raises(InputError, match="no known image format"):
        read_picture(tmp_path / "a.tga")
