"""What a cube's file says about its bands, values and place, in terms that every format shares."""

import codecs
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.io.cube.vocabulary import wavelengths_in
from moepcli.io.place import Place

Role = Literal["restored", "noise", "uncertainty", "components"]

FILL_KEYS = ("fillvalue", "data_ignore_value", "nodata", "nodata_value", "missing_value")
RANGE_KEYS = ("valid_range", "valid_min", "valid_max")
_STATISTICS_KEYS = {"actual_range", "default_stretch", "z_plot_range"}
_OFFSET_KEYS = {"add_offset", "data_offset_values", "data_reflectance_offset_values"}
_GAIN_KEYS = {"scale_factor", "data_gain_values", "data_reflectance_gain_values"}
_GAIN_KEYS |= {"reflectance_scale_factor", "units", "data_units"}

# Keys that some format acts on. They travel as fields of Metadata or not at all, never as text.
_RESERVED_KEYS = {
    *FILL_KEYS,
    *RANGE_KEYS,
    *("samples", "lines", "bands", "header_offset", "file_type", "data_type", "interleave"),
    *("byte_order", "file_compression", "major_frame_offsets", "minor_frame_offsets"),
    *("read_procedures", "data_file", "wavelength", "wavelength_units", "fwhm", "bbl"),
    *("band_names", "reflectance_scale_factor", "data_gain_values", "data_offset_values"),
    *("scale_factor", "add_offset", "map_info", "projection_info", "coordinate_system_string"),
    *("geo_points", "rpc_info", "geotransform", "spatial_ref", "crs_wkt", "grid_mapping"),
    *("coordinates", "area_or_point", "unsigned", "class", "name", "dimension_list"),
    *("dimension_labels", "reference_list", "ncproperties", "netcdf4dimid", "nc3_strict"),
    *("netcdf4coordinates", "matlab_class", "conventions"),
}


@dataclass(frozen=True)
class Metadata:
    """Arrays hold one value a band. Factors are carried along and never applied.

    A physical value is stored * gains + offsets, and a reflectance is stored / reflectance_scale.
    `masked` says that entries can be missing for a reason other than `nodata`. `unread_place`
    names georeferencing that the file has and that `place` does not hold.
    """

    bad_bands: Mask
    wavelengths: Floats | None = None
    wavelength_units: str | None = None
    fwhm: Floats | None = None
    band_names: tuple[str, ...] | None = None
    nodata: float | None = None
    other_fills: tuple[float, ...] = ()
    valid_range: tuple[float, float] | None = None
    masked: bool = False
    gains: Floats | None = None
    offsets: Floats | None = None
    reflectance_scale: float | None = None
    place: Place = field(default_factory=Place)
    extras: Mapping[str, str] = field(default_factory=dict)
    unread_place: str | None = None

    def for_role(self, role: Role) -> "Metadata":
        """Noise and uncertainty are differences, so have no offset. Labels have no units."""
        extras = {key: text for key, text in self.extras.items() if suits_role(key, role)}
        kept = replace(self, extras=extras)
        if role == "restored":
            return kept
        if role != "components":
            return replace(kept, offsets=None)
        return replace(kept, offsets=None, gains=None, reflectance_scale=None, nodata=None)

    def multipliers(self) -> Floats | None:
        """The gains for formats that know no divisor, which stands in where there are none."""
        if self.gains is None and self.reflectance_scale:
            return np.full(len(self.bad_bands), 1 / self.reflectance_scale)
        return self.gains

    def filled_from(self, other: "Metadata") -> "Metadata":
        """With what `other` says where this is silent. Fields that go together come together."""
        own, taken = self.tidied(), ["band_names"] * (self.band_names is None)
        if self.wavelengths is None and other.wavelengths is not None:
            taken += ["wavelengths", "wavelength_units"]
        elif self.wavelength_units is None and self.wavelengths is not None:
            taken += ["wavelength_units"] * _close(self.wavelengths, other.wavelengths)
        if self.fwhm is None and (
            "wavelengths" in taken or _close(own.wavelengths, other.wavelengths)
        ):
            taken.append("fwhm")
        if own.multipliers() is None and own.offsets is None:
            taken += ["gains", "offsets", "reflectance_scale"]
        elif self.reflectance_scale is None:
            taken.append("reflectance_scale")
        taken += ["nodata"] * (self.nodata is None) + ["place"] * (not self.place)
        found = {name: getattr(other, name) for name in taken}
        fills = (*self.other_fills, *other.other_fills)
        return replace(self, bad_bands=self.bad_bands | other.bad_bands, other_fills=fills, **found)

    def tidied(self) -> "Metadata":
        """Drop factors that say nothing new, and take wavelengths from band names if need be."""
        gains, offsets = self.gains, self.offsets
        implied = 1 / (self.reflectance_scale or 1)
        if gains is not None and np.allclose(gains, implied, rtol=1e-12, atol=0):
            gains = None
        if offsets is not None and not offsets.any():
            offsets = None
        wavelengths, units = self.wavelengths, self.wavelength_units
        if wavelengths is None and (named := wavelengths_in(self.band_names or ())):
            wavelengths, units = named
        return replace(
            self,
            gains=gains,
            offsets=offsets,
            wavelengths=wavelengths,
            wavelength_units=units,
            extras={k: v for k, v in self.extras.items() if plain_key(k) not in _RESERVED_KEYS},
        )


