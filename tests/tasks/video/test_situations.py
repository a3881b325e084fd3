"""What cameras really see, each on a clip made for it, with no setting changed."""

import numpy as np
import pytest

from moepcli import subtract_background
from moepcli.tasks.video import budget
from moepcli.tasks.video.pipeline import model_from_state
from sample_data.clip.render import add_figure, add_hedge, add_water, film, texture, yard
from tests.tasks.video.clips import BLUE, SHAPE, cross, f_measure, walk


def masks_of(frames, rng, noise=2.0, **settings):
    return subtract_background(film(frames, rng, noise), **settings).masks


@pytest.mark.parametrize("sway", [0, 1])
@pytest.mark.parametrize("order", [1, -1])
def test_someone_who_stands_for_most_of_the_clip_is_foreground(rng, sway, order):
    frames, time = yard(rng, 60, SHAPE), np.arange(60)
    empty = frames[0].copy()
    columns = 20 + sway * np.sin(time) + 4 * np.maximum(time - 40, 0)
    truth = add_figure(frames, rng, columns, 50, 34, BLUE)
    result = subtract_background(film(frames, rng)[::order])
    assert f_measure(result.masks, truth[::order]) > 0.95
    assert abs(result.background - empty)[:, truth[0]].mean() < 3


@pytest.mark.parametrize("light", ["switch", "lamp", "dawn", "flicker", "flash"])
def test_a_change_of_light_is_not_foreground(rng, light):
    frames, time = yard(rng, 80, SHAPE), np.arange(80)[:, None, None]
    truth = cross(frames, rng, laps=2)
    pool = np.exp(-np.square(np.indices(SHAPE) - 15).sum(0) / 900)
    gains = {
        "switch": np.where(time < 45, 0.25, 1.0),
        "lamp": 0.6 + 0.7 * pool * (time >= 45),
        "dawn": 0.3 + time / 90,
        "flicker": rng.uniform(0.7, 1.2, time.shape),
        "flash": np.where(np.isin(time, (30, 31)), 1.3, 0.7),
    }
    assert f_measure(masks_of(frames * gains[light][..., None], rng), truth) > 0.93


@pytest.mark.parametrize("add", [add_hedge, add_water])
@pytest.mark.parametrize("channels", [slice(None), 1])
def test_leaves_and_water_are_background(rng, add, channels):
    frames = yard(rng, 40, SHAPE)
    add(frames, rng, slice(0, 35))
    assert masks_of(frames[..., channels], rng).mean() < 1e-3
    truth = cross(frames, rng)
    assert f_measure(masks_of(frames[..., channels], rng), truth) > 0.85


@pytest.mark.parametrize("channels", [slice(None), 1])
def test_shadows_are_background(rng, channels):
    frames = yard(rng, 40, (120, 160))
    empty = frames.copy()
    truth = cross(frames, rng, shadow=0.7)
    shadows = (frames != empty).any(3) & ~truth
    masks = masks_of(frames[..., channels], rng)
    assert masks[shadows].mean() < 0.05
    assert masks[truth].mean() > 0.95


@pytest.mark.parametrize("pattern", [0, 15])
@pytest.mark.parametrize("level", [40, 200])
def test_an_object_that_fills_most_of_the_frame_is_not_a_change_of_light(rng, pattern, level):
    frames, truth = yard(rng, 50, SHAPE), np.zeros((50, *SHAPE), bool)
    cloth = level + pattern * texture(rng, SHAPE, 2)
    for index in range(15, 35):
        truth[index, :, : min(20 * (index - 14), 70 + index % 3)] = True
        frames[index, truth[index]] = np.roll(cloth, index, 1)[truth[index], None]
    assert f_measure(masks_of(frames, rng), truth) > 0.97


@pytest.mark.parametrize("count", [5, 20])
def test_a_short_clip_is_enough(rng, count):
    frames, truth = walk(rng, count)
    result = subtract_background(frames)
    assert f_measure(result.masks, truth) > 0.95
    assert bool(result.summary["warnings"]) == (count == 5)


