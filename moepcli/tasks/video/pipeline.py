"""Background subtraction from top to bottom, for a clip of any length.

1. Sample the clip from end to end, for its range of values and its empty scene.
2. For each window of frames: sample it, start from its empty scene, and fit PMoEP-MRF.
3. Stream the window's frames through that model.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice, pairwise
from typing import Any, Protocol, TypeVar

import numpy as np

from moepcli import storage
from moepcli.arrays import Array, Floats, Mask
from moepcli.errors import InputError
from moepcli.options import SolverOptions
from moepcli.runtime.heap import release_freed_memory
from moepcli.runtime.progress import Progress, no_progress
from moepcli.runtime.threads import blocks, stream_map, thread_count
from moepcli.tasks.methods import as_published
from moepcli.tasks.video import checks
from moepcli.tasks.video.budget import Budget
from moepcli.tasks.video.em.background import Background
from moepcli.tasks.video.em.fit import fit_background
from moepcli.tasks.video.image.filters import median_in_time, probes
from moepcli.tasks.video.image.levels import SMALLEST_SIDE
from moepcli.tasks.video.init.backgrounds import empty_scenes, first_backgrounds, is_same_light
from moepcli.tasks.video.init.furniture import settle
from moepcli.tasks.video.legacy.version_1 import FirstBackground
from moepcli.tasks.video.model import ClipModel, Split, Wanted
from moepcli.tasks.video.published import Published, departures, fit_published
from moepcli.tasks.video.sample import FrameSample, Gauge
from moepcli.tasks.video.settings import SETTINGS

Result = TypeVar("Result")
Frame = tuple[str, Array]

WINDOW = 1000


class Clip(Protocol):
    """Named frames of rows x cols x channels, which two readers may go through at once."""

    frame_shape: tuple[int, int, int]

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


def model_from_state(state: dict[str, Any]) -> ClipModel:
    for kind in (Background, Published, FirstBackground):
        if state["kind"] == kind.kind:
            return storage.from_state(kind, state)
    raise InputError(f"the model is of an unknown kind, {state['kind']!r}; fit a new one")


class Subtraction:
    """One pass over the frames `numbers`. Afterwards `model` is the model of the last window."""

    def __init__(
        self,
        clip: Clip,
        options: SolverOptions,
        saved: ClipModel | None = None,
        given: ClipOptions = ClipOptions(),
        progress: Progress = no_progress,
    ) -> None:
        self._clip, self._options, self._given, self._progress = clip, options, given, progress
        self.numbers = _span(given.span, clip.counted())
        _check(clip.frame_shape, len(self.numbers), saved, given.window)
        self._saved = saved and saved.with_field_of(options).within(given.region)
        parts = 1 if saved else max(round(len(self.numbers) / given.window), 1)
        edges = [len(self.numbers) * part // parts for part in range(parts + 1)]
        self.windows = [self.numbers[start:stop] for start, stop in pairwise(edges)]
        self._sampled = min(
            max(SETTINGS.sampled_frames, 2 * (options.rank or 0)), len(self.numbers)
        )
        sampled = 0 if saved else self._sampled
        self._budget = Budget.plan(clip.frame_shape, sampled, given.memory, thread_count())
        self._shares: list[float] = []
        self._facts: list[dict[str, Any]] = []
        self._fit_warnings: dict[str, None] = {}
        self.model: ClipModel

    def run(
        self, finish: Callable[[str, Array, Split], Result], wanted: Wanted
    ) -> Iterator[Result]:
        """`finish(name, frame, split)` is called on the threads, and its results come in order."""
        frames = self._clip.read(self.numbers)
        for window, model in zip(self.windows, self.models(), strict=True):
            self.model = model
            release_freed_memory()
            parts = blocks(len(window), self._budget.run)
            runs = (list(islice(frames, part.stop - part.start)) for part in parts)
            split_run = partial(_split_run, model, wanted, finish)
            for run in stream_map(split_run, runs, ahead=self._budget.workers):
                for share, result in run:
                    self._shares.append(share)
                    yield result
                self._progress("subtracting", len(self._shares), len(self.numbers))
            fit = model.summary()
            facts = {name: fit[name] for name in ("rank", "K_final", "lambda", "tau", "converged")}
            self._facts.append({"start": window.start, "stop": window.stop, **facts})
            if not self._saved:
                self._fit_warnings |= dict.fromkeys(
                    checks.about_fit(model, self._shares[-len(window) :])
                )

    def models(self) -> Iterator[ClipModel]:
        """Each window's model, fitted when it is asked for."""
        if self._saved:
            yield self._saved
            return
        options, empty = self._options, self._given.empty
        picks = [_spaced(window, self._sampled) for window in self.windows]
        _check_rank(options.rank, min(map(len, picks)))
        self._progress("fitting", 0, len(picks))
        gauge, known = self._overview() if self.windows[0] != self.numbers else (None, [])
        scout = self._pixels(chain.from_iterable(picks))
        for number, (window, numbers) in enumerate(zip(self.windows, picks, strict=True)):
            self._progress("fitting", number, len(picks))
            release_freed_memory()
            yield self._fit(self._sample(scout, numbers, gauge), window, known, empty)

    def summary(self) -> dict[str, Any]:
        """Once `run` has ended. The fit that it describes in full is the last window's."""
        summary = self.model.summary() | {
            "frames": len(self.numbers),
            "foreground_share": self._shares,
            "windows": self._facts,
            "warnings": list(self._warnings()),
        }
        if isinstance(self.model, Published):
            summary["departures"] = departures(self.model)
        return summary

    def _overview(self) -> tuple[Gauge, list[Floats]]:
        """A file, unlike a camera, can show a window what only another window sees."""
        numbers = _spaced(self.numbers, SETTINGS.sampled_frames)
        sample = self._sample(self._pixels(numbers), numbers, None)
        is_needed = self._given.empty is None and not as_published(self._options)
        return sample.gauge, empty_scenes(sample.planes) if is_needed else []

    def _fit(
        self, sample: FrameSample, window: range, known: list[Floats], empty: Array | None
    ) -> ClipModel:
        if as_published(self._options):
            return fit_published(sample, self._options)
        if empty is not None:
            known = [self._empty_planes(empty, sample)]
            if not is_same_light(known[0], sample.planes):
                self._fit_warnings[checks.UNLIKE_EMPTY] = None
        start = first_backgrounds(sample.planes, known, certain=empty is not None)
        resting_from = window.stop - SETTINGS.rest_share * self._given.window
        if empty is None and resting_from >= window.start:
            last = sum(number >= resting_from for number in sample.numbers)
            settle(sample.planes, start.backgrounds, start.calm, max(last, 2))
        return fit_background(sample, start, self._options)

    def _empty_planes(self, empty: Array, sample: FrameSample) -> Floats:
        """Where the picture shows nothing, as beside a shaken view, the clip's median stands in."""
        given = self._sample(iter([empty]), [0], sample.gauge)
        if not given.missing.any():
            return np.asarray(given.planes[0])
        return np.where(given.missing[0], median_in_time(sample.planes), given.planes[0])

    def _pixels(self, numbers: Iterable[int]) -> Iterator[Array]:
        return (pixels for _, pixels in self._clip.read(numbers))

    def _sample(
        self, frames: Iterator[Array], numbers: list[int], like: Gauge | None
    ) -> FrameSample:
        shape, region = self._clip.frame_shape, self._given.region
        steadied = not as_published(self._options)
        return FrameSample.gather(
            frames, numbers, shape, self._budget.factor, region, like, steadied
        )

    def _warnings(self) -> Iterator[str]:
        options, given, budget, region = self._options, self._given, self._budget, self.model.region
        counted = 1.0 if region is None else max(float(region.mean()), 1e-9)
        yield from checks.about_masks(
            [share / counted for share in self._shares], bool(self._saved)
        )
        yield from self._fit_warnings
        if given.memory and budget.needed > given.memory:
            yield f"frames of this size need about {budget.needed >> 20 or 1}M, more than --memory"
        if given.empty is not None and (self._saved or as_published(options)):
            yield "--empty has no effect with --model, --paper or a comparator"
        if self._saved:
            return
        if budget.coarser:
            yield f"to keep within --memory, frames were modelled at 1/{budget.factor} size"
        if options.paper:
            yield "--paper fits the published model to a sample; see `departures` in the summary"
        if not as_published(options) and (options.starts > 1 or options.init != "svd"):
            yield "--starts and --init have no effect: the fit starts from the empty scene"


