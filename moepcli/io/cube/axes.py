"""Which axis of a stored array is rows, columns and bands, and on what evidence."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from moepcli.arrays import shape_text
from moepcli.errors import InputError

ASSUMED = "assumed"

_BAND_WORDS = ("band", "wave", "wvl", "spectr", "channel", "lambda", "freq", "energy")
_NAMES = {
    "r": {"y", "row", "rows", "line", "lines", "lat", "latitude", "northing", "downtrack"},
    "c": {"x", "col", "cols", "column", "columns", "lon", "longitude", "easting", "crosstrack"},
    "b": {"wl", "w"},
}
_NAMES["r"] |= {"height", "along_track", "number_of_lines"}
_NAMES["c"] |= {"width", "across_track", "cross_track", "pixels_per_line"}


@dataclass(frozen=True)
class Axes:
    """`order` spells the stored axes with r, c and b; `source` says how that is known."""

    order: str
    source: str = "format"


def parse_axes(text: str) -> str:
    order = text.strip().lower()
    if sorted(order) != sorted("rcb"):
        raise InputError(f"--axes takes the letters r, c and b once each, as in brc, not {text!r}")
    return order


def settle_axes(
    path: Path,
    shape: Sequence[int],
    asked: str | None,
    *,
    rule: str | None = None,
    names: Sequence[str] = (),
    band_counts: Collection[int] = (),
) -> Axes:
    """Trust in turn the user, the format's rule, dimension names and the wavelengths' count."""
    if asked:
        return Axes(asked, "--axes")
    if rule:
        return Axes(rule)
    if named := _order_from_names(names):
        return Axes(named, "dimension names")
    fitting = [axis for axis, length in enumerate(shape) if length in band_counts]
    if len(fitting) == 1:
        return Axes(_with_bands_at(fitting[0]), "wavelengths")
    if fitting and 2 not in fitting:
        raise InputError(
            f"{path}: the wavelengths fit the first two axes of {shape_text(shape)}, so the axis "
            "order is unclear; give it with --axes, such as brc or rbc"
        )
    return Axes("rcb", ASSUMED)


def axis_order_warning(axes: Axes, shape: Sequence[int]) -> str | None:
    """A warning where the order is assumed and the shape looks more like bands first."""
    rows, cols, bands = shape
    if axes == Axes("rcb", ASSUMED) and (cols == bands != rows or 2 * rows < min(cols, bands)):
        return (
            f"the axis order is not recorded: {shape_text(shape)} is assumed to be "
            "rows x cols x bands; if it is not, give --axes, such as brc"
        )
    return None


def _order_from_names(names: Sequence[str]) -> str | None:
    letters = [_letter(name.lower()) for name in names]
    known = [letter for letter in letters if letter]
    if len(names) != 3 or len(set(known)) != len(known):
        return None
    if len(known) >= 2:
        other = "".join(set("rcb") - set(known))
        return "".join(letter or other for letter in letters)
    return _with_bands_at(letters.index("b")) if known == ["b"] else None


def _letter(name: str) -> str:
    if any(word in name for word in _BAND_WORDS):
        return "b"
    return next((letter for letter, names in _NAMES.items() if name in names), "")


def _with_bands_at(axis: int) -> str:
    return ("brc", "rbc", "rcb")[axis]
