"""Join the summaries of several `moepcli synth` runs into the paper's tables, as Markdown.

python benchmarks/paper_tables.py SUMMARY.json...
"""

import json
import sys
from pathlib import Path
from typing import Any

from moepcli.tasks.synth import tables


def joined(paths: list[str]) -> dict[str, Any]:
    noises: dict[str, Any] = {}
    for path in paths:
        summary = json.loads(Path(path).read_text(encoding="utf-8"))
        options = summary["options"]
        variant = " --paper" if options["paper"] else " (default)" * (options["starts"] == 1)
        for noise, each in summary["noises"].items():
            methods = noises.setdefault(noise, {"methods": {}})["methods"]
            methods.update({name + variant: own for name, own in each["methods"].items()})
    return noises


def markdown(title: str, cells: tables.Cells, bold: frozenset[tuple[int, int]]) -> str:
    header, *body = cells
    rows = [
        [f"**{cell}**" if (row, column) in bold else cell for column, cell in enumerate(line)]
        for row, line in enumerate(body)
    ]
    lines = [f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)]
    return "\n".join([f"### {title}", "", *lines, ""])


def main(paths: list[str]) -> None:
    noises = joined(paths)
    print(markdown(tables.CHOICES_TITLE, tables.choices_table(noises), frozenset()))
    for noise, each in noises.items():
        cells, best = tables.errors_table(each["methods"]), tables.best_cells(each["methods"])
        print(markdown(tables.errors_title(noise), cells, best))


if __name__ == "__main__":
    main(sys.argv[1:])
