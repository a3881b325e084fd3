"""Which picture of a result belongs to which picture of its truth."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from moepcli.errors import InputError

Pairs = list[tuple[int, int]]


@dataclass(frozen=True)
class Pairing:
    """`pairs` holds an index of the result and one of the truth; `rule` is how they were found."""

    rule: str
    pairs: Pairs
    warnings: tuple[str, ...] = ()


def pair_up(
    results: Sequence[str], truths: Sequence[str], rule: str = "auto", offset: int | None = None
) -> Pairing:
    """Pair two lists of stems by `rule`; "auto" takes the rule that finds most of the truths.

    `offset` is how much higher the truth numbers a frame than the result does.
    """
    if offset is not None:
        if rule not in ("auto", "number", "index"):
            raise InputError(f"--offset shifts numbers, and --match {rule} uses none; give one")
        rule = "number" if rule == "auto" else rule
    numbers = [None if number is None else number - (offset or 0) for number in _numbers(truths)]
    keys: dict[str, tuple[Sequence[object], Sequence[object]]] = {
        "name": (results, truths),
        "index": (range(len(results)), numbers),
        "number": (_numbers(results), numbers),
        "order": (range(len(results)), range(len(truths))),
    }
    found = {name: _by_key(*keys[name]) for name in keys if rule in (name, "auto")}
    if rule == "auto":
        if found["name"]:  # a name that both have settles how they are numbered
            return Pairing("name", found["name"])
        # A bare number is how we name a frame by its index, and that outranks a number that a
        # camera gave. If the results have bare numbers too, these are their indices already.
        if not all(map(str.isdecimal, truths)) or all(map(str.isdecimal, results)):
            del found["index"]
        if len(results) != len(truths):
            del found["order"]
    best = max(found, key=lambda name: len(found[name]))
    pairs = found[best]
    if not pairs:
        raise InputError(
            f"no picture of the result (such as {results[0]}) goes with one of the truth (such as "
            f"{truths[0]}); name them alike, or say how they pair with --match"
        )
    rivals = [
        name
        for name, others in found.items()
        if len(others) == len(pairs) and others != pairs and name != "order"
    ]
    result, truth = pairs[0]
    guess = f"paired by {best}, so {results[result]} is scored against {truths[truth]}"
    if rule == "auto" and (rivals or best == "order"):
        return Pairing(best, pairs, (f"{guess}; --match chooses the rule",))
    # We number a video's frames from 0, and nothing says that a data set's own names do.
    is_ours = all(map(str.isdecimal, results)) and not all(map(str.isdecimal, truths))
    if rule == "auto" and is_ours and 0 not in numbers:
        advice = "if the truth counts frames from 1, as CDnet does, give --offset 1"
        return Pairing(best, pairs, (f"{guess}; {advice}",))
    return Pairing(best, pairs)


def _by_key(results: Sequence[object], truths: Sequence[object]) -> Pairs:
    """Nothing, unless the keys tell the pictures of each side apart."""
    places = {key: index for index, key in enumerate(results)}
    if len(places) < len(results) or len(set(truths)) < len(truths):
        return []
    return [(places[k], index) for index, k in enumerate(truths) if k is not None and k in places]


def _numbers(stems: Sequence[str]) -> list[int | None]:
    """The last number in each stem."""
    return [int(runs[-1]) if (runs := re.findall("[0-9]+", stem)) else None for stem in stems]
