"""One side of a comparison: where it is, how to read it, and what it can be read as."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from moepcli.errors import InputError
from moepcli.io.cubes import Cube, open_cube
from moepcli.io.detect import detect
from moepcli.io.formats import signed_format
from moepcli.io.frames import Frame, Frames, open_frames
from moepcli.io.frames.base import numbered
from moepcli.io.npy import open_npy
from moepcli.io.pictures.listing import scan
from moepcli.io.pictures.names import SUFFIXES, picture_stem
from moepcli.io.pictures.reader import read_picture
from moepcli.jobs.output.summary import read_summary, to_path

_TRUTH_FOLDERS = ("groundtruth", "ground_truth", "truth", "gt")


@dataclass(frozen=True)
class Side:
    """A path with its `--dataset`, `--axes` and `--nodata`."""

    path: Path
    dataset: str | None = None
    axes: str | None = None
    nodata: float | None = None

    def located(self) -> "Side":
        """A run's output folder stands for its masks, or for what it restored."""
        summary = read_summary(self.path) if self.path.is_dir() else None
        if summary is None:
            return self
        tops = [str(name).partition("/")[0] for name in summary["outputs"]]
        found = [name for name in tops if name.partition(".")[0] in ("masks", "restored")]
        if not found:
            raise InputError(
                f"{self.path}: this run wrote neither masks nor restored; name one of its outputs"
            )
        # Beside the data itself there may be a header or a sidecar, whose name is no shorter.
        return replace(self, path=self.path / to_path(min(found, key=len)))

    def labels(self) -> "Side":
        """A data set's folder stands for its ground truth, and not for its input."""
        entries = sorted(self.path.iterdir()) if self.path.is_dir() else []
        found = [entry for entry in entries if entry.name.casefold() in _TRUTH_FOLDERS]
        if found and found[0].is_dir() and not scan(self.path).has_own_pictures:
            return replace(self, path=found[0])
        return self

    @property
    def is_picture(self) -> bool:
        if self.path.is_file() and signed_format(self.path) == "npy":
            with self.path.open("rb") as file:
                return len(open_npy(self.path, file)[0].shape) == 2
        return self.path.suffix.lower() in set(SUFFIXES) - {".gif"} and self.path.is_file()

    def readings(self) -> set[str]:
        """Which of "cube" and "frames" it can be read as."""
        if self.is_picture:  # a TIFF of many bands is a cube
            with suppress(InputError), self.open_cube() as cube:
                if cube.shape[2] > 1 and not cube.is_table:
                    return {"cube", "frames"} if cube.shape[2] == 3 else {"cube"}
            return {"frames"}
        if self.path.is_dir() or signed_format(self.path) in ("npy", "hdf5"):
            return {"cube", "frames"}
        try:
            detect(self.path)
        except InputError:
            return {"frames"}
        return {"cube"}

    def open_cube(self) -> Cube:
        return open_cube(self.path, dataset=self.dataset, axes=self.axes, nodata=self.nodata)

    def open_frames(self) -> Frames:
        if self.is_picture:
            return _OnePicture(self.path)
        return open_frames(self.path, dataset=self.dataset)


def stems(frames: Frames) -> list[str]:
    if frames.format == "images":
        return [*map(picture_stem, frames.files)]
    return [numbered(index) for index in range(frames.counted())]


class _OnePicture(Frames):
    format = "picture"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        picture = read_picture(path)
        rows, cols, channels = picture.pixels.shape
        self.frame_shape, self.dtype, self.count = (rows, cols, channels), picture.dtype, 1
        self._pixels = picture.pixels

    def read(self, indices: Iterable[int]) -> Iterator[Frame]:
        return ((numbered(index), self._pixels) for index in indices)
