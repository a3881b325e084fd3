"""Finding a scene's stripes under a fitted model, from a bounded number of pixels on each line."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from moepcli.arrays import Floats, Integers, Mask
from moepcli.runtime.threads import blocks
from moepcli.tasks.hsi.source import in_runs, seen_pixels
from moepcli.tasks.hsi.stripes.detection import Stripes, find_stripes, scene_directions
from moepcli.tasks.hsi.stripes.lines import COLUMNS, ROWS, LineFits, fit_lines
from moepcli.tasks.hsi.stripes.scene import Scene, SignalModel
from moepcli.tasks.hsi.stripes.search import StripeSearch
from moepcli.tasks.hsi.stripes.shared import find_shared_stripes

_ENTRIES_PER_PART = 1 << 23
_LEAST_ENTRIES = 5_000_000
_LINE_LENGTHS = (64, 256)


@dataclass(frozen=True)
class SceneStripes:
    """The stripes of single bands, and those of the coefficients that are left after them."""

    of_bands: list[Stripes] = field(default_factory=list)
    shared: list[Stripes] = field(default_factory=list)

    def undo_in_bands(self, data: Floats, rows: Integers | slice, cols: Integers | slice) -> None:
        for stripes in self.of_bands:
            stripes.at(rows, cols).undo(data)

    def undo_shared(self, images: Floats, rows: Integers | slice, cols: Integers | slice) -> None:
        for stripes in self.shared:
            stripes.at(rows, cols).undo(images)

    @property
    def present(self) -> bool:
        return bool(self.of_bands or self.shared)

    def dead_at(self, rows: Integers | slice, cols: Integers | slice) -> Mask | None:
        """The entries on dead lines, as a mask that broadcasts against the cube."""
        dead = None
        for stripes in self.of_bands:
            own = np.asarray(stripes.as_cube(stripes.at(rows, cols).dead), bool)
            dead = own if dead is None else dead | own
        return dead

    def dead_lines(self, axis: int) -> Mask:
        """The dead rows (axis 0) or columns (1), as (lines, bands); empty if there are none."""
        return next((s.dead for s in self.of_bands if s.axis == axis), np.zeros((0, 0), bool))

    def strengths(self, model: SignalModel, signal_deviations: Floats) -> Floats:
        """The root mean square of the offsets and gains that were undone, in each band."""
        variance = np.zeros(len(model.offset))
        for stripes in self.shared:
            variance += np.mean((stripes.shift @ model.basis.T) ** 2, 0)
            variance += np.mean((stripes.factor - 1) ** 2, 0) @ model.basis.T**2
        for stripes in self.of_bands:
            gain = stripes.factor - 1
            offset = stripes.shift + gain * model.offset
            variance += np.mean(offset**2 + (gain * signal_deviations) ** 2, 0)
        return np.sqrt(variance)

    def errors(self, model: SignalModel) -> Floats:
        """Each band's standard error from the stripes' mean, which cannot be told from signal."""
        lines = min((len(s.shift) for s in self.of_bands + self.shared), default=1)
        return np.asarray(self.strengths(model, np.ones(len(model.offset))) / np.sqrt(lines))

    def kinds(self, model: SignalModel, signal_deviations: Floats) -> list[dict[str, Any]]:
        """Each kind that was found, with its size in noise deviations, for the summary."""
        parts = [(s, "stripes", SceneStripes([s])) for s in self.of_bands]
        parts += [(s, "stripes common to all bands", SceneStripes([], [s])) for s in self.shared]
        kinds = []
        for stripes, name, alone in parts:
            sizes = alone.strengths(model, signal_deviations) / model.deviations
            kind = f"{'row' if stripes.axis == ROWS else 'column'} {name}"
            size, bands = float(np.sqrt(np.mean(sizes**2))), int(np.count_nonzero(sizes))
            kinds.append({"kind": kind, "size": size, "bands": bands})
        return kinds


def survey(scene: Scene, model: SignalModel, search: StripeSearch) -> SceneStripes:
    """The whole scene's stripes, of the kinds that the search has not ruled out."""
    axes = shared = search.asked
    if search.destriped is not None:
        # Where the sample shows none, a large scene is spared a pass over all its rows.
        axes = [axis for axis in axes if axis == COLUMNS or axis in search.stripes]
        shared = _shared_axes(model, search, search.destriped)
    found, offset = SceneStripes(), model.offset.astype(np.float32)
    basis = np.ascontiguousarray(model.basis.T[: scene_directions(model.basis)], np.float32)
    for axis in axes:
        fits = []
        for data, _, _ in _parts(scene, found, axis):
            signal = model.project(data)[..., : len(basis)].reshape(-1, len(basis)) @ basis
            signal += offset
            fits.append(fit_lines(data, signal, model.deviations, axis))
        stripes, _ = find_stripes(LineFits.joined(fits), axis, basis.T, model.deviations)
        if stripes.present:
            found.of_bands.append(stripes)
    for axis in shared:
        pieces = []
        for data, rows, cols in _parts(scene, found, axis):
            pieces.append(model.project(data))
            pieces[-1][~seen_pixels(data)] = np.nan
            found.undo_shared(pieces[-1], rows, cols)
        adjacent = np.ones(scene.shape[axis] - 1, bool)
        images = np.concatenate(pieces, axis)
        if common := find_shared_stripes(images, axis, adjacent, model.basis):
            found.shared.append(common)
    return found


def _shared_axes(model: SignalModel, search: StripeSearch, sample: Floats) -> list[int]:
    """The axes along which the sample's bands share stripes."""
    images = model.project(sample)
    images[~seen_pixels(sample)] = np.nan
    adjacent = {ROWS: np.diff(search.rows) == 1, COLUMNS: np.diff(search.cols) == 1}
    return [a for a in search.asked if find_shared_stripes(images, a, adjacent[a], model.basis)]


def _parts(
    scene: Scene, found: SceneStripes, axis: int
) -> Iterator[tuple[Floats, Integers, Integers]]:
    """Every line, a few at a time, at evenly spread places, less the stripes found so far."""
    lines, length, bands = scene.shape[axis], scene.shape[1 - axis], scene.shape[2]
    count = np.clip(max(_LEAST_ENTRIES // (lines * bands), length // 5), *_LINE_LENGTHS)
    along = in_runs(np.arange(length), int(count), 4)
    for part in blocks(lines, max(_ENTRIES_PER_PART // (len(along) * bands), 1)):
        chosen = np.arange(part.start, part.stop)
        rows, cols = (chosen, along) if axis == ROWS else (along, chosen)
        data = scene.read(rows, cols)
        found.undo_in_bands(data, rows, cols)
        yield data, rows, cols
