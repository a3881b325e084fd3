"""Background subtraction from top to bottom, for a clip of any length.

1. Survey the clip for glitches, cuts and a moving camera, and divide it into windows.
2. For each window: sample it, start from its empty scene, and fit PMoEP-MRF.
3. Stream the window's frames through that model.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from moepcli import storage
from moepcli.arrays import Array
from moepcli.errors import InputError
from moepcli.options import SolverOptions
from moepcli.runtime.heap import release_freed_memory
from moepcli.runtime.progress import Progress, no_progress
from moepcli.runtime.threads import blocks, stream_map, thread_count
from moepcli.tasks.methods import as_published
from moepcli.tasks.video import checks
from moepcli.tasks.video.budget import Budget
from moepcli.tasks.video.clip import Clip, ClipOptions, check_frames
from moepcli.tasks.video.em.background import Background
from moepcli.tasks.video.em.mosaic import MosaicBackground
from moepcli.tasks.video.fitting import ClipFitter
from moepcli.tasks.video.image.levels import Levels
from moepcli.tasks.video.image.registration import Pose, serial_opencv
from moepcli.tasks.video.legacy.shake import SteadiedBackground
from moepcli.tasks.video.legacy.version_1 import FirstBackground
from moepcli.tasks.video.model import ClipModel, Split, Wanted
from moepcli.tasks.video.published import Published, departures
from moepcli.tasks.video.survey.glitches import Glitch, Usual, screened
from moepcli.tasks.video.survey.thumbnail import Thumbnail
from moepcli.tasks.video.survey.windows import Window

Result = TypeVar("Result")
Finish = Callable[[str, Array, Split], Result]


def model_from_state(state: dict[str, Any]) -> ClipModel:
    if state.get("anchor"):
        return storage.from_state(SteadiedBackground, state | {"kind": SteadiedBackground.kind})
    for kind in (Background, MosaicBackground, Published, FirstBackground):
        if state["kind"] == kind.kind:
            return storage.from_state(kind, state)
    raise InputError(f"the model is of an unknown kind, {state['kind']!r}; fit a new one")


@dataclass(frozen=True)
class SurveyedFrame:
    """`pose` is where the survey found the frame on its window's mosaic."""

    name: str
    pixels: Array
    glitch: Glitch
    pose: Pose | None


