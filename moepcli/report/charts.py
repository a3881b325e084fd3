"""Line charts as embedded SVG, in one style. No text from an input is drawn here."""

import io
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator
from numpy.typing import ArrayLike

from moepcli.arrays import Floats
from moepcli.report.images import Image, data_uri

BLUE, ORANGE, GREY = "#1f5fa8", "#d9611c", "#b3b9c2"
_MOST_POINTS = 800
_STYLE_LOCK = threading.Lock()  # the style is global, and a Dask worker may run several jobs
_INK = "#454c57"
_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "moepcli",
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "text.usetex": False,
    "text.color": _INK,
    "axes.edgecolor": GREY,
    "axes.labelcolor": _INK,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#eceef1",
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": _INK,
    "ytick.labelcolor": _INK,
    "lines.markersize": 4,
}


@dataclass(frozen=True)
class Chart:
    title: str
    image: Image
    note: str = ""


@dataclass(frozen=True)
class Line:
    """`style` is a matplotlib format such as "o-", or "fill" for the area under steps."""

    x: ArrayLike
    y: ArrayLike
    label: str = ""
    colour: str = BLUE
    style: str = "-"


def chart(
    title: str,
    lines: Sequence[Line],
    labels: tuple[str, str],
    *,
    note: str = "",
    log: str = "",
    is_wide: bool = False,
    y_range: tuple[float, float] | None = None,
    adjust: Callable[[Axes], object] | None = None,
) -> Chart:
    """`labels` name the x and y axes, and `log` holds the letters of the logarithmic ones."""
    width, height = (900, 230) if is_wide else (440, 290)
    with _STYLE_LOCK, matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(width / 100, height / 100))
        # Fixed margins: a layout engine would draw every chart twice.
        axes = figure.add_axes((77 / width, 46 / height, 1 - 92 / width, 1 - 75 / height))
        for line in lines:
            _draw(axes, line)
        axes.set(xlabel=labels[0], ylabel=labels[1])
        if y_range:
            axes.set_ylim(y_range)
        _set_ticks(axes, log, all(np.asarray(line.x).dtype.kind in "iu" for line in lines))
        if any(line.label for line in lines):
            place: Any = {"loc": "lower right", "bbox_to_anchor": (1, 0.99), "borderaxespad": 0}
            axes.legend(ncols=3, frameon=False, handlelength=1.4, columnspacing=1, **place)
        if adjust:
            adjust(axes)
        svg = io.BytesIO()
        figure.savefig(svg, format="svg", metadata={"Date": None})
    return Chart(title, Image(data_uri("image/svg+xml", svg.getvalue()), width, height), note)


def _draw(axes: Axes, line: Line) -> None:
    x, y = _thinned(np.asarray(line.x, dtype=float), np.asarray(line.y, dtype=float))
    look: dict[str, Any] = {"color": line.colour, "label": line.label}
    if line.style == "fill":
        axes.fill_between(x, y, step="mid", alpha=0.55, linewidth=0, **look)
    else:
        # Grey lies behind another line, and must show where the two agree.
        width = 2.2 if line.colour == GREY else 1.2
        axes.plot(x, y, line.style if x.size > 1 else "o", linewidth=width, **look)


def _thinned(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Keep the least and the greatest of each run of points, so that spikes stay."""
    if x.size <= _MOST_POINTS:
        return x, y
    starts = np.linspace(0, x.size, _MOST_POINTS // 2, endpoint=False).astype(int)
    extremes = np.column_stack([np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)])
    return x[starts].repeat(2), extremes.ravel()


def _set_ticks(axes: Axes, log: str, x_is_whole: bool) -> None:
    for letter, axis in (("x", axes.xaxis), ("y", axes.yaxis)):
        low, high = axis.get_view_interval()
        if letter in log and high > 0:
            axes.set(**{f"{letter}scale": "log"})
            is_narrow = high < 30 * (low if low > 0 else axis.get_minpos())
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if is_narrow else (1,), numticks=7))
            axis.set_minor_locator(NullLocator())
        else:
            is_whole = x_is_whole and letter == "x"
            axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=is_whole))
        # Plain text, as the default for a log axis loads the slow mathematics parser.
        axis.set_major_formatter(FuncFormatter(_tick_text))


def _tick_text(value: float, position: int | None) -> str:
    if value and not 1e-3 <= abs(value) < 1e5:
        mantissa, exponent = f"{value:.2e}".split("e")
        return f"{float(mantissa):g}e{int(exponent)}"
    return f"{value:g}"
