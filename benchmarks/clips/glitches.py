"""What goes wrong in recordings, each at a random place in a labelled clip.

Frames that a glitch replaces lose their labels, so only what it costs the others is measured.
"""

import zlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.random import Generator, default_rng

from benchmarks.clips.case import Case
from benchmarks.clips.shifts import through_jpeg
from moepcli.arrays import Array


def _replaced(case: Case, numbers: set[int], stand_in: Callable[[Array, int], Array]) -> Case:
    changed = case.changed(lambda frame, n: stand_in(frame, n) if n in numbers else frame)
    return replace(changed, truth={n: t for n, t in case.truth.items() if n not in numbers})


def _stretch(case: Case, rng: Generator) -> set[int]:
    """About a second, or a tenth of a long clip, and now and then at the very start."""
    length = max(int(rng.uniform(0.03, 0.15) * case.count), 3)
    start = max(int(rng.uniform(-0.2, 1) * (case.count - length)), 0)
    return set(range(start, start + length))


def _switched(case: Case, rng: Generator, change: Callable[[Array], Array]) -> Case:
    start = rng.uniform(0.25, 0.75) * case.count
    return case.changed(lambda frame, n: change(frame) if n >= start else frame)


def blank(case: Case, rng: Generator) -> Case:
    colour = rng.choice([(0, 0, 0), (128, 128, 128), (0, 0, 255), (255, 255, 255)])
    flat = np.broadcast_to(colour[-case.frame_shape[2] :], case.frame_shape)
    return _replaced(case, _stretch(case, rng), lambda *_: flat)


def frozen(case: Case, rng: Generator) -> Case:
    numbers = _stretch(case, rng)
    return _replaced(case, numbers, lambda *_: case.frame(min(numbers)))


def corrupt(case: Case, rng: Generator) -> Case:
    """A twentieth of the frames are noise, or grey from some row on, as a broken JPEG is."""

    def spoilt(frame: Array, n: int) -> Array:
        own = default_rng(n)
        if own.random() < 0.5:
            return own.integers(0, 256, frame.shape, np.uint8)
        lost = np.arange(len(frame)) > own.uniform(0.1, 0.8) * len(frame)
        return np.where(lost[:, None, None], np.uint8(128), frame)

    return _replaced(case, set(rng.choice(case.count, case.count // 20 + 1).tolist()), spoilt)


def night(case: Case, rng: Generator) -> Case | None:
    """Grey, with other weights for the colours and another curve, and noisier."""
    weights, gamma = rng.dirichlet((3, 3, 1)), rng.uniform(0.8, 1.4)

    def grey(frame: Array) -> Array:
        luma = 230 * (frame @ weights / 255) ** gamma
        return through_jpeg(luma.astype(np.uint8), 80).repeat(3, 2)

    return _switched(case, rng, grey) if case.frame_shape[2] > 1 else None


def white_balance(case: Case, rng: Generator) -> Case | None:
    gains = np.exp(rng.uniform(0.08, 0.25) * rng.choice([-1, 1]) * np.array([1, 0, -1]))
    return _switched(case, rng, lambda frame: frame * gains) if case.frame_shape[2] > 1 else None


def cut(case: Case, rng: Generator) -> Case:
    """Another view is cut in: some of the clip upside down."""
    start, length = (int(rng.uniform(*share) * case.count) for share in ((0.2, 1), (0.2, 0.5)))

    def frame(n: int) -> Array:
        if start <= n < start + length:
            return np.ascontiguousarray(case.frame(n - start)[::-1, ::-1])
        return case.frame(n if n < start else n - length)

    truth = {n + length * (n >= start): labels for n, labels in case.truth.items()}
    return Case(case.count + length, frame, truth)


GLITCHES: dict[str, Callable[[Case, Generator], Case | None]] = {
    glitch.__name__: glitch for glitch in (blank, frozen, corrupt, night, white_balance, cut)
}


def glitched(case: Case, clip: str, glitch: str, seed: int) -> tuple[Case, Case] | None:
    """The clip with a glitch, and without it but with the same labels. None if none are left."""
    rng = default_rng([seed, zlib.crc32(f"{clip} {glitch}".encode())])
    changed = GLITCHES[glitch](case, rng)
    if changed is None or not any((labels > 200).any() for labels in changed.truth.values()):
        return None
    if changed.count > case.count:
        return changed, case
    return changed, replace(case, truth=changed.truth)
