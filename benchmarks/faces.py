"""Damage photographs in known places, and measure how well each method restores those places.

    python -m benchmarks.faces CroppedYale/yaleB01 CroppedYale/yaleB02 CroppedYale/yaleB11

Each argument is a folder of one subject's 8-bit photographs. The table gives the mean absolute
error in grey levels against the undamaged photographs, averaged over the subjects.
"""

import argparse
from pathlib import Path

import numpy as np

from moepcli import model_faces
from moepcli.io.frames import open_frames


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
    return np.abs(restored.clip(0, 255) - photos)[hit].mean()


def load(folder):
    with open_frames(folder) as frames:
        return np.stack([pixels for _, pixels in frames])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--methods", default="svd,regl1alm,pmoep,pmoep-mrf")
    arguments = parser.parse_args()
    subjects = [load(folder) for folder in arguments.folders]
    print("| method |", " | ".join(damage.__name__ for damage in DAMAGES), "|")
    print("|---" * (len(DAMAGES) + 1) + "|")
    for method in arguments.methods.split(","):
        means = [np.mean([error(s, damage, method) for s in subjects]) for damage in DAMAGES]
        print(f"| `{method}` |", " | ".join(f"{mean:.1f}" for mean in means), "|", flush=True)


if __name__ == "__main__":
    main()
