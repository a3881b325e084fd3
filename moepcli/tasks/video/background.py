"""The default model of a clip, applied to frames."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from moepcli.arrays import Array, Floats
from moepcli.tasks.video.evidence import BRIGHTER, DARKER, SLOPE, Evidence
from moepcli.tasks.video.field import cut
from moepcli.tasks.video.scene.lighting import gain_between, sketch
from moepcli.tasks.video.scene.model import Scene, Verdict, probes

_PRIOR = -0.5  # log-odds of foreground
_SHADOW_ODDS = 0.02
_LEAST_VARIANCE = 9.0
_REACH = 4.0  # deviations; a pixel further from the background has no say in its coefficients
_STEPS = 4
_PROBES_FOR_START = 500


@dataclass(frozen=True, kw_only=True)
class Background(Scene):
    """`views` holds the coefficients of the sampled frames: the lights that the scene has had."""

    kind = "background"

    views: Floats
    evidence: Evidence

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        evidence = Evidence(**state["evidence"])
        return cls(**cls.shared_fields(state), views=state["views"], evidence=evidence)

    def judge(self, frames: Floats) -> Verdict:
        backgrounds = self.compose(self._coefficients(frames[:, 0]))
        missing = np.isnan(frames[:, 0])
        if gaps := missing.any():
            frames = np.where(missing[:, None], backgrounds, frames)
        log_odds = np.stack(
            [
                self.evidence.log_odds(frame, background, _PRIOR, _SHADOW_ODDS)
                for frame, background in zip(frames, backgrounds, strict=True)
            ]
        )
        if gaps:
            log_odds[missing] = 0
        if self.coupling:
            spread = self.evidence.spread[SLOPE]
            cut.smooth(log_odds, frames, backgrounds, spread, self.coupling, in_time=True)
        return Verdict(backgrounds, log_odds)

    @cached_property
    def _probed(self) -> tuple[Array, Floats, Floats]:
        """Some pixels, their deviations, and the luma of the basis there in those deviations."""
        spread = self.evidence.spread.reshape(4, -1)
        where = probes(spread.shape[1])
        deviation = np.sqrt((spread[BRIGHTER, where] + spread[DARKER, where]) / 2 + _LEAST_VARIANCE)
        return where, deviation, self.basis[:, 0].reshape(len(self.basis), -1)[:, where] / deviation

    def _coefficients(self, lumas: Floats) -> Floats:
        """Start from the nearest light seen, so that a large object is not taken for a new one."""
        where, deviation, basis = self._probed
        values = lumas.reshape(len(lumas), -1)[:, where] / deviation
        few = np.s_[..., :: -(-len(where) // _PROBES_FOR_START)]
        misfits = np.fmin(np.square(values[few][:, None] - self.views @ basis[few]), _REACH**2)
        found, explained = self._refined(values, self.views[misfits.sum(2).argmin(1)])
        for index in np.flatnonzero(explained < 0.6):
            start = found[index, None]
            expected = self.compose(start)[0, 0]
            seen = np.where(np.isnan(lumas[index]), expected, lumas[index])
            gain = gain_between(sketch(seen), sketch(expected))
            relit, share = self._refined(values[index, None], gain * start)
            if share[0] > explained[index]:
                found[index] = relit[0]
        return found

    def _refined(self, values: Floats, start: Floats) -> tuple[Floats, Floats]:
        """Tukey's regression, held near `start`, and the mean weight that the pixels end with."""
        basis = self._probed[2]
        # The views are orthonormal, so this prior is about as wide as all of them together.
        prior = len(self.views) * np.eye(len(basis))
        found = start.copy()
        for _ in range(_STEPS):
            residuals = np.nan_to_num(values - found @ basis, nan=_REACH, copy=False)
            weights = np.square(np.maximum(1 - np.square(residuals / _REACH), 0))
            grams = (basis * weights[:, None]).astype(np.float64) @ basis.T + prior
            pull = (weights * residuals) @ basis.T + (start - found) @ prior
            found += np.linalg.solve(grams, pull[..., None])[..., 0]
        return found, weights.mean(1)
