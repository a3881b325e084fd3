"""The tables and charts of the synthetic experiments."""

from typing import Any

from moepcli.report.charts import GREY, Chart, Line, chart
from moepcli.report.fit_charts import Summary, fit_charts
from moepcli.report.synth_preview import DensityCurves, SynthPreview


def synth_section(preview: SynthPreview, summary: Summary) -> dict[str, Any]:
    return {
        "tables": preview.tables,
        "densities": [_density_chart(curves) for curves in preview.densities],
        "fit": fit_charts(summary, None),
    }


def _density_chart(curves: DensityCurves) -> Chart:
    lines = [
        Line(curves.x, curves.true, "true", GREY, "fill"),
        Line(curves.x, curves.estimated, "estimated"),
    ]
    limits = (curves.true[curves.true > 0].min() / 3, curves.true.max() * 3)
    labels = ("noise", "density")
    return chart(curves.name, lines, labels, log="y", y_range=limits)
