"""PDS4 arrays of three axes, after the PDS4 Information Model and its Spectral dictionary."""

import math
import re
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from moepcli.arrays import Floats
from moepcli.errors import InputError
from moepcli.io.cube import limits
from moepcli.io.cube.axes import settle_axes
from moepcli.io.cube.metadata import Metadata, decode_text, no_bad_bands, parse_numbers
from moepcli.io.cube.raw import RawArray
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

_TYPE = re.compile(r"(Signed|Unsigned|IEEE754)(?:Byte|([LM])SB([248]|Single|Double))")
_KINDS = {"Signed": "i", "Unsigned": "u", "IEEE754": "f"}
_SIZES = {None: "1", "Single": "4", "Double": "8"}
_QUANTITIES = ("wavelength", "wavenumber", "frequency", "energy")
_ONE_PIXEL = f"""<Product_Observational xmlns="http://pds.nasa.gov/pds4/pds/v1">
<Observation_Area><Discipline_Area>{{}}</Discipline_Area></Observation_Area>
<File_Area_Observational><File><file_name>{STAND_IN}</file_name></File>
<Array_2D_Image><offset>0</offset><axes>2</axes>
<axis_index_order>Last Index Fastest</axis_index_order>
<Element_Array><data_type>UnsignedByte</data_type></Element_Array>
<Axis_Array><axis_name>Line</axis_name><elements>1</elements>
<sequence_number>1</sequence_number></Axis_Array>
<Axis_Array><axis_name>Sample</axis_name><elements>1</elements>
<sequence_number>2</sequence_number></Axis_Array>
</Array_2D_Image></File_Area_Observational></Product_Observational>"""


