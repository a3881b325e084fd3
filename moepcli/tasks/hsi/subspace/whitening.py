"""From spectra to images of coefficients with white noise, through the spatial prior, and back."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.solver.factors import packed
from moepcli.solver.factors.sweep import row_blocks
from moepcli.storage import stored
from moepcli.tasks.hsi.block import Block
from moepcli.tasks.hsi.noise.local_scale import box_sums
from moepcli.tasks.hsi.settings import SETTINGS
from moepcli.tasks.hsi.spatial.prior import ImagePrior
from moepcli.tasks.hsi.subspace.projection import PixelProjector, rarity_of

GAP_REACH = 2
_PULL = 0.5  # of the first estimate on the second measurement, relative to a whole spectrum's


@dataclass(frozen=True)
class Measurement:
    """Each pixel's rows x cols x rank coefficients, from its own spectrum alone.

    `levels` is its noise variance over a usual pixel's, and `assumed` the one by which the
    coefficients' prior shrank them. `misfit` is as in `Weighing`.
    """

    coefficients: Floats
    assumed: Floats
    levels: Floats
    misfit: Floats


@dataclass(frozen=True)
class Whitening:
    """Turns coefficients so that a usual pixel's noise has unit variance in every direction.

    `strengths` are the signal's variances in those directions. `optimism` is the factor by which
    the posterior variance of reweighted least squares understates the error.
    """

    turn: Floats = stored("turn")
    strengths: Floats = stored("strengths")
    optimism: float = stored("optimism")

    @classmethod
    def of(cls, whitened_basis: Floats, optimism: float) -> Self:
        strengths, turn = np.linalg.eigh(whitened_basis.T @ whitened_basis)
        return cls(turn[:, ::-1].copy(), np.maximum(strengths[::-1], 1e-4), optimism)

    def images(self, measurement: Measurement) -> Floats:
        """Whitened coefficients, without the shrinkage that their prior gave them."""
        roots = np.sqrt(self.strengths, dtype=np.float32)
        images = measurement.coefficients @ self.turn.astype(np.float32)
        images *= roots + measurement.assumed[..., None] * (1 / (self.optimism * roots))
        return images

    def whiten(self, coefficients: Floats) -> Floats:
        return coefficients @ (self.turn * np.sqrt(self.strengths)).astype(np.float32)

    def coefficients(self, images: Floats) -> Floats:
        return images @ (self.turn / np.sqrt(self.strengths)).T.astype(np.float32)


@dataclass(frozen=True)
class SpatialStage:
    whitening: Whitening = stored("whitening")
    prior: ImagePrior = stored("prior")

    def remeasured(
        self,
        projector: PixelProjector,
        centered: Block,
        estimate: Floats,
        levels: Floats,
    ) -> Floats:
        """The images again, with weights and with what a pixel lacks taken from `estimate`."""
        rank = estimate.shape[2]
        basis = self.whitening.coefficients(np.eye(rank, dtype=np.float32)) @ projector.basis
        products, variances = packed.outer(basis), np.sum(basis**2, 0) / 2
        identity = packed.pack(np.eye(rank, dtype=np.float32))[:, None]
        data, images = centered.pixels, estimate.reshape(-1, rank).copy()
        pulls = self.whitening.optimism / levels.ravel() * _PULL
        for rows in row_blocks(data.values.shape):
            rarity = rarity_of(self.whitening.coefficients(images[rows]))
            weighing = projector.weigh(data[rows], images[rows] @ basis, rarity, variances)
            steps = basis @ weighing.scores.T
            grams = products @ weighing.weights.T + identity * pulls[rows]
            packed.solve(grams, steps, invert=False)
            images[rows] += (1 + _PULL) * steps.T
        return images.reshape(estimate.shape)


def keep_anomalies(images: Floats, estimate: Floats, levels: Floats) -> Floats:
    """Give back to a pixel's `estimate` what was taken from it, if that was far more than noise.

    Returns the share given back. Noise alone makes the sum of squares chi-squared.
    """
    taken, rank = images - estimate, images.shape[2]
    excess = np.vecdot(taken, taken) / levels
    usual = rank + SETTINGS.anomaly_significance * (np.sqrt(2 * rank) + 1)
    shares = np.clip(2 * (excess / np.float32(usual) - 1), 0, 1)
    rare = shares > 0
    estimate[rare] += taken[rare] * shares[rare, None]
    return np.asarray(shares)


def fill_gaps(images: Floats, seen: Mask) -> Floats:
    """Give each unseen pixel within GAP_REACH of a seen one the mean of its neighbours."""
    for _ in range(GAP_REACH):
        if seen.all():
            break
        counts = box_sums(seen[..., None].astype(np.float32))
        means = box_sums(images * seen[..., None]) / np.maximum(counts, 1)
        images, seen = np.where(seen[..., None], images, means), counts[..., 0] > 0
    return images
