"""The cube's part of `summary.json`: the fit, the noise that was found, and the audit."""

from typing import Any

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.errors import InputError
from moepcli.tasks.hsi.apply.audit import Tally
from moepcli.tasks.hsi.apply.measuring import signal_model
from moepcli.tasks.hsi.apply.restore import Plan
from moepcli.tasks.hsi.effects.groups import COLUMNS, ROWS
from moepcli.tasks.hsi.model import CubeModel
from moepcli.tasks.hsi.noise.likelihood import noise_kind
from moepcli.tasks.hsi.settings import SETTINGS
from moepcli.tasks.hsi.source import NOTHING_OBSERVED

_NOTABLE_SHARE = 2e-3  # of a band's values; Gaussian noise puts 6e-5 beyond four deviations
_LISTED_RANGES = 6


def summarise(plan: Plan, tallies: list[Tally], *, fixed_rank: bool = False) -> dict[str, Any]:
    model, tally = plan.model, Tally.empty(len(plan.model.bands.fitted))
    for part in tallies:
        tally.merge(part)
    if not tally.pixels:
        raise InputError(NOTHING_OBSERVED)
    summary = model.low_rank.summary()
    if len(summary["mixtures"]) > 1:
        none: dict[str, list[float]] = {"p": [], "pi": [], "eta": []}
        summary["mixtures"] = model.bands.per_band(summary["mixtures"], none)
    striping = plan.effects.strengths(signal_model(model), tally.signal_moments[1])
    failures = _failures(model, tally)
    failed = np.any([bands for bands, _ in failures], 0)
    warnings = [text.format(_named(model, bands)) for bands, text in failures if bands.any()]
    return summary | {
        "spatial": model.spatial is not None,
        "shot_noise": bool(model.likelihood.growth.any()),
        **{f"{reason}_bands": bands for reason, bands in model.bands.left_alone().items()},
        "bands": _band_summary(plan, tally, striping),
        "noise_kinds": _noise_kinds(plan, tally),
        "audit": {
            "passed": not failed.any(),
            "failed_bands": model.bands.fitted[failed].tolist(),
            "verdict": _verdict(model, failed),
        },
        "warnings": [
            *plan.warnings,
            *warnings,
            *_other_warnings(model, tally, striping, fixed_rank),
        ],
    }


def _band_summary(plan: Plan, tally: Tally, striping: Floats) -> dict[str, list[Any]]:
    """One value for each band of the cube, in the input's units; None for a band left as it is."""
    model, stripes, (shift, deviation) = plan.model, plan.effects, tally.signal_moments
    scale, noise, bounds = model.low_rank.scaling.scale, model.deviations, model.screen.limits
    power = np.maximum((model.low_rank.mean / scale + shift) ** 2 + deviation**2, 1e-30)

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
        "noise_structure": tally.structure.tolist(),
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
    if model.rays:
        add("cosmic rays", model.rays.share, "share of the pixels")
    for name, levels in (
        ("clipping at a floor", screen.limits.floor),
        ("saturation", screen.limits.ceiling),
    ):
        add(name, levels, "level, in the input's units", np.isfinite(levels))
    return kinds + plan.effects.kinds(signal_model(model), deviation)


def _failures(model: CubeModel, tally: Tally) -> list[tuple[Mask, str]]:
    """The bands that fail each check, and a warning with a place for their names."""
    deviation, structure = tally.signal_moments[1], tally.structure
    least, visible, many = SETTINGS.structure
    structured = (structure > least) & (
        model.deviations * np.sqrt(np.abs(structure)) > visible * deviation
    )
    limits = SETTINGS.mean_change * np.hypot(deviation, model.deviations)
    shifted = np.abs(tally.sound_change) > limits * model.low_rank.scaling.scale
    patchy = tally.coherent_share > SETTINGS.coherent_share
    patchy &= model.deviations > SETTINGS.visible_patch * deviation
    return [
        (
            patchy | (structured & (structured.mean() > many)),
            "the model missed some of the scene's structure in {}; patches of it were smoothed "
            "and given back (see bands.coherent_share and noise_structure), but a higher --rank, "
            "or a new fit in place of --model, keeps more",
        ),
        (
            tally.refilled_share > SETTINGS.refilled_share,
            "most values of {} were taken as stuck and refilled (see bands.stuck_share); if they "
            "are real, use --stuck off or --bad-bands",
        ),
        (
            shifted,
            "the mean of {} moved by more than its faults explain (see bands.mean_change); "
            "compare with the input, and use --stripes off or --bad-bands if that was right",
        ),
    ]


def _verdict(model: CubeModel, failed: Mask) -> str:
    if failed.any():
        return f"Check {_named(model, failed)} before you rely on the result: see the warnings."
    return "In every restored band, what was removed looks like noise and not like the scene."


def _other_warnings(
    model: CubeModel, tally: Tally, striping: Floats, fixed_rank: bool
) -> list[str]:
    warnings = []
    if np.median(striping - SETTINGS.ruling_stripes * tally.signal_moments[1]) > 0:
        warnings.append(
            "in most bands, the stripes or waves that were removed are about as strong as the "
            "scene that is left; if they are a real pattern, use --stripes off"
        )
    if model.low_rank.rank == SETTINGS.most_rank and not fixed_rank:
        warnings.append(
            f"the rank reached its cap of {SETTINGS.most_rank}: faint signal may be lost, or noise "
            "of an unknown kind kept; compare with a higher and a lower --rank"
        )
    if tally.left_alone:
        warnings.append(
            f"{tally.left_alone} pixels hold only fill or stuck values and were left as they are; "
            "if they are no-data, declare the value with --nodata"
        )
    return warnings


def _named(model: CubeModel, chosen: Mask) -> str:
    """The cube's numbers of these fitted bands, written as `--bad-bands` takes them."""
    bands = model.bands.fitted[chosen]
    runs = np.split(bands, np.flatnonzero(np.diff(bands) > 1) + 1)
    names = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    if len(names) > _LISTED_RANGES:
        return f"{len(bands)} of {len(chosen)} bands"
    return f"band{'s' * (len(bands) > 1)} {','.join(names)}"
