"""The spatial stage: a Gaussian mixture over patches of the whitened coefficient images.

Each cluster gathers similar patches from all over the scene and keeps only the directions in which
they vary by more than the noise: non-local low rank. A pixel's result depends on its neighbourhood
and on the fitted clusters alone, so tiles meet without seams.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from moepcli.arrays import Floats, Integers, Mask
from moepcli.runtime.kernels import kernel
from moepcli.runtime.threads import blocks, parallel_map

SIDE = 3
REACH = SIDE - 1
_MOST_DIRECTIONS = 64
_MOST_CLUSTERS = 24
_PATCHES_PER_CLUSTER = 500
_TRAINING_PATCHES = 32_768
_ROUNDS = 5
_SOFTNESS = 2.0
_BLOCK = 256


@dataclass(frozen=True)
class PatchPrior:
    """`axes` are a patch's principal directions, with the signal's variance along each.

    The clusters model the leading ones: `centers` is (clusters, d), `turns` (clusters, d, d), and
    along each turned axis `totals` is the variance of the data and `signals` that of the signal.
    """

    mean: Floats
    axes: Floats
    axis_signals: Floats
    log_shares: Floats
    centers: Floats
    turns: Floats
    totals: Floats
    signals: Floats

    @classmethod
    def learn(cls, images: Floats, noise: Floats, usable: Mask, seed: int) -> Self | None:
        """Fit to rows x cols x rank images whose pixels have these noise variances, about 1.

        `usable` marks the top left corners of the patches to learn from. None if they are too few.
        """
        rng = np.random.default_rng(seed)
        corners = np.argwhere(usable)
        if len(corners) < 64:
            return None
        patches, levels = _training_patches(images, noise, corners, rng)
        variety = min(1.0, 2 * len(corners) / len(patches))
        mean = patches.mean(0)
        patches -= mean
        totals, axes = _principal(patches)
        axis_signals = _signal_variances(totals, levels.mean(), len(axes) / len(patches) / variety)
        width = int(np.clip(np.count_nonzero(axis_signals), 1, _MOST_DIRECTIONS))
        points = patches @ axes[:, :width]
        count = int(np.clip(variety * len(points) // _PATCHES_PER_CLUSTER, 1, _MOST_CLUSTERS))
        labels = _first_labels(points, count, rng)
        for step in range(_ROUNDS + 1):
            prior = cls(mean, axes, axis_signals, *_clusters(points, levels, labels, variety))
            if step < _ROUNDS:
                labels = _Clusters(prior).labels(points)
        return prior

    def denoise(self, images: Floats, noise: Floats) -> Floats:
        """Average the estimates of all patches that cover a pixel, trusting simple ones more."""
        margins = ((REACH, REACH), (REACH, REACH))
        padded = np.pad(images, (*margins, (0, 0)), "reflect")
        levels = _patch_means(np.pad(noise, margins, "reflect"))
        windows = _windows(padded)
        sums, trust = np.zeros_like(padded), np.zeros(padded.shape[:2], np.float32)
        clusters, width = _Clusters(self), self.centers.shape[1]
        used = max(width, int(np.count_nonzero(self.axis_signals)))
        axes, weak = np.ascontiguousarray(self.axes[:, :used]), self.axis_signals[width:used]
        for rows in blocks(len(windows), max(2048 // windows.shape[1], 1)):
            level = levels[rows].ravel()
            points = (windows[rows].reshape(len(level), -1) - self.mean) @ axes
            points[:, :width], doubt = clusters.estimate(points[:, :width], level)
            points[:, width:] *= weak / (weak + level[:, None])
            estimates = (points @ axes.T + self.mean).reshape(*levels[rows].shape, SIDE, -1)
            _spread(estimates, (1 / doubt).reshape(levels[rows].shape), rows.start, sums, trust)
        return (sums / trust[..., None])[REACH:-REACH, REACH:-REACH]


class _Clusters:
    """The clusters laid side by side, so that one product turns a patch into all their axes."""

    def __init__(self, prior: PatchPrior) -> None:
        self.prior = prior
        self.count, self.width = prior.centers.shape
        self.turns = np.ascontiguousarray(np.hstack(list(prior.turns)))
        self.centers = np.einsum("kd,kde->ke", prior.centers, prior.turns)
        self.precisions = 1 / prior.totals
        self.heights = prior.log_shares - np.log(prior.totals).sum(1) / 2

    def labels(self, points: Floats) -> Integers:
        def label(part: slice) -> Integers:
            return np.asarray(self._scores(points[part])[1].argmax(1))

        return np.concatenate(parallel_map(label, blocks(len(points), 2 * _BLOCK)))

    def estimate(self, points: Floats, levels: Floats) -> tuple[Floats, Floats]:
        """Each patch's posterior mean, and 1 plus the number of directions that it kept."""
        estimates, doubt = np.empty_like(points, order="C"), np.empty_like(levels)
        back = np.ascontiguousarray(self.prior.turns.transpose(0, 2, 1))
        for part in blocks(len(points), _BLOCK):
            turned, scores = self._scores(points[part])
            shares = np.exp(np.maximum((scores - scores.max(1, keepdims=True)) / _SOFTNESS, -9))
            shares = np.maximum(shares - 0.05, 0)
            shares /= shares.sum(1, keepdims=True)
            own = (self.centers, self.prior.signals, back, self.prior.centers)
            _blend(turned, shares, levels[part], *own, estimates[part], doubt[part])
        return estimates, doubt

    def _scores(self, points: Floats) -> tuple[Floats, Floats]:
        turned = (points @ self.turns).reshape(len(points), self.count, self.width)
        scores = np.empty((len(points), self.count), np.float32)
        _score(turned, self.centers, self.precisions, self.heights, scores)
        return turned, scores


