"""A folder of pictures, decoded on the threads."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

from moepcli.io.frames.base import Frame, Frames
from moepcli.io.pictures.listing import Listing, list_pictures
from moepcli.io.pictures.names import picture_stem
from moepcli.io.pictures.reader import read_picture
from moepcli.runtime.threads import stream_map

_PIXELS_PER_TASK = 1 << 19  # handing a small picture to a thread costs as much as decoding it


class FolderFrames(Frames):
    format = "images"

    def __init__(self, path: Path, scanned: Listing | None = None) -> None:
        super().__init__(path)
        listing = list_pictures(path, scanned)
        listing.warn_of_strays()
        self.files, self.skipped, self.count = listing.paths, listing.skipped, len(listing.paths)
        self.warnings += listing.warnings
        self._first = read_picture(self.files[0])
        rows, cols, channels = self._first.pixels.shape
        self.frame_shape, self.dtype = (rows, cols, channels), self._first.dtype

    def read(self, indices: Iterable[int]) -> Iterator[Frame]:
        rows, cols, _ = self.frame_shape
        size = min(max(_PIXELS_PER_TASK // (rows * cols), 1), 16)
        wanted = iter(indices)
        batches = iter(lambda: list(islice(wanted, size)), [])
        return chain.from_iterable(stream_map(self._decode, batches))

    def _decode(self, indices: list[int]) -> list[Frame]:
        return [
            (picture_stem(path), read_picture(path).like(self._first, self.path).pixels)
            for path in map(self.files.__getitem__, indices)
        ]
