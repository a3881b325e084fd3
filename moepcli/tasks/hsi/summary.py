"""The cube's part of `summary.json`."""

from typing import Any

from moepcli.errors import InputError
from moepcli.tasks.hsi.restore import Plan
from moepcli.tasks.hsi.source import NOTHING_OBSERVED
from moepcli.tasks.hsi.statistics import Tally, band_summary, noise_warnings


def summarise(plan: Plan, tallies: list[Tally]) -> dict[str, Any]:
    model, total = plan.model, Tally.empty(len(plan.model.growth))
    for tally in tallies:
        total.merge(tally)
    if not total.pixels:
        raise InputError(NOTHING_OBSERVED)
    summary = model.low_rank.summary()
    if len(summary["mixtures"]) > 1:
        none: dict[str, list[float]] = {"p": [], "pi": [], "eta": []}
        summary["mixtures"] = model.bands.spread(summary["mixtures"], none)
    return summary | {
        "spatial": model.spatial is not None,
        "shot_noise": bool(model.growth.any()),
        **{f"{reason}_bands": bands for reason, bands in model.bands.left_alone().items()},
        "bands": band_summary(model, plan.stripes, total),
        "warnings": noise_warnings(model, total),
    }
