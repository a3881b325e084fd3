"""A video file through PyAV: one upright frame for each that decodes, counted by decoding."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.container import InputContainer
from av.stream import Disposition
from av.video.reformatter import VideoReformatter

from moepcli.arrays import Array
from moepcli.errors import InputError
from moepcli.io.frames.base import Frame, Frames, numbered
from moepcli.io.pictures.reader import MOST_PIXELS

# Left to itself FFmpeg renders text files as video, and follows playlists to other files and hosts.
_CONTAINERS = (
    "apng,asf,avi,cine,dhav,dv,flv,gif,h264,hevc,ivf,jpeg_pipe,m4v,matroska,mjpeg,mov,mpeg,mpegts,"
    "mpegvideo,mpjpeg,mxf,nut,obu,ogg,rm,ser,wtv,yuv4mpegpipe"
)
_OPTIONS = {"protocol_whitelist": "file", "format_whitelist": _CONTAINERS}
# Before version 19, which has no such option, PyAV refuses a file whose tags are not UTF-8.
_LENIENT: dict[str, Any] = (
    {"metadata_errors": "replace"} if int(av.__version__.partition(".")[0]) < 19 else {}
)
_PIXEL_FORMATS = {(1, 1): "gray", (1, 2): "gray16le", (3, 1): "rgb24", (3, 2): "rgb48le"}


class VideoFrames(Frames):
    format = "video"

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with self._opened() as (container, stream):
            rate = stream.average_rate or stream.guessed_rate
            self.rate = float(rate) if rate else None
            self._seconds = _promised_seconds(container, stream)
            self._promised = stream.frames
            self._details = {"codec": stream.codec_context.name, "rate": self.rate}
        first = next(self._decoded())
        self._stored_size = (first.width, first.height)
        self._turns = round(first.rotation / 90) % 4
        parts = [part for part in first.format.components if not part.is_alpha]
        channels = 1 if len(parts) == 1 and not first.format.has_palette else 3
        self.dtype = np.dtype(np.uint16 if parts[0].bits > 8 else np.uint8)
        self._pixel_format = _PIXEL_FORMATS[channels, self.dtype.itemsize]
        rows, cols = self._pixels(first, VideoReformatter()).shape[:2]
        self.frame_shape = (rows, cols, channels)

    def __iter__(self) -> Iterator[Frame]:
        return self.read(count())

    def read(self, indices: Iterable[int]) -> Iterator[Frame]:
        reformatter = VideoReformatter()
        frames = enumerate(self._decoded())
        position, frame = -1, None
        for index in indices:
            while position < index:
                position, frame = next(frames, (index, None))
            if frame is None:
                return
            yield numbered(index), self._pixels(frame, reformatter)

    @property
    def count_hint(self) -> int:
        return self.count or self._promised or round(self._seconds * (self.rate or 0))

    def counted(self) -> int:
        return self.count or sum(1 for _ in self._decoded())

    def _pixels(self, frame: av.VideoFrame, reformatter: VideoReformatter) -> Array:
        if (frame.width, frame.height) != self._stored_size:
            width, height = self._stored_size
            raise InputError(
                f"{self.path}: the frame size changes from {width} x {height} to {frame.width} x "
                f"{frame.height}; cut the video where it does"
            )
        pixels = reformatter.reformat(frame, format=self._pixel_format).to_ndarray()
        return np.ascontiguousarray(np.rot90(np.atleast_3d(pixels), self._turns))

    def _decoded(self) -> Iterator[av.VideoFrame]:
        """Every frame. Damage at the end earns a warning; before it, it would shift the frames."""
        decoded = packets = 0
        reached, broken = 0.0, False
        with self._opened() as (container, stream):
            start = float((stream.start_time or 0) * (stream.time_base or 0))
            for packet in _packets(container, stream):
                has_data = packet is not None and packet.size > 0
                packets += has_data
                try:
                    frames = stream.codec_context.decode(packet)
                except av.FFmpegError:
                    broken |= has_data and decoded > 0
                    continue
                if broken and has_data:
                    raise self._undecodable(f"it is damaged after frame {decoded}")
                for frame in frames:
                    if frame.is_corrupt:
                        self._warn("the video has damaged frames, which the decoder patched")
                    if frame.time is not None:
                        reached = max(reached, frame.time - start)
                    decoded += 1
                    yield frame
        if not decoded:
            raise self._undecodable("no frame decodes")
        self.count = decoded
        if broken or self._falls_short(packets, reached or decoded / (self.rate or 25)):
            self._warn(f"the video ends early, after {decoded} frames: the file may be truncated")

    def _falls_short(self, packets: int, last_time: float) -> bool:
        """Variable-rate files overstate their count, so the time of the last frame decides."""
        if self._promised and packets >= self._promised:
            return False
        step = max(1 / (self.rate or 25), last_time / packets)
        return last_time + 3.5 * step < self._seconds

    @contextmanager
    def _opened(self) -> Iterator[tuple[InputContainer, av.VideoStream]]:
        try:
            container = av.open(f"file:{self.path}", "r", container_options=_OPTIONS, **_LENIENT)
        except (av.FFmpegError, OSError) as error:
            raise self._undecodable("it is truncated, damaged or not a video") from error
        with container:
            streams = container.streams.video
            moving = [s for s in streams if Disposition.attached_pic not in s.disposition]
            if not moving:
                raise self._undecodable("it has no video stream")
            if (codec := moving[0].codec_context) is None:
                raise self._undecodable("its codec is unknown")
            if codec.width * codec.height > MOST_PIXELS:
                raise self._undecodable(f"its frames are above the limit of {MOST_PIXELS:,} pixels")
            yield container, moving[0]

    def _undecodable(self, cause: str) -> InputError:
        return InputError(
            f"{self.path}: cannot decode this file: {cause}; give an intact video, "
            "a folder of images, or a stack in HDF5 or NPY"
        )


def _packets(
    container: InputContainer, stream: av.VideoStream
) -> Iterator["av.Packet[av.VideoStream] | None"]:
    """The stream's packets; where the container breaks off, None, which drains the decoder."""
    try:
        yield from container.demux(stream)
    except av.FFmpegError:
        yield None


def _promised_seconds(container: InputContainer, stream: av.VideoStream) -> float:
    """How long the header says that the picture lasts (the sound may last longer), or 0."""
    if stream.frames and stream.average_rate:
        return float(stream.frames / stream.average_rate)
    if stream.duration and stream.time_base:
        return float(stream.duration * stream.time_base)
    start = float((stream.start_time or 0) * (stream.time_base or 0))
    if clock := re.fullmatch(r"(\d+):(\d+):(\d+\.?\d*)", stream.metadata.get("DURATION", "")):
        hours, minutes, seconds = map(float, clock.groups())
        return 3600 * hours + 60 * minutes + seconds - start
    if container.duration and len(container.streams) == 1:
        return container.duration / av.time_base - start
    return 0.0
