"""ISIS3 cubes, in tiles or band after band, with the label attached or beside them."""

import math

import numpy as np

from moepcli.errors import InputError
from moepcli.io.cube.axes import Axes
from moepcli.io.cube.metadata import Metadata, no_bad_bands
from moepcli.io.cube.raw import RawArray
from moepcli.io.cube.reader import ReadOptions
from moepcli.io.place import Place
from moepcli.io.planetary.labelled import (
    STAND_IN,
    LabelledCube,
    LabelPlace,
    Stored,
    unit_name,
    whole,
)
from moepcli.io.planetary.pvl import Block, read_label
from moepcli.io.planetary.storage import TiledArray

_NULL, _LEAST = np.array([0xFF7FFFFB, 0xFF7FFFFA], "u4").view("f4").tolist()
# Each pixel type's dtype, its Null, and the valid range, outside which the saturations lie too.
_TYPES = {
    "UNSIGNEDBYTE": ("u1", 0, (1, 254)),
    "UNSIGNEDWORD": ("u2", 0, (3, 65522)),
    "SIGNEDWORD": ("i2", -32768, (-32752, 32767)),
    "REAL": ("f4", _NULL, (_LEAST, math.inf)),
}
_ONE_PIXEL = f"""Object = IsisCube
Object = Core
StartByte = 1
^Core = {STAND_IN}
Format = BandSequential
Group = Dimensions
Samples = 1
Lines = 1
Bands = 1
End_Group
Group = Pixels
Type = UnsignedByte
ByteOrder = Lsb
End_Group
End_Object
"""


class IsisCube(LabelledCube):
    format = "isis3"
    title = "ISIS3"

    def _open(self, options: ReadOptions) -> None:
        label = read_label(self.path).find("ISISCUBE")
        core = label.find("CORE")
        pixels, bins = core.find("PIXELS"), label.find("BANDBIN")
        if core["^DNFILE"].text or core["FORMAT"].text.upper() == "GEOTIFF":
            raise InputError(
                f"{self.path}: the values lie in another cube or a GeoTIFF; name that file itself"
            )
        if (kind := pixels["TYPE"].text.upper()) not in _TYPES:
            raise self._unsupported(f"the pixel type {kind[:40]!r}")
        code, null, valid = _TYPES[kind]
        self._attach_core(
            core, ("<" if pixels["BYTEORDER"].text.upper() == "LSB" else ">") + code, options
        )
        names = bins["NAME"].items or bins["FILTERNAME"].items
        self.metadata = Metadata(
            no_bad_bands(self.shape[2]),
            wavelengths=self._per_band(bins["CENTER"].items),
            wavelength_units=unit_name(bins["CENTER"].unit or bins["UNIT"].text),
            fwhm=self._per_band(bins["WIDTH"].items),
            band_names=names if len(names) == self.shape[2] else None,
            nodata=null,
            valid_range=valid,
            # ISIS applies the factors to integers only.
            gains=None if kind == "REAL" else self._for_all_bands(pixels["MULTIPLIER"].text),
            offsets=None if kind == "REAL" else self._for_all_bands(pixels["BASE"].text),
            place=_place(label.find("MAPPING")),
        )

    def _attach_core(self, core: Block, code: str, options: ReadOptions) -> None:
        sizes, dtype = core.find("DIMENSIONS"), np.dtype(code)
        shape = [whole(sizes[key].text, key, least=1) for key in ("BANDS", "LINES", "SAMPLES")]
        file = self._data_file(core["^CORE"].text or None)
        offset = whole(core["STARTBYTE"].text, "StartByte", least=1) - 1
        array: Stored = RawArray(file, shape, dtype, offset)
        if (layout := core["FORMAT"].text.upper()) == "TILE":
            height, width = (
                whole(core[key].text, key, least=1) for key in ("TILELINES", "TILESAMPLES")
            )
            array = TiledArray(file, shape, dtype, offset, (height, width))
        elif layout != "BANDSEQUENTIAL":
            raise self._unsupported(f"the format {layout[:40]!r}")
        self._attach_stored(file, array, Axes("brc"), options)


def _place(mapping: Block) -> Place:
    if not mapping.values:
        return Place()
    return LabelPlace(
        driver="ISIS3", label=f"{_ONE_PIXEL}{mapping.written('GROUP')}End_Object\nEnd\n"
    )
