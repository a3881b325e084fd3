"""Finding a scene's stripes under a fitted model, from a bounded number of pixels on each line."""

import numpy as np

from moepcli.arrays import Floats, Integers
from moepcli.runtime.threads import blocks, parallel_map
from moepcli.solver.sweep import row_blocks
from moepcli.tasks.hsi.lines import ROWS, LineFits, fit_lines
from moepcli.tasks.hsi.model import CubeModel
from moepcli.tasks.hsi.source import CubeSource, in_runs, read_crossing
from moepcli.tasks.hsi.stripes import Stripes, find_stripes, scene_directions

_ENTRIES = 1 << 24
_LINE_LENGTHS = (64, 256)


def survey(source: CubeSource, model: CubeModel, axes: list[int]) -> list[Stripes]:
    """The stripes along each of these axes, in the order in which they are to be undone."""
    found: list[Stripes] = []
    basis = model.low_rank.basis[:, : scene_directions(model.low_rank.basis)]
    for axis in axes:
        lines, length = source.shape[axis], source.shape[1 - axis]
        count = int(np.clip(_ENTRIES // (lines * source.shape[2]), *_LINE_LENGTHS))
        along = in_runs(np.arange(length), count, 4)
        parts = []
        for part in blocks(lines, max(_ENTRIES // (len(along) * source.shape[2]), 1)):
            chosen = np.arange(part.start, part.stop)
            rows, cols = (chosen, along) if axis == ROWS else (along, chosen)
            parts.append(_fit_part(source, model, found, rows, cols, axis))
        stripes, _ = find_stripes(LineFits.joined(parts), axis, basis, model.deviations)
        if stripes.present:
            found.append(stripes)
    return found


def _fit_part(
    source: CubeSource,
    model: CubeModel,
    found: list[Stripes],
    rows: Integers,
    cols: Integers,
    axis: int,
) -> LineFits:
    data = model.scaled(read_crossing(source, rows, cols))
    for stripes in found:
        stripes.at(rows, cols).undo(data)
    return fit_lines(data, _expected(model, data), model.deviations, axis)


def _expected(model: CubeModel, data: Floats) -> Floats:
    pixels, projector = data.reshape(-1, data.shape[2]), model.projector
    offset, kept = model.low_rank.offset.astype(np.float32), scene_directions(model.low_rank.basis)
    signal = np.empty_like(pixels)

    def fill(rows: slice) -> None:
        coefficients, _ = projector.posterior(pixels[rows] - offset, 1)
        signal[rows] = coefficients[:, :kept] @ projector.basis[:kept] + offset

    parallel_map(fill, row_blocks(pixels.shape))
    return signal
