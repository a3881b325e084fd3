"""Backfitting: each finder looks at the scene less all that has been found so far."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from moepcli.arrays import Floats, Integers
from moepcli.tasks.hsi.effects.effect import Effect, Effects
from moepcli.tasks.hsi.effects.scene import ScaledScene, SignalModel, Subgrid
from moepcli.tasks.hsi.effects.view import View


@dataclass(frozen=True)
class Evidence:
    """What a finder is given. `scene`, `sample` and `view` are less the effects `found`.

    `choice` is that of --stripes, and `fit` the low-rank fit, once there is one.
    """

    measured_scene: ScaledScene
    measured_sample: Subgrid
    measured_window: Subgrid | None
    choice: str | float
    found: Effects
    fit: SignalModel | None = None

    @property
    def model(self) -> SignalModel:
        assert self.fit, "a finder that needs the fit belongs in AFTER_FIT"
        return self.fit

    @property
    def scene(self) -> ScaledScene:
        def read(rows: Integers, cols: Integers) -> Floats:
            values = self.measured_scene.read(rows, cols)
            self.found.remove(values, rows, cols)
            return values

        return replace(self.measured_scene, read=read)

    @cached_property
    def sample(self) -> Subgrid:
        return without(self.found, self.measured_sample)

    @cached_property
    def view(self) -> View:
        assert self.measured_window, "a finder that needs the view belongs in BEFORE_FIT"
        return View.of(without(self.found, self.measured_window), self.measured_scene.eligible)


Finder = Callable[[Evidence], Sequence[Effect]]


def backfit(finders: Iterable[Finder], evidence: Evidence) -> Evidence:
    for find in finders:
        if effects := find(evidence):
            evidence = replace(evidence, found=evidence.found + list(effects))
    return evidence


def without(effects: Effects, part: Subgrid) -> Subgrid:
    if not effects.present:
        return part
    values = part.values.copy()
    effects.remove(values, part.rows, part.cols)
    return replace(part, values=values)
