"""The pictures and charts of a set of faces and of a clip."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from moepcli.arrays import Floats
from moepcli.report.charts import ORANGE, Chart, Line, chart
from moepcli.report.fit_charts import Summary, fit_charts
from moepcli.report.images import LabelColours, embed, signed, stretched, value_range
from moepcli.report.picture_previews import FacePreview, VideoPreview

_PHOTO_CLIP, _ALBEDO_CLIP = 0.1, 0.5  # percent at each end; higher gives more contrast
_FULL_NOISE = 1 / 3  # of the range of values: noise that is painted at full strength


def face_section(preview: FacePreview, summary: Summary) -> dict[str, Any]:
    shots = sorted(preview.shots(), key=lambda shot: -shot.score)
    among = 4 * len(shots) + len(preview.basis) + len(preview.surface)
    low, high = value_range((shot.original for shot in shots), clip=_PHOTO_CLIP)
    full = _FULL_NOISE * (high - low)
    shifts = summary.get("misalignment") or [0] * len(preview.scores)
    colours = LabelColours(shot.marks for shot in shots)
    rows = [
        {
            "shot": shot,
            "shift": shifts[shot.index],
            "original": embed(stretched(shot.original, low, high), among),
            "restored": embed(stretched(shot.restored, low, high), among),
            "noise": embed(signed(shot.original - shot.restored, full), among),
            "labels": embed(colours.paint(shot.marks), among),
        }
        for shot in shots
    ]
    return {
        "rows": rows,
        "count": len(preview.scores),
        "full": full,
        "legend": colours.legend(shot.marks for shot in shots),
        "basis": [embed(stretched(image, *value_range([image])), among) for image in preview.basis],
        "shares": _share_chart("Outliers in each image", "image", preview),
        "shifts": _image_chart("Shift from the others", "pixels", shifts) if any(shifts) else None,
        "surface": _surface(preview, summary, among) if preview.surface else None,
        "fit": fit_charts(summary, _residuals(preview)),
    }


def _surface(preview: FacePreview, summary: Summary, among: int) -> dict[str, Any]:
    normals, albedo = preview.surface
    note = "How far each image is from what its given light predicts. A tall peak is a wrong line."
    mismatch = 100 * np.array(summary["light_mismatch"], float).clip(max=1)
    return {
        "normals": embed(stretched(normals, -1, 1), among),
        "albedo": embed(stretched(albedo, 0, value_range([albedo], clip=_ALBEDO_CLIP)[1]), among),
        "mismatch": _image_chart("How well the lights fit", "% unexplained", mismatch, note, 100),
    }


def _image_chart(
    title: str, unit: str, values: ArrayLike, note: str = "", top: float | None = None
) -> Chart:
    line = Line(np.arange(np.size(values)), values, style=".-")
    return chart(title, [line], ("image", unit), note=note, y_range=(0, top) if top else None)


def video_section(preview: VideoPreview, summary: Summary) -> dict[str, Any]:
    shots = preview.shots()
    among = 3 * len(shots)
    low, high = value_range((shot.original for shot in shots), clip=0.01)
    rows = [
        {
            "shot": shot,
            "frame": embed(stretched(shot.original, low, high), among),
            "background": embed(stretched(shot.restored, low, high), among),
            "mask": embed(stretched(shot.marks, 0, 1), among),
        }
        for shot in shots
    ]
    return {
        "rows": rows,
        "count": len(preview.scores),
        "busiest": int(np.argmax([shot.score for shot in shots])),
        "shares": _share_chart("Foreground over time", "frame", preview),
        "wide_shares": _share_chart("Foreground over time", "frame", preview, is_wide=True),
        "fit": fit_charts(summary, _residuals(preview)),
    }


def _residuals(preview: FacePreview | VideoPreview) -> Floats:
    return np.concatenate(preview.residuals.items)


def _share_chart(
    title: str, unit: str, preview: FacePreview | VideoPreview, *, is_wide: bool = False
) -> Chart:
    percent, shown = 100 * np.array(preview.scores), [shot.index for shot in preview.shots()]
    lines = [
        Line(np.arange(len(percent)), percent),
        Line(shown, percent[shown], "pictured here", ORANGE, "o"),
    ]
    return chart(title, lines, (unit, "% of pixels"), is_wide=is_wide)
