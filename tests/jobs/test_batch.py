import json
from pathlib import Path

import pytest

from moepcli.errors import InputError
from moepcli.jobs.batch import plan_scenes
from tests.jobs.toy import contents, invoke, whole_run, write


def planned(*sources):
    return [(scene.source, str(scene.destination)) for scene in plan_scenes(sources, Path("out"))]


def test_a_bad_input_does_not_stop_the_rest(tmp_path):
    texts = {"a": "first", "b": "refuse", "d": "last"}
    for name, text in texts.items():
        write(tmp_path / f"{name}.in", text)
    out = tmp_path / "out"
    result = invoke(*(tmp_path / f"{name}.in" for name in "abcd"), "-o", out)
    assert result.exit_code == 2
    refused, missing = result.stderr.splitlines()
    assert "b.in" in refused
    assert "c.in" in missing
    assert result.stdout.endswith("2 done, 0 skipped, 2 failed\n")
    assert sorted(path.name for path in out.iterdir()) == ["a", "d"]
    assert contents(out / "d") == whole_run("last")


def test_a_failure_outranks_a_refusal_and_json_lists_every_input(tmp_path):
    sources = [write(tmp_path / f"{text}.in", text) for text in ("refuse", "crash", "fine")]
    result = invoke(*sources, "-o", tmp_path / "out", "--json")
    assert result.exit_code == 1
    entries = json.loads(result.stdout)
    assert [entry["input"]["path"] for entry in entries] == list(map(str, sources))
    assert ["error" in entry for entry in entries] == [True, True, False]


@pytest.mark.parametrize("other", ["b/scene.npy", "a/scene.mat", "b/Scene.npy"])
def test_two_inputs_with_one_stem_are_refused(tmp_path, other):
    with pytest.raises(InputError, match="same name"):
        planned(write(tmp_path / "a/scene.npy"), write(tmp_path / other))


def test_one_input_does_not_overwrite_another(tmp_path):
    source, out = write(tmp_path / "a.in", "old"), tmp_path / "out"
    invoke(source, "-o", out / "a")
    assert invoke(write(source, "new"), out / "a/restored.txt", "-o", out).exit_code == 2
    assert contents(out / "a") == contents(out / "restored") == whole_run("old")


def test_an_input_named_twice_runs_once(tmp_path):
    source = write(tmp_path / "a/x.npy")
    assert planned(source, tmp_path / "a/../a/x.npy") == [(source, "out/x")]


def test_the_two_files_of_an_envi_cube_are_one_input(tmp_path):
    header, data = write(tmp_path / "x.hdr"), write(tmp_path / "x.img")
    assert planned(data, header) == [(header, "out/x")]


def test_every_folder_stays_below_the_output(tmp_path):
    dots = write(tmp_path / "site.v2/sub/...npy")
    folders = [folder for _, folder in planned(dots, dots.parent / "..")]
    assert folders == ["out/...npy", "out/site.v2"]


def test_a_store_and_a_packed_fits_file_are_known_by_their_bare_names(tmp_path):
    store, dotted = (write(tmp_path / name / "x").parent for name in ("a.zarr", "b.v2"))
    scenes = planned(store, dotted, write(tmp_path / "c.fits.gz"))
    assert [folder for _, folder in scenes] == ["out/a", "out/b.v2", "out/c"]
