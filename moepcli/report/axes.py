"""One axis of a chart: its range, its ticks, and where a value falls on it."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from moepcli.arrays import Floats

_MOST_TICKS = 6
_NARROWEST = 1e-6  # of the values' size: ticks any closer would be too long to print
_FEW_DECADES = 1.5  # below these, a logarithmic axis also has ticks at 2 and 5


@dataclass(frozen=True)
class Axis:
    """On a logarithmic axis, `low` and `high` are exponents of ten."""

    low: float
    high: float
    is_log: bool = False
    is_whole: bool = False

    @classmethod
    def around(cls, values: ArrayLike, margin: float, is_log: bool, is_whole: bool) -> "Axis":
        known = np.asarray(values, float)
        known = known[np.abs(known) < 1e300]
        is_log = is_log and bool((known > 0).any())
        known = np.log10(known[known > 0]) if is_log else known
        low, high = (float(known.min()), float(known.max())) if known.size else (0.0, 1.0)
        room = margin * (high - low)
        if high - low <= _NARROWEST * abs(high) + 1e-300:
            room = 1 if is_log or is_whole or abs(high) < 1e-290 else 0.05 * abs(high)
        return cls(low - room, high + room, is_log, is_whole)

    def shares(self, values: ArrayLike) -> Floats:
        """0 at the low end and 1 at the high one. NaN stays, and marks a gap."""
        places = np.asarray(values, float)
        with np.errstate(all="ignore"):
            places = np.log10(places.clip(0)) if self.is_log else places
            return np.asarray(((places - self.low) / (self.high - self.low)).clip(-10, 10))

    def ticks(self) -> list[tuple[float, str]]:
        """Round values, each with its text.

        >>> [text for _, text in Axis(-0.02, 0.43).ticks()]
        ['0', '0.1', '0.2', '0.3', '0.4']
        >>> [text for _, text in Axis(-5.5, 0.5, is_log=True).ticks()]
        ['1e-5', '1e-4', '0.001', '0.01', '0.1', '1']
        """
        if not self.is_log:
            values = _round_values(self.low, self.high, self.is_whole)
        elif self.high - self.low > _FEW_DECADES:
            values = 10 ** _round_values(self.low, self.high, True)
        else:
            values = np.outer(10.0 ** (math.floor(self.low) + np.arange(3)), (1, 2, 5)).ravel()
            values = values[np.abs(self.shares(values) - 0.5) <= 0.5]
            if values.size < 2:
                values = _round_values(10**self.low, 10**self.high, False)
        return [(value, _text(value)) for value in values.tolist()]


def _round_values(low: float, high: float, is_whole: bool) -> Floats:
    least = max((high - low) / _MOST_TICKS, is_whole)
    decade = 10.0 ** math.floor(math.log10(least))
    step = next(factor * decade for factor in (1, 2, 5, 10) if factor * decade >= least)
    return step * np.arange(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1.0)


def _text(value: float) -> str:
    if value and not 1e-3 <= abs(value) < 1e5:
        mantissa, exponent = f"{value:.7e}".split("e")
        return f"{float(mantissa):.8g}e{int(exponent)}"
    return f"{value:.8g}"
