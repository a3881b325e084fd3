"""`moepcli info`."""

from pathlib import Path
from typing import Any

import click

from moepcli.cli import options
from moepcli.cli.console import Console, print_result

_FOR_IMAGES = "(for face-model and bgsub)"
_READINGS = {
    "cube": "a cube of rows x cols x bands (for denoise-hsi)",
    "table": "a table of spectra x 1 x bands (for denoise-hsi)",
    "images": f"images x rows x cols, and x 3 for colour {_FOR_IMAGES}",
}


@click.command("info", short_help="Show how an input will be read.")
@click.argument("source", metavar="INPUT", type=options.PATH)
@options.dataset
@options.layout
@click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")
def info(source: Path, as_json: bool, **reading: Any) -> None:
    """Show how a cube, a table, a folder of images, a stack or a video will be read.

    \b
    Examples:
      moepcli info scene.hdr
      moepcli info scene.h5 --dataset radiance --axes brc --json
    """
    from moepcli.jobs.info import describe_input
    from moepcli.jobs.output.summary import to_json

    with Console(quiet=True):
        facts = describe_input(source, **reading)
    print_result(to_json(facts).strip() if as_json else _as_text(facts))


def _as_text(facts: dict[str, Any]) -> str:
    shown = {key: value for key, value in facts.items() if value not in (None, [])}
    skipped, warnings = shown.pop("skipped", []), shown.pop("warnings", [])
    is_table = len(shown.get("axes", "")) == 2
    shown["read_as"] = _READINGS["table" if is_table else shown["read_as"]]
    if "as_images" in shown:
        shown["as_images"] = f"{_brief('shape', shown['as_images']['shape'])} {_FOR_IMAGES}"
    rows = [(key.replace("_", " "), _brief(key, value)) for key, value in shown.items()]
    rows += [("skipped", f"{entry['name']} ({entry['reason']})") for entry in skipped]
    rows += [("warning", warning) for warning in warnings]
    width = max(len(name) for name, _ in rows)
    return "\n".join(f"{name:{width}}  {text}" for name, text in rows)


def _brief(key: str, value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, list):
        return f"{value:.8g}" if isinstance(value, float) else str(value)
    words = [_brief("", item) for item in value]
    if key == "shape":
        return " x ".join(words)
    if len(words) > 8:
        return f"{', '.join(words[:3])} ... {words[-1]} ({len(words)} in all)"
    return ", ".join(words)