class Pds4Cube(LabelledCube):
    format = "pds4"
    title = "PDS4"

    def _open(self, options: ReadOptions) -> None:
        root = self._read_label()
        area, array = self._choose(root, options.dataset)
        self.dataset = _name(array)
        kind = _text(array, "Element_Array/data_type")
        if not (match := _TYPE.fullmatch(kind)):
            raise self._unsupported(f"the type {kind[:40]!r}")
        if _text(array, "axis_index_order").lower() not in ("", "last index fastest"):
            raise self._unsupported("an order other than Last Index Fastest")
        size = _SIZES.get(match[3], match[3])
        dtype = np.dtype(f"{'<' if match[2] == 'L' else '>'}{_KINDS[match[1]]}{size}")
        axes = sorted(array.findall("Axis_Array"), key=lambda a: _whole(a, "sequence_number"))
        shape = [_whole(axis, "elements") for axis in axes]
        names = [re.sub(r"(?i)^samples?$", "x", _text(axis, "axis_name")) for axis in axes]
        counts = {len(_bins(within)) for within in (array, root)}
        settled = settle_axes(self.path, shape, options.axes, names=names, band_counts=counts)
        file = self._data_file(_text(area, "File/file_name"))
        stored = RawArray(file, shape, dtype, whole(_text(array, "offset"), "offset"))
        self._attach_stored(file, stored, settled, options)
        self.metadata = self._read_metadata(root, array)

    def _read_label(self) -> Element:
        """Without its namespaces, whose prefixes and versions vary."""
        with self.path.open("rb") as file:
            raw = file.read(limits.HEADER_BYTES + 1)
        if len(raw) > limits.HEADER_BYTES:
            raise InputError(
                f"{self.path}: the label is past the size limit of {limits.HEADER_BYTES >> 20} MiB"
                "; cut it down to the cube's part"
            )
        text = decode_text(raw).lstrip()
        if "<!DOCTYPE" in text:
            raise InputError(f"{self.path}: a PDS4 label may have no DOCTYPE; remove it")
        root = ElementTree.fromstring(text)
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]
        return root

    def _choose(self, root: Element, asked: str | None) -> tuple[Element, Element]:
        found = [
            (area, array)
            for area in root
            if area.tag.startswith("File_Area")
            for array in area
            if array.tag.startswith("Array") and len(array.findall("Axis_Array")) == 3
        ]
        names = ", ".join(repr(_name(array)[:40]) for _, array in found[:12])
        if not found:
            raise InputError(f"{self.path}: describes no array of three axes; give a cube's label")
        if asked:
            found = [pair for pair in found if asked in (_name(pair[1]), _text(pair[1], "name"))]
        else:
            found = [pair for pair in found if pair[1].tag == "Array_3D_Spectrum"] or found
        if len(found) != 1:
            cause = "describes several cubes" if found else f"has no cube called {asked!r}"
            raise InputError(f"{self.path}: {cause}; give --dataset one of {names}")
        return found[0]

    def _read_metadata(self, root: Element, array: Element) -> Metadata:
        constants = {item.tag: item.text or "" for item in array.findall("Special_Constants/*")}
        low, high = (
            special_values([constants.pop(f"valid_{end}", "")], self.dtype)
            for end in ("minimum", "maximum")
        )
        fills = special_values(
            [constants.get("missing_constant", ""), *constants.values()], self.dtype
        )
        bins = _bins(array) or _bins(root)
        centres = [_child(item, "center_") for item in bins]
        widths = [_child(item, "band_width", "bin_width") for item in bins]
        wavelengths, unit = self._per_band([c.text or "" for c in centres]), ""
        if wavelengths is None:
            wavelengths, unit = self._uniformly_sampled(root)
        same_unit = all(
            w.get("unit") == c.get("unit") for w, c in zip(widths, centres, strict=True)
        )
        return Metadata(
            no_bad_bands(self.shape[2]),
            wavelengths=wavelengths,
            wavelength_units=unit_name(unit or (centres[0].get("unit", "") if centres else "")),
            fwhm=self._per_band([w.text or "" for w in widths]) if same_unit else None,
            nodata=fills[0] if fills else None,
            other_fills=tuple(fills[1:]),
            valid_range=([*low, -math.inf][0], [*high, math.inf][0]) if low or high else None,
            gains=self._for_all_bands(_text(array, "Element_Array/scaling_factor")),
            offsets=self._for_all_bands(_text(array, "Element_Array/value_offset")),
            place=_place(root),
        )

    def _uniformly_sampled(self, root: Element) -> tuple[Floats | None, str]:
        for sampling in (e for e in root.iter() if e.tag.startswith("Uniformly_Sampled_")):
            first, last = (_child(sampling, f"{end}_center") for end in ("first", "last"))
            ends, scale = parse_numbers([first.text, last.text]), _text(sampling, "sampling_scale")
            if ends is not None and (scale.lower() == "linear" or (scale and ends.min() > 0)):
                spaced = np.linspace if scale.lower() == "linear" else np.geomspace
                return spaced(ends[0], ends[1], self.shape[2]), first.get("unit", "")
        return None, ""


def _text(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()


def _whole(element: Element, path: str) -> int:
    return whole(_text(element, path), path, least=1)


def _name(array: Element) -> str:
    return _text(array, "local_identifier") or _text(array, "name") or array.tag


def _child(element: Element, *starts: str) -> Element:
    return next((child for child in element if child.tag.startswith(starts)), Element("none"))


def _bins(within: Element) -> list[Element]:
    """A description of each band, in the bands' order."""
    tags = {"Band_Bin", "Bin", *(f"Bin_{quantity.title()}" for quantity in _QUANTITIES)}
    bins = [element for element in within.iter() if element.tag in tags]
    numbers = parse_numbers([_child(item, "band_number", "bin_sequence").text for item in bins])
    return (
        bins if numbers is None else [bins[index] for index in np.argsort(numbers, kind="stable")]
    )


def _place(root: Element) -> Place:
    cartography = root.find(".//Cartography")
    if cartography is None:
        return Place()
    text = ElementTree.tostring(cartography, encoding="unicode")
    return LabelPlace(driver="PDS4", label=_ONE_PIXEL.format(text))
