"""Damage photographs in known places, and measure how well each method restores those places.

    python -m benchmarks.faces CroppedYale/yaleB01 CroppedYale/yaleB02 CroppedYale/yaleB11

Each argument is a folder of one subject's 8-bit photographs. The table gives the mean absolute
error in grey levels against the undamaged photographs, averaged over the subjects. With no
argument it measures the rendered sample against its truth, normals included.
"""

import argparse
from pathlib import Path

import numpy as np

from moepcli import model_faces, score
from moepcli.io.frames import open_frames

SAMPLE = Path(__file__).parents[1] / "sample_data/faces"


def patches(photos, rng):
    """A fifth of every second photograph, covered by a part of another that is upside down."""
    count, rows, cols = photos.shape[:3]
    hit = np.zeros(photos.shape, bool)
    tall, wide = rows * 9 // 20, cols * 9 // 20
    for index in range(0, count, 2):
        top, left = rng.integers((rows - tall, cols - wide))
        hit[index, top : top + tall, left : left + wide] = True
    return hit, rng.permutation(photos)[:, ::-1]


def cards(photos, rng):
    """The same places, covered by one flat level each."""
    return patches(photos, rng)[0], rng.integers(0, 256, (len(photos), 1, 1, 1))


def scarf(photos, rng):
    """The lowest third of every sixth photograph, covered by one flat level each."""
    hit = np.zeros(photos.shape, bool)
    hit[::6, photos.shape[1] * 2 // 3 :] = True
    return hit, rng.integers(30, 200, (len(photos), 1, 1, 1))


def speckle(photos, rng):
    """Three values in ten of every photograph, replaced at random."""
    return rng.random(photos.shape) < 0.3, rng.integers(0, 256, photos.shape)


DAMAGES = (patches, cards, scarf, speckle)


def error(photos, damage, method):
    hit, cover = damage(photos, np.random.default_rng(0))
    restored = model_faces(np.where(hit, cover, photos).astype(np.uint8), method=method).restored
    return score(restored.clip(0, 255), np.ma.array(photos, mask=~hit), kind="pictures").mae


def load(folder):
    with open_frames(folder) as frames:
        return np.stack([pixels for _, pixels in frames])


def measure_sample(methods):
    photos, truth = load(SAMPLE / "bust"), load(SAMPLE / "truth")
    lights = np.loadtxt(SAMPLE / "lights.txt")

    def row(name, pictures, normals, albedo):
        errors = (
            f"{score(pictures, truth, kind='pictures').mae:.1f}",
            f"{score(normals, np.load(SAMPLE / 'normals.npy'), kind='cube').spectral_angle:.2f}",
            f"{score(albedo, np.load(SAMPLE / 'albedo.npy'), kind='pictures').mae:.3f}",
        )
        print(f"| {name} |", " | ".join(errors), "|", flush=True)

    print("| method | pictures, grey levels | normals, degrees | albedo |\n|---|---|---|---|")
    scaled = np.tensordot(photos[..., 0], np.linalg.pinv(lights[:, :3] * lights[:, 3:]), (0, 1))
    row("the photographs, by least squares", photos, scaled, np.linalg.norm(scaled, axis=2))
    for method in methods:
        result = model_faces(photos, method=method, lights=lights)
        row(f"`{method}`", result.restored.clip(0, 255), result.normals, result.albedo[..., 0])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--methods", default="svd,regl1alm,pmoep,pmoep-mrf")
    arguments = parser.parse_args()
    if not arguments.folders:
        measure_sample(arguments.methods.split(","))
        return
    subjects = [load(folder) for folder in arguments.folders]
    print("| method |", " | ".join(damage.__name__ for damage in DAMAGES), "|")
    print("|---" * (len(DAMAGES) + 1) + "|")
    for method in arguments.methods.split(","):
        means = [np.mean([error(s, damage, method) for s in subjects]) for damage in DAMAGES]
        print(f"| `{method}` |", " | ".join(f"{mean:.1f}" for mean in means), "|", flush=True)


if __name__ == "__main__":
    main()
