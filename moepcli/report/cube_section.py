"""What the page says of a restored cube. A summary of the first release lacks some keys."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from moepcli.arrays import Array, Floats
from moepcli.report.charts import BLUE, GREY, ORANGE, Chart, Line, chart
from moepcli.report.cube_pictures import cards
from moepcli.report.cube_preview import CubePreview
from moepcli.report.fit_charts import Summary, fit_charts
from moepcli.report.removed import cards as removal_cards
from moepcli.report.removed.scores import deviations

_SHORT_UNITS = {"nanometers": "nm", "micrometers": "\N{MICRO SIGN}m", "unknown": ""}
_BRIGHTNESS_QUANTILES = (0.1, 0.5, 0.9)
_NOISIEST_BANDS = 3
_DOUBTED_BANDS = 3  # the most changed of those that failed the audit get a button each
_LISTED_BANDS = 20
_LEFT_ALONE = {"constant_bands": "constant", "bad_bands": "marked bad", "empty_bands": "empty"}
_UNITS = {
    "deviation, in the input's units": "deviation {:.3g}, in the input's units",
    "level, in the input's units": "at {:.6g}, in the input's units",
    "noise deviations": "{:.2g} times the random noise",
    "correlation": "correlation {:.2f}",
    "mean count": "mean count {:.3g}",
    "share of a local level that is real": "{:.2g}, from 0 for even to 1",
}


def cube_section(preview: CubePreview, summary: Summary) -> dict[str, Any]:
    names, residuals = _band_names(preview, summary), preview.residuals()
    was_changed = (np.abs(residuals) > 0).any(axis=0)
    gains = preview.gains()
    has_pictures = preview.kept_bands and not preview.is_table
    return {
        "audit": summary.get("audit"),
        "actions": _actions(summary.get("audit") or {}),
        "removals": _removals(preview, names),
        "by_chance": removal_cards.by_chance(preview.shape),
        "kinds": [_described(kind) for kind in summary.get("noise_kinds") or ()],
        "deck": _deck(preview, summary, names, gains) if has_pictures else None,
        "preview": preview,
        "profiles": _profile_charts(preview, summary, names, gains) if has_pictures else [],
        "audit_charts": _audit_charts(preview, summary),
        "band_charts": _band_charts(preview, summary),
        "spectra": _spectrum_charts(preview),
        "fit": fit_charts(summary, residuals[:, was_changed]),
    }


def _band_names(preview: CubePreview, summary: Summary) -> list[str]:
    if preview.wavelengths is None:
        return [f"Band {band}" for band in range(preview.shape[2])]
    unit = (summary["input"].get("wavelength_units") or "")[:20]
    unit = _SHORT_UNITS.get(unit.lower(), unit)
    return [f"Band {band}, {at:.4g} {unit}".strip() for band, at in enumerate(preview.wavelengths)]


def _actions(audit: Summary) -> list[str]:
    """What the audit did about its findings."""
    actions = []
    if bands := audit.get("fallback_bands"):
        listed = ", ".join(map(str, bands[:_LISTED_BANDS]))
        more = f" and {len(bands) - _LISTED_BANDS} more" * (len(bands) > _LISTED_BANDS)
        actions.append(f"Bands that fell back to the input, less any stripes: {listed}{more}.")
    if count := audit.get("given_back"):
        actions.append(f"Features of the scene given back: {count}. --write finds lists them.")
    if audit.get("outliers_gather"):
        actions.append(
            "What looked like outliers gathered in the brightest or rarest pixels, "
            "where it is more likely the model's error than noise."
        )
    return actions


def _removals(preview: CubePreview, names: Sequence[str]) -> list[dict[str, Any]]:
    scale, axis = deviations(preview.spectra[0] - preview.spectra[1]), _spectral_axis(preview)
    return [removal_cards.card(each, scale, names, axis) for each in preview.largest.chosen(scale)]


def _described(kind: Summary) -> dict[str, Any]:
    """One of the summary's `noise_kinds`, with its size in words."""
    size, unit = kind["size"], kind["unit"]
    if size is None:
        words = "unknown"
    elif unit.startswith("share of the"):
        words = f"{100 * size:.3g} % {unit.removeprefix('share ')}"
    else:
        words = _UNITS[unit].format(size) if unit in _UNITS else f"{size:.2g} ({unit})"
    if (angle := kind.get("angle")) and angle % 90:
        words += f", {angle:.3g}\N{DEGREE SIGN} from the columns"
    if period := kind.get("period"):
        words += f", every {period:.3g} pixels"
    return {"name": kind["kind"], "size": words, "bands": kind["bands"]}


def _deck(
    preview: CubePreview, summary: Summary, names: Sequence[str], gains: Floats
) -> dict[str, Any]:
    """The cards, the one to open on, and buttons to the notable ones."""
    audit = summary.get("audit") or {}
    failed = audit.get("failed_bands", ())
    ranked = sorted(preview.kept_bands, key=lambda band: -gains[band])
    shares = [_per_band(preview, summary, key) for key in ("coherent_share", "stuck_share")]
    changed = np.nansum(shares, axis=0)
    doubted = sorted((band for band in ranked if band in failed), key=lambda band: -changed[band])
    best, doubted = ranked[0], doubted[:_DOUBTED_BANDS]
    bands = preview.bands_to_show([best, *doubted, *ranked[:_NOISIEST_BANDS]])
    remarks = dict.fromkeys(failed, "failed the audit")
    remarks |= dict.fromkeys(audit.get("fallback_bands", ()), "failed, and fell back to the input")
    for key, reason in _LEFT_ALONE.items():
        remarks |= dict.fromkeys(summary.get(key) or (), f"{reason}, and left as it is")
    buttons = {"False colour": 0}
    if gains[best] > 0:
        label = "Gained most" if gains[best] == gains.max() else "Gained most of those shown"
        buttons[f"{label}: band {best}"] = 1 + bands.index(best)
    buttons |= {f"To check: band {band}": 1 + bands.index(band) for band in sorted(doubted)}
    headings = [("False colour", ""), *((names[band], remarks.get(band, "")) for band in bands)]
    return {
        "cards": [
            card | {"name": name, "remark": remark}
            for card, (name, remark) in zip(cards(preview, bands), headings, strict=True)
        ],
        "first": 1 + bands.index(best),
        "buttons": buttons,
    }


