"""What GDAL, QGIS and the EnMAP-Box record about a raster and about each of its bands."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from moepcli.arrays import Floats
from moepcli.io.cube.metadata import Metadata, no_bad_bands, parse_number, parse_numbers, plain_key
from moepcli.io.cube.vocabulary import split_unit, standard_key
from moepcli.io.gdal.georeference import place_of
from moepcli.io.geotiff.stack import is_stack_description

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
    gains, offsets = (
        [values[index - 1] for index in indexes] for values in (raster.scales, raster.offsets)
    )
    return Metadata(
        bad_bands=no_bad_bands(bands) if good is None else good == 0,
        wavelengths=wavelengths,
        wavelength_units=units,
        fwhm=fwhm,
        band_names=_band_names(raster, indexes, warnings),
        nodata=raster.nodata,
        gains=np.array(gains) if gains else None,
        offsets=np.array(offsets) if offsets else None,
        reflectance_scale=parse_number(whole.get("reflectance_scale_factor", "")),
        place=place_of(raster),
        extras=tags,
    )


def _by_standard_key(raster: Any, index: int) -> dict[str, str]:
    """The tags of a band, or of the file for 0. A unit in the key moves behind the value."""
    tags = raster.tags(index, ns="ENVI") | raster.tags(index)
    found = {}
    for key, text in tags.items():
        name, unit = standard_key(key.removeprefix("NETCDF_DIM_"))
        if key not in MICROMETRE_TAGS.values():
            found[name] = f"{text} {unit}" if unit and not split_unit(text)[1] else text
    return found | {name: text for key, text in tags.items() if (name := plain_key(key)) in found}


def _band_numbers(
    key: str, each: Sequence[Mapping[str, str]], whole: Mapping[str, str], bands: int
) -> tuple[Floats | None, str | None]:
    """One number a band and their unit, from each band's own tag or from one list for the file."""
    own = [split_unit(tags.get(key, "")) for tags in each]
    text, unit = split_unit(whole.get(key, ""))
    listed = [(item, unit) for item in re.split(r"[\s,]+", text.strip("{}[]() \n,"))]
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
