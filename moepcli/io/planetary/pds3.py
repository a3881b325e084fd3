"""PDS3 images of several bands, and qubes, after the PDS Standards Reference 3.8."""

import math
import os
import re
from typing import IO, Any

import numpy as np

from moepcli.arrays import Floats
from moepcli.errors import InputError
from moepcli.io.cube import limits
from moepcli.io.cube.axes import Axes
from moepcli.io.cube.metadata import Metadata, no_bad_bands
from moepcli.io.cube.reader import ReadOptions
from moepcli.io.place import Place
from moepcli.io.planetary.labelled import (
    STAND_IN,
    LabelledCube,
    LabelPlace,
    special_values,
    unit_name,
    whole,
)
from moepcli.io.planetary.pvl import Block, Value, parse, read_label
from moepcli.io.planetary.storage import PaddedArray

Chain = tuple[Block, ...]
"""An object, followed by those around it."""

_STORAGE = {"BAND_SEQUENTIAL": "brc", "LINE_INTERLEAVED": "rbc", "SAMPLE_INTERLEAVED": "rcb"}
_AXES = {"BAND": "b", "LINE": "r", "SAMPLE": "c"}
_TYPE = re.compile(r"(?:(MSB|SUN|MAC|IEEE)_|(LSB|PC|VAX)_)?(UNSIGNED_INTEGER|INTEGER|REAL|FLOAT)")
_SPECIAL_KEYS = (
    *("CORE_NULL", "MISSING_CONSTANT", "MISSING", "NULL", "NULL_CONSTANT", "INVALID_CONSTANT"),
    *(
        f"{core}{end}_{kind}_SATURATION"
        for core in ("CORE_", "")
        for end in ("LOW", "HIGH")
        for kind in ("REPR", "INSTR")
    ),
)
_QUBE_RECORD = 512  # bytes
_CRISM_FILL = "65535"  # stated in the instrument's documents, and in few of its labels
_DESCRIPTIVE_KEYS = ("PRODUCT_ID", "INSTRUMENT_ID", "TARGET_NAME", "START_TIME")
_ONE_PIXEL = f"""PDS_VERSION_ID = PDS3
RECORD_BYTES = 1
^IMAGE = "{STAND_IN}"
OBJECT = IMAGE
LINES = 1
LINE_SAMPLES = 1
SAMPLE_TYPE = UNSIGNED_INTEGER
SAMPLE_BITS = 8
END_OBJECT = IMAGE
"""


