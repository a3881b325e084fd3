import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import netcdf_file

from tests.io.cube_files import (
    CUBE,
    UTM,
    WAVELENGTHS,
    arranged,
    assert_refused,
    raster,
    read,
    rewrite,
    write_hdf5,
)


def write_netcdf4(path, names, cube, coordinates, attributes):
    write_hdf5(path, {"data": cube, **coordinates}, attributes)
    with h5py.File(path, "r+") as file:
        for axis, name in enumerate(names):
            file[name].make_scale(name)
            file["data"].dims[axis].attach_scale(file[name])
    return path


@pytest.mark.parametrize("order", ["rcb", "brc", "rbc"])
def test_the_wavelengths_show_the_band_axis_and_the_order_is_kept(tmp_path, order):
    datasets = {"a/cube": arranged(CUBE, order), "a/meta/Wavelengths": WAVELENGTHS, "dem": CUBE[0]}
    path = write_hdf5(tmp_path / "x.h5", datasets, {"a": {"site": "here"}})
    assert_array_equal(read(path)[1], CUBE)
    with h5py.File(rewrite(path).path) as file:
        assert file["a"].attrs["site"] == "here"
        for name, value in datasets.items():
            assert_array_equal(file[name], value)


def test_ambiguity_names_the_option_that_settles_it(tmp_path):
    path = write_hdf5(tmp_path / "x.h5", {"a/dark": CUBE, "a/lit": CUBE + 1})
    assert_refused(path, r"'a/dark' \(19 x 7 x 5\), 'a/lit'.*--dataset")
    assert_refused(path, "no dataset is called", dataset="other")
    with h5py.File(rewrite(path, dataset="lit").path) as file:
        assert list(file["a"]) == ["lit"]
        assert_array_equal(file["a/lit"], CUBE + 1)
    path = write_hdf5(tmp_path / "y.h5", {"cube": np.ones((5, 5, 9)), "wavelength": WAVELENGTHS})
    assert_refused(path, "--axes")
    assert read(path, axes="brc")[0].shape == (5, 9, 5)


def test_a_preview_is_no_rival(tmp_path):
    cube = np.tile(CUBE, 3)
    path = write_hdf5(tmp_path / "x.h5", {"cube": cube, "rgb": CUBE[..., :3]})
    assert_array_equal(read(path)[1], cube)


def test_cf_masks_but_does_not_scale(tmp_path):
    cube = np.resize(np.int16([-1, -2, 5001, 0, 5000]), CUBE.shape)
    attributes = {"_FillValue": np.int16([-1]), "missing_value": -2, "valid_range": [-5, 5000]}
    attributes |= {"scale_factor": 0.5, "add_offset": 3.0, "units": np.bytes_("W")}
    path = write_hdf5(tmp_path / "x.h5", {"cube": cube}, {"cube": attributes})
    assert_array_equal(read(path)[1].flat[:5], [np.nan, np.nan, np.nan, 0, 5000])
    values = read(path)[1] + 1
    output = rewrite(path, values=values).path
    assert_array_equal(read(output)[1], values)
    with h5py.File(output) as file:
        kept = file["cube"].attrs
        assert kept["_FillValue"].dtype == np.float32
        assert (kept["scale_factor"], kept["add_offset"], kept["units"]) == (0.5, 3, b"W")
    with h5py.File(rewrite(path, role="components").path) as file:
        assert not file["cube"].attrs


def test_a_valid_range_in_physical_units_is_unpacked(tmp_path):
    attributes = {"scale_factor": 0.001, "valid_range": [0.0, 2.0]}
    values = read(write_hdf5(tmp_path / "x.h5", {"cube": CUBE}, {"cube": attributes}))[1]
    assert_array_equal(np.isnan(values), CUBE > 2000)


def test_netcdf4_keeps_its_dimensions_and_its_place(tmp_path):
    coordinates = {"time": [0], "band": WAVELENGTHS, "spatial_ref": 0}
    coordinates |= {"x": 500015.0 + 30 * np.arange(7), "y": 4599985.0 - 30 * np.arange(19)}
    wkt = 'GEOGCS["a",DATUM["b",SPHEROID["c",6378137,298]],PRIMEM["d",0],UNIT["degree",0.01745]]'
    attributes = {"band": {"units": "nm"}, "data": {"grid_mapping": "spatial_ref"}}
    attributes["spatial_ref"] = {"crs_wkt": wkt, "GeoTransform": "0 30 0 0 0 -30"}
    names, stored = ["time", "band", "x", "y"], arranged(CUBE, "bcr")[None]
    path = write_netcdf4(tmp_path / "x.nc", names, stored, coordinates, attributes)
    cube, values = read(path)
    assert_array_equal(values, CUBE)
    assert cube.describe()["wavelengths"] == WAVELENGTHS
    with h5py.File(rewrite(path).path) as file:
        assert [axis[0].name[1:] for axis in file["data"].dims] == names
        assert_array_equal(file["data"], stored)
    with raster(rewrite(path, "geotiff").path) as file:
        assert file.transform == UTM["transform"]


