"""What the three kinds of label share: the one file that they may lead to, and special values."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import IO, Any, Protocol

import numpy as np

from moepcli.arrays import Floats, shape_text
from moepcli.errors import InputError
from moepcli.io.cube.axes import Axes
from moepcli.io.cube.metadata import parse_number, parse_numbers
from moepcli.io.cube.reader import Cube, ReadOptions
from moepcli.io.cube.strips import Sliceable
from moepcli.io.cube.vocabulary import split_unit
from moepcli.io.place import Place
from moepcli.io.sidecars import siblings, stays_with

STAND_IN = "values.img"
"""The name of the one byte that stands for the data when GDAL is shown a projection."""

_BITS = re.compile(r"(?P<radix>2|8|16)#(?P<digits>[0-9a-f]+)#|(?:0x)?(?P<hex>[0-9a-f]+)", re.I)


class Stored(Sliceable, Protocol):
    @property
    def end(self) -> int: ...


@dataclass(frozen=True)
class LabelPlace(Place):
    """A map projection as a `label` of one pixel, made by us, for GDAL's `driver` to translate."""

    driver: str = field(default="")
    label: str = field(default="")

    def translated(self, warnings: list[str]) -> Place:
        from rasterio.errors import RasterioError

        from moepcli.io.gdal.georeference import place_of
        from moepcli.io.gdal.session import in_memory, open_raster

        name = "label.xml" if self.driver == "PDS4" else "label.lbl"
        try:
            with (
                in_memory({name: self.label.encode(), STAND_IN: bytes(8)}) as files,
                open_raster(files[name].name, driver=self.driver) as raster,
            ):
                place = place_of(raster)
        except RasterioError:
            place = Place()
        if not place.crs:
            warnings.append("the label's map projection is not understood and is left out")
        return place


class LabelledCube(Cube):
    def _data_file(self, name: str | None) -> IO[bytes]:
        """The file of this name beside the label, or without a name the label's own."""
        path = self.path
        if name is not None:
            if not name or re.search(r"[/\\:\0]|^\[", name):
                raise InputError(
                    f"{self.path}: its data file {name[:80]!r} is not a plain name, and a label "
                    "may lead only to a file beside it; move the data there and correct the label"
                )
            found = siblings(self.path, [name])
            if not found:
                raise InputError(f"{self.path}: {name[:80]!r} is not beside it; copy it there")
            path = next((file for file in found if file.name == name), found[0])
            if not stays_with(path, self.path, why := []):  # type: ignore[var-annotated]
                raise InputError(f"{self.path}: {why[0]}")
            self.files += [path] * (path not in self.files)
        return self._resources.enter_context(path.open("rb"))

    def _attach_stored(
        self, file: IO[bytes], array: Stored, axes: Axes, options: ReadOptions
    ) -> None:
        if array.end > (size := os.fstat(file.fileno()).st_size):
            raise InputError(
                f"{file.name}: truncated: the label's {shape_text(array.shape)} {array.dtype.name} "
                f"values need {array.end:,} bytes but it holds {size:,}; copy it again"
            )
        self._attach(array, Axes(options.axes, "--axes") if options.axes else axes)

    def _unsupported(self, what: str) -> InputError:
        return InputError(
            f"{self.path}: {what} is not supported; convert it with gdal_translate -of ENVI"
        )

    def _per_band(self, items: Sequence[str]) -> Floats | None:
        return parse_numbers(items) if len(items) == self.shape[2] else None

    def _for_all_bands(self, text: str) -> Floats | None:
        return self._per_band([text] * self.shape[2])


def whole(text: str, key: str, default: int | None = None, least: int = 0) -> int:
    number = default if not text else parse_number(text)
    if not isinstance(number, int) or number < least:
        raise ValueError(f"the label's {key} is {text[:40]!r}")
    return number


def special_values(texts: Iterable[str], dtype: np.dtype[Any]) -> list[float]:
    """Labels write them as numbers, or as the bits of a stored value: `16#FF7FFFFB#`."""
    found = [_special_value(text.strip(), dtype) for text in texts]
    return list(dict.fromkeys(value for value in found if value is not None))


def _special_value(text: str, dtype: np.dtype[Any]) -> float | None:
    bits = number = parse_number(text)
    if number is None and (match := _BITS.fullmatch(text)):
        bits = int(match["hex"] or match["digits"], int(match["radix"] or 16))
    elif not (dtype.name == "float32" and isinstance(bits, int) and bits >> 4 == 0xFF7FFFF):
        return number  # but PDS4 also spells the bits of ISIS's special values in decimal
    if not isinstance(bits, int) or bits >> (8 * dtype.itemsize):
        return None
    value: float = np.array(bits, f"u{dtype.itemsize}").view(dtype.newbyteorder("=")).item()
    return value


def unit_name(text: str) -> str | None:
    return split_unit(text)[1] or (None if text.upper() in ("", "N/A", "UNK") else text)
