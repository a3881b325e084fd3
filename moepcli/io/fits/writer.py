"""Writing FITS. Of a FITS input, every card and extension that is still true is copied as it is."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import IO, Any

import numpy as np
from astropy.io import fits

from moepcli import __version__
from moepcli.arrays import Array
from moepcli.io.cube.raw import RawArray
from moepcli.io.cube.strips import PIECE_BYTES, StripWriter, from_rcb
from moepcli.io.cube.values import Encoding
from moepcli.io.cube.writer import CubeWriter
from moepcli.io.fits import roles, spectral
from moepcli.io.fits.hdus import CARD, TYPES, Hdu, padded, quietly
from moepcli.io.fits.images import open_unit, with_other_sign, zero_of
from moepcli.io.fits.reader import FitsCube
from moepcli.runtime.files import read_at

_BITPIX = {np.dtype(name): bitpix for bitpix, name in TYPES.items()}
# Cards that describe the input's own bytes and values.
_REWRITTEN = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|EXTEND|[PG]COUNT|BSCALE|BZERO|BLANK|CHECKSUM|DATASUM"
    r"|DATAM(IN|AX|D5)"
)
_POINTERS = (*roles.VARIANCE_KEYS, *roles.QUALITY_KEYS)
_SKY_KEYS = r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA)[12]|(CD|PC)[12]_[12]|PV[12]_\d+"
_SKY = re.compile(rf"{_SKY_KEYS}|[AB]P?_(ORDER|\d+_\d+)|RADE(C?)SYS|EQUINOX|L(ON|AT)POLE|OBJECT")


class FitsWriter(CubeWriter):
    """A primary cube of bands x rows x cols, followed by what is known of each band."""

    suffix = ".fits"

    def _create(self) -> None:
        self._file, metadata = self._open_file(self.path), self._metadata
        cards = _cards(spectral.axis_cards(metadata.wavelengths, metadata.wavelength_units))
        source = self._like.origin
        if isinstance(source, FitsCube) and source.axes.order == "brc":
            cards += [card for card in source.image.hdu.cards if _SKY.fullmatch(_key(card))]
            self.warnings.clear()  # of losing the WCS, which these cards keep
        self._write_cube(from_rcb(self._like.shape, "brc"), "brc", cards, is_primary=True)
        unit = spectral.unit_name(metadata.wavelength_units or "") or ""
        unit = spectral.UNITS.get(unit, unit)
        good = (~metadata.bad_bands).astype("u1") if metadata.bad_bands.any() else None
        for name, values in (
            ("WAVELENGTH", metadata.wavelengths),
            ("FWHM", metadata.fwhm),
            ("BBL", good),
        ):
            if values is not None:
                self._write_list(name, values, unit * (name != "BBL"))
        if metadata.place:
            self.warnings.append("FITS has no map grids; not recorded: georeferencing")

    def _choose_encoding(self, same_dtype: bool) -> Encoding:
        """In floats, FITS knows no fill value but NaN."""
        encoding = super()._choose_encoding(same_dtype)
        return replace(encoding, fill=None) if encoding.dtype.kind == "f" else encoding

    def _store(self, start: int, stored: Array) -> None:
        super()._store(start, with_other_sign(stored) if zero_of(self.dtype) else stored)

    def _write_cube(
        self, shape: Sequence[int], order: str, cards: list[bytes], *, is_primary: bool
    ) -> None:
        zero, size = zero_of(self.dtype), self.dtype.itemsize
        kind = {"i": "u", "u": "i"}[self.dtype.kind] if zero else self.dtype.kind
        dtype = np.dtype(f">{kind}{size}")
        gain, offset = self._factors()
        fill = self._metadata.nodata
        values: dict[str, object] = (
            {"BSCALE": gain, "BZERO": offset + gain * zero}
            if (gain, offset, zero) != (1, 0, 0)
            else {}
        )
        values |= {} if fill is None else {"BLANK": int(fill) - zero}
        values["HISTORY"] = f"moepcli {__version__} denoise-hsi: {self.path.stem}"
        _write_header(self._file, _structure(shape, dtype, is_primary) + cards + _cards(values))
        target = RawArray(self._file, from_rcb(self._like.shape, order), dtype, self._file.tell())
        self._parts.append(StripWriter(target, order, self._resources, self.path.parent))
        self._file.truncate(padded(target.end))
        self._file.seek(padded(target.end))

    def _factors(self) -> tuple[float, float]:
        gains, offsets = self._metadata.multipliers(), self._metadata.offsets
        if any(factors is not None and np.ptp(factors) for factors in (gains, offsets)):
            self.warnings.append(
                "FITS has one scale factor for all bands; the values are in stored units, and the "
                "bands' own factors are not recorded"
            )
            return 1, 0
        return 1 if gains is None else float(gains[0]), 0 if offsets is None else float(offsets[0])

    def _write_list(self, name: str, values: Array, unit: str) -> None:
        values = values.astype("u1" if values.dtype == "u1" else ">f8")
        cards = _cards({"EXTNAME": name, **({"BUNIT": unit} if unit else {})})
        _write_header(self._file, _structure(values.shape, values.dtype, False) + cards)
        self._file.write(values.tobytes().ljust(padded(values.nbytes), b"\0"))


class FitsCopyWriter(FitsWriter):
    """`restored` keeps every extension. The other outputs keep those that are no cubes."""

    _like: FitsCube

    def _create(self) -> None:
        self._file, like = self._open_file(self.path), self._like
        keeps_cubes = self._role == "restored" and not like.has_new_units
        has_unit = self._role != "components" and not like.has_new_units
        dropped = (() if keeps_cubes else _POINTERS) + (() if has_unit else ("BUNIT",))
        for hdu in like.hdus:
            if hdu is like.image.hdu:
                cards = _still_true(self._image_cards(hdu), dropped)
                self._write_cube(hdu.shape, like.axes.order, cards, is_primary=hdu.index == 0)
            elif keeps_cubes or not roles.is_cube(hdu):
                self._copy(hdu)
            elif hdu.index == 0:
                cards = _still_true(hdu.cards, ("EXTNAME", *_POINTERS))
                _write_header(self._file, _structure((), np.dtype("u1"), True) + cards)

    def _image_cards(self, hdu: Hdu) -> list[bytes]:
        if not hdu.is_compressed:
            return hdu.cards
        with quietly():
            header = open_unit(self._like.file, hdu, self._resources).header
            return _cut(header.tostring(endcard=False, padding=False))

    def _copy(self, hdu: Hdu) -> None:
        position, end = hdu.start, padded(hdu.data_end)
        piece = memoryview(bytearray(min(PIECE_BYTES, end - position)))
        while count := read_at(self._like.file.fileno(), piece[: end - position], position):
            position += self._file.write(piece[:count])
        self._file.write(bytes(end - position))  # some writers leave out the last padding


def _key(card: bytes) -> str:
    return card[:8].decode("latin-1").strip().upper()


def _still_true(cards: Iterable[bytes], dropped: Sequence[str]) -> list[bytes]:
    kept, is_kept = [], True
    for card in cards:
        if (key := _key(card)) != "CONTINUE":
            is_kept = not (_REWRITTEN.fullmatch(key) or key in dropped)
        kept += [card] * is_kept
    return kept


def _structure(shape: Sequence[int], dtype: np.dtype[Any], is_primary: bool) -> list[bytes]:
    first: dict[str, object] = {"SIMPLE": True} if is_primary else {"XTENSION": "IMAGE"}
    last: dict[str, object] = {"EXTEND": True} if is_primary else {"PCOUNT": 0, "GCOUNT": 1}
    lengths = {f"NAXIS{number}": length for number, length in enumerate(shape[::-1], 1)}
    return _cards({**first, "BITPIX": _BITPIX[dtype], "NAXIS": len(shape), **lengths, **last})


def _cards(values: Mapping[str, object]) -> list[bytes]:
    printable = (
        (key, re.sub(r"[^ -~]", "?", value)[:68] if isinstance(value, str) else value)
        for key, value in values.items()
    )
    with quietly():
        return _cut("".join(fits.Card(key, value).image for key, value in printable))


def _cut(text: str) -> list[bytes]:
    raw = text.encode("latin-1", "replace")
    return [raw[start : start + CARD] for start in range(0, len(raw), CARD)]


def _write_header(file: IO[bytes], cards: list[bytes]) -> None:
    header = b"".join(cards) + b"END"
    file.write(header.ljust(padded(len(header))))
