import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from PIL import Image
from scipy.io import savemat

from moepcli import score
from moepcli.jobs.score.pairing import pair_up
from tests.cli.inputs import clean_and_noisy, moepcli

ROOT = Path(__file__).parents[2]
CLEAN, NOISY = clean_and_noisy("denoise-hsi")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("noisy.npy", NOISY)
    np.save("clean.npy", CLEAN)


def scores(*words):
    result = moepcli("score", *words, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def refusal(*words):
    result = moepcli("score", *words)
    assert (result.exit_code, result.stderr.count("\n")) == (2, 1)
    return result.stderr


def save(folder, pictures):
    Path(folder).mkdir()
    for name, pixels in pictures.items():
        Image.fromarray(pixels).save(f"{folder}/{name}.png")


def test_cubes_score_alike_in_any_format():
    savemat("clean.mat", {"cube": CLEAN})
    with h5py.File("clean.h5", "w") as file:
        file["a"], file["b"] = CLEAN.transpose(2, 0, 1), NOISY
    expected = pytest.approx(score(NOISY, CLEAN).mpsnr)
    for truth in ("clean.npy", "clean.mat", "clean.h5 --truth-dataset a --truth-axes brc"):
        assert scores("noisy.npy", *truth.split())["mpsnr"] == expected


@pytest.mark.parametrize("format", ["envi", "geotiff"])
def test_a_runs_folder_stands_for_its_result(format):
    moepcli("denoise-hsi", "noisy.npy", "-o", "out", "--method", "svd", "--rank", "4",
            "--format", format, "--write", "restored")  # fmt: skip
    before, after = scores("noisy.npy", "out", "clean.npy")
    assert after["mpsnr"] > before["mpsnr"] + 3
    heading, first, second = moepcli("score", "noisy.npy", "out", "clean.npy").stdout.splitlines()
    assert "MPSNR" in heading and len(heading) == len(first)
    assert second.split()[:2] == ["out", f"{after['mpsnr']:.2f}"]


def test_a_partly_labelled_clip_is_scored_where_it_has_labels(rng):
    masks = rng.random((12, 8, 9)) < 0.3
    truth = rng.choice(np.uint8([0, 50, 85, 170, 255]), masks.shape)
    np.save("masks.npy", masks)
    save("masks", {f"in{index:06d}": mask for index, mask in enumerate(masks)})
    save("truth", {f"gt{index:06d}": truth[index] for index in (2, 10)})
    for result in ("masks", "masks.npy"):
        found = scores(result, "truth")
        assert found["f_measure"] == score(masks[[2, 10]], truth[[2, 10]]).f_measure
        assert (found["count"], bool(found["warnings"])) == (2, result == "masks.npy")
    Path("masks/in000010.png").unlink()
    assert "1 of its 2 pictures, gt000010 first" in refusal("masks", "truth")
    assert scores("masks", "truth", "--common")["pairs"] == [["in000002", "gt000002"]]


def test_a_videos_masks_meet_labels_that_count_from_1_with_a_warning_or_an_offset(rng):
    masks = rng.random((12, 8, 9)) < 0.3
    save("masks", {f"{index:06d}": masks[index] for index in range(4, 10)})
    Path("clip").mkdir()
    save("clip/input", {"in000001": rng.integers(0, 256, (8, 9), np.uint8)})
    save("clip/groundtruth", {f"gt{index + 1:06d}": masks[index] for index in (5, 8)})
    assert "--offset 1" in scores("masks", "clip")["warnings"][0]
    found = scores("masks", "clip", "--offset", "1")
    assert (found["f_measure"], found["warnings"]) == (1, [])


def test_true_masks_in_jpeg_are_still_masks():
    mask = np.tri(40, 30, dtype=np.uint8) * 255
    Image.fromarray(mask).save("result.png")
    Image.fromarray(mask).save("truth.jpg")
    assert scores("result.png", "truth.jpg")["f_measure"] > 0.99


def test_an_array_of_two_axes_is_one_picture():
    np.save("noisy.npy", NOISY[..., 0])
    np.save("clean.npy", CLEAN[..., 0])
    expected = score(NOISY[..., 0], CLEAN[..., 0]).psnr
    assert scores("noisy.npy", "clean.npy")["psnr"] == pytest.approx(expected)


def test_pictures_come_as_folders_videos_or_single_files():
    bust, truth = (ROOT / "sample_data/faces" / name for name in ("bust", "truth"))
    found = scores(bust, truth)
    assert (found["kind"], found["peak"], found["count"]) == ("pictures", 255, 32)
    assert scores(bust / "light_02.png", truth / "light_02.png")["psnr"] == found["picture_psnr"][2]
    clip = ROOT / "sample_data/clip/yard.mp4"
    assert scores(clip, clip)["mae"] == 0


def test_mismatches_are_refused_by_name():
    np.save("short.npy", CLEAN[:5])
    message = refusal("short.npy", "clean.npy")
    assert "short.npy: is 5 x 20 x 24" in message and "clean.npy is 24 x 20 x 24" in message
    save("small", {"light_00": np.zeros((4, 5), np.uint8)})
    assert "small: its pictures are 4 x 5 x 1" in refusal("small", ROOT / "sample_data/faces/truth")
    assert refusal("noisy.npy", "absent.npy").startswith("Error: absent.npy: no such file")
    assert "TRUTH" in refusal("noisy.npy")
    assert "noisy.npy" in moepcli("score", "short.npy", "noisy.npy", "clean.npy").stdout


@pytest.mark.parametrize(
    ("results", "truths", "rule", "pairs", "is_guess"),
    [
        ("a b c", "c", "name", [(2, 0)], False),
        ("000004 000005", "5", "number", [(1, 0)], False),
        ("f1 f2 f3", "0 1 2", "index", [(0, 0), (1, 1), (2, 2)], False),
        ("f1 f2 f3", "1", "index", [(1, 0)], True),
        ("000000 000001", "gt1 gt2", "order", [(0, 0), (1, 1)], True),
    ],
)
def test_pictures_pair_by_the_rule_that_fits(results, truths, rule, pairs, is_guess):
    found = pair_up(results.split(), truths.split())
    assert (found.rule, found.pairs, bool(found.warnings)) == (rule, pairs, is_guess)


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_the_example_makefile_tabulates_methods(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    for name in re.findall(r"(\w+) \?=", (ROOT / "examples/Makefile").read_text()):
        monkeypatch.delenv(name, raising=False)
    settings = [f"MOEPCLI={sys.executable} -m moepcli", "METHODS=svd", "OPTIONS=--write restored"]
    command = ["make", "-s", "-f", ROOT / "examples/Makefile", *settings]
    table = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    kept = json.loads(Path("out/face-model/bust/scores.json").read_text())
    assert table.splitlines()[1].split()[:2] == ["out/face-model/bust/svd", f"{kept['psnr']:.2f}"]
