"""Between the keys of an ENVI header and `Metadata`."""

from pathlib import Path

from moepcli.arrays import Floats
from moepcli.errors import InputError
from moepcli.io.cube.metadata import (
    Metadata,
    Place,
    Role,
    no_bad_bands,
    number_text,
    parse_number,
    parse_numbers,
    suits_role,
)
from moepcli.io.envi.header import LAYOUT_KEYS, Header, braced_list, unbraced

_NUMBER_LISTS = ("wavelength", "fwhm", "bbl", "data gain values", "data offset values")
_BAND_LISTS = (*_NUMBER_LISTS, "band names")
_MAP_KEYS = ("map info", "projection info", "coordinate system string", "geo points", "rpc info")
_BRACED_TEXT = ("description",)


def read_metadata(path: Path, header: Header, bands: int, *, lenient: bool) -> Metadata:
    """With `lenient`, a fill value that cannot be read is passed over: the user gave one."""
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
        place=Place({key: header.values[key] for key in _MAP_KEYS if header.text(key)}),
        extras={header.spellings[key]: _as_extra(key, text) for key, text in header.values.items()},
    )


def unusable_lists(header: Header, bands: int) -> list[str]:
    """The keys that should hold one item a band and do not."""
    return [key for key in _BAND_LISTS if header.text(key) and not _band_list(header, key, bands)]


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


def _band_list(header: Header, key: str, bands: int) -> list[str]:
    """The items of a list if there is a fitting one for each band, else none."""
    items = header.items(key)
    if key in _NUMBER_LISTS:
        items = items if len(items) > 1 else header.text(key).split()
        if parse_numbers(items) is None:
            return []
    return items if len(items) == bands else []


def _as_extra(key: str, value: str) -> str:
    """Braces stay where they mark a list, so that it is a list again in a later header."""
    return unbraced(value) if key in _BRACED_TEXT else value
