"""The real commands, against the manual and against what version 1 wrote."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from moepcli.io.pictures.reader import read_picture
from tests.cli.inputs import clean_and_noisy, moepcli, write_input
from tests.jobs.toy import ROOT, summary_of

VERSION_1 = Path(__file__).with_name("version_1")
WITH_INPUT = ["denoise-hsi", "face-model", "bgsub"]
PROGRAM = f"{sys.executable} -m moepcli"


@pytest.fixture(scope="module", params=[*WITH_INPUT, "synth"])
def run(request, tmp_path_factory):
    command, folder = request.param, tmp_path_factory.mktemp("run")
    small = ["--trials", 1, "--noise", "gaussian", "--methods", "pmoep"]
    given = small if command == "synth" else [write_input(folder, command)]
    result = moepcli(command, *given, "-o", folder / "out")
    assert result.exit_code == 0, result.stderr
    return folder / "out"


def key_paths(value, prefix=()):
    if isinstance(value, list):
        return {path for item in value for path in key_paths(item, prefix)}
    if isinstance(value, dict):
        return {prefix}.union(*(key_paths(item, (*prefix, key)) for key, item in value.items()))
    return {prefix}


def manual(page):
    return (ROOT / "docs" / page).read_text(encoding="utf-8")


def example(language):
    return re.search(f"```{language}\n(.*?)```", manual("batch.md"), re.DOTALL)[1]


def test_the_manual_explains_every_key(run):
    summary = summary_of(run)
    keys = {key for path in key_paths(summary | {"options": {}, "noises": {}}) for key in path}
    pages = manual("summary.md") + manual(f"{summary['command']}.md")
    assert keys - set(re.findall(r"`(\w+)`", pages)) == set()


def test_no_released_key_is_lost(run):
    summary = summary_of(run)
    for released in VERSION_1.parent.glob(f"version_*/{summary['command']}"):
        assert key_paths(summary_of(released)) - key_paths(summary) == set()


def test_the_report_has_pictures_and_its_command(run):
    page = (run / "report.html").read_text(encoding="utf-8")
    assert f"<pre>moepcli {summary_of(run)['command']} " in page
    assert page.count("<img") >= 2


@pytest.mark.parametrize("command", WITH_INPUT)
def test_a_model_of_version_1_still_removes_noise(command, tmp_path):
    output, out = "background" if command == "bgsub" else "restored", tmp_path / "out"
    options = ["-o", out, "--write", output, "--model", VERSION_1 / command / "model.h5"]
    result = moepcli(command, write_input(tmp_path, command), *options)
    assert result.exit_code == 0, result.stderr
    pictures = [read_picture(path).pixels[..., 0] for path in sorted(out.glob("*/*.png"))]
    restored = np.stack(pictures) if pictures else np.load(out / "restored.npy")
    clean, noisy = clean_and_noisy(command)
    assert np.abs(restored - clean).mean() < 0.7 * np.abs(noisy - clean).mean()


@pytest.fixture
def site(tmp_path):
    """A folder whose `in/` holds one ENVI scene."""
    (tmp_path / "in").mkdir()
    cube = clean_and_noisy("denoise-hsi")[1].astype("<f4")
    cube.tofile(tmp_path / "in/scene.img")
    fields = "lines = {}\nsamples = {}\nbands = {}\n".format(*cube.shape)
    header = f"ENVI\n{fields}data type = 4\ninterleave = bip\nbyte order = 0\n"
    (tmp_path / "in/scene.hdr").write_text(header)
    return tmp_path


def test_the_cron_line_is_silent_without_a_home_and_skips_the_next_night(site):
    line = example("cron").split(maxsplit=5)[5].replace("/opt/moepcli/bin/moepcli", PROGRAM)
    caches = {name: value for name, value in os.environ.items() if name.startswith("NUMBA_")}
    bare = {"PATH": os.defpath, "HOME": os.devnull, "LC_ALL": "C", **caches}
    written = []
    for _ in range(2):
        command = ["sh", "-c", line.replace("/data", str(site))]
        done = subprocess.run(command, env=bare, capture_output=True, check=True)
        assert done.stdout + done.stderr == b""
        written.append((site / "out/scene/summary.json").stat().st_mtime_ns)
    assert written[0] == written[1]


@pytest.mark.skipif(not shutil.which("make"), reason="no make on PATH")
def test_the_makefile_rule_builds_once(site):
    (site / "Makefile").write_text(example("make").replace("\tmoepcli", f"\t{PROGRAM}"))
    for command in (["make"], ["make", "--question"]):
        subprocess.run(command, cwd=site, capture_output=True, check=True)
    assert "restored.img" in json.loads((site / "out/scene/summary.json").read_text())["outputs"]
