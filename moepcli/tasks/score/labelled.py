"""Lining up DataArrays by their dimensions' names and coordinates. xarray is not imported."""

import sys
from typing import Any

import numpy as np


def is_labelled(values: Any) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(values, xarray.DataArray)


def lined_up(values: Any, like: Any) -> Any:
    """`values` with the order of dimensions, and of the coordinates along them, that `like` has.

    A plain array of the same shape is taken to be in that order already.
    """
    if not is_labelled(like):
        return values
    if not is_labelled(values):
        is_plain = isinstance(values, np.ndarray) and not hasattr(values, "bands")
        fits = is_plain and values.shape == like.shape
        return type(like)(values, dims=like.dims) if fits else values
    if not set(values.dims) <= set(like.dims):
        return values
    values = values.transpose(*(name for name in like.dims if name in values.dims))
    for name in values.dims:
        own, wanted = values.indexes.get(name), like.indexes.get(name)
        if own is not None and wanted is not None and own.is_unique and len(own) == len(wanted):
            places = own.get_indexer(wanted)
            if (places >= 0).all() and not own.equals(wanted):
                values = values.isel({name: places})
    return values
