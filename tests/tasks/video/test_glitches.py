"""Frames that go wrong, and scenes that change, cost the other frames nothing."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from moepcli import subtract_background
from moepcli.tasks.video.api import Stack
from moepcli.tasks.video.clip import read_batches
from sample_data.clip.render import add_figure, film, yard
from tests.tasks.video.clips import BLUE, SHAPE, f_measure, walk

NO_GLITCHES = {"repeated": [], "blank": [], "corrupt": [], "unregistered": []}


def scenes_of(result):
    return [(window["start"], window["scene"]) for window in result.summary["windows"]]


@pytest.mark.parametrize(
    ("start", "stop", "value"), [(0, 4, 128), (9, 27, 0), (26, 30, 1e30), (12, 13, np.nan)]
)
def test_blank_frames_get_empty_masks_and_the_scene_as_background(rng, start, stop, value):
    frames, truth = walk(rng)
    scene, frames = np.median(frames, 0), frames.astype(np.float32)
    frames[start:stop], truth[start:stop] = value, False
    result = subtract_background(frames)
    assert f_measure(result.masks, truth) > 0.95
    assert abs(result.background[start] - scene).mean() < 3
    assert result.summary["glitches"] == NO_GLITCHES | {"blank": [[start, stop]]}
    assert result.summary["warnings"][0].startswith("blank")


def test_a_frozen_picture_leaves_no_ghost_and_keeps_its_mask(rng):
    frames, truth = walk(rng)
    shown = np.r_[:10, [10] * 14, 24:30]
    result = subtract_background(frames[shown], span=(2, None))
    assert f_measure(result.masks, truth[shown][2:]) > 0.95
    assert result.summary["glitches"] == NO_GLITCHES | {"repeated": [[11, 24]]}


# In the long clip, the fit never samples the frame.
@pytest.mark.parametrize(
    ("count", "damage"), [(20, "snow"), (20, "other picture"), (240, "lost rows")]
)
def test_a_corrupt_frame_is_listed_and_has_no_foreground(rng, count, damage):
    frames, truth = walk(rng, count, (48, 64))
    spoilt = {
        "snow": rng.integers(0, 256, frames[0].shape),
        "lost rows": np.where(np.arange(48)[:, None, None] > 20, 0, frames[13]),
        "other picture": film(yard(rng, 1, (48, 64))[0], rng),
    }
    frames[13], truth[13] = spoilt[damage], False
    result = subtract_background(frames)
    assert result.summary["glitches"] == NO_GLITCHES | {"corrupt": [[13, 14]]}
    assert f_measure(result.masks, truth) > 0.95


def test_a_large_object_in_one_frame_is_no_glitch(rng):
    frames = yard(rng, 16, SHAPE)
    frames[9, 10:, :50] = BLUE
    result = subtract_background(film(frames, rng))
    assert result.summary["glitches"] == NO_GLITCHES
    assert result.masks[9, 10:, :50].mean() > 0.95


@pytest.mark.parametrize("mixing", [np.full((3, 3), 0.27), np.diag([1.2, 1, 0.8])])
def test_a_new_mode_is_a_new_scene_that_still_knows_the_empty_one(rng, mixing):
    frames, time = yard(rng, 44, SHAPE), np.arange(44)
    truth = add_figure(frames, rng, 20 + 5 * np.maximum(time - 24, 0), 50, 34, BLUE)
    frames[20:] = frames[20:] @ mixing
    result = subtract_background(film(frames, rng))
    assert scenes_of(result) == [(0, 0), (20, 1)]
    assert f_measure(result.masks, truth) > 0.93


def test_a_scene_that_returns_after_a_cut_has_one_model(rng):
    (first, first_truth), (second, second_truth) = walk(rng), walk(rng, 16)
    frames = np.concatenate([first[:15], second, first[15:]])
    result = subtract_background(frames)
    assert scenes_of(result) == [(0, 0), (15, 1), (31, 0)]
    truth = np.concatenate([first_truth[:15], second_truth, first_truth[15:]])
    assert f_measure(result.masks, truth) > 0.95


def test_a_saved_model_passes_over_blank_frames_too(rng):
    frames, truth = walk(rng, 16)
    model = subtract_background(frames).model
    frames[:10], truth[:10] = 16, False
    result = subtract_background(frames, model=model)
    assert f_measure(result.masks, truth) > 0.95
    assert result.summary["glitches"]["blank"] == [[0, 10]]


def test_empty_masks_and_half_full_ones_are_remarked_on(rng):
    frames = yard(rng, 40, SHAPE)
    (warning,) = subtract_background(film(frames, rng)).summary["warnings"]
    assert warning.startswith("every mask is empty: nothing moves")
    for number in range(12, 24):
        frames[number, :, : 44 + number % 5] = np.multiply(BLUE, rng.uniform(0.7, 1.3))
    assert "foreground in frames 12 to 23" in str(subtract_background(film(frames, rng)).summary)


def test_batches_that_follow_one_another_share_a_reader():
    class Counting(Stack):
        readers = 0

        def read(self, indices):
            self.readers += 1
            return super().read(indices)

    clip, batches = Counting(np.arange(20).reshape(20, 1, 1, 1)), [[0, 7], [3, 9], [8], [10, 19]]
    for batch, frames in zip(batches, read_batches(clip, batches), strict=True):
        assert_array_equal(np.ravel(list(frames)), batch)
    assert clip.readers == 2
