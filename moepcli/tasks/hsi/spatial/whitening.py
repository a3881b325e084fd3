"""From spectra to images of coefficients with white noise, through the patch prior, and back."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.solver.factors import packed
from moepcli.solver.factors.projection import Projector
from moepcli.solver.factors.sweep import reweigh, row_blocks
from moepcli.tasks.hsi.spatial.prior import SpatialPrior
from moepcli.tasks.hsi.subspace.basis import FEW_BANDS
from moepcli.tasks.hsi.subspace.working import WorkingData

GAP_REACH = 2
_LEVELS = (0.05, 8.0)
_PASSES = 2
_PULL = 0.5  # of the first estimate on the second measurement, relative to a whole spectrum's


@dataclass(frozen=True)
class Whitening:
    """Turns coefficients so that a typical pixel's noise has unit variance in every direction.

    `strengths` are the signal's variances in those directions. `optimism` is the factor by which
    the posterior variance of reweighted least squares understates the error.
    """

    turn: Floats
    strengths: Floats
    optimism: float

    @classmethod
    def of(cls, basis: Floats, working: WorkingData) -> Self:
        whitened = basis / working.deviations[:, None]
        strengths, turn = np.linalg.eigh(whitened.T @ whitened)
        optimism = np.median(working.mean_weights * working.deviations**2)
        return cls(turn[:, ::-1].copy(), np.maximum(strengths[::-1], 1e-4), float(optimism))

    def images(self, coefficients: Floats, levels: Floats) -> Floats:
        """Whitened coefficients, without the shrinkage that the prior gave them at each level."""
        roots = np.sqrt(self.strengths, dtype=np.float32)
        gains = roots + levels[..., None] / (self.optimism * roots)
        return np.asarray(coefficients @ self.turn.astype(np.float32) * gains)

    def coefficients(self, images: Floats) -> Floats:
        return images @ (self.turn / np.sqrt(self.strengths)).T.astype(np.float32)

    def noise_levels(self, covariance: Floats) -> Floats:
        """Each pixel's noise variance in `images`, from its packed posterior covariance."""
        shares = (self.strengths / (1 + self.strengths)) ** 4  # in weak directions the prior rules
        expected = self.strengths * self.optimism + 1
        form = (self.turn * (shares * expected / shares.sum())) @ self.turn.T
        levels = packed.for_trace(packed.pack(form)[:, None])[:, 0].astype(np.float32) @ covariance
        return np.asarray(np.clip(levels, *_LEVELS))


@dataclass(frozen=True)
class SpatialStage:
    whitening: Whitening
    prior: SpatialPrior

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return cls(Whitening(**state["whitening"]), SpatialPrior.from_state(state["prior"]))

    @staticmethod
    def passes(bands: int) -> int:
        """With few bands each one counts, so outliers are judged again against the neighbours."""
        return _PASSES if bands <= FEW_BANDS else 1

    def denoise(
        self,
        projector: Projector,
        centered: Floats,
        coefficients: Floats,
        levels: Floats,
        seen: Mask,
        top: int,
    ) -> Floats:
        """Better rows x cols x rank coefficients for the centered cube that they came from."""
        levels = np.where(seen, levels, np.float32(1))
        images = self.whitening.images(coefficients, levels)
        for done in range(1, self.passes(centered.shape[2]) + 1):
            images = fill_gaps(images, seen)
            estimate = self.prior.denoise(images, levels, top)
            if done < self.passes(centered.shape[2]):
                images = self._remeasured(projector, centered, estimate, levels)
        return self.whitening.coefficients(_keep_anomalies(images, estimate, levels))

    def _remeasured(
        self, projector: Projector, centered: Floats, estimate: Floats, levels: Floats
    ) -> Floats:
        """The images again, with weights and with what a pixel lacks taken from `estimate`."""
        rank = estimate.shape[2]
        basis = self.whitening.coefficients(np.eye(rank, dtype=np.float32)) @ projector.basis
        products, variance = packed.outer(basis), np.sum(basis**2, 0, keepdims=True) / 2
        identity = packed.pack(np.eye(rank, dtype=np.float32))[:, None]
        data, images = centered.reshape(-1, centered.shape[2]), estimate.reshape(-1, rank).copy()
        pulls = self.whitening.optimism / levels.ravel() * _PULL
        for rows in row_blocks(data.shape):
            signal = images[rows] @ basis
            weights, weighted = reweigh(
                data[rows], signal, variance, projector.table, projector.growth
            )
            steps = basis @ (weighted - weights * signal).T
            packed.solve(products @ weights.T + identity * pulls[rows], steps, invert=False)
            images[rows] += (1 + _PULL) * steps.T
        return images.reshape(estimate.shape)


def fill_gaps(images: Floats, seen: Mask) -> Floats:
    """Give each unseen pixel within GAP_REACH of a seen one the mean of its neighbours."""
    for _ in range(GAP_REACH):
        if seen.all():
            break
        counts = _box_sums(seen[..., None].astype(np.float32))
        means = _box_sums(images * seen[..., None]) / np.maximum(counts, 1)
        images, seen = np.where(seen[..., None], images, means), counts[..., 0] > 0
    return images


def _box_sums(values: Floats) -> Floats:
    padded = np.pad(values, ((1, 1), (1, 1), (0, 0)))
    down = padded[:-2] + padded[1:-1] + padded[2:]
    return down[:, :-2] + down[:, 1:-1] + down[:, 2:]


def _keep_anomalies(images: Floats, estimate: Floats, levels: Floats) -> Floats:
    """Give back to a pixel what was taken from it, if that was far more than noise."""
    taken, rank = images - estimate, images.shape[2]
    excess = np.einsum("ijk,ijk->ij", taken, taken) / levels
    usual = np.float32(rank + 4 * np.sqrt(2 * rank) + 4)
    return np.asarray(estimate + taken * np.clip(2 * (excess / usual - 1), 0, 1)[..., None])
