"""The keywords that the Python API takes under two names or in several forms."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from moepcli.errors import InputError
from moepcli.options import whole

Numbers = float | Sequence[float] | None
RandomState = int | np.random.Generator | np.random.RandomState | None


def solver_keywords(
    shapes: Numbers,
    penalty: Numbers,
    penalties: Numbers,
    random_state: RandomState,
    seed: int | None = None,
) -> dict[str, Any]:
    """The `shapes`, `penalties` and `seed` of SolverOptions."""
    if penalty is not None and penalties is not None:
        raise InputError("penalty and penalties are two names for lambda; give one")
    return {
        "shapes": _as_tuple("shapes", shapes),
        "penalties": _as_tuple("penalty", penalties if penalty is None else penalty),
        "seed": _seed_of(random_state) if seed is None else seed,
    }


def _as_tuple(name: str, values: Any) -> tuple[float, ...] | None:
    """One number or several as a tuple; None, which lets the data decide, as it is."""
    if values is None:
        return None
    is_several = np.iterable(values) and not isinstance(values, str)
    items = [*values] if is_several else [np.asarray(values).item()]
    for item in items:
        if not isinstance(item, Real):
            raise InputError(f"{name} must be a number, not {item!r}")
    return tuple(map(float, items))


def _seed_of(random_state: RandomState) -> int:
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return int.from_bytes(random_state.bytes(4), "little")
    return 0 if random_state is None else whole("random_state", random_state, 0)
