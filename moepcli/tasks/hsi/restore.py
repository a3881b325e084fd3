"""Restoring a strip of rows. Threads, bounded memory and clusters all come through here."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from moepcli.arrays import Floats, Labels, Mask
from moepcli.runtime.threads import blocks
from moepcli.solver.factors.sweep import variance_ratios
from moepcli.solver.field import Field, field_labels
from moepcli.tasks.hsi.model import CubeModel
from moepcli.tasks.hsi.source import CubeSource, seen_pixels
from moepcli.tasks.hsi.spatial.whitening import GAP_REACH, fill_gaps
from moepcli.tasks.hsi.statistics import Tally
from moepcli.tasks.hsi.stripes.survey import SceneStripes
from moepcli.tasks.hsi.subspace.features import FeatureFinder
from moepcli.tasks.hsi.subspace.measure import for_centered, measure

REFILLED = 255
"""The label of a stuck or dead value."""

_ALL = slice(None)
_ENTRIES_PER_STRIP = 1 << 22
_BYTES_PER_ENTRY = 32
_ENTRIES_PER_BLOCK = 1 << 17


@dataclass(frozen=True)
class Plan:
    """All that restoring any part of one scene needs."""

    model: CubeModel
    stripes: SceneStripes

    def strips(self, shape: tuple[int, int, int], memory: int) -> list[slice]:
        """Strips of equal height, each of which can be restored in `memory` bytes."""
        rows, per_row, halo = shape[0], shape[1] * shape[2], self.model.halo(gaps=True)
        efficient = max(_ENTRIES_PER_STRIP // per_row, 8 * halo)
        # Below the height of its halo, a strip would save little memory and lose much time.
        affordable = max(memory // (per_row * _BYTES_PER_ENTRY) - 2 * halo, halo)
        count = -(-rows // min(efficient, affordable))
        count += count % 2 * (rows >= 4 * halo * (count + 1))  # threads mostly come in pairs
        return blocks(rows, -(-rows // count))


@dataclass(frozen=True)
class Strip:
    """Rows x cols x bands arrays in the input's units. `stripes` is that part of the noise."""

    start: int
    original: Floats
    restored: Floats
    labels: Labels | None
    stripes: Floats | None
    tally: Tally

    def split(self, noise: Floats, components: int) -> Iterator[tuple[str, Floats]]:
        """Named parts that add up to the noise. Stuck values count as the widest component."""
        if self.stripes is None or self.labels is None:
            return
        yield "stripes", self.stripes
        rest, owners = noise - self.stripes, np.clip(self.labels, 1, components)
        for component in range(1, components + 1):
            yield str(component), rest * (owners == component)


def restore_strip(
    source: CubeSource, plan: Plan, rows: slice, *, labelled: bool = False, split: bool = False
) -> Strip:
    """Restore these rows. The result does not depend on where the strip was cut."""
    model, halo = plan.model, plan.model.halo(gaps=True)
    read = slice(max(rows.start - halo, 0), min(rows.stop + halo, source.shape[0]))
    own = slice(rows.start - read.start, rows.stop - read.start)
    original = source.read(read.start, read.stop)
    centered = model.scaled(original)
    plan.stripes.undo_in_bands(centered, read, _ALL)
    offset = model.low_rank.offset.astype(np.float32)
    centered -= offset
    seen = seen_pixels(centered)
    coefficients = _coefficients(plan, centered, seen, read.start, own)
    original, centered, usable = original[own], centered[own], (seen | _thin_gaps(seen))[own]
    if not seen[own].all():
        usable &= seen_pixels(model.bands.select(original)).reshape(usable.shape)
    destriped = centered + offset if split else None
    restored, tally = _rebuild(model, original, centered, coefficients, usable)
    striped = (
        None if destriped is None else _stripe_noise(plan, rows, original, destriped, restored)
    )
    labels = _labels(model, original, centered, coefficients, usable) if labelled or split else None
    return Strip(rows.start, original, restored, labels, striped, tally)