class Subtraction:
    """One pass over the frames `numbers`. Afterwards `model` is that of the last window."""

    def __init__(
        self,
        clip: Clip,
        options: SolverOptions,
        saved: ClipModel | None = None,
        given: ClipOptions | None = None,
        progress: Progress = no_progress,
    ) -> None:
        given = given or ClipOptions()
        self._clip, self._options, self._given, self._progress = clip, options, given, progress
        self.numbers = given.numbers(clip.counted())
        check_frames(
            clip.frame_shape, len(self.numbers), saved.levels.frame_shape if saved else None
        )
        self._saved = saved and saved.with_field_of(options).within(given.region)
        self._shares: list[float] = []
        self._glitches: list[Glitch] = []
        self._facts: list[dict[str, Any]] = []
        self._fit_warnings: dict[str, None] = {}
        self._budget: Budget
        self.model: ClipModel

    def run(self, finish: Finish[Result], wanted: Wanted) -> Iterator[Result]:
        """`finish(name, frame, split)` is called on the threads, and its results come in order."""
        with serial_opencv():
            for stretch, scene, frames in self._applying() if self._saved else self._fitting():
                release_freed_memory()
                parts = blocks(len(stretch), self._budget.run)
                runs = (list(islice(frames, part.stop - part.start)) for part in parts)
                split_run = partial(_split_run, self.model, wanted, finish)
                for run in stream_map(split_run, runs, ahead=self._budget.workers):
                    for share, glitch, result in run:
                        self._shares.append(share)
                        self._glitches.append(glitch)
                        yield result
                    self._progress("subtracting", len(self._shares), len(self.numbers))
                self._record(stretch, scene)

    def summary(self) -> dict[str, Any]:
        """Once `run` has ended. The fit that it describes in full is the last window's."""
        summary = self.model.summary() | {
            "frames": len(self.numbers),
            "foreground_share": self._shares,
            "windows": self._facts,
            "glitches": self._glitch_spans(),
            "limited_by_memory": self._budget.is_limited,
            "warnings": list(self._warnings()),
        }
        if isinstance(self.model, Published):
            summary["departures"] = departures(self.model)
        return summary

    def _applying(self) -> Iterator[tuple[range, int, Iterator[SurveyedFrame]]]:
        assert self._saved
        self.model, memory = self._saved, self._given.memory
        moves = isinstance(self.model, MosaicBackground)
        self._budget = Budget.plan(self._clip.frame_shape, 0, memory, thread_count(), moves)
        scene = Thumbnail.of(self.model.typical[0, ..., None] / np.float64(self.model.levels.gain))
        # A background is smoother than any frame, so its coherence is no measure for them.
        frames = screened(
            self._clip.read(self.numbers), Usual(scene.contrast, 0), self.model.region
        )
        yield self.numbers, 0, (SurveyedFrame(f.name, f.pixels, f.glitch, None) for f in frames)

    def _fitting(self) -> Iterator[tuple[range, int, Iterator[SurveyedFrame]]]:
        """Each stretch of frames, with `model` set to its window's."""
        fitter = ClipFitter(self._clip, self.numbers, self._options, self._given, self._progress)
        self._budget, self._fit_warnings = fitter.budget, fitter.warnings
        stretches, windows = fitter.schedule.stretches, fitter.schedule.windows
        models, frames = fitter.models(windows), self._surveyed(fitter)
        visits_left = Counter(window for _, window in stretches)
        held: dict[Window, ClipModel] = {}
        for stretch, window in stretches:
            if window not in held:
                self._progress("fitting", windows.index(window), len(windows))
                held[window] = next(models)
            visits_left[window] -= 1
            self.model = held[window] if visits_left[window] else held.pop(window)
            yield stretch, window.view.scene, frames

    def _surveyed(self, fitter: ClipFitter) -> Iterator[SurveyedFrame]:
        frames = self._clip.read(self.numbers)
        if not fitter.is_screened:
            for found in screened(frames, fitter.usual, self._given.region):
                yield SurveyedFrame(found.name, found.pixels, found.glitch, None)
            return
        pose = None
        for stretch, window in fitter.schedule.stretches:
            for number, frame in zip(stretch, frames, strict=False):
                glitch = Glitch(fitter.schedule.glitches[number - self.numbers.start])
                if glitch in (Glitch.NONE, Glitch.UNREGISTERED):  # the rest keep the last pose
                    pose = fitter.pose_of(number, window.view)
                yield SurveyedFrame(*frame, glitch, pose)

    def _record(self, stretch: range, scene: int) -> None:
        fit = self.model.summary()
        facts = {name: fit[name] for name in ("rank", "K_final", "lambda", "tau", "converged")}
        self._facts.append({"start": stretch.start, "stop": stretch.stop, "scene": scene, **facts})
        if not self._saved:
            warnings = checks.about_fit(self.model, self._shares[-len(stretch) :])
            self._fit_warnings |= dict.fromkeys(warnings)

    def _glitch_spans(self) -> dict[str, list[list[int]]]:
        found, first = np.array(self._glitches), self.numbers.start
        kinds = (glitch for glitch in Glitch if glitch)
        return {glitch.name.lower(): checks.spans_of(found == glitch, first) for glitch in kinds}

    def _warnings(self) -> Iterator[str]:
        options, given, budget, region = self._options, self._given, self._budget, self.model.region
        counted = 1.0 if region is None else max(float(region.mean()), 1e-9)
        shares = np.array(self._shares) / counted
        yield from checks.about_masks(shares, self.numbers.start, self.model, bool(self._saved))
        yield from checks.about_glitches(self._glitch_spans())
        yield from self._fit_warnings
        if given.memory and budget.needed > given.memory:
            yield f"frames of this size need about {budget.needed >> 20 or 1}M, more than --memory"
        if self._saved or as_published(options):
            idle = {"--empty": given.empty is not None, "--camera": given.camera == "moving"}
            for option in (option for option, is_given in idle.items() if is_given):
                yield f"{option} has no effect with --model, --paper or a comparator"
        if self._saved:
            return
        if budget.coarser:
            yield f"to keep within --memory, frames were modelled at 1/{budget.factor} size"
        if options.paper:
            yield "--paper fits the published model to a sample; see `departures` in the summary"
        if not as_published(options) and (options.starts > 1 or options.init != "svd"):
            yield "--starts and --init have no effect: the fit starts from the empty scene"


def _split_run(
    model: ClipModel, wanted: Wanted, finish: Finish[Result], run: list[SurveyedFrame]
) -> list[tuple[float, Glitch, Result]]:
    """A frame that does not show the scene is split as if all of it were missing."""
    shown = [
        np.full(f.pixels.shape, np.nan, Levels.dtype_for(f.pixels))
        if f.glitch.hides_scene
        else f.pixels
        for f in run
    ]
    results = []
    for frame, split in zip(run, model.split(shown, wanted, [f.pose for f in run]), strict=True):
        glitch = frame.glitch
        if glitch == Glitch.UNREGISTERED and split.is_registered:
            glitch = Glitch.NONE
        elif not (split.is_registered or glitch.hides_scene) and frame.pose is None:
            glitch = Glitch.UNREGISTERED
        share = round(int(np.count_nonzero(split.mask)) / split.mask.size, 6)
        results.append((share, glitch, finish(frame.name, frame.pixels, split)))
    return results
