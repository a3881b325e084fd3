"""Writing an H.264 MP4 to watch."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction
from pathlib import Path
from typing import Self

import av
import numpy as np
from av.video.reformatter import VideoReformatter

from moepcli.arrays import Labels
from moepcli.errors import MoepError

_USUAL_RATE = 25
LONGEST_SIDE = 16384  # pixels that the encoder takes


class Mp4Writer:
    """Takes uint8 frames of one size, grey or colour. An odd size is padded by a row or column.

    Frames with a side above `LONGEST_SIDE` are shrunk by the whole factor `reduction`.
    """

    def __init__(
        self, path: Path, rate: float | None = None, pixel_aspect: Fraction | None = None
    ) -> None:
        self._path = path
        self._reformatter = VideoReformatter()
        self._written, self.reduction = 0, 1
        playable = rate if rate and 0.01 <= rate <= 1000 else _USUAL_RATE
        with self._explaining_failure():
            self._container = av.open(
                f"file:{path}", "w", format="mp4", container_options={"movflags": "+faststart"}
            )
            self._stream = self._container.add_stream(
                "h264",
                rate=Fraction(playable).limit_denominator(1001),
                # The encoder's output depends on its number of threads.
                options={"preset": "veryfast", "crf": "20", "threads": "1"},
            )
        self._stream.codec_context.pix_fmt = "yuv420p"
        if pixel_aspect:
            self._stream.codec_context.sample_aspect_ratio = pixel_aspect

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: type[BaseException] | None, *error: object) -> None:
        try:
            if error_type is None and self._written:
                with self._explaining_failure():
                    self._container.mux(self._stream.encode(None))
                    self._container.close()
        finally:
            with suppress(av.FFmpegError):
                self._container.close()

    def write(self, pixels: Labels) -> None:
        rows, cols = pixels.shape[:2]
        colour = np.broadcast_to(np.atleast_3d(pixels), (rows, cols, 3))
        even = np.pad(colour, ((0, rows % 2), (0, cols % 2), (0, 0)), mode="edge")
        codec = self._stream.codec_context
        if not self._written:
            self.reduction = -(-max(rows, cols) // LONGEST_SIDE)
            codec.height, codec.width = (2 * -(-n // (2 * self.reduction)) for n in (rows, cols))
        frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(even), format="rgb24")
        with self._explaining_failure():
            frame = self._reformatter.reformat(frame, codec.width, codec.height, format="yuv420p")
            frame.pts = self._written
            self._container.mux(self._stream.encode(frame))
        self._written += 1

    @contextmanager
    def _explaining_failure(self) -> Iterator[None]:
        try:
            yield
        except av.FFmpegError as error:
            raise MoepError(f"cannot write {self._path.name}: {error.strerror}") from error
