"""The worked example of each page, run as it is written."""

import contextlib
import re
import runpy
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.cli.inputs import moepcli
from tests.io.cube_files import read

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    ("page", "made", "written", "noise"),
    [
        ("tables.md", "raman", "tablets/restored.csv", 18),
        ("calibration.md", "scan", "leaf/restored.hdr", 40 / 3000),
        ("fits.md", "galaxy", "disc/restored.fits", 1),
    ],
)
def test_an_example_removes_most_of_its_noise(tmp_path, monkeypatch, page, made, written, noise):
    text, names = (ROOT / "docs" / page).read_text(encoding="utf-8"), {}
    with contextlib.chdir(tmp_path):
        for line in re.search(r"```sh\n(.*?)```", text, re.S)[1].splitlines():
            program, *words = shlex.split(line)
            if program == "python":
                monkeypatch.setattr(sys, "argv", words)
                runpy.run_path(str(ROOT / words[0]), run_name="__main__")
            else:
                assert (run := moepcli(*words)).exit_code == 0, run.stderr
        exec(re.search(r"```python\n(.*?)```", text, re.S)[1], names)
    truth = np.load(tmp_path / "out" / made / "truth.npy")
    from_file = read(tmp_path / "out" / written, nodata=np.nan)[1].squeeze()
    from_file = from_file.transpose(2, 0, 1) if made == "galaxy" else from_file
    for restored in (from_file, np.asarray(names["restored"])):
        assert np.sqrt(np.mean((restored - truth) ** 2)) < 0.4 * noise
