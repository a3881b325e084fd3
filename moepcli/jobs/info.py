"""What an input is, as the commands would read it."""

import mimetypes
from contextlib import suppress
from pathlib import Path
from typing import Any

from moepcli.errors import InputError
from moepcli.io.cubes import open_cube
from moepcli.io.formats import VIDEO_SUFFIXES, signed_format
from moepcli.io.frames import Frames, open_frames
from moepcli.jobs.output.summary import to_plain
from moepcli.jobs.runner import require_readable

_CUBE_SUFFIXES = (".hdr", ".img", ".dat", ".raw", ".bin", ".bsq", ".bil", ".bip", ".tif", ".tiff")


def describe_input(
    source: Path, *, dataset: str | None, axes: str | None, nodata: float | None
) -> dict[str, Any]:
    """The input as a cube if it can be one, and otherwise as a sequence of images.

    What can be both, such as a folder of grey images, has the second reading under `as_images`.
    """
    require_readable(source)
    if _is_named_as_video(source):
        return _as_images(source, dataset, {"--axes": axes, "--nodata": nodata})
    kind = "folder" if source.is_dir() else signed_format(source)
    may_be_stack = kind in ("folder", "npy", "hdf5")
    try:
        with open_cube(source, dataset=dataset, axes=axes, nodata=nodata) as cube:
            facts = {"read_as": "cube", **cube.describe(), "warnings": cube.warnings}
    except InputError as refusal:
        if may_be_stack or not (kind or source.suffix.lower() in _CUBE_SUFFIXES):
            with suppress(InputError):
                return _as_images(source, dataset, {"--axes": axes, "--nodata": nodata}, refusal)
        raise
    if may_be_stack and facts["wavelengths"] is None:
        with suppress(InputError), open_frames(source, dataset=dataset) as frames:
            facts["as_images"] = {"shape": frames.describe()["shape"]}
    return dict(to_plain(facts))


def _is_named_as_video(source: Path) -> bool:
    media_type = mimetypes.types_map.get(source.suffix.lower(), "")
    is_listed = source.suffix.lower() in (*VIDEO_SUFFIXES, ".gif")
    return (is_listed or media_type.startswith("video/")) and source.is_file()


def _as_images(
    source: Path, dataset: str | None, unused: dict[str, object], refusal: InputError | None = None
) -> dict[str, Any]:
    """`refusal` says why it is no cube, which matters if its pictures are grey, as bands are."""
    ignored = [f"{flag} has no effect on images" for flag in unused if unused[flag] is not None]
    with open_frames(source, dataset=dataset) as frames:
        if frames.format == "images":
            _check_every_picture(frames)
            ignored += [f"not a cube: {refusal}"] if refusal and frames.frame_shape[2] == 1 else []
        facts = {"read_as": "images", "nodata": None, "wavelengths": None, **frames.describe()}
        return dict(to_plain(facts | {"warnings": [*frames.warnings, *ignored]}))


def _check_every_picture(frames: Frames) -> None:
    """Refuse now what a run would refuse on reaching the odd picture."""
    for _ in frames:
        pass
