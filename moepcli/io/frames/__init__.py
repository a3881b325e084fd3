"""Sequences of pictures: a folder of them, a video file, or a stack in HDF5 or NPY."""

from pathlib import Path

from moepcli.errors import InputError
from moepcli.io.detect import signed_format
from moepcli.io.frames.base import Frame, Frames
from moepcli.io.frames.folder import FolderFrames
from moepcli.io.pictures.reader import SUFFIXES

__all__ = ["Frame", "Frames", "open_frames"]

_STACK_SUFFIXES = {".npy": "npy", ".h5": "hdf5", ".hdf5": "hdf5"}


def open_frames(path: Path, *, dataset: str | None = None) -> Frames:
    """Open by content. `dataset` chooses among the stacks of an HDF5 file."""
    frames = FolderFrames(path) if path.is_dir() else _open_file(path, dataset)
    if dataset is not None and frames.format != "hdf5":
        frames.warnings.append("--dataset is ignored: only HDF5 input holds several stacks")
    return frames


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
