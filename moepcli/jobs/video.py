"""`bgsub`: stream a clip's frames through its background model, and write the pictures."""

import csv
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from moepcli.arrays import Array, Labels, Mask
from moepcli.errors import InputError
from moepcli.io.frames import Frames, open_frames
from moepcli.io.pictures.png import PngScale, signed_colours, write_png
from moepcli.io.pictures.reader import read_picture
from moepcli.jobs.mask_file import read_mask
from moepcli.jobs.output.folder import OutputFolder
from moepcli.jobs.requests.video import VideoRequest
from moepcli.report import VideoPreview
from moepcli.runtime.heap import reuse_large_blocks
from moepcli.tasks.video.clip import ClipOptions
from moepcli.tasks.video.image.filters import dilate, probes
from moepcli.tasks.video.image.levels import luma_of, value_range
from moepcli.tasks.video.model import ClipModel, Split, Wanted
from moepcli.tasks.video.objects import OBJECT, Tracker, measure
from moepcli.tasks.video.pipeline import Subtraction, model_from_state

_PICTURES = ("masks", "background", "components", "noise")
_FRAMES_FOR_RANGE = 32
_WILD = 32  # usual ranges beyond the usual range; such a value would leave the rest no levels
_KEPT_HEAP = 64 << 20  # bytes of freed arrays that the next run of frames takes over
_FULL_NOISE = 0.25  # of the range of values: noise that is painted at full strength
_HIGHLIGHT = np.array([255, 40, 40], np.uint8)


def run(source: Path, output: OutputFolder, request: VideoRequest) -> dict[str, Any]:
    reuse_large_blocks(_KEPT_HEAP)
    write = request.write
    with open_frames(source, dataset=request.dataset) as frames, ExitStack() as stack:
        output.protect(frames.sources)
        saved, given = _saved_model(request), _clip_options(request, frames)
        subtraction = Subtraction(frames, request.solver, saved, given, request.progress)
        folders = {name: output.subfolder(name) for name in _PICTURES if name in write}
        painter = _Painter.for_clip(frames, folders, "overlay" in write)
        movie = None
        if painter.overlays:
            from moepcli.io.frames.mp4 import Mp4Writer

            movie = stack.enter_context(
                Mp4Writer(output.staging / "overlay.mp4", frames.rate, frames.pixel_aspect)
            )
        output.preview = preview = VideoPreview() if "report" in write else None
        output.check()
        wanted = Wanted(bool(write & {"background", "noise", "report"}), "components" in write)
        table = None
        if "objects" in write:
            path = output.staging / "objects.csv"
            table = _ObjectTable(stack.enter_context(path.open("w", encoding="ascii", newline="")))
        painted = subtraction.run(painter.paint, wanted)
        for index, (name, pixels, split, overlay) in enumerate(painted):
            if table:
                table.add(subtraction.numbers[index], split.mask)
            if movie and overlay is not None:
                movie.write(overlay)
            if preview and split.background is not None:
                preview.add(name, pixels, split.background, split.mask)
        summary = subtraction.summary()
        if movie and movie.reduction > 1:
            summary["warnings"].append(
                f"the frames are too large for H.264, so overlay.mp4 is at 1/{movie.reduction} size"
            )
        if "model" in write:
            from moepcli.io.model_file import save_model

            state = subtraction.model.to_state() | {"options": request.options()}
            save_model(output.staging / "model.h5", request.command, state)
        return summary | {
            "input": frames.describe(),
            "png_scale": asdict(painter.scale),
            "warnings": [*frames.warnings, *summary["warnings"]],
        }


def _saved_model(request: VideoRequest) -> ClipModel | None:
    if request.model is None:
        return None
    from moepcli.io.model_file import load_model

    return model_from_state(load_model(request.model, request.command))


def _clip_options(request: VideoRequest, frames: Frames) -> ClipOptions:
    return ClipOptions(
        window=request.window,
        span=request.span or (None, None),
        region=None if request.mask is None else read_mask(request.mask, frames.frame_shape),
        empty=None if request.empty is None else _read_empty(request.empty, frames),
        memory=request.memory,
        camera=request.camera,
    )


