"""A summary in a few lines for a person."""

from pathlib import Path
from typing import Any


def describe_fit(summary: dict[str, Any]) -> str:
    source = summary["input"]
    shape = " x ".join(map(str, source["shape"]))
    facts = [
        f"{name} {summary[name]:.3g}"
        for name in ("rank", "K_final", "lambda")
        if _has(summary, name)
    ]
    if summary["options"]["model"]:
        facts.append("from the saved model")
    elif summary["iterations"]:
        ending = "converged in" if summary["converged"] else "stopped after"
        facts.append(f"{ending} {summary['iterations']} iterations")
    return (
        f"{source['path']}: {shape} {source['dtype']}, {source['format']}\n"
        f"  {summary['method']}: {', '.join(facts)}"
    )


def _has(summary: dict[str, Any], name: str) -> bool:
    return summary.get(name) is not None


def describe_outputs(summary: dict[str, Any], folder: Path) -> str:
    names = dict.fromkeys("".join(name.partition("/")[:2]) for name in summary["outputs"])
    listed = ", ".join([*names, "summary.json"])
    return f"Wrote {folder} in {summary['seconds']:.1f} s: {listed}"
