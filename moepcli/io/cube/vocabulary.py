"""The many names that files give to a cube's wavelengths, their widths and their unit."""

import re
from collections.abc import Sequence

import numpy as np

from moepcli.arrays import Floats

_UNIT = r"nanomet(?:er|re)s?|micromet(?:er|re)s?|microns?|[nuµμ]m"
_UNIT_AT_END = re.compile(rf"(?<![a-z])[(\[]?({_UNIT})[)\]]?$", re.IGNORECASE)
_CENTRE = r"cent(?:er|re|ral)s?"
# Words that leave the meaning alone, unlike "minimum" or "excitation".
_NEUTRAL = (
    rf"(?:{_CENTRE}|bands?|channel|spectral|sensor|radiation|nominal|effective|peak"
    r"|list|values?|vector|array|axis|netcdf|dim(?:ension)?){0,3}"
)
_WAVELENGTH = rf"wave(?:len(?:gth|ght)?)?s?|wvls?|wls?|cwl|lambdas?|(?:band|channel){_CENTRE}"
_SPELLINGS = {
    "wavelength": rf"{_NEUTRAL}(?:{_WAVELENGTH}){_NEUTRAL}",
    "wavelength_units": r"(?:wavelengths?|wvl|wl)units?",
    "fwhm": r"(?:band)?fwhms?|bandwidths?",
    "bbl": r"bbl|badbands?(?:list|multiplier)",
}
_IN_NAME = re.compile(
    rf"(?<![\d.,])(\d{{1,9}}(?:[.,]\d{{1,20}})?)[ _]?({_UNIT})(?![a-z])", re.IGNORECASE
)


def standard_key(key: str) -> tuple[str, str | None]:
    """ENVI's name for what a key means, with underscores, and the unit if the key has one.

    >>> standard_key("Central Wavelength (nm)"), standard_key("Sensor Type")
    (('wavelength', 'Nanometers'), ('sensor_type', None))
    """
    name, unit = split_unit(key)
    letters = re.sub(r"[\W_]", "", name.lower())
    for standard, spellings in _SPELLINGS.items():
        if re.fullmatch(spellings, letters):
            return standard, unit
    return "_".join(key.lower().replace("_", " ").split()), None


def split_unit(text: str) -> tuple[str, str | None]:
    """The text without a unit of length at its end, and that unit as ENVI spells it."""
    text = text.strip()
    match = _UNIT_AT_END.search(text, max(0, len(text) - 20))
    return (text[: match.start()].rstrip(), _envi_unit(match[1])) if match else (text, None)


def list_items(text: str) -> tuple[list[str], str | None]:
    """The items of a list that is written as text, and the unit behind them.

    >>> list_items("[400, 410.5] nm")
    (['400', '410.5'], 'Nanometers')
    """
    text, unit = split_unit(text)
    return re.split(r"[\s,]+", text.strip("{}[]() \n,")), unit


def wavelengths_in(names: Sequence[str]) -> tuple[Floats, str] | None:
    """Wavelengths and their unit from names such as `376.44 Nanometers` or `leaf_450nm`."""
    found = [match for name in names if (match := _IN_NAME.search(name))]
    units = {_envi_unit(match[2]) for match in found}
    values = [float(match[1].replace(",", ".")) for match in found]
    if len(found) < len(names) or len(units) != 1 or 1 == len(set(values)) < len(values):
        return None
    return np.array(values), units.pop()


def _envi_unit(unit: str) -> str:
    return "Nanometers" if unit[0] in "nN" else "Micrometers"
