"""imageio, loaded on first use."""

import sys
from functools import cache
from importlib.util import find_spec
from typing import Any


@cache
def imageio() -> Any:
    """Its version 3 interface."""
    from imageio import v3

    # For every picture it tries twice to import this. A search of the whole path that fails takes
    # as long as decoding a frame; an entry of None fails at once.
    if "pillow_heif" not in sys.modules and find_spec("pillow_heif") is None:
        sys.modules["pillow_heif"] = None  # type: ignore[assignment]
    return v3
