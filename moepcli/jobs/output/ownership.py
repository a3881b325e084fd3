"""Which files in an output folder an earlier run wrote. Only those may be replaced or removed.

Three records answer that: the `outputs` of summary.json; a journal that stands in while the files
are being swapped; and, for a folder whose summary was deleted, a mark on each file.
"""

import json
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from moepcli.jobs.output.summary import SUMMARY, read_summary, to_json, to_path
from moepcli.runtime.files import is_link, sync_file, sync_folder

STAGING = ".moepcli-staging"
JOURNAL = ".moepcli-journal"
_MARK = "user.moepcli.output"


def owned_names(folder: Path) -> set[str]:
    """The paths, relative to `folder`, of the files there that earlier runs wrote."""
    summary = read_summary(folder)
    names = [SUMMARY, *summary["outputs"]] if summary else list(_marked_names(folder))
    with suppress(OSError, ValueError, TypeError):
        names += json.loads((folder / JOURNAL).read_bytes())
    paths = (to_path(name) for name in names if isinstance(name, str))
    return {path.as_posix() for path in paths if _is_file_inside(folder, path)}


def write_journal(folder: Path, scratch: Path, names: Iterable[str]) -> None:
    draft = scratch / JOURNAL
    draft.write_text(to_json(sorted(names)), encoding="ascii")
    sync_file(draft)
    draft.replace(folder / JOURNAL)
    sync_folder(folder)


def mark(path: Path, name: str) -> None:
    """Note its name in a file's extended attributes, so a renamed copy does not count as ours.

    Hard links share their attributes, so a file may bear several names.
    """
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            os.setxattr(path, _MARK, b"\0".join({*_marks(path), os.fsencode(name)}))


def _marks(path: Path) -> list[bytes]:
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            return os.getxattr(path, _MARK, follow_symlinks=False).split(b"\0")
    return []


def _marked_names(folder: Path, prefix: str = "") -> Iterator[str]:
    for path in folder.iterdir():
        name = prefix + path.name
        if os.fsencode(name) in _marks(path):
            yield from _marked_names(path, name + "/") if path.is_dir() else [name]


def _is_file_inside(folder: Path, relative: Path) -> bool:
    """Records can be edited, so a name counts only if it cannot lead out of the folder."""
    if relative.anchor or ".." in relative.parts:
        return False
    steps = [folder / step for step in (relative, *relative.parents[:-1])]
    return steps[0].is_file() and not any(map(is_link, steps))
