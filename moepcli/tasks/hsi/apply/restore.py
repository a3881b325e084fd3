"""Restoring a strip of rows. Threads, bounded memory and clusters all come through here."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from moepcli.arrays import Array, Floats, Labels, Mask
from moepcli.runtime.threads import blocks
from moepcli.solver.field import Field, field_labels
from moepcli.tasks.hsi.apply.audit import Tally
from moepcli.tasks.hsi.apply.measuring import Denoised, denoise, for_centered, measure, signal_model
from moepcli.tasks.hsi.apply.uncertainty import GivenBack, standard_errors
from moepcli.tasks.hsi.audit.patches import PatchTest
from moepcli.tasks.hsi.block import Block
from moepcli.tasks.hsi.effects.effect import Effects
from moepcli.tasks.hsi.model import CubeModel
from moepcli.tasks.hsi.source import CubeSource, seen_pixels
from moepcli.tasks.hsi.subspace.whitening import GAP_REACH

REFILLED = 255
"""The label of a stuck or dead value."""

_ALL = slice(None)
_PATCH_NOISE = 0.2  # the share of the noise's variance that a smoothed patch keeps
_ENTRIES_PER_STRIP = 1 << 22
_BYTES_PER_ENTRY = 18
_ENTRIES_PER_BLOCK = 1 << 17


@dataclass(frozen=True)
class Plan:
    """All that restoring any part of one scene needs."""

    model: CubeModel
    effects: Effects
    warnings: tuple[str, ...] = ()

    def strips(self, shape: tuple[int, int, int], memory: int) -> list[slice]:
        """Strips of equal height, each of which can be restored in `memory` bytes."""
        rows, per_row, halo = shape[0], shape[1] * shape[2], self.model.halo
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
    tally: Tally
    components: Labels | None = None
    stripes: Floats | None = None
    uncertainty: Floats | None = None
    coefficients: Floats | None = None

    @property
    def noise(self) -> Floats:
        return self.original - self.restored

    def split(self, noise: Floats, components: int) -> Iterator[tuple[str, Floats]]:
        """Named parts that add up to the noise. Stuck values count as the widest component."""
        if self.stripes is None or self.components is None:
            return
        yield "stripes", self.stripes
        rest, owners = noise - self.stripes, np.clip(self.components, 1, components)
        for component in range(1, components + 1):
            yield str(component), rest * (owners == component)


def restore_strip(
    source: CubeSource, plan: Plan, rows: slice, wanted: Collection[str] = ()
) -> Strip:
    """Restore these rows. The result does not depend on where the strip was cut.

    `wanted` may name `components`, `split`, `uncertainty` and `coefficients`.
    """
    model = plan.model
    read = _widened(rows, model.halo, source.shape[0])
    original = source.read(read.start, read.stop)
    block = model.screen.apply(model.bands.of(original), read, _ALL)
    original = original[_within(rows, read)]
    striped = block.values[_within(rows, read)].copy() if "split" in wanted else None
    plan.effects.remove_from_block(block, read, _ALL)
    offset, seen = model.low_rank.offset.astype(np.float32), seen_pixels(block.values)
    block.values[:] -= offset
    usable = (seen | _thin_gaps(seen))[_within(rows, read)]
    if not seen.all():
        usable &= seen_pixels(model.bands.of(original))

    checked = _widened(rows, model.check_reach, source.shape[0])
    fitted = _widened(checked, model.fit_reach(gaps=not seen.all()), source.shape[0])
    block, seen = block[_within(fitted, read)], seen[_within(fitted, read)]
    denoised = _denoise(plan, block, seen, fitted, "uncertainty" in wanted)
    own = _within(rows, fitted)
    stripes = None if striped is None else striped - offset - block.values[own]
    coefficients, variances = _cut(own, denoised.coefficients, denoised.variances)

    block = block[_within(checked, fitted)]
    own, tally = _within(rows, checked), Tally.empty(len(offset))
    signal = _signal_and_scores(model, block, denoised.coefficients[_within(checked, fitted)])
    given_back = _give_back(
        model, block.values, signal, denoised.local_scale[_within(checked, fitted)], own, tally
    )
    scores, signal, censoring = _cut(own, block.values, signal, block.censoring)

    labels = uncertainty = None
    if {"components", "split"} & set(wanted):
        labels = _labels(model, original, scores, usable)
    if variances is not None:
        destriping = plan.effects.errors(signal_model(model))
        errors = standard_errors(
            model,
            scores,
            signal,
            censoring,
            coefficients,
            variances,
            given_back,
            destriping,
            original.dtype,
        )
        uncertainty = _in_all_bands(model, errors, np.nan, usable)
    restored = _in_data_units(model, original, signal, scores, usable, tally)
    if stripes is not None:
        stripes = _stripe_noise(plan, rows, original, stripes, restored)
    images = None
    if "coefficients" in wanted:
        images = np.where(usable[..., None], model.whitening.whiten(coefficients), np.nan)
    return Strip(rows.start, original, restored, tally, labels, stripes, uncertainty, images)


def _widened(rows: slice, reach: int, height: int) -> slice:
    return slice(max(rows.start - reach, 0), min(rows.stop + reach, height))


def _within(rows: slice, outer: slice) -> slice:
    return slice(rows.start - outer.start, rows.stop - outer.start)


def _cut(rows: slice, *cubes: Array | None) -> list[Any]:
    return [None if cube is None else cube[rows] for cube in cubes]


def _denoise(plan: Plan, centered: Block, seen: Mask, rows: slice, with_variance: bool) -> Denoised:
    """The coefficients of these rows of the scene. Shared stripes are taken out of `centered`."""
    model = plan.model
    measurement = measure(model, centered, seen)
    if plan.effects.in_coefficients:
        striped = measurement.coefficients.copy()
        plan.effects.remove_from_coefficients(measurement.coefficients, rows, _ALL)
        centered.values[:] -= (striped - measurement.coefficients) @ model.projector.basis
    return denoise(model, centered, seen, measurement, rows.start, with_variance=with_variance)


def _thin_gaps(seen: Mask) -> Mask:
    """The pixels with seen ones close by on two opposite sides, such as those of a dead column."""
    found = np.zeros_like(seen)
    for image, target in ((seen, found), (seen.T, found.T)):
        padded = np.pad(image, ((GAP_REACH, GAP_REACH), (0, 0)))
        shifted = [padded[i : i + len(image)] for i in range(2 * GAP_REACH + 1)]
        target |= np.any(shifted[:GAP_REACH], 0) & np.any(shifted[-GAP_REACH:], 0)
    return found


def _signal_and_scores(model: CubeModel, centered: Block, coefficients: Floats) -> Floats:
    """The centered signal. `centered` is left holding the z-scores of its residuals."""
    signal = np.empty_like(centered.values)
    for rows in _row_blocks(signal):
        pixels = centered[rows].pixels
        own = signal[rows].reshape(pixels.values.shape)
        np.matmul(coefficients[rows].reshape(len(own), -1), model.projector.basis, out=own)
        model.likelihood.standardise(pixels, own, out=pixels.values)
    return signal


def _give_back(
    model: CubeModel, scores: Floats, signal: Floats, local_scale: Floats, own: slice, tally: Tally
) -> list[GivenBack]:
    """Move the patches, then the rare features, of these rows from the z-scores to the signal."""
    if model.plain:
        return []
    bands = scores.shape[2]
    own_scores, own_signal = (cube[own].reshape(-1, bands) for cube in (scores, signal))
    test = model.patches or PatchTest.nominal(bands)
    in_patches, patches, tally.coherent = test.find(scores, local_scale, own)
    rare, features = model.features.find(own_scores, local_scale[own].ravel())
    if model.rays:
        model.rays.strike_out(scores, rare + own.start * scores.shape[1], features)
    # A patch is smoothed among its pixels, so it goes before the features of single ones.
    _, of_patches, of_features = np.intersect1d(in_patches, rare, True, return_indices=True)
    smoothed = (np.abs(patches[of_patches]) > 1) | (features[of_features] == 0)
    patches[of_patches] *= smoothed
    features[of_features] *= ~smoothed
    model.likelihood.move_in_place(in_patches, patches, own_scores, own_signal)
    model.likelihood.move_in_place(rare, features, own_scores, own_signal)
    return [GivenBack(in_patches, patches, _PATCH_NOISE), GivenBack(rare, features, 1.0)]


def _in_data_units(
    model: CubeModel, original: Floats, signal: Floats, scores: Floats, usable: Mask, tally: Tally
) -> Floats:
    """The restored cube, which may take the place of `signal`. Its statistics go to `tally`."""
    low_rank, screen, measured = model.low_rank, model.screen, model.bands.of(original)
    values = signal if signal.dtype == original.dtype else np.empty_like(measured)
    scale, mean = (part.astype(original.dtype) for part in (low_rank.scaling.scale, low_rank.mean))
    for rows in _row_blocks(signal):
        tally.add_residuals(scores[rows], signal[rows], usable[rows])
        block = np.multiply(signal[rows], scale, out=values[rows])
        block += mean
        model.likelihood.constrain_in_place(block)
        screen.limits.enforce(measured[rows], block)
        tally.add_changes(measured[rows], block, scores[rows], usable[rows])
    return _in_all_bands(model, values, original, usable)


def _in_all_bands(model: CubeModel, values: Array, otherwise: Any, usable: Mask) -> Array:
    """A cube of all bands from that of the fitted ones, which it may overwrite."""
    shape = (*usable.shape, len(model.bands.bad))
    if values.shape != shape:
        fitted, values = values, np.array(np.broadcast_to(otherwise, shape), values.dtype)
        values[..., model.bands.fitted] = fitted
    if not usable.all():
        values[~usable] = np.broadcast_to(otherwise, shape)[~usable]
    return values


def _row_blocks(cube: Array) -> list[slice]:
    return blocks(len(cube), max(_ENTRIES_PER_BLOCK // cube[0].size, 1))


def _labels(model: CubeModel, original: Floats, scores: Floats, usable: Mask) -> Labels:
    low_rank, deviations = for_centered(model), model.likelihood.deviations
    labels, measured = np.empty(scores.shape, np.uint8), model.bands.of(original)
    for rows in [_ALL] if model.coupling is not None else _row_blocks(scores):
        noise = scores[rows].reshape(-1, len(deviations)) * deviations
        if model.coupling is None:
            found = low_rank.labels(noise)
        else:
            found = field_labels(low_rank, noise, Field(usable.shape, model.coupling))
        if not found.all():
            np.putmask(
                found, (found == 0) & ~np.isnan(measured[rows]).reshape(found.shape), REFILLED
            )
        labels[rows] = found.reshape(labels[rows].shape)
    return _in_all_bands(model, labels, 0, usable)


def _stripe_noise(
    plan: Plan, rows: slice, original: Floats, taken: Floats, restored: Floats
) -> Floats:
    """What undoing the stripes has `taken`, in the data's units, and all noise on dead lines."""
    model, part, dead = plan.model, np.zeros_like(original), plan.effects.dead_at(rows, _ALL)
    if plan.effects.present:
        taken = np.nan_to_num(taken) * model.low_rank.scaling.scale
        noise = (original - restored)[..., model.bands.fitted]
        part[..., model.bands.fitted] = taken if dead is None else np.where(dead, noise, taken)
    return np.where(np.isnan(original), np.nan, part)
