"""An input leads only to its own sidecars, and any legal path works."""

import os
import shutil
import socket
import sys
from contextlib import suppress

import numpy as np
import pytest
import rasterio
from numpy.testing import assert_array_equal

from moepcli.errors import InputError
from moepcli.io.cubes import create_cube, open_cube
from moepcli.io.frames import open_frames
from moepcli.io.frames.mp4 import Mp4Writer
from moepcli.io.pictures.reader import read_picture
from tests.io.cube_files import (
    COLS,
    CUBE,
    FORMATS,
    ROWS,
    UTM,
    assert_refused,
    raster,
    read,
    rewrite,
    write_envi,
    write_hdf5,
    write_tiff,
)

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs links and odd names")


@pytest.fixture
def url(monkeypatch):
    """The address of a listener of the test's own, which nothing may call."""
    monkeypatch.setenv("GDAL_HTTP_TIMEOUT", "1")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield f"http://127.0.0.1:{server.getsockname()[1]}/other.tif"
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def virtual_raster(source):
    flags = "".join(f'<MDI key="INTERNAL_MASK_FLAGS_{band}">2</MDI>' for band in range(1, 6))
    return (
        f'<VRTDataset rasterXSize="{COLS}" rasterYSize="{ROWS}"><Metadata>{flags}</Metadata>'
        f'<VRTRasterBand dataType="Byte" band="1"><SimpleSource><SourceFilename>{source}'
        "</SourceFilename></SimpleSource></VRTRasterBand></VRTDataset>"
    )


def overview_sidecar(target):
    tag = f'<Metadata domain="overviews"><MDI key="overview_file">{target}</MDI></Metadata>'
    return f"<PAMDataset>{tag}</PAMDataset>"


@pytest.mark.parametrize("sidecar", ["b1.tif.msk", "b1.tif.MSK", "b1.tif.ovr", "b1.aux"])
def test_a_sidecar_is_never_opened_as_another_format(tmp_path, url, sidecar):
    for band in (1, 2):
        write_tiff(tmp_path / f"b{band}.tif", CUBE[..., band : band + 1])
    (tmp_path / sidecar).write_text(virtual_raster(f"/vsicurl/{url}"))
    cube, values = read(tmp_path / "b1.tif")
    assert_array_equal(values, CUBE[..., 1:2])
    assert bool(cube.warnings) == sidecar.lower().endswith("msk")
    assert_array_equal(read(tmp_path)[1], CUBE[..., 1:3])
    assert_array_equal(read_picture(tmp_path / "b1.tif").pixels, CUBE[..., 1:2])


def test_an_overview_file_is_never_opened(tmp_path, url):
    path = write_tiff(tmp_path / "x.tif", CUBE[..., :1])
    (tmp_path / "x.tif.aux.xml").write_text(overview_sidecar(f"/vsicurl/{url}"))
    assert_refused(path, "OVERVIEW_FILE")
    with raster(path := write_tiff(tmp_path / "y.tif", CUBE[..., :1]), "r+") as file:
        file.update_tags(ns="OVERVIEWS", OVERVIEW_FILE=f"/vsicurl/{url}")
    assert_refused(path, "OVERVIEW_FILE")
    with pytest.raises(InputError, match="OVERVIEW_FILE"):
        read_picture(path)


def test_a_coordinate_system_is_not_fetched(tmp_path, url):
    write_tiff(tmp_path / "x.tif")
    (tmp_path / "x.tif.aux.xml").write_text(f"<PAMDataset><SRS>{url}</SRS></PAMDataset>")
    with suppress(InputError):  # whether it is an error depends on GDAL's version
        assert not read(tmp_path / "x.tif")[0].metadata.place
    for crs in (url, f"+proj=longlat +ellps=bessel +nadgrids={url}"):
        path = write_hdf5(tmp_path / "x.h5", {"data": CUBE}, {"data": {"crs_wkt": crs}})
        assert "coordinate system" in rewrite(path, "geotiff").warnings[0]


def test_a_playlist_is_not_followed(tmp_path, url):
    (tmp_path / "a.mp4").write_text(f"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{url}\n")
    with pytest.raises(InputError, match="not a video"):
        open_frames(tmp_path / "a.mp4")


def test_honest_sidecars_are_read(tmp_path):
    path = write_tiff(tmp_path / "x.tif")
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False), raster(path, "r+") as file:
        file.write_mask(CUBE[..., 0] > 2000)
    (tmp_path / "x.TFW").write_text("30\n0\n0\n-30\n500015\n4599985\n")
    tag = '<Metadata domain="ENVI"><MDI key="wavelength">{1,2,3,4,5}</MDI></Metadata>'
    (tmp_path / "x.tif.aux.xml").write_text(f"<PAMDataset>{tag}</PAMDataset>")
    cube, values = read(path)
    assert_array_equal(np.isnan(values).all(2), CUBE[..., 0] <= 2000)
    assert cube.metadata.place.transform == UTM["transform"].to_gdal()
    assert cube.describe()["wavelengths"] == [1, 2, 3, 4, 5]
    assert set(cube.files) == set(tmp_path.iterdir())


@posix_only
def test_a_sidecar_must_be_a_regular_file_of_the_inputs_folder(tmp_path):
    for name in ("in", "staged"):
        (tmp_path / name).mkdir()
    (tmp_path / "other.tfw").write_text("30\n0\n0\n-30\n500015\n4599985\n")
    path = write_tiff(tmp_path / "in/x.tif")
    os.mkfifo(tmp_path / "in/x.tif.aux.xml")
    for folder in ("in", "staged"):
        (tmp_path / folder / "x.tfw").symlink_to(tmp_path / "other.tfw")
    cube = read(path)[0]
    assert not cube.metadata.place
    assert "x.tfw is a link" in cube.warnings[0]
    (tmp_path / "staged/x.tif").symlink_to(path)
    assert read(tmp_path / "staged/x.tif")[0].metadata.place


NAMES = [
    os.fsdecode(b"Bl\xe4tter"),
    os.fsdecode("高 a&b<c>?d#e!f%20'\"".encode()),
    "http:",
    " x\n[*] ",
]


@posix_only
@pytest.mark.parametrize("name", NAMES, ids=ascii)
@pytest.mark.parametrize("format", FORMATS)
def test_cubes_take_any_legal_path(tmp_path, monkeypatch, name, format):
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path.relative_to(tmp_path) / name).mkdir()
    with (
        open_cube(write_envi(folder)) as like,
        create_cube(folder, "restored", like, role="restored", format=format) as writer,
    ):
        writer.write(0, CUBE)
    moved = [file.rename(folder / (name + file.suffix)) for file in writer.files]
    assert_array_equal(read(moved[0])[1], CUBE)


@posix_only
@pytest.mark.parametrize("name", NAMES, ids=ascii)
def test_pictures_and_video_take_any_legal_path(tmp_path, name):
    (folder := tmp_path / name).mkdir()
    for band in range(2):
        shutil.copy(write_tiff(tmp_path / "x.tif", CUBE[..., :1]), folder / f"{name}{band}.tif")
    assert read(rewrite(folder, "geotiff").path)[0].shape == (ROWS, COLS, 2)
    with Mp4Writer(folder / f"{name}.mp4") as movie:
        movie.write(np.zeros((16, 16), np.uint8))
    assert open_frames(folder / f"{name}.mp4").counted() == 1
