"""The real commands, run again over what they and their users leave in a folder."""

import click
import numpy as np
import pytest
from PIL import Image

from moepcli.cli import main
from moepcli.io.cubes import open_cube
from moepcli.io.lookups import watched_by
from moepcli.jobs.output.sources import Sources
from moepcli.jobs.requests.faces import FaceRequest
from moepcli.jobs.requests.hsi import CubeRequest
from moepcli.jobs.requests.video import VideoRequest
from tests.cli.inputs import clean_and_noisy, moepcli, write_input
from tests.io.cube_files import write_tiff


@pytest.mark.parametrize("kind", ["bands", "cube"])
def test_a_run_into_its_own_input_folder_can_be_repeated(tmp_path, kind):
    if kind == "cube":
        write_input(tmp_path, "denoise-hsi")
    for band, plane in enumerate(clean_and_noisy("denoise-hsi")[1].T if kind == "bands" else ()):
        Image.fromarray(plane.astype(np.uint8)).save(tmp_path / f"{band}.png")
    call = ("denoise-hsi", tmp_path, "-o", tmp_path, "--method", "svd", "--format", "geotiff")
    results = []
    for _ in range(2):
        assert moepcli(*call, "--write", "restored,model").exit_code == 0
        results.append((tmp_path / "restored.tif").read_bytes())
    assert results[0] == results[1]
    assert "Skipped" in moepcli(*call, "--write", "restored,model", "--skip-existing").stdout


@pytest.mark.parametrize("added", ["x.tfw", "x.tiffw", "X.TIFF.aux.xml", "x.hdr", "x.tiff.msk"])
def test_a_tiff_that_gains_a_sidecar_is_no_longer_the_same_input(tmp_path, added):
    def record():
        sources = Sources(tmp_path / "out")
        with watched_by(sources), open_cube(tmp_path / "x.tiff"):
            return sources.record()

    (tmp_path / "out").mkdir()
    write_tiff(tmp_path / "x.tiff")
    before = record()
    (tmp_path / "x2.tfw").write_text("another scene's")
    assert record() == before
    (tmp_path / added).write_text("text")
    assert record()["fingerprint"] != before["fingerprint"]


@pytest.mark.parametrize("request_type", [CubeRequest, FaceRequest, VideoRequest])
def test_every_option_that_can_change_a_result_is_recorded(request_type):
    command = main.get_command(click.Context(main), request_type.command)
    flags = {max(param.opts, key=len).strip("-").replace("-", "_") for param in command.params}
    running = {"sources", "output", "memory", "threads", "scheduler", "worker_timeout"}
    printing = {"skip_existing", "json", "quiet", "verbose"}
    assert flags - running - printing <= request_type.default().options().keys()
