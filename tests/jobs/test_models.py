from pathlib import Path

import pytest
from numpy.testing import assert_array_equal

import moepcli
from tests.cli import inputs

FROZEN = Path(inputs.__file__).parent / "version_2"


@pytest.mark.parametrize(
    ("command", "function"),
    [
        ("denoise-hsi", "denoise_hsi"),
        ("face-model", "model_faces"),
        ("bgsub", "subtract_background"),
    ],
)
def test_a_model_goes_between_the_commands_and_python(tmp_path, command, function):
    restore, noisy = getattr(moepcli, function), inputs.clean_and_noisy(command)[1]
    model = moepcli.load_model(FROZEN / command / "model.h5")
    moepcli.save_model(model, str(path := tmp_path / "model.h5"))
    again = restore(noisy, model=moepcli.load_model(path))
    assert_array_equal(again.restored, restore(noisy, model=model).restored)
    words = ("--model", path, "--write", "summary", "-o", tmp_path / "out")
    assert inputs.moepcli(command, inputs.write_input(tmp_path, command), *words).exit_code == 0


def test_what_is_no_model_is_refused_and_replaces_nothing(tmp_path):
    (path := tmp_path / "model.h5").write_text("notes")
    with pytest.raises(moepcli.InputError, match="not a dict"):
        moepcli.save_model({}, path)
    with pytest.raises(moepcli.InputError, match="not a readable model"):
        moepcli.load_model(path)
    assert path.read_text() == "notes"
