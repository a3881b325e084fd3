"""Landsat's metadata file, in any of its three spellings and of its versions since 2008."""

import json
from pathlib import Path
from typing import Any

from moepcli.io.cube.limits import HEADER_BYTES
from moepcli.io.cube.metadata import decode_text, parse_number
from moepcli.io.products.bands import read_xml

SUFFIXES = (".txt", ".xml", ".json")

Groups = dict[str, dict[str, str]]
Factors = tuple[float | None, float | None]


def read_groups(path: Path, warnings: list[str]) -> Groups:
    """The innermost groups by name, each with its keys and values. Nothing if it is damaged."""
    if path.suffix.lower() == ".xml":
        root = read_xml(path, warnings)
        groups = () if root is None else filter(len, root.iter())
        return {group.tag: {item.tag: item.text or "" for item in group} for group in groups}
    with path.open("rb") as file:
        text = decode_text(file.read(HEADER_BYTES))
    return _json_groups(text) if path.suffix.lower() == ".json" else _text_groups(text)


def reflectance_factors(groups: Groups, band: str) -> Factors:
    """Level 2 repeats level 1's keys, in a group of its own and with other values."""
    values = groups.get("LEVEL2_SURFACE_REFLECTANCE_PARAMETERS", {})
    gain, offset = _numbers(values, f"REFLECTANCE_MULT_BAND_{band}", f"REFLECTANCE_ADD_BAND_{band}")
    return gain, offset


def radiance_factors(groups: Groups, band: str) -> Factors:
    """The stated gain and offset; before 2012, those that map the counts' range to radiance's."""
    values = {key: text for group in groups.values() for key, text in group.items()}
    gain, offset = _numbers(values, f"RADIANCE_MULT_BAND_{band}", f"RADIANCE_ADD_BAND_{band}")
    if gain is not None:
        return gain, offset
    newer = ("RADIANCE_MINIMUM", "RADIANCE_MAXIMUM", "QUANTIZE_CAL_MIN", "QUANTIZE_CAL_MAX")
    older = ("LMIN", "LMAX", "QCALMIN", "QCALMAX")
    for names, ending in ((newer, f"_BAND_{band}"), (older, f"_BAND{band.replace('_VCID_', '')}")):
        low, high, first, last = _numbers(values, *(name + ending for name in names))
        if low is not None and high is not None and first is not None and last and last > first:
            gain = (high - low) / (last - first)
            return gain, low - gain * first
    return None, None


def _numbers(values: dict[str, str], *keys: str) -> list[float | None]:
    return [parse_number(values.get(key, "")) for key in keys]


def _text_groups(text: str) -> Groups:
    groups: Groups = {}
    current: dict[str, str] = {}
    for key, _, value in (line.partition("=") for line in text.splitlines()):
        if key.strip() == "GROUP":
            current = groups.setdefault(value.strip(), {})
        else:
            current[key.strip()] = value.strip().strip('"')
    return groups


def _json_groups(text: str) -> Groups:
    try:
        (outer,) = json.loads(text).values()
        inner: dict[str, Any] = {name: g for name, g in outer.items() if isinstance(g, dict)}
    except (ValueError, AttributeError, RecursionError):
        return {}
    return {name: {key: str(value) for key, value in g.items()} for name, g in inner.items()}
