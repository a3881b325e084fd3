"""The map position of NetCDF, coming in and going out."""

import os

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.control import GroundControlPoint
from rasterio.transform import Affine
from rasterio.warp import transform as warp
from scipy.io import netcdf_file

from tests.io.cube_files import (
    COLS,
    CUBE,
    ROWS,
    UTM,
    arranged,
    raster,
    read,
    rewrite,
    write_envi,
    write_hdf5,
    write_tiff,
)

WGS84 = {"semi_major_axis": 6378137.0, "inverse_flattening": 298.257223563}
ORIGIN = {"latitude_of_projection_origin": 50.0, "false_easting": 1e5, "false_northing": 2e5}
MAPPINGS = {
    "transverse_mercator": {
        "longitude_of_central_meridian": 15.0,
        "scale_factor_at_central_meridian": 0.9996,
    },
    "lambert_conformal_conic": {
        "longitude_of_central_meridian": 15.0,
        "standard_parallel": [40.0, 60.0],
    },
    "lambert_azimuthal_equal_area": {"longitude_of_projection_origin": 15.0},
}


def write_cf(path, mapping, metres=1, uneven=0):
    """The top left corner lies at the projection's origin."""
    with netcdf_file(path, "w") as file:
        file.createDimension("band", 5)
        for name, count, start, step in (("y", ROWS, 2e5, -30), ("x", COLS, 1e5, 30)):
            file.createDimension(name, count)
            axis, pixels = file.createVariable(name, "d", (name,)), np.arange(count)
            axis[:] = (start + step * (pixels + 0.5 + uneven * pixels**2)) / metres
            axis.units = "m" if metres == 1 else "km"
            axis.standard_name = f"projection_{name}_coordinate"
        crs = file.createVariable("crs", "i", ())
        for key, value in mapping.items():
            setattr(crs, key, value if isinstance(value, str) else np.array(value))
        cube = file.createVariable("data", "h", ("band", "y", "x"))
        cube[:], cube.grid_mapping = arranged(CUBE, "brc"), "crs"
    return path


def described(name):
    return {"grid_mapping_name": name, **MAPPINGS[name], **ORIGIN, **WGS84}


@pytest.mark.parametrize("format", ["same", "geotiff", "envi", "netcdf"])
@pytest.mark.parametrize(("name", "metres"), [*zip(MAPPINGS, (1, 1000, 1), strict=True)])
def test_a_grid_mapping_without_wkt_keeps_its_place(tmp_path, name, metres, format):
    writer = rewrite(write_cf(tmp_path / "x.nc", described(name), metres), format)
    assert not writer.warnings
    with raster(writer.files[-1]) as file:
        assert_array_equal(file.read(), arranged(CUBE, "brc"))
        corner = warp(file.crs, "EPSG:4326", [file.transform.c], [file.transform.f])
        assert_allclose(corner, [[15], [50]], atol=1e-6)


def test_other_ways_to_state_or_lose_a_coordinate_system(tmp_path):
    for mapping in ({"epsg_code": "EPSG:32633"}, {"proj4": "+proj=utm +zone=33 +datum=WGS84"}):
        with raster(rewrite(write_cf(tmp_path / "x.nc", mapping), "geotiff").path) as file:
            assert (file.crs.to_epsg(), file.transform.c) == (32633, 1e5)
    unknown = {"grid_mapping_name": "odd", **WGS84}
    writer = rewrite(write_cf(tmp_path / "x.nc", unknown), "geotiff")
    assert "'odd' is unknown" in writer.warnings[0]


def test_a_sinusoidal_grid_is_not_taken_for_degrees(tmp_path):
    mapping = {"grid_mapping_name": "sinusoidal", "earth_radius": 6371007.0, "false_easting": 1e5}
    with raster(rewrite(write_cf(tmp_path / "x.nc", mapping), "geotiff").path) as file:
        corner = warp(file.crs, "EPSG:4326", [file.transform.c], [file.transform.f])
    assert_allclose(corner, [[0], [np.degrees(2e5 / 6371007)]], atol=1e-6)


@pytest.mark.parametrize("in_root", [False, True])
def test_a_coordinate_system_that_the_cube_does_not_name_is_found(tmp_path, in_root):
    path = write_cf(tmp_path / "x.nc", {} if in_root else described("transverse_mercator"))
    with netcdf_file(path, "a") as file:
        del file.variables["data"]._attributes["grid_mapping"]
        file.crs = "EPSG:32633" if in_root else ""
    with raster(rewrite(path, "geotiff").path) as file:
        assert (file.crs.is_projected, file.transform.c) == (True, 1e5)


