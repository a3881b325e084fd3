"""Between `Metadata` and the attributes and small variables that lie around a cube."""

import json
import math
import re
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from moepcli.arrays import Floats
from moepcli.io.cube.metadata import (
    FILL_KEYS,
    RANGE_KEYS,
    Metadata,
    no_bad_bands,
    parse_number,
    parse_numbers,
)
from moepcli.io.cube.values import as_stored
from moepcli.io.cube.vocabulary import list_items, split_unit, standard_key
from moepcli.io.variables.catalog import Catalog, Variable, attribute_variables
from moepcli.io.variables.packing import default_fills, unpacked

_WAVELENGTHS = re.compile(r"wave_?len|^wvl|^band_?cent")
_NOT_WAVELENGTHS = re.compile(r"good|bad|fwhm|width|unit|err|uncert|shift|range|index")
_LENGTH_UNITS = re.compile(r"[nuµμ]m|(nano|micro)met(er|re)s?|microns?", re.IGNORECASE)
_ENERGY_UNITS = re.compile(r"[km]?eV|1 ?/ ?cm|cm\^?-1|cm⁻¹|[GT]Hz")
EXTRAS = "header_json"
_LONGEST_EXTRA = 4096


class Surroundings:
    """Looks things up by name around one cube, nearest first."""

    def __init__(self, catalog: Catalog, cube: Variable) -> None:
        self.catalog, self.cube = catalog, cube
        self.near = list(catalog.around(cube))
        self.everywhere = list(catalog.around(cube, anywhere=True))

    def wavelength_lists(self) -> list[Variable]:
        """Vectors named like wavelengths, and coordinates whose unit is a spectrum's."""
        named = [_as_numbers(v) for v in self.everywhere if _is_named_as_wavelengths(v)]
        words = set(self.cube.key.split("_"))
        named.sort(key=lambda variable: not words & set(variable.key.split("_")))
        scales = [v for v in self.everywhere if v.name in self.cube.dimensions]
        bands = [v for v in scales if _is_spectral_axis(v, scales)]
        ordered = [v for v in named if v.name in self.cube.dimensions] + named + bands
        return [v for v in ordered if v.size > 1 and v.size == max(v.shape) and v.is_numeric] + [
            v for v in ordered if v.size == 1 and v.is_numeric and 1 in self.cube.shape
        ]

    def numbers(
        self, keys: Collection[str], count: int, *, anywhere: bool = False
    ) -> Floats | None:
        for variable in self.everywhere if anywhere else self.near:
            if variable.key in keys and variable.size == count:
                return parse_numbers(_items(unpacked(variable)))
        return None

    def number(self, *keys: str) -> float | None:
        values = self.numbers(keys, 1)
        return None if values is None else float(values[0])

    def text(self, *keys: str, anywhere: bool = False) -> str | None:
        return first_text(self.everywhere if anywhere else self.near, keys)


def first_text(variables: Iterable[Variable], keys: Collection[str]) -> str | None:
    found = (v.texts() for v in variables if v.key in keys)
    return next((texts[0] for texts in found if len(texts) == 1 and texts[0]), None)


def with_wavelengths(metadata: Metadata, wavelengths: Variable) -> Metadata:
    values = parse_numbers(_items(unpacked(wavelengths)))
    return replace(metadata, wavelengths=values, wavelength_units=_units(wavelengths))


