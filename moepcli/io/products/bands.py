"""What a product says about its files of one band each."""

from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from moepcli.arrays import Floats
from moepcli.io.cube.metadata import Metadata, no_bad_bands, parse_number

_MOST_XML_BYTES = 64 << 20


@dataclass(frozen=True)
class Product:
    """`metadata` fills in what the bands' own files lack, and `files` are where it was read.

    `described_in` names the file that should give the scale, for a product that has one.
    """

    metadata: Metadata
    files: list[Path] = field(default_factory=list)
    dataset: str | None = None
    described_in: str | None = None


def band_metadata(
    nanometres: list[float | None],
    gains: list[float | None] | None = None,
    offsets: list[float | None] | None = None,
    nodata: float | None = None,
) -> Metadata:
    """Each list counts only if it has a number for every band."""
    wavelengths = complete(nanometres)
    return Metadata(
        no_bad_bands(len(nanometres)),
        wavelengths=wavelengths,
        wavelength_units=None if wavelengths is None else "Nanometers",
        gains=complete(gains),
        offsets=complete(offsets),
        nodata=nodata,
    )


def is_one_scene(scenes: set[str], warnings: list[str]) -> bool:
    """Several dates of one tile share their grid, so only their names tell them apart."""
    if len(scenes) > 1:
        first, second, *_ = sorted(scenes)
        warnings.append(
            f"the bands of {len(scenes)} scenes, such as {first} and {second}, are stacked as one "
            "cube; to restore each alone, give it a folder of its own"
        )
    return len(scenes) == 1


def complete(numbers: list[float | None] | None) -> Floats | None:
    return np.array(numbers, float) if numbers and None not in numbers else None


def read_xml(path: Path, warnings: list[str]) -> ElementTree.Element | None:
    """The root, with namespaces taken off the tags. ElementTree follows no reference to a file."""
    try:
        if path.stat().st_size > _MOST_XML_BYTES:
            raise ValueError("it is too large")
        root = ElementTree.fromstring(path.read_bytes())
    except (ElementTree.ParseError, ValueError, LookupError, OSError) as error:
        warnings.append(f"{path.name} cannot be read ({error}), so its metadata is not used")
        return None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    return root


def number_at(element: ElementTree.Element, path: str) -> float | None:
    return parse_number(element.findtext(path) or "")
