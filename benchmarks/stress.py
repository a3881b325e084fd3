"""Restore cubes drawn at random. List those behind a tuned PCA, and those harmed with no warning.

python -m benchmarks.stress [COUNT [FIRST_SEED]]
python -m benchmarks.stress --seeds SEED ...
"""

import argparse
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from benchmarks import faults
from benchmarks.contents import CONTENTS
from benchmarks.scenes import mixed_scene, mpsnr
from moepcli import denoise_hsi
from moepcli.arrays import Array, Floats, shape_text
from moepcli.runtime.resources import usable_cores
from moepcli.runtime.threads import using_threads

LEAST_LEAD = 1.0
"""dB ahead of PCA at the rank that is best against the truth."""

_MOST_ENTRIES = 300_000
_CONTENT_CHANCE = 0.15
_RANKS = (1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 16, 24)
_LISTED_BANDS = 5


@dataclass(frozen=True)
class Draw:
    """`stored` is the noisy cube times `gain`, plus `offset`, in the type of a file."""

    clean: Floats
    stored: Array
    gain: float
    offset: float
    kinds: tuple[str, ...]

    @property
    def story(self) -> str:
        return f"{shape_text(self.stored.shape)} {self.stored.dtype}: {', '.join(self.kinds)}"


class Harm(NamedTuple):
    """A band that ended further from the truth than it began. The errors are RMS."""

    band: int
    before: float
    after: float


@dataclass(frozen=True)
class Outcome:
    """MPSNR in dB, over the pixels that the input has. The worst harm comes first."""

    seed: int
    story: str
    kinds: tuple[str, ...]
    before: float
    pca: float
    after: float
    harms: list[Harm]
    warnings: list[str]

    @property
    def behind(self) -> bool:
        return self.after < self.pca

    @property
    def failed(self) -> bool:
        return self.after < max(self.pca + LEAST_LEAD, self.before)

    @property
    def harmed_silently(self) -> bool:
        return bool(self.harms) and not self.warnings


def draw(seed: int) -> Draw:
    rng = np.random.default_rng(seed)
    bands = round(faults.between(rng, 4, 400))
    side = min(faults.between(rng, 32, 160), np.sqrt(_MOST_ENTRIES / bands))
    aspect = faults.between(rng, 0.7, 1.4)
    clean = mixed_scene(round(side * aspect), round(side / aspect), bands, seed).astype(float)
    clean, names = clean.clip(0), [name for name in CONTENTS if rng.random() < _CONTENT_CHANCE]
    for name in names:
        clean = CONTENTS[name](clean, rng).clip(0)
    names.append(str(rng.choice(list(faults.RANDOM_NOISES))))
    noisy = tame = faults.RANDOM_NOISES[names[-1]](clean, rng)
    chosen = rng.choice(list(faults.FAULTS), rng.integers(4), replace=False)
    for name in (name for name in faults.FAULTS if name in chosen):
        noisy = np.where(np.isnan(noisy), np.nan, faults.FAULTS[name](noisy, rng))
        tame = tame if faults.FAULTS[name] is faults.wild_values else noisy
        names.append(name)
    return Draw(clean, *_stored(noisy, tame, rng), tuple(names))


def _stored(noisy: Floats, tame: Floats, rng: faults.Generator) -> tuple[Array, float, float]:
    """Integers have room for the `tame` cube, and wild values end at their limits."""
    integers = [] if np.isnan(noisy).any() else ["int16", "uint16"]
    dtype = np.dtype(rng.choice(["float32", "float64", *integers]))
    if dtype.kind == "f":
        gain = faults.between(rng, 1e-6, 1e6)
        return (gain * noisy).astype(dtype), gain, 0.0
    gain = min(faults.between(rng, 200, 10_000), 30_000 / max(np.ptp(tame), tame.max()))
    offset = float(np.ceil(-gain * tame.min())) * (dtype.kind == "u" and tame.min() < 0)
    limits = np.iinfo(dtype)
    return np.rint(gain * noisy + offset).clip(limits.min, limits.max).astype(dtype), gain, offset


def tuned_pca(clean: Floats, noisy: Floats) -> float:
    """Pixels with a NaN are left out."""
    is_seen = np.isfinite(noisy).all(2)
    truth, mean = clean[is_seen][None], noisy[is_seen].mean(0)
    pixels = noisy[is_seen] - mean
    directions = np.linalg.eigh(pixels.T @ pixels)[1][:, ::-1][:, : max(_RANKS)]
    scores = pixels @ directions
    restored = (scores[:, :rank] @ directions[:, :rank].T for rank in _RANKS if rank < len(mean))
    return max(mpsnr(truth, cube + mean) for cube in restored)


