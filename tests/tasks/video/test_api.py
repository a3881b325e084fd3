import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from moepcli import InputError, subtract_background
from moepcli.options import COMPARATORS
from moepcli.tasks.video import levels
from sample_data.clip.render import film, yard
from tests.tasks.video.clips import SHAPE, cross, f_measure, walk


def test_the_outputs_agree_with_each_other(rng):
    frames, truth = walk(rng)
    result = subtract_background(frames)
    summary = result.summary
    assert f_measure(result.masks, truth) > 0.97
    assert_allclose(result.background + result.noise, frames, atol=1e-3)
    assert_array_equal(result.components == summary["K_final"], result.masks)
    assert result.components.min() == 1
    assert_allclose(summary["foreground_share"], result.masks.mean((1, 2)), atol=1e-6)
    assert summary["lambda"] in [step["lambda"] for step in summary["bic_path"]]


@pytest.mark.parametrize(
    ("dtype", "gain", "offset"),
    [
        (np.uint16, 257, 0),
        (">u2", 4, 30000),
        (np.int16, 10, -2000),
        (np.float16, 1 / 255, 0),
        (np.float32, 1e-20, 0),
        (np.float64, 1e60, 0),
        (np.float64, 1e-3, 1e6),
    ],
)
def test_units_do_not_matter(rng, dtype, gain, offset):
    frames, truth = walk(rng, 20)
    result = subtract_background((frames.astype(float) * gain + offset).astype(dtype))
    assert f_measure(result.masks, truth) > 0.95
    assert 1.5 < np.std(result.noise[~truth].astype(float) / gain) < 2.5


def test_mixtures_are_in_the_units_of_the_input(rng):
    frames = walk(rng, 20)[0].astype(np.float32)
    small, large = (subtract_background(frames * gain).summary["mixtures"][0] for gain in (1, 64))
    assert_allclose(large["eta"], small["eta"] / 64 ** np.array(small["p"]), rtol=1e-3)


def test_missing_pixels_are_filled_and_are_never_foreground(rng):
    frames, truth = walk(rng)
    missing = rng.random(truth.shape) < 0.1
    missing[:, :5, :5] = missing[7] = True
    result = subtract_background(np.ma.array(frames, mask=np.stack([missing] * 3, -1)))
    assert np.isfinite(result.background).all()
    assert not result.masks[missing].any()
    assert_array_equal(result.components == 0, missing)
    assert f_measure(result.masks, truth & ~missing) > 0.95


@pytest.mark.parametrize("paper", [False, True])
def test_large_frames_are_modelled_small_but_come_back_sharp(rng, monkeypatch, paper):
    monkeypatch.setattr(levels, "_MOST_PIXELS", 3000)
    frames = yard(rng, 20, (121, 163))
    empty, truth = frames[0].copy(), cross(frames, rng)
    result = subtract_background(film(frames, rng), paper=paper, max_iter=3)
    assert result.summary["reduction"] == 3
    assert f_measure(result.masks, truth) > (0.7 if paper else 0.9)
    assert np.median(abs(result.background - empty)) < 1.5


def test_threads_do_not_change_the_result(rng):
    frames, _ = walk(rng)
    one, three = (subtract_background(frames, threads=count) for count in (1, 3))
    assert_array_equal(one.masks, three.masks)
    assert_array_equal(one.background, three.background)


def test_a_model_serves_new_footage_under_a_new_light(rng):
    frames = yard(rng, 40, SHAPE)
    model = subtract_background(film(frames[:20], rng)).model
    truth = cross(frames[20:], rng)
    result = subtract_background(film(0.6 * frames[20:], rng), model=model)
    assert f_measure(result.masks, truth) > 0.95
    with pytest.raises(InputError, match="80 x 60 in colour, and these are 80 x 60 in grey"):
        subtract_background(frames[..., 0], model=model)


@pytest.mark.parametrize(
    "settings",
    [{"method": name} for name in ("pmoep", "pmog", *COMPARATORS)]
    + [{"paper": True}, {"paper": True, "method": "pmoep"}, {"solver": "alm"}],
    ids=str,
)
def test_every_method_finds_a_plain_figure(rng, settings):
    frames, truth = walk(rng, 20, (30, 40))
    result = subtract_background(frames, rank=1, max_iter=5, **settings)
    assert result.summary["method"] == settings.get("method", "pmoep-mrf")
    assert f_measure(result.masks, truth) > 0.7


@pytest.mark.parametrize(
    ("frames", "settings", "cause"),
    [
        (np.zeros((1, 8, 8)), {}, "single frame"),
        (np.zeros((0, 8, 8)), {}, "no frame"),
        (np.zeros((8, 8)), {}, "frames x rows x cols"),
        (np.zeros((5, 8, 8, 2)), {}, "1 or 3 channels"),
        (np.zeros((8, 8, 3)), {}, "too small"),
        (np.zeros((5, 8, 8), complex), {}, "real numbers"),
        ([np.zeros((8, 8)), np.zeros((8, 9))], {}, "differ in size"),
        (np.full((5, 8, 8), np.nan), {}, "missing"),
        (np.zeros((5, 8, 8)), {"rank": 5}, "too high for 5 frames"),
        (np.zeros((5, 8, 8)), {"window": 0}, "window"),
    ],
)
def test_what_cannot_be_used_is_refused_with_its_cause(frames, settings, cause):
    with pytest.raises(InputError, match=cause):
        subtract_background(frames, **settings)
