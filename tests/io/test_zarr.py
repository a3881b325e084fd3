import json
import os

import numpy as np
import pytest
import xarray
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from moepcli.io.cubes import create_derived_cube, open_cube
from tests.io.cube_files import CUBE, UTM, WAVELENGTHS, assert_refused, read, rewrite, write_tiff

pytestmark = pytest.mark.filterwarnings("ignore:.*(specification|Zarr format 3)")
versions = pytest.mark.parametrize("version", [2, 3])


def scene():
    values = CUBE / 1000
    values[1, 2, 3] = np.nan
    coordinates = {"wavelength": WAVELENGTHS, "name": ("wavelength", list("abcde"))}
    coordinates |= {"y": np.arange(19.0), "time": np.datetime64("2024-05-01", "ns")}
    cube = xarray.DataArray(values, coordinates, ("y", "x", "wavelength"), attrs={"units": "1"})
    return cube.to_dataset(name="rfl").assign_attrs(title="field", nested={"a": [1, None]})


def saved(folder, version=3, dataset=None, **settings):
    (scene() if dataset is None else dataset).to_zarr(
        folder / "x.zarr", zarr_format=version, **settings
    )
    return folder / "x.zarr"


@versions
@pytest.mark.parametrize(
    "encoding",
    [
        {"chunks": (2, 17, 4)},
        {"dtype": "f4", "_FillValue": -9999.0},
        {"dtype": "i2", "scale_factor": 0.001, "_FillValue": -1},
    ],
)
def test_xarray_finds_its_dataset_again(tmp_path, version, encoding):
    original = scene().transpose("wavelength", "y", "x")
    path = saved(tmp_path, version, original, encoding={"rfl": encoding})
    cube, values = read(path)
    assert_allclose(values * encoding.get("scale_factor", 1), scene().rfl, rtol=1e-6)
    assert_array_equal(cube.metadata.wavelengths, WAVELENGTHS)
    written = rewrite(path).path
    again = xarray.open_zarr(written, consolidated=True)
    xarray.testing.assert_allclose(again, original, rtol=1e-6)
    assert (again.attrs, again.rfl.attrs) == (original.attrs, original.rfl.attrs)
    assert zarr.open(written, mode="r").metadata.zarr_format == version


def test_strips_fill_chunks_of_another_height(tmp_path, monkeypatch):
    monkeypatch.setattr("moepcli.io.zarr.writer._CHUNK_BYTES", 3 * 7 * 5 * 4)
    dataset = scene().drop_vars("time").expand_dims("time")
    path = saved(tmp_path, dataset=dataset, group="a/b")
    again = xarray.open_zarr(rewrite(path).path, group="a/b")
    assert again.rfl.encoding["chunks"] == (1, 3, 7, 5)
    xarray.testing.assert_allclose(again, dataset)


@versions
def test_in_a_bare_array_zero_is_data(tmp_path, version):
    shards = {"shards": (8, 7, 5)} if version == 3 else {}
    path, values = tmp_path / "x.zarr", CUBE * (CUBE > 2000)
    zarr.create_array(path, data=values, chunks=(4, 7, 5), zarr_format=version, **shards)
    assert_array_equal(read(path)[1], values)
    assert_array_equal(zarr.open_array(rewrite(path).path)[:], values)


def test_another_format_converts_with_its_place(tmp_path):
    source = write_tiff(tmp_path / "x.tif", nodata=int(CUBE[0, 0, 0]), **UTM)
    path = rewrite(source, "zarr").path
    again = xarray.open_zarr(path)
    assert_array_equal(again.restored, read(source)[1])
    assert again.x[0] == 500015
    assert read(path)[0].metadata.place.transform == UTM["transform"].to_gdal()
    with open_cube(path) as cube, create_derived_cube(tmp_path, "c", cube, ["a", "b"]) as writer:
        writer.write(0, np.ones((*CUBE.shape[:2], 2)))
    assert xarray.open_zarr(writer.path).band_names.values.tolist() == ["a", "b"]


def edit(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def link_out(store):
    (store / "rfl/0.0.0").rename(store.parent / "elsewhere")
    (store / "rfl/0.0.0").symlink_to(store.parent / "elsewhere")


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (link_out, "only to what lies inside"),
        (lambda store: (store / "more").symlink_to(store.parent), "only to what lies inside"),
        (lambda store: os.mkfifo(store / "rfl/1.0.0"), "no ordinary file"),
        (lambda store: edit(store / "name/.zarray", filters=[{"id": "pickle"}]), "'pickle'"),
        (lambda store: edit(store / "rfl/.zarray", shape=[10**6, 10**4, 5]), "limit"),
        (lambda store: edit(store / "rfl/.zarray", chunks=[10**6, 10**4, 5]), "limit"),
        (lambda store: (store / "rfl/.zarray").write_text("{"), "damaged"),
        (lambda store: (store / "rfl/0.0.0").write_bytes(b"short"), "damaged"),
    ],
)
def test_a_store_that_is_broken_or_leads_outside_is_refused(tmp_path, damage, words):
    damage(store := saved(tmp_path, 2))
    assert_refused(store, words)


def test_consolidated_metadata_is_not_believed(tmp_path):
    store = saved(tmp_path, 2)
    edit(store / ".zmetadata", metadata={"../other/.zarray": {}})
    assert read(store / ".zmetadata")[0].dataset == "rfl"