def test_plain_hdf5_is_placed_by_vectors_of_latitude_and_longitude(tmp_path):
    axes = {"lat": 45 - np.arange(ROWS) / 4, "lon": 9 + np.arange(COLS) / 2}
    place = read(write_hdf5(tmp_path / "x.h5", {"data": CUBE, **axes}))[0].metadata.place
    assert (place.crs, place.transform) == ("EPSG:4326", (8.75, 0.5, 0, 45.125, 0, -0.25))


def test_uneven_coordinates_become_control_points(tmp_path):
    path = write_cf(tmp_path / "x.nc", described("transverse_mercator"), uneven=0.1)
    with raster(rewrite(path, "geotiff").path) as file:
        last = file.gcps[0][-1]
    assert_allclose((last.col, last.x), (6.5, 1e5 + 30 * (6.5 + 3.6)))


@pytest.mark.parametrize("can_link", [True, False])
def test_netcdf_comes_back_under_both_names(tmp_path, monkeypatch, can_link):
    def refuse(*paths):
        raise PermissionError

    if not can_link:
        monkeypatch.setattr(os, "link", refuse)
    plain, twin = rewrite(write_cf(tmp_path / "x.nc", {})).files
    assert (plain.name, twin.name) == ("restored.h5", "restored.nc")
    assert (plain.read_bytes(), plain.samefile(twin)) == (twin.read_bytes(), can_link)
    assert len(rewrite(write_hdf5(tmp_path / "x.h5", {"data": CUBE})).files) == 1


@pytest.mark.parametrize(
    "place",
    [
        {},
        UTM,
        {**UTM, "transform": UTM["transform"] @ Affine.rotation(25)},
        {"crs": "EPSG:4326", "transform": Affine(0.001, 0, -70.5, 0, -0.002, -33.25)},
        {"crs": "EPSG:2263", "transform": Affine(10, 0, 1e6, 0, -10, 2e5)},
        {"crs": "EPSG:4326", "gcps": [GroundControlPoint(0, 0, 10, 50, 0)]},
    ],
)
def test_gdal_shows_a_conversion_as_it_shows_the_input(tmp_path, place):
    source = write_tiff(tmp_path / "x.tif", nodata=-1, **place)
    path = rewrite(source, "netcdf").path
    with raster(path) as file:
        assert_array_equal(file.read(), arranged(CUBE, "brc"))
        assert (file.driver, file.nodata) == ("netCDF", -1)
        if "transform" in place:
            assert f"EPSG:{file.crs.to_epsg()}" == place["crs"]
            assert_allclose(file.transform, place["transform"], atol=1e-9)
    assert read(path)[0].metadata.place == read(source)[0].metadata.place


@pytest.mark.parametrize("version", [3, 4])
def test_netcdf_that_is_laid_out_as_gdal_expects_keeps_its_names(tmp_path, version):
    path = write_cf(tmp_path / "x.nc", described("transverse_mercator"))
    if version == 4:
        path = rewrite(path).path.rename(tmp_path / "y.nc")
    (written,) = rewrite(path, "netcdf").files
    assert (written.name, read(written)[0].dataset) == ("restored.nc", "data")


def test_a_tie_point_on_a_rotated_grid_lies_where_the_header_says(tmp_path):
    map_info = "{UTM, 4.5, 11, 500000, 4000000, 5, 5, 11, North, WGS-84, rotation=-70}"
    with raster(rewrite(write_envi(tmp_path, map_info=map_info), "geotiff").path) as file:
        assert_allclose(file.transform @ (3.5, 10), (5e5, 4e6), rtol=0, atol=1e-6)


@pytest.mark.parametrize("axes", ["rcb", "bcr"])
def test_a_swath_gives_control_points_whatever_its_axes(tmp_path, axes):
    rows, cols = np.mgrid[:ROWS, :COLS] / 100
    planes = {"Latitude_VNIR": 45 + rows, "Longitude_VNIR": 9 + cols}
    planes = {name: plane if axes == "rcb" else plane.T for name, plane in planes.items()}
    path = write_hdf5(tmp_path / "x.h5", {"data": arranged(CUBE, axes), **planes})
    assert_allclose(read(path, axes=axes)[0].metadata.place.gcps[-1], (18.5, 6.5, 9.06, 45.18, 0))
