"""Each photograph split into its restoration and its noise, and what that says about the set."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from moepcli.arrays import Floats, Labels
from moepcli.tasks.faces.alignment import find_misalignment
from moepcli.tasks.faces.model import FaceModel, Lights
from moepcli.tasks.faces.photos import Photos
from moepcli.tasks.faces.settings import SETTINGS
from moepcli.tasks.faces.shading import is_outlier


@dataclass(frozen=True)
class Findings:
    """One photograph's shares of outliers and of clipped values."""

    outlier_share: float
    clipped_share: float


@dataclass(frozen=True)
class Restoration:
    """One photograph, as rows x cols x channels in the input's units."""

    original: Floats
    restored: Floats
    noise: Floats
    labels: Labels
    findings: Findings


@dataclass(frozen=True)
class LitSet:
    """Photographs, a model of their subject, and the light of each."""

    photos: Photos
    model: FaceModel
    lights: Lights
    warnings: tuple[str, ...] = ()

    def restore(self, index: int) -> Restoration:
        """What is outside the mask passes through unchanged, with the label 0."""
        model, mask, original = self.model, self.photos.mask, self.photos.one(index)
        counted = self.photos.inside(original)
        restored = model.light(self.lights, index, original.dtype)
        noise = counted - restored
        observed = int(np.count_nonzero(~np.isnan(noise))) or 1
        findings = Findings(
            int(is_outlier(np.abs(noise), restored, model.typical * model.unit).sum()) / observed,
            int(model.limits.reached(counted).sum()) / observed,
        )
        labels = model.labels(noise)
        if mask is not None:
            restored[~mask] = original[~mask]
            noise = original - restored
        original, restored = (x + model.pedestal for x in (original, restored))
        return Restoration(original, restored, noise, labels, findings)

    def summary(self, names: list[str], findings: Sequence[Findings]) -> dict[str, Any]:
        shifts = find_misalignment(self.photos, self.model, self.lights)
        return self.model.summary() | {
            "images": names,
            "outlier_share": [found.outlier_share for found in findings],
            "clipped_share": [found.clipped_share for found in findings],
            "misalignment": shifts.tolist(),
            "warnings": [*self.warnings, *_warnings(names, findings, shifts)],
        }


def _warnings(names: list[str], findings: Sequence[Findings], shifts: Floats) -> Iterator[str]:
    if shifts.any():
        yield (
            f"{np.count_nonzero(shifts)} of {len(names)} images are plainly not aligned: image "
            f"{names[shifts.argmax()]} is off by about {shifts.max():.0f} pixels; register them "
            "first, or leave them out"
        )
    spoilt = np.flatnonzero([found.outlier_share > SETTINGS.most_outliers for found in findings])
    if spoilt.size:
        yield (
            f"{spoilt.size} of {len(names)} images, first {names[spoilt[0]]}, are mostly outliers: "
            "check that they show the same subject and are aligned"
        )