def _coefficients(plan: Plan, centered: Floats, seen: Mask, top: int, own: slice) -> Floats:
    """The coefficients of the strip's own rows. Shared stripes are taken out of `centered`."""
    model, spatial = plan.model, plan.model.spatial
    halo = model.halo(gaps=not seen.all())
    near = slice(max(own.start - halo, 0), min(own.stop + halo, len(centered)))
    centered, seen = centered[near], seen[near]
    coefficients, levels = measure(model, centered, spatial.whitening if spatial else None)
    if plan.stripes.shared:
        striped = coefficients.copy()
        plan.stripes.undo_shared(coefficients, slice(top + near.start, top + near.stop), _ALL)
        centered -= (striped - coefficients) @ model.projector.basis
    if spatial:
        coefficients = spatial.denoise(
            model.projector, centered, coefficients, levels, seen, top + near.start
        )
    else:
        coefficients = fill_gaps(coefficients, seen)
    return coefficients[own.start - near.start : own.stop - near.start]


def _thin_gaps(seen: Mask) -> Mask:
    """The pixels with seen ones close by on two opposite sides, such as those of a dead column."""
    found = np.zeros_like(seen)
    for image, target in ((seen, found), (seen.T, found.T)):
        padded = np.pad(image, ((GAP_REACH, GAP_REACH), (0, 0)))
        shifted = [padded[i : i + len(image)] for i in range(2 * GAP_REACH + 1)]
        target |= np.any(shifted[:GAP_REACH], 0) & np.any(shifted[-GAP_REACH:], 0)
    return found


def _rebuild(
    model: CubeModel, original: Floats, centered: Floats, coefficients: Floats, usable: Mask
) -> tuple[Floats, Tally]:
    """The restored cube and its statistics. `centered` is left holding the residuals."""
    fitted, low_rank = model.bands.fitted, model.low_rank
    whole = len(fitted) == original.shape[2]
    restored = np.empty_like(original) if whole else original.copy()
    scale, mean = (part.astype(original.dtype) for part in (low_rank.scaling.scale, low_rank.mean))
    finder, deviations = FeatureFinder(model.projector), model.deviations
    tally = Tally.empty(len(fitted))
    for rows in blocks(len(original), max(_ENTRIES_PER_BLOCK // original[0].size, 1)):
        residuals = centered[rows].reshape(-1, len(fitted))
        signal = coefficients[rows].reshape(len(residuals), -1) @ model.projector.basis
        residuals -= signal
        if not model.plain:
            finder.move_features(residuals, signal)
        tally.add(centered[rows], signal, usable[rows], deviations)
        values = np.multiply(
            signal, scale, out=restored[rows].reshape(signal.shape) if whole else None
        )
        values += mean
        if not whole:
            restored[rows][..., fitted] = values.reshape(centered[rows].shape)
    restored[~usable] = original[~usable]
    tally.count_gaps(model.bands.select(original), usable)
    return restored, tally


def _labels(
    model: CubeModel, original: Floats, residuals: Floats, coefficients: Floats, usable: Mask
) -> Labels:
    pixels, low_rank = residuals.reshape(usable.size, -1), for_centered(model)
    if model.growth.any():
        signal = coefficients.reshape(usable.size, -1) @ model.projector.basis
        pixels = pixels / np.sqrt(variance_ratios(signal, model.growth))
    if model.coupling is None:
        found = low_rank.labels(pixels)
    else:
        found = field_labels(low_rank, pixels, Field(usable.shape, model.coupling))
    measured = ~np.isnan(model.bands.select(original)) & usable.reshape(-1, 1)
    np.putmask(found, measured & (found == 0), REFILLED)
    if found.size == original.size:
        return found.reshape(original.shape)
    labels = np.zeros(original.shape, np.uint8)
    labels[..., model.bands.fitted] = found.reshape(residuals.shape)
    return labels


def _stripe_noise(
    plan: Plan, rows: slice, original: Floats, destriped: Floats, restored: Floats
) -> Floats:
    """What undoing the stripes took away, and all of the noise on dead lines."""
    model, part, dead = plan.model, np.zeros_like(original), plan.stripes.dead_at(rows, _ALL)
    if plan.stripes.present:
        taken = np.nan_to_num(model.scaled(original) - destriped) * model.low_rank.scaling.scale
        noise = (original - restored)[..., model.bands.fitted]
        part[..., model.bands.fitted] = taken if dead is None else np.where(dead, noise, taken)
    return np.where(np.isnan(original), np.nan, part)
