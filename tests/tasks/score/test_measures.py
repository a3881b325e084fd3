import doctest

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from moepcli import InputError, score
from moepcli.tasks.score import api, cubes


@pytest.fixture
def pair(rng):
    truth = 5 + rng.random((33, 12, 4)) * [1, 2, 5, 9]
    return truth + rng.normal(0, 0.2, truth.shape), truth


def plain_ssim(x, y, peak):
    values = []
    windows = (sliding_window_view(image, (7, 7)).reshape(-1, 49) for image in (x, y))
    for a, b in zip(*windows, strict=True):
        (var_a, cov), (_, var_b) = np.cov(a, b)
        c1, c2 = (0.01 * peak) ** 2, (0.03 * peak) ** 2
        light = (2 * a.mean() * b.mean() + c1) / (a.mean() ** 2 + b.mean() ** 2 + c1)
        values.append(light * (2 * cov + c2) / (var_a + var_b + c2))
    return np.nanmean(values)


@pytest.mark.parametrize("entries", [1, 1 << 21], ids=["in strips", "whole"])
def test_a_cubes_measures_follow_their_formulas(pair, entries, monkeypatch):
    monkeypatch.setattr(cubes, "_STRIP_ENTRIES", entries)
    monkeypatch.setattr(cubes, "_GROUP_ENTRIES", entries)
    x, y = pair
    y[15, 3] = np.nan
    found, peaks = score(x, y), np.nanmax(y, (0, 1)) - np.nanmin(y, (0, 1))
    squares = np.nanmean((x - y) ** 2, (0, 1))
    cosines = np.sum(x * y, 2) / np.linalg.norm(x, axis=2) / np.linalg.norm(y, axis=2)
    assert found.mpsnr == pytest.approx(np.mean(10 * np.log10(peaks**2 / squares)))
    assert found.band_ssim == pytest.approx(list(map(plain_ssim, x.T, y.T, peaks)))
    assert found.spectral_angle == pytest.approx(np.degrees(np.nanmean(np.arccos(cosines))))
    assert found.ergas == pytest.approx(100 * np.mean(squares / np.nanmean(y, (0, 1)) ** 2) ** 0.5)
    assert found.mae == pytest.approx(np.nanmean(np.abs(x - y)))
    assert not found.warnings


def test_units_change_nothing_unless_the_two_differ_in_them(pair):
    plain, scaled = score(*pair), score(*(1e4 * side for side in pair))
    for name in ("mpsnr", "ssim", "spectral_angle", "ergas"):
        assert getattr(scaled, name) == pytest.approx(getattr(plain, name))
    assert "check their units" in score(pair[0] * 255, pair[1]).warnings[0]


def test_what_cannot_be_scored_is_named(pair):
    x, y = pair
    y[..., 0], x[..., 1], x[0, 0, 2] = 3, y[..., 1], np.inf
    found = score(x, y)
    assert found.skipped_bands == [0]
    assert found.mpsnr == pytest.approx(found.band_psnr[2:].mean())
    assert ["lacks 1 values" in found.warnings[0], "1 of the bands" in found.warnings[1]] == [1, 1]
    assert score(y, y).mpsnr == np.inf


def test_a_mask_is_the_same_as_a_crop(pair):
    mask = np.zeros((33, 12))
    mask[4:20, 2:] = 7
    masked, cropped = score(*pair, mask=mask), score(*(side[4:20, 2:] for side in pair))
    assert (masked.mpsnr, masked.ssim) == pytest.approx((cropped.mpsnr, cropped.ssim))


def test_masks_are_scored_by_cdnets_labels():
    truth = np.uint8([[[255, 255, 255, 0, 50, 85, 170]], [[255, 0, 0, 0, 0, 0, 0]]])
    result = np.array([[[1, 1, 0, 0, 1, 1, 1]], [[0, 0, 0, 0, 0, 0, 0]]], bool)
    found = score(result, truth)
    assert (found.precision, found.recall, found.f_measure) == pytest.approx((2 / 3, 1 / 2, 4 / 7))
    assert (found.true_negatives, found.warnings) == (7, [])
    assert score(result * np.uint16(65535), truth) == found
    assert score(result, result.astype(float)).f_measure == 1
    assert np.isnan(score(result & False, truth).precision)
    assert "no CDnet label" in score(result, 3 * result, kind="masks").warnings[0]


def test_pictures_of_8_bits_have_a_peak_of_255(rng):
    truth = rng.integers(20, 200, (3, 9, 9, 3), np.uint8)
    found = score(truth - np.uint8([1, 2, 4])[:, None, None, None], truth)
    assert found.picture_psnr == pytest.approx(20 * np.log10(255 / np.array([1, 2, 4])))
    assert found.mae == pytest.approx(7 / 3)
    grey = score(truth[0, ..., 0], truth[1, ..., 0])
    assert grey.ssim == pytest.approx(plain_ssim(truth[0, ..., 0], truth[1, ..., 0], 255))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"result": np.ones((33, 12, 5))}, "is 33 x 12 x 5 but the truth is 33 x 12 x 4"),
        ({"result": np.full((33, 12, 4), np.nan)}, "has no value"),
        ({"truth": np.ones((33, 12, 4))}, "constant"),
        ({"truth": "text"}, "real numbers"),
        ({"peak": 0}, "peak"),
        ({"mask": np.ones((3, 3))}, "the mask is 3 x 3"),
    ],
)
def test_bad_calls_are_refused(pair, change, cause):
    with pytest.raises(InputError, match=cause):
        score(**{"result": pair[0], "truth": pair[1]} | change)


def test_the_examples_in_the_help_run():
    outcome = doctest.testmod(api)
    assert outcome.attempted and not outcome.failed


def test_ssim_survives_an_offset_far_above_the_range(rng):
    truth = rng.random((20, 20, 3))
    result = truth + rng.normal(0, 0.05, truth.shape)
    near, far = (score(result + offset, truth + offset).ssim for offset in (1e3, 1e9))
    assert far == pytest.approx(near, abs=1e-6)
