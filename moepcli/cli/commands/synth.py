"""The `synth` command."""

import re
from typing import Any

import click
from click.core import ParameterSource

from moepcli.cli import options
from moepcli.cli.execute import execute
from moepcli.cli.values import Names
from moepcli.jobs.requests.synth import SynthRequest, printed_tables
from moepcli.options import METHODS
from moepcli.synth_options import NOISES, PAPER_STARTS, PROTOCOLS, TABLE_METHODS, Protocol


def _size(ctx: click.Context, parameter: click.Parameter, text: str) -> tuple[int, int]:
    match = re.fullmatch(r" *([0-9]{1,9}) *[xX,] *([0-9]{1,9}) *", text)
    if not match:
        raise click.BadParameter(f"{text!r} is not ROWSxCOLS, such as 40x20.")
    return int(match[1]), int(match[2])


@click.command("synth")
@options.output(SynthRequest)
@options.choice(
    "--protocol",
    PROTOCOLS,
    "With paper, the published experiment: --paper, each noise's own shapes and lambda, and the "
    f"best of {PAPER_STARTS} random starts.",
)
@click.option(
    "--noise",
    type=Names(NOISES),
    multiple=True,
    help=f"Some of {', '.join(NOISES)}.  [default: all]",
)
@click.option(
    "--methods",
    type=Names(METHODS),
    help=f"The methods to compare.  [default: {','.join(TABLE_METHODS)}]",
)
@click.option(
    "--trials", default=Protocol.trials, metavar="N", show_default=True, help="Matrices per noise."
)
@click.option(
    "--size",
    default="x".join(map(str, Protocol.size)),
    callback=_size,
    metavar="ROWSxCOLS",
    show_default=True,
    help="The size of each matrix.",
)
@click.option(
    "--missing",
    default=Protocol.missing,
    metavar="X",
    show_default=True,
    help="The share of entries that is missing.",
)
@options.solver(SynthRequest)
@options.running
@click.pass_context
def synth(ctx: click.Context, /, **values: Any) -> None:
    """Run the paper's synthetic experiments, and print its tables beside the published ones.

    \b
    Examples:
      moepcli synth -o out
      moepcli synth -o out --protocol paper --methods pmoep
      moepcli synth -o out --noise sparse --methods pmoep,cwm --size 100x60 --trials 5
    """
    if ctx.get_parameter_source("method") is ParameterSource.COMMANDLINE:
        methods = tuple(dict.fromkeys((*(values["methods"] or ()), values["method"])))
    else:
        methods = values["methods"] or TABLE_METHODS
    if values["protocol"] == "paper":
        for name, value in (("paper", True), ("init", "random"), ("starts", PAPER_STARTS)):
            if ctx.get_parameter_source(name) is not ParameterSource.COMMANDLINE:
                values[name] = value
    ctx.params.update(methods=methods, paper=values["paper"])  # for the warnings about options
    noises = tuple(dict.fromkeys(name for given in values["noise"] for name in given)) or NOISES
    matrices = (values["trials"], values["size"], values["missing"])
    protocol = Protocol(noises, methods, *matrices, values["protocol"])
    execute(
        SynthRequest(**options.request_fields(values), protocol=protocol), values, printed_tables
    )
