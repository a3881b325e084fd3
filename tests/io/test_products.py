"""Products and data sets as they are unpacked. All are made up, in the published layouts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from rasterio.transform import Affine

from tests.io.cube_files import (
    CUBE,
    UTM,
    assert_refused,
    raster,
    read,
    rewrite,
    write_envi,
    write_hdf5,
    write_tiff,
)

PLANES = np.moveaxis(CUBE.astype(np.uint16), 2, 0)[..., None]
SCENE = "LC08_L2SP_193023_20230604_20230607_02_T1"
MTL = """GROUP = LANDSAT_METADATA_FILE
  GROUP = LEVEL2_SURFACE_REFLECTANCE_PARAMETERS
{}  END_GROUP = LEVEL2_SURFACE_REFLECTANCE_PARAMETERS
  GROUP = LEVEL1_RADIOMETRIC_RESCALING
{}{}  END_GROUP = LEVEL1_RADIOMETRIC_RESCALING
""".format(
    *(
        "".join(f"{name}_MULT_BAND_{n} = {gain}\n{name}_ADD_BAND_{n} = {add}\n" for n in range(12))
        for name, gain, add in (
            ("REFLECTANCE", 3e-5, -0.2),
            ("REFLECTANCE", 1, 1),
            ("RADIANCE", 2, 3),
        )
    )
)


def made(folder):
    folder.mkdir(parents=True)
    return folder


def write_jp2(path, cube):
    shape = dict(zip(("height", "width", "count"), cube.shape, strict=True))
    lossless = {"reversible": True, "quality": 100, "nbits": 15}
    with raster(
        path, "w", driver="JP2OpenJPEG", dtype="uint16", **shape, **lossless, **UTM
    ) as file:
        file.write(np.moveaxis(cube, 2, 0))
    return path


def preview(path):
    Image.new("RGB", (5, 4), "red").save(path)


@pytest.mark.parametrize("named", ["", f"{SCENE}_MTL.txt"])
def test_landsat_level_2_is_its_reflectance_bands(tmp_path, named):
    for name, plane in zip(("SR_B2", "SR_B3", "SR_B4", "ST_B10", "ST_QA"), PLANES, strict=True):
        write_tiff(tmp_path / f"{SCENE}_{name}.TIF", plane, **UTM)
    write_tiff(tmp_path / f"{SCENE}_ST_EMIS.TIF", CUBE[..., :1], **UTM)
    preview(tmp_path / f"{SCENE}_thumb_small.jpeg")
    (tmp_path / f"{SCENE}_MTL.txt").write_text(MTL)
    cube, values = read(tmp_path / named)
    assert_array_equal(values, CUBE[..., :3])
    metadata = cube.metadata
    assert (metadata.gains[0], metadata.offsets[2], metadata.nodata) == (3e-5, -0.2, 0)
    assert metadata.wavelengths.tolist() == [480, 560, 655]
    assert all(name in " ".join(cube.warnings) for name in ("ST_B10", "ST_QA", "ST_EMIS"))


def test_landsat_level_1_is_read_without_its_panchromatic_band(tmp_path):
    for name, plane in zip(("B2", "B7", "B10", "SAA"), PLANES, strict=False):
        write_tiff(tmp_path / f"{SCENE}_{name}.TIF", plane, **UTM)
    write_tiff(tmp_path / f"{SCENE}_B8.TIF", PLANES[0].repeat(2, 0), **UTM)
    (tmp_path / f"{SCENE}_MTL.txt").write_text(MTL)
    cube, values = read(tmp_path)
    assert_array_equal(values, CUBE[..., :3])
    assert cube.metadata.gains.tolist() == [2, 2, 2]


def test_sentinel_2_is_read_one_resolution_at_a_time(tmp_path):
    images = tmp_path / "S2A.SAFE/GRANULE/L2A_T33UUU/IMG_DATA"
    for metres, bands in (("10m", ["B02", "B08", "AOT"]), ("20m", ["B05", "B8A", "B11", "SCL"])):
        folder = made(images / f"R{metres}")
        for band, plane in zip(bands, PLANES, strict=False):
            write_jp2(folder / f"T33UUU_20230604T101601_{band}_{metres}.jp2", plane)
    (tmp_path / "S2A.SAFE/MTD_MSIL2A.xml").write_text(
        '<n1:Product xmlns:n1="x"><BOA_QUANTIFICATION_VALUE>10000</BOA_QUANTIFICATION_VALUE>'
        '<BOA_ADD_OFFSET band_id="8">-1000</BOA_ADD_OFFSET></n1:Product>'
    )
    cube, values = read(tmp_path / "S2A.SAFE")
    assert_array_equal(values, CUBE[..., :3])
    assert cube.metadata.wavelengths.tolist() == [705, 865, 1610]
    assert_allclose([cube.metadata.gains, cube.metadata.offsets], [[1e-4] * 3, [0, -0.1, 0]])
    assert cube.metadata.place.transform == UTM["transform"].to_gdal()
    assert "--dataset 10m" in cube.warnings[0]
    for path, dataset in ((tmp_path, "10m"), (images / "R10m", None)):
        assert read(path, dataset=dataset)[0].metadata.wavelengths.tolist() == [490, 842]
    assert_refused(images, "one of 10m, 20m", dataset="60m")


def test_sentinel_2_level_1_has_its_resolutions_in_one_folder(tmp_path):
    for band, step in (("B01", 6), ("B02", 1), ("B03", 1), ("B05", 2), ("B8A", 2)):
        write_jp2(tmp_path / f"T33UUU_20230604T101601_{band}.jp2", PLANES[0, ::step, ::step])
    assert read(tmp_path)[0].shape == (10, 4, 2)
    assert read(tmp_path, dataset="10")[0].shape == (19, 7, 2)


def test_two_dates_of_a_tile_earn_a_warning(tmp_path):
    for day in (1, 2):
        write_tiff(tmp_path / f"T33UUU_2023060{day}_B02.tif", PLANES[0], **UTM)
    assert "2 scenes" in read(tmp_path)[0].warnings[0]


def test_a_jpeg_2000_cube_comes_back_as_geotiff(tmp_path):
    cube, values = read(rewrite(write_jp2(tmp_path / "x.jp2", CUBE.astype("u2"))).path)
    assert_array_equal(values, CUBE)
    assert (cube.format, cube.metadata.place.transform) == ("geotiff", UTM["transform"].to_gdal())


def write_enmap_xml(folder, bands=5):
    each = "".join(
        f'<bandID number="{n}"><wavelengthCenterOfBand>{400 + n}</wavelengthCenterOfBand>'
        "<FWHMOfBand>7</FWHMOfBand><GainOfBand>0.0001</GainOfBand><OffsetOfBand>0</OffsetOfBand>"
        "</bandID>"
        for n in range(1, bands + 1)
    )
    (folder / "ENMAP01-L2A-METADATA.XML").write_text(
        f"<level_X><specific><bandCharacterisation>{each}</bandCharacterisation>"
        "<backgroundValue>-32768</backgroundValue><swirProductQuality>"
        "<missingChannelsList>2,4</missingChannelsList></swirProductQuality></specific></level_X>"
    )


@pytest.mark.parametrize("named", ["", "ENMAP01-L2A-METADATA.XML", "image"])
@pytest.mark.parametrize("suffix", ["TIF", "BSQ"])
def test_enmap_takes_its_bands_from_its_xml(tmp_path, named, suffix):
    image = tmp_path / f"ENMAP01-L2A-SPECTRAL_IMAGE.{suffix}"
    if suffix == "TIF":
        write_tiff(image)
    else:
        write_envi(tmp_path, names=(f"{image.stem}.HDR", image.name))
    write_tiff(tmp_path / "ENMAP01-L2A-QL_PIXELMASK.TIF", CUBE.astype("u1"))
    write_enmap_xml(tmp_path)
    cube = (
        read(rewrite(image if named == "image" else tmp_path / named, "envi").path)[0]
        if named
        else read(tmp_path)[0]
    )
    facts = cube.describe()
    assert (facts["wavelengths"], facts["bad_bands"]) == ([401, 402, 403, 404, 405], [1, 3])
    assert (facts["nodata"], cube.metadata.gains[0], cube.metadata.fwhm[0]) == (-32768, 1e-4, 7)


def test_enmaps_detectors_share_one_list(tmp_path):
    for detector in ("VNIR", "SWIR"):
        path = write_tiff(tmp_path / f"ENMAP01-L2A-SPECTRAL_IMAGE_{detector}.TIF")
    write_enmap_xml(tmp_path, 10)
    assert read(path)[0].describe()["wavelengths"] == [406, 407, 408, 409, 410]
    assert_refused(tmp_path, "several cubes.*SWIR.*VNIR")
    (tmp_path / "ENMAP01-L2A-METADATA.XML").write_text("<cut")
    assert "cannot be read" in read(path)[0].warnings[0]


def test_a_specim_scan_is_its_capture(tmp_path):
    for name in ("scan", "DARKREF_scan", "WHITEREF_scan", "WHITEDARKREF_scan"):
        (tmp_path / "capture").mkdir(exist_ok=True)
        write_envi(tmp_path / "capture", names=(f"{name}.hdr", f"{name}.raw"))
    write_envi(made(tmp_path / "results"))
    preview(tmp_path / "scan.png")
    cube = read(tmp_path)[0]
    assert cube.path == tmp_path / "capture/scan.hdr"
    assert "not DARKREF_scan.hdr" in cube.warnings[0]


def test_a_cave_scene_is_found_in_its_inner_folder(tmp_path):
    folder = made(tmp_path / "toy_ms/toy_ms")
    for band in range(31):
        Image.fromarray(PLANES[0, ..., 0]).save(folder / f"toy_ms_{band + 1:02d}.png")
    preview(folder / "toy_RGB.bmp")
    assert read(folder.parent)[0].describe()["wavelengths"] == [*range(400, 701, 10)]


@pytest.mark.parametrize("suffix", ["hdr", "tif", "h5", "npy"])
def test_a_folder_of_cubes_is_read_if_it_holds_one_and_else_listed(tmp_path, suffix):
    write = {
        "hdr": lambda path: write_envi(tmp_path, names=(path.name, path.stem)),
        "tif": write_tiff,
        "h5": lambda path: write_hdf5(path, {"data": CUBE}),
        "npy": lambda path: np.save(path, CUBE),
    }[suffix]
    write(tmp_path / f"a.{suffix}")
    preview(tmp_path / "a.png")
    assert_array_equal(read(tmp_path)[1], CUBE)
    write(tmp_path / f"b.{suffix}")
    preview(tmp_path / "b.png")
    assert_refused(tmp_path, rf"several cubes \(a\.{suffix}, b\.{suffix}\).*\*\.{suffix}")


def test_the_masks_beside_a_video_are_not_taken_for_its_bands(tmp_path):
    np.save(made(tmp_path / "truth") / "1.npy", CUBE[..., 0])
    np.save(tmp_path / "truth/2.npy", CUBE[..., 0])
    assert "truth in" in read(tmp_path)[0].warnings[0]
    (tmp_path / "input.mp4").touch()
    assert_refused(tmp_path, "no images in this folder itself")


def test_bands_beside_a_cube_stay_bands(tmp_path):
    write_hdf5(tmp_path / "all.h5", {"data": CUBE})
    for band in range(2):
        np.save(tmp_path / f"b{band}.npy", CUBE[..., band])
    assert_array_equal(read(tmp_path)[1], CUBE[..., :2])


def test_each_band_brings_its_own_factors_fill_and_wavelength(tmp_path):
    for band in range(2):
        path = write_tiff(tmp_path / f"b{band}.tif", np.uint16([[[0], [1], [2]]]), nodata=band)
        with raster(path, "r+") as file:
            file.scales, file.offsets = [band + 1], [-band]
            file.update_tags(1, wavelength=f"{500 + band} nm")
    cube, values = read(rewrite(tmp_path, dtype="same").path)
    assert_array_equal(values, [[[np.nan, 0], [1, np.nan], [2, 2]]])
    assert (cube.metadata.gains.tolist(), cube.metadata.offsets.tolist()) == ([1, 2], [0, -1])
    assert cube.describe()["wavelengths"] == [500, 501]


@pytest.mark.parametrize(
    "other",
    [
        {"crs": "EPSG:32634"},
        {"transform": UTM["transform"] @ Affine.translation(7, 0)},
        {"transform": UTM["transform"] @ Affine.scale(2)},
    ],
)
def test_bands_of_another_tile_are_refused(tmp_path, other):
    write_tiff(tmp_path / "a.tif", PLANES[0], **UTM)
    write_tiff(tmp_path / "b.tif", PLANES[1], **UTM | other)
    assert_refused(tmp_path, r"b\.tif lies elsewhere")
    write_tiff(
        tmp_path / "b.tif", PLANES[1], transform=UTM["transform"] @ Affine.translation(0.5, 0)
    )
    assert "0.5 pixels off" in read(tmp_path)[0].warnings[0]


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("x/a.HEIC", b"", "HEIC"),
        ("x", b"\0\0\0\x18ftypheic", "HEIC"),
        ("x", bytes(257) + b"ustar", "tar archive"),
    ],
)
def test_what_is_not_read_is_refused_by_name(tmp_path, name, content, words):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_bytes(content)
    assert_refused(tmp_path / "x", words)
