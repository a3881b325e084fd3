"""A video file through PyAV: one upright frame for each that decodes, counted by decoding."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from fractions import Fraction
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
from moepcli.io.frames.declared_size import declared_size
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
_BT709, _DEEPEST = 1, 16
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
            aspect = stream.sample_aspect_ratio or Fraction(1)
        first = next(self._decoded())
        self._stored_size = (first.width, first.height)
        self._transposed, self._steps = _display_orientation(first)
        self.pixel_aspect = 1 / aspect if self._transposed else aspect
        parts = [part for part in first.format.components if not part.is_alpha]
        channels = 1 if len(parts) == 1 and not _has_colour_palette(first) else 3
        # FFmpeg shares the bits of a Bayer pixel out among the colours, as 4 + 8 + 4.
        depth = (sum if first.format.is_bayer else max)(part.bits for part in parts)
        if depth > _DEEPEST:
            self._warn(f"its {first.format.name} pixels are read as 16-bit integers")
        self.dtype = np.dtype(np.uint16 if depth > 8 else np.uint8)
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
        pixels = np.atleast_3d(self._converted(frame, reformatter))
        pixels = pixels.swapaxes(0, 1) if self._transposed else pixels
        return np.ascontiguousarray(pixels[:: self._steps[0], :: self._steps[1]])

    def _converted(self, frame: av.VideoFrame, reformatter: VideoReformatter) -> Array:
        if frame.format.has_palette and self._pixel_format == "gray":
            if not _has_colour_palette(frame):
                return reformatter.reformat(frame, format="rgb24").to_ndarray()[..., 0]
            self._warn("the video starts in grey, so its later colours are read as grey too")
        try:
            return reformatter.reformat(frame, format=self._pixel_format).to_ndarray()
        except av.FFmpegError:
            self._warn("FFmpeg cannot convert this video's colour matrix; BT.709 is used instead")
        frame.colorspace = _BT709
        try:
            return VideoReformatter().reformat(frame, format=self._pixel_format).to_ndarray()
        except av.FFmpegError as error:
            raise self._undecodable(
                f"its {frame.format.name} pixels cannot be converted"
            ) from error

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
        """Variable-rate files overstate their count, so their size or their last time decides."""
        if self._promised and packets >= self._promised:
            return False
        if size := declared_size(self.path):
            return self.path.stat().st_size < size
        slack = 3.5 * max(1 / (self.rate or 25), last_time / packets)
        return last_time + slack < self._seconds and self._played() + slack < self._seconds

    def _played(self) -> float:
        """The seconds until the last frame has been shown.

        A file that counts no frames may state the length of its longest stream, so there the sound
        counts too.
        """
        with self._opened() as (container, stream):
            start = float((stream.start_time or 0) * (stream.time_base or 0))
            streams = [stream, *(() if self._promised else container.streams.audio)]
            ends = (
                float((packet.pts + (packet.duration or 0)) * packet.time_base)
                for packet in _packets(container, *streams)
                if packet is not None and packet.pts is not None
            )
            return max(ends, default=start) - start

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
            stream = max(moving, key=_preference)
            if len(moving) > 1:
                self._warn(f"of {len(moving)} video streams only number {stream.index} is read")
            if (codec := stream.codec_context) is None:
                raise self._undecodable("its codec is unknown")
            if codec.width * codec.height > MOST_PIXELS:
                raise self._undecodable(f"its frames are above the limit of {MOST_PIXELS:,} pixels")
            yield container, stream

    def _undecodable(self, cause: str) -> InputError:
        return InputError(
            f"{self.path}: cannot decode this file: {cause}; give an intact video, "
            "a folder of images, or a stack in HDF5 or NPY"
        )


def _preference(stream: av.VideoStream) -> tuple[bool, bool, int]:
    """As a player chooses: a stream that decodes, is marked as the default, and is largest."""
    codec = stream.codec_context
    is_default = Disposition.default in stream.disposition
    return codec is not None, is_default, codec.width * codec.height if codec else 0


def _has_colour_palette(frame: av.VideoFrame) -> bool:
    if not frame.format.has_palette:
        return False
    colours = np.frombuffer(bytes(frame.planes[1]), np.uint32)[:256]
    blue, green, red = ((colours >> shift) & 255 for shift in (0, 8, 16))
    return bool(((red != green) | (green != blue)).any())


def _display_orientation(frame: av.VideoFrame) -> tuple[bool, tuple[int, int]]:
    """Whether a player swaps rows and columns, and then its step along each: 1 or -1.

    The display matrix shows the pixel (x, y) at (a x + c y, b x + d y), so it can mirror too.
    """
    matrix = frame.side_data.get("DISPLAYMATRIX")
    a, b, _, c, d = (
        np.frombuffer(bytes(matrix), np.int32)[:5].tolist() if matrix else (1, 0, 0, 0, 1)
    )
    transposed = abs(b) > abs(a)
    down, across = (b, c) if transposed else (d, a)
    return transposed, (-1 if down < 0 else 1, -1 if across < 0 else 1)


def _packets(container: InputContainer, *streams: Any) -> Iterator["av.Packet[Any] | None"]:
    """The streams' packets; where the container breaks off, None, which drains the decoder."""
    try:
        yield from container.demux(*streams)
    except av.FFmpegError:
        yield None


def _promised_seconds(container: InputContainer, stream: av.VideoStream) -> float:
    """How long the header says that the picture lasts (the sound may last longer), or 0."""
    stated = float((stream.duration or 0) * (stream.time_base or 0))
    if stream.frames and stream.average_rate:
        counted = float(stream.frames / stream.average_rate)
        # An MP4's edit list may show only some of its frames.
        return min(counted, stated or counted) if "mp4" in container.format.name else counted
    start = float((stream.start_time or 0) * (stream.time_base or 0))
    if stated:
        return stated - start * (container.format.name == "wtv")  # which states its last time
    if clock := re.fullmatch(r"(\d+):(\d+):(\d+\.?\d*)", stream.metadata.get("DURATION", "")):
        hours, minutes, seconds = map(float, clock.groups())
        return 3600 * hours + 60 * minutes + seconds - start
    if container.duration and len(container.streams) == 1:
        return container.duration / av.time_base - start
    return 0.0
