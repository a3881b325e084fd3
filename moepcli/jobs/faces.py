"""`face-model`: read a set of photographs, model their subject, and write the pictures."""

import math
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from moepcli.arrays import Array
from moepcli.io.cube.raw import RawArray
from moepcli.io.cube.strips import scratch_file
from moepcli.io.frames import Frames, open_frames
from moepcli.jobs.face_pictures import Painter, write_basis, write_surface
from moepcli.jobs.lights_file import read_lights
from moepcli.jobs.mask_file import read_mask
from moepcli.jobs.output.folder import OutputFolder
from moepcli.jobs.requests.faces import FaceRequest
from moepcli.report import FacePreview
from moepcli.runtime.threads import stream_map
from moepcli.tasks.faces.model import FaceModel
from moepcli.tasks.faces.normals import Surface, find_surface
from moepcli.tasks.faces.photos import Photos, Stack
from moepcli.tasks.faces.pipeline import apply_model, fit_faces
from moepcli.tasks.faces.restore import Findings, LitSet, Restoration


def run(source: Path, output: OutputFolder, request: FaceRequest) -> dict[str, Any]:
    saved = _saved_model(request)
    with open_frames(source, dataset=request.dataset) as frames, ExitStack() as resources:
        output.protect(frames.sources)
        mask = read_mask(request.mask, frames.frame_shape) if request.mask else None
        names, stack = _gather(frames, frames.dtype, request, resources, output.staging)
        lamps = read_lights(request.lights, len(names), names) if request.lights else None
        photos = Photos(stack, frames.dtype, mask)
        if saved is None:
            lit = fit_faces(photos, request.solver, request.progress)
        else:
            lit = apply_model(photos, saved)
        surface = find_surface(lit, lamps) if lamps else None
        painter = Painter.for_set(lit, output, request.write)
        preview = output.preview = _preview(lit, surface) if "report" in request.write else None
        summary = lit.summary(names, _write_photographs(lit, names, painter, preview, request))
        _write_model(saved or lit.model, output, request)
        if surface:
            write_surface(surface, output.staging, request.write)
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


def _write_photographs(
    lit: LitSet,
    names: list[str],
    painter: Painter,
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


def _write_model(model: FaceModel, output: OutputFolder, request: FaceRequest) -> None:
    if "basis" in request.write:
        write_basis(model, output.subfolder("basis"))
    if "model" in request.write:
        from moepcli.io.model_file import save_model

        state = model.to_state() | {"options": request.options()}
        save_model(output.staging / "model.h5", request.command, state)
