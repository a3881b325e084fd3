"""The paper's two tables as cells of text, from a summary's `noises`. A header comes first."""

from typing import Any

from moepcli.options import MIXTURE_METHODS
from moepcli.synth_options import MEASURES

Cells = list[list[str]]

CHOICES_TITLE = "Table 1: the most frequent choices"
_CHOICES = ("K_final", "shapes", "lambda")


def errors_title(noise: str) -> str:
    return f"Table 2, {noise} noise: mean errors"


def note(noises: dict[str, Any]) -> str:
    compared = any(own["published"] for each in noises.values() for own in each["methods"].values())
    return "The published figure is in brackets." if compared else ""


def choices_table(noises: dict[str, Any]) -> Cells:
    """Table 1. It is only a header if no method chooses anything."""
    rows = [
        [noise, method, *(_cell(results, key) for key in _CHOICES)]
        for noise, each in noises.items()
        for method, results in each["methods"].items()
        if method.split()[0] in MIXTURE_METHODS
    ]
    return [["noise", "method", *_CHOICES], *rows]


def errors_table(methods: dict[str, Any]) -> Cells:
    """One noise's part of Table 2, with a row for each method."""
    rows = [
        [method, *(_cell(results, key) for key in (*MEASURES, "seconds"))]
        for method, results in methods.items()
    ]
    return [["method", *MEASURES, "seconds"], *rows]


def best_cells(methods: dict[str, Any]) -> frozenset[tuple[int, int]]:
    """The (row, column) in `errors_table`, below its header, of each measure's least value."""
    results = list(methods.values())
    return frozenset(
        (row, column)
        for column, key in enumerate(MEASURES, 1)
        for row, own in enumerate(results)
        if _text(own[key]) == _text(min(other[key] for other in results))
    )


def _cell(results: dict[str, Any], key: str) -> str:
    theirs = results["published"].get(key)
    return _text(results[key]) + ("" if theirs is None else f" ({_text(theirs)})")


def _text(value: float | list[float]) -> str:
    if isinstance(value, list):
        return ",".join(map(_text, value))
    return f"{value:.3g}".replace("e+0", "e").replace("e+", "e").replace("e-0", "e-")
