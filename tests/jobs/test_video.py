import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_array_equal

from moepcli.cli import main
from moepcli.io.frames import open_frames
from moepcli.io.pictures.png import write_png
from sample_data.clip.render import film, yard
from tests.tasks.video.clips import cross, f_measure, walk

SAMPLE = Path(__file__).parents[2] / "sample_data" / "clip"


def bgsub(source, output, *options, code=0):
    done = CliRunner().invoke(main, ["bgsub", *map(str, (source, "-o", output, *options))])
    assert done.exit_code == code, done.output
    return done.stderr if code else json.loads((output / "summary.json").read_text())


def read(path):
    with open_frames(path) as frames:
        return np.stack([pixels for _, pixels in frames]).squeeze()


def write_folder(folder, frames):
    folder.mkdir()
    for index, frame in enumerate(frames):
        write_png(folder / f"in{index}.png", frame)
    return folder


def test_the_sample_clip_gives_every_output(tmp_path):
    everything = "masks,background,components,model,report,noise,overlay"
    summary = bgsub(SAMPLE / "yard.mp4", tmp_path, "--write", everything)
    masks, frames = read(tmp_path / "masks"), read(SAMPLE / "yard.mp4")
    assert set(np.unique(masks)) == {0, 255}
    assert f_measure(masks > 0, read(SAMPLE / "truth") > 0) > 0.9
    assert_array_equal(read(tmp_path / "components") == summary["K_final"], masks > 0)
    assert np.median(abs(read(tmp_path / "background") - frames.astype(int))) <= 3
    assert read(tmp_path / "noise").shape == frames.shape
    redness = read(tmp_path / "overlay.mp4")[..., 0] - frames[..., 0].astype(int)
    assert redness[masks > 0].mean() > 30 > 5 > abs(redness[masks == 0].mean())
    assert (tmp_path / "masks" / "000059.png").exists()
    assert (tmp_path / "report.html").exists()
    assert len(summary["foreground_share"]) == summary["frames"] == 60


@pytest.mark.parametrize("options", [(), ("--paper",), ("--method", "svd"), ("--method", "pmoep")])
def test_a_saved_model_repeats_the_masks(rng, tmp_path, options):
    source = write_folder(tmp_path / "in", walk(rng, 12, (30, 40))[0])
    first = bgsub(source, tmp_path / "a", "--write", "masks,model", "--max-iter", 3, *options)
    again = bgsub(source, tmp_path / "b", "--write", "masks", "--model", tmp_path / "a/model.h5")
    assert (tmp_path / "b/masks/in11.png").exists()
    assert_array_equal(read(tmp_path / "a/masks"), read(tmp_path / "b/masks"))
    assert all(first[key] == again[key] for key in ("method", "tau", "mixtures"))


@pytest.mark.parametrize("wild", [(), (7, 3, 3), (7,)])
def test_a_float_stack_gets_backgrounds_that_its_scale_turns_back(rng, tmp_path, wild):
    frames, truth = walk(rng, 12)
    values = frames[..., 0] * 0.01 - 7
    spoilt = values.copy()
    if wild:
        spoilt[wild] = rng.uniform(-3e38, 0, spoilt[wild].shape)
    np.save(tmp_path / "in.npy", spoilt)
    scale = bgsub(tmp_path / "in.npy", tmp_path / "out", "--write", "background")["png_scale"]
    background = scale["offset"] + scale["gain"] * read(tmp_path / "out/background")
    assert abs(background - values)[~truth].mean() < 0.03


def test_the_camera_can_be_named_and_memory_that_mattered_is_recorded(rng, tmp_path):
    np.save(tmp_path / "in.npy", walk(rng, 12)[0])
    run = (tmp_path / "in.npy", tmp_path / "out", "--write", "masks,model", "--skip-existing")
    assert bgsub(*run, "--memory", "1M")["limited_by_memory"]
    assert not bgsub(*run)["limited_by_memory"]
    assert bgsub(*run, "--camera", "moving")["steadied"]
    saved = ("--write", "masks", "--model", tmp_path / "out/model.h5")
    assert bgsub(tmp_path / "in.npy", tmp_path / "again", *saved)["steadied"]
    assert f_measure(read(tmp_path / "again/masks") > 0, read(tmp_path / "out/masks") > 0) > 0.98


def test_bad_clips_are_refused_with_their_cause(rng, tmp_path):
    frames, _ = walk(rng, 12)
    (tmp_path / "text.mp4").write_text("not a video")
    causes = {
        write_folder(tmp_path / "one", frames[:1]): "single frame",
        write_folder(tmp_path / "mixed", [*frames, frames[0, 1:]]): "in12.png",
        tmp_path / "text.mp4": "cannot decode",
    }
    for source, cause in causes.items():
        assert cause in bgsub(source, tmp_path / "out", code=2)
        assert not (tmp_path / "out/summary.json").exists()


def test_a_video_that_ends_early_earns_a_warning(tmp_path):
    whole = (SAMPLE / "yard.mp4").read_bytes()
    (tmp_path / "cut.mp4").write_bytes(whole[: len(whole) * 3 // 4])
    summary = bgsub(tmp_path / "cut.mp4", tmp_path / "out", "--write", "masks")
    assert any("ends early" in warning for warning in summary["warnings"])
    assert len(read(tmp_path / "out/masks")) == summary["frames"] < 60


def test_memory_does_not_grow_with_the_length(rng, tmp_path):
    frames = yard(rng, 48, (40, 50))
    cross(frames, rng)
    peaks = []
    for repeats in (1, 1, 10):  # the first run loads the kernels
        np.save(tmp_path / "in.npy", np.tile(film(frames, rng), (repeats, 1, 1, 1)))
        tracemalloc.start()
        options = ("--write", "masks", "--window", 240, "--threads", 1)
        bgsub(tmp_path / "in.npy", tmp_path / "out", *options)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.2 * peaks[1]


def test_a_part_of_a_clip_and_of_its_picture(rng, tmp_path):
    frames = yard(rng, 24, (40, 50))
    write_png(tmp_path / "empty.png", film(frames[0], rng))
    write_png(tmp_path / "mask.png", np.indices((40, 50))[1] < 30)
    truth = cross(frames, rng)
    np.save(tmp_path / "in.npy", film(frames, rng))
    files = ("--mask", tmp_path / "mask.png", "--empty", tmp_path / "empty.png")
    out = tmp_path / "out"
    summary = bgsub(tmp_path / "in.npy", out, "--frames", "5:", "--write", "masks,objects", *files)
    assert min(path.name for path in (out / "masks").iterdir()) == "000005.png"
    masks = read(out / "masks") > 0
    truth[..., 30:] = False
    assert f_measure(masks, truth[5:]) > 0.9
    table = np.genfromtxt(out / "objects.csv", delimiter=",", names=True, dtype=None)
    assert_array_equal(np.bincount(table["frame"], table["area"], 24)[5:], masks.sum((1, 2)))
    assert summary["options"]["frames"] == "5:"

    write_png(tmp_path / "small.png", film(frames[0, :9], rng))
    for option, value, cause in [
        ("--frames", "30:40", "none of the clip's 24"),
        ("--frames", "9:3", "START:STOP"),
        ("--empty", tmp_path / "small.png", "small.png: the empty scene is 50 x 9"),
    ]:
        assert cause in bgsub(tmp_path / "in.npy", out, option, value, code=2)
