import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from moepcli import InputError, subtract_background
from moepcli.options import COMPARATORS, SolverOptions
from moepcli.tasks.video import budget
from moepcli.tasks.video.api import Stack
from moepcli.tasks.video.clip import ClipOptions
from moepcli.tasks.video.model import Wanted
from moepcli.tasks.video.pipeline import Subtraction
from sample_data.clip.render import add_figure, film, yard
from tests.tasks.video.clips import BLUE, RED, SHAPE, cross, f_measure, walk

MRF = SolverOptions(method="pmoep-mrf")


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
    monkeypatch.setattr(budget, "reduction", lambda *_: 3)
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


@pytest.mark.parametrize("megabytes", [1, 5, 20, 60, 200])
def test_threads_change_only_how_many_runs_are_held(megabytes):
    plans = [budget.Budget.plan((240, 320, 3), 48, megabytes << 20, n, False) for n in (1, 2, 16)]
    assert len({(plan.factor, plan.run, plan.is_limited) for plan in plans}) == 1
    assert plans[-1].needed <= max(megabytes << 20, plans[0].needed)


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
        (np.zeros((5, 8, 8)), {"camera": "pan"}, "auto, fixed, moving"),
        (np.zeros((5, 8, 8)), {"span": (7, 9)}, "none of the clip's 5"),
        (np.zeros((5, 8, 8)), {"empty": np.zeros((8, 9))}, "empty scene"),
    ],
)
def test_what_cannot_be_used_is_refused_with_its_cause(frames, settings, cause):
    with pytest.raises(InputError, match=cause):
        subtract_background(frames, **settings)


def test_the_reported_mixture_is_the_one_that_labels(rng):
    frames = yard(rng, 20, (90, 120))
    empty = frames.copy()
    truth = cross(frames, rng, shadow=0.6)
    result = subtract_background(film(frames, rng))
    count, (mixture,) = result.summary["K_final"], result.summary["mixtures"]
    shadows = (frames != empty).any(3) & ~truth
    assert np.mean(result.components[shadows] == count - 1) > 0.8
    shares = np.bincount(result.components.ravel())[1:] / truth.size
    assert_allclose(mixture["pi"][-2:], shares[-2:], atol=0.01)
    assert result.summary["iterations"] == len(result.summary["objective"])
    assert not subtract_background(film(frames, rng), max_iter=1).summary["converged"]


def test_lambda_prunes_the_components_that_label(rng):
    frames = walk(rng, 12)[0] + 2 * rng.standard_t(2, (12, *SHAPE, 1)).clip(-15, 15)
    many, few = (subtract_background(frames, penalty=penalty) for penalty in (0, 0.3))
    assert many.components.max() > few.components.max() == few.summary["K_final"] == 3


def test_what_is_outside_the_mask_has_no_effect(rng):
    frames, truth = walk(rng, 16)
    region = np.indices(SHAPE)[1] < 50
    spoilt = np.where(region[..., None], frames, rng.integers(0, 256, frames.shape, np.uint8))
    plain, result = (subtract_background(clip, mask=region) for clip in (frames, spoilt))
    assert_array_equal(result.masks, plain.masks)
    assert f_measure(result.masks, truth & region) > 0.95
    assert_array_equal(result.components[0] > 0, region)
    assert not result.noise[:, ~region].any()


def test_an_empty_picture_reveals_what_never_moves(rng):
    frames = yard(rng, 16, SHAPE)
    empty = film(0.8 * frames[0], rng)
    truth = add_figure(frames, rng, np.full(16, 30), 50, 34, BLUE)
    frames = film(frames, rng)
    assert not subtract_background(frames).masks.any()
    assert f_measure(subtract_background(frames, empty=empty).masks, truth) > 0.95
    assert "--empty is far" in str(
        subtract_background(frames, empty=empty // 9).summary["warnings"]
    )


def test_objects_keep_their_numbers_and_frames_theirs(rng):
    frames = yard(rng, 24, SHAPE)
    for index, frame in enumerate(frames):
        frame[5:15, 3 * index : 3 * index + 10] = RED
        frame[40:52, 72 - 3 * index : 80 - 3 * index] = BLUE
    result = subtract_background(film(frames, rng), span=(4, 20))
    assert len(result.masks) == result.summary["frames"] == 16
    rows = result.objects
    assert rows["frame"].tolist() == np.repeat(np.arange(4, 20), 2).tolist()
    upper = rows[rows["y"] < 20]
    assert len(set(upper["object"])) == 1 and len(set(rows["object"])) == 2
    assert_allclose(upper["centroid_x"], 3 * upper["frame"] + 4.5, atol=0.5)
    assert_allclose(upper["area"], upper["width"] * upper["height"], rtol=0.2)


def test_a_budget_of_memory_is_kept(rng):
    frames, truth = walk(rng, 24, (180, 240))
    peaks, most = [], 36 << 20
    for memory in (None, most):
        tracemalloc.start()
        subtraction = Subtraction(Stack(frames), MRF, given=ClipOptions(memory=memory))
        masks = list(subtraction.run(lambda name, pixels, split: split.mask, Wanted()))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[0] > most > peaks[1]
    assert f_measure(np.array(masks), truth) > 0.93
    assert "within --memory" in str(subtraction.summary()["warnings"])


def test_a_doubtful_split_earns_a_warning(rng):
    frames, _ = walk(rng, 20)
    assert not subtract_background(frames).summary["warnings"]
    panning = np.stack([np.roll(frame, 3 * index, 1) for index, frame in enumerate(frames)])
    assert "camera" in str(subtract_background(panning, camera="fixed").summary["warnings"])


def test_the_published_model_says_what_differs(rng):
    summary = subtract_background(walk(rng, 12, (30, 40))[0], paper=True, max_iter=2).summary
    assert "tiles" in summary["departures"][0]
    assert "departures" in summary["warnings"][0]
