"""The one interface of noise that groups of pixels share, and a scene's collection of them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.tasks.hsi.block import Block
from moepcli.tasks.hsi.effects.groups import Places
from moepcli.tasks.hsi.effects.scene import SignalModel


class Effect(ABC):
    """An amount for each group of pixels, which can be taken out of any part of the scene."""

    in_coefficients: ClassVar[bool] = False
    """Whether it acts on the pixels' coefficients, as one that looks like a spectrum must."""

    @abstractmethod
    def remove(self, data: Floats, rows: Places, cols: Places) -> None:
        """Correct, in place, the float32 values at these rows and columns. Dead ones become NaN."""

    @abstractmethod
    def variance(self, model: SignalModel, signal_deviations: Floats) -> Floats:
        """The mean square of what it takes from each band."""

    @abstractmethod
    def facts(self) -> dict[str, Any]:
        """Its `kind`, and whatever else the summary should say of it."""

    @property
    def error_share(self) -> float:
        """The share of its variance that is still in the result."""
        return 0.0

    @property
    def may_be_scene(self) -> bool:
        """Whether a real pattern could look just like it, so that a strong one earns a warning."""
        return False

    @property
    def remark(self) -> str | None:
        """A warning, if its finding calls for one."""
        return None

    def dead_at(self, rows: Places, cols: Places) -> Mask | None:
        """The entries that hold no signal, as a mask that broadcasts against the cube."""
        return None

    def dead_lines(self, axis: int) -> Mask | None:
        """The rows (axis 0) or columns (1) that hold no signal, as (lines, bands)."""
        return None

    def describe(self, model: SignalModel, signal_deviations: Floats) -> list[dict[str, Any]]:
        """Its entries of `noise_kinds`."""
        return sized(self.facts(), self.variance(model, signal_deviations), model)


def sized(facts: dict[str, Any], variance: Floats, model: SignalModel) -> list[dict[str, Any]]:
    """The facts with a root mean square over the bands that have any; nothing if none has."""
    sizes = (variance / model.deviations**2)[variance > 0]
    if not sizes.size:
        return []
    size = {"size": float(np.sqrt(sizes.mean())), "unit": "noise deviations", "bands": len(sizes)}
    return [{"kind": facts["kind"]} | size | facts]


@dataclass(frozen=True)
class Effects:
    """The effects of one scene, in the order in which they are removed."""

    members: tuple[Effect, ...] = ()

    def __add__(self, more: list[Effect]) -> Self:
        return type(self)((*self.members, *more))

    @property
    def present(self) -> bool:
        return bool(self.members)

    @property
    def in_coefficients(self) -> bool:
        return any(effect.in_coefficients for effect in self.members)

    def remove(self, values: Floats, rows: Places, cols: Places) -> None:
        """Those of the bands, in place."""
        for effect in self._acting(in_coefficients=False):
            effect.remove(values, rows, cols)

    def remove_from_block(self, block: Block, rows: Places, cols: Places) -> None:
        """The same, but a censored value stays the bound that it is."""
        if block.censoring is None:
            self.remove(block.values, rows, cols)
        elif self.present:
            censored = block.censoring != 0
            bounds = block.values[censored]
            self.remove(block.values, rows, cols)
            block.values[censored] = bounds

    def remove_from_coefficients(self, images: Floats, rows: Places, cols: Places) -> None:
        """Those of rows x cols x rank coefficients, in place."""
        for effect in self._acting(in_coefficients=True):
            effect.remove(images, rows, cols)

    def dead_at(self, rows: Places, cols: Places) -> Mask | None:
        dead = None
        for effect in self.members:
            if (own := effect.dead_at(rows, cols)) is not None:
                dead = own if dead is None else dead | own
        return dead

    def dead_lines(self, axis: int) -> Mask:
        """As (lines, bands); empty if there are none."""
        found = (effect.dead_lines(axis) for effect in self.members)
        return next((dead for dead in found if dead is not None), np.zeros((0, 0), bool))

    @property
    def remarks(self) -> list[str]:
        """The first of each kind."""
        first = {type(effect): effect.remark for effect in reversed(self.members)}
        return [remark for remark in first.values() if remark]

    def strengths(self, model: SignalModel, signal_deviations: Floats) -> Floats:
        """The root mean square of what was removed from each band."""
        variances = [effect.variance(model, signal_deviations) for effect in self.members]
        return np.asarray(np.sqrt(sum(variances, np.zeros(len(model.offset)))))

    def errors(self, model: SignalModel) -> Floats:
        """The standard error that their removal leaves in each band."""
        deviations = np.sqrt(np.sum(model.basis**2, 1))
        left = [effect.variance(model, deviations) * effect.error_share for effect in self.members]
        return np.asarray(np.sqrt(sum(left, np.zeros(len(model.offset)))))

    def kinds(self, model: SignalModel, signal_deviations: Floats) -> list[dict[str, Any]]:
        return [kind for own in self.members for kind in own.describe(model, signal_deviations)]

    def _acting(self, *, in_coefficients: bool) -> Iterator[Effect]:
        return (effect for effect in self.members if effect.in_coefficients == in_coefficients)