def warn_if_undescribed(
    metadata: Metadata, described_in: str, warnings: list[str], *, is_scaled: bool = True
) -> None:
    """`is_scaled` says that the product stores counts, which mean nothing without their factors."""
    lost = ["scale"] * (is_scaled and metadata.multipliers() is None)
    lost += ["wavelengths"] * (metadata.wavelengths is None)
    if lost:
        warnings.append(
            f"the product's {' and '.join(lost)} cannot be found in {described_in}, "
            "so the outputs have none; check that it was delivered whole"
        )


def _close(first: Floats | None, second: Floats | None) -> bool:
    """Whether two lists of wavelengths are the same ones, in the same unit."""
    return first is not None and second is not None and np.allclose(first, second, rtol=0.01)


def no_bad_bands(bands: int) -> Mask:
    return np.zeros(bands, bool)


def plain_key(key: str) -> str:
    """One spelling for `data ignore value`, `Data_Ignore_Value` and the like."""
    return "_".join(key.lower().replace("_", " ").split())


def suits_role(key: str, role: Role) -> bool:
    """Whether a key of the input is still true of this output. Fill values are written anew."""
    name = plain_key(key)
    if name in FILL_KEYS or name.startswith("statistics_"):
        return False
    if name in _OFFSET_KEYS or name in _STATISTICS_KEYS:
        return role == "restored"
    return role != "components" or name not in _GAIN_KEYS


def parse_number(text: str) -> float | None:
    """A number, kept as an int if written as one so that 64-bit fill values stay exact."""
    if re.fullmatch(r"[+-]?\d{1,20}", text.strip()):
        return int(text)
    try:
        return float(text)
    except ValueError:
        return None


def parse_numbers(items: Sequence[Any]) -> Floats | None:
    try:
        return np.array([float(item) for item in items])
    except (TypeError, ValueError):
        return None


def number_text(value: float) -> str:
    """The shortest text that reads back as the same number."""
    return str(value) if isinstance(value, int) else repr(float(value)).removesuffix(".0")


def decode_text(raw: bytes) -> str:
    """UTF-16 where a byte-order mark says so, else UTF-8, else Latin-1. Never by locale.

    Each line is judged alone, as an editor may have added one in another encoding.
    """
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", "replace")
    return "\n".join(map(_decode_line, raw.removeprefix(codecs.BOM_UTF8).split(b"\n")))


def _decode_line(raw: bytes) -> str:
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def encodable(text: str) -> str:
    """Text that C libraries can store: no NUL, and no undecodable byte from a file's name."""
    return text.replace("\0", " ").encode("utf-8", "replace").decode("utf-8")
