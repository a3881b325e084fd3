"""Small previews and a summary, as jobs would make them."""

import numpy as np

from moepcli.report import (
    CubePreview,
    DensityCurves,
    FacePreview,
    SynthPreview,
    Table,
    VideoPreview,
)


def summary(**changes):
    return {
        "version": "0.1.0",
        "command": "denoise-hsi",
        "options": {"model": None},
        "input": {"path": "scene.hdr", "format": "envi", "shape": [30, 40, 12], "dtype": "int16"},
        "method": "pmoep",
        "rank": 3,
        "K_final": 2,
        "lambda": 0.01,
        "mixtures": [{"p": [2.0, 1.0], "pi": [0.9, 0.1], "eta": [200.0, 5.0]}],
        "bic_path": [{"lambda": 0.001, "bic": -5.0, "K": 3}, {"lambda": 0.01, "bic": -4.0, "K": 2}],
        "objective": [1.0, 3.0, 3.5],
        "iterations": 3,
        "converged": True,
        "seconds": 1.5,
        "warnings": [],
    } | changes


def noisy_pair(shape, noisy_band=None):
    rng = np.random.default_rng(0)
    restored = rng.random(shape, dtype=np.float32)
    noise = 0.05 * rng.standard_normal(shape, dtype=np.float32)
    if noisy_band is not None:
        noise[..., noisy_band] *= 10
    return restored + noise, restored, (1 + (np.abs(noise) > 0.1)).astype(np.uint8)


def cube_preview(original, restored, labels, strip=7, wavelengths=None):
    preview = CubePreview(original.shape, wavelengths)
    for start in range(0, len(original), strip):
        rows = slice(start, start + strip)
        preview.add(start, original[rows], restored[rows], labels[rows])
    return preview


def face_preview(count=6, shape=(24, 20, 1), name="face"):
    original, restored, labels = noisy_pair(shape)
    preview = FacePreview([restored] * 4)
    for index in range(count):
        preview.add(f"{name}{index}", original, restored, labels, index % 7 / 10)
    return preview


def video_preview(count=20, shape=(24, 32, 3), name=""):
    frame, background, _ = noisy_pair(shape)
    preview = VideoPreview()
    for index in range(count):
        preview.add(f"{name}{index:06}", frame, background, frame[..., 0] < index / count)
    return preview


def synth_preview(name="gaussian"):
    x = np.linspace(-3, 3, 50)
    table = Table("Errors", ["noise", "C3"], [[name, "3.27"]], best=frozenset({(0, 1)}))
    return SynthPreview([table], [DensityCurves(name, x, np.exp(-(x**2)), np.exp(-abs(x)))])
