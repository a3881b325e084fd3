"""Make up the inputs of the manual's worked examples: python examples/make_inputs.py KIND FOLDER.

Each comes with `truth.npy`, the same data without noise.
"""

import csv
import sys
from pathlib import Path

import numpy as np


def bells(axis: np.ndarray, centres: list[float], width: float) -> np.ndarray:
    return np.exp(-0.5 * ((axis[:, None] - centres) / width) ** 2).sum(1)


def raman(folder: Path, rng: np.random.Generator) -> np.ndarray:
    """Mixtures of three compounds over fluorescence, with shot noise and a few cosmic rays."""
    shifts = np.arange(400, 1800, 5)
    lines = ([520, 1001, 1602], [710, 1086], [850, 1295, 1440, 1660])
    spectra = [*(400 * bells(shifts, centres, 9) for centres in lines), 100 + shifts / 10]
    truth = np.column_stack([rng.dirichlet([1, 1, 1], 300), rng.uniform(1, 2, 300)]) @ spectra
    counts = rng.poisson(truth)
    counts[rng.integers(300, size=20), rng.integers(len(shifts), size=20)] += 2000
    with (folder / "tablets.csv").open("w", newline="") as file:
        table = csv.writer(file)
        table.writerow(["sample", "batch", *shifts])
        table.writerows([f"tablet {n}", "ABC"[n % 3], *row] for n, row in enumerate(counts))
    return truth


def scan(folder: Path, rng: np.random.Generator) -> np.ndarray:
    """A leaf under a line scanner whose elements differ in offset and gain, as Specim saves it."""
    from spectral import envi

    centres, (y, x) = np.linspace(450, 950, 40), np.mgrid[:60, :48]
    leaf = np.hypot((y - 30) / 26, (x - 24) / 17)[..., None] < 1
    green = 0.05 + 0.45 / (1 + np.exp((715 - centres) / 12)) + 0.1 * bells(centres, [550], 30)
    truth = np.where(leaf, green * (1 + 0.15 * np.sin(y / 5 + x / 9))[..., None], 0.2)
    offset, gain = rng.normal(300, 15, (48, 40)), rng.normal(3000, 200, (48, 40))
    gain[11, 20] = 0  # a dead element
    (folder / "capture").mkdir(exist_ok=True)
    lines = np.ones((50, 1, 1))
    for name, seen in (("leaf", truth), ("DARKREF_leaf", 0 * lines), ("WHITEREF_leaf", lines)):
        counts = rng.normal(offset + gain * seen, 40).round().astype(np.uint16)
        header = {"wavelength": centres.round(1).tolist(), "wavelength units": "nm"}
        path = str(folder / f"capture/{name}.hdr")
        envi.save_image(path, counts, interleave="bil", ext="raw", metadata=header, force=True)
    return truth


def galaxy(folder: Path, rng: np.random.Generator) -> np.ndarray:
    """A rotating disc with one emission line, under sky lines that raise the variance."""
    from astropy.io import fits

    waves, (y, x) = 6500 + 1.25 * np.arange(100), np.mgrid[-16:16, -16:16]
    line = np.exp(-0.5 * ((waves[:, None, None] - 6563 - 3 * np.tanh(x / 5)) / 3) ** 2)
    truth = np.exp(-np.hypot(x, 1.5 * y) / 7) * (4 + 20 * line)
    variance = 0.5 + 0.1 * truth + 8 * bells(waves, [6533, 6604], 1.5)[:, None, None]
    flags = (rng.random(truth.shape) < 0.002).astype(np.uint8)
    values = np.where(flags, 500, rng.normal(truth, np.sqrt(variance)))
    layers = {"DATA": values.astype("f4"), "STAT": variance.astype("f4"), "DQ": flags}
    hdus = [fits.ImageHDU(layer, name=name) for name, layer in layers.items()]
    hdus[0].header.update(CTYPE3="AWAV", CUNIT3="Angstrom", CRVAL3=6500.0, CRPIX3=1.0, CDELT3=1.25)
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(folder / "galaxy.fits", overwrite=True)
    return truth


if __name__ == "__main__":
    kinds = {make.__name__: make for make in (raman, scan, galaxy)}
    if len(sys.argv) != 3 or sys.argv[1] not in kinds:
        sys.exit(f"usage: python {sys.argv[0]} {'|'.join(kinds)} FOLDER")
    (destination := Path(sys.argv[2])).mkdir(parents=True, exist_ok=True)
    np.save(destination / "truth.npy", kinds[sys.argv[1]](destination, np.random.default_rng(0)))
