"""A labelled clip, and the F-measure of `bgsub` on it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from moepcli.arrays import Array
from moepcli.io.frames import open_frames
from moepcli.io.pictures.reader import read_picture
from moepcli.options import SolverOptions
from moepcli.runtime.progress import no_progress
from moepcli.tasks.score.masks import score_masks
from moepcli.tasks.video.clip import ClipOptions, Frame
from moepcli.tasks.video.fitting import ClipFitter
from moepcli.tasks.video.model import Wanted
from moepcli.tasks.video.pipeline import Subtraction
from moepcli.tasks.video.survey.glitches import Glitch
from moepcli.tasks.video.survey.windows import Window

MOST_SCORED = 16
MOVING, UNSCORED = 255, 170  # CDnet's labels
ONLY_MASKS = Wanted(background=False, components=False)
DEFAULT = SolverOptions(method="pmoep-mrf")


@dataclass(frozen=True)
class Case:
    """`frame(n)` makes frame n when it is needed. `truth` has the labels of some frames."""

    count: int
    frame: Callable[[int], Array]
    truth: dict[int, Array]

    @classmethod
    def load(cls, folder: Path) -> Self:
        (source,) = folder.glob("input*")
        frames = decode(source)
        truth = {int(path.stem): read_picture(path).pixels for path in (folder / "truth").iterdir()}
        return cls(len(frames), frames.__getitem__, truth)

    @property
    def frame_shape(self) -> tuple[int, int, int]:
        rows, cols, channels = self.frame(0).shape
        return rows, cols, channels

    def counted(self) -> int:
        return self.count

    def read(self, indices: Iterable[int]) -> Iterator[Frame]:
        return ((str(index), self.frame(index)) for index in indices)

    def only(self, numbers: Sequence[int]) -> Self:
        """These frames in this order, numbered anew."""
        truth = {new: self.truth[old] for new, old in enumerate(numbers) if old in self.truth}
        return replace(
            self, count=len(numbers), frame=lambda n: self.frame(numbers[n]), truth=truth
        )

    def changed(self, change: Callable[[Array, int], Array]) -> Self:
        """Each frame through `change(frame, number)`, and back to 8 bits."""
        return replace(self, frame=lambda n: eight_bits(change(self.frame(n), n)))

    def relabelled(self, change: Callable[[Array, int], Array]) -> Self:
        return replace(self, truth={n: change(labels, n) for n, labels in self.truth.items()})

    def thinned(self, first: int = 0) -> Self:
        """With the labels of only a few frames, from `first` on."""
        labelled = sorted(number for number in self.truth if number >= first)
        places = np.linspace(0, len(labelled) - 1, min(MOST_SCORED, len(labelled))).astype(int)
        return replace(self, truth={labelled[p]: self.truth[labelled[p]] for p in places})


def eight_bits(values: Array) -> Array:
    return values if values.dtype == np.uint8 else np.rint(values).clip(0, 255).astype(np.uint8)


def decode(source: Path) -> Array:
    with open_frames(source) as frames:
        return np.stack([pixels for _, pixels in frames.read(range(frames.counted()))])


def f_measure(pairs: Iterable[tuple[Array, Array]]) -> float:
    return float(
        score_masks((mask[..., None] * np.uint8(255), truth) for mask, truth in pairs).f_measure
    )


def full_score(case: Case) -> float:
    masks = Subtraction(case, DEFAULT).run(
        lambda name, _, split: (int(name), split.mask), ONLY_MASKS
    )
    return f_measure((mask, case.truth[number]) for number, mask in masks if number in case.truth)


def quick_score(case: Case, options: SolverOptions = DEFAULT) -> float:
    """Fit only the windows that have labels, and split each labelled frame with its neighbours."""
    fitter = ClipFitter(case, range(case.count), options, ClipOptions(), no_progress)
    labelled: dict[Window, list[tuple[int, range]]] = {}
    for stretch, window in fitter.schedule.stretches:
        for number in (n for n in case.truth if n in stretch):
            run = range(max(number - 1, stretch.start), min(number + 2, stretch.stop))
            labelled.setdefault(window, []).append((number, run))
    pairs = []
    for window, model in zip(labelled, fitter.models(list(labelled)), strict=True):
        for number, run in labelled[window]:
            poses = [fitter.pose_of(near, window.view) for near in run]
            mask = model.split([*map(case.frame, run)], ONLY_MASKS, poses)[run.index(number)].mask
            is_shown = not Glitch(fitter.schedule.glitches[number]).hides_scene
            pairs.append((mask & is_shown, case.truth[number]))
    return f_measure(pairs)
