"""The Parameter Value Language of PDS3 and ISIS3 labels, as leniently as archives need."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from moepcli.io.cube import limits

_TOKEN = re.compile(
    r"""(?:\s+|/\*(?s:(?!/\*).){0,4000}?\*/|/\*[^\n]*|\#[^\n]*)*+
    (?:("[^"]*"|'[^']*'|<[^>\n]*>|[=(){},]|(?:-\r?\n[ \t]*|(?!/\*)[^\s=(){},<"\0])+)|\0|\Z)""",
    re.VERBOSE,
)
_DEEPEST, _MOST_TOKENS, _MOST_STRUCTURES = 32, 300_000, 8


@dataclass(frozen=True)
class Value:
    """The items of a value, with lists of lists laid flat, and the last unit among them."""

    items: tuple[str, ...] = ()
    unit: str = ""

    @property
    def text(self) -> str:
        return self.items[0] if self.items else ""


@dataclass
class Block:
    """An object or a group. Its name and keys are in upper case."""

    name: str
    values: dict[str, Value] = field(default_factory=dict)
    blocks: list["Block"] = field(default_factory=list)

    def __getitem__(self, key: str) -> Value:
        return self.values.get(key, Value())

    def walk(self, *outer: "Block") -> Iterator[tuple["Block", ...]]:
        """Every block from this one down, each followed by those around it."""
        yield self, *outer
        for block in self.blocks:
            yield from block.walk(self, *outer)

    def find(self, name: str) -> "Block":
        """The first block of this name at any depth, or an empty one."""
        return next((chain[0] for chain in self.walk() if chain[0].name == name), Block(name))

    def written(self, kind: str) -> str:
        """Its single, plain values as a label again. No pointer is among them."""
        lines = [
            f"{key} = {_quoted(value.text)}{f' <{value.unit}>' if value.unit else ''}\n"
            for key, value in self.values.items()
            if len(value.items) == 1 and re.fullmatch(r"[\w .+/-]*", key + value.text + value.unit)
        ]
        return f"{kind} = {self.name}\n{''.join(lines)}END_{kind} = {self.name}\n"


def read_label(path: Path) -> Block:
    with path.open("rb") as file:
        return parse(file.read(limits.HEADER_BYTES).decode("latin-1"))


def parse(text: str) -> Block:
    """Up to END, after which an attached label's values begin."""
    tokens, open_blocks = _Tokens(text), [Block("")]
    while (key := tokens.take().upper()) not in ("", "END"):
        value = tokens.value() if tokens.skip("=") else None
        if key.replace("_", "") in ("ENDOBJECT", "ENDGROUP"):
            del open_blocks[max(len(open_blocks) - 1, 1) :]
        elif value and key.removeprefix("BEGIN_") in ("OBJECT", "GROUP"):
            if len(open_blocks) > _DEEPEST:
                raise ValueError("the label's objects are nested too deeply")
            open_blocks[-1].blocks.append(block := Block(value.text.upper()))
            open_blocks.append(block)
        elif value and key == "^STRUCTURE":  # the one key that may stand several times
            open_blocks[-1].values[key] = Value(
                (open_blocks[-1][key].items + value.items)[:_MOST_STRUCTURES]
            )
        elif value:
            open_blocks[-1].values.setdefault(key, value)
    return open_blocks[0]


def _quoted(text: str) -> str:
    return text if re.fullmatch(r"[\w.+-]+", text) else f'"{text}"'


class _Tokens:
    def __init__(self, text: str) -> None:
        self._text, self._position, self._count = text, 0, 0

    def take(self) -> str:
        """The next token, or nothing at the end of the text."""
        self._count += 1
        if self._count > _MOST_TOKENS:
            raise ValueError(f"the label has no END within the limit of {_MOST_TOKENS:,} words")
        match = _TOKEN.match(self._text, self._position)
        if match is None:
            line = self._text.count("\n", 0, self._position) + 1
            raise ValueError(f"a quote or a unit after line {line} of the label is not closed")
        self._position = match.end() if match[1] else len(self._text)
        return match[1] or ""

    def skip(self, start: str) -> str:
        """The next token if it starts so; else nothing, and it stays next."""
        match = _TOKEN.match(self._text, self._position)
        return self.take() if match and (match[1] or "").startswith(start) else ""

    def value(self) -> Value:
        items, unit, depth = [], "", 0
        while token := self.take():
            if token in "({" or token in ")}":
                depth += 1 if token in "({" else -1
            elif token != ",":
                # ISIS breaks a long word with a hyphen.
                items.append(" ".join(re.sub(r"-\r?\n\s*", "", token).strip("\"'").split()))
            unit = self.skip("<").strip("<> ") or unit
            if depth <= 0:
                return Value(tuple(items), unit)
        raise ValueError("the label ends within a value")
