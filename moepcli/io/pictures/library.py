"""imageio, loaded on first use."""

import sys
from functools import cache
from importlib.util import find_spec
from typing import Any


@cache
def imageio() -> Any:
    """Its version 3 interface."""
    from imageio import v3

    # For every picture it tries to import these. A search of the whole path that fails takes
    # as long as decoding a frame; an entry of None fails at once.
    for plugin in ("pillow_heif", "pillow_jxl"):
        if plugin not in sys.modules and find_spec(plugin) is None:
            sys.modules[plugin] = None  # type: ignore[assignment]
    return v3
