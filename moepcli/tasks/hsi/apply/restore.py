"""Restoring a strip of rows. Threads, bounded memory and clusters all come through here."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from moepcli.arrays import Array, Floats, Labels, Mask
from moepcli.solver.field import Field, field_labels
from moepcli.tasks.hsi.apply.keeping import keep_what_was_asked
from moepcli.tasks.hsi.apply.measuring import for_centered
from moepcli.tasks.hsi.apply.part import Part, restore_part, row_groups, widened, within
from moepcli.tasks.hsi.apply.plan import Plan
from moepcli.tasks.hsi.apply.tally import Tally
from moepcli.tasks.hsi.apply.uncertainty import standard_errors
from moepcli.tasks.hsi.audit.auditor import Mending
from moepcli.tasks.hsi.model import CubeModel
from moepcli.tasks.hsi.source import CubeSource, known_variances

__all__ = ["REFILLED", "Plan", "Strip", "restore_strip"]

REFILLED = 255
"""The label of a stuck or dead value."""

_ALL = slice(None)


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
    read = widened(rows, plan.halo, source.shape[0])
    everything, own = source.read(read.start, read.stop), within(rows, read)
    known = known_variances(source, np.arange(read.start, read.stop), None)
    part = restore_part(
        plan,
        model.bands.of(everything),
        (read, _ALL),
        own,
        None if known is None else model.bands.of(known),
        with_variance="uncertainty" in wanted,
    )
    everything, tally = everything[own], Tally.empty(len(model.bands.fitted))
    mending = _mend(plan, part, rows.start, tally)
    original, measured, restored = (
        x[part.own] for x in (part.original, part.measured, part.restored)
    )
    usable = part.usable[part.own]
    scored, denoised = part.scores[part.own], part.denoised[part.own]
    scores = scored.values
    tally.add_signal(denoised.coefficients[usable], model.projector.basis)

    labels = uncertainty = stripes = images = None
    if {"components", "split"} & set(wanted):
        labels = _labels(model, everything, scores, usable)
    if denoised.variances is not None:
        uncertainty = standard_errors(plan, scored, denoised, mending, original.dtype)
    keep_what_was_asked(plan.options, original, measured, scores, restored, uncertainty)
    for block in row_groups(restored):
        tally.add(original[block], restored[block], scores[block], usable[block])
    if "split" in wanted:
        stripes = _stripe_noise(plan, rows, everything, original, measured, restored, usable)
    if uncertainty is not None:
        uncertainty = _in_all_bands(model, uncertainty, np.nan, usable)
    if "coefficients" in wanted:
        images = np.where(usable[..., None], model.whitening.whiten(denoised.coefficients), np.nan)
    restored = _in_all_bands(model, restored, everything, usable)
    return Strip(rows.start, everything, restored, tally, labels, stripes, uncertainty, images)


def _mend(plan: Plan, part: Part, top: int, tally: Tally) -> Mending | None:
    """Act on the audit: give features back to `part.restored`, and failed bands their input."""
    model, audit = plan.model, plan.audit
    if audit is None or model.plain:
        return None
    ratios, bands = part.scores.variance_ratios, part.restored.shape[2]
    mending = audit.mending(part.measured, part.restored, part.own, top, ratios)
    tally.coherent, tally.cells = mending.coherent, [mending.cells]
    original, measured, restored, scores = (
        cube[part.own].reshape(-1, bands)
        for cube in (part.original, part.measured, part.restored, part.scores.values)
    )
    places, before = mending.places, restored.ravel()[mending.places]
    restored.ravel()[places] += mending.amounts
    for rows in row_groups(restored) if len(places) else ():
        model.likelihood.constrain_in_place(restored[rows])
        model.screen.limits.enforce(original[rows], restored[rows])
    # A z-score shrinks with its residual.
    values = measured.ravel()[places]
    left = np.minimum(np.abs(values - restored.ravel()[places]), sizes := np.abs(values - before))
    scores.ravel()[places] *= np.divide(left, sizes, out=np.ones_like(left), where=sizes > 0)
    if (fallen := audit.bands.fallen).any():
        np.copyto(restored, measured, where=fallen & ~np.isnan(measured))
    return mending


def _in_all_bands(model: CubeModel, values: Array, otherwise: Any, usable: Mask) -> Array:
    """A cube of all bands from that of the fitted ones, which it may overwrite."""
    shape = (*usable.shape, len(model.bands.bad))
    if values.shape != shape:
        fitted, values = values, np.array(np.broadcast_to(otherwise, shape), values.dtype)
        values[..., model.bands.fitted] = fitted
    if not usable.all():
        values[~usable] = np.broadcast_to(otherwise, shape)[~usable]
    return values


def _labels(model: CubeModel, original: Floats, scores: Floats, usable: Mask) -> Labels:
    low_rank, deviations = for_centered(model), model.likelihood.deviations
    labels, measured = np.empty(scores.shape, np.uint8), model.bands.of(original)
    for rows in [_ALL] if model.coupling is not None else row_groups(scores):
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
    plan: Plan,
    rows: slice,
    everything: Floats,
    original: Floats,
    measured: Floats,
    restored: Floats,
    usable: Mask,
) -> Floats:
    """What the declared effects took, and all noise on dead lines, in all bands."""
    taken = np.nan_to_num(original - measured)
    if (dead := plan.effects.dead_at(rows, _ALL)) is not None:
        taken = np.where(dead, original - restored, taken)
    return np.where(np.isnan(everything), np.nan, _in_all_bands(plan.model, taken, 0, usable))
