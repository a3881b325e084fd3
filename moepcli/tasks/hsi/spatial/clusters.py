"""Sorting patches into the clusters of a Gaussian mixture, by their strongest features."""

import heapq
from dataclasses import dataclass
from typing import Self

import numpy as np

from moepcli.arrays import Floats, Integers
from moepcli.runtime.threads import blocks
from moepcli.storage import stored
from moepcli.tasks.hsi.spatial.settings import SETTINGS

_BLOCK = 256  # points whose distances to all clusters stay in the cache


@dataclass(frozen=True)
class Classifier:
    """Cluster k gives x the log density `heights[k] - |whiteners[k] @ (x, 1)|^2`."""

    whiteners: Floats = stored("whiteners")
    heights: Floats = stored("heights")

    @classmethod
    def learn(cls, points: Floats, levels: Floats, count: int) -> Self:
        """Classification EM from a principal-axis tree, with at most `count` clusters."""
        classifier = cls.fit(points, levels, _split(points, count))
        for _ in range(SETTINGS.rounds):
            classifier = cls.fit(points, levels, classifier.labels(points))
        return classifier

    @classmethod
    def fit(cls, points: Floats, levels: Floats, labels: Integers) -> Self:
        """The M-step. Clusters too small to learn from are lost."""
        groups = members_of(labels, 2 * points.shape[1])
        sizes = np.array([len(group) for group in groups])
        noise = np.array([levels[group].mean() for group in groups])[:, None]
        centers, covariances = map(
            np.array, zip(*(moments(points[g]) for g in groups), strict=True)
        )
        variances, axes = np.linalg.eigh(covariances)
        totals = noise + signal_variances(variances, noise, points.shape[1] / sizes[:, None])
        whiteners = axes.transpose(0, 2, 1) / np.sqrt(2 * totals[..., None])
        whiteners = np.concatenate([whiteners, -whiteners @ centers[..., None]], 2)
        heights = np.log(sizes) - np.log(totals).sum(1) / 2
        return cls(whiteners.astype(np.float32), heights.astype(np.float32))

    def scores(self, points: Floats) -> Floats:
        """(clusters, points) log densities, from the points' leading columns."""
        count, width, _ = self.whiteners.shape
        extended = np.ones((len(points), width + 1), np.float32)
        extended[:, :width] = points[:, :width]
        distances = np.empty((count, len(points)), np.float32)
        for part in blocks(len(points), _BLOCK):
            gaps = (self.whiteners.reshape(-1, width + 1) @ extended[part].T).reshape(
                count, width, -1
            )
            np.einsum("kdn,kdn->kn", gaps, gaps, out=distances[:, part])
        return self.heights[:, None] - distances

    def labels(self, points: Floats) -> Integers:
        return np.asarray(self.scores(points).argmax(0))

    def shares(self, points: Floats) -> Floats:
        """Tempered responsibilities, (clusters, points), of which the small ones are exactly 0."""
        scores = self.scores(points)
        scores -= scores.max(0)
        shares = np.exp(np.maximum(scores / SETTINGS.softness, -9))
        shares = np.maximum(shares - SETTINGS.least_share, 0)
        return np.asarray(shares / shares.sum(0))


def members_of(labels: Integers, fewest: int) -> list[Integers]:
    """The indices of each cluster that has at least `fewest`, or else is the largest."""
    sizes = np.bincount(labels)
    groups = np.split(np.argsort(labels.astype(np.uint8), kind="stable"), np.cumsum(sizes)[:-1])
    return [group for group in groups if len(group) >= min(fewest, sizes.max())]


def moments(points: Floats) -> tuple[Floats, Floats]:
    """The mean and covariance, in double precision: variances can span twelve decades."""
    centered = points.astype(np.float64)
    center = np.full(len(points), 1 / len(points)) @ centered
    centered -= center
    return center, centered.T @ centered / len(points)


def signal_variances(variances: Floats, noise: Floats | float, ratio: Floats | float) -> Floats:
    """The signal along each sample eigenvector, by the spiked covariance model.

    `ratio` is dimensions over samples. Below the Marchenko-Pastur edge there is none.
    """
    excess = variances / noise - 1 - ratio
    above = excess > 2 * np.sqrt(ratio)
    spike = np.where(above, (excess + np.sqrt(np.maximum(excess**2 - 4 * ratio, 0))) / 2, 1)
    aligned = (1 - ratio / spike**2) / (1 + ratio / spike)
    return np.where(above, noise * spike * aligned, 0)


def _split(points: Floats, count: int) -> Integers:
    """First labels: halve, across its principal axis, the cluster in which that gains most.

    Random centres would crowd into flat areas, and cut them up along their noise.
    """
    # Without this, the cuts would follow brightness alone.
    scales = np.maximum(points.var(0), 1) ** -0.25

    def candidate(members: Integers) -> tuple[float, int, Integers, Integers]:
        own = points[members]
        center, covariance = moments(own)
        axis = np.linalg.eigh(covariance * np.outer(scales, scales))[1][:, -1]
        upper = own @ (axis * scales) > center @ (axis * scales)
        gain = len(members) * np.log(max(axis @ covariance @ axis, 1))
        return -gain, int(members[0]), members[upper], members[~upper]

    labels, waiting = np.zeros(len(points), np.intp), [candidate(np.arange(len(points)))]
    for label in range(1, count):
        if not waiting:
            break
        halves = heapq.heappop(waiting)[2:]
        labels[halves[0]] = label
        for half in halves:
            if len(half) >= SETTINGS.patches_per_cluster / 2:
                heapq.heappush(waiting, candidate(half))
    return labels
