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
from moepcli.jobs.lights_file import read_lights
from moepcli.jobs.mask_file import read_mask
from moepcli.jobs.output.folder import OutputFolder
from moepcli.jobs.requests.faces import FaceRequest
from moepcli.jobs.runner import require_readable
from moepcli.report import FacePreview
from moepcli.runtime.threads import stream_map
from moepcli.tasks.faces.model import FaceModel
from moepcli.tasks.faces.normals import Surface, find_surface
from moepcli.tasks.faces.photos import Photos, Stack
from moepcli.tasks.faces.pipeline import apply_model, fit_faces
from moepcli.tasks.faces.restore import Findings, LitSet, Restoration

_FULL_NOISE = 0.5  # of the range of values: noise that is painted at full strength
_SIGNED = 0.1  # of a basis image's peak: if it falls further below zero, zero is mid-grey
_DEEPEST_LEVEL = 65535


def run(source: Path, output: OutputFolder, request: FaceRequest) -> dict[str, Any]:
    for path in filter(None, (request.mask, request.lights)):
        require_readable(path)
        output.protect([path])
    saved = _saved_model(request)
    with open_frames(source, dataset=request.dataset) as frames, ExitStack() as resources:
        output.protect(frames.sources)
        mask = read_mask(request.mask, frames.frame_shape) if request.mask else None
        names, stack = _gather(frames, frames.dtype, request, resources, output.staging)
        lamps = read_lights(request.lights, len(names)) if request.lights else None
        photos = Photos(stack, frames.dtype, mask)
        if saved is None:
            lit = fit_faces(photos, request.solver, request.progress)
        else:
            lit = apply_model(photos, saved)
        surface = find_surface(lit, lamps) if lamps else None
        painter = _Painter.for_set(lit, output, request.write)
        preview = output.preview = _preview(lit, surface) if "report" in request.write else None
        summary = lit.summary(names, _write_photographs(lit, names, painter, preview, request))
        _write_model(lit.model, output, request)
        if surface:
            _write_surface(surface, output.staging, request.write)
            summary = surface.added_to(summary)
        return summary | {
            "input": frames.describe(),
            "png_scale": asdict(painter.scale),
            "warnings": [*_reading_warnings(frames, request.mask), *summary["warnings"]],
        }


def _reading_warnings(frames: Frames, mask: Path | None) -> list[str]:
    """That the mask was left out of the photographs is no news to someone who gave it."""
    return [text for text in frames.warnings if not (mask and text.endswith(f"): {mask.name}"))]


def _preview(lit: LitSet, surface: Surface | None) -> FacePreview:
    maps = (surface.normals, surface.albedo) if surface else ()
    return FacePreview(lit.model.basis_images, *maps)


def _saved_model(request: FaceRequest) -> FaceModel | None:
    if request.model is None:
        return None
    from moepcli.io.model_file import load_model

    return FaceModel.from_state(load_model(request.model, request.command))


def _gather(
    frames: Frames, dtype: np.dtype[Any], request: FaceRequest, resources: ExitStack, folder: Path
) -> tuple[list[str], Stack]:
    """The photographs in memory, or in a scratch file if they would take half of the budget."""
    indices = _photographs_among(frames, request.mask)
    shape = (len(indices), *frames.frame_shape)
    stack: Array | RawArray
    if 2 * math.prod(shape) * dtype.itemsize <= request.memory:
        stack = np.empty(shape, dtype)
    else:
        stack = RawArray(scratch_file(resources, folder), shape, dtype)
    names = []
    for index, (name, pixels) in enumerate(frames.read(indices)):
        if not np.can_cast(pixels.dtype, dtype):  # some are missing, which only floats can show
            return _gather(frames, pixels.dtype, request, resources, folder)
        stack[(slice(index, index + 1), *[slice(None)] * 3)] = pixels[None]
        names.append(name)
        request.progress("reading", index + 1, shape[0])
    return names, stack


def _photographs_among(frames: Frames, mask: Path | None) -> list[int]:
    """All of the frames, but for the mask if it lies in their folder."""
    if mask is None or frames.format != "images":
        return list(range(frames.counted()))
    return [index for index, file in enumerate(frames.files) if not file.samefile(mask)]


@dataclass(frozen=True)
class _Painter:
    """Writes a photograph's pictures. `parts` are the folders of the components' noise."""

    folders: dict[str, Path]
    parts: list[Path]
    scale: PngScale
    full_noise: float

    @classmethod
    def for_set(cls, lit: LitSet, output: OutputFolder, write: frozenset[str]) -> "_Painter":
        dtype = lit.photos.dtype
        low, high = (0.0, 255.0) if dtype == np.uint8 else _extremes(lit.photos)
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


def _extremes(photos: Photos) -> tuple[float, float]:
    images = map(photos.one, range(len(photos)))
    ends = [(np.fmin.reduce(image, None), np.fmax.reduce(image, None)) for image in images]
    return _range_of(np.array(ends))


def _range_of(values: Floats) -> tuple[float, float]:
    seen = values[~np.isnan(values)]
    return (float(seen.min()), float(seen.max())) if seen.size else (0.0, 1.0)


def _write_photographs(
    lit: LitSet,
    names: list[str],
    painter: _Painter,
    preview: FacePreview | None,
    request: FaceRequest,
) -> list[Findings]:
    def restore(index: int) -> Restoration:
        photo = lit.restore(index)
        painter.paint(names[index], photo)
        return photo

    findings = []
    for name, photo in zip(names, stream_map(restore, range(len(names))), strict=True):
        findings.append(photo.findings)
        if preview:
            share = photo.findings.outlier_share
            preview.add(name, photo.original, photo.restored, photo.labels, share)
        request.progress("restoring", len(findings), len(names))
    return findings


def _write_surface(surface: Surface, folder: Path, write: frozenset[str]) -> None:
    """Each as exact values, and as a 16-bit picture that is black where it is unknown."""
    brightest = _range_of(surface.albedo)[1] or 1.0
    for name, values, scale in (
        ("normals", surface.normals, PngScale(16, 2 / _DEEPEST_LEVEL, -1.0)),
        ("albedo", surface.albedo, PngScale(16, brightest / _DEEPEST_LEVEL)),
    ):
        if name in write:
            np.save(folder / f"{name}.npy", values[..., 0] if values.shape[2] == 1 else values)
            write_png(folder / f"{name}.png", scale.levels(values))


def _write_model(model: FaceModel, output: OutputFolder, request: FaceRequest) -> None:
    if "basis" in request.write:
        folder = output.subfolder("basis")
        for number, image in enumerate(model.basis_images, 1):
            low, high = _range_of(image)
            reach = max(-low, high) or 1.0
            darkest = 0.0 if low > -_SIGNED * reach else -reach
            levels = PngScale(8, (reach - darkest) / 255, darkest).levels(image)
            write_png(folder / f"{number}.png", levels)
    if "model" in request.write:
        from moepcli.io.model_file import save_model

        state = model.to_state() | {"options": request.options()}
        save_model(output.staging / "model.h5", request.command, state)
