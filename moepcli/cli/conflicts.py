"""Options that have no effect, or that switch a step off. They earn a warning, never silence."""

from collections.abc import Iterator

import click
from click.core import ParameterSource

from moepcli.cli.options import Values
from moepcli.options import MIXTURE_METHODS

Reasons = Iterator[tuple[str, str]]
"""The names of options, each with the words that follow its flag in the warning."""

_FITTING = (
    *("rank", "method", "solver", "shapes", "penalties", "paper", "starts", "init"),
    *("max_iter", "tol", "noise_model", "window"),
)
# The methods that read each option which not all of them do.
_READ_BY = {
    "coupling": ("pmoep-mrf",),
    "solver": MIXTURE_METHODS,
    "penalties": MIXTURE_METHODS,
    "shapes": (*MIXTURE_METHODS, "mog"),
}
# What each of our additions to cubes amounts to when a method runs as published.
_AS_PUBLISHED = {
    "noise_model": "shared",
    "stripes": "off",
    "spatial": "off",
    "stuck": "off",
    "saturation": None,
    "variance": None,
    "detectors": None,
}
_CUBES = {"restored", "noise", "components", "split", "uncertainty", "coefficients"}


def ignored_options(ctx: click.Context) -> list[str]:
    """A warning for each option that the user gave and that will not do what it seems to."""
    flags = {parameter.name: parameter.opts[-1] for parameter in ctx.command.params}
    reasons = dict([*_side_effects(ctx.params), *_overruled(ctx.params)])
    return [
        f"{flags[name]} {reason}"
        for name, reason in reasons.items()
        if ctx.get_parameter_source(name) is ParameterSource.COMMANDLINE
    ]


def _overruled(values: Values) -> Reasons:
    methods = values.get("methods") or (values["method"],)
    given = f"--method{'s' * bool(values.get('methods'))} {','.join(methods)}"
    if values.get("model"):
        for name in _FITTING:
            yield name, "has no effect with --model, which is already fitted"
    else:
        for name, readers in _READ_BY.items():
            if not set(methods) & set(readers):
                yield name, f"has no effect with {given}"
        if values["paper"] or not set(methods) & set(MIXTURE_METHODS):
            for name, published in _AS_PUBLISHED.items():
                if values.get(name, published) != published:
                    yield name, f"has no effect with {'--paper' if values['paper'] else given}"
    if not _CUBES & set(values["write"]):
        for name in ("format", "dtype"):
            yield name, "has no effect as --write asks for no cube"


def _side_effects(values: Values) -> Reasons:
    methods, shapes = values.get("methods") or (values["method"],), values["shapes"] or (2,)
    if set(shapes) != {2} and not {"pmoep", "pmoep-mrf"} & set(methods):
        yield "shapes", "sets only the number of components, as they are all Gaussian here"
    if "trials" in values and "pmoep" in methods and not values["paper"]:
        if values["solver"] == "alm":
            yield "solver", "alm switches off pmoep's posterior sampling"
        elif max(shapes) > 2:
            yield "shapes", "above 2 switch off pmoep's posterior sampling"
