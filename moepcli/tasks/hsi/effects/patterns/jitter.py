"""Interference that keeps its frequency along a scan line, but not its phase from line to line.

Its power is spread over the plane's spectrum, but piles up in the spectra of single lines. Once
each line's phase is measured, it is a plane wave in a scene whose lines are shifted to match.
"""

from dataclasses import replace

import numpy as np

from moepcli.arrays import Floats
from moepcli.runtime.threads import blocks
from moepcli.tasks.hsi.effects.backfit import Evidence
from moepcli.tasks.hsi.effects.groups import COLUMNS, ROWS
from moepcli.tasks.hsi.effects.patterns.vetoes import scene_parts
from moepcli.tasks.hsi.effects.patterns.waves import NeighbourSteps, Waves, sensor_waves
from moepcli.tasks.hsi.effects.scene import ScaledScene, Subgrid
from moepcli.tasks.hsi.effects.settings import SETTINGS
from moepcli.tasks.hsi.effects.view import View, whitener
from moepcli.tasks.hsi.source import ENTRIES_PER_READ

_FLANK = (3, 6)  # frequency bins from a peak: beyond the taper's main lobe
_MOST_LINES = 128  # that a frequency is measured on
_TRIALS = 65  # frequencies tried within one bin of a peak
_CLIP = 3.0  # times the mean size


def find_jittering_wave(evidence: Evidence) -> list[Waves]:
    if evidence.choice != "auto":
        return []
    wave = _strongest(evidence.scene, evidence.view, evidence.sample)
    return [wave] if wave else []


def _strongest(scene: ScaledScene, view: View, sample: Subgrid) -> Waves | None:
    """The strongest such wave along the rows or the columns. If there is one, the scene is read."""
    ratio, rough, axis = max((*_peak(view, axis), axis) for axis in (ROWS, COLUMNS))
    if ratio < SETTINGS.jitter_ratio:
        return None
    lines = _steps_along(view.window.values, axis)
    matched, length = _matched_filter(lines, rough), lines.shape[1]
    # The window alone decides, as most such peaks are the scene's.
    window = view.window
    frequency, delays = _phases(lines @ matched, rough, 1 / length, window.places(1 - axis)[0])
    spread = np.zeros(scene.shape[axis])
    spread[window.places(axis)] = delays
    found = _fitted(scene, window, window, axis, frequency, spread)
    if found is None or window.values.shape == scene.shape:
        return found
    frequency, delays = _phases(_read_image(scene, axis, matched), frequency, 0.25 / length, 0)
    return _fitted(scene, window, sample, axis, frequency, delays)


def _peak(view: View, axis: int) -> tuple[float, float]:
    """The highest peak in the lines' mean spectrum: its ratio to its flanks, and its frequency."""
    steps = np.moveaxis(view.steps[1 - axis], axis, 0)
    steps, length = steps[:: -(-len(steps) * 2 // _MOST_LINES)], steps.shape[1]
    inner, outer = _FLANK
    if length < 4 * outer or len(steps) < SETTINGS.shortest_line or not steps.size:
        return 0.0, 0.0
    # A stripe across the lines is the same in all of them, and has peaks of its own.
    tapered = (steps - steps.mean(0)) * np.hanning(length).astype(np.float32)[:, None]
    spectra = np.fft.rfft(tapered, axis=1)
    power = np.pad((spectra.real**2 + spectra.imag**2).mean(0), ((outer, outer), (0, 0)), "reflect")
    windows = np.lib.stride_tricks.sliding_window_view(power, 2 * outer + 1, 0)
    flanks = np.maximum(
        *(x[..., : outer - inner + 1].mean(2) for x in (windows, windows[..., ::-1]))
    )
    ratios = (windows[..., outer] / (flanks + 1e-30)).max(1)
    ratios[: SETTINGS.fewest_periods] = 0
    return float(ratios.max()), float(ratios.argmax() / length)


def _steps_along(cube: Floats, axis: int) -> Floats:
    """Lines x length x bands differences of neighbours, 0 at gaps."""
    return np.nan_to_num(np.diff(np.moveaxis(cube, axis, 0), axis=1))


def _matched_filter(lines: Floats, frequency: float) -> Floats:
    """The complex weights of the bands that show most of this frequency, against all steps."""
    limits = _CLIP * np.abs(lines).mean((0, 1))
    lines = np.clip(lines, -limits, limits)
    white = whitener(lines.reshape(-1, lines.shape[2]))
    carrier = np.exp(-2j * np.pi * frequency * np.arange(lines.shape[1])).astype(np.complex64)
    amplitudes = (carrier.real @ lines + 1j * (carrier.imag @ lines)) @ white
    return np.asarray(white @ np.linalg.svd(amplitudes, full_matrices=False)[2][0].conj())


def _read_image(scene: ScaledScene, axis: int, matched: Floats) -> Floats:
    """The filtered steps of the whole scene, as lines x length."""
    rows, cols, bands = scene.shape
    weights, parts = np.stack([matched.real, matched.imag], 1).astype(np.float32), []
    for strip in blocks(rows, max(ENTRIES_PER_READ // (cols * bands), 1)):
        # Steps down the columns need the row after the strip too.
        stop = min(strip.stop + (axis == COLUMNS), rows)
        steps = _steps_along(scene.read(np.arange(strip.start, stop), np.arange(cols)), axis)
        parts.append(np.ascontiguousarray(steps @ weights).view(np.complex64)[..., 0])
    return np.concatenate(parts, axis)


def _phases(image: Floats, rough: float, tolerance: float, first: int) -> tuple[float, Floats]:
    """The frequency within `tolerance` of `rough`, and each line's delay in pixels.

    `image` is lines x length, and its lines start at place `first` of the scene's.
    """
    sizes = np.abs(image)
    image = image / np.maximum(sizes / (_CLIP * sizes.mean() + 1e-30), 1)
    places, few = first + np.arange(image.shape[1]), image[:: -(-len(image) // _MOST_LINES)]
    for reach in (tolerance, tolerance / _TRIALS * 4):
        trials = rough + np.linspace(-reach, reach, _TRIALS)
        power = np.abs(few @ np.exp(-2j * np.pi * np.outer(places, trials))) ** 2
        rough = float(trials[power.sum(0).argmax()])
    sums = image @ np.exp(-2j * np.pi * rough * places).astype(np.complex64)
    return rough, np.angle(sums) / (2 * np.pi * rough)


def _fitted(
    scene: ScaledScene,
    window: Subgrid,
    sample: Subgrid,
    axis: int,
    frequency: float,
    delays: Floats,
) -> Waves | None:
    every = NeighbourSteps.of(window, sample)
    steps = NeighbourSteps(*(part[every.axes != axis] for part in vars(every).values()))
    if len(steps.values) <= scene.shape[2]:
        return None
    parts = scene_parts(steps.places)
    steps.places[:, 1 - axis] += delays[steps.places[:, axis].astype(int)]
    frequencies = np.where(np.arange(2) == axis, 0, frequency)[None]
    found = sensor_waves(scene, steps, frequencies, max(window.values.shape[:2]) / 2, parts)
    waves = (effect for effect in found if isinstance(effect, Waves))
    return next((replace(wave, delays=delays, axis=axis) for wave in waves), None)
