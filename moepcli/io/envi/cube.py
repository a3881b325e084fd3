"""ENVI cubes: a text header beside a file of raw values."""

import gzip
import re
from pathlib import Path
from typing import IO, Any

import numpy as np

from moepcli.arrays import shape_text
from moepcli.errors import InputError
from moepcli.io.cube import limits
from moepcli.io.cube.axes import Axes
from moepcli.io.cube.raw import RawArray
from moepcli.io.cube.reader import Cube, ReadOptions
from moepcli.io.cube.strips import PIECE_BYTES, explaining_scratch, from_rcb, scratch_file
from moepcli.io.cube.writer import CubeWriter
from moepcli.io.envi.header import format_header, read_header
from moepcli.io.envi.layout import (
    DATA_TYPES,
    INTERLEAVES,
    Layout,
    find_data,
    find_header,
    read_layout,
)
from moepcli.io.envi.metadata import (
    EnviPlace,
    copied_fields,
    described_fields,
    read_metadata,
    unusable_lists,
)

_INTERLEAVE_OF = {order: word for word, order in INTERLEAVES.items()}
_CODE_OF = {np.dtype(name): code for code, name in DATA_TYPES.items()}
# ENVI also keeps headers beside files of other formats, which hold more than their values.
_OTHER_FORMATS = re.compile(r"tif|hdf|cdf|jpe?g|jp2|png|bmp|nitf|erdas|pci|pds|mrsid|ecw", re.I)


class EnviCube(Cube):
    """Opened by its header or by its data file."""

    format = "envi"
    title = "ENVI"

    def _open(self, options: ReadOptions) -> None:
        named_header = self.path.suffix.lower() == ".hdr"
        header_path = self.path if named_header else find_header(self.path) or self.path
        self.header = read_header(header_path)
        layout = read_layout(header_path, self.header, options.axes)
        data_path = find_data(header_path, layout) if named_header else self.path
        self.files = [header_path, data_path]
        file: IO[bytes] = self._resources.enter_context(data_path.open("rb"))
        size = data_path.stat().st_size
        if layout.zipped:
            limits.check_size(data_path, layout.shape, layout.dtype.itemsize, size)
            limits.check_whole(data_path, "the header offset", [layout.offset], 1)
            file, size = self._inflated(file, layout)
        self._check_length(data_path, layout, size)
        array = RawArray(file, from_rcb(layout.shape, layout.order), layout.dtype, layout.offset)
        self._attach(array, Axes(layout.order, "--axes" if options.axes else "format"))
        lenient = options.nodata is not None
        self.metadata = read_metadata(header_path, self.header, self.shape[2], lenient=lenient)
        self._warn_of_header(layout)

    def _inflated(self, file: IO[bytes], layout: Layout) -> tuple[IO[bytes], int]:
        """A scratch copy and its size. It stops just past what the header asks for."""
        with explaining_scratch():
            copy = scratch_file(self._resources)
        with gzip.open(file) as stream:
            while piece := stream.read(min(PIECE_BYTES, layout.size + 1 - copy.tell())):
                with explaining_scratch():
                    copy.write(piece)
                    copy.flush()
        return copy, copy.tell()

    def _check_length(self, data_path: Path, layout: Layout, size: int) -> None:
        needs = (
            f"the header's {shape_text(layout.shape)} {layout.dtype.name} values "
            f"need {layout.size} bytes"
        )
        kind = self.header.text("file type")
        if size != layout.size and not layout.offset and _OTHER_FORMATS.search(kind):
            raise InputError(
                f"{data_path}: its header gives the file type {kind[:40]!r}, and its size is not "
                "that of raw values; convert it with gdal_translate -of ENVI"
            )
        if size < layout.size:
            raise InputError(
                f"{data_path}: truncated: {needs} but it holds {size}; "
                "copy the file again or correct the header"
            )
        if size > layout.size:
            held = "more" if layout.zipped else size
            self.warnings.append(
                f"{needs} but {data_path.name} holds {held}; the extra bytes are ignored, "
                "so check the data type and the dimensions"
            )

    def _warn_of_header(self, layout: Layout) -> None:
        if not self.header.text("byte order") and layout.dtype.itemsize > 1:
            self.warnings.append("the header has no byte order; little-endian is assumed")
        declared = self.header.text("interleave").lower()
        if INTERLEAVES.get(declared, layout.order) != layout.order:
            self.warnings.append(f"--axes {layout.order} overrides the interleave {declared}")
        self.warnings += [
            f"the header's {key!r} is not a list of one value for each of the "
            f"{self.shape[2]} bands and is not used"
            for key in unusable_lists(self.header, self.shape[2])
        ]


class EnviWriter(CubeWriter):
    suffix = ".hdr"

    def _create(self) -> None:
        like = self._like
        order = like.axes.order
        if not (isinstance(like, EnviCube) and order in _INTERLEAVE_OF):
            order = INTERLEAVES["bsq"]
        rows, cols, bands = like.shape
        fields = {
            "samples": str(cols),
            "lines": str(rows),
            "bands": str(bands),
            "header offset": "0",
            "file type": "ENVI Standard",
            "data type": str(_CODE_OF[self.dtype]),
            "interleave": _INTERLEAVE_OF[order],
            "byte order": "0",
        }
        comments = like.header.comments if isinstance(like, EnviCube) else []
        copied = copied_fields(like.header, bands, self._role) if isinstance(like, EnviCube) else {}
        for more in (copied, self._map_fields(), described_fields(self._metadata)):
            fields |= {key: value for key, value in more.items() if key not in fields}
        self.path.write_bytes(format_header(fields, comments))
        self.files.append(self.path.with_suffix(".img"))
        self._attach(self._open_file(self.files[1]), 0, order)

    def _map_fields(self) -> dict[str, str]:
        place = self._metadata.place
        if isinstance(place, EnviPlace) and not place.crs:
            return dict(place.header)
        if not place:
            return {}
        from moepcli.io.envi.place import envi_fields

        return envi_fields(self._resolved_place(), self._like.shape, self.warnings)

    def _storable(self, dtype: np.dtype[Any]) -> np.dtype[Any]:
        return np.dtype(np.int16) if dtype == np.int8 else super()._storable(dtype)
