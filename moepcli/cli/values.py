"""How the text of an option becomes its value."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
from click.shell_completion import CompletionItem

LEAST_MEMORY = 1 << 20


class _Text(click.ParamType):  # type: ignore[type-arg]
    """A value that `parse` reads; its ValueError becomes a message that shows what is expected."""

    expected: str

    def parse(self, text: str) -> Any:
        raise NotImplementedError

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self.parse(value.strip()) if isinstance(value, str) else value
        except (ValueError, OverflowError):
            self.fail(f"{value!r} is not {self.expected}.", param, ctx)


class GivenPath(click.Path):
    """Whether it exists is for each job to say, so that one bad input does not stop a batch."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if value == "":  # an unset shell variable, which Path takes for the working directory
            self.fail("the path is empty.", param, ctx)
        return Path(value)


class Rank(_Text):
    name = "N|auto"
    expected = "a whole number or 'auto'"

    def parse(self, text: str) -> int | None:
        return None if text == "auto" else int(text)


class Numbers(_Text):
    name = "X,X,..."
    expected = "'auto' or numbers separated by commas, such as 0.5,1,2"

    def parse(self, text: str) -> tuple[float, ...] | None:
        return None if text == "auto" else tuple(float(word) for word in text.split(","))


class Ranges(_Text):
    name = "N,N-N,..."
    expected = "whole numbers and ranges separated by commas, such as 0-4,103-112"

    def parse(self, text: str) -> tuple[tuple[int, int], ...]:
        matches = [re.fullmatch(r" *(\d+) *(?:- *(\d+) *)?", word) for word in text.split(",")]
        ranges = [(int(match[1]), int(match[2] or match[1])) for match in matches if match]
        if len(ranges) < len(matches) or any(first > last for first, last in ranges):
            raise ValueError(text)
        return tuple(ranges)


class WordOrNumber(_Text):
    def __init__(self, words: Sequence[str], unit: str) -> None:
        self.words, self.name = words, "|".join([*words, unit.upper()])
        self.expected = f"one of {', '.join(words)}, or a number of {unit}"

    def parse(self, text: str) -> str | float:
        return text if text in self.words else float(text)

    def shell_complete(
        self, ctx: click.Context, param: click.Parameter, incomplete: str
    ) -> list[CompletionItem]:
        return [CompletionItem(word) for word in self.words if word.startswith(incomplete)]


class Size(_Text):
    name = "size"
    expected = "a size of at least 1M, such as 512M or 4G"

    def parse(self, text: str) -> int:
        match = re.fullmatch(r"([\d.]+) *([KMGT]?)(?:I?B)?", text.upper())
        size = int(float(match[1]) * 1024 ** " KMGT".index(match[2] or " ")) if match else 0
        if size < LEAST_MEMORY:
            raise ValueError(text)
        return size


class Names(_Text):
    """Some of `choices`, separated by commas, as a tuple without repeats."""

    name = "A,B,..."

    def __init__(self, choices: Sequence[str]) -> None:
        self.choices = choices
        self.expected = f"a list, separated by commas, from {', '.join(choices)}"

    def parse(self, text: str) -> tuple[str, ...]:
        names = tuple(dict.fromkeys(word.strip() for word in text.split(",")))
        if not set(names) <= set(self.choices):
            raise ValueError(text)
        return names

    def shell_complete(
        self, ctx: click.Context, param: click.Parameter, incomplete: str
    ) -> list[CompletionItem]:
        *chosen, last = incomplete.split(",")
        fitting = [name for name in self.choices if name.startswith(last) and name not in chosen]
        return [CompletionItem(",".join([*chosen, name])) for name in fitting]