def harmed_bands(clean: Floats, noisy: Floats, restored: Floats, offset: float = 0) -> list[Harm]:
    """Of pixels x bands. Only the rounding to float32 of the values plus `offset` is forgiven."""
    before, after, size = (
        np.sqrt(np.square(values).mean(0))
        for values in (noisy - clean, restored - clean, noisy + offset)
    )
    bands = np.flatnonzero(after > before + np.finfo(np.float32).eps * size)
    harms = (Harm(int(band), float(before[band]), float(after[band])) for band in bands)
    return sorted(harms, key=lambda harm: harm.before / harm.after)


def judge(seed: int) -> Outcome:
    with using_threads(1):
        drawn = draw(seed)
        result = denoise_hsi(drawn.stored, threads=1)
        is_seen = np.isfinite(drawn.stored).all(2)
        clean = drawn.clean[is_seen][None]
        noisy, after = (
            (cube[is_seen][None].astype(float) - drawn.offset) / drawn.gain
            for cube in (drawn.stored, result.restored)
        )
        after[np.isnan(after)] = np.inf  # a value that was lost must not pass every comparison
        scores = mpsnr(clean, noisy), tuned_pca(clean, noisy), mpsnr(clean, after)
    harms = harmed_bands(clean[0], noisy[0], after[0], drawn.offset / drawn.gain)
    return Outcome(seed, drawn.story, drawn.kinds, *scores, harms, result.summary["warnings"])


def describe(outcome: Outcome) -> str:
    lines = [
        f"seed {outcome.seed}, {outcome.story}: input {outcome.before:.1f}, "
        f"PCA {outcome.pca:.1f}, ours {outcome.after:.1f} dB{', BEHIND' * outcome.behind}"
    ]
    lines += (
        f"band {band} is worse{'' if outcome.warnings else ', WITH NO WARNING'}: "
        f"error {before:.5g} before, {after:.5g} after"
        for band, before, after in outcome.harms[:_LISTED_BANDS]
    )
    if rest := outcome.harms[_LISTED_BANDS:]:
        lines.append(f"so, by less, are bands {', '.join(str(harm.band) for harm in rest)}")
    lines += (f"warning: {warning}" for warning in outcome.warnings)
    return "\n    ".join(lines)


def print_totals(outcomes: Sequence[Outcome]) -> None:
    print("\n| kind | draws | behind tuned PCA | a band worse, with no warning | warned |")
    print("|---" * 5 + "|")
    for kind in (*CONTENTS, *faults.RANDOM_NOISES, *faults.FAULTS, "all"):
        own = [each for each in outcomes if kind in (*each.kinds, "all")]
        flags = [(each.behind, each.harmed_silently, bool(each.warnings)) for each in own]
        if own:
            print(f"| {kind} | {len(own)} | {' | '.join(map(str, np.sum(flags, 0)))} |")
    print(
        f"\nThe median lead over tuned PCA is "
        f"{np.median([each.after - each.pca for each in outcomes]):.1f} dB, and "
        f"{np.mean([bool(each.warnings) for each in outcomes]):.1%} of the runs warn."
    )
    for name, seeds in {
        "Behind tuned PCA": [each.seed for each in outcomes if each.behind],
        "A band worse, with no warning": [each.seed for each in outcomes if each.harmed_silently],
        "A band worse, with a warning": [
            each.seed for each in outcomes if each.harms and each.warnings
        ],
    }.items():
        listed = f" (--seeds {' '.join(map(str, seeds))})" if seeds else ""
        print(f"{name}: {len(seeds)} of {len(outcomes)}{listed}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("count", nargs="?", type=int, default=1000)
    parser.add_argument("first", nargs="?", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", nargs="+", type=int, help="draw these, and describe each")
    parser.add_argument("--workers", type=int, default=usable_cores())
    given = parser.parse_args()
    seeds = given.seeds or range(given.first, given.first + given.count)
    outcomes, broken = [], []
    with ProcessPoolExecutor(given.workers) as pool:
        for seed, future in [(seed, pool.submit(judge, seed)) for seed in seeds]:
            if error := future.exception():
                broken.append(seed)
                print(f"seed {seed} FAILED: {error!r}", error.__cause__ or "", flush=True)
                continue
            outcomes.append(outcome := future.result())
            if given.seeds or outcome.behind or outcome.harmed_silently:
                print(describe(outcome), flush=True)
    if outcomes:
        print_totals(outcomes)
    if broken:
        parser.exit(1, f"No result: {len(broken)} (--seeds {' '.join(map(str, broken))})\n")


if __name__ == "__main__":
    main()
