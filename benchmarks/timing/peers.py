"""What people run instead, as whole programs that import only what they need.

python peers.py svd|pca|mnf|mog2 INPUT OUTPUT
"""

import sys
from pathlib import Path

import numpy as np

RANK, REAL_RANK = 8, 20
NOISE_ROWS = 200  # plenty for a covariance, and quicker than the whole scene
BLOCK = 8192  # pixels


def svd(source: Path, output: Path) -> None:
    cube = np.load(source)
    left, values, right = np.linalg.svd(cube.reshape(-1, cube.shape[2]), full_matrices=False)
    restored = left[:, :RANK] @ (values[:RANK, None] * right[:RANK])
    np.save(output / "restored.npy", restored.reshape(cube.shape))


def pca(source: Path, output: Path) -> None:
    """Two passes in float32 over blocks of pixels: about the least that any such method costs."""
    cube = np.load(source, mmap_mode="r")
    pixels = cube.reshape(-1, cube.shape[2])
    blocks = np.array_split(pixels, len(pixels) // BLOCK + 1)
    mean = sum(block.sum(0, np.float64) for block in blocks[::8]) / sum(map(len, blocks[::8]))
    mean, covariance = mean.astype(np.float32), np.zeros((len(mean), len(mean)))
    for block in blocks:
        centered = block - mean
        covariance += centered.T @ centered
    directions = np.linalg.eigh(covariance)[1][:, -REAL_RANK:].astype(np.float32)
    with (output / "restored.npy").open("wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": cube.shape}
        np.lib.format.write_array_header_1_0(file, header)
        for block in blocks:
            ((block - mean) @ directions @ directions.T + mean).tofile(file)


def mnf(source: Path, output: Path) -> None:
    import spectral

    cube = np.load(source)
    transform = spectral.mnf(
        spectral.calc_stats(cube), spectral.noise_from_diffs(cube[:NOISE_ROWS])
    )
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
    {"svd": svd, "pca": pca, "mnf": mnf, "mog2": mog2}[peer](source, output)
