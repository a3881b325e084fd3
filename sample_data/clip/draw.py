"""Draw the picture of docs/bgsub.md: what `subtract_background` makes of the sample clip."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from moepcli import subtract_background
from moepcli.io.frames import open_frames

FOLDER = Path(__file__).parent
SHOWN = (18, 44)
TITLES = ("frame", "background", "components", "mask")
SHADOW, FOREGROUND = (60, 120, 220), (240, 150, 30)


def main() -> None:
    with open_frames(FOLDER / "yard.mp4") as clip:
        frames = np.stack([pixels for _, pixels in clip.read(range(clip.counted()))])
    result = subtract_background(frames)
    greys = [(level,) * 3 for level in np.linspace(30, 170, result.summary["K_final"] - 2)]
    palette = np.array([(0, 0, 0), *greys, SHADOW, FOREGROUND], np.uint8)
    figure = Figure(figsize=(8.4, 3.4), layout="constrained")
    for axes, number in zip(figure.subplots(len(SHOWN), len(TITLES)), SHOWN, strict=True):
        background = result.background[number].clip(0, 255).astype(np.uint8)
        pictures = frames[number], background, palette[result.components[number]]
        for axis, picture in zip(axes, (*pictures, result.masks[number]), strict=True):
            axis.imshow(picture, cmap="gray", interpolation="nearest")
            axis.set(xticks=[], yticks=[])
        axes[0].set_ylabel(f"frame {number}")
    for axis, title in zip(figure.axes, TITLES, strict=False):
        axis.set_title(title)
    figure.savefig(FOLDER.parents[1] / "docs/bgsub.png", dpi=100)


if __name__ == "__main__":
    main()
