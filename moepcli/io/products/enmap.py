"""An EnMAP product: a spectral image that only the XML beside it describes."""

import math
import re
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from moepcli.arrays import Mask
from moepcli.io.cube.metadata import Metadata
from moepcli.io.cube.reader import Cube
from moepcli.io.cube.values import as_stored
from moepcli.io.products.bands import band_metadata, complete, number_at, read_xml
from moepcli.io.sidecars import sidecars

_IMAGE = re.compile(
    r"(?P<product>.*)SPECTRAL_IMAGE(?:_(?P<detector>VNIR|SWIR))?(?:_COG)?"
    r"\.(?P<suffix>TIFF?|JP2|BSQ|BIL|BIP|HDR)",
    re.IGNORECASE,
)


def spectral_images(files: list[Path]) -> list[Path]:
    """The cubes among a product's files. Its quality layers and quicklooks have bands too."""
    return [f for f in files if (m := _IMAGE.fullmatch(f.name)) and m["suffix"].upper() != "HDR"]


def annotate(cube: Cube) -> None:
    """Add what the product's XML says and the cube's own file does not."""
    if not (name := _IMAGE.fullmatch(cube.path.name)):
        return
    files = sidecars(cube.path, [f"{name['product']}METADATA.XML"], cube.warnings)
    if not files or (root := read_xml(files[0], cube.warnings)) is None:
        return
    cube.files += files
    bands = [
        band for band in root.iter("bandID") if band.find("wavelengthCenterOfBand") is not None
    ]
    count, detector = cube.shape[2], (name["detector"] or "").upper()
    if len(bands) < count or (len(bands) > count and not detector):
        cube.warnings.append(
            f"{files[0].name} lists {len(bands)} bands, not {count}: it is not used"
        )
        return
    # Level 1B has a file for each detector, and one list for both.
    part = slice(-count, None) if detector == "SWIR" else slice(count)
    described = _described(bands[part], _missing(root, len(bands))[part])
    own, fill = cube.metadata, number_at(root, ".//backgroundValue")
    if as_stored(fill, cube.dtype) is not None and fill is not None:
        if own.nodata is None:
            described = replace(described, nodata=fill)
        elif not math.isnan(own.nodata) and own.nodata != fill:
            own = replace(own, other_fills=(*own.other_fills, fill))
    cube.metadata = own.filled_from(described).tidied()


def _described(bands: list[Element], bad: Mask) -> Metadata:
    centres, widths, gains, offsets = (
        [number_at(band, tag) for band in bands]
        for tag in ("wavelengthCenterOfBand", "FWHMOfBand", "GainOfBand", "OffsetOfBand")
    )
    return replace(band_metadata(centres, gains, offsets), fwhm=complete(widths), bad_bands=bad)


def _missing(root: Element, count: int) -> Mask:
    """The bands, numbered from 1, that either detector lists as missing or both do not expect."""

    def listed(tag: str) -> list[int]:
        texts = " ".join(element.text or "" for element in root.iter(tag))
        return [int(number) for number in re.findall(r"\d{1,6}", texts)]

    numbers, expected = np.arange(1, count + 1), listed("expectedChannelsList")
    # Lists that overlap or run past the end count the detectors' own channels, not our bands.
    if len(set(expected)) < len(expected) or max(expected, default=0) > count:
        return np.zeros(count, bool)
    both = sum(bool(element.text) for element in root.iter("expectedChannelsList")) == 2
    unexpected = ~np.isin(numbers, expected) & both
    return np.isin(numbers, listed("missingChannelsList")) | unexpected
