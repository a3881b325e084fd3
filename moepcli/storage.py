"""How a model's dataclasses become the nested state of `model.h5`, and lose bands.

Each field names its key with `stored`, so a field can be renamed and the file stays the same. A
class with a `kind` may stand wherever its base class is declared, and is told apart by that.
"""

import types
from collections.abc import Callable, Iterator, Mapping
from dataclasses import MISSING, Field, dataclass, field, fields, is_dataclass, replace
from functools import cache
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from moepcli.arrays import Integers

Model = TypeVar("Model")


@dataclass(frozen=True)
class Codec:
    """For a field whose stored form is not its own."""

    write: Callable[[Any], Any]
    read: Callable[[Any], Any]


def stored(
    key: str,
    *,
    band_axis: int | None = None,
    codec: Codec | None = None,
    default: Any = MISSING,
    default_factory: Any = MISSING,
) -> Any:
    """A field saved under `key`. A file without that key gives the default.

    `band_axis` is the axis of an array that has an entry for each band.
    """
    metadata = {"key": key, "band_axis": band_axis, "codec": codec}
    return field(default=default, default_factory=default_factory, metadata=metadata)


def to_state(model: Any) -> dict[str, Any]:
    """Nested dicts, lists, arrays and numbers. The keys are part of the format of `model.h5`."""
    state = {"kind": model.kind} if _kind(type(model)) else {}
    for entry in _stored_fields(type(model)):
        codec, value = entry.metadata["codec"], getattr(model, entry.name)
        state[entry.metadata["key"]] = codec.write(value) if codec else _written(value)
    return state


def from_state(declared: type[Model], state: Mapping[str, Any]) -> Model:
    """The inverse of `to_state`. Keys that no field claims are passed over."""
    kind = _class_for([declared], state)
    hints, values = _hints(kind), {}
    for entry in _stored_fields(kind):
        key, codec = entry.metadata["key"], entry.metadata["codec"]
        if key in state:
            read = codec.read(state[key]) if codec else _read(hints[entry.name], state[key])
            values[entry.name] = read
    model: Model = kind(**values)
    return model


def for_bands(model: Model, kept: Integers) -> Model:
    """The model of these bands alone.

    A part for which that takes more than picking entries has a `for_bands` method of its own.
    """
    changes: dict[str, Any] = {}
    for entry in _stored_fields(type(model)):
        axis, value = entry.metadata["band_axis"], getattr(model, entry.name)
        if axis is not None and value is not None:
            changes[entry.name] = np.take(value, kept, axis)
        elif hasattr(value, "for_bands"):
            changes[entry.name] = value.for_bands(kept)
        elif hasattr(value, "__dataclass_fields__"):
            changes[entry.name] = for_bands(value, kept)
    return replace(model, **changes)  # type: ignore[type-var]


def _stored_fields(kind: Any) -> tuple[Field[Any], ...]:
    for entry in fields(kind):
        if "key" not in entry.metadata:
            raise TypeError(f"{kind.__name__}.{entry.name} has no key: declare it with stored()")
    return fields(kind)


@cache
def _hints(kind: Any) -> dict[str, Any]:
    return get_type_hints(kind)


def _kind(declared: Any) -> str | None:
    kind = getattr(declared, "kind", None)
    return kind if isinstance(kind, str) else None


def _written(value: Any) -> Any:
    if is_dataclass(value):
        return to_state(value)
    return [_written(item) for item in value] if isinstance(value, list | tuple) else value


def _read(hint: Any, value: Any) -> Any:
    if value is None:
        return None
    choices = get_args(hint) if get_origin(hint) in (Union, types.UnionType) else (hint,)
    for choice in choices:
        sequence, items = get_origin(choice), get_args(choice)
        if sequence in (list, tuple) and isinstance(value, list):
            is_uniform = sequence is list or items[-1] is Ellipsis
            return sequence(map(_read, items[:1] * len(value) if is_uniform else items, value))
    classes = [choice for choice in choices if isinstance(choice, type)]
    if isinstance(value, Mapping) and classes:
        return from_state(_class_for(classes, value), value)
    return value


def _class_for(declared: list[Any], state: Mapping[str, Any]) -> Any:
    named = {_kind(member): member for base in declared for member in _family(base)}
    if "kind" not in state or set(named) == {None}:
        return declared[0]
    if state["kind"] not in named:
        raise ValueError(f"it holds a part of the unknown kind {state['kind']!r}")
    return named[state["kind"]]


def _family(base: Any) -> Iterator[Any]:
    """Subclasses first, so that a kind which one inherits still stands for its owner."""
    for subclass in base.__subclasses__():
        yield from _family(subclass)
    yield base
