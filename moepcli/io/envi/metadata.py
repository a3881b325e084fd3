"""Between the keys of an ENVI header and `Metadata`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from moepcli.arrays import Floats
from moepcli.errors import InputError
from moepcli.io.cube.metadata import (
    Metadata,
    Role,
    no_bad_bands,
    number_text,
    parse_number,
    parse_numbers,
    suits_role,
)
from moepcli.io.cube.vocabulary import split_unit, standard_key
from moepcli.io.envi.header import LAYOUT_KEYS, Header, braced_list, unbraced
from moepcli.io.place import Place

_NUMBER_LISTS = ("wavelength", "fwhm", "bbl", "data gain values", "data offset values")
_BAND_LISTS = (*_NUMBER_LISTS, "band names")
_MAP_KEYS = ("map info", "projection info", "coordinate system string", "geo points", "rpc info")
_BRACED_TEXT = ("description",)


@dataclass(frozen=True)
class EnviPlace(Place):
    """A place in the words of ENVI's `header`. A `crs` beside those takes precedence."""

    header: Mapping[str, str] = field(default_factory=dict)

    def translated(self, warnings: list[str]) -> Place:
        from moepcli.io.envi.place import place_from_fields

        found = place_from_fields(self.header, warnings)
        return replace(found, crs=self.crs or found.crs)


def read_metadata(path: Path, header: Header, bands: int, *, lenient: bool) -> Metadata:
    """With `lenient`, a fill value that cannot be read is passed over: the user gave one."""
    own, header = header, _with_standard_keys(header, bands)
    numbers: dict[str, Floats | None] = {
        key: parse_numbers(_band_list(header, key, bands) or [None]) for key in _NUMBER_LISTS
    }
    fill = header.text("data ignore value")
    nodata = parse_number(fill)
    if nodata is None and fill.lower() not in ("", "none") and not lenient:
        raise InputError(
            f"{path}: 'data ignore value' is {fill[:40]!r}, not a number; "
            "correct it or give --nodata"
        )
    return Metadata(
        bad_bands=no_bad_bands(bands) if numbers["bbl"] is None else numbers["bbl"] == 0,
        wavelengths=numbers["wavelength"],
        wavelength_units=header.text("wavelength units") or None,
        fwhm=numbers["fwhm"],
        band_names=tuple(_band_list(header, "band names", bands)) or None,
        nodata=nodata,
        gains=numbers["data gain values"],
        offsets=numbers["data offset values"],
        reflectance_scale=parse_number(header.text("reflectance scale factor")),
        place=EnviPlace(header={key: header.values[key] for key in _MAP_KEYS if header.text(key)}),
        extras={own.spellings[key]: _as_extra(key, text) for key, text in own.values.items()},
    )


def unusable_lists(header: Header, bands: int) -> list[str]:
    """The keys that should hold one item a band and do not."""
    unusable = [k for k in _BAND_LISTS if header.text(k) and not _band_list(header, k, bands)]
    if not _with_standard_keys(header, bands).text("wavelength"):
        namesakes = [key for key in header.values if standard_key(key)[0] == "wavelength"]
        unusable += [key for key in namesakes if len(header.items(key)) > 1]
    return unusable


def copied_fields(header: Header, bands: int, role: Role) -> dict[str, str]:
    """The input's own text for every key that is still true of the output."""
    unusable = unusable_lists(header, bands)
    fields = {}
    for key, value in header.values.items():
        if key in (*LAYOUT_KEYS, "data file") or not suits_role(key, role):
            continue
        if key in unusable:
            fields[f"unused {key}"] = value
        elif key not in _BAND_LISTS:
            fields[header.spellings[key]] = value
        elif items := _band_list(header, key, bands):
            fields[key] = braced_list(items)
    return fields


def described_fields(metadata: Metadata) -> dict[str, str]:
    """The keys for all that `metadata` holds, but for its place."""
    good = ~metadata.bad_bands if metadata.bad_bands.any() else None
    lists = (metadata.wavelengths, metadata.fwhm, good, metadata.gains, metadata.offsets)
    fields = {
        key: braced_list(map(number_text, values))
        for key, values in zip(_NUMBER_LISTS, lists, strict=True)
        if values is not None
    }
    if metadata.band_names:
        fields["band names"] = braced_list(metadata.band_names)
    if metadata.wavelength_units:
        fields["wavelength units"] = metadata.wavelength_units
    if metadata.nodata is not None:
        fields["data ignore value"] = number_text(metadata.nodata)
    if metadata.reflectance_scale is not None:
        fields["reflectance scale factor"] = number_text(metadata.reflectance_scale)
    for key, text in metadata.extras.items():
        fields.setdefault(key, f"{{{text}}}" if key.lower() in _BRACED_TEXT else text)
    return fields


def _with_standard_keys(header: Header, bands: int) -> Header:
    """The header with what cameras call `wavelengths` or `band centers` under ENVI's keys too."""
    values = dict(header.values)
    for key, value in header.values.items():
        name, unit = standard_key(key)
        name = name.replace("_", " ")
        is_list = name in _NUMBER_LISTS and _band_list(Header({name: value}), name, bands)
        if not header.text(name) and (is_list or name == "wavelength units"):
            values[name] = value
        if name == "wavelength" and (unit := unit or split_unit(unbraced(value))[1]):
            values.setdefault("wavelength units", unit)
    return replace(header, values=values)


def _band_list(header: Header, key: str, bands: int) -> list[str]:
    """The items of a list if there is a fitting one for each band, else none."""
    items = header.items(key)
    if key in _NUMBER_LISTS:
        items = items if len(items) > 1 else header.text(key).split()
        items = [split_unit(item)[0] for item in items]
        if parse_numbers(items) is None:
            return []
    return items if len(items) == bands else []


def _as_extra(key: str, value: str) -> str:
    """Braces stay where they mark a list, so that it is a list again in a later header."""
    return unbraced(value) if key in _BRACED_TEXT else value
