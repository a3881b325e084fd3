"""The files that lie beside a scan and belong to it: its references and its look-up table."""

import re
from pathlib import Path

from moepcli.errors import InputError
from moepcli.io.cubes import Cube
from moepcli.io.lookups import look_for
from moepcli.io.sidecars import stays_with

# DARKREF_scan (Specim), whiteReference (Headwall), scan_dark, or only the word.
_REFERENCE = re.compile(
    r"(?:(?P<before>.*?)[ _-])??(?P<kind>white[ _-]?dark|dark|white)"
    r"(?:[ _-]?ref(?:erence)?(?P<after>.*))?",
    re.IGNORECASE,
)
_LOOKUP = re.compile(r"(?<![a-z])glt(?![a-z])", re.IGNORECASE)


def find_references(scan: Cube) -> dict[str, list[Path]]:
    """The candidates for `dark`, `white` and `whitedark`, by their names alone."""
    found: dict[str, list[Path]] = {}
    if _REFERENCE.fullmatch(_own_file(scan).stem):
        return found
    named = {file: _REFERENCE.fullmatch(file.stem) for file in _alike(scan)}
    for file, match in named.items():
        if match:
            found.setdefault(re.sub("[ _-]", "", match["kind"].lower()), []).append(file)

    def is_namesake(file: Path) -> bool:
        match = named[file]
        rest = f"{match['before'] or ''}{match['after'] or ''}" if match else ""
        return rest.strip(" _-").casefold() == _own_file(scan).stem.casefold()

    return {kind: [*filter(is_namesake, files)] or files for kind, files in found.items()}


def only_references(scan: Cube, given: set[str]) -> dict[str, Path]:
    """What `--calibrate` stands for, beside the references that were `given`."""
    own = _own_file(scan)
    if _REFERENCE.fullmatch(own.stem):
        raise InputError(f"{scan.path}: is named as a reference itself; give the scan to calibrate")
    look_for(own.parent, *(f"{kind}REF_{own.name}" for kind in ("DARK", "WHITE", "WHITEDARK")))
    found = {kind: files for kind, files in find_references(scan).items() if kind not in given}
    if "white" in given:
        found.pop("whitedark", None)
    for kind, files in found.items():
        if len(files) > 1:
            raise InputError(
                f"{scan.path}: {', '.join(file.name for file in files[:4])} could each be its "
                "reference; name the right ones with --dark and --white"
            )
        if not stays_with(files[0], scan.path, why := list[str]()):
            raise InputError(f"{scan.path}: {why[0]}, or name it with --{kind}")
    if "white" not in {*found, *given}:
        raise InputError(
            f"{scan.path}: no white reference, such as WHITEREF_{own.name}, lies "
            "beside it; name the references with --dark and --white"
        )
    return {kind: files[0] for kind, files in found.items()}


def find_lookup_tables(scan: Cube) -> list[Path]:
    """The files named as the GLT of the same flight line, with which AVIRIS's names begin."""
    flight = _own_file(scan).stem.partition("_")[0] + "_"
    if scan.format != "envi" or _LOOKUP.search(_own_file(scan).stem):
        return []
    stem = _own_file(scan).stem
    look_for(_own_file(scan).parent, f"{stem}_glt.hdr", f"{stem.rpartition('_')[0]}_glt.hdr")
    named = (f for f in _alike(scan) if f.name.startswith(flight) and _LOOKUP.search(f.stem))
    return [file for file in named if stays_with(file, scan.path, scan.warnings)]


def _own_file(scan: Cube) -> Path:
    return scan.files[0] if scan.format == "envi" else scan.path


def _alike(scan: Cube) -> list[Path]:
    """The other files of the scan's kind in its folder.

    The listing is not recorded, or each new scan in a folder would make all the others stale.
    """
    own = _own_file(scan)
    try:
        beside = sorted(own.parent.iterdir())
    except PermissionError:
        return []
    return [
        file
        for file in beside
        if file.suffix.lower() == own.suffix.lower() and file != own and file.name[0] != "."
    ]
