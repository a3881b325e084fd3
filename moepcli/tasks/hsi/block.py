"""Values in the solver's units, together with what is known of how each was measured."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from moepcli.arrays import Array, Floats


@dataclass(frozen=True)
class Block:
    """Float32 `values`, bands last and NaN where missing.

    `censoring` is +1 where a value only bounds the signal from below, as at saturation, and -1
    where it bounds it from above. It is None if no value is censored. `variance_ratios` are the
    known noise variances, if there are any, over those that are usual in their bands.
    """

    values: Floats
    censoring: Array | None = None
    variance_ratios: Floats | None = None

    def __getitem__(self, pixels: Any) -> Self:
        return self._each(lambda part: part[pixels])

    @property
    def pixels(self) -> Self:
        """The same memory as (pixels, bands)."""
        return self._each(lambda part: part.reshape(-1, part.shape[-1]))

    @property
    def uncensored(self) -> Floats:
        """The values that were really measured, and NaN for the others."""
        if self.censoring is None:
            return self.values
        return np.where(self.censoring != 0, np.nan, self.values)

    def less(self, offset: Floats) -> Self:
        return replace(self, values=self.values - offset.astype(np.float32))

    def corrected(self, values: Floats) -> Self:
        """With these values in place of the measured ones. A bound stays the bound that it is."""
        if self.censoring is not None:
            values = np.where(self.censoring != 0, self.values, values)
        return replace(self, values=values)

    def _each(self, change: Callable[[Array], Array]) -> Self:
        parts = vars(self).items()
        return type(self)(**{name: change(part) for name, part in parts if part is not None})
