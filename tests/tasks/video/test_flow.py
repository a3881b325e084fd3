from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from moepcli.tasks.video.mrf.flow import Flow, stretches_around


def problem(rng, shape):
    bonds = rng.uniform(0, 1, (2, *shape)).astype(np.float32)
    bonds[0, :, -1] = bonds[1, -1] = 0
    return rng.normal(0, 1.5, shape).astype(np.float32), bonds


def smooth_everywhere(log_odds, bonds, sweeps):
    Flow(log_odds, bonds, stretches_around(np.ones(log_odds.shape, bool))).advance(sweeps)


@pytest.mark.parametrize("shape", [(3, 4), (4, 3), (2, 7)])
def test_the_sign_is_the_most_probable_labelling(rng, shape):
    labels = np.array(list(product((0, 1), repeat=np.prod(shape)))).reshape(-1, *shape)
    for _ in range(10):
        log_odds, bonds = problem(rng, shape)
        scores = (labels * log_odds).sum((1, 2))
        scores -= (abs(np.diff(labels, axis=2)) * bonds[0, :, :-1]).sum((1, 2))
        scores -= (abs(np.diff(labels, axis=1)) * bonds[1, :-1]).sum((1, 2))
        smooth_everywhere(log_odds, bonds, 200)
        assert_array_equal(log_odds > 0, labels[scores.argmax()])


@pytest.mark.parametrize("cols", [4, 31, 32, 33, 63, 64, 95])
def test_nothing_flows_out_of_the_picture(rng, cols):
    log_odds, bonds = problem(rng, (9, cols))
    before = log_odds.copy()
    smooth_everywhere(log_odds, bonds, 12)
    assert_allclose(log_odds.sum(), before.sum(), atol=1e-2)
    assert (log_odds != before).all()


def test_only_the_surroundings_of_candidates_are_smoothed(rng):
    log_odds, bonds = problem(rng, (60, 150))
    before, candidates = log_odds.copy(), np.zeros(log_odds.shape, bool)
    candidates[25:30, 73:80] = True
    Flow(log_odds, bonds, stretches_around(candidates)).advance(12)
    near = np.zeros_like(candidates)
    near[17:38, 64:96] = True
    assert_array_equal(log_odds[~near], -abs(before[~near]))
    assert_allclose(log_odds[near].sum(), before[near].sum(), atol=1e-2)
