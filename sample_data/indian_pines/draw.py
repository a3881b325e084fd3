"""Draw the README's picture: four of the sample scene's bands before and after `denoise_hsi`."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from moepcli import denoise_hsi
from moepcli.io.cubes import open_cube

FOLDER = Path(__file__).parent
BANDS = (0, 103, 144, 199)


def main() -> None:
    with open_cube(FOLDER / "indian_pines.hdr") as cube:
        before, wavelengths = cube.read(0, cube.shape[0]), cube.describe()["wavelengths"]
    after = denoise_hsi(before).restored
    figure = Figure(figsize=(8.4, 4.3), layout="constrained")
    for axes, band in zip(figure.subplots(2, len(BANDS)).T, BANDS, strict=True):
        low, high = np.percentile([before[..., band], after[..., band]], [4, 98])
        for axis, image in zip(axes, (before, after), strict=True):
            axis.imshow(image[..., band], cmap="gray", vmin=low, vmax=high, interpolation="nearest")
            axis.set(xticks=[], yticks=[])
        axes[0].set_title(f"{wavelengths[band]:.0f} nm")
    figure.axes[0].set_ylabel("before")
    figure.axes[len(BANDS)].set_ylabel("after")
    figure.savefig(FOLDER.parents[1] / "docs/before_after.png", dpi=100)


if __name__ == "__main__":
    main()
