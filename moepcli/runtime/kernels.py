"""The one way in which this package compiles a function."""

import json
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from moepcli.runtime.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered so that loops vectorise; NaN keeps its meaning, as it marks missing data.
_SETTINGS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,  # nothing calls a kernel from C, and it takes time to compile
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
}
_SETTINGS_AS_TEXT = json.dumps(_SETTINGS, default=sorted)


def kernel(function: Function) -> Function:
    """Compile on first use, release the GIL, and cache the result wherever that is possible."""
    dispatcher = numba.njit(**_SETTINGS)(function)
    dispatcher._cache = KernelCache(function, _SETTINGS_AS_TEXT)
    return cast(Function, dispatcher)
