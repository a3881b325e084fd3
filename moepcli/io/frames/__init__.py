"""Sequences of pictures: a folder of them, a video file, or a stack in HDF5 or NPY."""

from pathlib import Path

from moepcli.errors import InputError
from moepcli.io.formats import VIDEO_SUFFIXES, signed_format, why_unsupported
from moepcli.io.frames.base import Frame, Frames
from moepcli.io.frames.folder import FolderFrames
from moepcli.io.lookups import paths_in
from moepcli.io.pictures.listing import scan, subfolders
from moepcli.io.pictures.names import SUFFIXES, is_auxiliary, some_names

__all__ = ["Frame", "Frames", "open_frames"]

_STACK_SUFFIXES = {".npy": "npy", ".h5": "hdf5", ".hdf5": "hdf5"}
_FRAME_FOLDERS = ("input", "frames", "images", "img")  # as CDnet and its like call them


def open_frames(path: Path, *, dataset: str | None = None) -> Frames:
    """Open by content. `dataset` chooses among the stacks of an HDF5 file.

    A folder without pictures of its own stands for the frames or the one video inside it.
    """
    frames = _open_folder(path, dataset) if path.is_dir() else _open_file(path, dataset)
    if dataset is not None and frames.format != "hdf5":
        frames.warnings.append("--dataset is ignored: only HDF5 input holds several stacks")
    return frames


def _open_folder(folder: Path, dataset: str | None) -> Frames:
    listing = scan(folder)
    inner = None if listing.has_own_pictures else _frames_inside(folder)
    if inner is None:
        return FolderFrames(folder, listing)
    frames = _open_folder(inner, dataset) if inner.is_dir() else _open_file(inner, dataset)
    masks = [path for path in listing.paths if path.stem.casefold() in ("roi", "mask")]
    unused = f"; {masks[0].name} is not applied unless it is given as --mask" if masks else ""
    frames.warnings.insert(0, f"{inner.name} in {folder.absolute().name} is read{unused}")
    return frames


def _frames_inside(folder: Path) -> Path | None:
    if why := why_unsupported(folder):
        raise InputError(f"{folder}: {why}")
    inside = subfolders(folder)
    files = [
        file
        for file in paths_in(folder)
        if file.suffix.lower() in (*VIDEO_SUFFIXES, *_STACK_SUFFIXES) and file.is_file()
        if not file.name.startswith(".") and not is_auxiliary(file)
    ]
    named = [path for path in inside + files if path.stem.casefold() in _FRAME_FOLDERS]
    found = named or files or inside
    if len(found) > 1 and files:
        raise InputError(
            f"{folder}: holds several videos or stacks ({some_names(found)}); name one, or all as "
            f"{folder / ('*' + files[0].suffix)}"
        )
    return found[0] if len(found) == 1 else None


def _open_file(path: Path, dataset: str | None) -> Frames:
    if not path.is_file():
        cause = "not a regular file" if path.exists() else "no such file or folder"
        raise InputError(
            f"{path}: {cause}; give the path of a folder of images, a video or a stack"
        )
    suffix = path.suffix.lower()
    if suffix in SUFFIXES and suffix != ".gif":
        raise InputError(
            f"{path}: a single image file is not a sequence; "
            "name a folder that holds one file for each image"
        )
    if why := why_unsupported(path):
        raise InputError(f"{path}: {why}")
    kind = signed_format(path) or _STACK_SUFFIXES.get(suffix)
    if kind in ("npy", "hdf5"):
        from moepcli.io.frames.stack import StackFrames

        return StackFrames(path, kind, dataset)
    if kind:
        raise InputError(
            f"{path}: a stack is not read from this format ({kind}); save it in HDF5 or NPY, "
            "as images x rows x cols"
        )
    from moepcli.io.frames.video import VideoFrames

    return VideoFrames(path)
