"""A camera that pans, turns and zooms."""

import tracemalloc

import cv2
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from moepcli import subtract_background
from moepcli.options import SolverOptions
from moepcli.tasks.video.api import Stack
from moepcli.tasks.video.clip import ClipOptions
from moepcli.tasks.video.image.registration import Picture, displacement, shrunk_pose, warped
from moepcli.tasks.video.model import Wanted
from moepcli.tasks.video.pipeline import Subtraction, model_from_state
from sample_data.clip.render import add_figure, film, texture, yard
from tests.tasks.video.clips import RED, f_measure, walk

VIEW = (72, 96)


def aim(x, y, degrees=0.0, zoom=1.0):
    """The transform from the scene to a frame whose middle shows (x, y)."""
    move = cv2.getRotationMatrix2D((float(x), float(y)), degrees, zoom)
    move[:, 2] += np.array(VIEW[::-1]) / 2 - (x, y)
    return np.vstack([move, (0, 0, 1)])


def filmed(rng, aims, columns, shape):
    """Frames, true masks and empty frames of a figure at these columns of a larger scene."""
    scenes = yard(rng, len(aims), shape).astype(np.float32)
    empty = scenes.copy()
    masks = add_figure(scenes, rng, columns, shape[0] / 2 + 18, 34, RED).astype(np.float32)
    frames, masks, empty = (
        np.stack([cv2.warpPerspective(*pair, VIEW[::-1]) for pair in zip(stack, aims, strict=True)])
        for stack in (scenes, masks, empty)
    )
    return film(frames, rng), masks > 0.5, empty


def wandering(rng, count=30):
    time = np.linspace(0, 1, count)
    aims = [aim(70 + 24 * t, 60 + 5 * np.sin(6 * t), 4 * t, 1 + 0.15 * t) for t in time]
    return filmed(rng, aims, 125 - 90 * time, (120, 170))


@pytest.mark.parametrize("perspective", [0, 4e-4])
def test_pictures_are_registered_below_a_pixel_despite_an_object_and_the_light(rng, perspective):
    scene = (120 + 25 * texture(rng, (120, 160), 1.5)).astype(np.float32)
    pose = np.array([[1.02, 0.02, -4.3], [-0.02, 1.02, 2.6], [perspective, 0, 1]])
    other = 0.5 * warped(scene[None], np.linalg.inv(pose), scene.shape)[0]
    other[30:100, 20:90] = scene[35:105, 26:96]
    found = Picture(scene).follow(Picture(other), np.eye(3))
    assert displacement(np.linalg.solve(pose, found), scene.shape) < 0.3
    unrelated = Picture(np.ascontiguousarray(scene[::-1]))
    assert Picture(scene).locate(unrelated, np.eye(3)) is None


def test_a_pose_between_shrunk_pictures_moves_the_same_places():
    pose = aim(30, 20, 10, 1.2)
    small = shrunk_pose(pose, 3) @ (4, 7, 1)
    np.testing.assert_allclose(3 * small[:2] + 1, (pose @ (13, 22, 1))[:2])


def test_a_wandering_camera_is_followed_and_so_is_its_saved_model(rng):
    frames, truth, empty = wandering(rng)
    result = subtract_background(frames, threads=1)
    assert result.summary["steadied"] and not result.summary["warnings"]
    assert f_measure(result.masks, truth) > 0.93
    assert abs(result.background - empty).mean() < 2.5
    assert_array_equal(subtract_background(frames, threads=3).masks, result.masks)
    saved = model_from_state(result.model.to_state())
    assert f_measure(subtract_background(frames[20:], model=saved).masks, truth[20:]) > 0.93
    elsewhere = subtract_background(wandering(rng, 3)[0], model=saved)
    assert elsewhere.summary["glitches"]["unregistered"] == [[0, 3]]
    assert not elsewhere.masks.any()


def test_a_caption_is_background_and_a_blank_frame_gets_the_last_view(rng):
    frames, truth, empty = wandering(rng)
    frames[:, 3:11, 5:30] = 250
    frames[16], truth[16] = 0, False
    result = subtract_background(frames)
    masks = result.masks
    assert abs(result.background[16] - empty[15])[15:].mean() < 2.5
    assert masks[:, 3:11, 5:30].mean() < 0.02
    assert f_measure(masks, truth) > 0.93


def test_the_frames_that_cannot_be_registered_are_named(rng):
    frames, truth, _ = wandering(rng)
    frames[12:15] = film(90 + 40 * texture(rng, (3, *VIEW), (0, 6, 6))[..., None], rng)
    result = subtract_background(frames)
    assert "frames 12 to 14" in str(result.summary["warnings"])
    assert f_measure(result.masks[15:], truth[15:]) > 0.93


def test_a_long_pan_keeps_within_memory(rng):
    time = np.arange(60)
    aims = [aim(50 + 6 * t, 40) for t in time]
    frames, truth, _ = filmed(rng, aims, 6 * time + 95 - time * 9 % 90, (80, 460))
    given, options = ClipOptions(memory=48 << 20), SolverOptions(method="pmoep-mrf")
    subtract_background(frames[:6])  # loads the kernels
    tracemalloc.start()
    subtraction = Subtraction(Stack(frames), options, given=given)
    masks = list(subtraction.run(lambda name, pixels, split: split.mask, Wanted()))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < given.memory
    assert len(subtraction.summary()["windows"]) > 2
    assert f_measure(np.array(masks), truth) > 0.9


def test_the_user_can_overrule_the_choice(rng):
    assert not subtract_background(wandering(rng, 12)[0], camera="fixed").summary["steadied"]
    frames, truth = walk(rng, 12)
    result = subtract_background(frames, camera="moving")
    assert result.summary["steadied"]
    assert f_measure(result.masks, truth) > 0.93


def test_frames_without_detail_cannot_be_registered(rng):
    summary = subtract_background(rng.normal(100, 2, (12, 30, 40)), camera="moving").summary
    assert not summary["steadied"]
    assert "taken as fixed" in str(summary["warnings"])
