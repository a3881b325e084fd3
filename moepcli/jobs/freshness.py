"""Whether an output folder is still up to date, judged without opening the input."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from moepcli.jobs.summary import SUMMARY, read_summary, to_plain

_BESIDE_THE_PICTURES = (SUMMARY, "model.h5", "report.html", "restored", "noise", "components")


class Sources:
    """The files that a run reads, measured before it reads them. A folder stands for its files."""

    def __init__(self, destination: Path) -> None:
        self._destination = destination.resolve()
        self._paths: dict[Path, None] = {}
        self._bytes = self._modified = 0

    def add(self, paths: Iterable[Path]) -> None:
        for path in paths:
            path = path.parent.resolve() / path.name
            if path in self._paths or path.parent in self._paths or not path.exists():
                continue
            self._paths[path] = None
            for file in self._files(path):
                status = file.stat()
                self._bytes += status.st_size
                self._modified = max(self._modified, status.st_mtime_ns)

    def record(self) -> dict[str, Any]:
        paths = [str(path) for path in self._paths]
        return {"paths": paths, "bytes": self._bytes, "modified": self._modified / 1e9}

    def _files(self, path: Path) -> Iterator[Path]:
        if not path.is_dir():
            yield path
            return
        holds_outputs = path.resolve() == self._destination
        for file in path.iterdir():
            is_output = holds_outputs and file.name.startswith((*_BESIDE_THE_PICTURES, "overlay"))
            if file.is_file() and not file.name.startswith(".") and not is_output:
                yield file


def current_summary(
    folder: Path, source: Path | None, command: str, options: dict[str, Any]
) -> dict[str, Any] | None:
    """The summary in `folder` if its run is whole, newer than `source` and had these options."""
    summary = read_summary(folder)
    if not summary or (summary["command"], summary["options"]) != (command, to_plain(options)):
        return None
    try:
        then = summary["sources"]
        sources = Sources(folder)
        sources.add([*([source] if source else []), *map(Path, then["paths"])])
        now = sources.record()
        written = (folder / SUMMARY).stat().st_mtime
        fresh = (
            (now["paths"], now["bytes"]) == (then["paths"], then["bytes"])
            and now["modified"] <= min(then["modified"], written) + 1e-6
            and all((folder / name).stat().st_mtime <= written for name in summary["outputs"])
        )
    except (OSError, KeyError, TypeError, ValueError):
        return None
    return summary if fresh else None
