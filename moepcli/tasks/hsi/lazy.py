"""Cubes in dask arrays: read by rows for the fit, and restored as a graph of strips."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from moepcli.arrays import Array, Floats
from moepcli.errors import InputError
from moepcli.tasks.hsi.apply.restore import Plan, restore_strip
from moepcli.tasks.hsi.source import ArraySource, CubeSource
from moepcli.tasks.hsi.summary import summarise

_AUDITED_STRIPS = 3


class DaskSource:
    """Each read computes the chunks that its rows cross, and keeps none."""

    def __init__(self, cube: Any) -> None:
        self._cube = cube
        self.shape: tuple[int, int, int] = (cube.shape[0], cube.shape[1], cube.shape[2])
        self.dtype = ArraySource(np.empty((0, 0, 0), cube.dtype)).dtype

    def read(self, start: int, stop: int) -> Floats:
        part = self._cube[start:stop]
        # Reads already run side by side. Only what a cluster holds has to be asked of it.
        cluster = sys.modules.get("distributed")
        is_remote = cluster and cluster.futures_of(part)
        values = part.compute(scheduler=None if is_remote else "synchronous")
        return ArraySource(values).read(0, len(values))


def audit_some(
    source: CubeSource, plan: Plan, strips: list[slice], *, fixed_rank: bool
) -> dict[str, Any]:
    """The summary of a few strips spread over the scene; of more, until one holds data."""
    step = -(-len(strips) // _AUDITED_STRIPS)
    for first in np.roll(np.arange(step), -(step // 2)).tolist():
        chosen = strips[first::step]
        tallies = [restore_strip(source, plan, rows).tally for rows in chosen]
        try:
            summary = summarise(plan, tallies, fixed_rank=fixed_rank)
        except InputError as error:
            refusal = error
        else:
            return summary | {"audited_rows": [[rows.start, rows.stop] for rows in chosen]}
    raise refusal


def restore_lazily(
    source: CubeSource, plan: Plan, strips: list[slice], outputs: Mapping[str, Array]
) -> dict[str, Any]:
    """A dask array for each of the `outputs`, which show its type and shape with no rows.

    Those that are computed together share the work.
    """
    dask, dask_array = import_module("dask"), import_module("dask.array")
    dtypes = {name: empty.dtype for name, empty in outputs.items()}
    work = dask.delayed(_Restoration(source, plan, dtypes), traverse=False)
    parts = [work.strip(rows.start, rows.stop) for rows in strips]
    return {
        name: dask_array.concatenate(
            [
                dask_array.from_delayed(
                    part[name], (rows.stop - rows.start, *empty.shape[1:]), meta=empty
                )
                for rows, part in zip(strips, parts, strict=True)
            ]
        )
        for name, empty in outputs.items()
    }


@dataclass(frozen=True, eq=False)
class _Restoration:
    source: CubeSource
    plan: Plan
    dtypes: dict[str, np.dtype[Any]]

    def strip(self, start: int, stop: int) -> dict[str, Array]:
        strip = restore_strip(self.source, self.plan, slice(start, stop), self.dtypes)
        return {name: np.asarray(getattr(strip, name), kind) for name, kind in self.dtypes.items()}
