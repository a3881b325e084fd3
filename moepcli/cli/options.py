"""The options that commands share, declared once."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

import click

from moepcli.cli.values import GivenPath, Names, Numbers, Rank, Size
from moepcli.jobs.requests.base import Request, default_memory
from moepcli.options import METHODS, SOLVERS, STARTS, SolverOptions

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
Values = Mapping[str, Any]

PATH = GivenPath()
BATCHES = "One input writes into DIR, and several into DIR/<stem>/."


def together(*decorators: Decorator) -> Decorator:
    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def choice(flag: str, choices: tuple[str, ...], text: str) -> Decorator:
    """An option whose default is its first choice."""
    kind = click.Choice(choices)
    return click.option(flag, type=kind, default=choices[0], show_default=True, help=text)


def output(kind: type[Request]) -> Decorator:
    """-o and --write."""
    return together(
        click.option(
            "-o",
            "--output",
            type=PATH,
            required=True,
            metavar="DIR",
            help="The folder to write to.",
        ),
        click.option(
            "--write",
            type=Names((*kind.default_outputs, *kind.extra_outputs, "summary")),
            default=",".join(kind.default_outputs),
            help=f"Which outputs; summary.json always. By default {', '.join(kind.default_outputs)}"
            f"; also {', '.join(kind.extra_outputs)}.",
        ),
    )


def solver(kind: type[Request], methods: tuple[str, ...] = METHODS) -> Decorator:
    """The options that become SolverOptions."""
    return together(
        click.option(
            "--rank",
            type=Rank(),
            metavar="N|auto",
            default=str(kind.default_rank or "auto"),
            show_default=True,
            help="The rank of the signal.",
        ),
        click.option(
            "--method",
            type=click.Choice(methods),
            metavar="NAME",
            default=kind.default_method,
            show_default=True,
            help=f"One of {', '.join(methods)}.",
        ),
        click.option(
            "--solver",
            type=click.Choice(SOLVERS),
            help="The factor update: irls, or the paper's Algorithm 1.  [default: irls]",
        ),
        click.option(
            "--shapes",
            type=Numbers(),
            metavar="P,P,...",
            help="The candidate shapes (1 is Laplace, 2 Gaussian); their number is K_start.",
        ),
        click.option(
            "--lambda",
            "penalties",
            type=Numbers(),
            metavar="X[,X...]|auto",
            help="One penalty, or candidates for BIC. A larger one keeps fewer components.",
        ),
        click.option(
            "--tau", "coupling", type=float, metavar="X", help="The strength of pmoep-mrf's field."
        ),
        click.option("--paper", is_flag=True, help="The published model, without our additions."),
        click.option("--seed", default=0, metavar="N", help="The same seed gives the same output."),
        click.option("--max-iter", type=int, metavar="N", help="The most iterations of a fit."),
        click.option("--tol", type=float, metavar="X", help="Stop when the gain falls below this."),
        click.option("--starts", default=1, metavar="N", help="Keep the best of N starts."),
        choice("--init", STARTS, "How the first start is made."),
    )


dataset = click.option(
    "--dataset", metavar="NAME", help="The array to read, if a file has several."
)
layout = together(
    click.option("--axes", metavar="ORDER", help="A cube's stored order of r, c, b, such as brc."),
    click.option("--nodata", type=float, metavar="X", help="The value that marks missing data."),
)
inputs = together(
    click.argument("sources", metavar="INPUT...", nargs=-1, required=True, type=PATH),
    dataset,
    click.option("--model", type=PATH, metavar="FILE", help="Apply a saved model.h5; do not fit."),
    click.option(
        "--memory", type=Size(), help="A working-memory budget, such as 2G.  [default: RAM / 4]"
    ),
    click.option(
        "--scheduler", metavar="ADDRESS", help="A Dask scheduler, its scheduler file, or 'local'."
    ),
    click.option(
        "--worker-timeout",
        type=click.IntRange(1),
        metavar="SECONDS",
        help="How long a cluster may have no worker.  [default: 60; 600 with 'local']",
    ),
)
running = together(
    click.option(
        "--threads", type=click.IntRange(1, 1024), metavar="N", help="By default, all usable cores."
    ),
    click.option("--skip-existing", is_flag=True, help="Leave alone what is up to date."),
    click.option("--json", "as_json", is_flag=True, help="Print the summary on stdout."),
    click.option("-q", "--quiet", is_flag=True, help="Print nothing but errors."),
    click.option("-v", "--verbose", is_flag=True, help="Print each stage and its time on stderr."),
)


def request_fields(values: Values, solver: type[SolverOptions] = SolverOptions) -> dict[str, Any]:
    """The arguments that every Request takes, from a command's parsed options."""
    chosen = {field.name: values[field.name] for field in fields(SolverOptions)}
    return {
        "write": frozenset(values["write"]) - {"summary"},
        "solver": solver(**chosen),
        "model": values.get("model"),
        "dataset": values.get("dataset"),
        "memory": values.get("memory") or default_memory(),
    }
