"""`moepcli score`."""

import math
from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from moepcli.cli import options
from moepcli.cli.console import Console, print_error, print_result
from moepcli.errors import MoepError

# For each kind, the JSON key of each column with its heading and its format.
_ERRORS = {"rmse": ("RMSE", ".4g"), "mae": ("MAE", ".4g")}
_COLUMNS = {
    "cube": {
        "mpsnr": ("MPSNR, dB", ".2f"),
        "ssim": ("SSIM", ".4f"),
        "spectral_angle": ("angle, deg", ".3f"),
        "ergas": ("ERGAS", ".3f"),
        **_ERRORS,
    },
    "masks": {
        "precision": ("precision", ".4f"),
        "recall": ("recall", ".4f"),
        "f_measure": ("F", ".4f"),
        "count": ("frames", "d"),
    },
    "pictures": {
        "psnr": ("PSNR, dB", ".2f"),
        "ssim": ("SSIM", ".4f"),
        **_ERRORS,
        "count": ("pictures", "d"),
    },
}


@click.command("score", short_help="Measure cubes, masks or pictures against their truth.")
@click.argument("results", metavar="RESULT...", nargs=-1, type=options.PATH)
@click.argument("truth", type=options.PATH)
@options.choice("--kind", ("auto", "cube", "masks", "pictures"), "What is compared.")
@click.option(
    "--peak",
    type=float,
    metavar="X",
    help="The range of values in PSNR and SSIM.  [default: the truth's; 255 for 8-bit pictures]",
)
@click.option(
    "--mask", type=options.PATH, metavar="FILE", help="A picture, nonzero where pixels count."
)
@options.choice(
    "--match",
    ("auto", "name", "number", "index", "order"),
    "How pictures pair: by their names, the numbers in those, the truth's number as an index "
    "from 0, or in order.",
)
@click.option(
    "--offset",
    type=int,
    metavar="N",
    help="How much higher the truth numbers a frame: 1 for a video's masks against CDnet's labels.",
)
@click.option("--common", is_flag=True, help="Pass over pictures that have no partner.")
@options.dataset
@options.layout
@click.option("--truth-dataset", metavar="NAME", help="The truth's own --dataset.")
@click.option("--truth-axes", metavar="ORDER", help="The truth's own --axes.")
@click.option(
    "--threads", type=click.IntRange(1, 1024), metavar="N", help="By default, all usable cores."
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")
def score(results: tuple[Path, ...], truth: Path, as_json: bool, **values: Any) -> None:
    """Measure each RESULT against TRUTH, and print a row for it.

    Cubes get MPSNR, SSIM, spectral angle and ERGAS; masks get precision, recall and F; pictures
    get PSNR and SSIM. Each side can have any format that moepcli reads, and a RESULT can be the
    output folder of a run.

    \b
    Examples:
      moepcli score out/restored.hdr clean.hdr
      moepcli score out/masks groundtruth/ --json
      moepcli score noisy.npy out/svd out/pmoep clean.npy --peak 1
    """
    from moepcli.jobs.output.summary import to_json
    from moepcli.jobs.score import ScoreOptions, Side, score_files
    from moepcli.runtime.threads import using_threads

    if not results:
        raise click.UsageError("Missing argument 'TRUTH': give a result and then its truth.")
    chosen = ScoreOptions(**{field.name: values[field.name] for field in fields(ScoreOptions)})
    dataset, axes, nodata = values["dataset"], values["axes"], values["nodata"]
    true_side = Side(
        truth, values["truth_dataset"] or dataset, values["truth_axes"] or axes, nodata
    )
    entries: list[dict[str, Any]] = []
    codes = []
    with Console() as console, using_threads(values["threads"]):
        for result in results:
            console.begin(result.name)
            try:
                entries.append(score_files(Side(result, dataset, axes, nodata), true_side, chosen))
            except MoepError as error:
                entries.append({"result": {"path": result}, "error": str(error)})
                codes.append(error.exit_code)
        console.pause()
        for warning in dict.fromkeys(w for entry in entries for w in entry.get("warnings", ())):
            console.warn(warning)
    for message in dict.fromkeys(entry["error"] for entry in entries if "error" in entry):
        print_error(message)
    if as_json and (len(results) > 1 or not codes):
        print_result(to_json(entries if len(results) > 1 else entries[0]).strip())
    elif len(codes) < len(results):
        print_result(_tables(dict(zip(results, entries, strict=True))))
    click.get_current_context().exit(min(codes, default=0))


def _tables(entries: dict[Path, dict[str, Any]]) -> str:
    """A table for each kind, with a row for each result."""
    tables = []
    for kind, columns in _COLUMNS.items():
        rows = [
            [str(path), *(_cell(entry[key], form) for key, (_, form) in columns.items())]
            for path, entry in entries.items()
            if entry.get("kind") == kind
        ]
        if rows:
            tables.append(_aligned([["result", *(name for name, _ in columns.values())], *rows]))
    return "\n\n".join(tables)


def _cell(value: float, form: str) -> str:
    return "-" if math.isnan(value) else format(value, form)


def _aligned(rows: list[list[str]]) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ([name.ljust(first), *map(str.rjust, cells, widths)] for name, *cells in rows)
    return "\n".join("  ".join(line) for line in lines)
