"""Accuracy, stability and an ablation of `bgsub` on labelled clips, as Markdown tables.

    python -m benchmarks.video CLIPS [accuracy] [stability] [ablation] [--only NAME,...]

Each folder in CLIPS holds `input/` or `input.mp4`, and `truth/N.png` for each labelled frame N,
with CDnet's labels. `accuracy` scores every labelled frame. To save time the other two score up to
16, each with its neighbours for the field, and fit only the windows that hold them.
"""

import argparse
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from unittest import mock

import numpy as np

from moepcli.arrays import Array
from moepcli.io.frames import open_frames
from moepcli.io.pictures.reader import read_picture
from moepcli.options import SolverOptions
from moepcli.runtime.threads import using_threads
from moepcli.tasks.score.masks import score_masks
from moepcli.tasks.video.api import Stack
from moepcli.tasks.video.em import fit
from moepcli.tasks.video.filters import enlarge
from moepcli.tasks.video.pipeline import ClipOptions, Frame, Subtraction
from moepcli.tasks.video.scene.model import Wanted

MOST_SCORED = 16
ONLY_MASKS = Wanted(background=False, components=False)
DEFAULT = SolverOptions(method="pmoep-mrf")


@dataclass(frozen=True)
class Case:
    """Frames in memory, of which those from `first` on are used, each through `change`."""

    frames: Array
    truth: dict[int, Array]
    change: Callable[[Array], Array] = np.asarray
    first: int = 0

    @property
    def frame_shape(self) -> tuple[int, int, int]:
        rows, cols, channels = self.change(self.frames[0]).shape
        return rows, cols, channels

    def counted(self) -> int:
        return len(self.frames)

    def read(self, indices: Iterable[int]) -> Iterator[Frame]:
        return ((str(index), self.change(self.frames[index])) for index in indices)


def decode(source: Path) -> Array:
    with open_frames(source) as frames:
        return np.stack([pixels for _, pixels in frames.read(range(frames.counted()))])


def load(folder: Path) -> Case:
    (source,) = folder.glob("input*")
    truth = {int(path.stem): read_picture(path).pixels for path in (folder / "truth").iterdir()}
    return Case(decode(source), truth)


def f_measure(pairs: Iterable[tuple[Array, Array]]) -> float:
    return float(
        score_masks((mask[..., None] * np.uint8(255), truth) for mask, truth in pairs).f_measure
    )


def full_score(case: Case) -> float:
    subtraction = Subtraction(Stack(case.frames), DEFAULT)
    masks = subtraction.run(lambda name, _, split: (int(name), split.mask), ONLY_MASKS)
    return f_measure((mask, case.truth[number]) for number, mask in masks if number in case.truth)


def quick_score(case: Case, options: SolverOptions = DEFAULT) -> float:
    """On frames after the first tenth, so that every variant of a clip is scored on the same."""
    labelled = sorted(number for number in case.truth if number >= len(case.frames) // 10)
    scored = np.unique(
        np.take(labelled, np.linspace(0, len(labelled) - 1, MOST_SCORED).astype(int))
    )
    subtraction = Subtraction(case, options, given=ClipOptions(span=(case.first, None)))
    subtraction.windows = [w for w in subtraction.windows if any(int(n) in w for n in scored)]
    pairs = []
    for window, scene in zip(subtraction.windows, subtraction.scenes(), strict=True):
        for number in (int(n) for n in scored if int(n) in window):
            run = [near for near in range(number - 1, number + 2) if near in window]
            splits = scene.split([pixels for _, pixels in case.read(run)], ONLY_MASKS)
            pairs.append((splits[run.index(number)].mask, case.truth[number]))
    return f_measure(pairs)


def reencoded(case: Case) -> Case:
    """Through H.264 at the encoder's usual quality."""
    import av

    _, rows, cols, channels = case.frames.shape
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "clip.mp4")
        with av.open(str(path), "w") as file:
            stream = file.add_stream("libx264", 25, {"crf": "23", "preset": "veryfast"})
            stream.width, stream.height, stream.pix_fmt = cols, rows, "yuv420p"
            for frame in case.frames:
                picture = frame.repeat(3 // channels, 2)
                file.mux(stream.encode(av.VideoFrame.from_ndarray(picture, "rgb24")))
            file.mux(stream.encode())
        return replace(case, frames=decode(path)[..., :channels])


def doubled(case: Case) -> Case:
    def double(frame: Array) -> Array:
        planes = np.moveaxis(frame, 2, 0).astype(np.float32)
        large = enlarge(planes, 2, (2 * frame.shape[0], 2 * frame.shape[1]))
        return np.moveaxis(np.rint(large).astype(np.uint8), 0, 2)

    truth = {number: labels.repeat(2, 0).repeat(2, 1) for number, labels in case.truth.items()}
    return replace(case, change=double, truth=truth)


def stability(case: Case, usual: float) -> dict[str, float]:
    variants = {
        "re-encoded": reencoded(case),
        "half contrast": replace(case, change=lambda frame: frame // 2 + 64),
        "double size": doubled(case),
        "first tenth dropped": replace(case, first=len(case.frames) // 10),
    }
    return {name: quick_score(variant) - usual for name, variant in variants.items()}


def ablation(case: Case) -> dict[str, float]:
    """The fixed mixture is where EM starts, with the same width of foreground for every clip."""
    learn = fit.update_noise  # type: ignore[attr-defined]
    with ExitStack() as patches:
        for name, stand_in in {
            "first_contrast": lambda *_: 100.0**2,
            "update_noise": lambda noise, *rest: (noise, *learn(noise, *rest)[1:]),
        }.items():
            patches.enter_context(mock.patch.object(fit, name, stand_in))
        fixed = quick_score(case)
    return {"fixed mixture": fixed, "no field": quick_score(case, SolverOptions(method="pmoep"))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clips", type=Path)
    parser.add_argument("parts", nargs="*", default=["accuracy", "stability", "ablation"])
    parser.add_argument("--only", type=lambda names: names.split(","))
    arguments = parser.parse_args()
    rows: list[list[float]] = []
    for folder in sorted(arguments.clips.iterdir()):
        if not (folder / "truth").is_dir() or folder.name not in (arguments.only or [folder.name]):
            continue
        case = load(folder)
        row = {"F": full_score(case)} if "accuracy" in arguments.parts else {}
        if {"stability", "ablation"} & set(arguments.parts):
            row["F, 16 frames"] = usual = quick_score(case)
            row |= stability(case, usual) if "stability" in arguments.parts else {}
            row |= ablation(case) if "ablation" in arguments.parts else {}
        if not rows:
            print("| clip |", " | ".join(row), "|\n" + "|---" * (len(row) + 1) + "|")
        rows.append(list(row.values()))
        print(f"| {folder.name} |", " | ".join(f"{x:.3f}" for x in rows[-1]), "|", flush=True)
    print("| mean |", " | ".join(f"{x:.3f}" for x in np.mean(rows, 0)), "|")


if __name__ == "__main__":
    with using_threads(None):
        main()
