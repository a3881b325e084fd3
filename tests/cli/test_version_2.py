"""Released models of format version 2 give what their release gave. Never regenerate the files.

Each folder holds a model, and in `arrays.npz` its input and the outputs of `--model`.
"""

from pathlib import Path

import numpy as np
import pytest

from moepcli.io.pictures.reader import read_picture
from tests.cli.inputs import moepcli

VERSION_2 = Path(__file__).with_name("version_2")


def cases(command):
    return pytest.mark.parametrize(
        "case", sorted(VERSION_2.glob(f"{command}*")), ids=lambda path: path.name
    )


def applied(command, case, folder):
    """The frozen arrays, and today's outputs by the same names."""
    frozen, out = dict(np.load(case / "arrays.npz")), folder / "out"
    names = [name for name in frozen if name != "input"]
    np.save(folder / "input.npy", frozen["input"])
    options = ["-o", out, "--write", ",".join(names), "--model", case / "model.h5"]
    result = moepcli(command, folder / "input.npy", *options)
    assert result.exit_code == 0, result.stderr

    def read(name):
        pictures = [read_picture(path).pixels[..., 0] for path in sorted(out.glob(f"{name}/*.png"))]
        return np.stack(pictures) if pictures else np.load(out / f"{name}.npy")

    return frozen, {name: read(name).astype(float) for name in names}


@cases("denoise-hsi")
def test_a_cube_model_restores_as_it_did(case, tmp_path):
    frozen, today = applied("denoise-hsi", case, tmp_path)
    removed = np.nanmean(np.abs(frozen["input"] - frozen["restored"]))
    assert np.abs(today["restored"] - frozen["restored"]).mean() < 0.05 * removed


@cases("face-model")
def test_a_face_model_restores_as_it_did(case, tmp_path):
    frozen, today = applied("face-model", case, tmp_path)
    assert np.abs(today["restored"] - frozen["restored"]).mean() < 0.25


@cases("bgsub")
def test_a_video_model_labels_as_it_did(case, tmp_path):
    frozen, today = applied("bgsub", case, tmp_path)
    assert np.abs(today["background"] - frozen["background"]).mean() < 0.25
    assert np.sum(today["masks"] != frozen["masks"]) <= 0.02 * np.count_nonzero(frozen["masks"])
