"""The patch prior of version 1 models, which are applied as they were and no longer learned.

It is a Gaussian mixture over the leading principal components of 3 x 3 patches.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from moepcli.arrays import Floats
from moepcli.runtime.kernels import kernel
from moepcli.runtime.threads import blocks
from moepcli.storage import stored
from moepcli.tasks.hsi.spatial.prior import ImagePrior

SIDE = 3
REACH = SIDE - 1
_SOFTNESS = 2.0
_BLOCK = 256


@dataclass(frozen=True)
class PatchPrior(ImagePrior):
    """`axes` are a patch's principal directions, with the signal's variance along each.

    The clusters model the leading ones: `centers` is (clusters, d), `turns` (clusters, d, d), and
    along each turned axis `totals` is the variance of the data and `signals` that of the signal.
    """

    kind = "version 1"

    mean: Floats = stored("mean")
    axes: Floats = stored("axes")
    axis_signals: Floats = stored("axis_signals")
    log_shares: Floats = stored("log_shares")
    centers: Floats = stored("centers")
    turns: Floats = stored("turns")
    totals: Floats = stored("totals")
    signals: Floats = stored("signals")

    @property
    def reach(self) -> int:
        return REACH

    def _denoise(
        self, images: Floats, levels: Floats, top: int, *, with_errors: bool
    ) -> tuple[Floats, Floats | None]:
        return self._estimate(images, levels), self._error_shares()

    def _estimate(self, images: Floats, noise: Floats) -> Floats:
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
            points[:, :width], freedoms = clusters.estimate(points[:, :width], level)
            points[:, width:] *= weak / (weak + level[:, None])
            estimates = (points @ axes.T + self.mean).reshape(*levels[rows].shape, SIDE, -1)
            _spread(estimates, (1 / freedoms).reshape(levels[rows].shape), rows.start, sums, trust)
        return (sums / trust[..., None])[REACH:-REACH, REACH:-REACH]

    def _error_shares(self) -> Floats:
        """The share of each image's noise that a Wiener filter along `axes` would leave."""
        left = self.axes**2 @ (self.axis_signals / (self.axis_signals + 1))
        return np.asarray(left.reshape(SIDE**2, -1).mean(0))


class _Clusters:
    """The clusters laid side by side, so that one product turns a patch into all their axes."""

    def __init__(self, prior: PatchPrior) -> None:
        self.prior = prior
        self.count, self.width = prior.centers.shape
        self.turns = np.ascontiguousarray(np.hstack(list(prior.turns)))
        self.centers = np.einsum("kd,kde->ke", prior.centers, prior.turns)
        self.precisions = 1 / prior.totals
        self.heights = prior.log_shares - np.log(prior.totals).sum(1) / 2

    def estimate(self, points: Floats, levels: Floats) -> tuple[Floats, Floats]:
        """Each patch's posterior mean, and 1 plus the number of directions that it kept."""
        estimates, freedoms = np.empty_like(points, order="C"), np.empty_like(levels)
        back = np.ascontiguousarray(self.prior.turns.transpose(0, 2, 1))
        for part in blocks(len(points), _BLOCK):
            turned, scores = self._scores(points[part])
            shares = np.exp(np.maximum((scores - scores.max(1, keepdims=True)) / _SOFTNESS, -9))
            shares = np.maximum(shares - 0.05, 0)
            shares /= shares.sum(1, keepdims=True)
            own = (self.centers, self.prior.signals, back, self.prior.centers)
            _blend(turned, shares, levels[part], *own, estimates[part], freedoms[part])
        return estimates, freedoms

    def _scores(self, points: Floats) -> tuple[Floats, Floats]:
        turned = (points @ self.turns).reshape(len(points), self.count, self.width)
        scores = np.empty((len(points), self.count), np.float32)
        _score(turned, self.centers, self.precisions, self.heights, scores)
        return turned, scores


def _windows(images: Floats) -> Floats:
    windows: Floats = sliding_window_view(images, (SIDE, SIDE), (0, 1))
    return windows.transpose(0, 1, 3, 4, 2)


def _patch_means(values: Floats) -> Floats:
    rows, cols = values.shape[0] - REACH, values.shape[1] - REACH
    down = np.sum([values[i : rows + i] for i in range(SIDE)], 0)
    return np.asarray(np.sum([down[:, i : cols + i] for i in range(SIDE)], 0) / SIDE**2)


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
    freedoms: Floats,
) -> None:
    """Wiener's filter in each likely cluster, mixed by the clusters' shares."""
    width = turned.shape[2]
    for i in range(turned.shape[0]):
        estimate = estimates[i]
        for e in range(width):
            estimate[e] = 0
        freedoms[i] = 1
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
                freedoms[i] += gain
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
