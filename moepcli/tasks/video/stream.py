"""Running through a clip of any length: fit a window of frames, split them, and go on."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain, islice, pairwise
from typing import Any, Protocol, TypeVar

import numpy as np

from moepcli.arrays import Array
from moepcli.errors import InputError
from moepcli.options import SolverOptions
from moepcli.runtime.heap import release_freed_memory
from moepcli.runtime.progress import Progress, no_progress
from moepcli.runtime.threads import blocks, stream_map
from moepcli.tasks.methods import as_published
from moepcli.tasks.video.background import Background
from moepcli.tasks.video.fit import fit_background
from moepcli.tasks.video.levels import SMALLEST_SIDE
from moepcli.tasks.video.published import Published, fit_published
from moepcli.tasks.video.scene.memory import Memory
from moepcli.tasks.video.scene.model import Scene, Split, Wanted, probes
from moepcli.tasks.video.scene.sample import Sample

Result = TypeVar("Result")
Frame = tuple[str, Array]

WINDOW = 1000
_SAMPLED_FRAMES = 48
_LONGEST_RUN, _PIXELS_PER_RUN = 8, 1 << 22
_SHORT_CLIP = 10


class Clip(Protocol):
    """Named frames of rows x cols x channels, which two readers may go through at once."""

    frame_shape: tuple[int, int, int]

    def counted(self) -> int: ...

    def read(self, indices: Iterable[int]) -> Iterator[Frame]: ...


def scene_from_state(state: dict[str, Any]) -> Scene:
    if state["kind"] == Published.kind:
        return Published.from_state(state)
    return Background.from_state(state)


class Subtraction:
    """One pass over a clip. Afterwards `scene` is the model of its last window."""

    def __init__(
        self,
        clip: Clip,
        options: SolverOptions,
        saved: Scene | None = None,
        window: int = WINDOW,
        progress: Progress = no_progress,
    ) -> None:
        self._clip, self._options, self._progress = clip, options, progress
        self._count = clip.counted()
        self._saved = saved and saved.with_field_of(options)
        _check(clip.frame_shape, self._count, saved, window)
        parts = 1 if saved else max(round(self._count / window), 1)
        edges = [self._count * part // parts for part in range(parts + 1)]
        self._windows = [range(start, stop) for start, stop in pairwise(edges)]
        self._shares: list[float] = []
        self._facts: list[dict[str, Any]] = []
        self.scene: Scene

    def run(
        self, finish: Callable[[str, Array, Split], Result], wanted: Wanted
    ) -> Iterator[Result]:
        """`finish(name, frame, split)` is called on the threads, and its results come in order."""
        frames = self._clip.read(range(self._count))
        rows, cols, _ = self._clip.frame_shape
        length = min(max(_PIXELS_PER_RUN // (rows * cols), 2), _LONGEST_RUN)
        for window, scene in zip(self._windows, self._scenes(), strict=True):
            self.scene = scene
            release_freed_memory()
            runs = (
                list(islice(frames, run.stop - run.start)) for run in blocks(len(window), length)
            )
            for run in stream_map(partial(_split_run, self.scene, wanted, finish), runs):
                for share, result in run:
                    self._shares.append(share)
                    yield result
                self._progress("subtracting", len(self._shares), self._count)
            fit = self.scene.summary()
            facts = {name: fit[name] for name in ("rank", "K_final", "lambda", "converged")}
            self._facts.append({"start": window.start, "stop": window.stop, **facts})

    def summary(self) -> dict[str, Any]:
        """Once `run` has ended. The fit that it describes in full is the last window's."""
        return self.scene.summary() | {
            "frames": self._count,
            "foreground_share": self._shares,
            "windows": self._facts,
            "warnings": list(self._warnings()),
        }

    def _scenes(self) -> Iterator[Scene]:
        if self._saved:
            yield self._saved
            return
        options = self._options
        most = max(_SAMPLED_FRAMES, 2 * (options.rank or 0))
        picks = [_spaced(window, most) for window in self._windows]
        if options.rank and options.rank >= min(map(len, picks)):
            raise InputError(
                f"rank {options.rank} is too high for {min(map(len, picks))} frames; "
                "it must be below their number"
            )
        scout = (pixels for _, pixels in self._clip.read(chain.from_iterable(picks)))
        fit = fit_published if as_published(options) else partial(fit_background, memory=Memory())
        for number, indices in enumerate(picks):
            self._progress("fitting", number, len(picks))
            release_freed_memory()
            yield fit(Sample.gather(scout, len(indices), self._clip.frame_shape), options)

    def _warnings(self) -> Iterator[str]:
        if self._count < _SHORT_CLIP and not self._saved:
            yield f"{self._count} frames are few to tell the background from what moves"
        if np.median(self._shares) > 0.6:
            cause = "is the model of this view?" if self._saved else "does the camera move?"
            yield f"most of the picture is foreground in most frames: {cause}"


def _split_run(
    scene: Scene, wanted: Wanted, finish: Callable[[str, Array, Split], Result], run: list[Frame]
) -> list[tuple[float, Result]]:
    splits = scene.split([pixels for _, pixels in run], wanted)
    return [
        (round(np.count_nonzero(split.mask) / split.mask.size, 6), finish(name, pixels, split))
        for (name, pixels), split in zip(run, splits, strict=True)
    ]


def _spaced(window: range, most: int) -> list[int]:
    """Frames from all over the window, unevenly, so that nothing periodic is caught in one pose."""
    return [window[place] for place in probes(len(window), most)]


def _check(shape: tuple[int, int, int], count: int, saved: Scene | None, window: int) -> None:
    if saved and saved.levels.frame_shape != shape:
        raise InputError(
            f"the model is for frames of {_in_words(saved.levels.frame_shape)}, and these are "
            f"{_in_words(shape)}; fit a new one"
        )
    if count < (1 if saved else 2):
        raise InputError(
            f"{'a single frame' if count else 'no frame'} cannot show what moves; "
            "give at least 2 frames, or a saved model"
        )
    if min(shape[:2]) < SMALLEST_SIDE:
        raise InputError(
            f"frames of {_in_words(shape)} are too small: each side needs {SMALLEST_SIDE} pixels; "
            "a stack must be frames x rows x cols"
        )
    if window < _SHORT_CLIP:
        raise InputError(f"a window needs at least {_SHORT_CLIP} frames, not {window}")


def _in_words(shape: tuple[int, int, int]) -> str:
    return f"{shape[1]} x {shape[0]} in {'colour' if shape[2] > 1 else 'grey'}"
