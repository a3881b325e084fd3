"""Whether an output folder is still up to date."""

from pathlib import Path
from typing import Any

from moepcli.jobs.output.sources import Sources
from moepcli.jobs.output.summary import SUMMARY, read_summary, to_path, to_plain
from moepcli.jobs.requests.base import Request

_CLOCK_ROUNDING = 1e-6  # seconds that a time stamp loses as a float


def current_summary(folder: Path, source: Path | None, request: Request) -> dict[str, Any] | None:
    """The summary in `folder` if its run is whole, newer than `source` and had these options."""
    summary = read_summary(folder)
    if not summary:
        return None
    try:
        written = (folder / SUMMARY).stat().st_mtime
        is_current = (
            _had_options(summary, request)
            and (not summary.get("limited_by_memory") or summary["memory"] == request.memory)
            and _read_same_sources(summary["sources"], folder, source, written)
            and _has_whole_outputs(summary, folder, written)
        )
    except (OSError, KeyError, TypeError, ValueError, AttributeError):
        return None
    return summary if is_current else None


def _had_options(summary: dict[str, Any], request: Request) -> bool:
    """An option that is newer than the summary counts as left at its default."""
    then = to_plain(request.default().options()) | summary["options"]
    return bool((summary["command"], then) == (request.command, to_plain(request.options())))


def _read_same_sources(
    then: dict[str, Any], folder: Path, source: Path | None, written: float
) -> bool:
    sources = Sources(folder)
    sources.add([*([source] if source else []), *map(to_path, then["paths"])])
    for search in then.get("looked_for", ()):
        sources.look_for(to_path(search["folder"]), search["names"])
    now = to_plain(sources.record())
    # Summaries of earlier releases have no fingerprint, so only the totals can be compared.
    return bool(
        (now["paths"], now["bytes"]) == (then["paths"], then["bytes"])
        and abs(now["modified"] - then["modified"]) <= _CLOCK_ROUNDING
        and now["modified"] <= written + _CLOCK_ROUNDING
        and then.get("fingerprint") in (None, now["fingerprint"])
    )


def _has_whole_outputs(summary: dict[str, Any], folder: Path, written: float) -> bool:
    """A power cut or a broken copy can leave a file short under its old time stamp."""
    statuses = [(folder / to_path(name)).stat() for name in summary["outputs"]]
    sizes = [status.st_size for status in statuses]
    # Summaries of the first release have no sizes, so only an empty file can be noticed.
    is_whole = sizes == summary["output_bytes"] if "output_bytes" in summary else all(sizes)
    return is_whole and all(status.st_mtime <= written for status in statuses)
