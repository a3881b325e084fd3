"""What ImageJ, OME and tifffile write into a TIFF's description about its pages."""

import math
import re
from dataclasses import dataclass

DESCRIPTION = "TIFFTAG_IMAGEDESCRIPTION"

_OME_AXES = {"C": "channels", "Z": "slices", "T": "frames"}
_SHAPE = re.compile(r'^\{.*"shape": *\[([0-9, ]{1,99})\]|^shape=\(([0-9, ]{1,99})\)', re.DOTALL)


@dataclass(frozen=True)
class Stack:
    """`axes` has the length of each axis, longer than 1, that the planes run along."""

    writer: str
    planes: int
    axes: dict[str, int]


def read_stack(description: str) -> Stack | None:
    if description.startswith("ImageJ="):
        found = re.findall(r"^(images|channels|slices|frames)=([0-9]{1,9})\s*$", description, re.M)
        lengths = {name: int(length) for name, length in found}
        planes = lengths.pop("images", 1)
        return Stack("ImageJ", planes, _long(lengths))
    if "<OME" in description[:2000]:
        found = re.findall(r"\bSize([CZT])=.([0-9]{1,9})", description)
        lengths = {_OME_AXES[axis]: int(length) for axis, length in found}
        lengths["series"] = len(re.findall(r"<(?:\w+:)?Pixels\b", description))
        return Stack("OME", math.prod(lengths.values()), _long(lengths))
    if shape := _SHAPE.match(description):
        outer = [*map(int, re.findall(r"\d+", shape[1] or shape[2]))][:-2]
        lengths = {f"planes on axis {axis}": length for axis, length in enumerate(outer)}
        return Stack("tifffile", math.prod(outer), _long(lengths))
    return None


def emission_wavelengths(description: str) -> list[str]:
    """What OME gives for each of its channels, such as "520 nm"."""
    found = []
    for channel in re.findall(r"<(?:\w+:)?Channel\s[^<>]*>", description):
        stated = dict(re.findall(r"\sEmissionWavelength(Unit|)=.([^\"']*)", channel))
        found.append(f"{stated.get('', '')} {stated.get('Unit', 'nm')}")
    return found


def is_stack_description(key: str, text: str) -> bool:
    """Whether the tag describes the input's pages, and so would mislead a reader of our output."""
    return key == DESCRIPTION and read_stack(text) is not None


def _long(lengths: dict[str, int]) -> dict[str, int]:
    return {name: length for name, length in lengths.items() if length > 1}
