"""Surveying a clip, and fitting a model to each of its windows."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from moepcli.arrays import Array, Floats
from moepcli.errors import InputError
from moepcli.options import SolverOptions
from moepcli.runtime.heap import release_freed_memory
from moepcli.runtime.progress import Progress
from moepcli.runtime.threads import thread_count
from moepcli.tasks.methods import as_published
from moepcli.tasks.video import checks
from moepcli.tasks.video.budget import Budget
from moepcli.tasks.video.clip import Clip, ClipOptions, read_batches
from moepcli.tasks.video.em.fit import fit_background
from moepcli.tasks.video.image.levels import Levels
from moepcli.tasks.video.image.mosaic import Layout
from moepcli.tasks.video.image.registration import Pose, shrunk_pose
from moepcli.tasks.video.init.backgrounds import empty_scenes, first_backgrounds, is_same_light
from moepcli.tasks.video.init.empty_scene import Hints
from moepcli.tasks.video.init.furniture import settle
from moepcli.tasks.video.model import ClipModel
from moepcli.tasks.video.published import fit_published
from moepcli.tasks.video.sample import FrameSample
from moepcli.tasks.video.settings import SETTINGS
from moepcli.tasks.video.survey.census import Census
from moepcli.tasks.video.survey.glance import Glance
from moepcli.tasks.video.survey.glitches import screened
from moepcli.tasks.video.survey.windows import Schedule, View, Window, spaced


@dataclass(frozen=True)
class Overview:
    """A view from end to end. A file, unlike a camera, can show a window what only another sees."""

    levels: Levels
    empty_scenes: list[Floats]


class ClipFitter:
    """Surveys the frames `numbers` at once, and fits each window when it is asked to.

    `is_screened` says whether the schedule's glitches are from a look at every frame.
    """

    def __init__(
        self,
        clip: Clip,
        numbers: range,
        options: SolverOptions,
        given: ClipOptions,
        progress: Progress,
    ) -> None:
        self._clip, self._options, self._given = clip, options, given
        self._sampled = min(max(SETTINGS.sampled_frames, 2 * (options.rank or 0)), len(numbers))
        if options.rank and options.rank >= (most := min(len(numbers), given.window)):
            raise InputError(
                f"rank {options.rank} is too high for {most} frames; it must be below their number"
            )
        self.budget = self._budget(moves=False)
        self.warnings: dict[str, None] = {}
        self._census = Census.uneventful(numbers)
        self.schedule = self._schedule()
        progress("fitting", 0, len(self.schedule.windows))
        glance, self._first_sample = self._glance()
        self.usual = glance.usual
        camera = "fixed" if as_published(options) else given.camera
        if camera == "auto" and not glance.camera_may_move:
            camera = "fixed"
        self.is_screened = camera != "fixed" or glance.is_eventful
        if self.is_screened:
            self._take_census(camera, progress)

    @property
    def camera_moves(self) -> bool:
        return bool(self._census.placed)

    def models(self, windows: Sequence[Window]) -> Iterator[ClipModel]:
        overviews = self._overviews(windows)
        batches = read_batches(self._clip, [window.sampled for window in windows])
        for window in windows:
            release_freed_memory()
            overview = overviews.get(window.view)
            sample, self._first_sample = self._first_sample, None
            if sample is None or sample.numbers != window.sampled:
                sample = None  # its memory is needed
                levels = overview.levels if overview else None
                sample = self._sample(next(batches), window.sampled, window.view, levels)
            model = self._fit(sample, window, _hints(window.view, overviews))
            del sample
            yield model

    def pose_of(self, number: int, view: View) -> Pose | None:
        """Where the survey found a frame on a view's mosaic, at the modelled size."""
        placed = self._census.placed.get(number)
        if placed is None or view.canvas is None or placed.chain != view.canvas.chain:
            return None
        return shrunk_pose(view.canvas.pose_of(placed), self.budget.factor)

    def _budget(self, moves: bool) -> Budget:
        shape, memory = self._clip.frame_shape, self._given.memory
        return Budget.plan(shape, self._sampled, memory, thread_count(), moves)

    def _schedule(self) -> Schedule:
        size = self._clip.frame_shape[:2]
        return Schedule.plan(self._census, size, self._given.window, self._sampled)

    def _glance(self) -> tuple[Glance, FrameSample | None]:
        """Look at every window's sample, and keep the one that an uneventful clip needs first."""
        windows, glance = (
            self.schedule.windows,
            Glance(len(self._census.numbers), self.budget.factor, self._given.region),
        )
        view = windows[0].view
        kept = windows[0].sampled if len(windows) == 1 else _overview_frames(view)
        numbers = sorted({*kept, *(number for window in windows for number in window.sampled)})

        def frames() -> Iterator[Array]:
            for number, (_, pixels) in zip(numbers, self._clip.read(numbers), strict=True):
                glance.add(number, pixels)
                if number in kept:
                    yield pixels

        return glance, self._sample(frames(), kept, view, None)

    def _take_census(self, camera: str, progress: Progress) -> None:
        numbers, region = self._census.numbers, self._given.region
        self._first_sample = None
        frames = screened(self._clip.read(numbers), self.usual, region)
        self._census = Census.take(frames, numbers, camera, self.budget.factor, region, progress)
        self.budget = self._budget(self.camera_moves)
        self.schedule = self._schedule()
        if self.camera_moves and self.schedule.windows[0].view.canvas is None:
            self._census = Census.uneventful(numbers)
            self.warnings[checks.NOTHING_REGISTERED] = None

    def _overviews(self, windows: Sequence[Window]) -> dict[View, Overview]:
        """Of the views that have several windows, or share their site with another scene."""
        counts = Counter(window.view for window in self.schedule.windows)
        sites = Counter(view.site for view in counts if view.canvas is None)
        needed = {window.view.site for window in windows}
        views = [v for v in counts if v.site in needed and (counts[v] > 1 or sites[v.site] > 1)]
        batches = read_batches(self._clip, [_overview_frames(view) for view in views])
        has_start = self._given.empty is None and not as_published(self._options)
        overviews = {}
        for view in views:
            sample, self._first_sample = self._first_sample, None
            sample = sample or self._sample(next(batches), _overview_frames(view), view, None)
            scenes = empty_scenes(sample.planes, sample.missing) if has_start else []
            overviews[view] = Overview(sample.levels, scenes)
        return overviews

    def _sample(
        self, frames: Iterator[Array], numbers: list[int], view: View, levels: Levels | None
    ) -> FrameSample:
        factor, layout = self.budget.factor, None
        if view.canvas is not None:
            poses = [self.pose_of(number, view) for number in numbers]
            rows, cols = (length // factor for length in view.canvas.size)
            layout = Layout([pose for pose in poses if pose is not None], (rows, cols))
        shape, region = self._clip.frame_shape, self._given.region
        return FrameSample.gather(frames, numbers, shape, factor, region, levels, layout)

    def _fit(self, sample: FrameSample, window: Window, hints: Hints) -> ClipModel:
        options, empty = self._options, self._given.empty
        if options.rank:  # a short scene may have too few frames for it
            options = replace(options, rank=min(options.rank, len(sample.planes) - 1))
        if as_published(options):
            return fit_published(sample, options)
        if empty is not None:
            hints = self._hints_from(empty, sample)
        start = first_backgrounds(sample.planes, sample.missing, hints)
        resting_from = window.frames[-1] + 1 - SETTINGS.rest_share * self._given.window
        if empty is None and resting_from >= window.frames[0]:
            last = sum(number >= resting_from for number in sample.numbers)
            settle(sample.planes, start.backgrounds, start.calm, max(last, 2))
        return fit_background(sample, start, options)

    def _hints_from(self, empty: Array, sample: FrameSample) -> Hints:
        planes = sample.laid_out(empty)
        if planes is None:
            self.warnings[checks.UNREGISTERED_EMPTY] = None
            return Hints()
        if not is_same_light(planes, sample.planes):
            self.warnings[checks.UNLIKE_EMPTY] = None
        return Hints([planes], is_certain=True)


def _overview_frames(view: View) -> list[int]:
    return spaced(view.helpers, SETTINGS.sampled_frames)


def _hints(view: View, overviews: dict[View, Overview]) -> Hints:
    """The view's own empty scenes, and those of its site in the nearest other modes."""
    if view not in overviews:
        return Hints()
    others = [v for v in overviews if v is not view and v.site == view.site]
    others = [v for v in others if v.canvas is None and view.canvas is None]
    others.sort(key=lambda other: np.abs(other.frames - view.frames[0]).min())
    in_other_modes = [scene for other in others[:2] for scene in overviews[other].empty_scenes[:1]]
    return Hints(overviews[view].empty_scenes, in_other_modes=in_other_modes)
