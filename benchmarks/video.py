"""Accuracy, stability, an ablation and shifted regimes of `bgsub`, as Markdown tables.

    python -m benchmarks.video CLIPS [accuracy] [stability] [ablation] [shifts] [drawn]
                               [--only NAME,...] [--seed N]

Each folder in CLIPS holds `input/` or `input.mp4`, and `truth/N.png` for each labelled frame N,
with CDnet's labels. `accuracy` scores every labelled frame, and the rest up to 16. `stability`
includes glitches at random places, and `drawn` needs no clips.
Seed 0 is for development: keep the default for reporting, and do not tune to it.
"""

import argparse
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.clips.case import Case, decode, full_score, quick_score
from benchmarks.clips.drawn import drawn
from benchmarks.clips.glitches import GLITCHES, glitched
from benchmarks.clips.shifts import SHIFTS, shifted
from moepcli.arrays import Array
from moepcli.options import SolverOptions
from moepcli.runtime.threads import using_threads
from moepcli.tasks.video.em import fit
from moepcli.tasks.video.image.filters import enlarge

DRAWN_CLIPS = 30
Row = tuple[str, dict[str, float]]


def reencoded(case: Case) -> Case:
    """Through H.264 at the encoder's usual quality."""
    import av

    rows, cols, channels = case.frame_shape
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "clip.mp4")
        with av.open(str(path), "w") as file:
            stream = file.add_stream("libx264", 25, {"crf": "23", "preset": "veryfast"})
            stream.width, stream.height, stream.pix_fmt = cols, rows, "yuv420p"
            for _, frame in case.read(range(case.count)):
                picture = frame.repeat(3 // channels, 2)
                file.mux(stream.encode(av.VideoFrame.from_ndarray(picture, "rgb24")))
            file.mux(stream.encode())
        return replace(case, frame=decode(path)[..., :channels].__getitem__)


def doubled(case: Case) -> Case:
    def double(frame: Array, _: int) -> Array:
        planes = np.moveaxis(frame, 2, 0).astype(np.float32)
        return np.moveaxis(enlarge(planes, 2, (2 * frame.shape[0], 2 * frame.shape[1])), 0, 2)

    return case.changed(double).relabelled(lambda labels, _: labels.repeat(2, 0).repeat(2, 1))


def stability(case: Case, usual: float) -> dict[str, float]:
    variants = {
        "re-encoded": reencoded(case),
        "half contrast": case.changed(lambda frame, _: frame // 2 + 64),
        "double size": doubled(case),
        "first tenth dropped": case.only(range(case.count // 10, case.count)),
    }
    return {name: quick_score(variant) - usual for name, variant in variants.items()}


def glitch_costs(case: Case, clip: str, seed: int) -> dict[str, float]:
    changes = {}
    for glitch in GLITCHES:
        pair = glitched(case, clip, glitch, seed)
        changes[glitch] = quick_score(pair[0]) - quick_score(pair[1]) if pair else np.nan
    return changes


def ablation(case: Case) -> dict[str, float]:
    """The fixed mixture is where EM starts, with the same width of foreground for every clip."""
    learn = fit.update_noise  # type: ignore[attr-defined]
    with ExitStack() as patches:
        for name, stand_in in {
            "first_contrast": lambda *_: 100.0**2,
            "update_noise": lambda noise, *rest, **named: (
                noise,
                *learn(noise, *rest, **named)[1:],
            ),
        }.items():
            patches.enter_context(mock.patch.object(fit, name, stand_in))
        fixed = quick_score(case)
    return {"fixed mixture": fixed, "no field": quick_score(case, SolverOptions(method="pmoep"))}


def measure(folder: Path, parts: list[str], seed: int) -> Row:
    case = Case.load(folder)
    row = {"F": full_score(case)} if "accuracy" in parts else {}
    if {"stability", "ablation"} & set(parts):
        few = case.thinned(case.count // 10)  # so that every variant is scored on the same frames
        row["F, 16 frames"] = usual = quick_score(few)
        row |= stability(few, usual) if "stability" in parts else {}
        row |= glitch_costs(few, folder.name, seed) if "stability" in parts else {}
        row |= ablation(few) if "ablation" in parts else {}
    for shift in SHIFTS if "shifts" in parts else ():
        variant = shifted(case, folder.name, shift, seed)
        row[shift] = quick_score(variant) if variant else np.nan
    return folder.name, row


def drawn_rows(seed: int) -> Iterator[Row]:
    for number in range(seed * DRAWN_CLIPS, (seed + 1) * DRAWN_CLIPS):
        yield f"drawn {number}", {"F": quick_score(drawn(number))}


def print_table(rows: Iterable[Row]) -> None:
    table: list[list[float]] = []
    for name, row in rows:
        if not table:
            print("| clip |", " | ".join(row), "|\n" + "|---" * (len(row) + 1) + "|")
        table.append(list(row.values()))
        print(f"| {name} |", " | ".join(f"{x:.3f}" for x in table[-1]), "|", flush=True)
    print("| mean |", " | ".join(f"{x:.3f}" for x in np.nanmean(table, 0)), "|\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clips", type=Path)
    parser.add_argument("parts", nargs="*", default=["accuracy", "stability", "ablation"])
    parser.add_argument("--only", type=lambda names: names.split(","))
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    parts, seed, only = arguments.parts, arguments.seed, arguments.only
    if parts != ["drawn"]:
        folders = sorted(truth.parent for truth in arguments.clips.glob("*/truth"))
        print_table(measure(f, parts, seed) for f in folders if not only or f.name in only)
    if "drawn" in parts:
        print_table(drawn_rows(seed))


if __name__ == "__main__":
    with using_threads(None):
        main()
