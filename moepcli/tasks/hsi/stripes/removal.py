"""A scene's stripes, once found: undoing them in any part of it, and describing them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.tasks.hsi.stripes.drift import Drift
from moepcli.tasks.hsi.stripes.geometry import ROWS, Lines, Places, Stripes
from moepcli.tasks.hsi.stripes.prefit.waves import Waves
from moepcli.tasks.hsi.stripes.scene import SignalModel


@dataclass(frozen=True)
class SceneStripes:
    """Stripes of single bands and waves, then the stripes of the coefficients that are left."""

    of_bands: list[Stripes] = field(default_factory=list)
    shared: list[Stripes] = field(default_factory=list)
    waves: list[Waves] = field(default_factory=list)
    drifts: list[Drift] = field(default_factory=list)

    @property
    def present(self) -> bool:
        return bool(self.of_bands or self.shared or self.waves or self.drifts)

    def undo_in_bands(self, data: Floats, rows: Places, cols: Places) -> None:
        """Correct the scaled cube at these rows and columns in place. Dead entries become NaN."""
        for waves in self.waves:
            waves.undo(data, rows, cols)
        for stripes in self.of_bands:
            stripes.undo(data, rows, cols)
        for drift in self.drifts:
            drift.undo(data, rows, cols)

    def undo_shared(self, images: Floats, rows: Places, cols: Places) -> None:
        """Correct rows x cols x rank coefficients in place."""
        for stripes in self.shared:
            stripes.undo(images, rows, cols)

    def dead_at(self, rows: Places, cols: Places) -> Mask | None:
        """The entries on dead lines, as a mask that broadcasts against the cube."""
        dead = None
        for stripes in self.of_bands:
            if stripes.dead.any():
                own = stripes.dead[stripes.lines.numbers(rows, cols)]
                dead = own if dead is None else dead | own
        return dead

    def dead_lines(self, axis: int) -> Mask:
        """The dead rows (axis 0) or columns (1), as (lines, bands); empty if there are none."""
        for stripes in self.of_bands:
            if stripes.lines == Lines.of_grid(stripes.lines.shape, axis):
                return stripes.dead
        return np.zeros((0, 0), bool)

    def strengths(self, model: SignalModel, signal_deviations: Floats) -> Floats:
        """The root mean square of what was removed from each band."""
        variances = [variance for _, variance, _ in self._parts(model, signal_deviations)]
        return np.asarray(np.sqrt(sum(variances, np.zeros(len(model.offset)))))

    def errors(self, model: SignalModel) -> Floats:
        """The standard error that destriping leaves in each band.

        The mean of n stripes cannot be told from signal, which leaves 1 / n of their variance.
        Stripes that bands share are known only from their neighbours, and leave far more.
        """
        signal_deviations = np.sqrt(np.sum(model.basis**2, 1))
        left = [variance * share for _, variance, share in self._parts(model, signal_deviations)]
        return np.asarray(np.sqrt(sum(left, np.zeros(len(model.offset)))))

    def kinds(self, model: SignalModel, signal_deviations: Floats) -> list[dict[str, Any]]:
        """Each kind that was found, for the summary.

        "size" is the root mean square over the "bands" that have it, in noise deviations.
        """
        kinds = []
        for facts, variance, _ in self._parts(model, signal_deviations):
            sizes = (variance / model.deviations**2)[variance > 0]
            if sizes.size:
                size = {"size": float(np.sqrt(sizes.mean())), "bands": len(sizes)}
                kinds.append({"kind": facts["kind"]} | size | facts)
        for stripes in self.of_bands:
            if (bands := stripes.dead.any(0)).any():
                # What a dead line lacks is the signal.
                lost = (
                    stripes.dead[stripes.used].mean(0) * (signal_deviations / model.deviations) ** 2
                )
                size = {"size": float(np.sqrt(lost[bands].mean())), "bands": int(bands.sum())}
                count = int(np.sum(stripes.dead[1:] & ~stripes.dead[:-1]) + stripes.dead[0].sum())
                count = count if stripes.lines.per_stripe > 1 else int(stripes.dead.sum())
                kinds.append(
                    {"kind": "dead lines", **size, "count": count, **_angle(stripes.lines)}
                )
        return kinds

    def _parts(
        self, model: SignalModel, signal_deviations: Floats
    ) -> list[tuple[dict[str, Any], Floats, float]]:
        """For each kind its facts, its variance in each band, and the share of that which stays."""
        parts: list[tuple[dict[str, Any], Floats, float]] = []
        for stripes in self.of_bands:
            lines = stripes.lines
            facts = {"kind": f"{_direction(lines)} stripes", **_angle(lines)}
            if lines.periodic:
                facts |= {"kind": "banding", "period": lines.count}
            share = lines.per_stripe / max(int(stripes.used.sum()), lines.per_stripe)
            parts.append((facts, stripes.variances(model.offset, signal_deviations), share))
        for stripes in self.shared:
            gains = stripes.factor.astype(np.float64) - 1
            variance = np.mean((stripes.shift @ model.basis.T) ** 2, 0)
            variance += np.mean(gains**2, 0) @ model.basis.T**2
            share = 1 / len(gains) + stripes.doubt
            parts.append(({"kind": stripes.kind, **_angle(stripes.lines)}, variance, share))
        for drift in self.drifts:
            facts = {"kind": "drifting stripes", **_angle(drift.lines)}
            parts.append((facts, drift.variances(len(model.offset)), 0))
        for waves in self.waves:
            for frequency, variance in zip(waves.frequencies, waves.variances(), strict=True):
                crests = Lines.covering(waves.shape, frequency)
                period = round(float(1 / max(np.hypot(*frequency), 1e-9)), 3)
                facts = {"kind": "interference", "period": period, **_angle(crests)}
                parts.append((facts, variance, 0))
        return parts


def _direction(lines: Lines) -> str:
    return "oblique" if lines.oblique else "row" if lines.axis == ROWS else "column"


def _angle(lines: Lines) -> dict[str, Any]:
    return {"angle": round(lines.angle, 3) + 0.0}
