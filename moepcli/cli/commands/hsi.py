"""The `denoise-hsi` command."""

from typing import Any

import click

from moepcli.cli import options
from moepcli.cli.execute import execute
from moepcli.cli.values import GivenPath, Names, Ranges, WordOrNumber
from moepcli.cube_options import (
    KEEP,
    NOISE_MODELS,
    SPATIAL,
    STRIPES,
    STUCK,
    CubeOptions,
    CubeSolverOptions,
)
from moepcli.jobs.requests.hsi import DTYPES, FORMATS, CubeRequest


class _PathOrOff(GivenPath):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return value if value == "off" else super().convert(value, param, ctx)


@click.command(
    "denoise-hsi", epilog=options.BATCHES, short_help="Remove mixed noise from hyperspectral cubes."
)
@options.output(CubeRequest)
@options.choice("--format", FORMATS, "The format of the cubes written.")
@options.choice("--dtype", DTYPES, "'same' rounds and clips to the input's type.")
@options.layout
@click.option("--dark", type=options.PATH, metavar="FILE", help="A dark reference scan.")
@click.option(
    "--white",
    type=options.PATH,
    metavar="FILE",
    help="A white reference scan. The outputs are then in reflectance.",
)
@click.option("--calibrate", is_flag=True, help="Use the references in the scan's folder.")
@click.option(
    "--variance",
    type=_PathOrOff(),
    metavar="FILE|off",
    help="Known noise variances: a cube, or one value a band.  [default: a FITS file's own]",
)
@click.option(
    "--detectors",
    type=_PathOrOff(),
    metavar="FILE|off",
    help="A picture of the element that saw each pixel, or a GLT.  [default: the product's own]",
)
@click.option("--bad-bands", type=Ranges(), help="More bands to pass through, counted from 0.")
@click.option("--restore-bad-bands", is_flag=True, help="Restore bands that the file marks bad.")
@options.choice("--noise-model", NOISE_MODELS, "A mixture for each band, or one for all.")
@click.option(
    "--stripes",
    type=WordOrNumber(STRIPES, "degrees"),
    default="auto",
    show_default=True,
    help="The direction of the stripes to remove, or their angle from the columns.",
)
@options.choice("--stuck", STUCK, "Whether values that a band repeats may be refilled.")
@click.option(
    "--saturation",
    type=float,
    metavar="X",
    help="The level from which values are clipped.  [default: found from the data]",
)
@options.choice("--spatial", SPATIAL, "'off' skips the spatial stage: faster, but noisier.")
@click.option(
    "--keep",
    type=Names(KEEP),
    metavar="outliers,gaps",
    help="Either or both: remove only dense noise and stripes; leave what is missing missing.",
)
@click.option(
    "--keep-noise",
    default=0.0,
    metavar="SHARE",
    help="Leave this share (0 to 1) of the dense noise, so that the covariance can be inverted.",
)
@options.solver(CubeRequest, CubeSolverOptions.methods)
@options.inputs
@options.running
def denoise_hsi(**values: Any) -> None:
    """Remove Gaussian noise, impulses, stripes and dead lines from hyperspectral cubes.

    INPUT is an ENVI, HDF5, NetCDF, GeoTIFF, MAT, NPY, FITS, PDS or ISIS3 file, a Zarr store, a
    folder of band images, or a table of spectra in CSV. No option is needed for a good result.

    \b
    Examples:
      moepcli denoise-hsi scene.hdr -o out
      moepcli denoise-hsi raw_scan/ -o out --calibrate
      moepcli denoise-hsi flight/*.hdr -o out --write restored --skip-existing
    """
    request = CubeRequest(
        **options.request_fields(values, CubeSolverOptions),
        cube=CubeOptions(
            noise_model=values["noise_model"],
            stripes=values["stripes"],
            spatial=values["spatial"],
            stuck=values["stuck"],
            saturation=values["saturation"],
            keep=frozenset(values["keep"] or ()),
            keep_noise=values["keep_noise"],
        ),
        bad_bands=values["bad_bands"] or (),
        format=values["format"],
        dtype=values["dtype"],
        axes=values["axes"] and values["axes"].lower(),
        nodata=values["nodata"],
        restore_bad_bands=values["restore_bad_bands"],
        **{name: values[name] for name in ("dark", "white", "calibrate", "variance", "detectors")},
    )
    execute(request, values)
