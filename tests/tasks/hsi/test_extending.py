"""A toy effect and a toy likelihood, added in just the way that docs/architecture.md gives."""

from dataclasses import dataclass

import numpy as np

from benchmarks.scenes import SIGMA, add_noise
from moepcli import denoise_hsi
from moepcli.tasks.hsi.effects import finders
from moepcli.tasks.hsi.effects.effect import Effect
from moepcli.tasks.hsi.model import CubeModel
from moepcli.tasks.hsi.noise import kinds as likelihoods
from moepcli.tasks.hsi.noise.likelihood import Likelihood
from tests.tasks.hsi.cubes import CLEAN, kinds

PLACES = np.arange(max(CLEAN.shape))
LEFT = (PLACES < 26) - 0.5


@dataclass(frozen=True)
class TwoAmplifiers(Effect):
    jumps: np.ndarray

    def remove(self, data, rows, cols):
        data -= LEFT[: CLEAN.shape[1]][cols, None] * self.jumps

    def variance(self, model, signal_deviations):
        return self.jumps**2 / 4

    def facts(self):
        return {"kind": "two amplifiers"}


def find_two_amplifiers(evidence):
    seam = evidence.scene.read(PLACES[: CLEAN.shape[0]], PLACES[25:27])
    return [TwoAmplifiers(np.median(seam[:, 0] - seam[:, 1], 0))]


def test_an_effect_is_a_class_and_a_finder(monkeypatch):
    monkeypatch.setattr(finders, "BEFORE_FIT", [find_two_amplifiers])
    result = denoise_hsi(add_noise(CLEAN, "white") + 0.3 * LEFT[:52, None])
    assert "two amplifiers" in kinds(result)
    assert np.abs(result.restored - CLEAN).mean() < SIGMA / 2


@dataclass(frozen=True)
class Fractions(Likelihood):
    kind = "toy fractions"

    @classmethod
    def propose(cls, current, residuals):
        return cls(current.mixtures, current.growth)

    def constrain_in_place(self, restored):
        np.clip(restored, 0.3, 0.6, out=restored)

    def describe(self, signal_deviations):
        return [{"kind": "fractions"}]


def test_a_likelihood_is_a_class_and_a_line_in_the_register(monkeypatch):
    monkeypatch.setattr(likelihoods, "LIKELIHOODS", [Fractions])
    noisy = add_noise(CLEAN.clip(0.3, 0.6), "white")
    first = denoise_hsi(noisy)
    again = denoise_hsi(noisy, model=CubeModel.from_state(first.model.to_state()))
    for result in (first, again):
        assert "fractions" in kinds(result)
        assert 0.299 < result.restored.min() < result.restored.max() < 0.601
