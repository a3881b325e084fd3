"""Restore cubes drawn at random, and list each that a tuned PCA, or doing nothing, nearly equals.

python -m benchmarks.stress [COUNT [FIRST_SEED]]
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np

from benchmarks import faults
from benchmarks.scenes import mixed_scene, mpsnr
from moepcli import denoise_hsi
from moepcli.arrays import Array, Floats
from moepcli.runtime.resources import usable_cores

LEAST_LEAD = 1.0
"""dB ahead of PCA at the rank that is best against the truth."""

_MOST_ENTRIES = 700_000
_RANKS = (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 16, 24)


@dataclass(frozen=True)
class Draw:
    """`stored` is the noisy cube times `gain`, plus `offset`, in the type of a file."""

    clean: Floats
    stored: Array
    gain: float
    offset: float
    story: str


@dataclass(frozen=True)
class Outcome:
    """MPSNR in dB."""

    seed: int
    story: str
    before: float
    pca: float
    after: float

    @property
    def failed(self) -> bool:
        return self.after < max(self.pca + LEAST_LEAD, self.before)


def draw(seed: int) -> Draw:
    rng = np.random.default_rng(seed)
    bands = round(faults.between(rng, 4, 400))
    side = min(faults.between(rng, 32, 160), np.sqrt(_MOST_ENTRIES / bands))
    aspect = faults.between(rng, 0.7, 1.4)
    clean = mixed_scene(round(side * aspect), round(side / aspect), bands, seed).astype(float)
    clean, names = clean.clip(0), [name for name in faults.CONTENTS if rng.random() < 0.2]
    for name in names:
        clean = faults.CONTENTS[name](clean, rng).clip(0)
    names.append(str(rng.choice(list(faults.RANDOM_NOISES))))
    noisy = faults.RANDOM_NOISES[names[-1]](clean, rng)
    chosen = rng.choice(list(faults.FAULTS), rng.integers(4), replace=False)
    for name in (name for name in faults.FAULTS if name in chosen):
        noisy = faults.FAULTS[name](noisy, rng)
        names.append(name)
    dtype = np.dtype(rng.choice(["float32", "float64", "int16", "uint16"]))
    gain, offset = faults.between(rng, 1e-6, 1e6), 0.0
    if dtype.kind != "f":
        gain = min(faults.between(rng, 200, 10_000), 30_000 / np.ptp(noisy))
        offset = float(np.ceil(-gain * noisy.min())) * (dtype.kind == "u" and noisy.min() < 0)
    stored = gain * noisy + offset
    stored = (stored if dtype.kind == "f" else np.rint(stored)).astype(dtype)
    story = f"{' x '.join(map(str, clean.shape))} {dtype}: {', '.join(names)}"
    return Draw(clean, stored, gain, offset, story)


def tuned_pca(clean: Floats, noisy: Floats) -> float:
    mean = noisy.mean((0, 1))
    pixels = (noisy - mean).reshape(-1, noisy.shape[2])
    directions = np.linalg.eigh(pixels.T @ pixels)[1][:, ::-1]
    scores = pixels @ directions
    restored = (scores[:, :rank] @ directions[:, :rank].T for rank in _RANKS if rank < len(mean))
    return max(mpsnr(clean, cube.reshape(clean.shape) + mean) for cube in restored)


def judge(seed: int) -> Outcome:
    drawn = draw(seed)
    restored = denoise_hsi(drawn.stored, threads=1).restored
    noisy, after = (
        (cube.astype(float) - drawn.offset) / drawn.gain for cube in (drawn.stored, restored)
    )
    before, pca = mpsnr(drawn.clean, noisy), tuned_pca(drawn.clean, noisy)
    return Outcome(seed, drawn.story, before, pca, mpsnr(drawn.clean, after))


def main(count: int = 300, first: int = 0) -> None:
    outcomes = []
    with ProcessPoolExecutor(usable_cores()) as pool:
        for outcome in pool.map(judge, range(first, first + count)):
            outcomes.append(outcome)
            if outcome.failed:
                figures = (
                    f"input {outcome.before:.1f}, PCA {outcome.pca:.1f}, ours {outcome.after:.1f}"
                )
                print(f"seed {outcome.seed}, {outcome.story}: {figures} dB", flush=True)
    leads = np.array([outcome.after - outcome.pca for outcome in outcomes])
    harmed = sum(outcome.after < outcome.before for outcome in outcomes)
    print(
        f"{sum(outcome.failed for outcome in outcomes)} of {count} draws are less than "
        f"{LEAST_LEAD:g} dB ahead of tuned PCA or worse than their input. {np.sum(leads < 0)} are "
        f"behind PCA, and {harmed} worse than their input. "
        f"The median lead is {np.median(leads):.1f} dB."
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
