"""The `bgsub` command."""

from typing import Any

import click

from moepcli.cli import options
from moepcli.cli.execute import execute
from moepcli.jobs.requests.video import VideoRequest


@click.command(
    "bgsub",
    epilog=options.BATCHES,
    short_help="Split a fixed-camera clip into background and foreground.",
)
@options.output(VideoRequest)
@click.option(
    "--window",
    type=click.IntRange(min=10),
    metavar="N",
    default=VideoRequest.window,
    show_default=True,
    help="Frames for each refit. An object at rest for a whole window becomes background.",
)
@options.solver(VideoRequest)
@options.inputs
@options.running
def bgsub(**values: Any) -> None:
    """Find the foreground and a clean background in each frame of a fixed-camera clip.

    INPUT is a video file, a folder of frames, or a frame stack in HDF5 or NPY.

    \b
    Examples:
      moepcli bgsub clip.mp4 -o out
      moepcli bgsub frames/ -o out --write masks,overlay
    """
    execute(VideoRequest(**options.request_fields(values), window=values["window"]), values)
