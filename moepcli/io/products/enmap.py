"""An EnMAP product: a spectral image that only the XML beside it describes."""

import math
import re
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from moepcli.arrays import Mask
from moepcli.io.cube.metadata import Metadata, warn_if_undescribed
from moepcli.io.cube.reader import Cube
from moepcli.io.cube.values import as_stored
from moepcli.io.products.bands import (
    band_metadata,
    complete,
    number_at,
    read_xml,
)
from moepcli.io.sidecars import sidecars

_IMAGE = re.compile(
    r"(?P<product>.*)SPECTRAL_IMAGE(?:_(?P<detector>VNIR|SWIR))?(?:_COG)?"
    r"\.(?P<suffix>(?:GEO)?TIFF?|JP2|JPEG2000|BSQ|BIL|BIP|HDR)",
    re.IGNORECASE,
)
_EXPECTED = "expectedChannelsList"


def spectral_images(files: list[Path]) -> list[Path]:
    """The cubes among a product's files. Its quality layers and quicklooks have bands too."""
    return [f for f in files if (m := _IMAGE.fullmatch(f.name)) and m["suffix"].upper() != "HDR"]


def annotate(cube: Cube) -> None:
    """Add what the product's XML says and the cube's own file does not."""
    if not (name := _IMAGE.fullmatch(cube.path.name)):
        return
    xml = f"{name['product']}METADATA.XML"
    files = sidecars(cube.path, [xml], cube.warnings)
    cube.files += files
    if files and (root := read_xml(files[0], cube.warnings)) is not None:
        _add_description(cube, root, (name["detector"] or "").lower(), xml)
    warn_if_undescribed(cube.metadata, xml, cube.warnings, is_scaled=cube.dtype.kind != "f")


def _add_description(cube: Cube, root: Element, detector: str, xml: str) -> None:
    bands = [
        band for band in root.iter("bandID") if band.find("wavelengthCenterOfBand") is not None
    ]
    count = cube.shape[2]
    if len(bands) < count or (len(bands) > count and not detector):
        cube.warnings.append(f"{xml} lists {len(bands)} bands, not {count}: it is not used")
        return
    part = _detector_bands(root, bands, detector, count)
    described = _described([bands[index] for index in part], _missing(root, len(bands))[part])
    own, fill = cube.metadata, number_at(root, ".//backgroundValue")
    if as_stored(fill, cube.dtype) is not None and fill is not None:
        if own.nodata is None:
            described = replace(described, nodata=fill)
        elif not math.isnan(own.nodata) and own.nodata != fill:
            own = replace(own, other_fills=(*own.other_fills, fill))
    cube.metadata = own.filled_from(described).tidied()


def _detector_bands(root: Element, bands: list[Element], detector: str, count: int) -> list[int]:
    """Which of the listed bands a file holds. Level 1B has a file for each detector.

    Its list has the VNIR bands first. In a list that is sorted by wavelength, as those of the
    higher levels are, the detectors interleave from 900 to 1000 nm, and the channel lists say how.
    """
    centres = complete([number_at(band, "wavelengthCenterOfBand") for band in bands])
    channels = {arm: _listed(root, f"{arm}ProductQuality/{_EXPECTED}") for arm in ("vnir", "swir")}
    is_sorted = centres is not None and (np.diff(centres) >= 0).all()
    shared_out = sorted(channels["vnir"] + channels["swir"]) == [*range(1, len(bands) + 1)]
    if is_sorted and shared_out and len(channels.get(detector, ())) == count:
        return [number - 1 for number in channels[detector]]
    first = len(bands) - count if detector == "swir" else 0
    return [*range(first, first + count)]


def _listed(root: Element, path: str) -> list[int]:
    texts = " ".join(element.text or "" for element in root.iterfind(f".//{path}"))
    return [int(number) for number in re.findall(r"\d{1,6}", texts)]


def _described(bands: list[Element], bad: Mask) -> Metadata:
    centres, widths, gains, offsets = (
        [number_at(band, tag) for band in bands]
        for tag in ("wavelengthCenterOfBand", "FWHMOfBand", "GainOfBand", "OffsetOfBand")
    )
    return replace(band_metadata(centres, gains, offsets), fwhm=complete(widths), bad_bands=bad)


def _missing(root: Element, count: int) -> Mask:
    """The bands, numbered from 1, that either detector lists as missing or both do not expect."""
    numbers, expected = np.arange(1, count + 1), _listed(root, _EXPECTED)
    # Lists that overlap or run past the end count the detectors' own channels, not our bands.
    if len(set(expected)) < len(expected) or max(expected, default=0) > count:
        return np.zeros(count, bool)
    both = sum(bool(element.text) for element in root.iter(_EXPECTED)) == 2
    unexpected = ~np.isin(numbers, expected) & both
    return np.isin(numbers, _listed(root, "missingChannelsList")) | unexpected
