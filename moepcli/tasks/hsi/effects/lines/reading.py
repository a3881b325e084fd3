"""Fitting every line of a scene from a bounded number of its pixels, in bounded memory."""

from collections.abc import Iterator

import numpy as np

from moepcli.arrays import Floats, Integers, Mask
from moepcli.runtime.threads import blocks
from moepcli.tasks.hsi.effects.effect import Effects
from moepcli.tasks.hsi.effects.groups import COLUMNS, ROWS, Lines
from moepcli.tasks.hsi.effects.lines.detection import find_stripes, scene_directions
from moepcli.tasks.hsi.effects.lines.drift import Drift
from moepcli.tasks.hsi.effects.scene import ScaledScene, SignalModel
from moepcli.tasks.hsi.effects.settings import SETTINGS
from moepcli.tasks.hsi.effects.statistics import LineFits, fit_lines
from moepcli.tasks.hsi.effects.stripes import Stripes
from moepcli.tasks.hsi.source import ENTRIES_PER_READ, in_runs, seen_pixels

_ENTRIES_PER_PART = 1 << 24
_LEAST_ENTRIES = 5_000_000


def places_along(scene: ScaledScene, lines: Lines, effort: float = 1.0) -> Integers:
    """The rows at which lines near the columns are read, or the columns for those near rows."""
    length, per_place = scene.shape[1 - lines.axis], scene.shape[lines.axis] * scene.shape[2]
    count = np.clip(max(_LEAST_ENTRIES // per_place, length // 10), *SETTINGS.pixels_per_line)
    if lines.oblique:  # these are shorter, and may be narrower than a pixel
        return in_runs(np.arange(length), int(2 * effort * count), 1)
    return in_runs(np.arange(length), int(effort * count), 4)


def survey_lines(
    scene: ScaledScene,
    model: SignalModel,
    found: Effects,
    lines: Lines,
    *,
    faint: bool,
    effort: float = 1.0,
) -> tuple[Stripes, Floats]:
    """`find_stripes` for all of the scene's lines, once the stripes found so far are undone."""
    basis = model.basis[:, : scene_directions(model.basis)]
    spectra, fits = np.ascontiguousarray(basis.T, np.float32), []
    for data, numbers, count in _parts(scene, found, lines, places_along(scene, lines, effort)):
        signal = np.zeros_like(data)
        if data.size:
            np.matmul(model.project(data[None])[0, :, : len(spectra)], spectra, out=signal)
        signal += model.offset.astype(np.float32)
        fits.append(fit_lines(data, signal, model.deviations, numbers, count))
    return find_stripes(LineFits.joined(fits), lines, basis, model.deviations, scene, faint=faint)


def survey_drift(
    scene: ScaledScene, model: SignalModel, found: Effects, lines: Lines, bands: Mask
) -> Drift:
    """The runs in these bands. Unlike other stripes, they take a pass over every pixel."""
    spectra = model.basis.T[: scene_directions(model.basis)].astype(np.float32)
    cols, parts = np.arange(scene.shape[1]), []
    height = max(_ENTRIES_PER_PART // 2 // (len(cols) * len(bands)), 2 * SETTINGS.shortest_line)
    for strip in blocks(scene.shape[0], height):
        rows = np.arange(strip.start, strip.stop)
        data = scene.read(rows, cols)
        found.remove(data, rows, cols)
        cleaned = data
        for _ in range(2):  # the runs sway the first estimate of the signal
            signal = model.project(cleaned)[..., : len(spectra)] @ spectra
            signal += model.offset.astype(np.float32)
            drift = Drift.find(data - signal, model.deviations, bands, lines, (rows, cols))
            cleaned = data.copy()
            drift.remove(cleaned, rows, cols)
        parts.append(drift)
    return Drift.joined(parts)


def coefficient_images(
    scene: ScaledScene, model: SignalModel, found: Effects, lines: Lines
) -> Floats:
    """The coefficients on every line, less the stripes found so far, as `upright` arranges them."""
    along, pieces = places_along(scene, lines, 1 if lines.oblique else 2), []
    every = np.arange(scene.shape[lines.axis])
    rows, cols = (every, along) if lines.axis == ROWS else (along, every)
    for part in blocks(len(rows), max(ENTRIES_PER_READ // (len(cols) * scene.shape[2]), 1)):
        data = scene.read(rows[part], cols)
        found.remove(data, rows[part], cols)
        pieces.append(np.ascontiguousarray(model.project(data), np.float32))
        pieces[-1][~seen_pixels(data)] = np.nan
        found.remove_from_coefficients(pieces[-1], rows[part], cols)
    return upright(np.concatenate(pieces), lines, rows, cols)


def upright(images: Floats, lines: Lines, rows: Integers, cols: Integers) -> Floats:
    """Images rearranged so that each line is a column; NaN where an oblique one has no pixel."""
    turned = images if lines.axis == COLUMNS else images.swapaxes(0, 1)
    if not lines.oblique:
        return np.array(turned, order="C")
    numbers = lines.numbers(rows, cols)
    sheared = np.full((len(turned), lines.count, images.shape[2]), np.nan, np.float32)
    sheared[np.arange(len(turned))[:, None], numbers if lines.axis == COLUMNS else numbers.T] = (
        turned
    )
    return sheared


def _parts(
    scene: ScaledScene, found: Effects, lines: Lines, along: Integers
) -> Iterator[tuple[Floats, Integers, int]]:
    """Some lines at a time: their (pixels, bands), each pixel's line among them, and how many."""
    every, bands = np.arange(scene.shape[lines.axis]), scene.shape[2]
    rows, cols = (every, along) if lines.axis == ROWS else (along, every)
    numbers = np.broadcast_to(lines.numbers(rows, cols), (len(rows), len(cols)))
    parts = -(-numbers.size * bands // _ENTRIES_PER_PART)
    for part in blocks(lines.count, -(-lines.count // parts)):
        inside = (numbers >= part.start) & (numbers < part.stop)
        pixels, owners = [np.zeros((0, bands), np.float32)], [np.zeros(0, np.int64)]
        for strip in blocks(len(rows), max(ENTRIES_PER_READ // (len(cols) * bands), 1)):
            down = strip.start + np.flatnonzero(inside[strip].any(1))
            across = np.flatnonzero(inside[strip].any(0))
            if down.size:
                data = scene.read(rows[down], cols[across])
                found.remove(data, rows[down], cols[across])
                wanted = inside[np.ix_(down, across)] & seen_pixels(data)
                pixels.append(data.reshape(-1, bands) if wanted.all() else data[wanted])
                owners.append(numbers[np.ix_(down, across)][wanted] - part.start)
        yield np.concatenate(pixels), np.concatenate(owners), part.stop - part.start
