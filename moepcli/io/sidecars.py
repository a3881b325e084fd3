"""The files that an input may lead to: regular files beside it, found by its own name.

No path that is written inside an input is ever opened.
"""

import os
from collections.abc import Sequence
from pathlib import Path

from moepcli.io.lookups import look_for

# World files, MapInfo's, and satellites' RPCs and metadata: text that GDAL parses itself.
_TEXT_ENDINGS = (
    *(".tfw", ".tifw", ".tiffw", ".j2w", ".jp2w", ".wld", ".tab"),
    *(".pgw", ".pngw", ".jgw", ".jpgw", ".bpw", ".bmpw"),
    *(".rpb", "_rpc.txt", ".imd", ".xml"),
)


def siblings(path: Path, names: Sequence[str]) -> list[Path]:
    """The regular files beside `path` with these names in any case, in the order of the names.

    Where some spell the stem just as `path` does, they alone count: a.img is not A.hdr's.
    """
    look_for(path.parent, *names)
    ranks = {name.lower(): rank for rank, name in reversed(list(enumerate(names)))}
    try:
        beside = [path.parent / name for name in _names_in(path.parent) if name.lower() in ranks]
    except PermissionError:
        beside = [path.parent / name for name in names]
    found = sorted(file for file in beside if file.is_file())
    alike = [file for file in found if file.name.startswith(path.stem)]
    return sorted(alike or found, key=lambda file: ranks[file.name.lower()])


def sidecars(path: Path, names: Sequence[str], warnings: list[str]) -> list[Path]:
    """The `siblings` that only annotate `path`, but for links that lead out of their folder.

    Workflow managers and git-annex deliver every file as a link, so the links of an input that is
    itself one are followed.
    """
    return [file for file in siblings(path, names) if stays_with(file, path, warnings)]


def text_sidecars(path: Path, warnings: list[str]) -> list[Path]:
    """The sidecars of `path` that GDAL may be handed, since it opens none of them as a raster."""
    endings = (*world_file_suffixes(path), *_TEXT_ENDINGS)
    return sidecars(path, [f"{path.name}.aux.xml", *(path.stem + end for end in endings)], warnings)


def world_file_suffixes(path: Path) -> list[str]:
    """Those that derive from the raster's own suffix, and then the ones that any TIFF may have."""
    own = path.suffix.lower()
    derived = [f"{own[:2]}{own[-1]}w", f"{own}w"] if own else []
    return [*derived, ".wld", *(".tfw", ".tifw", ".tiffw") * ("tif" in own)]


def stays_with(sidecar: Path, path: Path, warnings: list[str]) -> bool:
    """Whether `sidecar` may be read for `path`. If not, a warning says so."""
    if path.is_symlink() or sidecar.resolve().parent == sidecar.parent.resolve():
        return True
    warnings.append(f"{sidecar.name} is a link to another folder and is not read; copy it here")
    return False


def _names_in(folder: Path) -> list[str]:
    """Not as paths, which would be slow for each of a thousand bands."""
    with os.scandir(folder) as entries:
        return [entry.name for entry in entries]
