"""Line charts as embedded SVG, in one style.

They are written directly: loading matplotlib and drawing with it took most of a report's time.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from html import escape

import numpy as np
from numpy.typing import ArrayLike

from moepcli.arrays import Floats
from moepcli.report.axes import Axis
from moepcli.report.images import Image, data_uri

BLUE, ORANGE, GREY = "#1f5fa8", "#d9611c", "#b3b9c2"
_INK, _GRID = "#454c57", "#eceef1"
_MOST_POINTS = 800
_LEFT, _RIGHT, _TOP, _BOTTOM = 77, 15, 29, 46  # pixels around the plot
_LETTER = 7  # pixels, at most, on average
_MARGIN, _MARGIN_WITH_TAGS = 0.05, 0.15  # of the data's range, beyond each end


@dataclass(frozen=True)
class Chart:
    title: str
    image: Image
    note: str = ""


@dataclass(frozen=True)
class Line:
    """`style` has "-" for a line and "." or "o" for dots, or is "fill" for the area under steps.

    `tags` are written above the points.
    """

    x: ArrayLike
    y: ArrayLike
    label: str = ""
    colour: str = BLUE
    style: str = "-"
    tags: Sequence[str] = ()


def chart(
    title: str,
    lines: Sequence[Line],
    labels: tuple[str, str],
    *,
    note: str = "",
    log: str = "",
    is_wide: bool = False,
    height: int = 290,
    y_range: tuple[float, float] | None = None,
) -> Chart:
    """`labels` name the x and y axes, and `log` holds the letters of the logarithmic ones."""
    width, height = (900, 230) if is_wide else (440, height)
    plot = _Plot(lines, log, y_range, width, height)
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" fill="{_INK}" '
        'font-family="system-ui, Helvetica, Arial, sans-serif" font-size="12.5" '
        'stroke-linecap="round" stroke-linejoin="round">',
        *plot.frame(labels),
        f'<svg x="{plot.left}" y="{_TOP}" width="{plot.width}" height="{plot.height}">',  # clips
        *(part for line in lines for part in plot.draw(line)),
        "</svg>",
        *_legend(lines, width - _RIGHT),
        "</svg>",
    ]
    return Chart(
        title, Image(data_uri("image/svg+xml", "".join(parts).encode()), width, height), note
    )


class _Plot:
    """The part of a chart that the axes enclose."""

    def __init__(
        self,
        lines: Sequence[Line],
        log: str,
        y_range: tuple[float, float] | None,
        width: int,
        height: int,
    ) -> None:
        xs = np.concatenate([np.asarray(line.x) for line in lines])
        ys = np.concatenate([np.asarray(line.y, float) for line in lines])
        margin = _MARGIN_WITH_TAGS if any(line.tags for line in lines) else _MARGIN
        self.x = Axis.around(xs, _MARGIN, "x" in log, xs.dtype.kind in "iu")
        self.y = Axis.around(y_range or ys, 0 if y_range else margin, "y" in log, False)
        self.left = max([_LEFT, *(28 + _LETTER * len(text) for _, text in self.y.ticks())])
        self.width, self.height = width - self.left - _RIGHT, height - _TOP - _BOTTOM

    def frame(self, labels: tuple[str, str]) -> Iterator[str]:
        left, bottom = self.left, _TOP + self.height
        for value, text in self.x.ticks():
            x = left + self.width * self.x.shares(value)
            yield _path(f"M{x:.1f} {_TOP}V{bottom}", _GRID)
            yield _text(text, x, bottom + 18)
        for value, text in self.y.ticks():
            y = bottom - self.height * self.y.shares(value)
            yield _path(f"M{left} {y:.1f}h{self.width}", _GRID)
            yield _text(text, left - 7, y + 4, "end")
        yield _path(f"M{left} {_TOP}V{bottom}h{self.width}", GREY)
        yield _text(labels[0], left + self.width / 2, bottom + 37)
        yield f'<g transform="rotate(-90)">{_text(labels[1], -_TOP - self.height / 2, 16)}</g>'

    def draw(self, line: Line) -> Iterator[str]:
        x, y = _thinned(np.asarray(line.x, float), np.asarray(line.y, float))
        x, y = self.width * self.x.shares(x), self.height * (1 - self.y.shares(y))
        if line.style == "fill" and x.size:
            edges = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
            tops = np.nan_to_num(y, nan=self.height)
            steps = "".join(f"V{top:.1f}H{at:.1f}" for top, at in zip(tops, edges[1:], strict=True))
            outline = f"M{edges[0]:.1f} {self.height}{steps}V{self.height}"
            yield f'<path d="{outline}" fill="{line.colour}" opacity="0.55"/>'
            return
        is_known = np.isfinite(x + y)
        follows = np.append(False, is_known[:-1])[: len(x)]
        points = [f"{a:.1f} {b:.1f}" for a, b in zip(x[is_known], y[is_known], strict=True)]
        is_dot = is_known
        if "-" in line.style:
            moves = np.where(follows, "L", "M")[is_known].tolist()
            # Grey lies behind another line, and must show where the two agree.
            width = 3 if line.colour == GREY else 1.6
            yield _path("".join(map(str.__add__, moves, points)), line.colour, width)
        if line.style == "-":  # a point between two gaps would not show
            is_dot = ~follows & ~np.append(is_known[1:], False)[: len(x)]
        dots = (f"M{at}h0" for at, dot in zip(points, is_dot[is_known], strict=True) if dot)
        yield _path("".join(dots), line.colour, 7 if "o" in line.style else 4)
        for tag, a, b in zip(line.tags, x, y, strict=False):
            yield _text(tag, a, b - 9)


def _legend(lines: Sequence[Line], right: float) -> Iterator[str]:
    for line in reversed(lines):
        if line.label:
            right -= _LETTER * len(line.label)
            yield _text(line.label, right, 18, "start")
            if "-" in line.style:
                yield _path(f"M{right - 24} 14h16", line.colour, 2.5)
            else:
                yield _path(f"M{right - 11} 14h0", line.colour, 8)
            right -= 36


def _path(outline: str, colour: str, width: float = 1) -> str:
    return f'<path d="{outline}" fill="none" stroke="{colour}" stroke-width="{width}"/>'


def _text(text: str, x: float | Floats, y: float | Floats, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(text)}</text>'


def _thinned(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Keep the least and the greatest of each run of points, so that spikes stay."""
    if x.size <= _MOST_POINTS:
        return x, y
    starts = np.linspace(0, x.size, _MOST_POINTS // 2, endpoint=False).astype(int)
    extremes = np.column_stack([np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)])
    return x[starts].repeat(2), extremes.ravel()
