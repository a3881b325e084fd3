"""The pictures and charts of a restored cube."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from moepcli.arrays import Array, Floats
from moepcli.report.charts import BLUE, GREY, ORANGE, Chart, Line, chart
from moepcli.report.cube_preview import CubePreview
from moepcli.report.fit_charts import Summary, fit_charts
from moepcli.report.images import LabelColours, embed, signed, stretched, value_range

_SHORT_UNITS = {"nanometers": "nm", "micrometers": "\N{MICRO SIGN}m", "unknown": ""}
_WORST_BANDS = 3
_PICTURES = 4 * _WORST_BANDS + 3
_BRIGHTNESS_QUANTILES = (0.1, 0.5, 0.9)


def cube_section(preview: CubePreview, summary: Summary) -> dict[str, Any]:
    names = _band_names(preview, summary)
    worst = preview.worst_bands(_WORST_BANDS)
    colours = LabelColours([preview.labels])
    residuals = preview.residuals()
    was_changed = (np.abs(residuals) > 0).any(axis=0)
    views = [{"name": names[band], **_band_view(preview, band, colours)} for band in worst]
    return {
        "views": [_colour_view(preview), *views] if views else [],
        "step": preview.step,
        "window": preview.window if preview.is_cropped else None,
        "profiles": _profile_charts(preview, worst[0], names[worst[0]]) if worst else [],
        "band_charts": _band_charts(preview, summary["bands"]) if "bands" in summary else [],
        "spectra": _spectrum_charts(preview),
        "fit": fit_charts(summary, residuals[:, was_changed]),
    }


def _band_names(preview: CubePreview, summary: Summary) -> list[str]:
    if preview.wavelengths is None:
        return [f"Band {band}" for band in range(preview.shape[2])]
    unit = (summary["input"].get("wavelength_units") or "")[:20]
    unit = _SHORT_UNITS.get(unit.lower(), unit)
    return [f"Band {band}, {at:.4g} {unit}".strip() for band, at in enumerate(preview.wavelengths)]


def _colour_view(preview: CubePreview) -> dict[str, Any]:
    slots = [preview.kept_bands.index(band) for band in preview.colour_bands]
    original, restored = preview.pictures[..., slots]
    low, high = np.transpose([value_range([restored[..., channel]]) for channel in range(3)])
    noise = (original - restored) / (high - low)
    full = _noise_reach(noise)
    return {
        "name": "False colour",
        "note": "Red, green and blue are bands {}, {} and {}.".format(*preview.colour_bands),
        "original": embed(stretched(original, low, high), _PICTURES),
        "restored": embed(stretched(restored, low, high), _PICTURES),
        "noise": embed(stretched(noise, -full, full), _PICTURES),
        "noise_note": f"Mid-grey is zero; amplified {0.5 / full:.2g} times.",
    }


def _band_view(preview: CubePreview, band: int, colours: LabelColours) -> dict[str, Any]:
    slot = preview.kept_bands.index(band)
    original, restored = preview.pictures[..., slot]
    low, high = value_range([restored])
    margin = 0.15 * (high - low)
    full = _noise_reach(original - restored)
    labels = preview.labels[..., slot]
    return {
        "note": f"One of the noisiest. Black is {low - margin:.4g}, white {high + margin:.4g}.",
        "original": embed(stretched(original, low - margin, high + margin), _PICTURES),
        "restored": embed(stretched(restored, low - margin, high + margin), _PICTURES),
        "noise": embed(signed(original - restored, full), _PICTURES),
        "noise_note": f"Yellow is +{full:.3g} or more, blue \N{MINUS SIGN}{full:.3g} or less.",
        "labels": embed(colours.paint(labels), _PICTURES) if labels.any() else None,
        "legend": colours.legend([labels]),
    }


def _noise_reach(noise: Floats) -> float:
    return value_range([np.abs(noise)], clip=2)[1]


def _before_and_after(x: Array, pair: Floats) -> list[Line]:
    return [Line(x, pair[0], "input", GREY), Line(x, pair[1], "restored", BLUE)]


def _profile_charts(preview: CubePreview, band: int, name: str) -> list[Chart]:
    return [
        chart(
            f"{name}: mean of each {axis}",
            _before_and_after(np.arange(pair.shape[1]), pair),
            (axis, "mean value"),
        )
        for axis, pair in zip(("row", "column"), preview.profiles(band), strict=True)
    ]


def _spectral_axis(preview: CubePreview) -> tuple[Any, Any, str]:
    """The order in which to draw the bands, their positions, and the axis's name."""
    bands = np.arange(preview.shape[2])
    if preview.wavelengths is None:
        return bands, bands, "band"
    order = np.argsort(preview.wavelengths, kind="stable")
    return order, preview.wavelengths[order], "wavelength"


def _band_charts(preview: CubePreview, bands: Mapping[str, Sequence[float | None]]) -> list[Chart]:
    order, x, name = _spectral_axis(preview)
    noise, stripes, snr, outliers, stuck = (
        np.array(bands[key], dtype=float)[order]
        for key in ("noise_level", "stripe_strength", "snr_db", "outlier_share", "stuck_share")
    )
    if not np.isfinite(noise).any():
        return []
    striped = np.where(stripes > noise / 100, stripes, np.nan)
    return [
        chart(
            f"Noise by {name}",
            [Line(x, noise, "noise level"), Line(x, striped, "stripes", ORANGE, ".")],
            (name, "in the input's units"),
            log="y" if np.nanmax(noise) > 30 * np.nanmin(noise) else "",
        ),
        chart(f"Signal to noise by {name}", [Line(x, snr)], (name, "dB")),
        chart(
            f"Outliers by {name}",
            [Line(x, 100 * outliers, "all"), Line(x, 100 * stuck, "stuck or dead", ORANGE)],
            (name, "% of pixels"),
        ),
    ]


def _spectrum_charts(preview: CubePreview) -> list[Chart]:
    """A dark, a middling and a bright pixel."""
    order, x, name = _spectral_axis(preview)
    filled = np.flatnonzero(np.isfinite(preview.spectra[1]).any(axis=1))
    ranked = filled[np.argsort(np.nanmean(preview.spectra[1, filled], axis=1))]
    places = {int(share * ranked.size) for share in _BRIGHTNESS_QUANTILES if ranked.size}
    return [
        chart(
            "Row {}, column {}".format(*divmod(preview.pixels[sampled], preview.shape[1])),
            _before_and_after(x, preview.spectra[:, sampled][:, order]),
            (name, "value"),
        )
        for sampled in ranked[sorted(places)]
    ]
