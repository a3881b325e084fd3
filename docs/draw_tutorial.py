"""Run the commands and the Python of tutorial.md, and draw its pictures from their results."""

import contextlib
import re
import shlex
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import spectral
from click.testing import CliRunner
from matplotlib.figure import Figure

from moepcli.cli import main as moepcli

DOCS = Path(__file__).resolve().parent
NOISY_BAND, CLEAR_BAND = 199, 20


def follow(folder: Path) -> dict[str, Any]:
    """Do in an empty folder what the page says, and return the names that its Python defines."""
    (folder / "sample_data").symlink_to(DOCS.parent / "sample_data")
    page, names = (DOCS / "tutorial.md").read_text(encoding="utf-8"), {}
    with contextlib.chdir(folder):
        for language, code in re.findall(r"```(sh|python)\n(.*?)```", page, re.S):
            if language == "python":
                exec(code, names)
            elif (run := CliRunner().invoke(moepcli, shlex.split(code)[1:])).exit_code:
                raise RuntimeError(f"{code}{run.output}") from run.exception
    return names


def draw(folder: Path, names: dict[str, Any], destination: Path) -> None:
    def band(name: str, index: int) -> np.ndarray:
        return spectral.open_image(str(folder / f"out/{name}.hdr")).read_band(index)

    restored, noise = (band(f"pines/{name}", NOISY_BAND) for name in ("restored", "noise"))
    shown = _grey(restored + noise)
    _save(
        destination / "tutorial_restored.png",
        (f"band {NOISY_BAND}: input", restored + noise, shown),
        ("restored", restored, shown),
        ("removed noise", noise, _grey(noise)),
    )
    low, lost, noise = (band(n, CLEAR_BAND) for n in ("low/restored", "low/noise", "pines/noise"))
    _save(
        destination / "tutorial_rank.png",
        (f"band {CLEAR_BAND}: restored at rank 2", low, _grey(low)),
        ("removed at rank 2", lost, _grey(lost)),
        ("removed by default, same scale", noise, _grey(lost)),
    )
    leading = names["images"][..., :3]
    low, high = np.percentile(leading, [2, 98], axis=(0, 1))
    _save(
        destination / "tutorial_use.png",
        ("coefficients 1 to 3 as colours", ((leading - low) / (high - low)).clip(0, 1), {}),
        ("ACE, from 0 to 1", names["scores"], {"cmap": "magma", "vmin": 0, "vmax": 1}),
        ("k-means", names["classes"].reshape(leading.shape[:2]), {"cmap": "Set2"}),
    )


def _grey(image: np.ndarray) -> dict[str, Any]:
    low, high = np.percentile(image, [1, 99])
    return {"cmap": "gray", "vmin": low, "vmax": high}


def _save(path: Path, *panels: tuple[str, np.ndarray, dict[str, Any]]) -> None:
    figure = Figure(figsize=(8.4, 3.05), layout="constrained")
    for axes, (title, image, look) in zip(figure.subplots(1, len(panels)), panels, strict=True):
        axes.imshow(image, interpolation="nearest", **look)
        axes.set(xticks=[], yticks=[])
        axes.set_title(title, size=11)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        draw(Path(scratch), follow(Path(scratch)), DOCS)
