"""The order of numbered file names."""

import re
from collections.abc import Sequence
from decimal import Decimal
from functools import partial

# A hyphen is a minus sign only where it cannot be a separator: first, or behind one.
_NUMBER = re.compile(r"((?:(?<![^_=])-)?[0-9]+(?:[.,][0-9]+)*)")
_POINT = re.compile(r"[.,]")
_UNIT = re.compile(r"[ _]?(?:[nuµm]m|[mu]?s|sec|deg|k?ev|[kmgt]?hz)(?![a-z])")


def natural_order(stems: Sequence[str]) -> tuple[list[int], str | None]:
    """The indices that sort `stems` by the values of their numbers, and a warning if in doubt.

    `2.5` may be a decimal, which follows `2.25`, or two counters, which precede it.

    >>> natural_order(["b10", "b2"])
    ([1, 0], None)
    >>> natural_order(["t1.2", "t1.04", "t1.16"])
    ([1, 2, 0], None)
    >>> natural_order(["cam1.10", "cam1.9", "cam1.1"])
    ([2, 1, 0], None)
    """
    as_decimals, as_counters = (
        sorted(range(len(stems)), key=partial(_key, stems, decimal)) for decimal in (True, False)
    )
    if as_decimals == as_counters:
        return as_decimals, None
    fractions = [
        (parts[1], bool(_UNIT.match(stem.casefold(), number.end())))
        for stem in stems
        for number in _NUMBER.finditer(stem)
        if len(parts := _POINT.split(number[0])) == 2
    ]
    # A counter is never padded to a varying width, and a decimal of varying width is not either.
    decimal = any(unit or (len(digits) > 1 and digits[0] == "0") for digits, unit in fractions)
    counter = any(len(digits) > 1 and digits[-1] == "0" for digits, _ in fractions)
    order, other = (
        (as_counters, as_decimals) if counter and not decimal else (as_decimals, as_counters)
    )
    if decimal != counter:
        return order, None
    first, second = next((a, b) for a, b in zip(order, other, strict=True) if a != b)
    return order, (
        f"the order of the names is unclear: their numbers are taken as decimals, so "
        f"{stems[first]} comes before {stems[second]}; if that is wrong, pad them with zeros"
    )


def _key(stems: Sequence[str], decimal: bool, index: int) -> tuple[list[object], str]:
    parts = _NUMBER.split(stems[index].casefold())
    values = [_value(part, decimal) if place % 2 else part for place, part in enumerate(parts)]
    return values, stems[index]


def _value(number: str, decimal: bool) -> tuple[Decimal, ...]:
    parts = _POINT.split(number)
    return (Decimal(".".join(parts)),) if decimal and len(parts) == 2 else (*map(Decimal, parts),)
