"""A clip as the task reads it, and what a caller may say about it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Protocol

from moepcli.arrays import Array, Mask
from moepcli.errors import InputError
from moepcli.tasks.video.image.levels import SMALLEST_SIDE
from moepcli.tasks.video.settings import SETTINGS

Frame = tuple[str, Array]
Shape = tuple[int, int, int]

WINDOW = 1000
CAMERAS = ("auto", "fixed", "moving")


class Clip(Protocol):
    """Named frames of rows x cols x channels, which several readers may go through at once."""

    @property
    def frame_shape(self) -> Shape: ...

    def counted(self) -> int: ...

    def read(self, indices: Iterable[int]) -> Iterator[Frame]: ...


@dataclass(frozen=True)
class ClipOptions:
    """`span` is the frames' start and stop, and `empty` a frame that shows no object."""

    window: int = WINDOW
    span: tuple[int | None, int | None] = (None, None)
    region: Mask | None = None
    empty: Array | None = None
    memory: int | None = None
    camera: str = "auto"

    def __post_init__(self) -> None:
        if self.window < SETTINGS.few_frames:
            raise InputError(
                f"a window needs at least {SETTINGS.few_frames} frames, not {self.window}"
            )
        if self.camera not in CAMERAS:
            raise InputError(f"camera must be one of {', '.join(CAMERAS)}, not {self.camera!r}")

    def numbers(self, count: int) -> range:
        """Those of a clip's frames that are asked for."""
        numbers = range(count)[slice(*self.span)]
        if count and not numbers:
            asked = ":".join("" if end is None else str(end) for end in self.span)
            raise InputError(f"frames {asked} are none of the clip's {count}, which count from 0")
        return numbers


def read_batches(clip: Clip, batches: Sequence[Sequence[int]]) -> Iterator[Iterator[Array]]:
    """The pixels of each ascending batch. Each must be read to its end before the next.

    A video is decoded from its start, so batches that follow one another share a reader.
    """
    queues: list[list[int]] = []
    owners = []
    for batch in batches:
        owner = next((i for i, queue in enumerate(queues) if queue[-1] < batch[0]), len(queues))
        if owner == len(queues):
            queues.append([])
        queues[owner] += batch
        owners.append(owner)
    readers: dict[int, Iterator[Frame]] = {}
    for batch, owner in zip(batches, owners, strict=True):
        if owner not in readers:
            readers[owner] = clip.read(queues[owner])
        reader = readers.pop(owner) if batch[-1] == queues[owner][-1] else readers[owner]
        yield (pixels for _, pixels in islice(reader, len(batch)))


def check_frames(shape: Shape, count: int, modelled: Shape | None) -> None:
    """`modelled` is the shape that a saved model is for."""
    if modelled and modelled != shape:
        raise InputError(
            f"the model is for frames of {_in_words(modelled)}, and these are "
            f"{_in_words(shape)}; fit a new one"
        )
    if count < (1 if modelled else 2):
        raise InputError(
            f"{'a single frame' if count else 'no frame'} cannot show what moves; "
            "give at least 2 frames, or a saved model"
        )
    if min(shape[:2]) < SMALLEST_SIDE:
        raise InputError(
            f"frames of {_in_words(shape)} are too small: each side needs {SMALLEST_SIDE} pixels; "
            "a stack must be frames x rows x cols"
        )


def _in_words(shape: Shape) -> str:
    return f"{shape[1]} x {shape[0]} in {'colour' if shape[2] > 1 else 'grey'}"