def _per_band(preview: CubePreview, summary: Summary, key: str) -> Floats:
    """One of the summary's lists: NaN for a band left as it is, and throughout if it is absent."""
    return np.array(summary.get("bands", {}).get(key, [None] * preview.shape[2]), dtype=float)


def _before_and_after(x: Array, pair: Floats) -> list[Line]:
    return [Line(x, pair[0], "input", GREY), Line(x, pair[1], "restored", BLUE)]


def _profile_charts(
    preview: CubePreview, summary: Summary, names: Sequence[str], gains: Floats
) -> list[Chart]:
    """Of the band whose stripes are strongest against its noise; without any, the noisiest."""
    stripes, noise = (_per_band(preview, summary, k) for k in ("stripe_strength", "noise_level"))
    strengths = np.nan_to_num(stripes / noise)
    band = int(np.argmax(strengths if strengths.any() else gains))
    return [
        chart(
            f"{names[band]}: mean of each {axis}",
            _before_and_after(np.array(lines), pair),
            (axis, "mean value"),
        )
        for axis, lines, pair in zip(
            ("row", "column"), preview.window, preview.profiles(band), strict=True
        )
    ]


def _spectral_axis(preview: CubePreview) -> tuple[Any, Any, str]:
    """The order in which to draw the bands, their positions, and the axis's name."""
    bands = np.arange(preview.shape[2])
    if preview.wavelengths is None:
        return bands, bands, "band"
    order = np.argsort(preview.wavelengths, kind="stable")
    return order, preview.wavelengths[order], "wavelength"


def _audit_charts(preview: CubePreview, summary: Summary) -> list[Chart]:
    """By the band's number, as the verdict and `--bad-bands` give it."""
    failed = np.array((summary.get("audit") or {}).get("failed_bands", ()), dtype=int)
    charts = []
    for key, factor, title, unit, note in (
        ("mean_change", 1, "Change of mean", "in the input's units", "Restored less input. "
         "Removing impulses and dead lines moves the mean; removing random noise does not."),
        ("stuck_share", 100, "Refilled values", "% of values",
         "Values taken as stuck or dead, and replaced by the model's."),
        ("missing_share", 100, "Missing values", "% of pixels",
         "Pixels for which the band had no value. Any result there is made up from other bands."),
        ("coherent_share", 100, "Scene given back", "% of pixels",
         "Where the removed noise formed patches. They are taken as scene, and were put back."),
    ):  # fmt: skip
        values = factor * _per_band(preview, summary, key)
        if (values > 0 if key == "missing_share" else np.isfinite(values)).any():
            lines = [Line(np.arange(len(values)), values)]
            if failed.size:
                lines.append(Line(failed, values[failed], "failed a check", ORANGE, "o"))
            limits = None if np.nan_to_num(values).any() else (-0.05, 1.0)
            note += " It is zero in every band." if limits else ""
            charts.append(chart(title, lines, ("band", unit), note=note, y_range=limits))
    return charts


def _band_charts(preview: CubePreview, summary: Summary) -> list[Chart]:
    order, x, name = _spectral_axis(preview)
    noise, stripes, snr, outliers = (
        _per_band(preview, summary, key)[order]
        for key in ("noise_level", "stripe_strength", "snr_db", "outlier_share")
    )
    if not np.isfinite(noise).any():
        return []
    levels = [Line(x, noise, "noise level")]
    if (is_striped := stripes > noise / 100).any():
        levels.append(Line(x, np.where(is_striped, stripes, np.nan), "stripes", ORANGE, "."))
    return [
        chart(
            f"Noise by {name}",
            levels,
            (name, "in the input's units"),
            log="y" if np.nanmax(noise) > 30 * np.nanmin(noise) else "",
        ),
        chart(f"The input's signal to noise by {name}", [Line(x, snr)], (name, "dB")),
        chart(
            f"Outliers by {name}",
            [Line(x, 100 * outliers)],
            (name, "% of values"),
            note="Values that were stuck, or more than four noise levels off.",
        ),
    ]


def _spectrum_charts(preview: CubePreview) -> list[Chart]:
    """A dark, a middling and a bright pixel."""
    order, x, name = _spectral_axis(preview)
    filled = np.flatnonzero(np.isfinite(preview.spectra[1]).any(axis=1))
    ranked = filled[np.argsort(np.nanmean(preview.spectra[1, filled], axis=1))]
    places = {int(share * ranked.size) for share in _BRIGHTNESS_QUANTILES if ranked.size}
    title = "Row {}" if preview.is_table else "Row {}, column {}"
    return [
        chart(
            title.format(*divmod(preview.pixels[sampled], preview.shape[1])),
            _before_and_after(x, preview.spectra[:, sampled][:, order]),
            (name, "value"),
        )
        for sampled in ranked[sorted(places)]
    ]
