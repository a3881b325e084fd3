import struct

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.io import loadmat, savemat
from scipy.sparse import csc_matrix

from moepcli.errors import InputError
from moepcli.io.mat import v5_writer as mat5_writer
from tests.io.cube_files import CUBE, WAVELENGTHS, assert_refused, read, rewrite, write_envi

PIXELS = CUBE.reshape(-1, 5, order="F")


def save_v5(path, variables):
    savemat(path, variables, do_compression=True)


def save_v73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["#refs#/a"] = CUBE
        for name, value in variables.items():
            file[name] = np.atleast_2d(value).T
            kind = file[name].dtype.name.replace("float64", "double")
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def load(path):
    if not h5py.is_hdf5(path):
        return loadmat(path)
    assert path.read_bytes()[:10] + path.read_bytes()[124:128] == b"MATLAB 7.3\0\2IM"
    with h5py.File(path) as file:
        assert all("MATLAB_class" in item.attrs for item in file.values())
        return {name: item[()].T for name, item in file.items()}


@pytest.fixture(params=[save_v5, save_v73])
def mat(request, tmp_path):
    def save(**variables):
        request.param(tmp_path / "x.mat", variables)
        return tmp_path / "x.mat"

    return save


def test_the_cube_and_its_companions_come_back_under_their_names(mat):
    path = mat(scene=CUBE, labels=CUBE[..., 0], wavelengths=WAVELENGTHS)
    cube, values = read(path)
    assert_array_equal(values, CUBE)
    assert cube.describe()["wavelengths"] == WAVELENGTHS
    output = load(rewrite(path, nodata=-1).path)
    assert (output["scene"].dtype, output["nodata"]) == (np.float32, -1)
    assert_array_equal(output["scene"], CUBE)
    assert_array_equal(output["labels"], CUBE[..., 0])


@pytest.mark.parametrize("matrix", [PIXELS.T, PIXELS])
def test_pixels_run_down_the_columns(mat, matrix):
    path = mat(Y=matrix, A=np.ones((3, 133)), nRow=np.int8(19), nCol=np.int8(7))
    assert_array_equal(read(path)[1], CUBE)
    output = load(rewrite(path).path)
    assert_array_equal(output["Y"], matrix)
    assert output["nRow"] == 19


def test_unclear_files_are_refused(mat):
    assert_refused(mat(Y=PIXELS), "no nRow and nCol")
    assert_refused(mat(Y=PIXELS, nRow=5.0, nCol=7.0), "matches no axis")
    assert_refused(mat(clean=CUBE, noisy=CUBE), "--dataset")


def test_a_cube_inside_a_struct_is_found(tmp_path):
    savemat(tmp_path / "x.mat", {"scan": {"cube": CUBE, "wavelength": WAVELENGTHS}})
    cube, values = read(rewrite(tmp_path / "x.mat").path)
    assert_array_equal(values, CUBE)
    assert cube.describe()["wavelengths"] == WAVELENGTHS


def test_complex_values_are_refused(tmp_path):
    savemat(tmp_path / "x.mat", {"cube": CUBE * 1j})
    assert_refused(tmp_path / "x.mat", "complex")


def test_doubles_that_matlab_packed_as_integers_stay_doubles(tmp_path):
    savemat(tmp_path / "x.mat", {"cube": CUBE})
    content = bytearray((tmp_path / "x.mat").read_bytes())
    content[144] = 6  # the class, in the first variable's flags
    (tmp_path / "x.mat").write_bytes(content)
    output = loadmat(rewrite(tmp_path / "x.mat", dtype="same", values=CUBE + 0.25).path)
    assert_array_equal(output["cube"], CUBE + 0.25)


def test_an_output_too_large_for_matlab_is_refused_before_it_is_begun(tmp_path, monkeypatch):
    monkeypatch.setattr(mat5_writer, "VARIABLE_BYTES", CUBE.nbytes)
    with pytest.raises(InputError, match="--format hdf5"):
        rewrite(write_envi(tmp_path), "mat")
    assert not list((tmp_path / "out").iterdir())


def test_an_unknown_value_type_is_refused_before_it_crashes_scipy(tmp_path):
    savemat(tmp_path / "x.mat", {"cube": CUBE})
    content = bytearray((tmp_path / "x.mat").read_bytes())
    content[-CUBE.nbytes - -CUBE.nbytes % 8 - 8] = 200
    (tmp_path / "x.mat").write_bytes(content)
    assert_refused(tmp_path / "x.mat", "no known type")