def _split_run(
    model: ClipModel,
    wanted: Wanted,
    finish: Callable[[str, Array, Split], Result],
    run: list[Frame],
) -> list[tuple[float, Result]]:
    splits = model.split([pixels for _, pixels in run], wanted)
    return [
        (round(np.count_nonzero(split.mask) / split.mask.size, 6), finish(name, pixels, split))
        for (name, pixels), split in zip(run, splits, strict=True)
    ]


def _spaced(window: range, most: int) -> list[int]:
    """Frames from all over the window, unevenly, so that nothing periodic is caught in one pose."""
    return [window[place] for place in probes(len(window), most)]


def _span(span: tuple[int | None, int | None], count: int) -> range:
    numbers = range(count)[slice(*span)]
    if count and not numbers:
        asked = ":".join("" if end is None else str(end) for end in span)
        raise InputError(f"frames {asked} are none of the clip's {count}, which count from 0")
    return numbers


def _check_rank(rank: int | None, count: int) -> None:
    if rank and rank >= count:
        raise InputError(
            f"rank {rank} is too high for {count} frames; it must be below their number"
        )


def _check(shape: tuple[int, int, int], count: int, saved: ClipModel | None, window: int) -> None:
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
    if window < SETTINGS.few_frames:
        raise InputError(f"a window needs at least {SETTINGS.few_frames} frames, not {window}")


def _in_words(shape: tuple[int, int, int]) -> str:
    return f"{shape[1]} x {shape[0]} in {'colour' if shape[2] > 1 else 'grey'}"