@pytest.mark.parametrize("noise", [0, 2, 20])
@pytest.mark.parametrize("contrast", [0, 1])
def test_a_clip_in_which_nothing_moves_has_empty_masks(rng, noise, contrast):
    frames = 100 + contrast * (yard(rng, 20, SHAPE) - 100)
    assert not subtract_background(film(frames, rng, noise)).masks.any()


def test_impulses_are_not_objects_unless_the_field_is_off(rng):
    frames, truth = walk(rng)
    frames[rng.random(truth.shape) < 0.02] = 255
    assert f_measure(subtract_background(frames).masks, truth) > 0.95
    assert f_measure(subtract_background(frames, method="pmoep").masks, truth) < 0.9


def test_moved_furniture_joins_the_background_of_later_windows(rng):
    frames = yard(rng, 120, SHAPE)
    frames[:50, 2:14, 10:30] = frames[50:, 2:14, 50:70] = BLUE
    truth = cross(frames, rng, laps=6)
    result = subtract_background(film(frames, rng), window=40)
    assert [window["start"] for window in result.summary["windows"]] == [0, 40, 80]
    for part in (slice(0, 40), slice(80, 120)):
        assert f_measure(result.masks[part], truth[part]) > 0.95


def test_someone_who_sits_through_a_whole_window_stays_foreground(rng):
    frames, time = yard(rng, 80, SHAPE), np.arange(80)
    truth = add_figure(frames, rng, np.where(time < 40, -50, 30 + np.sin(time)), 50, 34, BLUE)
    assert f_measure(masks_of(frames, rng, window=40), truth) > 0.9


@pytest.mark.parametrize("contrast", [0.5, 0.1])
def test_fog_does_not_hide_an_object(rng, contrast):
    frames = yard(rng, 30, SHAPE)
    truth = cross(frames, rng)
    assert f_measure(masks_of(200 + contrast * (frames - 200), rng, 0.5), truth) > 0.95


def test_the_width_of_the_foreground_and_tau_follow_the_objects(rng):
    summaries = []
    for step, size in ((25, 6), (80, 24)):
        frames, truth = yard(rng, 24, (120, 160))[..., 0], np.zeros((24, 120, 160), bool)
        for index in range(24):
            truth[index, 20 : 20 + size, 6 * index : 6 * index + size] = True
        result = subtract_background(film(frames + step * truth, rng))
        assert f_measure(result.masks, truth) > 0.85
        mixture = result.model.fitted.mixtures.scaled(1 / result.model.levels.gain)
        assert mixture.deviations[0, -1] == pytest.approx(step, rel=0.25)
        summaries.append(result.summary)
    assert summaries[0]["tau"] < summaries[1]["tau"] / 2


def test_smooth_leaves_that_cover_the_scene_most_of_the_time_are_foreground(rng):
    frames = yard(rng, 48, SHAPE)
    truth = texture(rng, (48, *SHAPE), (0.5, 10, 10)) > -0.3
    leaves = (60 + 8 * texture(rng, truth.shape, (0, 6, 6)))[..., None] * (0.7, 1, 0.5)
    frames[truth] = leaves[truth]
    assert f_measure(masks_of(frames, rng), truth) > 0.95


def test_a_window_knows_the_empty_scene_from_later_ones(rng):
    frames, time = yard(rng, 90, SHAPE), np.arange(90)
    truth = add_figure(frames, rng, np.where(time < 32, 30 + np.sin(time), -50), 50, 34, BLUE)
    assert f_measure(masks_of(frames, rng, window=30), truth) > 0.9


def test_furniture_rejoins_the_background_within_its_window(rng):
    frames = yard(rng, 60, SHAPE)
    frames[20:, 2:14, 50:70] = BLUE
    truth = cross(frames, rng, laps=3)
    assert f_measure(masks_of(frames, rng, window=60), truth) > 0.95
    assert masks_of(frames, rng)[20:, 3:13, 51:69].all()  # 40 frames are no long rest by default