NESTED = {
    "names": np.array(["red", "near infrared"], dtype=object),
    "setup": {"gain": 2 + 1j, "links": csc_matrix(np.eye(3)), "empty": np.empty((0, 0))},
}


@pytest.mark.parametrize("compressed", [False, True])
def test_cells_and_structs_are_carried_over(tmp_path, compressed):
    savemat(tmp_path / "x.mat", {"cube": CUBE, **NESTED}, do_compression=compressed)
    output = loadmat(rewrite(tmp_path / "x.mat").path, simplify_cells=True)
    assert list(output["names"]) == ["red", "near infrared"]
    assert output["setup"]["gain"] == 2 + 1j
    assert_array_equal(output["setup"]["links"].toarray(), np.eye(3))


@pytest.mark.parametrize(
    ("sound", "damaged", "words"),
    [
        (b"\x10\0\3\0red", b"\xc8\0\3\0red", "no known type"),
        (struct.pack("<4i", 5, 8, 1, 13), struct.pack("<4i", 5, 0, 1, 0), "impossible shape"),
        (struct.pack("<4i", 5, 8, 1, 2), struct.pack("<4i", 5, 8, 1, 9), "ends early"),
        (struct.pack("<4i", 0, 1, 2, 3), struct.pack("<4i", 0, 10**9, 2, 3), "impossible indices"),
    ],
)
def test_damage_inside_a_cell_or_struct_is_refused(tmp_path, sound, damaged, words):
    path = tmp_path / "x.mat"
    savemat(path, {"cube": CUBE, **NESTED})
    path.write_bytes(path.read_bytes().replace(sound, damaged))
    with pytest.raises(InputError, match=words):
        rewrite(path)


def test_a_matlab_object_beside_the_cube_is_passed_over(tmp_path):
    path = tmp_path / "x.mat"
    savemat(path, {"cube": CUBE})
    names = b"".join(struct.pack("<HH", 1, 4) + name for name in (b"note", b"MCOS", b"Text"))
    opaque = struct.pack("<6I", 14, 48, 6, 8, 17, 0) + names + struct.pack("<2I", 14, 0)
    path.write_bytes(path.read_bytes()[:128] + opaque + path.read_bytes()[128:])
    assert_array_equal(read(path)[1], CUBE)


@pytest.mark.parametrize("dtype", ["float32", "same"])
def test_a_cube_comes_back_in_its_struct(tmp_path, dtype):
    inner = {"before": "text", "cube": CUBE, "other": CUBE, "nodata": -1, "after": 1 + 2j}
    scene = {"vnir": {"gain": 2.0}, "data": inner, "swir": {"gain": 3.0}}
    save_v5(tmp_path / "x.mat", {"scene": scene, "notes": {"gain": 4.0}})
    path = rewrite(tmp_path / "x.mat", dtype=dtype, dataset="data/cube").path
    back = loadmat(path, simplify_cells=True)
    assert_array_equal(back["scene"]["data"].pop("cube"), CUBE)
    assert back["scene"] == scene | {"data": {"before": "text", "nodata": -1, "after": 1 + 2j}}
    assert (back["notes"], read(path)[0].metadata.nodata) == ({"gain": 4.0}, -1)


def test_a_v73_output_has_no_dangling_part(tmp_path):
    save_v73(tmp_path / "x.mat", {"cube": CUBE, "info/gain": 2.0, "taken": np.uint32(1)})
    with h5py.File(tmp_path / "x.mat", "r+") as file:
        file["taken"].attrs["MATLAB_object_decode"] = 3
        file["info/cell"] = np.array([file["#refs#/a"].ref], h5py.ref_dtype)
        fields = np.array([np.frombuffer(name, "S1") for name in (b"cell", b"gain", b"")], object)
        file["info"].attrs.create("MATLAB_fields", fields[:2], dtype=h5py.vlen_dtype("S1"))
    writer = rewrite(tmp_path / "x.mat")
    with h5py.File(writer.path) as file:
        assert [name.tobytes() for name in file["info"].attrs["MATLAB_fields"]] == [b"gain"]
        assert (set(file), len(writer.warnings)) == ({"cube", "info"}, 2)
