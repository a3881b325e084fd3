"""A Landsat scene: its spectral bands among the quality layers, and the factors of its MTL file."""

import re
from dataclasses import dataclass
from pathlib import Path

from moepcli.io.pictures.listing import Listing
from moepcli.io.products import mtl
from moepcli.io.products.bands import Product, band_metadata, is_one_scene
from moepcli.io.sidecars import sidecars

# The kinds are surface reflectance and temperature, top-of-atmosphere reflectance and brightness
# temperature, and Landsat 7's gap masks. Level 1 has none.
_BAND = re.compile(
    r"(?P<scene>L(?P<sensor>[COTEM])0?(?P<number>[1-9]).*?)_(?:(?P<kind>SR|ST|TOA|TA|BT|GM)_?)?"
    r"B(?:AND)?(?P<band>\d{1,2})(?P<gain>_VCID_\d)?",
    re.IGNORECASE,
)
# Until 2012: L71092085_08520100315_B10, whose last digit tells the two gains of band 6 apart.
_OLDER_BAND = re.compile(
    r"(?P<satellite>L(?P<sensor>M?)(?P<number>[1-57]))(?P<half>[12]?)(?P<rest>\d{6}_\d{11})"
    r"_(?:(?P<kind>GM)_)?B(?P<band>[1-8])(?P<gain>[012])",
    re.IGNORECASE,
)
# The middles of the bands' nominal ranges, in nanometres.
_OLI = {1: 440, 2: 480, 3: 560, 4: 655, 5: 865, 6: 1610, 7: 2200, 9: 1370, 10: 10895, 11: 12005}
_TM = {1: 485, 2: 560, 3: 660, 4: 830, 5: 1650, 6: 11450, 7: 2215}
_MSS = {1: 550, 2: 650, 3: 750, 4: 950}
_FIRST_MSS = {4: 550, 5: 650, 6: 750, 7: 950}  # Landsat 1 to 3 numbered a camera's bands first
_PANCHROMATIC = 8
# The first kind that a scene has is read.
_KINDS = {"SR": "a surface reflectance band", "": "a band of level 1", "TOA": "a reflectance band"}


@dataclass(frozen=True)
class _Band:
    """`key` is how the MTL file calls it, such as 6_VCID_1."""

    scene: str
    kind: str
    number: int
    key: str
    centres: dict[int, int]


def recognise(listing: Listing) -> Product | None:
    """Leave only one scene's bands of one kind in `listing`, if it is Landsat's.

    A gap mask adds nothing, since the gaps hold the fill value.
    """
    named = {path: band for path in listing.paths if (band := _band(path))}
    if not is_one_scene({band.scene for band in named.values()}, listing.warnings):
        return None
    kind = next((kind for kind in _KINDS if any(b.kind == kind for b in named.values())), "")
    bands = {p: b for p, b in named.items() if b.kind == kind and b.number != _PANCHROMATIC}
    if len(bands) < 2:
        return None
    finer = [path for path in named if path not in bands and named[path].kind == kind]
    listing.leave_out(finer, "panchromatic")
    listing.leave_out([path for path in listing.paths if path not in bands], f"not {_KINDS[kind]}")
    listing.paths.sort(key=lambda path: (bands[path].number, bands[path].key))
    return _described([bands[path] for path in listing.paths], listing.paths[0], listing.warnings)


def _band(path: Path) -> _Band | None:
    if match := _OLDER_BAND.fullmatch(path.stem):
        # Landsat 7 sent its bands down in two halves, and the first names the MTL file.
        scene = match["satellite"] + "1" * bool(match["half"]) + match["rest"]
        gain = f"_VCID_{match['gain']}" if match["gain"] != "0" else ""
    elif match := _BAND.fullmatch(path.stem):
        scene, gain = match["scene"], (match["gain"] or "").upper()
    else:
        return None
    satellite, number = int(match["number"]), int(match["band"])
    if match["sensor"].upper() == "M" or satellite < 4:
        centres = _MSS if satellite >= 4 else _FIRST_MSS
    else:
        centres = _OLI if satellite >= 8 else _TM
    kind = (match["kind"] or "").upper().replace("TA", "TOA")
    return _Band(scene, kind, number, f"{number}{gain}", centres)


def _described(bands: list[_Band], path: Path, warnings: list[str]) -> Product:
    scene, kind = bands[0].scene, bands[0].kind
    files = sidecars(path, [f"{scene}_MTL{suffix}" for suffix in mtl.SUFFIXES], warnings)
    factors_of = mtl.reflectance_factors if kind == "SR" else mtl.radiance_factors
    factors: list[mtl.Factors] = []
    for file in files if kind != "TOA" else ():
        groups = mtl.read_groups(file, warnings)
        factors = [factors_of(groups, band.key) for band in bands]
        if not any(None in pair for pair in factors):
            break
    metadata = band_metadata(
        [band.centres.get(band.number) for band in bands],
        gains=[gain for gain, _ in factors],
        offsets=[offset for _, offset in factors],
        nodata=0,
    )
    return Product(metadata, files, described_in=f"{scene}_MTL.txt")
