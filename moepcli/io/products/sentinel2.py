"""A Sentinel-2 product: the bands of one resolution, and the factors of its XML."""

import re
from dataclasses import replace
from pathlib import Path

from moepcli.errors import InputError
from moepcli.io.cube.metadata import parse_number
from moepcli.io.cube.reader import refusing_damage
from moepcli.io.formats import GDAL_DRIVERS, signed_format
from moepcli.io.lookups import paths_in
from moepcli.io.pictures.listing import Listing, subfolders
from moepcli.io.pictures.names import some_names
from moepcli.io.products.bands import Product, band_metadata, is_one_scene, number_at, read_xml
from moepcli.io.sidecars import siblings, stays_with

_BAND = re.compile(r"(?P<tile>.*_|)B(?P<band>0[1-9]|1[0-2]|8A)(?:_(?P<metres>[126]0m))?")
_TILE = re.compile(r"(?:^|_)T\d\d[A-Z]{3}_")
_RESOLUTION_FOLDER = re.compile(r"R([126]0m)")
# In the order of the XML's band_id: the nominal wavelength in nanometres, and the resolution.
_BANDS = {
    **{"01": (443, "60m"), "02": (490, "10m"), "03": (560, "10m"), "04": (665, "10m")},
    **{"05": (705, "20m"), "06": (740, "20m"), "07": (783, "20m"), "08": (842, "10m")},
    **{"8A": (865, "20m"), "09": (945, "60m"), "10": (1375, "60m"), "11": (1610, "20m")},
    "12": (2190, "20m"),
}
_USUAL = "20m"  # it has the most bands that were not made coarser for it
_SATURATED = 65535  # a code, and no reflectance
_PRODUCT_XML_NAMES = ("MTD_MSIL2A.xml", "MTD_MSIL1C.xml", "product_metadata.xml")
_SAFE_XML = re.compile(r"(MTD_MSIL|S2\w+_MTD_SAFL)\w+\.xml", re.IGNORECASE)  # the second until 2016
_QUANTIFIED = ("BOA_", "L2A_BOA_", "")  # the second until 2018

Names = dict[Path, re.Match[str]]


def image_folder(folder: Path) -> Path | None:
    """`IMG_DATA`, given the product's folder or any on the way there."""
    names = {inner.name: inner for inner in subfolders(folder)}
    if "GRANULE" in names or folder.name == "GRANULE":
        granules = subfolders(names.get("GRANULE", folder))
        if len(granules) > 1:
            raise InputError(
                f"{folder}: holds several Sentinel-2 granules ({some_names(granules)}); name one"
            )
        return image_folder(granules[0]) if granules else None
    return names.get("IMG_DATA")


def resolution_folder(folder: Path, asked: str | None, warnings: list[str]) -> Path:
    """Level 2 has a folder for each resolution. Any other folder stands for itself."""
    found = {m[1]: f for f in subfolders(folder) if (m := _RESOLUTION_FOLDER.fullmatch(f.name))}
    return found[_choose(folder, sorted(found), asked, warnings)] if found else folder


def recognise(listing: Listing, asked: str | None) -> Product | None:
    """Leave only the bands of one resolution in `listing`, if it is one Sentinel-2 tile's."""
    names = {path: match for path in listing.paths if (match := _BAND.fullmatch(path.stem))}
    tiles = {match["tile"] for match in names.values()}
    if not (_is_sentinel_2(names) and is_one_scene(tiles, listing.warnings)):
        return None
    metres, folder, chosen = _resolutions(names), next(iter(names)).parent, None
    if all(metres.values()):
        chosen = _choose(folder, sorted(set(metres.values())), asked, listing.warnings)
        listing.leave_out(
            [p for p in names if metres[p] != chosen], "another resolution", warn=False
        )
    listing.leave_out([path for path in listing.paths if path not in names], "not a band")
    listing.paths.sort(key=lambda path: list(_BANDS).index(names[path]["band"]))
    bands = [names[path]["band"] for path in listing.paths]
    files = _product_xml(listing.paths[0], listing.warnings)
    gains, offsets = _factors(files[0], bands, listing.warnings) if files else (None, None)
    metadata = band_metadata([_BANDS[band][0] for band in bands], gains, offsets, nodata=0)
    metadata = replace(metadata, other_fills=(_SATURATED,))
    return Product(metadata, files, chosen, "MTD_MSIL1C.xml or MTD_MSIL2A.xml")


