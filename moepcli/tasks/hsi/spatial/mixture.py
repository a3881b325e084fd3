"""A Gaussian mixture over patches of the images, and the Wiener filter that it gives.

Each cluster gathers similar patches from all over the scene and keeps only the directions in which
they vary by more than the noise: non-local low rank.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from moepcli.arrays import Floats, Integers
from moepcli.runtime.kernels import kernel
from moepcli.runtime.threads import parallel_map
from moepcli.storage import stored
from moepcli.tasks.hsi.spatial.clusters import Classifier, members_of, moments, signal_variances
from moepcli.tasks.hsi.spatial.settings import SETTINGS


@dataclass(frozen=True)
class PatchMixture:
    """The clusters model the `joint` features, the strongest, together, and the others singly.

    `centers` and `signals` are each cluster's mean and signal variance of every feature. The rows
    of `axes[k]` are its principal directions among the joint features, and `axis_signals[k]` the
    signal's variance along each. `errors[k]` is what its filter leaves of each feature's noise.
    """

    classifier: Classifier = stored("classifier")
    joint: Integers = stored("joint")
    centers: Floats = stored("centers")
    signals: Floats = stored("signals")
    axes: Floats = stored("axes")
    axis_signals: Floats = stored("axis_signals")
    errors: Floats = stored("errors")

    @classmethod
    def learn(cls, features: Floats, levels: Floats) -> Self:
        """Fit to (count, features) in random order, whose noise has these variances."""
        few = slice(SETTINGS.clustering_patches)
        variances = features[few].var(0) / levels[few].mean()
        width = np.count_nonzero(variances > SETTINGS.least_variance)
        joint = np.argsort(-variances)[: np.clip(width, 1, SETTINGS.joint_features)]
        points = features.take(joint[: SETTINGS.telling_features], 1)
        count = min(len(points) // SETTINGS.patches_per_cluster, SETTINGS.clusters)
        classifier = Classifier.learn(points[few], levels[few], count)
        labels = classifier.labels(points)
        classifier = Classifier.fit(points, levels, labels)

        def describe(members: Integers) -> tuple[Floats, ...]:
            return _describe(features[members], float(levels[members].mean()), joint, variances)

        clusters = parallel_map(describe, members_of(labels, 2 * points.shape[1]))
        fields = [np.array(field, np.float32) for field in zip(*clusters, strict=True)]
        return cls(classifier, joint, *fields)

    def estimate(self, features: Floats, levels: Floats) -> Floats:
        """Replace the features by their posterior mean, and return the clusters' shares of each."""
        points = features.take(self.joint, 1)
        shares = self.classifier.shares(points)
        clusters, members = np.divmod(np.flatnonzero(shares > 0), len(points))
        ends = np.searchsorted(clusters, np.arange(len(shares) + 1))
        weights, noise = shares[clusters, members], levels[members]
        steps = np.empty((len(members), len(self.joint)), np.float32)
        for (axes, center, signals), start, stop in zip(self._kept, ends, ends[1:], strict=False):
            amounts = axes @ points.take(members[start:stop], 0).T
            amounts -= center
            amounts *= weights[start:stop]
            amounts /= signals + noise[start:stop]
            amounts *= signals
            np.matmul(amounts.T, axes, out=steps[start:stop])
        np.matmul(shares.T, self.centers[:, self.joint], out=points)
        _shrink_singly(features, shares.argmax(0), levels, self.centers, self.signals)
        _set_joint(features, self.joint, points, members, steps)
        return shares

    def stated_errors(self) -> Floats:
        """(clusters, features) error variances, with the signal that was too weak to be found."""
        hidden = SETTINGS.hidden_signal * self.errors.mean(1, keepdims=True) + SETTINGS.least_error
        return np.asarray(self.errors + hidden * (1 - self.errors))

    @cached_property
    def _kept(self) -> list[tuple[Floats, Floats, Floats]]:
        """Each cluster's axes that hold signal, and as columns its mean and signal along them."""
        kept = []
        for axes, center, signals in zip(self.axes, self.centers, self.axis_signals, strict=True):
            own = axes[signals > 0]
            kept.append((own, own @ center[self.joint, None], signals[signals > 0, None]))
        return kept


@kernel
def _shrink_singly(
    features: Floats, labels: Integers, levels: Floats, centers: Floats, signals: Floats
) -> None:
    """Wiener's filter of each feature by itself, in the likeliest cluster."""
    for i in range(features.shape[0]):
        k, level = labels[i], levels[i]
        for f in range(features.shape[1]):
            gain = signals[k, f] / (signals[k, f] + level)
            features[i, f] = centers[k, f] + gain * (features[i, f] - centers[k, f])


@kernel
def _set_joint(
    features: Floats, joint: Integers, means: Floats, members: Integers, steps: Floats
) -> None:
    """Set each patch's joint features to its mean plus the steps that its clusters took."""
    for step in range(len(members)):
        member = members[step]
        for d in range(len(joint)):
            means[member, d] += steps[step, d]
    for i in range(len(features)):
        for d in range(len(joint)):
            features[i, joint[d]] = means[i, d]


def _describe(
    members: Floats, noise: float, joint: Integers, overall: Floats
) -> tuple[Floats, ...]:
    """One cluster's part of the fields of PatchMixture, from `centers` on."""
    count = len(members)
    joint_center, covariance = moments(members.take(joint, 1))
    variances, axes = np.linalg.eigh(covariance)
    axis_signals = signal_variances(variances[::-1], noise, len(joint) / count)
    axes = axes.T[::-1]

    center = np.full(count, 1 / count, np.float32) @ members
    members = members - center
    singles = np.einsum("nf,nf->f", members, members) / count
    # A mean that chance could give is dropped, and a small cluster leans on the whole scene.
    kept = center * np.maximum(1 - 2 * singles / np.maximum(count * center**2, 1e-12), 0)
    singles += (center - kept) ** 2
    pooled = (count * singles + SETTINGS.pooling * overall * noise) / (count + SETTINGS.pooling)
    signals = np.maximum(pooled - noise, 0)
    kept[joint] = joint_center

    errors = signals / (signals + noise)
    errors[joint] = axis_signals / (axis_signals + noise) @ axes**2
    return kept, signals, axes, axis_signals, errors
