"""NetCDF's and CF's rules for any variable, and the grids of HDF-EOS."""

import re

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.crs import CRS
from rasterio.warp import transform as warp
from scipy.io import netcdf_file

from moepcli.io.frames import open_frames
from moepcli.io.gdal.cf import crs_of_grid_mapping
from moepcli.io.hdf5.eos import EosGrid
from tests.io.cube_files import (
    BANDS,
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

FLOAT_FILL = 9.969209968386869e36
FILLS = {"i2": -32767, "u2": 65535, "i4": 1 - 2**31, "u4": 2**32 - 1, "i8": 2 - 2**63}
FILLS |= {"u8": 2**64 - 2, "f4": FLOAT_FILL, "f8": FLOAT_FILL}
LENGTHS = {"r": ROWS, "c": COLS, "b": BANDS}
Y, X = np.mgrid[:ROWS, :COLS]


def write_netcdf(path, order="brc", attributes=(), **variables):
    """Dimensions are called r, c and b. A variable is its dimensions, values and attributes."""
    variables["data"] = (order, arranged(CUBE, order), dict(attributes))
    with netcdf_file(path, "w") as file:
        for name, length in (LENGTHS | {"t": 1}).items():
            file.createDimension(name, length)
        for name, (dimensions, values, own) in variables.items():
            variable = file.createVariable(name, values.dtype, tuple(dimensions))
            variable[:] = values
            variable._attributes.update(own)
    return path


def with_one(value, dtype):
    cube = (CUBE % 100).astype(dtype)
    cube[2, 3, 1] = value
    return cube


@pytest.mark.parametrize("dtype", FILLS)
def test_the_default_fill_of_each_type_is_missing_unless_another_is_declared(tmp_path, dtype):
    datasets = {"data": with_one(FILLS[dtype], dtype)}
    path = write_hdf5(tmp_path / "x.nc", datasets)
    written = rewrite(path, dtype="same")
    for values in (read(path)[1], read(written.path)[1]):
        assert np.argwhere(np.isnan(values)).tolist() == [[2, 3, 1]]
    assert not written.warnings
    with open_frames(path) as frames:
        assert np.isnan(next(frames.read([2]))[1][3, 1])
    write_hdf5(path, datasets, {"data": {"_FillValue": np.array(101, dtype)}})
    assert not np.isnan(read(path)[1]).any()


@pytest.mark.parametrize(("name", "dtype", "top"), [("x.nc", "u1", 255), ("x.h5", "u2", 65535)])
def test_bytes_and_plain_hdf5_have_no_default_fill(tmp_path, name, dtype, top):
    assert read(write_hdf5(tmp_path / name, {"data": with_one(top, dtype)}))[1].max() == top


def test_a_saturated_count_survives_our_own_netcdf(tmp_path):
    written = rewrite(write_envi(tmp_path, with_one(65535, "u2")), "netcdf", dtype="same")
    assert read(written.path)[1].max() == 65535


def test_wavelengths_and_their_widths_may_be_packed(tmp_path):
    packing = {"scale_factor": np.float32(0.02), "add_offset": 100.0, "_Unsigned": "true"}
    counts = np.arange(20000, 45000, 5000).astype("u2").view("i2")
    path = write_netcdf(
        tmp_path / "x.nc",
        wavelength=("b", counts, packing),
        fwhm=("b", np.full(BANDS, 75, "i2"), {"scale_factor": 0.1}),
    )
    metadata = read(path)[0].metadata
    assert_allclose([metadata.wavelengths, metadata.fwhm], [range(500, 1000, 100), [7.5] * BANDS])


@pytest.mark.parametrize("dimensions", ["rc", "cr", "trc"])
def test_a_swath_is_known_by_its_units_and_may_be_packed_turned_or_gapped(tmp_path, dimensions):
    def plane(degrees, units):
        counts = np.rint(degrees * 100).astype("i2")
        counts[0, 0] = 77
        counts = {"rc": counts, "cr": counts.T, "trc": counts[None]}[dimensions]
        packing = {"scale_factor": 0.01, "_FillValue": np.int16(77)}
        return dimensions, counts, {"units": units, **packing}

    planes = {"phi": plane(45 - Y / 10, "degree_N"), "nav": plane(9 + X / 10, "degreesE")}
    rows, cols, lon, lat, _ = np.transpose(
        read(write_netcdf(tmp_path / "x.nc", "rcb", **planes))[0].metadata.place.gcps
    )
    assert len(rows) == 8 * COLS - 1
    assert_allclose([lat, lon], [45 - (rows - 0.5) / 10, 9 + (cols - 0.5) / 10])


@pytest.mark.parametrize(("order", "names"), [("bcr", "rc"), ("cbr", "rc"), ("rcb", "uv")])
def test_units_alone_give_the_axes_and_the_grid(tmp_path, order, names):
    north = ("r", 45 - np.arange(ROWS) / 4, {"units": "degrees_north"})
    east = ("c", 9 + np.arange(COLS) / 4, {"units": "degree_east"})
    spectrum = ("b", np.arange(400.0, 405), {"units": "nm"})
    axes = dict(zip(names, (north, east), strict=True))
    cube, values = read(write_netcdf(tmp_path / "x.nc", order, b=spectrum, **axes))
    assert_array_equal(values, CUBE)
    assert cube.metadata.place.transform == (8.875, 0.25, 0, 45.125, 0, -0.25)
    assert names == "uv" or cube.metadata.wavelengths[0] == 400


@pytest.mark.parametrize(
    "hints",
    [
        {"attributes": {"grid_mapping": "crs"}},
        {name: ("b", np.arange(5.0), {}) for name in ("latitude", "longitude")},
    ],
)
def test_a_place_that_a_conversion_loses_earns_a_warning(tmp_path, hints):
    path = write_netcdf(tmp_path / "x.nc", "rcb", **hints)
    assert not rewrite(path).warnings
    assert "lose their place" in rewrite(path, "geotiff").warnings[0]


@pytest.mark.parametrize(
    ("code", "lon", "lat"),
    [
        *((32633, 15, 45), (32756, 152, -33), (27700, -2, 53), (3035, 9, 50), (5070, -96, 38)),
        *((2154, 2, 47), (3413, -40, 75), (32761, 20, -85), (3857, 9, 50), (6933, 9, 50)),
    ],
)
def test_our_grid_mapping_means_by_its_parameters_what_its_wkt_does(tmp_path, code, lon, lat):
    crs = CRS.from_epsg(code)
    path = rewrite(write_tiff(tmp_path / "x.tif", **UTM | {"crs": crs}), "netcdf").path
    with h5py.File(path) as file:
        assert (file.attrs["Conventions"], file["x"].attrs["units"]) == (b"CF-1.8", "m")
        stated = dict(file["spatial_ref"].attrs)
    parameters = {k: tuple(np.ravel(v)) for k, v in stated.items() if not isinstance(v, str)}
    parameters["grid_mapping_name"] = stated["grid_mapping_name"]
    named = CRS.from_user_input(crs_of_grid_mapping(parameters))
    # Only the WKT has the datum, which moves British coordinates by about 100 m.
    slack = 150 if code == 27700 else 0.01
    points = (warp("EPSG:4326", system, [lon], [lat]) for system in (named, crs))
    assert_allclose(*points, atol=slack, rtol=0)
    with raster(path) as dataset:
        assert (dataset.crs.to_epsg(), dataset.transform) == (code, UTM["transform"])


@pytest.mark.parametrize(("code", "is_cf"), [(4326, True), (2263, True), (28992, False)])
def test_cf_is_claimed_only_for_a_grid_that_it_can_name(tmp_path, code, is_cf):
    path = rewrite(write_tiff(tmp_path / "x.tif", **UTM | {"crs": f"EPSG:{code}"}), "netcdf").path
    with h5py.File(path) as file, raster(path) as dataset:
        assert ("Conventions" in file.attrs) == is_cf
        assert (dataset.crs.to_epsg(), dataset.transform) == (code, UTM["transform"])
    assert read(path)[0].metadata.place.transform == UTM["transform"].to_gdal()


def test_names_from_other_formats_become_legal_and_stay_apart(tmp_path):
    keys = ["mm/s", "mm_s", "%full", "_Format", "sensor type", "é" * 200]
    header = write_envi(tmp_path, extra="".join(f"{key} = {n}\n" for n, key in enumerate(keys)))
    with h5py.File(rewrite(header, "netcdf").path) as file:
        names = {name: value for name, value in file.attrs.items() if name != "Conventions"}
    assert (sorted(names.values()), names["sensor type"]) == ([*"012345"], "4")
    assert all(re.fullmatch(r"[^\W_][^/]*", name) and len(name.encode()) <= 256 for name in names)


def write_eos(path, corners, terms, order="brc"):
    dimensions = ",".join({"r": '"YDim"', "c": '"XDim"', "b": '"Band"'}[axis] for axis in order)
    lines = terms.replace(" ", "\n")
    text = (
        'GROUP=GRID_1\nGridName="other"\nXDim=2\nYDim=2\nProjection=HE5_GCTP_GEO\nGROUP=GRID_2\n'
        f'GridName="HYP"\nXDim={COLS}\nYDim={ROWS}\nUpperLeftPointMtrs={corners[:2]}\n'
        f"LowerRightMtrs={corners[2:]}\nProjection=HE5_GCTP_{lines}\n"
        f'DataFieldName="radiance"\nDimList=({dimensions})\n'
    )
    cut = text.index("HYP") + 1
    halves = {
        f"HDFEOS INFORMATION/StructMetadata.{n}": t for n, t in enumerate((text[:cut], text[cut:]))
    }
    return write_hdf5(
        path, {"HDFEOS/GRIDS/HYP/Data Fields/radiance": arranged(CUBE, order), **halves}
    )


METRES = (5e5, 5e6, 5e5 + 30 * COLS, 5e6 - 30 * ROWS)


@pytest.mark.parametrize(
    ("terms", "crs"),
    [
        ("UTM ZoneCode=-19 SphereCode=12", "EPSG:32719"),
        ("SNSOID ProjParams=(6371007.181,0,0) SphereCode=-1", "+proj=sinu +R=6371007.181"),
        ("PS ProjParams=(6378273,-0.006694,0,0,-45000000,70000000) SphereCode=-1", "EPSG:3411"),
        ("ALBERS ProjParams=(0,0,29030000,45030000,-96000000,23000000) SphereCode=8", "EPSG:5070"),
    ],
)
def test_an_hdf_eos_grid_keeps_its_axes_and_its_place(tmp_path, terms, crs):
    with raster(rewrite(write_eos(tmp_path / "x.h5", METRES, terms, "bcr"), "geotiff").path) as out:
        assert_array_equal(out.read(), arranged(CUBE, "brc"))
        assert out.transform.to_gdal() == (5e5, 30, 0, 5e6, 0, -30)
        assert_allclose(warp(out.crs, crs, [5e5], [5e6]), [[5e5], [5e6]], atol=3, rtol=0)


def test_a_geographic_hdf_eos_grid_has_its_corners_in_packed_degrees(tmp_path):
    path = write_eos(tmp_path / "x.h5", (-10030000, 19000000, -7000000, 0), "GEO")
    place = read(path)[0].metadata.place
    assert (place.crs, place.transform) == ("EPSG:4326", (-10.5, 0.5, 0, 19, 0, -1))


@pytest.mark.parametrize("terms", ["SOM", "UTM ZoneCode=33 GridOrigin=HE5_HDFE_GD_LL"])
def test_an_hdf_eos_grid_that_is_not_understood_earns_a_warning(tmp_path, terms):
    assert "HDF-EOS" in rewrite(write_eos(tmp_path / "x.h5", METRES, terms), "envi").warnings[0]


@given(st.lists(st.sampled_from(["0", "-1", "1e400", "nan", "(1,2)", "x", ""]), min_size=6))
def test_no_description_of_a_grid_raises(values):
    keys = ("SphereCode", "ZoneCode", "ProjParams", "LowerRightMtrs", "XDim", "GridOrigin")
    text = "".join(f"{key}={value}\n" for key, value in zip(keys, values, strict=False) if value)
    text += "XDim=1\nYDim=1\nUpperLeftPointMtrs=(0,0)\nLowerRightMtrs=(1,1)\nProjection=UTM"
    place = EosGrid(text, "").place((1, 1, 1))
    assert np.isfinite(place.transform or 0).all()


@pytest.mark.parametrize("names", ["x.tiff x.tiffw", "x.geotiff X.GFW", "b/1.tiff b/1.tiffw"])
def test_a_world_file_is_found_under_every_name_that_its_raster_gives_it(tmp_path, names):
    image, world = (tmp_path / name for name in names.split())
    image.parent.mkdir(exist_ok=True)
    source = write_tiff(image)
    if image.parent != tmp_path:
        source = write_tiff(image, CUBE[..., :1]).parent
        write_tiff(source / "2.tiff", CUBE[..., :1])
    world.write_text("30\n2\n4\n-30\n500017\n4999986\n")
    assert read(source)[0].metadata.place.transform == (5e5, 30, 4, 5e6, 2, -30)
    world.write_text("30\n0\n0\n")
    assert "no world file" in read(source)[0].warnings[0]


@pytest.mark.parametrize(("gain", "kept_as"), [(1e-4, "f4"), (1 / 3, "f8"), (1e-60, "f8")])
def test_a_float_cube_has_a_scale_of_its_own_type_where_that_can_hold_it(tmp_path, gain, kept_as):
    attributes = {"cube": {"scale_factor": gain, "add_offset": 3.0}}
    path = write_hdf5(tmp_path / "x.h5", {"cube": CUBE.astype("i2")}, attributes)
    with h5py.File(written := rewrite(path, "netcdf").path) as file:
        (cube,) = (item for item in file.values() if item.ndim == 3)
        assert cube.dtype == "f4"
        assert cube.attrs["scale_factor"].dtype == cube.attrs["add_offset"].dtype == kept_as
    assert_array_equal(read(written)[0].metadata.gains, gain)
