"""What an input is, as the commands would read it."""

from pathlib import Path
from typing import Any

from moepcli.errors import InputError
from moepcli.io.cubes import open_cube
from moepcli.io.frames import open_frames
from moepcli.jobs.runner import require_readable
from moepcli.jobs.summary import to_plain


def describe_input(
    source: Path, *, dataset: str | None, axes: str | None, nodata: float | None
) -> dict[str, Any]:
    """The input as a cube if it can be one, and otherwise as a sequence of pictures."""
    require_readable(source)
    try:
        with open_cube(source, dataset=dataset, axes=axes, nodata=nodata) as cube:
            return dict(to_plain(cube.describe()))
    except InputError as not_a_cube:
        try:
            with open_frames(source, dataset=dataset) as frames:
                return dict(to_plain(frames.describe()))
        except InputError:
            raise not_a_cube from None
