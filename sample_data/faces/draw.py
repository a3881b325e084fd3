"""Draw the picture in docs/face-model.md: the sample before and after, and its surface."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from moepcli import model_faces
from moepcli.io.frames import open_frames

FOLDER = Path(__file__).parent
SHOWN = (0, 3, 12, 17, 20)


def main():
    with open_frames(FOLDER / "bust") as frames:
        photos = np.stack([pixels[..., 0] for _, pixels in frames])
    result = model_faces(photos, lights=np.loadtxt(FOLDER / "lights.txt"))
    figure = Figure(figsize=(8.4, 3.4), layout="constrained")
    axes = figure.subplots(2, len(SHOWN) + 1, subplot_kw={"xticks": [], "yticks": []})
    for row, name, images in zip(axes, ("before", "after"), (photos, result.restored), strict=True):
        for axis, index in zip(row, SHOWN, strict=False):
            axis.imshow(images[index], cmap="gray", vmin=0, vmax=255)
        row[0].set_ylabel(name)
    axes[0, -1].imshow((result.normals + 1) / 2)
    axes[1, -1].imshow(result.albedo, cmap="gray", vmin=0, vmax=1)
    axes[0, -1].set_ylabel("normals")
    axes[1, -1].set_ylabel("albedo")
    figure.savefig(FOLDER.parents[1] / "docs/faces.png", dpi=100)


if __name__ == "__main__":
    main()
