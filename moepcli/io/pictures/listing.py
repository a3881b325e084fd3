"""Which files of a folder are its pictures, and why each of the others is not."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from moepcli.errors import InputError
from moepcli.io.formats import why_unsupported
from moepcli.io.lookups import entries, paths_in
from moepcli.io.pictures.names import (
    AUXILIARY,
    COMMON_SUFFIXES,
    MASK,
    PREVIEW,
    SUFFIXES,
    UNREAD_FORMATS,
    auxiliary_word,
    is_auxiliary,
    outside_series,
    picture_stem,
    series_of,
    some_names,
)
from moepcli.io.pictures.order import natural_order

_SIGNATURES = (b"GIF87a", b"GIF89a", b"\x89PNG", b"\xff\xd8\xff")
_NOT_PICTURES = (".ovr", ".msk", ".db", ".thm", ".txt", ".csv", ".json", ".xml", ".log")
_DIGITS = re.compile(r"\d+")
# The share of a picture in its two commonest levels above which it is a mask and no photograph.
_MASK_SHARE = 0.8


@dataclass
class Listing:
    """A folder's pictures in natural order, and a `name` and a `reason` for each other entry."""

    paths: list[Path]
    skipped: list[dict[str, str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def has_own_pictures(self) -> bool:
        """False for a data set's folder, which has at most a mask, a preview and the like."""
        words = [*{picture_stem(path): auxiliary_word(path) for path in self.paths}.values()]
        return None in words or len(set(words)) < len(words)

    def leave_out(self, paths: Sequence[Path], reason: str, *, warn: bool = True) -> None:
        gone = set(paths)
        self.paths = [path for path in self.paths if path not in gone]
        self.skipped += [{"name": path.name, "reason": reason} for path in paths]
        if warn and paths:
            self.warnings.append(f"left out ({reason}): {some_names(paths)}")

    def warn_of_strays(self) -> None:
        """A picture outside the numbered series, or a mask of many levels, may not belong."""
        marked = [*filter(is_auxiliary, self.paths)]
        is_minority = 2 * len(marked) < len(self.paths)
        if strays := outside_series(self.paths) or (marked if is_minority else []):
            self.warnings.append(
                f"read although not named like the other pictures: {some_names(strays)}; "
                "move away what does not belong"
            )


def list_pictures(folder: Path, scanned: Listing | None = None) -> Listing:
    """`scan`, unless that was done, but no pictures, or two of one stem, is refused."""
    listing = scanned or scan(folder)
    if not listing.paths or (not listing.has_own_pictures and subfolders(folder)):
        raise InputError(f"{folder}: {_why_empty(folder, listing)}")
    seen: dict[str, Path] = {}
    for path in listing.paths:
        if (first := seen.setdefault(picture_stem(path), path)) != path:
            raise InputError(
                f"{folder}: {first.name} and {path.name} have the same stem, so their "
                "outputs would collide; rename or remove one"
            )
    return listing


def scan(folder: Path) -> Listing:
    """The pictures directly in `folder`, chosen by their last suffix where that finds them."""
    try:
        found = entries(folder)
    except OSError as error:
        raise InputError(f"{folder}: cannot list the folder ({error.strerror})") from error
    listing, files = Listing([]), []
    for entry in found:
        if reason := _reason_to_skip(entry):
            listing.skipped.append({"name": entry.name, "reason": reason})
        else:
            files.append(folder / entry.name)
    listing.paths = _choose(files)
    _account_for(sorted(set(files).difference(listing.paths)), listing)
    _leave_out_auxiliary(listing)
    order, warning = natural_order([*map(picture_stem, listing.paths)])
    listing.paths = [listing.paths[index] for index in order]
    listing.warnings += [warning] if warning else []
    return listing


def subfolders(folder: Path) -> list[Path]:
    """The folders that may hold data: not hidden ones, macOS's litter, links or a run's output."""
    return [
        inner
        for inner in paths_in(folder)
        if not inner.name.startswith((".", "__MACOSX")) and not inner.is_symlink()
        if inner.is_dir() and os.access(inner, os.R_OK | os.X_OK)
        if not any((inner / mark).exists() for mark in ("summary.json", ".moepcli-staging"))
    ]


def _reason_to_skip(entry: os.DirEntry[str]) -> str | None:
    name = entry.name.casefold()
    if name.startswith("."):
        return "hidden file"
    if entry.is_dir():
        return "folder"
    if name.endswith(".bad"):
        return "marked bad"
    stem, _, suffix = name.rpartition(".")
    # Extended Yale B's frame without a flash.
    return "ambient frame" if stem.endswith("_ambient") and f".{suffix}" in SUFFIXES else None


def _choose(files: list[Path]) -> list[Path]:
    """Arrays, and pictures named like Yale A's `subject01.happy`, count where they are the most.

    Of one picture in two formats, the commoner format counts.
    """
    named = [file for file in files if file.suffix.lower() in SUFFIXES]
    arrays = [file for file in files if file.suffix.lower() == ".npy"]
    if len(arrays) > 1 and sum(not is_auxiliary(file) for file in named) <= 1:
        return sorted([*arrays, *filter(is_auxiliary, named)])
    if len(files) > 2 * len(named) and len(bare := [*filter(_is_bare_picture, files)]) > len(named):
        named = sorted(named + bare)
    common = {picture_stem(file) for file in named if file.suffix.lower() in COMMON_SUFFIXES}
    return [
        f for f in named if f.suffix.lower() in COMMON_SUFFIXES or picture_stem(f) not in common
    ]


def _is_bare_picture(path: Path) -> bool:
    if path.suffix.lower() in (*SUFFIXES, *UNREAD_FORMATS, *_NOT_PICTURES) or not path.is_file():
        return False
    with suppress(OSError), path.open("rb") as file:
        return file.read(8).startswith(_SIGNATURES)
    return False


def _account_for(others: list[Path], listing: Listing) -> None:
    """A picture that is not read earns a warning, unless it is there in another format too.

    Whatever its format, a file that is numbered like the pictures is taken for one of them.
    """
    stems, groups = {*map(picture_stem, listing.paths)}, defaultdict(list)
    numbered = {_DIGITS.sub("#", stem) for stem in stems}
    for path in others:
        unread, has_twin = UNREAD_FORMATS.get(path.suffix.lower()), stems & {path.stem, path.name}
        if not (unread or path.suffix.lower() in SUFFIXES or _is_bare_picture(path)):
            is_numbered = not has_twin and _DIGITS.sub("#", path.stem) in numbered
            if is_numbered and path.suffix.lower() not in _NOT_PICTURES:
                groups["numbered like the pictures, but in another format", True].append(path)
            else:
                groups["not an image", False].append(path)
        elif has_twin:
            groups["also there in another format", False].append(path)
        elif unread:
            groups[f"{unread} is not supported; convert to PNG or TIFF", True].append(path)
        else:
            groups["not named like the other pictures", True].append(path)
    for (reason, warn), paths in groups.items():
        listing.leave_out(paths, reason, warn=warn)


def _leave_out_auxiliary(listing: Listing) -> None:
    """A series that outnumbers the plainly named pictures, as in a folder of masks, stays.

    There may be a mask, a quality layer or a truth for each picture, but not a preview.
    """
    words = {path: auxiliary_word(path) for path in listing.paths}
    series = {path: series_of(picture_stem(path)) for path, word in words.items() if word}
    plain, sizes, groups = len(words) - len(series), Counter(series.values()), defaultdict(list)
    for path, word in words.items():
        if not word or sizes[series[path]] > plain - (AUXILIARY[word] == PREVIEW):
            continue
        if AUXILIARY[word] != MASK or path.stem.casefold() == word or _is_mask(path):
            groups[AUXILIARY[word]].append(path)
    for reason, paths in groups.items():
        listing.leave_out(paths, reason)


def _is_mask(path: Path) -> bool:
    """A photograph of somebody in a mask has the word in its name too."""
    from moepcli.io.pictures.reader import read_picture

    levels = np.nan_to_num(read_picture(path).pixels[..., 0])
    counts = np.sort(np.unique(levels, return_counts=True)[1])
    return bool(counts[-2:].sum() > _MASK_SHARE * levels.size)


def _why_empty(folder: Path, listing: Listing) -> str:
    if why := why_unsupported(folder):
        return why
    if listing.warnings:
        return f"no images that can be read; {listing.warnings[0]}"
    if inner := subfolders(folder):
        return (
            f"no images in this folder itself; name one of its folders ({some_names(inner)}), "
            f"or all of them as {folder / '*'}"
        )
    return (
        "no images in this folder; name a folder of PNG, JPEG, TIFF, PGM, BMP, GIF, TGA, "
        "JPEG 2000 or NPY files"
    )
