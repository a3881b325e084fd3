"""Measure `denoise_hsi` under known noise, and what each of its additions is worth.

    python -m benchmarks.quality [CUBE ...]

Each cube is scaled to 0..1 band by band and taken as the truth. With none, a made-up scene is used.
"""

import sys
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks import scenes
from moepcli import denoise_hsi, score
from moepcli.arrays import Floats
from moepcli.io.cubes import open_cube
from moepcli.tasks.hsi.noise import likelihood
from moepcli.tasks.hsi.subspace import basis


class Without(NamedTuple):
    """How to switch an addition off, and the noise that it is there for."""

    noise: str
    settings: dict[str, Any]
    change: AbstractContextManager[Any] = nullcontext()


ADDITIONS = {
    "a mixture for each band": Without("gaussian", {"noise_model": "shared"}),
    "the spatial stage": Without("gaussian", {"spatial": "off"}),
    "smooth spectra": Without("gaussian", {}, patch.object(basis, "smooth", lambda x, *_, **__: x)),
    "stripes and dead lines": Without("mixture", {"stripes": "off"}),
    "stuck values": Without("mixture", {"stuck": "off"}),
    "shot noise": Without(
        "shot",
        {"shapes": (2.0,)},
        patch.object(likelihood, "estimate_growth", lambda s, *_: 0 * s[0]),
    ),
}
FIXED_RANKS = (4, 6, 8, 12, 16, 24)


def load(path: str) -> Floats:
    with open_cube(path) as cube:
        values = cube.read(0, cube.shape[0])
    return np.asarray((values - values.min((0, 1))) / np.ptp(values, axis=(0, 1)))


def quality(cleans: list[Floats], noise: str, **settings: Any) -> Floats:
    """Mean MPSNR, SSIM and spectral angle."""
    results = []
    for clean in cleans:
        restored = denoise_hsi(scenes.add_noise(clean, noise), **settings).restored
        found = score(restored, clean, kind="cube", peak=1.0)
        results.append([found.mpsnr, found.ssim, found.spectral_angle])
    return np.asarray(np.mean(results, 0))


def tuned_svd(clean: Floats, noise: str) -> float:
    noisy = scenes.add_noise(clean, noise)
    return max(scenes.mpsnr(clean, scenes.truncated_svd(noisy, rank)) for rank in range(1, 13))


def print_row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def print_header(*names: str) -> None:
    print()
    print_row(*names)
    print("|---" * len(names) + "|")


def main(paths: Iterable[str]) -> None:
    cleans = [load(path) for path in paths] or [scenes.mixed_scene(128, 128, 120)]
    print_header("noise", "tuned SVD, dB", "MPSNR, dB", "SSIM", "spectral angle, degrees")
    default = {}
    for noise in scenes.NOISES:
        default[noise], ssim, angle = quality(cleans, noise)
        svd = np.mean([tuned_svd(clean, noise) for clean in cleans])
        print_row(noise, f"{svd:.1f}", f"{default[noise]:.1f}", f"{ssim:.3f}", f"{angle:.2f}")
    print_header("addition", "noise", "worth, dB")
    for name, (noise, settings, change) in ADDITIONS.items():
        with change:
            print_row(name, noise, f"{default[noise] - quality(cleans, noise, **settings)[0]:.2f}")
    print_header("noise", "automatic rank less the best fixed one, dB, by scene")
    for noise in ("gaussian", "mixture"):
        gaps = (
            quality([clean], noise)[0]
            - max(quality([clean], noise, rank=r)[0] for r in FIXED_RANKS if r < clean.shape[2])
            for clean in cleans
        )
        print_row(noise, ", ".join(f"{gap:+.2f}" for gap in gaps))


if __name__ == "__main__":
    main(sys.argv[1:])
