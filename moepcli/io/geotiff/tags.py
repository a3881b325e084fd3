"""What GDAL, QGIS and the EnMAP-Box record about a raster and about each of its bands."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from moepcli.arrays import Floats
from moepcli.errors import InputError
from moepcli.io.cube.metadata import Metadata, no_bad_bands, parse_number, parse_numbers, plain_key
from moepcli.io.cube.vocabulary import list_items, split_unit, standard_key, wavelengths_in
from moepcli.io.envi.header import read_header
from moepcli.io.envi.layout import find_header
from moepcli.io.envi.metadata import read_metadata
from moepcli.io.gdal.georeference import place_of
from moepcli.io.geotiff.stack import DESCRIPTION, emission_wavelengths, is_stack_description
from moepcli.io.sidecars import stays_with

MICROMETRE_TAGS = {"wavelength": "CENTRAL_WAVELENGTH_UM", "fwhm": "FWHM_UM"}

_BAND_NAME_TAG = re.compile(r"Band_\d+")


def read_tags(raster: Any, indexes: Sequence[int], bands: int, warnings: list[str]) -> Metadata:
    """`indexes` are GDAL's numbers of the `bands` spectral bands, and none if those are pages."""
    tags = {
        key: text
        for key, text in raster.tags().items()
        if not (_BAND_NAME_TAG.fullmatch(key) or is_stack_description(key, text))
    }
    whole = _by_standard_key(raster, 0)
    each = [_by_standard_key(raster, index) for index in indexes]
    wavelengths, units = _band_numbers("wavelength", each, whole, bands)
    good = _band_numbers("bbl", each, whole, bands)[0]
    fwhm = _band_numbers("fwhm", each, whole, bands)[0]
    units = units or ((each[0] if each else {}) | whole).get("wavelength_units")
    if wavelengths is None:
        imagery = [raster.tags(index) | raster.tags(index, ns="IMAGERY") for index in indexes]
        found = [_band_numbers(tag, imagery, {}, bands)[0] for tag in MICROMETRE_TAGS.values()]
        if found[0] is not None:
            wavelengths, fwhm, units = found[0], found[1], "Micrometers"
    if wavelengths is None and (described := _described_wavelengths(raster.tags(), bands)):
        wavelengths, units = described
    gains, offsets = _factors(raster, indexes, each)
    return Metadata(
        bad_bands=no_bad_bands(bands) if good is None else good == 0,
        wavelengths=wavelengths,
        wavelength_units=units,
        fwhm=fwhm,
        band_names=_band_names(raster, indexes, warnings),
        nodata=raster.nodata,
        gains=gains,
        offsets=offsets,
        reflectance_scale=parse_number(whole.get("reflectance_scale_factor", "")),
        place=place_of(raster),
        extras=tags,
    )


def with_envi_header(
    metadata: Metadata, path: Path, shape: Sequence[int], files: list[Path], warnings: list[str]
) -> Metadata:
    """ENVI keeps a raster's spectral metadata in a header beside it, which then joins `files`."""
    found = find_header(path)
    if not (found and stays_with(found, path, warnings)):
        return metadata
    try:
        header = read_header(found)
    except InputError:
        return metadata
    if [parse_number(header.text(key)) for key in ("lines", "samples", "bands")] != [*shape]:
        return metadata
    files.append(found)
    return metadata.filled_from(read_metadata(found, header, shape[2], lenient=True))


def _described_wavelengths(tags: Mapping[str, str], bands: int) -> tuple[Floats, str] | None:
    """From the band names that GDAL copies out of ENVI headers, or else from OME's channels."""
    named = [tags.get(f"Band_{number}", "") for number in range(1, bands + 1)]
    channels = emission_wavelengths(tags.get(DESCRIPTION, ""))
    return wavelengths_in(named) or (wavelengths_in(channels) if len(channels) == bands else None)


def _factors(
    raster: Any, indexes: Sequence[int], each: Sequence[Mapping[str, str]]
) -> tuple[Floats | None, Floats | None]:
    """GDAL's gains and offsets; where it has none, those of CF's tags on packed integers."""
    if not indexes:
        return None, None
    gains, offsets = (np.take(v, np.subtract(indexes, 1)) for v in (raster.scales, raster.offsets))
    if (gains == 1).all() and not offsets.any() and "int" in raster.dtypes[0]:
        stated = parse_numbers([tags.get("scale_factor") for tags in each])
        if stated is not None and (stated < 1).all():  # some products mean a divisor by that name
            return stated, parse_numbers([tags.get("add_offset") for tags in each])
    return gains, offsets


def _by_standard_key(raster: Any, index: int) -> dict[str, str]:
    """The tags of a band, or of the file for 0. A unit in the key moves behind the value."""
    tags: dict[str, str] = {}
    for domain in (*raster.tag_namespaces(index), "ENVI", None):  # the later ones prevail
        tags |= {} if ":" in (domain or "") else raster.tags(index, ns=domain)  # as xml:XMP
    found = {}
    for key, text in tags.items():
        name, unit = standard_key(key)
        if key not in MICROMETRE_TAGS.values():
            found[name] = f"{text} {unit}" if unit and not split_unit(text)[1] else text
    return found | {name: text for key, text in tags.items() if (name := plain_key(key)) in found}


def _band_numbers(
    key: str, each: Sequence[Mapping[str, str]], whole: Mapping[str, str], bands: int
) -> tuple[Floats | None, str | None]:
    """One number a band and their unit, from each band's own tag or from one list for the file."""
    own = [split_unit(tags.get(key, "")) for tags in each]
    texts, unit = list_items(whole.get(key, ""))
    listed = [(text, unit) for text in texts]
    for items in (own, listed):
        numbers = parse_numbers([number.strip("{}[] ") for number, _ in items])
        if len(items) == bands and numbers is not None and len({unit for _, unit in items}) == 1:
            return numbers, items[0][1]
    return None, None


def _band_names(raster: Any, indexes: Sequence[int], warnings: list[str]) -> tuple[str, ...] | None:
    try:
        names = {index: raster.descriptions[index - 1] for index in indexes}
    except UnicodeDecodeError:
        warnings.append("the band descriptions are not UTF-8 and are left out")
        return None
    filled = tuple(name or f"Band {index}" for index, name in names.items())
    return filled if any(names.values()) else None
