"""The `bgsub` command."""

import re
from typing import Any

import click

from moepcli.cli import options
from moepcli.cli.execute import execute
from moepcli.jobs.requests.video import VideoRequest


def _span(
    ctx: click.Context, param: click.Parameter, text: str | None
) -> tuple[int | None, int | None] | None:
    if text is None:
        return None
    ends = re.fullmatch(r"([0-9]{0,18}):([0-9]{0,18})", text.strip())
    if not ends or (ends[2] and int(ends[2]) <= int(ends[1] or 0)):
        raise click.BadParameter(f"{text!r} is not START:STOP, such as 100:400, 100: or :400.")
    return int(ends[1]) if ends[1] else None, int(ends[2]) if ends[2] else None


@click.command(
    "bgsub",
    epilog=options.BATCHES,
    short_help="Split a clip into background and foreground.",
)
@options.output(VideoRequest)
@click.option(
    "--window",
    type=click.IntRange(min=10),
    metavar="N",
    default=VideoRequest.window,
    show_default=True,
    help="Frames for each refit. What lies still through a window's last half is background.",
)
@click.option(
    "--camera",
    type=click.Choice(["auto", "fixed", "moving"]),
    default=VideoRequest.camera,
    show_default=True,
    help="Whether frames are registered to one another, for a camera that shakes, pans or zooms.",
)
@click.option(
    "--mask",
    type=options.PATH,
    metavar="FILE",
    help="A picture, nonzero where pixels count. The rest are never foreground.",
)
@click.option(
    "--frames",
    "span",
    metavar="START:STOP",
    callback=_span,
    help="Only these frames, counted from 0 and without STOP. They keep their numbers.",
)
@click.option("--empty", type=options.PATH, metavar="FILE", help="A picture of the empty scene.")
@options.solver(VideoRequest)
@options.inputs
@options.running
def bgsub(**values: Any) -> None:
    """Find the foreground and a clean background in each frame of a clip.

    INPUT is a video file, a folder of frames, or a frame stack in HDF5 or NPY.

    \b
    Examples:
      moepcli bgsub clip.mp4 -o out
      moepcli bgsub frames/ -o out --write masks,overlay
      moepcli bgsub clip.mp4 -o out --mask road.png --frames 100:400 --write objects
    """
    own = {name: values[name] for name in ("window", "camera", "mask", "empty", "span")}
    execute(VideoRequest(**options.request_fields(values), **own), values)