class Pds3Cube(LabelledCube):
    format = "pds3"
    title = "PDS3"

    def _open(self, options: ReadOptions) -> None:
        label = read_label(self.path)
        chain = self._choose(label, options.dataset)
        cube, self.dataset = chain[0], chain[0].name
        self._include_structures(cube)
        file, offset = self._locate(chain)
        array, order = (self._qube if _is_qube(cube) else self._image)(cube, file, offset)
        self._attach_stored(file, array, Axes(order), options)
        self.metadata = self._read_metadata(label, cube)

    def _choose(self, label: Block, asked: str | None) -> Chain:
        """M3's labels list the radiance first, and then cubes of its geometry."""
        found = [chain for chain in label.walk() if _is_qube(chain[0]) or _is_image(chain[0])]
        names = ", ".join(chain[0].name[:40] for chain in found[:12])
        if not found:
            raise InputError(f"{self.path}: describes no IMAGE or QUBE; give a cube's label")
        if asked:
            found = [chain for chain in found if chain[0].name == asked.upper()]
            if not found:
                raise InputError(
                    f"{self.path}: has no object {asked!r}; give --dataset one of {names}"
                )
            return found[0]
        found = [c for c in found if _is_qube(c[0]) or c[0]["BANDS"].text not in ("", "1")] or found
        if len(found) > 1:
            self.warnings.append(f"the first of {names} is read; --dataset chooses another")
        return found[0]

    def _include_structures(self, cube: Block) -> None:
        """Archives keep shared parts of their labels in format files, which may lie beside it."""
        for name in cube["^STRUCTURE"].items:
            try:
                file = self._data_file(name)
            except InputError as refusal:
                if not (cube["CORE_ITEM_TYPE"].text or cube["SAMPLE_TYPE"].text):
                    raise
                self.warnings.append(str(refusal))
                continue
            part = parse(file.read(limits.HEADER_BYTES).decode("latin-1"))
            cube.values, cube.blocks = part.values | cube.values, cube.blocks + part.blocks

    def _locate(self, chain: Chain) -> tuple[IO[bytes], int]:
        """A pointer is a file's name, a record or a byte counted from 1, or a name and either."""
        keys = [f"^{chain[0].name}", *["^QUBE"] * _is_qube(chain[0])]
        pointer = _nearest(chain, *keys)
        if not pointer.items:
            raise ValueError(f"the label has no pointer {keys[0][:40]}")
        *names, position = pointer.items if pointer.items[-1].isdecimal() else (*pointer.items, "1")
        start = whole(position, keys[0], least=1) - 1
        if start and pointer.unit.upper() != "BYTES":
            start *= whole(_nearest(chain, "RECORD_BYTES").text, "RECORD_BYTES", least=1)
        return self._data_file(names[0] if names else None), start

    def _dtype(self, kind: str, bits: int) -> np.dtype[Any]:
        match = _TYPE.fullmatch(kind.upper().replace(" ", "_"))
        code = match and {"U": "u", "I": "i"}.get(match[3][0], "f")
        if (
            not match
            or kind.upper() == "VAX_REAL"
            or bits not in (8, 16, 32, 64)[2 * (code == "f") :]
        ):
            raise self._unsupported(f"the type {kind[:40]!r} of {bits} bits")
        # Old labels call their bytes INTEGER, and mean 0 to 255.
        return np.dtype(f"{'<' if match[2] else '>'}{'u' if bits == 8 else code}{bits // 8}")

    def _image(self, cube: Block, file: IO[bytes], offset: int) -> tuple[PaddedArray, str]:
        if (encoding := cube["ENCODING_TYPE"].text.upper()) not in ("", "N/A", "NONE"):
            raise self._unsupported(f"the encoding {encoding[:40]!r}")
        dtype = self._dtype(
            cube["SAMPLE_TYPE"].text, whole(cube["SAMPLE_BITS"].text, "SAMPLE_BITS")
        )
        storage = cube["BAND_STORAGE_TYPE"].text.upper().replace(" ", "_")
        if not (order := _STORAGE.get(storage, "brc" * (storage in ("", "N/A")))):
            raise self._unsupported(f"the band storage {storage[:40]!r}")
        keys = {"r": "LINES", "c": "LINE_SAMPLES", "b": "BANDS"}
        shape = [whole(cube[keys[axis]].text, keys[axis], 1, least=1) for axis in order]
        before, after = (
            whole(cube[key].text, key, 0) for key in ("LINE_PREFIX_BYTES", "LINE_SUFFIX_BYTES")
        )
        run = shape[2] * dtype.itemsize
        strides = (shape[1] * run + before + after, run)
        if order == "brc":  # then each band's line has its own prefix
            strides = (shape[1] * (run + before + after), run + before + after)
        return PaddedArray(file, shape, dtype, offset + before, strides), order

    def _qube(self, cube: Block, file: IO[bytes], offset: int) -> tuple[PaddedArray, str]:
        """Each axis may end in suffix items, such as a dark value after each line's samples."""
        order = "".join(_AXES.get(name.upper(), "?") for name in cube["AXIS_NAME"].items)[::-1]
        if sorted(order) != sorted("rcb") or len(cube["CORE_ITEMS"].items) != 3:
            raise self._unsupported("a qube whose axes are not SAMPLE, LINE and BAND")
        size = whole(cube["CORE_ITEM_BYTES"].text, "CORE_ITEM_BYTES")
        dtype = self._dtype(cube["CORE_ITEM_TYPE"].text, 8 * size)
        shape = [whole(text, "CORE_ITEMS", least=1) for text in cube["CORE_ITEMS"].items[::-1]]
        fast, middle, *_ = (
            whole(text, "SUFFIX_ITEMS") for text in cube["SUFFIX_ITEMS"].items or "000"
        )
        width = whole(cube["SUFFIX_BYTES"].text, "SUFFIX_BYTES", 4) if fast or middle else 0
        run = shape[2] * size + fast * width
        plane = shape[1] * run + middle * (shape[2] + fast) * width
        # Some products leave out the corners where two suffixes meet, which only the size shows.
        room, corners = os.fstat(file.fileno()).st_size - offset, middle * fast * width
        if 0 <= room - shape[0] * (plane - corners) < min(shape[0] * corners, _QUBE_RECORD):
            plane -= corners
        return PaddedArray(file, shape, dtype, offset, (plane, run)), order

    def _read_metadata(self, label: Block, cube: Block) -> Metadata:
        bins = (cube, cube.find("BAND_BIN"), label.find("BAND_BIN"))
        texts = [cube[key].text for key in _SPECIAL_KEYS]
        if label["INSTRUMENT_ID"].text.upper() == "CRISM" and self.dtype.kind == "f":
            texts.append(_CRISM_FILL)
        fills = special_values(texts, self.dtype)
        # A minimum of 0 is a habit of labels whose noise goes below it, and reserves nothing.
        least = [x for x in special_values([cube["CORE_VALID_MINIMUM"].text], self.dtype) if x]
        centres, names = _nearest(bins, "BAND_BIN_CENTER"), cube["BAND_NAME"].items
        return Metadata(
            no_bad_bands(self.shape[2]),
            wavelengths=self._per_band(centres.items),
            wavelength_units=unit_name(centres.unit or _nearest(bins, "BAND_BIN_UNIT").text),
            fwhm=self._per_band(_nearest(bins, "BAND_BIN_WIDTH").items),
            band_names=names if len(names) == self.shape[2] else None,
            nodata=fills[0] if fills else None,
            other_fills=tuple(fills[1:]),
            valid_range=(least[0], math.inf) if least else None,
            gains=self._factors(bins, "BAND_BIN_MULTIPLIER", "CORE_MULTIPLIER", "SCALING_FACTOR"),
            offsets=self._factors(bins, "BAND_BIN_BASE", "CORE_BASE", "OFFSET"),
            place=_place(label),
            extras={key.lower(): label[key].text for key in _DESCRIPTIVE_KEYS if label[key].text},
        )

    def _factors(self, chain: Chain, of_each: str, *of_all: str) -> Floats | None:
        own = self._per_band(_nearest(chain, of_each).items)
        return self._for_all_bands(_nearest(chain[:1], *of_all).text) if own is None else own


def _is_qube(block: Block) -> bool:
    return block.name.endswith("QUBE")


def _is_image(block: Block) -> bool:
    return block.name.endswith("IMAGE") and bool(block["LINES"].text and block["LINE_SAMPLES"].text)


def _nearest(chain: Chain, *keys: str) -> Value:
    return next((block[key] for block in chain for key in keys if key in block.values), Value())


def _place(label: Block) -> Place:
    projection = label.find("IMAGE_MAP_PROJECTION")
    if not projection["MAP_SCALE"].text:
        return Place()
    target = re.sub(r"\W", "_", label["TARGET_NAME"].text) or "UNKNOWN"
    text = f"{_ONE_PIXEL}TARGET_NAME = {target}\n{projection.written('OBJECT')}END\n"
    return LabelPlace(driver="PDS", label=text)
