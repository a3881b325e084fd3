"""What people run instead, as whole programs that import only what they need.

python peers.py svd|mnf|mog2 INPUT OUTPUT
"""

import sys
from pathlib import Path

import numpy as np

RANK = 8


def svd(source: Path, output: Path) -> None:
    cube = np.load(source)
    left, values, right = np.linalg.svd(cube.reshape(-1, cube.shape[2]), full_matrices=False)
    restored = left[:, :RANK] @ (values[:RANK, None] * right[:RANK])
    np.save(output / "restored.npy", restored.reshape(cube.shape))


def mnf(source: Path, output: Path) -> None:
    import spectral

    cube = np.load(source)
    transform = spectral.mnf(spectral.calc_stats(cube), spectral.noise_from_diffs(cube))
    np.save(output / "restored.npy", transform.denoise(cube, num=RANK).real.astype(cube.dtype))


def mog2(source: Path, output: Path) -> None:
    import cv2

    subtractor = cv2.createBackgroundSubtractorMOG2()
    for frame in sorted(source.glob("*.jpg")):
        mask = subtractor.apply(cv2.imread(str(frame)))
        cv2.imwrite(str(output / f"{frame.stem}.png"), mask)


if __name__ == "__main__":
    peer, source, output = sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3])
    output.mkdir(exist_ok=True)
    {"svd": svd, "mnf": mnf, "mog2": mog2}[peer](source, output)
