"""Background subtraction on an array in memory."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from moepcli.arrays import Array, Floats, Labels, Mask
from moepcli.errors import InputError
from moepcli.options import SolverOptions
from moepcli.runtime.threads import using_threads
from moepcli.tasks.video.levels import Levels
from moepcli.tasks.video.scene.model import Scene, Split, Wanted
from moepcli.tasks.video.stream import WINDOW, Frame, Subtraction


@dataclass(frozen=True)
class VideoResult:
    """`masks` and `components` are frames x rows x cols; the other arrays are like the input.

    `model` can be given to `subtract_background` with new footage of the same view.
    """

    masks: Mask
    background: Floats
    noise: Floats
    components: Labels
    summary: dict[str, Any]
    model: Scene

    @property
    def restored(self) -> Floats:
        """The background, under the name that cubes and faces give their signal."""
        return self.background


def subtract_background(
    frames: ArrayLike,
    *,
    rank: int | None = None,
    method: str = "pmoep-mrf",
    window: int = WINDOW,
    model: Scene | None = None,
    random_state: int = 0,
    threads: int | None = None,
    **settings: Any,
) -> VideoResult:
    """Split a fixed-camera clip into a background and a foreground mask for each frame.

    `frames` is frames x rows x cols, with an optional last axis of 1 or 3 channels, in any dtype
    and range. NaN means missing. The background is refitted about every `window` frames.
    `settings` are further fields of `SolverOptions`, such as `coupling` (tau) and `paper`.
    """
    options = SolverOptions(rank=rank, method=method, **{"seed": random_state, **settings})
    given = _as_numbers(frames)
    stack = given if given.ndim == 4 else given[..., None]
    masks, components = np.empty(stack.shape[:3], bool), np.empty(stack.shape[:3], np.uint8)
    background = np.empty(stack.shape, Levels.dtype_for(stack))

    def keep(name: str, pixels: Array, split: Split) -> None:
        index = int(name)
        assert split.background is not None and split.components is not None
        masks[index], components[index] = split.mask, split.components
        background[index] = split.background

    with using_threads(threads):
        subtraction = Subtraction(_Stack(stack), options, model, window)
        for _ in subtraction.run(keep, Wanted()):
            pass
    background = background.reshape(given.shape)
    return VideoResult(
        masks, background, given - background, components, subtraction.summary(), subtraction.scene
    )


def _as_numbers(frames: ArrayLike) -> Array:
    if isinstance(frames, Sequence) and len({np.shape(frame) for frame in frames}) > 1:
        raise InputError("the frames differ in size; give frames of one size")
    stack = np.asarray(frames)
    if stack.dtype.kind not in "biuf":
        raise InputError(f"frames must be real numbers, not {stack.dtype}")
    if stack.ndim != 3 and (stack.ndim != 4 or stack.shape[3] not in (1, 3)):
        raise InputError(
            f"frames must be frames x rows x cols, with 1 or 3 channels if any, not {stack.shape}"
        )
    if np.ma.is_masked(frames):
        return np.where(np.ma.asarray(frames).mask, np.nan, stack.astype(Levels.dtype_for(stack)))
    return stack


class _Stack:
    def __init__(self, stack: Array) -> None:
        self._stack = stack
        _, rows, cols, channels = stack.shape
        self.frame_shape = (rows, cols, channels)

    def counted(self) -> int:
        return len(self._stack)

    def read(self, indices: Iterable[int]) -> Iterator[Frame]:
        return ((str(index), self._stack[index]) for index in indices)
