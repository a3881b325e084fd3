"""Listing a store on the disk, before the library reads any of it.

The listing comes from the folders themselves. Consolidated metadata could name other paths.
"""

import json
import os
import posixpath
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from moepcli.errors import InputError
from moepcli.io.cube import limits

# Codecs that only turn bytes into values. `pickle`, which is not among them, runs code.
_CODECS = {
    *("blosc", "bz2", "gzip", "lz4", "lzma", "pcodec", "zfpy", "zlib", "zstd"),
    *("astype", "bitround", "delta", "fixedscaleoffset", "packbits", "quantize", "shuffle"),
    *("adler32", "crc32", "crc32c", "fletcher32", "jenkins_lookup3"),
    *("bytes", "sharding_indexed", "transpose", "vlen-bytes", "vlen-utf8"),
}
_METADATA_BYTES = 64 << 20  # a root may repeat that of all its members


@dataclass
class Node:
    """A group or an array. `files` are those of an array, its chunks among them."""

    folder: Path
    version: int
    is_array: bool
    attributes: dict[str, Any]
    files: list[Path] = field(default_factory=list)


def list_store(root: Path) -> dict[str, Node]:
    """The nodes by their paths within the store, the root's being empty."""
    nodes: dict[str, Node] = {}
    pending = [("", root)]
    while pending:
        name, folder = pending.pop()
        entries = _entries(root, folder)
        if not (node := _node(root, folder, {e.name for e in entries if e.is_file()})):
            continue
        nodes[name] = node
        if len(nodes) > limits.OBJECTS:
            raise InputError(
                f"{root}: holds more than the limit of {limits.OBJECTS:,} arrays and groups; "
                "name the folder of one group"
            )
        if node.is_array:
            node.files = list(_files(root, entries))
        else:
            pending += [(posixpath.join(name, e.name), Path(e)) for e in entries if e.is_dir()]
    return dict(sorted(nodes.items()))


def _entries(root: Path, folder: Path) -> list[os.DirEntry[str]]:
    with os.scandir(folder) as found:
        entries = list(found)
    for entry in entries:
        leaves = entry.is_symlink() and (
            entry.is_dir() or not Path(os.path.realpath(entry)).is_relative_to(root.resolve())
        )
        if leaves or not (entry.is_file() or entry.is_dir()):
            raise InputError(
                f"{root}: {Path(entry).relative_to(root)} is a link or no ordinary file, and a "
                "store may lead only to what lies inside it; copy it with cp -rL"
            )
    return entries


def _files(root: Path, entries: list[os.DirEntry[str]]) -> Iterator[Path]:
    while entries:
        entry = entries.pop()
        if entry.is_dir():
            entries += _entries(root, Path(entry))
        else:
            yield Path(entry)


def _node(root: Path, folder: Path, names: set[str]) -> Node | None:
    if "zarr.json" in names:
        document = _read_json(folder / "zarr.json")
        node = Node(folder, 3, document["node_type"] == "array", document.get("attributes") or {})
        codecs = document.get("codecs")
    elif {".zarray", ".zgroup"} & names:
        attributes = _read_json(folder / ".zattrs") if ".zattrs" in names else {}
        node = Node(folder, 2, ".zarray" in names, attributes)
        document = _read_json(folder / (".zarray" if node.is_array else ".zgroup"))
        codecs = [*(document.get("filters") or ()), document.get("compressor")]
    else:
        return None
    for codec in _codec_names(codecs):
        if codec.removeprefix("numcodecs.") not in _CODECS:
            raise InputError(
                f"{root}: {folder.name} needs the codec {codec[:40]!r}, which is not run; "
                "write the store again with zstd, blosc or gzip"
            )
    return node


def _codec_names(codecs: Any) -> Iterator[str]:
    for codec in filter(None, codecs or ()):
        if isinstance(codec, str):
            yield codec
            continue
        settings = codec.get("configuration") or {}
        yield from map(str, filter(None, (codec.get("name"), codec.get("id"), settings.get("id"))))
        for inner in ("codecs", "index_codecs"):
            yield from _codec_names(settings.get(inner))


def _read_json(path: Path) -> dict[str, Any]:
    if path.stat().st_size > _METADATA_BYTES:
        raise InputError(
            f"{path}: is past the size limit of {_METADATA_BYTES >> 20} MiB for metadata; "
            "name the folder of one group, or write the store again with fewer attributes"
        )
    return dict(json.loads(path.read_bytes()))