def whole_patches(seen: Mask) -> Mask:
    """The top left corners of the patches that have no gap."""
    return np.asarray(_patch_means(seen.astype(np.float32)) > 1 - 1e-3)


def _windows(images: Floats) -> Floats:
    windows: Floats = sliding_window_view(images, (SIDE, SIDE), (0, 1))
    return windows.transpose(0, 1, 3, 4, 2)


def _patch_means(values: Floats) -> Floats:
    rows, cols = values.shape[0] - REACH, values.shape[1] - REACH
    down = np.sum([values[i : rows + i] for i in range(SIDE)], 0)
    return np.asarray(np.sum([down[:, i : cols + i] for i in range(SIDE)], 0) / SIDE**2)


def _training_patches(
    images: Floats, noise: Floats, corners: Integers, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Patches and their noise variances. A small scene lends each patch turned half round too."""
    order = rng.permutation(2 * len(corners))
    order = np.sort(order if len(order) <= _TRAINING_PATCHES else order[:_TRAINING_PATCHES])
    rows, cols = corners[order % len(corners)].T
    patches = _windows(images)[rows, cols]
    turned = order >= len(corners)
    patches[turned] = patches[turned, ::-1, ::-1]
    return patches.reshape(len(order), -1), _patch_means(noise)[rows, cols]


def _principal(centered: Floats) -> tuple[Floats, Floats]:
    exact = centered.astype(np.float64)
    variances, axes = np.linalg.eigh(exact.T @ exact / len(exact))
    return variances[::-1], np.ascontiguousarray(axes[:, ::-1], np.float32)


def _signal_variances(variances: Floats, noise: float, ratio: float) -> Floats:
    """The signal along each sample eigenvector, by the spiked covariance model.

    `ratio` is dimensions over samples. Below the Marchenko-Pastur edge there is none.
    """
    excess = variances / noise - 1 - ratio
    above = excess > 2 * np.sqrt(ratio)
    spike = np.where(above, (excess + np.sqrt(np.maximum(excess**2 - 4 * ratio, 0))) / 2, 1)
    aligned = (1 - ratio / spike**2) / (1 + ratio / spike)
    return np.where(above, noise * spike * aligned, 0).astype(np.float32)


def _first_labels(points: Floats, count: int, rng: np.random.Generator) -> Integers:
    """A few steps of k-means."""
    centers = points[rng.choice(len(points), count, replace=False)]
    for _ in range(3):
        labels = np.argmax(points @ centers.T - (centers**2).sum(1) / 2, 1)
        members = (labels == np.arange(count)[:, None]).astype(np.float32)
        centers = members @ points / np.maximum(members.sum(1, keepdims=True), 1)
    return np.asarray(labels)


def _clusters(points: Floats, levels: Floats, labels: Integers, variety: float) -> list[Floats]:
    """The fields of PatchPrior from `log_shares` on. Clusters too small to learn from are lost."""
    sizes = np.bincount(labels)

    def describe(label: int) -> tuple[Floats, ...]:
        members, noise = points[labels == label], float(levels[labels == label].mean())
        center = members.mean(0)
        variances, turn = _principal(members - center)
        signals = _signal_variances(variances, noise, len(turn) / len(members) / variety)
        return np.log(sizes[label]), center, turn, signals + noise, signals

    kept = np.flatnonzero(sizes >= min(2 * points.shape[1], sizes.max())).tolist()
    return [
        np.array(field, np.float32) for field in zip(*parallel_map(describe, kept), strict=True)
    ]


@kernel
def _score(
    turned: Floats, centers: Floats, precisions: Floats, heights: Floats, scores: Floats
) -> None:
    for i in range(turned.shape[0]):
        for k in range(turned.shape[1]):
            distance = np.float32(0)
            for d in range(turned.shape[2]):
                gap = turned[i, k, d] - centers[k, d]
                distance += gap * gap * precisions[k, d]
            scores[i, k] = heights[k] - distance / 2


@kernel
def _blend(
    turned: Floats,
    shares: Floats,
    levels: Floats,
    turned_centers: Floats,
    signals: Floats,
    back: Floats,
    centers: Floats,
    estimates: Floats,
    doubt: Floats,
) -> None:
    """Wiener's filter in each likely cluster, mixed by the clusters' shares."""
    width = turned.shape[2]
    for i in range(turned.shape[0]):
        estimate = estimates[i]
        for e in range(width):
            estimate[e] = 0
        doubt[i] = 1
        for k in range(turned.shape[1]):
            share = shares[i, k]
            if share == 0:
                continue
            for e in range(width):
                estimate[e] += share * centers[k, e]
            for d in range(width):
                if signals[k, d] == 0:
                    break
                gain = share * signals[k, d] / (signals[k, d] + levels[i])
                doubt[i] += gain
                amount, axis = gain * (turned[i, k, d] - turned_centers[k, d]), back[k, d]
                for e in range(width):
                    estimate[e] += amount * axis[e]


@kernel
def _spread(estimates: Floats, weights: Floats, top: int, sums: Floats, trust: Floats) -> None:
    """Add each patch, given as SIDE runs of SIDE pixels, into the image."""
    rank = sums.shape[2]
    for row in range(estimates.shape[0]):
        for down in range(SIDE):
            line = sums[top + row + down].reshape(-1)
            for col in range(estimates.shape[1]):
                weight, run, target = (
                    weights[row, col],
                    estimates[row, col, down],
                    line[col * rank :],
                )
                for e in range(len(run)):
                    target[e] += weight * run[e]
                for across in range(SIDE):
                    trust[top + row + down, col + across] += weight
