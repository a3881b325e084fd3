"""Where an ENVI cube's values are: the layout that its header declares, and the pair of files."""

import glob
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from moepcli.errors import InputError
from moepcli.io.cube.metadata import parse_number
from moepcli.io.cube.strips import Shape
from moepcli.io.envi.header import Header
from moepcli.io.lookups import look_for
from moepcli.io.sidecars import siblings

DATA_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
INTERLEAVES = {"bsq": "brc", "bil": "rbc", "bip": "rcb"}
DATA_SUFFIXES = ("", ".img", ".dat", ".raw", ".bin", ".hyspex", ".bsq", ".bil", ".bip")
_COMPLEX_TYPES = (6, 9)


@dataclass(frozen=True)
class Layout:
    shape: Shape
    order: str
    dtype: np.dtype[Any]
    offset: int
    zipped: bool

    @property
    def size(self) -> int:
        """The bytes that the data file must hold, once inflated."""
        return self.offset + math.prod(self.shape) * self.dtype.itemsize


def read_layout(path: Path, header: Header, order: str | None = None) -> Layout:
    """The declared layout. `order` takes the place of the header's interleave."""
    _refuse_other_kinds(path, header)
    rows, cols, bands = (_integer(path, header, key, 1) for key in ("lines", "samples", "bands"))
    code = _integer(path, header, "data type", 1)
    if code not in DATA_TYPES:
        kind = "complex" if code in _COMPLEX_TYPES else "unknown"
        raise InputError(f"{path}: data type {code} is {kind}; export real integers or floats")
    interleave = header.text("interleave")
    order = order or INTERLEAVES.get(interleave.lower())
    if not order:
        cause = f"unknown interleave {interleave[:40]!r}" if interleave else "no interleave"
        raise InputError(f"{path}: the header has {cause}; set it to bsq, bil or bip")
    big_endian = _flag(path, header, "byte order")
    return Layout(
        shape=(rows, cols, bands),
        order=order,
        dtype=np.dtype((">" if big_endian else "<") + DATA_TYPES[code]),
        offset=_integer(path, header, "header offset", 0, default=0),
        zipped=_flag(path, header, "file compression"),
    )


def find_header(data: Path) -> Path | None:
    """The header of a data file: `x.img.hdr` before `x.hdr`."""
    stems = [data.name, data.stem]
    if data.suffix.lower() == ".gz":
        stems.append(Path(data.stem).stem)
    return next(iter(siblings(data, [f"{stem}.hdr" for stem in stems])), None)


def find_data(path: Path, layout: Layout) -> Path:
    """The data file of the header at `path`. Among several, the size decides."""
    names = [path.stem + suffix for suffix in DATA_SUFFIXES]
    if layout.zipped:
        names += [f"{name}.gz" for name in names]
    found = siblings(path, names) or _fitting_with_any_suffix(path, layout)
    # A file with a header of its own, such as x.dat with x.dat.hdr, is another cube.
    found = [file for file in found if find_header(file) == path] or found
    if len(found) == 1:
        return found[0]
    if not found:
        raise InputError(
            f"{path}: no data file {path.stem!r} beside it, bare or ending in "
            f"{', '.join(DATA_SUFFIXES[1:])}; put it there, or name the data file instead"
        )
    exact = [file for file in found if file.stat().st_size == layout.size]
    enough = exact or [file for file in found if file.stat().st_size > layout.size]
    if len(enough) == 1 and not layout.zipped:
        return enough[0]
    raise InputError(
        f"{path}: the data file could be any of {', '.join(file.name for file in found)}; "
        "name the right one instead of the header"
    )


def _fitting_with_any_suffix(path: Path, layout: Layout) -> list[Path]:
    """Vendors have suffixes of their own, such as .cube; there the size must be exact."""
    look_for(path.parent, f"{path.stem}.*")
    alike = sorted(path.parent.glob(f"{glob.escape(path.stem)}.*"))
    files = [file for file in alike if file.stem == path.stem and file != path and file.is_file()]
    return [file for file in files if file.stat().st_size == layout.size]


def _refuse_other_kinds(path: Path, header: Header) -> None:
    advice = "save the cube as a plain ENVI Standard file"
    kind = header.text("file type")
    if any(word in kind.lower() for word in ("spectral library", "meta", "virtual")):
        raise InputError(f"{path}: file type {kind[:40]!r} is not an image cube; {advice}")
    if header.text("read procedures"):
        raise InputError(f"{path}: the header needs custom read procedures; {advice}")
    for key in ("major frame offsets", "minor frame offsets"):
        if any(parse_number(item) != 0 for item in header.items(key)):
            raise InputError(f"{path}: {key} other than 0 are not supported; {advice}")


def _integer(path: Path, header: Header, key: str, least: int, default: int | None = None) -> int:
    text = header.text(key)
    if not text:
        if default is None:
            raise InputError(f"{path}: the header has no {key!r}; add a line '{key} = ...'")
        return default
    number = parse_number(text)
    # "1.000" may be a thousand, so a decimal point passes only before one or two zeros.
    if number is None or not least <= number < 1e20 or number % 1 or text.endswith(".000"):
        raise InputError(
            f"{path}: {key!r} is {text[:40]!r}; correct it to a whole number of at least {least}"
        )
    return int(number)


def _flag(path: Path, header: Header, key: str) -> bool:
    value = _integer(path, header, key, 0, default=0)
    if value > 1:
        raise InputError(f"{path}: {key!r} is {value}; correct it to 0 or 1")
    return bool(value)
