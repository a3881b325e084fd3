"""The inputs that are timed, made from the project's own scenes and samples."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks.scenes import add_noise, mixed_scene
from benchmarks.timing.processes import Program, moepcli
from moepcli.arrays import Array, Floats
from moepcli.io.cubes import open_cube
from sample_data.clip import render

SAMPLES = Path(__file__).parents[2] / "sample_data"

_FRAMES_AT_ONCE = 100
_ROWS_AT_ONCE = 64


@dataclass(frozen=True)
class Sizes:
    cube: tuple[int, int, int]
    tile: tuple[int, int]
    clip: tuple[int, int, int]
    many_bands: tuple[int, ...]
    large_bytes: int
    rounds: int


FULL = Sizes(
    cube=(307, 307, 210),
    tile=(1024, 1024),
    clip=(1000, 240, 320),
    many_bands=(500, 5_000, 20_000),
    large_bytes=3 * 10**9,
    rounds=3,
)
QUICK = Sizes(
    cube=(32, 32, 24),
    tile=(48, 48),
    clip=(20, 48, 64),
    many_bands=(50, 200),
    large_bytes=2 * 10**6,
    rounds=1,
)


@dataclass(frozen=True)
class Workloads:
    """Writes inputs of these sizes into a scratch folder, and names the commands to run on them."""

    folder: Path
    sizes: Sizes

    @property
    def output(self) -> Path:
        return self.folder / "out"

    def restore(self, source: Path, *options: object) -> Program:
        return moepcli(self.output, "denoise-hsi", source, "--write", "restored", *options)

    def subtract(self, source: Path, *options: object) -> Program:
        return moepcli(self.output, "bgsub", source, "--write", "masks", *options)

    def made_cube(self, shape: tuple[int, int, int] | None = None) -> Path:
        """A made-up scene under Gaussian noise, stripes, dead columns and impulses."""
        return self._saved("made", add_noise(mixed_scene(*shape or self.sizes.cube), "mixture"))

    def real_cube(self, shape: tuple[int, ...]) -> Path:
        """The sample scene with its own noise, mirrored out. Repeated bands would break MNF."""
        with open_cube(SAMPLES / "indian_pines/indian_pines.hdr") as sample:
            values = sample.read(0, sample.shape[0])
        for axis, length in enumerate(shape[:2]):
            values = values.take(_mirrored(values.shape[axis], length), axis)
        return self._saved("real", values)

    def envi_cube(self, rows: int, cols: int) -> Path:
        """The made-up scene mirrored out, as float32 BIL. It is never whole in memory."""
        scene = mixed_scene(*self.sizes.cube)
        down, across = _mirrored(scene.shape[0], rows), _mirrored(scene.shape[1], cols)
        rng, header = np.random.default_rng(0), self.folder / f"scene_{rows}x{cols}.hdr"
        with header.with_suffix(".img").open("wb") as file:
            for start in range(0, rows, _ROWS_AT_ONCE):
                strip = scene[np.ix_(down[start : start + _ROWS_AT_ONCE], across)]
                file.write(_pushbroom(strip, rng).astype("<f4").transpose(0, 2, 1).tobytes())
        header.write_text(
            f"ENVI\nlines = {rows}\nsamples = {cols}\nbands = {scene.shape[2]}\n"
            "data type = 4\ninterleave = bil\nbyte order = 0\n"
        )
        return header

    def frames(self, count: int) -> Iterator[Array]:
        """The sample clip's yard, which two figures cross again and again."""
        _, rows, cols = self.sizes.clip
        rng, lap = np.random.default_rng(0), min(count, _FRAMES_AT_ONCE)
        empty = render.yard(rng, lap, (rows, cols)).astype(np.float32)
        render.add_hedge(empty, rng, slice(0, rows // 4))
        render.add_water(empty, rng, slice(-rows // 6, None))
        path = np.linspace(-0.2 * cols, 1.2 * cols, lap)
        for start in range(0, count, lap):
            frames = empty.copy()
            for columns in (path, path[::-1]):
                feet, coat = rng.uniform(0.5, 0.8) * rows, rng.uniform(30, 200, 3)
                render.add_figure(frames, rng, columns, feet, 0.3 * rows, coat, shadow=0.7)
            yield from (render.film(frame, rng) for frame in frames[: count - start])

    def jpeg_clip(self, times: int = 1) -> Path:
        folder = self.folder / f"clip_{times}"
        folder.mkdir()
        for index, frame in enumerate(self.frames(times * self.sizes.clip[0])):
            Image.fromarray(frame).save(folder / f"{index:06d}.jpg", quality=90)
        return folder

    def _saved(self, name: str, cube: Floats) -> Path:
        path = self.folder / f"{name}_{cube.size}.npy"
        np.save(path, np.ascontiguousarray(cube))
        return path


def _mirrored(length: int, wanted: int) -> Array:
    """Indices that run forth and back over `length`."""
    return np.pad(np.arange(length), (0, wanted), mode="symmetric")[:wanted]


def _pushbroom(strip: Floats, rng: np.random.Generator) -> Floats:
    """Fresh Gaussian noise and impulses, over stripes and dead columns that every strip shares."""
    detector = np.random.default_rng(1)
    cols, bands = strip.shape[1:]
    noisy = strip + detector.uniform(0.01, 0.1, bands) * rng.standard_normal(strip.shape, "f4")
    noisy += (detector.random(bands) < 1 / 3) * detector.normal(0, 0.08, (cols, bands))
    hit = rng.random(strip.shape, "f4") < 0.2 * (detector.random(bands) < 1 / 3)
    noisy[hit] = rng.integers(2, size=hit.sum())
    return noisy * (detector.random((cols, bands)) > 0.01)