def test_a_small_animal_beside_a_person_in_large_frames_is_found(rng, monkeypatch):
    monkeypatch.setattr(budget, "reduction", lambda *_: 4)
    frames = yard(rng, 16, (160, 240))
    cross(frames, rng)
    animal = np.zeros(frames.shape[:3], bool)
    for index in range(16):
        animal[index, 14:22, 14 * index + 6 : 14 * index + 14] = True
    frames[animal] = (70, 60, 50)
    assert f_measure(masks_of(frames, rng)[:, :32], animal[:, :32]) > 0.9


def test_a_change_of_light_is_followed_where_black_is_not_zero(rng):
    frames = yard(rng, 48, SHAPE)
    truth = cross(frames, rng, laps=2)
    frames[:28] *= 0.25
    assert f_measure(masks_of(frames / 2 + 64, rng, 0.5), truth) > 0.93


def shaken(rng, *stacks):
    corners = rng.integers(0, 7, (len(stacks[0]), 2))
    return [
        np.stack([one[y : y + 54, x : x + 74] for one, (y, x) in zip(stack, corners, strict=True)])
        for stack in stacks
    ]


@pytest.mark.parametrize("window", [15, 1000])
def test_a_shaking_camera_is_followed_and_so_is_its_saved_model(rng, window):
    frames = yard(rng, 30, SHAPE)
    empty = frames.copy()
    frames, truth, empty = shaken(rng, frames, cross(frames, rng, laps=2), empty)
    frames = film(frames, rng)
    result = subtract_background(frames, window=window)
    assert result.summary["steadied"]
    assert f_measure(result.masks, truth) > 0.95
    assert abs(result.background - empty).mean() < 2
    assert np.array_equal(result.components[-8:] == result.summary["K_final"], result.masks[-8:])
    assert f_measure(subtract_background(frames, empty=empty[2]).masks, truth) > 0.95
    saved = model_from_state(result.model.to_state())
    assert f_measure(subtract_background(frames[:8], model=saved).masks, truth[:8]) > 0.95


def test_a_large_patterned_object_on_a_plain_wall_is_not_taken_for_a_shake(rng):
    frames, cloth = np.full((20, *SHAPE), 100.0), 160 + 30 * texture(rng, (30, 36), 1)
    for frame, (y, x) in zip(frames, rng.integers(15, 20, (20, 2)), strict=True):
        frame[y : y + 30, x : x + 36] = cloth
    assert not subtract_background(film(frames, rng)).summary["steadied"]


def test_a_hard_shadow_as_large_as_its_figure_is_background(rng):
    frames = yard(rng, 30, (120, 160))
    truth = cross(frames.copy(), rng)
    shadows = np.roll(truth, (8, 20), (1, 2)) & ~truth
    frames[shadows] *= 0.45
    cross(frames, rng)
    assert f_measure(masks_of(frames, rng), truth) > 0.93


def test_a_change_of_exposure_is_followed_on_open_water(rng):
    frames = yard(rng, 30, SHAPE)
    add_water(frames, rng, slice(None))
    truth = cross(frames, rng)
    frames[-3:] *= 1.5
    assert f_measure(masks_of(frames, rng), truth) > 0.9


def test_a_deep_shadow_on_plain_ground_is_told_by_its_shape(rng):
    frames = np.full((20, 90, 120, 3), 150.0)
    frames[:, :25] = yard(rng, 20, (25, 120))
    truth = add_figure(frames, rng, np.linspace(5, 90, 20), 70, 50, BLUE, shadow=0.3)
    shadows = (frames[..., 0] == 45) & ~truth
    result = subtract_background(film(frames, rng))
    assert result.masks[shadows].mean() < 0.25
    assert np.mean(result.components[shadows] == result.summary["K_final"] - 1) > 0.7
    assert result.masks[truth].mean() > 0.95


def test_patches_of_sun_that_come_and_go_are_background(rng):
    frames = yard(rng, 40, (90, 120))
    down, across = np.indices((90, 120))
    for frame, (y, x) in zip(frames[::2], rng.uniform(10, (80, 110), (20, 2)), strict=True):
        frame *= 1 + 0.3 * np.exp(-(np.square(down - y) + np.square(across - x)) / 200)[..., None]
    truth = add_figure(frames, rng, np.linspace(0, 120, 40), 60, 20, BLUE)
    assert f_measure(masks_of(frames, rng), truth) > 0.85
