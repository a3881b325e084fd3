"""model.h5: a fitted model as nested HDF5 groups, under a format version.

Arrays are datasets. Numbers, text, None and lists of them are attributes, and a list of anything
else is a group whose members are numbered.
"""

import hashlib
import json
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from moepcli import __version__
from moepcli.errors import InputError

FORMAT = "moepcli model"
FORMAT_VERSION = 3
_STATE = "model"
_LIST = "__list__"
_DEEPEST = 16
_LEAST_GROUP_BYTES = 32


def save_model(path: Path, kind: str, state: Mapping[str, Any]) -> None:
    """`kind` is the command that the model is for."""
    # Built in memory: HDF5 cannot close a file cleanly on a full disk.
    with h5py.File(path, "w", driver="core", backing_store=False) as file:
        file.attrs.update(
            format=FORMAT, format_version=FORMAT_VERSION, kind=kind, written_by=__version__
        )
        _write_group(file.create_group(_STATE), state)
        file.flush()
        file.attrs["sha256"] = _Reader(file).digest.hexdigest()
        file.flush()
        path.write_bytes(file.id.get_file_image())


def load_model(path: Path, kind: str) -> dict[str, Any]:
    """The state exactly as it was saved, with lists for tuples, or an InputError."""
    with _opened(path) as file:
        _check_header(path, file.attrs, [kind])
        content = _Reader(file)
        if content.digest.hexdigest() != file.attrs["sha256"]:
            raise ValueError("it is damaged, or was changed after it was saved")
        return content.state


def kind_of(path: Path, kinds: Collection[str]) -> str:
    """Which of these commands the model is for."""
    with _opened(path) as file:
        _check_header(path, file.attrs, kinds)
        return str(file.attrs["kind"])


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    try:
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise InputError(
            f"{path}: not a readable model file ({error}); give --model the model.h5 of a run"
        ) from None


def _check_header(path: Path, header: Mapping[str, Any], kinds: Collection[str]) -> None:
    if str(header.get("format")) != FORMAT:
        raise InputError(f"{path}: not a moepcli model; give --model the model.h5 of a run")
    if not 1 <= int(header["format_version"]) <= FORMAT_VERSION:
        raise InputError(
            f"{path}: the model has format version {header['format_version']}, and this moepcli "
            f"reads up to version {FORMAT_VERSION}; install a newer moepcli, or fit again"
        )
    if header["kind"] not in kinds:
        kind = " or ".join(kinds)
        raise InputError(
            f"{path}: the model is for {header['kind']}, not {kind}; fit one with {kind}"
        )


def _write_group(group: h5py.Group, state: Mapping[str, Any]) -> None:
    for key, value in state.items():
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, Mapping):
            _write_group(group.create_group(key), value)
        elif isinstance(value, np.ndarray):
            group.create_dataset(key, data=value, track_times=False)
        elif isinstance(value, list | tuple) and not all(map(_is_scalar, value)):
            members = {str(index): item for index, item in enumerate(value)}
            _write_group(group.create_group(key), members | {_LIST: len(value)})
        else:
            group.attrs[key] = json.dumps(value)


def _is_scalar(value: object) -> bool:
    return value is None or isinstance(value, str | int | float)


def _member(group: h5py.Group, key: str) -> Any:
    if not isinstance(group.get(key, getlink=True), h5py.HardLink):
        raise ValueError(f"{key} is missing or is a link")
    return group[key]


class _Reader:
    """Reads and hashes the state, but no more than the file holds, whatever sizes it declares."""

    def __init__(self, file: h5py.File) -> None:
        self.digest = hashlib.sha256()
        self._bytes_left = file.id.get_filesize()
        self.state = self._group(_member(file, _STATE), 0)

    def _group(self, group: h5py.Group, depth: int) -> dict[str, Any]:
        if depth > _DEEPEST:
            raise ValueError("its groups are nested too deeply")
        attributes = sorted(group.attrs.items())
        self.digest.update(json.dumps([attributes, sorted(group)]).encode())
        members = {key: self._value(_member(group, key), depth) for key in sorted(group)}
        return {key: json.loads(text) for key, text in attributes} | members

    def _value(self, member: Any, depth: int) -> Any:
        is_group = isinstance(member, h5py.Group)
        self._bytes_left -= _LEAST_GROUP_BYTES if is_group else member.nbytes
        if self._bytes_left < 0:
            raise ValueError("it declares more data than it holds")
        if is_group:
            state = self._group(member, depth + 1)
            return [state[str(i)] for i in range(state[_LIST])] if _LIST in state else state
        if member.external or member.is_virtual or member.dtype.kind not in "biuf":
            raise ValueError(f"{member.name} is not a plain array of numbers")
        array = np.asarray(member[()], dtype=member.dtype)
        self.digest.update(json.dumps([array.dtype.str, array.shape]).encode() + array.tobytes())
        return array
