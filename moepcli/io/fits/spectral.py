"""The spectral axis of a header, after Greisen and others (2006), "Representations of spectral
coordinates in FITS", as the FITS Standard 4.0 has it in section 8.4."""

import re

import numpy as np

from moepcli.arrays import Floats
from moepcli.io.fits.hdus import Hdu

_DEFAULT_UNITS = {"WAVE": "m", "AWAV": "m", "FREQ": "Hz", "ENER": "J", "WAVN": "m-1"}
_SPECTRAL = re.compile(r"WAV|AWAV|LAMBDA|FREQ|ENER|VRAD|VOPT|VELO|FELO|ZOPT|BETA|SPEC")
# As ENVI spells them, and as FITS does.
UNITS = {"Angstroms": "Angstrom", "Nanometers": "nm", "Micrometers": "um", "Meters": "m"}
_SPELLINGS = {
    **{text.lower(): name for pair in UNITS.items() for name in pair[:1] for text in pair},
    **dict.fromkeys(("micron", "microns"), "Micrometers"),
}


def spectral_axis(hdu: Hdu) -> int | None:
    """Its number in the header, where 1 is the fastest axis."""
    numbers = range(len(hdu.shape), 0, -1)
    named = (n for n in numbers if _SPECTRAL.match(hdu.text(f"CTYPE{n}").upper()))
    stated = hdu.number("DISPAXIS")
    return next(named, None) or (3 if stated == 3 else None)


def stated_wavelengths(hdu: Hdu, axis: int) -> Floats | None:
    """On a linear or logarithmic axis. The other algorithms give none, rather than wrong ones."""
    origin, step = hdu.number(f"CRVAL{axis}"), hdu.number(f"CD{axis}_{axis}")
    if step is None and (step := hdu.number(f"CDELT{axis}")) is not None:
        step *= hdu.number(f"PC{axis}_{axis}") or 1
    kind = hdu.text(f"CTYPE{axis}").upper()
    algorithm = kind[5:8] if kind[4:5] == "-" else ""
    if origin is None or not step or re.fullmatch(r"TAB|GR[AI]|[FWVA]2[FWVA]", algorithm):
        return None
    offsets = step * (np.arange(hdu.shape[-axis]) + 1 - (hdu.number(f"CRPIX{axis}") or 0))
    with np.errstate(all="ignore"):
        if algorithm == "LOG":
            return np.asarray(origin * np.exp(offsets / origin))
        is_iraf_logarithm = hdu.number("DC-FLAG") == 1
        return np.asarray(
            10.0 ** (origin + offsets) if is_iraf_logarithm else origin + offsets, float
        )


def stated_unit(hdu: Hdu, axis: int) -> str | None:
    kind = hdu.text(f"CTYPE{axis}").upper().partition("-")[0]
    return unit_name(hdu.text(f"CUNIT{axis}") or _DEFAULT_UNITS.get(kind, ""))


def unit_name(text: str) -> str | None:
    return _SPELLINGS.get(text.lower(), text) or None


def axis_cards(wavelengths: Floats | None, unit: str | None) -> dict[str, object]:
    """The keys of a third axis, if these are evenly spaced wavelengths."""
    symbol = UNITS.get(unit_name(unit or "") or "")
    if wavelengths is None or len(wavelengths) < 2 or not symbol:
        return {}
    step = (wavelengths[-1] - wavelengths[0]) / (len(wavelengths) - 1)
    even = wavelengths[0] + step * np.arange(len(wavelengths))
    if not (step and np.allclose(wavelengths, even, rtol=0, atol=1e-3 * abs(step))):
        return {}
    origin = {"CRPIX3": 1.0, "CRVAL3": float(wavelengths[0]), "CDELT3": float(step)}
    return {"CTYPE3": "WAVE", "CUNIT3": symbol, **origin}