def test_netcdf3_comes_back_as_netcdf4(tmp_path):
    stored = arranged(CUBE, "rbc").astype(np.uint16) * 16
    stored[0] = 65535
    with netcdf_file(tmp_path / "x.nc", "w") as file:
        file.title = "leaf"
        for name, length in {"sample": None, "wavelength": 5, "point": 7}.items():
            file.createDimension(name, length)
        file.createVariable("wavelength", "d", ["wavelength"])[:] = WAVELENGTHS
        file.createVariable("time", "i", ["sample"])[:] = np.arange(19)
        variable = file.createVariable("capture", "h", ["sample", "wavelength", "point"])
        variable[:], variable._Unsigned, variable._FillValue = (
            stored.view("i2"),
            "true",
            np.int16(-1),
        )
    cube, values = read(tmp_path / "x.nc")
    assert (cube.dtype, cube.metadata.nodata) == (np.uint16, 65535)
    assert_array_equal(values[1:], CUBE[1:] * 16.0)
    with h5py.File(rewrite(tmp_path / "x.nc", dtype="same").path) as file:
        assert_array_equal(file["capture"], stored)
        assert [axis[0].name for axis in file["capture"].dims] == [
            "/sample",
            "/wavelength",
            "/point",
        ]
        assert (file.attrs["title"], file["time"][18]) == ("leaf", 18)


def write_neon(path, product, cubes, attributes):
    metadata = {
        "Spectral_Data/Wavelength": WAVELENGTHS,
        "Coordinate_System/EPSG Code": "32633",
        "Coordinate_System/Map_Info": "UTM, 1, 1, 500000, 4600000, 30, 30, 33, North, WGS-84, 0",
        "Ancillary_Rasters/OBS_Data": np.ones((19, 7, 10)),
    }
    datasets = cubes | {f"Metadata/{name}": value for name, value in metadata.items()}
    return write_hdf5(
        path, *({f"SITE/{product}/{k}": v for k, v in x.items()} for x in (datasets, attributes))
    )


def test_neon_divides_and_lies_on_the_map(tmp_path):
    attributes = {"Reflectance_Data": {"Scale_Factor": [1e4], "Data_Ignore_Value": [-9999.0]}}
    path = write_neon(tmp_path / "x.h5", "Reflectance", {"Reflectance_Data": CUBE}, attributes)
    assert "reflectance scale factor = 10000" in rewrite(path, "envi").path.read_text()
    with raster(rewrite(path, "geotiff").path) as file:
        assert (file.crs, file.transform) == (UTM["crs"], UTM["transform"])
        assert (file.scales[0], file.nodata) == (1e-4, -9999)


def test_neon_radiance_is_put_together(tmp_path):
    whole, decimal = np.divmod(CUBE, 100)
    whole[0] = 255
    cubes = {"RadianceIntegerPart": whole.astype("u1"), "RadianceDecimalPart": decimal}
    attributes = dict(zip(cubes, [{"Data_Ignore_Value": 255}, {"Scale_Factor": 100}], strict=True))
    path = write_neon(tmp_path / "x.h5", "Radiance", cubes, attributes)
    cube, values = read(rewrite(path).path)
    assert cube.dataset == "SITE/Radiance/Radiance_Data"
    assert np.isnan(values[0]).all()
    assert_allclose(values[1:], CUBE[1:] / 100, rtol=1e-6)


def test_emit_keeps_its_location_and_gets_no_false_grid(tmp_path):
    lat, lon = np.mgrid[40:41:19j, 10:11:7j]
    datasets = {"reflectance": CUBE, "location/lat": lat, "location/lon": lon}
    datasets["sensor_band_parameters/good_wavelengths"] = [1, 1, 0, 1, 1]
    datasets["sensor_band_parameters/wavelengths"] = np.float32([400.1, 2, 3, 4, 5])
    path = write_hdf5(tmp_path / "x.nc", datasets, {"/": {"geotransform": [1, 2, 0, 3, 0, -2]}})
    output = rewrite(path).path
    described = read(output)[0].describe()
    assert (described["bad_bands"], described["wavelengths"][0]) == ([2], 400.1)
    with h5py.File(output) as file:
        assert_array_equal(file["location/lat"], lat)
    with raster(rewrite(path, "geotiff").path) as file:
        last = file.gcps[0][-1]
        assert file.transform.is_identity
        assert (last.row, last.col, last.x, last.y) == (18.5, 6.5, 11, 41)


