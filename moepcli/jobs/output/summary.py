"""summary.json: strict JSON, written last."""

import json
import math
import os
from collections.abc import Mapping
from pathlib import Path, PurePath
from typing import Any

SUMMARY = "summary.json"
SCHEMA = 1


def to_plain(value: Any) -> Any:
    """Arrays become lists, paths text, and NaN and infinities None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): to_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, str | PurePath):
        return _as_unicode(str(value))
    return value


def to_path(name: str) -> Path:
    """The path that `to_plain` made this text of, in any locale."""
    try:
        os.fsencode(name)
    except UnicodeEncodeError:
        return Path(os.fsdecode(name.encode(errors="surrogateescape")))
    return Path(name)


def _as_unicode(text: str) -> str:
    """In the C locale a UTF-8 file name arrives as escaped bytes; put it together again."""
    try:
        return text.encode(errors="surrogateescape").decode(errors="surrogateescape")
    except UnicodeEncodeError:  # half of a UTF-16 pair, which Windows allows in a name
        return text


def to_json(value: Any) -> str:
    """ASCII, so that it reads the same in any locale."""
    return json.dumps(to_plain(value), indent=2, allow_nan=False) + "\n"


def read_summary(folder: Path) -> dict[str, Any] | None:
    """The folder's summary, or None if it has none that this program wrote."""
    path = folder / SUMMARY
    try:
        summary = json.loads(path.read_bytes()) if path.is_file() else None
    except (OSError, ValueError, RecursionError):
        return None
    is_ours = (
        isinstance(summary, dict)
        and {"schema", "version", "command", "options"} <= summary.keys()
        and isinstance(summary.get("outputs"), list)
    )
    return summary if is_ours else None
