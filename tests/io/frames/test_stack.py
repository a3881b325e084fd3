import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from moepcli import InputError
from moepcli.io.frames import open_frames


def save_hdf5(path, array, attributes=(), **options):
    with h5py.File(path, "a") as file:
        file.create_dataset(options.pop("name", "set/images"), data=array, **options)
        file[next(iter(file))].attrs.update(attributes)
    return path


def save(folder, array, spelling):
    if spelling in ("npy", "fortran"):
        np.save(folder / "a.npy", np.asfortranarray(array) if spelling == "fortran" else array)
        return folder / "a.npy"
    chunks = {"hdf5": None, "short chunks": 4, "tall chunks": 20}[spelling]
    return save_hdf5(folder / "a.h5", array, chunks=chunks and (chunks, 2, *array.shape[2:]))


def read_all(path, **options):
    with open_frames(path, **options) as frames:
        return np.stack([pixels for _, pixels in frames])


@pytest.mark.parametrize("spelling", ["npy", "fortran", "hdf5", "short chunks", "tall chunks"])
@pytest.mark.parametrize("shape", [(22, 5, 7), (22, 5, 7, 1), (22, 5, 7, 3)])
@pytest.mark.parametrize("dtype", ["u1", ">i2", "f2", "f8"])
def test_every_spelling_gives_the_same_images(tmp_path, rng, spelling, shape, dtype):
    array = rng.integers(0, 200, shape).astype(dtype)
    expected = array.reshape(22, 5, 7, -1).astype(array.dtype.newbyteorder("="))
    assert_array_equal(read_all(save(tmp_path, array, spelling)), expected, strict=True)
    with open_frames(next(tmp_path.iterdir())) as frames:
        assert (frames.count, frames.frame_shape) == (22, expected.shape[1:])
        assert_array_equal(dict(frames.read([3, 21]))["000021"], expected[21])


def test_a_channel_axis_of_one_may_stand_anywhere(tmp_path, rng):
    array = rng.random((6, 1, 5, 7))
    assert_array_equal(read_all(save(tmp_path, array, "npy"))[..., 0], array[:, 0])


def test_fill_values_infinities_and_transparency_are_missing(tmp_path):
    array = np.ones((2, 5, 6), np.int16)
    array[1, 2, 3] = -9
    filled = save_hdf5(tmp_path / "a.h5", array, {"_FillValue": -9}, name="images")
    infinite = save(tmp_path, np.where(array < 0, np.inf, 1), "npy")
    np.save(tmp_path / "b.npy", np.stack([array, array, array, array > 0], -1))
    for path in (filled, infinite, tmp_path / "b.npy"):
        assert_array_equal(read_all(path)[..., 0], np.where(array < 0, np.nan, 1))


def test_two_stacks_need_a_choice(tmp_path, rng):
    left, right = rng.random((2, 6, 7, 8))
    save_hdf5(tmp_path / "a.h5", left, name="left")
    save_hdf5(tmp_path / "a.h5", right, name="right")
    with pytest.raises(InputError, match="--dataset"):
        open_frames(tmp_path / "a.h5")
    assert_array_equal(read_all(tmp_path / "a.h5", dataset="right")[..., 0], right)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.zeros((8, 9)), "not a stack"),
        (np.zeros((6, 3, 8, 9)), "colour as a last axis"),
        (np.zeros((6, 8, 9), complex), "complex"),
        (np.zeros((6, 8, 9), object), "pickled"),
        (np.zeros((0, 8, 9)), "empty"),
    ],
)
def test_what_is_no_stack_is_refused(tmp_path, array, cause):
    with pytest.raises(InputError, match=cause):
        open_frames(save(tmp_path, array, "npy"))


@pytest.mark.parametrize("spelling", ["npy", "hdf5"])
def test_a_truncated_stack_is_refused(tmp_path, spelling):
    path = save(tmp_path, np.zeros((22, 30, 30)), spelling)
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(InputError, match="truncated"):
        open_frames(path)