def _read_empty(path: Path, frames: Frames) -> Array:
    """The picture as a frame of the clip. A grey clip takes a colour picture's luma."""
    pixels, (rows, cols, channels) = read_picture(path).pixels, frames.frame_shape
    if pixels.shape[:2] != (rows, cols):
        raise InputError(
            f"{path}: the empty scene is {pixels.shape[1]} x {pixels.shape[0]} pixels but the "
            f"frames are {cols} x {rows}; give it at their size"
        )
    if pixels.shape[2] < channels:
        raise InputError(f"{path}: the empty scene is grey; give it in colour, as the frames are")
    return luma_of(pixels) if pixels.shape[2] > channels else pixels


class _ObjectTable:
    """Writes `objects.csv` as the frames come."""

    def __init__(self, file: TextIO) -> None:
        self._writer, self._tracker = csv.writer(file, lineterminator="\n"), Tracker()
        self._writer.writerow(OBJECT.names or ())

    def add(self, frame: int, mask: Mask) -> None:
        rows = self._tracker.number(frame, measure(mask)).tolist()
        self._writer.writerows([round(value, 2) for value in row] for row in rows)


@dataclass(frozen=True)
class _Painter:
    """Writes each frame's pictures. `low` and `high` are black and white on a screen."""

    folders: dict[str, Path]
    overlays: bool
    scale: PngScale
    low: float
    high: float

    @classmethod
    def for_clip(cls, frames: Frames, folders: dict[str, Path], overlays: bool) -> "_Painter":
        low, high = (0.0, 255.0) if frames.dtype == np.uint8 else _extremes(frames)
        return cls(folders, overlays, PngScale.for_input(frames.dtype, low, high), low, high)

    def paint(
        self, name: str, pixels: Array, split: Split
    ) -> tuple[str, Array, Split, Labels | None]:
        pictures: dict[str, Array | None] = {"masks": split.mask, "components": split.components}
        if split.background is not None and "background" in self.folders:
            pictures["background"] = self.scale.levels(split.background)
        if split.background is not None and "noise" in self.folders:
            full = _FULL_NOISE * (self.high - self.low)
            pictures["noise"] = signed_colours(pixels - split.background, full)
        for kind, picture in pictures.items():
            if picture is not None and kind in self.folders:
                write_png(self.folders[kind] / f"{name}.png", picture)
        return name, pixels, split, self._overlay(pixels, split.mask) if self.overlays else None

    def _overlay(self, pixels: Array, mask: Mask) -> Labels:
        """The frame with its foreground tinted and outlined."""
        screen = PngScale(8, (self.high - self.low) / 255 or 1.0, self.low)
        picture = np.empty((*mask.shape, 3), np.uint8)
        picture[:] = screen.levels(pixels.astype(np.result_type(pixels, np.float32)))
        picture[mask] = picture[mask] // 3 * 2 + _HIGHLIGHT // 3
        picture[mask & dilate(~mask, 1 + len(mask) // 600)] = _HIGHLIGHT
        return picture


def _extremes(frames: Frames) -> tuple[float, float]:
    """The least and greatest values in frames from all over the clip, but for wild ones."""
    ends = []
    for _, pixels in frames.read(probes(frames.counted(), _FRAMES_FOR_RANGE).tolist()):
        values = pixels[np.isfinite(pixels)]
        if values.size:
            low, high = value_range([values])
            reach = np.float64(_WILD * (high - low) or np.inf)
            values = values[(values >= low - reach) & (values <= high + reach)]
            ends.append((float(values.min()), float(values.max())))
    if not ends:
        return 0.0, 1.0
    # A corrupt frame is wild as a whole.
    low, high = np.median(ends, 0)
    margin = _WILD * (high - low) or np.inf
    usual = [end for pair in ends for end in pair if low - margin <= end <= high + margin]
    return min(usual), max(usual)
