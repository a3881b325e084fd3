"""What `face-model` finds, as pictures: each photograph's parts, the basis and the surface."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from moepcli.arrays import Floats
from moepcli.io.pictures.png import PngScale, signed_colours, write_png
from moepcli.jobs.output.folder import OutputFolder
from moepcli.tasks.faces.model import FaceModel
from moepcli.tasks.faces.normals import Surface
from moepcli.tasks.faces.restore import LitSet, Restoration

_FULL_NOISE = 0.5  # of the range of values: noise that is painted at full strength
_SIGNED = 0.1  # of a basis image's peak: if it falls further below zero, zero is mid-grey
_DEEPEST_LEVEL = 65535
_PHOTOGRAPHS_FOR_RANGE = 8
_RARE = 0.01  # the share of restored values at each end that their usual range leaves out
_WILD = 32  # usual ranges from its lower end: further than a highlight or a lamp in the picture


@dataclass(frozen=True)
class Painter:
    """Writes a photograph's pictures. `parts` are the folders of the components' noise."""

    folders: dict[str, Path]
    parts: list[Path]
    scale: PngScale
    full_noise: float

    @classmethod
    def for_set(cls, lit: LitSet, output: OutputFolder, write: frozenset[str]) -> "Painter":
        dtype = lit.photos.dtype
        low, high = (0.0, 255.0) if dtype == np.uint8 else _extremes(lit)
        kinds = write & {"restored", "noise", "components"}
        count = lit.model.low_rank.mixtures.k_final if "split" in write else 0
        return cls(
            {kind: output.subfolder(kind) for kind in kinds},
            [output.subfolder(f"noise_{label}") for label in range(1, count + 1)],
            PngScale.for_input(dtype, low, high),
            _FULL_NOISE * (high - low),
        )

    def paint(self, name: str, photo: Restoration) -> None:
        file, noise, labels = f"{name}.png", photo.noise, photo.labels
        if labels.shape[2] > 1:  # a pixel goes by its channel that is furthest off, as in the noise
            worst = np.nan_to_num(np.abs(noise), nan=-1).argmax(2)[..., None]
            labels = np.take_along_axis(labels, worst, 2)
        if "restored" in self.folders:
            write_png(self.folders["restored"] / file, self.scale.levels(photo.restored))
        if "components" in self.folders:
            write_png(self.folders["components"] / file, labels)
        if "noise" in self.folders or self.parts:
            colours = signed_colours(noise, self.full_noise)
            if "noise" in self.folders:
                write_png(self.folders["noise"] / file, colours)
            for label, folder in enumerate(self.parts, 1):
                write_png(folder / file, colours * (labels == label))


def _extremes(lit: LitSet) -> tuple[float, float]:
    """The least and greatest values but for wild ones, which would leave the rest no levels."""
    count = len(lit.photos)
    some = range(0, count, -(-count // _PHOTOGRAPHS_FOR_RANGE))
    low, high = _usual_range(lit.model.light(lit.lights, index, np.float64) for index in some)
    reach = _WILD * (high - low) or math.inf
    ends: list[float] = []
    for image in map(lit.photos.one, range(count)):
        ends += _range_of(image[np.abs(image - np.float64(low)) <= reach], (math.nan, math.nan))
    return _range_of(np.array(ends) + lit.photos.pedestal)


def _usual_range(images: Iterable[Floats]) -> tuple[float, float]:
    """A backdrop of zeros does not count, however much of the picture it is."""
    shown = (image[np.abs(image) > 0] for image in images)
    return _range_of(np.array([np.quantile(x, (_RARE, 1 - _RARE)) for x in shown if x.size]))


def _range_of(values: Floats, default: tuple[float, float] = (0.0, 1.0)) -> tuple[float, float]:
    seen = values[~np.isnan(values)]
    return (float(seen.min()), float(seen.max())) if seen.size else default


def write_surface(surface: Surface, folder: Path, write: frozenset[str]) -> None:
    """Each as exact values, and as a 16-bit picture that is black where it is unknown."""
    brightest = _range_of(surface.albedo)[1] or 1.0
    for name, values, scale in (
        ("normals", surface.normals, PngScale(16, 2 / _DEEPEST_LEVEL, -1.0)),
        ("albedo", surface.albedo, PngScale(16, brightest / _DEEPEST_LEVEL)),
    ):
        if name in write:
            np.save(folder / f"{name}.npy", values[..., 0] if values.shape[2] == 1 else values)
            write_png(folder / f"{name}.png", scale.levels(values))


def write_basis(model: FaceModel, folder: Path) -> None:
    for number, image in enumerate(model.basis_images, 1):
        low, high = _range_of(image)
        reach = max(-low, high) or 1.0
        darkest = 0.0 if low > -_SIGNED * reach else -reach
        levels = PngScale(8, (reach - darkest) / 255, darkest).levels(image)
        write_png(folder / f"{number}.png", levels)
