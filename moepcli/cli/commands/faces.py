"""The `face-model` command."""

from typing import Any

import click

from moepcli.cli import options
from moepcli.cli.execute import execute
from moepcli.jobs.requests.faces import SURFACE_OUTPUTS, FaceRequest


@click.command(
    "face-model",
    epilog=options.BATCHES,
    short_help="Remove shadows and occluders from aligned photographs.",
)
@options.output(FaceRequest)
@click.option(
    "--mask",
    type=options.PATH,
    metavar="FILE",
    help="A picture, nonzero where pixels count. The rest pass through unchanged.",
)
@click.option(
    "--lights",
    type=options.PATH,
    metavar="FILE",
    help="A line for each photograph: x, y, z towards its light, and an optional strength. "
    "Adds the outputs normals and albedo.",
)
@options.solver(FaceRequest)
@options.inputs
@options.running
def face_model(**values: Any) -> None:
    """Remove shadows, highlights and occluders from photographs of one face or object.

    INPUT is a folder of aligned images taken under changing light, or an image stack in HDF5 or
    NPY.

    \b
    Examples:
      moepcli face-model photos/ -o out
      moepcli face-model photos/ -o out --mask mask.png --lights lights.txt
      moepcli face-model new-photos/ -o new --model out/model.h5
    """
    fields = options.request_fields(values)
    if values["lights"] and not fields["write"] & SURFACE_OUTPUTS:
        fields["write"] |= SURFACE_OUTPUTS
    execute(FaceRequest(**fields, mask=values["mask"], lights=values["lights"]), values)
