"""Which HDU is the cube, and which hold its variance and its quality."""

import re
from collections.abc import Callable
from pathlib import Path

from moepcli.arrays import shape_text
from moepcli.errors import InputError
from moepcli.io.fits.hdus import Hdu
from moepcli.io.variables.catalog import core_axes

# The power of an extension's values that is the variance, by its name or by its stated type.
_POWERS = {
    **dict.fromkeys(("STAT", "VAR", "VARIANCE", "MSE", "VARIANCEUNCERTAINTY"), 1),
    **dict.fromkeys(("ERR", "ERROR", "ERRORS", "SIGMA", "NOISE", "STD", "STDDEV", "RMSE"), 2),
    **dict.fromkeys(("UNCERT", "UNCERTAINTY", "STDDEVUNCERTAINTY"), 2),
    **dict.fromkeys(("IVAR", "INVVAR", "IVARIANCE", "INVMSE", "INVERSEVARIANCE", "IVM"), -1),
    **dict.fromkeys(("IERR", "INVRMSE"), -2),
}
_QUALITY = ("DQ", "MASK", "QUAL", "QUALITY", "BADPIX", "BPM", "FLAG", "FLAGS")
_SCIENCE = ("DATA", "SCI", "FLUX", "PRIMARY")
VARIANCE_KEYS, QUALITY_KEYS = ("ERRDATA", "ERREXT"), ("QUALDATA", "MASKEXT")
_JWST_DO_NOT_USE, _MANGA_DO_NOT_USE = 1, 1 << 10
_MOST_LISTED = 12


def is_cube(hdu: Hdu) -> bool:
    return len(core_axes(hdu.shape)) == 3 and min(hdu.shape) > 0


def choose_cube(path: Path, hdus: list[Hdu], asked: str | None) -> Hdu:
    """`asked` is a name, a name and a version as in `SCI,2`, or the HDU's number."""
    cubes = [hdu for hdu in hdus if is_cube(hdu)]
    if not cubes:
        raise InputError(
            f"{path}: holds no 3-D image, only {_listing([h for h in hdus if h.shape])}; "
            "give a cube, or save a table of spectra as CSV"
        )
    if asked is None:
        found = [hdu for hdu in cubes if not (variance_power(hdu) or _is_quality(hdu))] or cubes
        found = [hdu for hdu in found if _last_word(hdu) in _SCIENCE] or found
    else:
        wanted = asked.upper().replace(" ", "")
        found = [h for h in cubes if wanted in (str(h.index), *_spellings(h))]
    if len(found) != 1:
        cause = "holds several cubes" if found else f"holds no cube called {asked!r}"
        raise InputError(f"{path}: {cause}; give --dataset one of {_listing(found or cubes)}")
    return found[0]


def variance_power(hdu: Hdu) -> int:
    """The power of its values that is a variance, or 0 if they are no uncertainties."""
    stated = (hdu.text(key).upper() for key in ("HDUCLAS3", "ERRTYPE", "UTYPE"))
    return next((_POWERS[word] for word in (*stated, _last_word(hdu)) if word in _POWERS), 0)


def find_variance(hdus: list[Hdu], cube: Hdu) -> Hdu | None:
    alike = [hdu for hdu in hdus if hdu.shape == cube.shape]
    return _companion(alike, cube, VARIANCE_KEYS, lambda hdu: bool(variance_power(hdu)))


def find_quality(hdus: list[Hdu], cube: Hdu, picture: tuple[int, ...]) -> Hdu | None:
    """Flags for each value, or else for each pixel of the `picture`."""
    for shape in (cube.shape, picture):
        alike = [hdu for hdu in hdus if hdu.shape == shape]
        if found := _companion(alike, cube, QUALITY_KEYS, _is_quality):
            return found
    return None


def condemning_bits(primary: Hdu, quality: Hdu) -> int | None:
    """The flags that make a value unusable, where others only inform. None stands for all."""
    if stated := quality.number("QUALMASK"):
        return int(stated)
    if primary.text("TELESCOP").upper() == "JWST":
        return _JWST_DO_NOT_USE
    return _MANGA_DO_NOT_USE if primary.text("INSTRUME").upper() == "MANGA" else None


def _companion(
    hdus: list[Hdu], cube: Hdu, keys: tuple[str, ...], fits_role: Callable[[Hdu], bool]
) -> Hdu | None:
    """The one that the cube's header names, or its namesake, as IFU.1.NOISE is IFU.1.DATA's."""
    others = [hdu for hdu in hdus if hdu is not cube and hdu.version == cube.version]
    pointers = {cube.text(key).upper() for key in keys}
    named = [hdu for hdu in others if hdu.name in pointers and fits_role(hdu)]
    stems = (_stem(cube), cube.name)
    return next(iter(named or [h for h in others if fits_role(h) and _stem(h) in stems]), None) or (
        next(
            (h for h in others if fits_role(h) and not _stem(h) and _last_word(cube) in _SCIENCE),
            None,
        )
    )


def _is_quality(hdu: Hdu) -> bool:
    return hdu.text("HDUCLAS2").upper() == "QUALITY" or _last_word(hdu) in _QUALITY


def _last_word(hdu: Hdu) -> str:
    return re.split(r"[ ._-]", hdu.name)[-1]


def _stem(hdu: Hdu) -> str:
    return hdu.name.removesuffix(_last_word(hdu))[:-1]


def _spellings(hdu: Hdu) -> tuple[str, str]:
    name = hdu.name.replace(" ", "")
    return name, f"{name},{hdu.version}"


def _listing(hdus: list[Hdu]) -> str:
    shown = [f"{h.index} ({h.name!r}, {shape_text(h.shape)})" for h in hdus[:_MOST_LISTED]]
    return ", ".join(shown) or "tables or headers"
