"""The cube's part of `summary.json`: the fit, the noise that was found, and the audit."""

from typing import Any

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.errors import InputError
from moepcli.tasks.hsi.apply.measuring import signal_model
from moepcli.tasks.hsi.apply.plan import Plan
from moepcli.tasks.hsi.apply.tally import Tally
from moepcli.tasks.hsi.audit.finds import CELL, features_of
from moepcli.tasks.hsi.effects.groups import COLUMNS, ROWS
from moepcli.tasks.hsi.noise.likelihood import noise_kind
from moepcli.tasks.hsi.source import NOTHING_OBSERVED
from moepcli.tasks.hsi.verdict import cautions, verdict

_NOTABLE_SHARE = 2e-3  # of a band's values; Gaussian noise puts 6e-5 beyond four deviations
_LEAST_SIGNIFICANCE = 4.0


def summarise(plan: Plan, tallies: list[Tally], *, fixed_rank: bool = False) -> dict[str, Any]:
    model, tally = plan.model, Tally.empty(len(plan.model.bands.fitted))
    for part in tallies:
        tally.merge(part)
    if not tally.pixels:
        raise InputError(NOTHING_OBSERVED)
    summary = model.low_rank.summary()
    facts = zip(summary["mixtures"], model.likelihood.band_facts(), strict=True)
    summary["mixtures"] = [mixture | more for mixture, more in facts]
    if len(summary["mixtures"]) > 1:
        none: dict[str, list[float]] = {"p": [], "pi": [], "eta": []}
        summary["mixtures"] = model.bands.per_band(summary["mixtures"], none)
    striping = plan.effects.strengths(signal_model(model), tally.signal_moments[1])
    finds = features_of(np.concatenate([np.empty(0, CELL), *tally.cells]), _LEAST_SIGNIFICANCE)
    for find in finds:
        find["band"] = int(model.bands.fitted[find["band"]])
    audit, warnings = verdict(plan, tally, len(finds))
    return summary | {
        "spatial": model.spatial is not None,
        "shot_noise": bool(model.likelihood.growth.any()),
        **{f"{reason}_bands": bands for reason, bands in model.bands.left_alone().items()},
        "bands": _band_summary(plan, tally, striping),
        "noise_kinds": _noise_kinds(plan, tally),
        "audit": audit,
        "finds": finds,
        "warnings": [*plan.warnings, *warnings, *cautions(plan, tally, striping, fixed_rank)],
    }


def _band_summary(plan: Plan, tally: Tally, striping: Floats) -> dict[str, list[Any]]:
    """One value for each band of the cube, in the input's units; None for a band left as it is."""
    model, stripes, (shift, deviation) = plan.model, plan.effects, tally.signal_moments
    scale, noise, bounds = model.low_rank.scaling.scale, model.deviations, model.screen.limits
    power = np.maximum((model.low_rank.mean / scale + shift) ** 2 + deviation**2, 1e-30)

    audit = plan.audit
    assert audit

    def dead(axis: int) -> list[list[int]]:
        lines = stripes.dead_lines(axis).reshape(-1, len(scale))
        return [np.flatnonzero(band).tolist() for band in lines.T]

    def finite(levels: Floats) -> list[float | None]:
        return [float(level) if np.isfinite(level) else None for level in levels]

    values = {
        "mean": model.low_rank.mean.tolist(),
        "noise_level": (noise * scale).tolist(),
        "snr_db": (10 * np.log10(power / noise**2)).tolist(),
        "outlier_share": tally.outlier_share.tolist(),
        "stuck_share": tally.refilled_share.tolist(),
        "stripe_strength": (striping * scale).tolist(),
        "missing_share": tally.missing_share.tolist(),
        "noise_structure": audit.bands.structure.tolist(),
        "outlier_sign": audit.outliers.balance.tolist(),
        "outliers_touching": np.maximum(audit.outliers.touching, 0).tolist(),
        "mean_change": finite(tally.mean_change),
        "coherent_share": tally.coherent_share.tolist(),
        "floor": finite(bounds.floor),
        "ceiling": finite(bounds.ceiling),
        "dead_columns": dead(COLUMNS),
        "dead_rows": dead(ROWS),
    }
    return {name: model.bands.per_band(column, None) for name, column in values.items()}


def _noise_kinds(plan: Plan, tally: Tally) -> list[dict[str, Any]]:
    """Each kind of noise that was found: its `size`, in its `unit`, and how many bands have it."""
    model, noise, screen = plan.model, plan.model.noise, plan.model.screen
    kinds: list[dict[str, Any]] = []
    everywhere, deviation = np.ones(len(noise.weights), bool), tally.signal_moments[1]

    def add(kind: str, sizes: Floats | float, unit: str, bands: Mask = everywhere) -> None:
        kinds.extend(noise_kind(kind, sizes, unit, bands))

    add("random noise", model.deviations * screen.scaling.scale, "deviation, in the input's units")
    kinds += model.likelihood.describe(deviation)
    if noise.along_bands:
        add("noise shared by neighbouring bands", noise.along_bands.neighbours, "correlation")
    if shared := max(noise.across_pixels[0, 1], noise.across_pixels[1, 0]):
        add("noise shared by neighbouring pixels", shared, "correlation")
    if noise.unevenness:
        add("noise uneven over the scene", noise.unevenness, "share of a local level that is real")
    stuck, share = tally.refilled_share, "share of the values"
    impulses = tally.outlier_share - stuck
    add("impulses", impulses, share, impulses > _NOTABLE_SHARE)
    add("stuck or dead values", stuck, share, stuck > 0)
    if plan.audit and (rays := plan.audit.rays):
        add("cosmic rays", rays.share, "share of the pixels")
    for name, levels in (
        ("clipping at a floor", screen.limits.floor),
        ("saturation", screen.limits.ceiling),
    ):
        add(name, levels, "level, in the input's units", np.isfinite(levels))
    return kinds + plan.effects.kinds(signal_model(model), deviation)
