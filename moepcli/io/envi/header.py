"""The text of an ENVI header: reading it as people write it, writing it as every reader expects."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from moepcli.errors import InputError
from moepcli.io.cube import limits
from moepcli.io.cube.metadata import decode_text, encodable, plain_key

LAYOUT_KEYS = (
    "samples",
    "lines",
    "bands",
    "header offset",
    "data type",
    "interleave",
    "byte order",
    "file compression",
)

# GDAL stops reading a header at a line of 10,000 bytes, and a character can take four.
_LONGEST_LINE = 2400
_OPENING = re.compile(r"\s*\{")
_LINE_BREAKS = re.compile(r"\r\n?")
_CONTROLS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f\x85\u2028\u2029]")
_BRACES_TO_BRACKETS = str.maketrans("{}", "()")


@dataclass
class Header:
    """Values, with their braces, by lower-case key; `spellings` has the keys as written."""

    values: dict[str, str] = field(default_factory=dict)
    spellings: dict[str, str] = field(default_factory=dict)
    comments: list[str] = field(default_factory=list)

    def text(self, key: str) -> str:
        """The value without its braces; empty if the key is absent."""
        return unbraced(self.values.get(key, ""))

    def items(self, key: str) -> list[str]:
        lines = [line for line in self.text(key).split("\n") if not line.lstrip().startswith(";")]
        items = [" ".join(item.split()) for item in " ".join(lines).split(",")]
        return items[not items[0] : len(items) - (not items[-1])]


def read_header(path: Path) -> Header:
    with path.open("rb") as file:
        raw = file.read(limits.HEADER_BYTES + 1)
    if len(raw) > limits.HEADER_BYTES:
        raise InputError(
            f"{path}: the header is past the size limit of {limits.HEADER_BYTES >> 20} MiB; "
            "check that it is an ENVI header"
        )
    return parse_header(path, decode_text(raw))


def parse_header(path: Path, text: str) -> Header:
    text = _LINE_BREAKS.sub("\n", text).replace("\0", "").strip("\x1a \t\n\ufeff") + "\n"
    _check_first_line(path, text)
    header, closers = Header(), _closers(text)
    position = text.index("\n") + 1
    while position < len(text):
        end = text.index("\n", position)
        line = text[position:end]
        spelling, equals, value = (part.strip() for part in line.partition("="))
        if spelling.startswith(";"):
            header.comments.append(line.strip())
        elif equals and spelling:
            if opening := _OPENING.match(text, position + line.index("=") + 1):
                value, end = _braced_value(path, text, opening.end() - 1, closers, spelling)
            _add(path, header, spelling, value)
        position = end + 1
    return header


def _check_first_line(path: Path, text: str) -> None:
    if text.count("\n") + text.count("{") > limits.OBJECTS * 2:
        raise InputError(f"{path}: the header is past the limit on lines; check that it is ENVI's")
    if text[:4].upper() == "ENVI":
        return
    if re.search(r"^[ \t]*(nrows|ncols)\b", text, re.IGNORECASE | re.MULTILINE):
        raise InputError(
            f"{path}: this is an ESRI header (NROWS, NCOLS), not an ENVI one; "
            "convert the data file with gdal_translate -of ENVI"
        )
    cause = "does not start with ENVI" if text.strip() else "is empty"
    raise InputError(f"{path}: the header {cause}; give an ENVI header or its data file")


def _closers(text: str) -> dict[int, int]:
    """The position of the matching `}` for each `{` that has one."""
    closers, unclosed = {}, []
    for brace in re.finditer(r"[{}]", text):
        if brace[0] == "{":
            unclosed.append(brace.start())
        elif unclosed:
            closers[unclosed.pop()] = brace.start()
    return closers


def _braced_value(
    path: Path, text: str, opening: int, closers: Mapping[int, int], key: str
) -> tuple[str, int]:
    """The value that starts at `opening`, and the end of its last line."""
    closing = closers.get(opening, opening)
    end = text.index("\n", closing)
    value = text[opening:end].rstrip()
    if closing == opening and not value.endswith("}"):
        raise InputError(f"{path}: the {{ after {key[:40]!r} is never closed; add the missing }}")
    return (value if value.endswith("}") else text[opening : closing + 1]), end


def _add(path: Path, header: Header, spelling: str, value: str) -> None:
    key = " ".join(spelling.lower().split())
    if key.replace("_", " ") in (*LAYOUT_KEYS, "data ignore value"):
        key = key.replace("_", " ")
        value = unbraced(value.partition(";")[0].strip())
        if header.values.get(key, value).lower() != value.lower():
            raise InputError(f"{path}: the header gives {key!r} twice, differently; remove one")
    header.values[key], header.spellings[key] = value, spelling


def unbraced(value: str) -> str:
    return value[1:-1].strip() if value[:1] == "{" and value[-1:] == "}" else value


def braced_list(items: Iterable[str]) -> str:
    """A list in which no item can pass for two."""
    cleaned = (" ".join(item.replace(",", ";").split()).lstrip(";") for item in items)
    return "{" + ", ".join(cleaned) + "}"


def format_header(fields: Mapping[str, str], comments: Iterable[str] = ()) -> bytes:
    """Header text in which no key or value, whatever it holds, can pass for another key.

    Of keys that some reader would take for the same, the first is kept.
    """
    lines: dict[str, str] = {}
    for key, value in fields.items():
        name = " ".join(_inert(key).replace("=", " ").split()).lstrip("; ")[:200]
        if name:
            lines.setdefault(plain_key(name), f"{name} = {_format_value(value)}".rstrip())
    remarks = [_inert(comment)[:_LONGEST_LINE] for comment in comments]
    return "\n".join(["ENVI", *lines.values(), *remarks, ""]).encode("utf-8")


def _format_value(value: str) -> str:
    braced = value[:1] == "{" and value[-1:] == "}"
    lines = _inert(_LINE_BREAKS.sub("\n", value[1:-1] if braced else value)).split("\n")
    wrapped = [part for line in lines for part in _wrapped(line)]
    if not braced and len(wrapped) == 1:
        return wrapped[0].strip()
    # Readers skip a line that starts with a semicolon, closing brace and all.
    return "{" + "\n".join(wrapped).replace("\n;", "\n ;") + "}"


def _wrapped(line: str) -> list[str]:
    """Lines short enough for GDAL, broken after commas where there are any."""
    if len(line) <= _LONGEST_LINE:
        return [line]
    return re.findall(rf".{{1,{_LONGEST_LINE}}}(?:$|(?<=,))|.{{1,{_LONGEST_LINE}}}", line)


def _inert(text: str) -> str:
    """Other readers end a value at its first `}`, so braces inside become round brackets."""
    return _CONTROLS.sub(" ", encodable(text)).translate(_BRACES_TO_BRACKETS)
