"""A Landsat scene: its spectral bands among the quality layers, and the factors of its MTL file."""

import re
from pathlib import Path

from moepcli.io.cube.limits import HEADER_BYTES
from moepcli.io.cube.metadata import decode_text, parse_number
from moepcli.io.pictures.listing import Listing
from moepcli.io.products.bands import Product, band_metadata, is_one_scene
from moepcli.io.sidecars import sidecars

_BAND = re.compile(
    r"(?P<scene>L(?P<sensor>[COTE])0?(?P<number>[4-9]).*?)_(?P<kind>SR_|ST_|TOA_)?"
    r"B(?:AND)?(?P<band>\d+)(?P<gain>_VCID_\d)?",
    re.IGNORECASE,
)
_PANCHROMATIC = 8
# The middles of the bands' nominal ranges, in nanometres.
_OLI = {1: 440, 2: 480, 3: 560, 4: 655, 5: 865, 6: 1610, 7: 2200, 9: 1370, 10: 10895, 11: 12005}
_TM = {1: 485, 2: 560, 3: 660, 4: 830, 5: 1650, 6: 11450, 7: 2215}


def recognise(listing: Listing) -> Product | None:
    """Leave only one scene's bands of one kind in `listing`, if it is Landsat's."""
    names = {path: match for path in listing.paths if (match := _BAND.fullmatch(path.stem))}
    if not is_one_scene({match["scene"] for match in names.values()}, listing.warnings):
        return None
    surface = {path: m for path, m in names.items() if (m["kind"] or "").upper() == "SR_"}
    names = surface or {path: m for path, m in names.items() if int(m["band"]) != _PANCHROMATIC}
    if len(names) < 2:
        return None
    kind = "a surface reflectance band" if surface else "a band of 30 m"
    listing.leave_out([path for path in listing.paths if path not in names], f"not {kind}")
    path, first = next(iter(names.items()))
    centres = _OLI if int(first["number"]) >= 8 else _TM
    files = sidecars(path, [f"{first['scene']}_MTL.txt"], listing.warnings)
    # Level 2 repeats level 1's keys, in another group and with other values.
    group = "LEVEL2_SURFACE_REFLECTANCE_PARAMETERS" if surface else r"\w*RADIOMETRIC_RESCALING"
    factors = _group(files[0], group) if files and (surface or not first["kind"]) else {}
    quantity = "REFLECTANCE" if surface else "RADIANCE"
    keys = [match["band"] + (match["gain"] or "").upper() for match in names.values()]
    metadata = band_metadata(
        [centres.get(int(match["band"])) for match in names.values()],
        gains=[factors.get(f"{quantity}_MULT_BAND_{key}") for key in keys],
        offsets=[factors.get(f"{quantity}_ADD_BAND_{key}") for key in keys],
        nodata=0,
    )
    return Product(metadata, files)


def _group(path: Path, name: str) -> dict[str, float | None]:
    with path.open("rb") as file:
        text = decode_text(file.read(HEADER_BYTES))
    start = re.search(rf"\bGROUP = {name}\b", text)
    lines = text[start.end() :].partition("END_GROUP")[0].splitlines() if start else []
    pairs = (line.partition("=") for line in lines)
    return {key.strip(): parse_number(value.strip('" ')) for key, _, value in pairs}
