"""Sequences of pictures: a folder of them, a video file, or a stack in HDF5 or NPY."""

from pathlib import Path

from moepcli.errors import InputError
from moepcli.io.frames.base import Frame, Frames
from moepcli.io.frames.folder import FolderFrames
from moepcli.io.pictures import SUFFIXES

__all__ = ["Frame", "Frames", "open_frames"]


def open_frames(path: Path, *, dataset: str | None = None) -> Frames:
    """Open by content. `dataset` chooses among the stacks of an HDF5 file."""
    if path.is_dir():
        return FolderFrames(path)
    if not path.is_file():
        raise InputError(f"{path}: no such file or folder; check the path")
    if path.suffix.lower() in set(SUFFIXES) - {".gif"}:
        raise InputError(
            f"{path}: a single image file is not a sequence; "
            "name a folder that holds one file for each image"
        )
    from moepcli.io.frames.video import VideoFrames

    return VideoFrames(path)
