"""The charts that every fit has: its density, its choice of lambda and its convergence."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from moepcli.arrays import Floats
from moepcli.report.charts import GREY, ORANGE, Chart, Line, chart

Summary = Mapping[str, Any]
_BINS = 81
_SHOWN_PERCENTILE = 99.8  # of the residuals' sizes; a few wild ones would squeeze the rest
_MOST_LABELS = 16  # on the points of the BIC path
_MOST_DOTS = 40  # beyond this many iterations, the line alone is drawn
_GAMMA_REACH, _GAMMA_TERMS = 60.0, 140  # P(a, 60) is 1 within rounding for every shape allowed


def fit_charts(summary: Summary, residuals: Floats | None) -> list[Chart]:
    charts = [_bic_chart(summary), _convergence_chart(summary)]
    if residuals is not None:
        mixtures = summary.get("mixtures") or []
        charts.insert(0, density_chart("Noise density", residuals, mixtures))
    return [found for found in charts if found]


def density_chart(title: str, residuals: Floats, mixtures: Sequence[Any]) -> Chart | None:
    """The mean of the mixtures' densities over a histogram of the finite residuals."""
    values = residuals[np.isfinite(residuals)].astype(np.float64)
    reach = float(np.percentile(np.abs(values), _SHOWN_PERCENTILE)) if values.size else 0.0
    if not reach:
        return None
    counts, edges = np.histogram(values, _BINS, (-reach, reach))
    centres, width = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    heights = counts / (values.size * width)
    lines = [Line(centres, heights, "residuals", GREY, "fill")]
    fitted = [bin_shares(mixture, edges) / width for mixture in mixtures if _is_complete(mixture)]
    note = "A sample of input minus restored, on a logarithmic scale that shows the tails."
    if fitted:
        lines.append(Line(centres, np.mean(fitted, axis=0), "fitted"))
    if len(fitted) > 1:
        note += f" The curve is the mean of {len(fitted)} mixtures."
    limits = (heights[counts > 0].min() / 3, heights.max() * 3)
    labels = ("residual", "density")
    return chart(title, lines, labels, note=note, log="y", y_range=limits)


def bin_shares(mixture: Mapping[str, Sequence[float]], edges: Floats) -> Floats:
    """The mixture's probability between consecutive edges, which is exact for a spike too."""
    shapes, weights, precisions = (np.array(mixture[key])[:, None] for key in ("p", "pi", "eta"))
    inside = _gamma_cdf(1 / shapes, precisions * np.abs(edges) ** shapes)
    shares: Floats = np.diff((weights * np.sign(edges) * inside / 2).sum(axis=0))
    return shares


def _gamma_cdf(a: Floats, x: Floats) -> Floats:
    """P(a, x) = x^a e^-x sum_n x^n / Gamma(a + n + 1). Quicker than importing scipy.special."""
    x = np.minimum(x, _GAMMA_REACH)
    terms = np.cumprod(x[..., None] / (a[..., None] + np.arange(1, _GAMMA_TERMS)), -1)
    first = x**a * np.exp(-x) / np.vectorize(math.gamma)(a + 1)
    return np.asarray(first * (1 + terms.sum(-1)))


def _is_complete(mixture: Any) -> bool:
    return bool(mixture and mixture.get("eta")) and None not in mixture["eta"]


def _bic_chart(summary: Summary) -> Chart | None:
    path = [step for step in summary.get("bic_path") or () if step.get("bic") is not None]
    if not path:
        return None
    path.sort(key=lambda step: step["lambda"])
    penalties, scores = (np.array([step[key] for step in path]) for key in ("lambda", "bic"))
    is_chosen = np.isclose(penalties, summary.get("lambda") or 0)
    scores = scores - scores[is_chosen.argmax()]
    every = 1 + len(path) // _MOST_LABELS
    counts = ["" if index % every else str(step["K"]) for index, step in enumerate(path)]
    lines = [Line(penalties, scores, style="o-", tags=counts)]
    if is_chosen.any():
        lines.append(Line(penalties[is_chosen], scores[is_chosen], "chosen", ORANGE, "o"))
    return chart(
        "Choice of lambda",
        lines,
        ("lambda", "BIC, from the chosen"),
        note="The number at each point is how many components that penalty keeps.",
        log="x" if penalties.min() > 0 and len(path) > 1 else "",
    )


def _convergence_chart(summary: Summary) -> Chart | None:
    objective = np.array(summary.get("objective") or (), dtype=float)
    if objective.size < 2:
        return None
    last = max(objective.size, summary["iterations"])
    steps = np.arange(last - objective.size, last) + 1
    line = Line(
        steps, objective - objective[-1], style=".-" if objective.size < _MOST_DOTS else "-"
    )
    note = "The last stage of the fit. Dropping a component changes the objective."
    return chart("Convergence", [line], ("iteration", "objective, from the last"), note=note)