def _is_sentinel_2(names: Names) -> bool:
    """Bare names such as B02 are any camera's, unless their format, folder or band 8A tells."""
    is_telling = any(match["band"] == "8A" for match in names.values()) or all(
        path.suffix.lower() == ".jp2" or _folder_resolution(path) for path in names
    )
    return all(_TILE.search(m["tile"]) or (is_telling and not m["tile"]) for m in names.values())


def _resolutions(names: Names) -> dict[Path, str]:
    """From each band's name or folder, else the instrument's own; "" where all were resampled."""
    stated = {path: match["metres"] or _folder_resolution(path) for path, match in names.items()}
    if all(stated.values()):
        return stated
    is_level_1 = all(m["tile"] and path.suffix.lower() == ".jp2" for path, m in names.items())
    if not is_level_1 and len(set(map(_size, names))) == 1:
        return stated
    return {path: stated[path] or _BANDS[match["band"]][1] for path, match in names.items()}


def _folder_resolution(band: Path) -> str:
    match = _RESOLUTION_FOLDER.fullmatch(band.absolute().parent.name)
    return match[1] if match else ""


def _size(band: Path) -> tuple[int, ...] | None:
    if not (driver := GDAL_DRIVERS.get(signed_format(band) or "") if band.is_file() else None):
        return None
    from moepcli.io.gdal.session import open_input, quietly

    with refusing_damage(band, "band"), quietly(), open_input(band, driver) as raster:
        return tuple(raster.shape)


def _choose(folder: Path, present: list[str], asked: str | None, warnings: list[str]) -> str:
    usual = _USUAL if _USUAL in present else present[0]
    chosen = asked.lower().strip("rm ") + "m" if asked else usual
    if chosen not in present:
        raise InputError(f"{folder}: --dataset must be one of {', '.join(present)} here")
    if not asked and len(present) > 1:
        others = " or ".join(name for name in present if name != chosen)
        warnings.append(f"the bands of {chosen} are read; for the others give --dataset {others}")
    return chosen


def _product_xml(band: Path, warnings: list[str]) -> list[Path]:
    """It lies beside the bands, their resolution's folder, or the `GRANULE` folder."""
    parents = band.absolute().parents
    near = parents[: 2 if _folder_resolution(band) else 1]
    files = [file for folder in near for file in siblings(folder / "MTD", _PRODUCT_XML_NAMES)]
    for top in (folder.parent for folder in parents[:4] if folder.name == "GRANULE"):
        files += [f for f in paths_in(top) if _SAFE_XML.fullmatch(f.name) and f.is_file()]
    return [file for file in files if stays_with(file, band, warnings)][:1]


def _factors(
    path: Path, bands: list[str], warnings: list[str]
) -> tuple[list[float | None] | None, list[float | None] | None]:
    """Reflectance = (stored + offset) / quantification value."""
    if (root := read_xml(path, warnings)) is None:
        return None, None
    stated = (number_at(root, f".//{kind}QUANTIFICATION_VALUE") for kind in _QUANTIFIED)
    if not (divisor := next(filter(None, stated), None)):
        return None, None
    shifts = {
        element.get("band_id"): parse_number(element.text or "")
        for tag in ("RADIO_ADD_OFFSET", "BOA_ADD_OFFSET")
        for element in root.iter(tag)
    }
    offsets = [(shifts.get(str(list(_BANDS).index(band))) or 0) / divisor for band in bands]
    return [1 / divisor] * len(bands), [*offsets]
