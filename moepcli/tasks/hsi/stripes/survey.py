"""Finding a scene's stripes under a fitted model, from a bounded number of pixels on each line."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from moepcli.arrays import Floats, Integers
from moepcli.runtime.threads import blocks, parallel_map
from moepcli.solver.factors.sweep import row_blocks
from moepcli.tasks.hsi.model import CubeModel
from moepcli.tasks.hsi.source import CubeSource, in_runs, read_crossing, seen_pixels
from moepcli.tasks.hsi.stripes.detection import Stripes, find_stripes, scene_directions
from moepcli.tasks.hsi.stripes.lines import ROWS, LineFits, fit_lines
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


def survey(
    source: CubeSource, model: CubeModel, axes: list[int], shared: list[int]
) -> SceneStripes:
    """The stripes of single bands along `axes`, and the shared ones along `shared`."""
    found, offset = SceneStripes(), model.low_rank.offset.astype(np.float32)
    basis = model.projector.basis[: scene_directions(model.low_rank.basis)]
    for axis in axes:
        fits = []
        for data, _, _ in _parts(source, model, found, axis):
            signal = (
                rough_coefficients(model, data)[..., : len(basis)].reshape(-1, len(basis)) @ basis
            )
            signal += offset
            fits.append(fit_lines(data, signal, model.deviations, axis))
        stripes, _ = find_stripes(LineFits.joined(fits), axis, basis.T, model.deviations)
        if stripes.present:
            found.of_bands.append(stripes)
    for axis in shared:
        pieces = []
        for data, rows, cols in _parts(source, model, found, axis):
            pieces.append(rough_coefficients(model, data))
            pieces[-1][~seen_pixels(data)] = np.nan
            found.undo_shared(pieces[-1], rows, cols)
        adjacent = np.ones(source.shape[axis] - 1, bool)
        images = np.concatenate(pieces, axis)
        if common := find_shared_stripes(images, axis, adjacent, model.low_rank.basis):
            found.shared.append(common)
    return found


def rough_coefficients(model: CubeModel, data: Floats) -> Floats:
    """Rows x cols x rank coefficients of a scaled cube, good enough to average along lines."""
    pixels, offset = data.reshape(-1, data.shape[2]), model.low_rank.offset.astype(np.float32)
    parts = parallel_map(
        lambda rows: model.projector.posterior(pixels[rows] - offset, 1)[0],
        row_blocks(pixels.shape),
    )
    return np.ascontiguousarray(np.concatenate(parts)).reshape(*data.shape[:2], -1)


def _parts(
    source: CubeSource, model: CubeModel, found: SceneStripes, axis: int
) -> Iterator[tuple[Floats, Integers, Integers]]:
    """Every line, a few at a time, at evenly spread places, less the stripes found so far."""
    lines, length, bands = source.shape[axis], source.shape[1 - axis], source.shape[2]
    count = np.clip(max(_LEAST_ENTRIES // (lines * bands), length // 5), *_LINE_LENGTHS)
    along = in_runs(np.arange(length), int(count), 4)
    for part in blocks(lines, max(_ENTRIES_PER_PART // (len(along) * bands), 1)):
        chosen = np.arange(part.start, part.stop)
        rows, cols = (chosen, along) if axis == ROWS else (along, chosen)
        data = model.scaled(read_crossing(source, rows, cols))
        found.undo_in_bands(data, rows, cols)
        yield data, rows, cols
