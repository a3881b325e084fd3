"""The keywords that the public functions take under two names or in several forms."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from moepcli.errors import InputError

Numbers = float | Sequence[float] | None


def solver_keywords(
    shapes: Numbers, penalty: Numbers, penalties: Numbers, random_state: int, seed: int | None
) -> dict[str, Any]:
    """The `shapes`, `penalties` and `seed` of SolverOptions."""
    if penalty is not None and penalties is not None:
        raise InputError("penalty and penalties are one setting; give one of them")
    return {
        "shapes": _as_tuple(shapes),
        "penalties": _as_tuple(penalties if penalty is None else penalty),
        "seed": random_state if seed is None else seed,
    }


def _as_tuple(values: Numbers) -> tuple[float, ...] | None:
    return None if values is None else tuple(map(float, np.ravel(values)))
