"""`face-model`: read a set of photographs, model their subject, and write the pictures."""

import math
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from moepcli.arrays import Array, Floats
from moepcli.io.cube.raw import RawArray
from moepcli.io.cube.strips import scratch_file
from moepcli.io.frames import Frames, open_frames
from moepcli.io.pictures.png import PngScale, signed_colours, write_png
from moepcli.jobs.output.folder import OutputFolder
from moepcli.jobs.requests.faces import FaceRequest
from moepcli.report import FacePreview
from moepcli.runtime.threads import stream_map
from moepcli.tasks.faces.model import FaceModel, Restoration
from moepcli.tasks.faces.modelling import LitSet, apply_model, fit_faces
from moepcli.tasks.faces.photos import Stack, read_one

_FULL_NOISE = 0.5  # of the range of values: noise that is painted at full strength


def run(source: Path, output: OutputFolder, request: FaceRequest) -> dict[str, Any]:
    saved = _saved_model(request)
    with open_frames(source, dataset=request.dataset) as frames, ExitStack() as resources:
        output.protect(frames.sources)
        names, stack = _gather(frames, frames.dtype, request, resources, output.staging)
        if saved is None:
            lit = fit_faces(stack, request.solver, request.progress, frames.dtype)
        else:
            lit = apply_model(stack, saved, frames.dtype)
        painter = _Painter.for_set(lit, frames.dtype, output, request.write)
        summary = lit.summary(names, _write_photographs(lit, names, painter, output, request))
        _write_model(lit.model, output, request)
        return summary | {
            "input": frames.describe(),
            "png_scale": asdict(painter.scale),
            "warnings": [*frames.warnings, *summary["warnings"]],
        }


def _saved_model(request: FaceRequest) -> FaceModel | None:
    if request.model is None:
        return None
    from moepcli.io.model_file import load_model

    return FaceModel.from_state(load_model(request.model, request.command))


def _gather(
    frames: Frames, dtype: np.dtype[Any], request: FaceRequest, resources: ExitStack, folder: Path
) -> tuple[list[str], Stack]:
    """The photographs in memory, or in a scratch file if they would take half of the budget."""
    shape = (frames.counted(), *frames.frame_shape)
    stack: Array | RawArray
    if 2 * math.prod(shape) * dtype.itemsize <= request.memory:
        stack = np.empty(shape, dtype)
    else:
        stack = RawArray(scratch_file(resources, folder), shape, dtype)
    names = []
    for index, (name, pixels) in enumerate(frames):
        if not np.can_cast(pixels.dtype, dtype):  # some are missing, which only floats can show
            return _gather(frames, pixels.dtype, request, resources, folder)
        stack[(slice(index, index + 1), *[slice(None)] * 3)] = pixels[None]
        names.append(name)
        request.progress("reading", index + 1, shape[0])
    return names, stack


@dataclass(frozen=True)
class _Painter:
    """Writes a photograph's pictures. `parts` are the folders of the components' noise."""

    folders: dict[str, Path]
    parts: list[Path]
    scale: PngScale
    full_noise: float

    @classmethod
    def for_set(
        cls, lit: LitSet, dtype: np.dtype[Any], output: OutputFolder, write: frozenset[str]
    ) -> "_Painter":
        low, high = (0.0, 255.0) if dtype == np.uint8 else _extremes(lit.stack)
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


def _extremes(stack: Stack) -> tuple[float, float]:
    images = (read_one(stack, index) for index in range(stack.shape[0]))
    ends = [(np.fmin.reduce(image, None), np.fmax.reduce(image, None)) for image in images]
    return _range_of(np.array(ends))


def _range_of(values: Floats) -> tuple[float, float]:
    seen = values[~np.isnan(values)]
    return (float(seen.min()), float(seen.max())) if seen.size else (0.0, 1.0)


def _write_photographs(
    lit: LitSet, names: list[str], painter: _Painter, output: OutputFolder, request: FaceRequest
) -> list[tuple[float, float]]:
    """Return each photograph's outlier share and clipped share."""

    def restore(index: int) -> Restoration:
        photo = lit.restore(index)
        painter.paint(names[index], photo)
        return photo

    preview = FacePreview(lit.model.basis_images) if "report" in request.write else None
    output.preview, shares = preview, []
    for name, photo in zip(names, stream_map(restore, range(len(names))), strict=True):
        shares.append((photo.outlier_share, photo.clipped_share))
        if preview:
            preview.add(name, photo.original, photo.restored, photo.labels, photo.outlier_share)
        request.progress("restoring", len(shares), len(names))
    return shares


def _write_model(model: FaceModel, output: OutputFolder, request: FaceRequest) -> None:
    if "basis" in request.write:
        folder = output.subfolder("basis")
        for number, image in enumerate(model.basis_images, 1):
            low, high = _range_of(image)
            reach = max(-low, high) or 1.0
            darkest = 0.0 if low > -reach / 10 else -reach  # a signed image has zero at mid-grey
            levels = PngScale(8, (reach - darkest) / 255, darkest).levels(image)
            write_png(folder / f"{number}.png", levels)
    if "model" in request.write:
        from moepcli.io.model_file import save_model

        state = model.to_state() | {"options": request.options()}
        save_model(output.staging / "model.h5", request.command, state)
