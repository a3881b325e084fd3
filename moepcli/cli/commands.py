"""The commands that take inputs."""

from typing import Any

import click

from moepcli.cli import options
from moepcli.cli.execute import execute
from moepcli.jobs.requests import DTYPES, FORMATS, CubeRequest, FaceRequest, VideoRequest
from moepcli.options import NOISE_MODELS, SPATIAL, STRIPES, CubeOptions

_BATCHES = "One input writes into DIR, and several into DIR/<stem>/."


@click.command(
    "denoise-hsi", epilog=_BATCHES, short_help="Remove mixed noise from hyperspectral cubes."
)
@options.output(CubeRequest)
@options.choice("--format", FORMATS, "The format of the cubes written.")
@options.choice("--dtype", DTYPES, "'same' rounds and clips to the input's type.")
@options.layout
@click.option("--restore-bad-bands", is_flag=True, help="Restore bands that the file marks bad.")
@options.choice("--noise-model", NOISE_MODELS, "A mixture for each band, or one for all.")
@options.choice("--stripes", STRIPES, "The direction of the stripes to remove.")
@options.choice("--spatial", SPATIAL, "'off' skips the spatial stage: faster, but noisier.")
@options.solver(CubeRequest)
@options.inputs
@options.running
def denoise_hsi(**values: Any) -> None:
    """Remove Gaussian noise, impulses, stripes and dead lines from hyperspectral cubes.

    INPUT is an ENVI, HDF5, NetCDF, GeoTIFF, MAT or NPY file, or a folder of band images.
    No option is needed for a good result.

    \b
    Examples:
      moepcli denoise-hsi scene.hdr -o out
      moepcli denoise-hsi flight/*.hdr -o out --write restored --skip-existing
    """
    request = CubeRequest(
        **options.request_fields(values),
        cube=CubeOptions(values["noise_model"], values["stripes"], values["spatial"]),
        format=values["format"],
        dtype=values["dtype"],
        axes=values["axes"] and values["axes"].lower(),
        nodata=values["nodata"],
        restore_bad_bands=values["restore_bad_bands"],
    )
    execute(request, values)


@click.command(
    "face-model",
    epilog=_BATCHES,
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


@click.command(
    "bgsub", epilog=_BATCHES, short_help="Split a fixed-camera clip into background and foreground."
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
