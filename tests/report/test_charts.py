import base64
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from moepcli.report.axes import Axis
from moepcli.report.charts import BLUE, Line, chart


def drawn(*lines, **options):
    uri = chart("", lines, ("a < b", "y"), **options).image.uri
    return ElementTree.fromstring(base64.b64decode(uri.partition(",")[2]))


def test_a_line_passes_its_ticks_and_breaks_at_gaps():
    svg = drawn(Line(np.arange(5), [0, 10, np.nan, 5, np.nan]), y_range=(0, 10))
    plot = svg.find("{*}svg")
    line, dots = (path.get("d") for path in plot if path.get("stroke") == BLUE)
    assert re.findall("[ML]", line) == ["M", "L", "M"]
    x, y = np.array(re.findall(r"([\d.]+) ([\d.]+)", line), float).T
    assert y == pytest.approx(np.array([1, 0, 0.5]) * float(plot.get("height")), abs=0.1)
    assert dots == f"M{x[2]} {y[2]}h0"
    tick = next(text for text in svg.findall("{*}text") if text.text == "3")
    assert float(tick.get("x")) == pytest.approx(float(plot.get("x")) + x[2], abs=0.1)


@pytest.mark.filterwarnings("error")
@settings(max_examples=200)
@given(
    values=st.lists(st.floats() | st.floats(1, 1.001), max_size=4),
    is_log=st.booleans(),
    style=st.sampled_from(["-", "o-", ".", "fill"]),
)
def test_any_values_give_distinct_ticks_and_finite_places(values, is_log, style):
    texts = [text for _, text in Axis.around(values, 0.05, is_log, False).ticks()]
    assert 1 <= len(set(texts)) == len(texts) <= 7
    svg = drawn(Line(np.arange(len(values)), values, style=style), log="y" * is_log)
    assert not re.search("nan|inf", ElementTree.tostring(svg, "unicode"))
