"""Each of the largest removals as three small pictures and a spectrum."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from moepcli.arrays import Array, Floats
from moepcli.report.charts import BLUE, GREY, ORANGE, Chart, Line, chart
from moepcli.report.images import embed, stretched, value_range
from moepcli.report.removed.search import Removal

_HEADINGS = {"patch": "A patch", "spectrum": "One spectrum", "value": "One value"}
_MOST_BANDS = 300  # of a longer spectrum, a narrow removal's surroundings are drawn


def card(
    removal: Removal, scale: Floats, names: Sequence[str], axis: tuple[Array, Array, str]
) -> dict[str, Any]:
    """`axis` holds the order in which to draw the bands, their positions, and its name."""
    is_table = removal.pictures.shape[2] == 1
    place = [_span("row", removal.rows), *[_span("column", removal.cols)] * (not is_table)]
    if removal.kind == "patch" and len(removal.bands) > 1:
        place.append(_span("band", removal.bands))
    before, after = removal.spectra[:, removal.band]
    return {
        "heading": f"{_HEADINGS[removal.kind]}: {', '.join(place)}",
        "band": names[removal.band],
        "significance": f"{float(f'{removal.significance(scale):.2g}'):,g}",
        "change": f"{'a mean of ' * (removal.kind == 'patch')}{before:.4g} became {after:.4g}",
        "pictures": None if is_table else _pictures(removal),
        "outline": _outline(removal),
        "charts": _charts(removal, scale, *axis),
    }


def by_chance(shape: tuple[int, ...]) -> str:
    """About the largest of so many Gaussian deviates."""
    return f"{math.sqrt(2 * math.log(max(math.prod(shape), 2))):.0f}"


def _span(name: str, span: range) -> str:
    return f"{name} {span[0]}" if len(span) == 1 else f"{name}s {span[0]} to {span[-1]}"


def _pictures(removal: Removal) -> dict[str, Any]:
    original, restored = removal.pictures
    low, high = value_range([original, restored], clip=0.5)  # one wild value sets no contrast
    removed = original - restored
    full = value_range([np.abs(removed)], clip=0.5)[1]
    return {
        "Input": embed(stretched(original, low, high), 1),
        "Result": embed(stretched(restored, low, high), 1),
        "Removed": embed(stretched(removed, -full, full), 1),
    }


def _outline(removal: Removal) -> dict[str, float]:
    """Where it lies in its pictures, in percent."""
    (top, left), (_, height, width) = removal.corner, removal.pictures.shape
    return {
        "top": 100 * (removal.rows[0] - top) / height,
        "left": 100 * (removal.cols[0] - left) / width,
        "height": 100 * len(removal.rows) / height,
        "width": 100 * len(removal.cols) / width,
    }


def _charts(removal: Removal, scale: Floats, order: Array, x: Array, name: str) -> list[Chart]:
    if removal.kind != "spectrum":
        place = int(np.argmax(order == removal.band))
        first = max(min(place - _MOST_BANDS // 2, len(order) - _MOST_BANDS), 0)
        order, x = order[first : first + _MOST_BANDS], x[first : first + _MOST_BANDS]
    before, after = removal.spectra[:, order]
    is_shown = order == removal.band
    # Beside a bright spectrum, what was removed may be too small to see.
    removed = (before - after) / scale[order] * math.sqrt(len(removal.rows) * len(removal.cols))
    spectra = [
        Line(x, before, "input", GREY),
        Line(x, after, "restored", BLUE),
        Line(x[is_shown], before[is_shown], "this band", ORANGE, "o"),
    ]
    difference = [
        Line(x, removed, "removed"),
        Line(x[is_shown], removed[is_shown], "", ORANGE, "o"),
    ]
    unit = "mean value" if removal.kind == "patch" else "value"
    return [
        chart("The spectrum before and after", spectra, (name, unit), height=220),
        chart("What was removed from it", difference, (name, "deviations"), height=170),
    ]
