"""Join the summaries of several `moepcli synth` runs into the paper's tables, as Markdown.

python benchmarks/paper_tables.py SUMMARY.json...
"""

import json
import math
import sys
from pathlib import Path
from typing import Any

from moepcli.tasks.synth import tables


def joined(summaries: list[dict[str, Any]]) -> dict[str, Any]:
    noises: dict[str, Any] = {}
    for summary in summaries:
        variant = "" if summary["options"]["protocol"] == "paper" else " (default)"
        for noise, each in summary["noises"].items():
            methods = noises.setdefault(noise, {"methods": {}})["methods"]
            methods.update({name + variant: own for name, own in each["methods"].items()})
    return noises


def sizes_table(summaries: list[dict[str, Any]]) -> tables.Cells:
    cells = [["size", "matrices", "C3 for each entry", "seconds"]]
    for summary in summaries:
        size, own = summary["options"]["size"], summary["noises"]["mixture1"]["methods"]["pmoep"]
        error = own["C3"] / math.prod(map(int, size.split("x")))
        trials = str(summary["options"]["trials"])
        cells.append([size, trials, f"{error:.3g}", f"{own['seconds']:.2g}"])
    return cells


def markdown(title: str, cells: tables.Cells, bold: frozenset[tuple[int, int]]) -> str:
    header, *body = cells
    rows = [
        [f"**{cell}**" if (row, column) in bold else cell for column, cell in enumerate(line)]
        for row, line in enumerate(body)
    ]
    lines = [f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)]
    return "\n".join([f"### {title}", "", *lines, ""])


def main(paths: list[str]) -> None:
    summaries = [json.loads(Path(path).read_text(encoding="utf-8")) for path in paths]
    others = [summary for summary in summaries if summary["options"]["size"] != "40x20"]
    noises = joined([summary for summary in summaries if summary not in others])
    print(markdown(tables.CHOICES_TITLE, tables.choices_table(noises), frozenset()))
    for noise, each in noises.items():
        cells, best = tables.errors_table(each["methods"]), tables.best_cells(each["methods"])
        print(markdown(tables.errors_title(noise), cells, best))
    print(markdown("The default on larger matrices, mixture1", sizes_table(others), frozenset()))


if __name__ == "__main__":
    main(sys.argv[1:])