def read_metadata(
    around: Surroundings, bands: int, dtype: np.dtype[Any], *, is_prefilled: bool = False
) -> Metadata:
    """All but the place, by CF's names, ENVI's and a few other usual ones."""
    lists = [v for v in around.wavelength_lists() if v.size == bands]
    wavelengths = lists[0] if lists else _evenly_spaced(around, bands)
    units = wavelengths and (_units(wavelengths) or split_unit(wavelengths.key)[1])
    good = around.numbers(("bbl", "good_wavelengths", "good_bands"), bands, anywhere=True)
    names = next((v.texts() for v in around.everywhere if v.key == "band_names"), [])
    fills = _fills(around, dtype)
    gains, offsets, divisor = _factors(around, bands)
    return Metadata(
        bad_bands=no_bad_bands(bands) if good is None else good == 0,
        wavelengths=parse_numbers(_items(unpacked(wavelengths))) if wavelengths else None,
        wavelength_units=units or around.text("wavelength_units", "wavelength_unit"),
        fwhm=around.numbers(("fwhm", "fwhms", "bandwidth", "bandwidths"), bands, anywhere=True),
        band_names=tuple(names) if len(names) == bands else None,
        nodata=fills[0] if fills else None,
        other_fills=(*fills[1:], *default_fills(around.cube, is_prefilled=is_prefilled)),
        valid_range=_valid_range(around, dtype),
        gains=gains,
        offsets=offsets,
        reflectance_scale=divisor,
        extras=_extras(around),
    )


def described_values(metadata: Metadata) -> dict[str, Any]:
    """All but the place and the fill value, under names that `read_metadata` finds again."""
    values = {
        "wavelength": metadata.wavelengths,
        "wavelength_units": metadata.wavelength_units,
        "fwhm": metadata.fwhm,
        "bbl": (~metadata.bad_bands).astype(np.uint8) if metadata.bad_bands.any() else None,
        "band_names": metadata.band_names,
        "reflectance_scale_factor": metadata.reflectance_scale
        and float(metadata.reflectance_scale),
        EXTRAS: json.dumps(dict(metadata.extras)) if metadata.extras else None,
    }
    for single, each, factors in (
        ("scale_factor", "data_gain_values", metadata.multipliers()),
        ("add_offset", "data_offset_values", metadata.offsets),
    ):
        if factors is not None:
            values |= {single: float(factors[0])} if np.ptp(factors) == 0 else {each: factors}
    return {name: value for name, value in values.items() if value is not None}


def json_texts(text: str | None) -> dict[str, str]:
    """The text values of a JSON object; nothing for anything else."""
    try:
        found = json.loads(text or "{}")
    except (ValueError, RecursionError):
        return {}
    items = found.items() if isinstance(found, dict) else ()
    return {key: value for key, value in items if isinstance(value, str)}


def _is_named_as_wavelengths(variable: Variable) -> bool:
    standard = first_text(attribute_variables(variable.attributes), ("standard_name",)) or ""
    if standard.endswith("radiation_wavelength") or standard_key(variable.key)[0] == "wavelength":
        return True
    return bool(_WAVELENGTHS.search(variable.key) and not _NOT_WAVELENGTHS.search(variable.key))


def _as_numbers(variable: Variable) -> Variable:
    """Converters from ENVI leave a list as the header's text, or as one text a band."""
    if variable.dtype.kind not in "SUO":
        return variable
    items, unit = list_items(" ".join(variable.texts()))
    if (numbers := parse_numbers(items)) is None:
        return variable
    attributes = {**variable.attributes, **({"units": unit} if unit else {})}
    return Variable.of(variable.name, numbers, attributes=attributes)


def _evenly_spaced(around: Surroundings, bands: int) -> Variable | None:
    """Wavelengths that are stated as the first one and a step."""
    first, step = (
        around.number(*(f"wavelength_{word}" for word in words))
        for words in (("start", "first", "offset", "min"), ("step", "increment", "scale"))
    )
    if first is None or not step:
        return None
    return Variable.of("wavelength", first + step * np.arange(bands))


def _is_spectral_axis(scale: Variable, scales: list[Variable]) -> bool:
    """A microscope's x and y are in micrometres too, so a length needs a band's name as well,
    unless the other two axes are on a map."""
    units = _units(scale) or ""
    on_map = sum(bool(re.match(r"degree|k?m$|met", _units(other) or "")) for other in scales) == 2
    is_band = on_map or re.search("band|channel|spectr", scale.key)
    is_length = _LENGTH_UNITS.fullmatch(units) and is_band
    return bool(is_length or _ENERGY_UNITS.fullmatch(units))


