"""The model's own result for a part of the scene: a strip, or the audit's sample."""

from dataclasses import dataclass

import numpy as np

from moepcli.arrays import Array, Floats, Integers, Mask
from moepcli.runtime.threads import blocks
from moepcli.tasks.hsi.apply.measuring import Denoised, denoise, measure
from moepcli.tasks.hsi.apply.plan import Plan
from moepcli.tasks.hsi.block import Block
from moepcli.tasks.hsi.effects.groups import Places
from moepcli.tasks.hsi.source import seen_pixels
from moepcli.tasks.hsi.subspace.whitening import GAP_REACH

_WILD = 2.0**19  # the solver does not see the true size of a larger value
_ENTRIES_PER_BLOCK = 1 << 17


@dataclass(frozen=True)
class Part:
    """Rows x cols x fitted bands. `own` are the rows that were asked for; the audit sees all.

    In the data's units: `original`, `measured`, which is less the declared effects and NaN where
    they leave nothing, and `restored`. `scores` holds the z-scores of the model's residuals, NaN
    where stuck. `usable` marks the pixels that get a result.
    """

    own: slice
    original: Floats
    measured: Floats
    restored: Floats
    scores: Block
    usable: Mask
    denoised: Denoised


def restore_part(
    plan: Plan,
    original: Floats,
    places: tuple[Places, Places],
    own: slice,
    known_variances: Floats | None = None,
    *,
    with_variance: bool = False,
) -> Part:
    """`original` holds the fitted bands at these rows and columns of the scene."""
    model, (rows, cols) = plan.model, places
    block = model.screen.apply(original, rows, cols, known_variances)
    checked = widened(own, plan.audit_reach, len(original))
    offset = model.low_rank.offset.astype(np.float32)
    plan.effects.remove_from_block(block, rows, cols)
    block.values[:] -= offset
    seen, original = seen_pixels(block.values), original[checked]
    usable = (seen | _thin_gaps(seen))[checked]
    if not seen.all():
        usable &= seen_pixels(original)
        usable[~seen[checked]] &= ~model.screen.left_alone(original[~seen[checked]])

    fitted = widened(checked, model.fit_reach(gaps=not seen.all()), len(seen))
    numbers = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
    denoised = _denoise(plan, block[fitted], seen[fitted], numbers[fitted], cols, with_variance)
    denoised, block, seen = denoised[within(checked, fitted)], block[checked], seen[checked]
    measured, restored = _in_data_units(plan, block, denoised.coefficients, original)
    if (dead := plan.effects.dead_at(numbers[checked], cols)) is not None:
        np.copyto(measured, np.nan, where=dead)
    if not seen.all():
        measured = measured.copy() if measured is original else measured
        measured[~seen] = np.nan
    return Part(within(own, checked), original, measured, restored, block, usable, denoised)


def widened(rows: slice, reach: int, height: int) -> slice:
    return slice(max(rows.start - reach, 0), min(rows.stop + reach, height))


def within(rows: slice, outer: slice) -> slice:
    return slice(rows.start - outer.start, rows.stop - outer.start)


def row_groups(cube: Array) -> list[slice]:
    return blocks(len(cube), max(_ENTRIES_PER_BLOCK // cube[0].size, 1))


def _denoise(
    plan: Plan, centered: Block, seen: Mask, rows: Integers, cols: Places, with_variance: bool
) -> Denoised:
    """The coefficients at these places. Effects that they carry are taken out of `centered` too."""
    model = plan.model
    measurement = measure(model, centered, seen)
    if plan.effects.in_coefficients:
        striped = measurement.coefficients.copy()
        plan.effects.remove_from_coefficients(measurement.coefficients, rows, cols)
        striped -= measurement.coefficients
        for group in row_groups(centered.values):
            taken = striped[group].reshape(-1, striped.shape[2]) @ model.projector.basis
            centered.values[group] -= taken.reshape(centered.values[group].shape)
    return denoise(model, centered, seen, measurement, int(rows[0]), with_variance=with_variance)


def _in_data_units(
    plan: Plan, centered: Block, coefficients: Floats, original: Floats
) -> tuple[Floats, Floats]:
    """The input less the effects, and the result. `centered` is left holding its z-scores.

    Each group of rows goes through all steps while it is in the cache.
    """
    model, restored = plan.model, np.empty_like(original)
    measured = np.empty_like(original) if plan.effects.present else original
    low_rank, likelihood = model.low_rank, model.likelihood
    scale, mean = (part.astype(original.dtype) for part in (low_rank.scaling.scale, low_rank.mean))
    for rows in row_groups(restored):
        own, pixels = coefficients[rows], centered[rows].pixels
        signal = own.reshape(-1, own.shape[2]) @ model.projector.basis
        block = np.multiply(signal.reshape(restored[rows].shape), scale, out=restored[rows])
        block += mean
        likelihood.debias_in_place(block)
        likelihood.constrain_in_place(block)
        model.screen.limits.enforce(original[rows], block)
        if measured is not original:
            values = centered[rows].uncensored
            block = np.multiply(values, scale, out=measured[rows])
            block += mean
            np.copyto(block, original[rows], where=~(np.abs(values) < _WILD))
        likelihood.standardise(pixels, signal, out=pixels.values)
    return measured, restored


def _thin_gaps(seen: Mask) -> Mask:
    """The pixels with seen ones close by on two opposite sides, such as those of a dead column."""
    found = np.zeros_like(seen)
    for image, target in ((seen, found), (seen.T, found.T)):
        padded = np.pad(image, ((GAP_REACH, GAP_REACH), (0, 0)))
        shifted = [padded[i : i + len(image)] for i in range(2 * GAP_REACH + 1)]
        target |= np.any(shifted[:GAP_REACH], 0) & np.any(shifted[-GAP_REACH:], 0)
    return found
