"""Options that another option makes pointless. They earn a warning, never silence."""

from collections.abc import Iterator

import click
from click.core import ParameterSource

from moepcli.cli.options import Values
from moepcli.options import COMPARATORS

_FITTING = ("rank", "solver", "shapes", "penalties", "starts", "init", "noise_model", "window")
_CUBE_ADDITIONS = {"noise_model": "shared", "stripes": "off", "spatial": "off"}


def ignored_options(ctx: click.Context) -> list[str]:
    """A warning for each option that the user gave and that will have no effect."""
    flags = {parameter.name: parameter.opts[-1] for parameter in ctx.command.params}
    reasons = dict(_overruled(ctx.params))
    return [
        f"{flags[name]} has no effect {reason}"
        for name, reason in reasons.items()
        if ctx.get_parameter_source(name) is ParameterSource.COMMANDLINE
    ]


def _overruled(values: Values) -> Iterator[tuple[str, str]]:
    method = values["method"]
    unused = [] if method == "pmoep-mrf" else ["coupling"]
    if method in COMPARATORS:
        unused += ["solver", "penalties", *([] if method == "mog" else ["shapes"])]
    if values.get("model"):
        yield from ((name, "with --model, which is already fitted") for name in _FITTING)
    elif not values.get("methods"):
        yield from ((name, f"with --method {method}") for name in unused)
    if values["paper"]:
        for name, published in _CUBE_ADDITIONS.items():
            if values.get(name, published) != published:
                yield name, "with --paper"
    if not {"restored", "noise", "components", "split"} & set(values["write"]):
        yield from ((name, "as --write asks for no cube") for name in ("format", "dtype"))
