"""Whether an output folder is still up to date, judged without opening the input."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from moepcli.jobs.output.ownership import owned_names
from moepcli.jobs.output.summary import SUMMARY, read_summary, to_path, to_plain
from moepcli.jobs.requests.base import Request

_CLOCK_ROUNDING = 1e-6  # seconds that a time stamp loses as a float


class Sources:
    """The files that a run reads, measured before it reads them. A folder stands for its files."""

    def __init__(self, destination: Path) -> None:
        self._destination = destination.resolve()
        self._paths: dict[Path, None] = {}
        self._bytes = self._modified = 0

    def add(self, paths: Iterable[Path]) -> None:
        for path in paths:
            path = _anchored(path)
            is_counted = path in self._paths or (path.parent in self._paths and path.is_file())
            if is_counted or not path.exists():
                continue
            self._paths[path] = None
            for file in self._files(path):
                status = file.stat()
                self._bytes += status.st_size
                self._modified = max(self._modified, status.st_mtime_ns)

    def __contains__(self, path: Path) -> bool:
        return _anchored(path) in self._paths

    def record(self) -> dict[str, Any]:
        paths = [str(path) for path in self._paths]
        return {"paths": paths, "bytes": self._bytes, "modified": self._modified / 1e9}

    def _files(self, path: Path) -> Iterator[Path]:
        if not path.is_dir():
            yield path
            return
        outputs = owned_names(path) if path.resolve() == self._destination else ()
        for file in path.iterdir():
            if file.is_file() and not file.name.startswith(".") and file.name not in outputs:
                yield file


def _anchored(path: Path) -> Path:
    """Absolute, but a link to a file stays a link, so that pointing it elsewhere is noticed."""
    return path.resolve() if path.is_dir() else path.parent.resolve() / path.name


def current_summary(folder: Path, source: Path | None, request: Request) -> dict[str, Any] | None:
    """The summary in `folder` if its run is whole, newer than `source` and had these options."""
    summary = read_summary(folder)
    if not summary:
        return None
    try:
        written = (folder / SUMMARY).stat().st_mtime
        is_current = (
            _had_options(summary, request)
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
    now = to_plain(sources.record())
    return bool(
        (now["paths"], now["bytes"]) == (then["paths"], then["bytes"])
        and now["modified"] <= min(then["modified"], written) + _CLOCK_ROUNDING
    )


def _has_whole_outputs(summary: dict[str, Any], folder: Path, written: float) -> bool:
    """A power cut or a broken copy can leave a file short under its old time stamp."""
    statuses = [(folder / to_path(name)).stat() for name in summary["outputs"]]
    sizes = [status.st_size for status in statuses]
    # Summaries of the first release have no sizes, so only an empty file can be noticed.
    is_whole = sizes == summary["output_bytes"] if "output_bytes" in summary else all(sizes)
    return is_whole and all(status.st_mtime <= written for status in statuses)
