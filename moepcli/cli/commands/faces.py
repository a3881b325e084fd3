"""The `face-model` command."""

from typing import Any

import click

from moepcli.cli import options
from moepcli.cli.execute import execute
from moepcli.jobs.requests.faces import FaceRequest


@click.command(
    "face-model",
    epilog=options.BATCHES,
    short_help="Remove shadows and occluders from aligned photographs.",
)
@options.output(FaceRequest)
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
      moepcli face-model new-photos/ -o new --model out/model.h5
    """
    execute(FaceRequest(**options.request_fields(values)), values)
