"""Periodic interference: plane waves with an amplitude and a phase of their own in each band."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from moepcli.arrays import Floats, Integers
from moepcli.tasks.hsi.effects.backfit import Evidence
from moepcli.tasks.hsi.effects.effect import Effect, sized
from moepcli.tasks.hsi.effects.groups import COLUMNS, ROWS, Lines, Places
from moepcli.tasks.hsi.effects.materials import KeptPattern, is_material
from moepcli.tasks.hsi.effects.patterns.vetoes import is_added, is_even, is_foreign, scene_parts
from moepcli.tasks.hsi.effects.scene import ScaledScene, SignalModel, Subgrid
from moepcli.tasks.hsi.effects.settings import SETTINGS
from moepcli.tasks.hsi.effects.view import whitener

_RING = (3, 5)  # frequency bins from a peak: beyond the taper's main lobe
_LOBES = 4.5  # a wave's power over that of its highest bin, under the taper
_CLIP = 3.0  # deviations
_WORSE = 1.02  # the rise of the robust loss that chance can give a real wave
_MOST_STEPS = 12_000


@dataclass(frozen=True)
class Waves(Effect):
    """Sum of Re(amplitude * exp(2 pi i frequency . (row, col))); amplitudes are (waves, bands).

    With `delays`, each scan line holds the wave that many pixels earlier. `axis` numbers the lines.
    """

    shape: tuple[int, int]
    frequencies: Floats
    amplitudes: Floats
    delays: Floats | None = None
    axis: int = ROWS

    def remove(self, data: Floats, rows: Places, cols: Places) -> None:
        shape, frequencies = self.shape, self.frequencies
        if self.axis == COLUMNS:
            data, rows, cols = data.swapaxes(0, 1), cols, rows
            shape, frequencies = shape[::-1], frequencies[:, ::-1]
        turns = np.outer(np.arange(shape[0])[rows], frequencies[:, 0])
        if self.delays is not None:
            turns += np.outer(self.delays[rows], frequencies[:, 1])
        down = np.exp(2j * np.pi * turns)
        across = np.exp(2j * np.pi * np.outer(np.arange(shape[1])[cols], frequencies[:, 1]))
        carriers = np.hstack([across.real, -across.imag]).astype(np.float32)
        for row, phases in zip(data, down, strict=True):
            turned = self.amplitudes * phases[:, None]
            row -= carriers @ np.vstack([turned.real, turned.imag]).astype(np.float32)

    def variance(self, model: SignalModel, signal_deviations: Floats) -> Floats:
        return np.asarray(np.sum(np.abs(self.amplitudes) ** 2 / 2, 0))

    @property
    def may_be_scene(self) -> bool:
        """If some wave is in most bands."""
        return bool(np.any(np.mean(self.amplitudes != 0, 1) > 0.5))

    def facts(self) -> dict[str, Any]:
        return {"kind": "interference"}

    def describe(self, model: SignalModel, signal_deviations: Floats) -> list[dict[str, Any]]:
        """One entry for each wave."""
        kinds = []
        for frequency, amplitudes in zip(self.frequencies, self.amplitudes, strict=True):
            period = round(float(1 / max(np.hypot(*frequency), 1e-9)), 3)
            facts = self.facts() | {"period": period} | Lines.covering(self.shape, frequency).facts
            kinds += sized(facts, np.abs(amplitudes) ** 2 / 2, model)
        return kinds


def find_waves(evidence: Evidence) -> list[Effect]:
    """The sharp peaks of the view's spectrum that hold across the sample and are not the scene's.

    Waves are regressed on steps between neighbours, in which little of the scene is left.
    """
    if evidence.choice != "auto":
        return []
    scene, view, sample = evidence.scene, evidence.view, evidence.sample
    peaks = _peaks(view.power, view.steps[0].shape[2])
    if not len(peaks):
        return []
    steps = NeighbourSteps.of(view.window, sample)
    if len(steps.values) < 8 * len(peaks) + scene.shape[2]:
        return []
    middle = np.array([view.window.rows.mean(), view.window.cols.mean()])
    radius = max(view.window.values.shape[:2]) / 2
    frequencies = np.array([steps.refine(peak, middle, radius) for peak in peaks])
    return sensor_waves(scene, steps, frequencies, radius, scene_parts(steps.places))


def sensor_waves(
    scene: ScaledScene, steps: "NeighbourSteps", frequencies: Floats, radius: float, parts: Integers
) -> list[Effect]:
    """Fit waves of these frequencies, and keep those that are not the scene's own pattern.

    `radius` is half the view's side, and `parts` says in which part of the scene each step lies.
    """
    carriers = steps.carriers(frequencies)
    amplitudes, errors, rest = _regress(steps.values, carriers)
    errors = np.maximum(errors, [steps.background(rest, f, radius) for f in frequencies])
    clear = (np.square(amplitudes).sum(1) > 2 * (SETTINGS.wave_z * errors) ** 2) & scene.eligible
    phases = 2 * np.pi * steps.places @ frequencies.T
    gains = np.cos(np.pi * frequencies.T[steps.axes])
    middles = np.stack([gains * np.cos(phases), gains * np.sin(phases)], 2).astype(np.float32)
    ground = steps.levels - np.tensordot(middles, amplitudes, 2)
    spared: list[Effect] = []
    kept, widths = [], np.abs(rest).mean(0) + 1e-30
    for wave, spectra in enumerate(amplitudes):
        pattern = carriers[:, wave] @ spectra
        held = rest + pattern
        # A grid of impulses has spectral peaks too, but most of its values hold no wave.
        clear[wave] &= _cauchy_loss(rest, widths) < _WORSE * _cauchy_loss(held, widths)
        if not (clear[wave].any() and is_even(held, pattern, parts)):
            continue
        if is_material(spectra, scene):
            crests = Lines.covering(scene.shape, frequencies[wave])
            spared.append(KeptPattern(1 / np.hypot(*frequencies[wave]), crests.angle))
        elif is_foreign(spectra, rest, ground) or is_added(
            spectra, held, pattern, steps.levels, scene
        ):
            kept.append(wave)
    if not kept:
        return spared
    found = (amplitudes[:, 0] - 1j * amplitudes[:, 1]) * clear
    return [Waves(scene.shape[:2], frequencies[kept], found[kept]), *spared]


def _cauchy_loss(steps: Floats, widths: Floats) -> Floats:
    return np.asarray(np.log1p(np.square(steps / widths)).sum(0))


def refine_frequency(signals: Floats, places: Floats, frequency: Floats, radius: float) -> Floats:
    """Climb the periodogram of (count, signals) values at (count, 2) places, by Gauss-Newton.

    It begins within `radius` of the origin and doubles that, so the phase never slips a turn.
    """
    distances = np.abs(places).max(1)
    while True:
        near = distances <= radius
        values, centered = signals[near], places[near] - places[near].sum(0) / max(near.sum(), 1)
        moments = centered.T @ centered / max(len(centered), 1) + 1e-3 * np.eye(2)
        for _ in range(4):
            turned = values * np.exp(-2j * np.pi * (centered @ frequency))[:, None]
            total = turned.sum(0)
            slope = (centered.T @ turned @ total.conj()).imag / (np.vdot(total, total).real + 1e-30)
            step = np.linalg.solve(moments, slope) / (2 * np.pi)
            frequency = frequency + np.clip(step, -0.15 / radius, 0.15 / radius)
        if near.all():
            return frequency
        radius *= 2


def _peaks(power: Floats, images: int) -> Floats:
    """The (down, across) frequencies, in cycles a pixel, of peaks that stand alone."""
    inner, outer = _RING
    if min(power.shape) <= 2 * outer + 1:
        return np.zeros((0, 2))
    padded, size = np.pad(power, outer, "wrap"), 2 * outer + 1
    windows = np.lib.stride_tricks.sliding_window_view(padded, (size, size))
    shifted = [
        np.minimum(np.roll(power, shift, (0, 1)), np.roll(power, np.negative(shift), (0, 1)))
        for shift in ((outer, outer), (outer, -outer), (0, outer), (outer, 0))
    ]
    rows, cols = np.nonzero(power > SETTINGS.peak_ratio * np.max(shifted, 0))
    distance = np.abs(np.indices((size, size)) - outer).max(0)
    around, own = windows[rows, cols], power[rows, cols]
    # The ridge of a stripe or an edge passes on both sides of a peak, and another wave on one.
    ridges = np.minimum(around, around[:, ::-1, ::-1])
    ratios = own / (ridges[:, distance >= inner].max(1, initial=0) + 1e-9 * power.max() + 1e-30)
    mirrored = (-rows % power.shape[0]) * power.shape[1] + -cols % power.shape[1]
    alone = (ratios > SETTINGS.peak_ratio) & (own >= around[:, distance < inner].max(1, initial=0))
    periods = [
        np.minimum(at, size - at) for at, size in zip((rows, cols), power.shape, strict=True)
    ]
    alone &= np.hypot(*periods) >= SETTINGS.fewest_periods
    alone &= own * _LOBES * images > SETTINGS.visible_pattern * power.sum()
    chosen = np.flatnonzero(alone & (rows * power.shape[1] + cols <= mirrored))
    chosen = chosen[np.argsort(-own[chosen])[: SETTINGS.most_waves]]
    return np.asarray((np.stack([rows, cols], 1)[chosen] / power.shape + 0.5) % 1 - 0.5)


@dataclass(frozen=True)
class NeighbourSteps:
    """Differences of neighbours, 0 at gaps; their means; their midpoints; and their axes."""

    values: Floats
    levels: Floats
    places: Floats
    axes: Integers

    @classmethod
    def of(cls, window: Subgrid, sample: Subgrid) -> Self:
        parts = [window] if sample.values.size == window.values.size else [window, sample]
        found, rng = [], np.random.default_rng(0)
        for part in parts:
            for axis in (0, 1):
                usable = np.ones(np.subtract(part.values.shape[:2], (1 - axis, axis)), bool)
                rows, cols = np.nonzero(usable & np.expand_dims(part.adjacent(axis), 1 - axis))
                chosen = np.sort(rng.permutation(len(rows))[: _MOST_STEPS // (2 * len(parts))])
                rows, cols = rows[chosen], cols[chosen]
                first, second = part.values[rows, cols], part.values[rows + 1 - axis, cols + axis]
                places = np.stack([part.rows[rows] + (1 - axis) / 2, part.cols[cols] + axis / 2], 1)
                seen = ~np.isnan(first + second).all(1)
                own = (second - first, (first + second) / 2, places, np.full(len(rows), axis))
                found.append([np.nan_to_num(x[seen]) for x in own])
        return cls(*map(np.concatenate, zip(*found, strict=True)))

    def carriers(self, frequencies: Floats) -> Floats:
        """The steps of each wave's cosine and sine, as (steps, waves, 2)."""
        phases = 2 * np.pi * self.places @ frequencies.T
        gains = 2 * np.sin(np.pi * frequencies.T[self.axes])
        return np.stack([-gains * np.sin(phases), gains * np.cos(phases)], 2).astype(np.float32)

    def background(self, rest: Floats, frequency: Floats, radius: float) -> Floats:
        """The amplitude, in each band, that the scene alone gives to frequencies near this one."""
        around = np.array([(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1)]) * 0.75 / radius
        carriers = self.carriers(frequency + around).reshape(len(rest), -1)
        amplitudes = carriers.T @ rest / (np.square(carriers).sum(0).mean() + 1e-9)
        return np.asarray(np.sqrt(np.mean(amplitudes**2, 0)))

    def refine(self, frequency: Floats, middle: Floats, radius: float) -> Floats:
        """The frequency near this one, from the mixtures of bands that show the wave best."""
        places, gains = self.places - middle, np.sin(np.pi * frequency)[self.axes]
        near = np.abs(places).max(1) <= radius
        phases = 2 * np.pi * places @ frequency
        carriers = (np.stack([np.cos(phases), np.sin(phases)]) * gains * near).astype(np.float32)
        matrix = self.whitening
        signals = self.values @ (matrix @ (carriers @ self.values @ matrix).T)
        return refine_frequency(signals * gains[:, None], places, frequency, radius)

    @cached_property
    def whitening(self) -> Floats:
        return whitener(self.values)


def _regress(values: Floats, carriers: Floats) -> tuple[Floats, Floats, Floats]:
    """Huber's regression: (waves, 2, bands) amplitudes, their errors, and the clipped residuals."""
    design = carriers.reshape(len(values), -1)
    moments = (design.T @ design).astype(np.float64)
    inverse = np.linalg.inv(moments + (1e-4 * np.diag(moments).max() + 1e-9) * np.eye(len(moments)))
    solve = inverse.astype(np.float32) @ design.T
    amplitudes = solve @ values
    for _ in range(2):
        rest = values - design @ amplitudes
        limits = _CLIP * 1.25 * np.abs(rest).mean(0)
        rest = np.clip(rest, -limits, limits)
        amplitudes += solve @ rest
    variances = (2 / np.maximum(np.diag(moments).reshape(-1, 2).sum(1), 1e-30))[:, None]
    return amplitudes.reshape(-1, 2, values.shape[1]), np.sqrt(variances) * rest.std(0), rest