def _items(variable: Variable) -> list[Any]:
    """Exact values, but a float32 as it prints: 400.1 and not 400.100006."""
    if variable.is_numeric and variable.dtype.name != "float32":
        return list(variable.load().ravel().tolist())
    if variable.is_numeric:
        return [float(str(item)) for item in variable.load().ravel()]
    return [parse_number(text) for text in variable.texts()]


def _units(variable: Variable) -> str | None:
    return first_text(attribute_variables(variable.attributes), ("units", "unit"))


def _stored_items(variable: Variable, dtype: np.dtype[Any]) -> list[float]:
    """An attribute in the cube's units. Under `_Unsigned`, -1 stands for the largest value."""
    if (
        variable.dtype.kind == "i"
        and dtype.kind == "u"
        and variable.dtype.itemsize == dtype.itemsize
    ):
        return list(variable.load().astype(dtype).ravel().tolist())
    return [item for item in _items(variable) if item is not None]


def _fills(around: Surroundings, dtype: np.dtype[Any]) -> list[float]:
    """Every declared fill value; first the one that outputs keep, which is a number if any is."""
    found = [v for key in FILL_KEYS for v in around.near if v.key == key and v.size <= 16]
    fills = [fill for variable in found for fill in _stored_items(variable, dtype)]
    return sorted(fills, key=lambda fill: as_stored(fill, dtype) is None or math.isnan(fill))


def _valid_range(around: Surroundings, dtype: np.dtype[Any]) -> tuple[float, float] | None:
    own = {v.key: v for v in attribute_variables(around.cube.attributes)}

    def bounds(key: str) -> list[float]:
        return _stored_items(own[key], dtype) if key in own else []

    pair = bounds("valid_range")
    if len(pair) != 2:
        pair = [*bounds("valid_min"), -math.inf][:1] + [*bounds("valid_max"), math.inf][:1]
    if pair == [-math.inf, math.inf]:
        return None
    if _in_physical_units(around, dtype, [own[key] for key in RANGE_KEYS if key in own]):
        scale, shift = around.number("scale_factor") or 1, around.number("add_offset") or 0
        pair = [float(np.rint((bound - shift) / scale)) for bound in pair]
    return min(pair), max(pair)


def _in_physical_units(around: Surroundings, dtype: np.dtype[Any], bounds: list[Variable]) -> bool:
    """Against CF, some files give packed integers a range in floats such as 0.0 to 1.0. It shows
    in that the range would leave only a sliver of the stored values."""
    scale = abs(around.number("scale_factor") or 1)
    if dtype.kind == "f" or scale >= 1 or any(bound.dtype.kind != "f" for bound in bounds):
        return False
    largest = max(abs(item) for bound in bounds for item in _items(bound))
    return bool(largest / scale <= np.iinfo(dtype).max)


def _factors(around: Surroundings, bands: int) -> tuple[Floats | None, Floats | None, float | None]:
    """Gains, offsets and the divisor. NEON's `Scale_Factor` divides where CF's multiplies."""

    def per_band(*keys: str) -> Floats | None:
        single = around.number(*keys)
        return around.numbers(keys, bands) if single is None else np.full(bands, single)

    gains = per_band("scale_factor", "data_gain_values")
    offsets = per_band("add_offset", "data_offset_values")
    spelled = next((v.leaf for v in around.near if v.key == "scale_factor"), "scale_factor")
    if gains is not None and spelled != "scale_factor" and gains[0] > 1:
        return None, offsets, float(gains[0])
    return gains, offsets, around.number("reflectance_scale_factor")


def _extras(around: Surroundings) -> dict[str, str]:
    """The file's and the cube's short attributes as text, for formats that hold only text."""
    attributes = {**around.catalog.groups.get("", {}), **around.cube.attributes}
    extras = {}
    for variable in attribute_variables(attributes):
        if variable.key != EXTRAS and 0 < variable.size <= _LONGEST_EXTRA:
            texts = variable.texts()
            extras[variable.name] = texts[0] if len(texts) == 1 else "{" + ", ".join(texts) + "}"
    return extras | json_texts(around.text(EXTRAS))
