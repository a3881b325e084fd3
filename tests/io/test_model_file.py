import h5py
import numpy as np
import pytest
from numpy.testing import assert_equal

from moepcli.errors import InputError
from moepcli.io.model_file import load_model, save_model

STATE = {
    "basis": np.arange(12, dtype=np.float32).reshape(4, 3),
    "flags": np.array([True, False]),
    "none kept": np.empty((0, 3)),
    "options": {"rank": None, "paper": False, "shapes": [0.5, 2.0], "name": "sc\u00e8ne", "n": 3},
    "windows": [{"mean": np.full(2, float(index))} for index in range(11)],
    "scale": np.float32(0.5),
    "limit": float("inf"),
}


@pytest.fixture
def path(tmp_path):
    save_model(tmp_path / "model.h5", "bgsub", STATE)
    return tmp_path / "model.h5"


def test_the_state_comes_back(path):
    state = load_model(path, "bgsub")
    assert_equal(state, STATE)
    assert (state["basis"].dtype, state["flags"].dtype) == (np.float32, bool)


def test_the_same_state_gives_the_same_bytes(path):
    save_model(path.with_name("again.h5"), "bgsub", STATE)
    assert path.with_name("again.h5").read_bytes() == path.read_bytes()


def test_version_3_is_written_and_version_1_is_read(path):
    with h5py.File(path, "r+") as file:
        assert file.attrs["format_version"] == 3
        file.attrs["format_version"] = 1
    assert_equal(load_model(path, "bgsub"), STATE)


def test_another_commands_model_is_refused(path):
    with pytest.raises(InputError, match="for bgsub, not face-model"):
        load_model(path, "face-model")


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda file: file.attrs.update(format_version=4), "version 4.*newer"),
        (lambda file: file.attrs.pop("format"), "not a moepcli model"),
        (lambda file: file["model"].pop("basis"), "damaged"),
        (lambda file: file["model/basis"].write_direct(np.zeros((4, 3))), "damaged"),
        (lambda file: file["model"].update(x=h5py.ExternalLink("other.h5", "/x")), "link"),
        (lambda file: file["model"].update(x=file["model"]), "nested"),
        (lambda file: file["model"].create_dataset("x", (2**40,), "f4", chunks=True), "declares"),
    ],
)
def test_a_changed_model_is_refused(path, edit, cause):
    with h5py.File(path, "r+") as file:
        edit(file)
    with pytest.raises(InputError, match=cause):
        load_model(path, "bgsub")


@pytest.mark.parametrize("size", [0, 5, 2000])
def test_a_truncated_model_is_refused(path, size):
    path.write_bytes(path.read_bytes()[:size])
    with pytest.raises(InputError, match=r"model\.h5: not a readable model"):
        load_model(path, "bgsub")
