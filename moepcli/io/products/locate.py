"""What a folder stands for: its own bands, or a cube or a folder of bands inside it."""

import re
from contextlib import suppress
from pathlib import Path

from moepcli.errors import InputError
from moepcli.io.formats import (
    GDAL_DRIVERS,
    VIDEO_SUFFIXES,
    format_by_suffix,
    signed_format,
    why_unsupported,
)
from moepcli.io.lookups import paths_in
from moepcli.io.npy import open_npy
from moepcli.io.pictures.listing import Listing, scan, subfolders
from moepcli.io.pictures.names import SUFFIXES, is_auxiliary, some_names
from moepcli.io.products import enmap, sentinel2

_METADATA = re.compile(
    r".*METADATA\.XML|.*_MTL\.(TXT|XML|JSON)|(MTD_MSIL|S2\w+_MTD_SAFL)\w+\.XML|MTD_TL\.XML"
    r"|MANIFEST\.SAFE|TILEINFO\.JSON"
)
_REFERENCE = re.compile(r"(.*[ _-])?(dark|white|white[ _-]?dark)([ _-]?ref.*)?", re.IGNORECASE)
_MOST_CHANNELS = 4


def is_product_metadata(path: Path) -> bool:
    """Whether this is the file by which other programs open a satellite's product."""
    return bool(_METADATA.fullmatch(path.name.upper()))


def cube_in_folder(folder: Path, warnings: list[str]) -> Path:
    """A cube's file, or a folder of bands, which may be `folder` itself."""
    if why := why_unsupported(folder):
        raise InputError(f"{folder}: {why}")
    if bands := sentinel2.image_folder(folder):
        return bands
    listing = scan(folder)
    files = [f for f in paths_in(folder) if not f.name.startswith(".") and f.is_file()]
    if cubes := enmap.spectral_images(files) or _cubes_among(files, listing):
        return _only_cube(folder, cubes, warnings)
    inside = subfolders(folder)
    captures = [inner for inner in inside if inner.name.casefold() == "capture"]  # Specim's
    has_data = listing.has_own_pictures or any(f.suffix.lower() in VIDEO_SUFFIXES for f in files)
    if not captures and (has_data or len(inside) != 1):
        return folder
    inner = (captures or inside)[0]
    if (found := cube_in_folder(inner, warnings)) == inner:
        warnings.append(f"{inner.name} in {folder.absolute().name} is read")
    return found


def _cubes_among(files: list[Path], listing: Listing) -> list[Path]:
    """The files that are cubes, unless the folder's pictures are more than their previews."""
    rasters = [path for path in listing.paths if format_by_suffix(path)]
    alone = len(listing.paths) == 1
    # Bands are alike, so one look tells whether there is a cube among them.
    largest = max(filter(Path.is_file, rasters), key=lambda path: path.stat().st_size, default=None)
    if not (largest and _has_many_bands(largest, alone)):
        rasters = []
    cubes = [path for path in rasters if _has_many_bands(path, alone)]
    listed = set(listing.paths)
    annotated = {
        name for path in listed if format_by_suffix(path) for name in (path.stem, path.name)
    }
    for file in files:
        suffix = file.suffix.lower()
        is_envi = suffix == ".hdr" and file.stem not in annotated
        if is_envi or (format_by_suffix(file) and suffix not in SUFFIXES and file not in listed):
            cubes.append(file)
    stems = {cube.stem for cube in cubes}
    pictures = [path for path in listing.paths if path.stem not in stems and not is_auxiliary(path)]
    return [] if len(pictures) > 1 else sorted(cubes)


def _has_many_bands(path: Path, alone: bool) -> bool:
    """Whether it has more bands than a picture, or than a grey one if it is `alone`."""
    most = 1 if alone else _MOST_CHANNELS
    kind = signed_format(path) if path.is_file() else None
    if kind == "npy":
        with path.open("rb") as file:
            shape = open_npy(path, file)[0].shape
        return len(shape) == 3 and min(shape) > most
    if kind not in GDAL_DRIVERS:
        return False
    from rasterio.errors import RasterioError

    from moepcli.io.gdal.session import open_input, quietly

    with suppress(RasterioError), quietly(), open_input(path, GDAL_DRIVERS[kind]) as raster:
        plain_colour = raster.count <= _MOST_CHANNELS and raster.dtypes[0] == "uint8"
        return bool(raster.subdatasets or (raster.count > most and not plain_colour))
    return False


def _only_cube(folder: Path, cubes: list[Path], warnings: list[str]) -> Path:
    scenes = [cube for cube in cubes if not (_REFERENCE.fullmatch(cube.stem) or is_auxiliary(cube))]
    scenes = scenes or cubes
    if len(scenes) > 1:
        raise InputError(
            f"{folder}: holds several cubes ({some_names(scenes)}); name one, or all as "
            f"{folder / ('*' + scenes[0].suffix)}"
        )
    others = [cube for cube in cubes if cube != scenes[0]]
    unused = f", and not {some_names(others)}" if others else ""
    warnings.append(f"{scenes[0].name} in {folder.absolute().name} is read{unused}")
    return scenes[0]