def test_prisma_is_one_cube_and_goes_back_into_two(tmp_path):
    scene = CUBE.astype(np.uint16)
    scene[0, 0] = scene[..., 0] = 0
    fields = "HDFEOS/SWATHS/PRS_L2D_HCO/Data Fields"
    cubes = {"VNIR_Cube": scene[..., :3], "SWIR_Cube": scene[..., 3:], "VNIR_ERR": scene[..., :3]}
    datasets = {f"{fields}/{name}": arranged(cube, "rbc") for name, cube in cubes.items()}
    root = {"List_Cw_Vnir": [0, 900, 400], "List_Cw_Swir": [2400, 1000], "Epsg_Code": 32633}
    root |= {
        "L2ScaleVnirMin": 1.0,
        "L2ScaleVnirMax": 3.0,
        "L2ScaleSwirMin": 0,
        "L2ScaleSwirMax": 1.0,
    }
    root |= {"Product_ULcorner_easting": 500015, "Product_ULcorner_northing": 4599985}
    root |= {"Product_LRcorner_easting": 500195, "Product_LRcorner_northing": 4599445}
    path = write_hdf5(tmp_path / "x.he5", datasets, {"/": root})
    cube, values = read(path)
    assert np.isnan(values).sum() == np.isnan(values[0, 0]).sum() == 5
    assert cube.describe()["wavelengths"] == [0, 900, 400, 2400, 1000]
    assert cube.describe()["bad_bands"] == [0]
    assert_allclose(cube.metadata.gains * 65535, [2, 2, 2, 1, 1])
    assert cube.metadata.place.transform == UTM["transform"].to_gdal()
    assert read(path, dataset="SWIR_Cube")[0].describe()["wavelengths"] == [2400, 1000]
    with h5py.File(rewrite(path, dtype="same").path) as file:
        for name in list(datasets)[:2]:
            assert_array_equal(file[name], datasets[name])
    noise = read(rewrite(path, role="noise").path)[0].metadata
    assert noise.offsets is None
    assert_allclose(noise.gains, cube.metadata.gains)


@pytest.mark.parametrize("kind", ["link", "soft link to a link", "storage", "virtual"])
def test_nothing_is_read_from_another_file(tmp_path, kind):
    other = write_hdf5(tmp_path / "other.h5", {"cube": CUBE})
    with h5py.File(tmp_path / "x.h5", "w") as file:
        if kind == "storage":
            file.create_dataset("cube", (2, 2, 2), "u1", external=[(str(other), 0, 8)])
        elif kind == "virtual":
            layout = h5py.VirtualLayout(CUBE.shape, CUBE.dtype)
            layout[:] = h5py.VirtualSource(str(other), "cube", CUBE.shape)
            file.create_virtual_dataset("cube", layout)
        elif kind == "link":
            file["cube"] = h5py.ExternalLink(str(other), "cube")
        else:
            file["far"], file["cube"] = (
                h5py.ExternalLink(str(other), "/"),
                h5py.SoftLink("far/cube"),
            )
    for dataset in (None, "cube"):
        assert_refused(tmp_path / "x.h5", "never followed", dataset=dataset)
    with h5py.File(tmp_path / "x.h5", "r+") as file:
        file["own"], file["loop"] = CUBE, file["/"]
    with h5py.File(rewrite(tmp_path / "x.h5").path) as file:
        assert set(file) <= {"own", "loop"}


@pytest.mark.parametrize(
    ("shape", "options", "words"),
    [
        ((10**4, 10**4, 200), {}, "decompressed size"),
        ((10**9, 10**9, 200), {}, "size limit"),
        ((2, 2, 30_000), {}, "20,000 bands"),
        ((9, 9, 9), {"compression": 32004, "allow_unknown_filter": True}, "filter 32004"),
    ],
)
def test_what_cannot_be_read_is_refused_at_once(tmp_path, shape, options, words):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("cube", shape, "f4", chunks=(2, 2, 2), **options)
    assert_refused(tmp_path / "x.h5", words)


def test_strings_with_a_fill_value_are_copied(tmp_path):
    with h5py.File(write_hdf5(tmp_path / "x.h5", {"cube": CUBE}), "r+") as file:
        file.create_dataset(
            "band_names", data=list("abcde"), dtype=h5py.string_dtype(), fillvalue="?"
        )
    assert read(rewrite(tmp_path / "x.h5").path)[0].metadata.band_names == tuple("abcde")


def test_neons_scale_and_band_windows(tmp_path):
    parts = {"IntegerPart": CUBE // 100, "DecimalPart": CUBE % 100}
    datasets = {f"S/Radiance/Radiance{name}": part for name, part in parts.items()}
    attributes = {
        "S/Radiance/RadianceDecimalPart": {"Scale": 100.0},
        "S/Radiance": {"Band_Window_1_Nanometers": [440, 510]},
    }
    datasets["S/Radiance/Metadata/Wavelength"] = WAVELENGTHS
    cube, values = read(rewrite(write_hdf5(tmp_path / "x.h5", datasets, attributes)).path)
    assert_allclose(values, CUBE / 100, rtol=1e-6)
    assert cube.describe()["bad_bands"] == [1, 2]


def test_a_cube_of_flags_is_no_rival_and_is_kept(tmp_path):
    flags = (CUBE % 2).astype(np.uint8)
    path = rewrite(write_hdf5(tmp_path / "x.h5", {"data": CUBE, "SAT_ERR_MATRIX": flags})).path
    assert_array_equal(read(path)[1], CUBE)
    assert_array_equal(read(path, dataset="SAT_ERR_MATRIX")[1], flags)
