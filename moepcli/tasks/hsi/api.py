"""`denoise_hsi`: the whole restoration of a cube held in memory."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from moepcli.arrays import Array, Floats, Labels, Mask
from moepcli.cube_options import CubeOptions
from moepcli.errors import InputError
from moepcli.options import SolverOptions
from moepcli.runtime.progress import no_progress
from moepcli.runtime.threads import parallel_map, using_threads
from moepcli.tasks.hsi.model import CubeModel
from moepcli.tasks.hsi.pipeline import plan_by_fitting, plan_with_model
from moepcli.tasks.hsi.restore import restore_strip
from moepcli.tasks.hsi.source import ArraySource
from moepcli.tasks.hsi.statistics import Tally
from moepcli.tasks.hsi.summary import summarise

_STRIP_MEMORY = 1 << 30


@dataclass(frozen=True)
class CubeResult:
    """Rows x cols x bands arrays in the input's units, the summary, and the model to reuse."""

    restored: Floats
    noise: Floats
    components: Labels
    summary: dict[str, Any]
    model: CubeModel


def denoise_hsi(
    cube: ArrayLike,
    *,
    rank: int | None = None,
    method: str = "pmoep",
    noise_model: str = "per-band",
    stripes: str = "auto",
    spatial: str = "auto",
    bad_bands: ArrayLike = (),
    model: CubeModel | None = None,
    random_state: int = 0,
    threads: int | None = None,
    **settings: Any,
) -> CubeResult:
    """Remove mixed noise, stripes and dead lines from a rows x cols x bands cube.

    NaN and masked entries are missing. `bad_bands` are indices, or a mask, of bands to leave as
    they are. `model` is an earlier result's, to apply instead of fitting. `settings` are further
    fields of `SolverOptions`, such as `shapes`, `penalties` and `paper`.
    """
    solver = SolverOptions(rank=rank, method=method, **{"seed": random_state, **settings})
    options = CubeOptions(noise_model, stripes, spatial)
    source = ArraySource(_as_cube(cube))
    bad = _as_mask(bad_bands, source.shape[2])
    restored, noise = np.empty(source.shape, source.dtype), np.empty(source.shape, source.dtype)
    components = np.empty(source.shape, np.uint8)

    def fill(rows: slice) -> Tally:
        strip = restore_strip(source, plan, rows, labelled=True)
        assert strip.labels is not None
        restored[rows], components[rows] = strip.restored, strip.labels
        np.subtract(strip.original, strip.restored, out=noise[rows])
        return strip.tally

    with using_threads(threads):
        if model is None:
            plan = plan_by_fitting(source, bad, solver, options, no_progress)
        else:
            plan = plan_with_model(source, bad, model, options, no_progress)
        tallies = parallel_map(fill, plan.strips(source.shape, _STRIP_MEMORY))
    return CubeResult(restored, noise, components, summarise(plan, tallies), plan.model)


def _as_cube(values: ArrayLike) -> Array:
    cube = np.asanyarray(values)
    if cube.ndim != 3 or not cube.size:
        raise InputError(f"a cube must be rows x cols x bands and not empty, not {cube.shape}")
    if cube.dtype.kind not in "biuf":
        raise InputError(f"a cube must hold real numbers, not {cube.dtype}")
    return cube


def _as_mask(bands: ArrayLike, count: int) -> Mask:
    mask, chosen = np.zeros(count, bool), np.asarray(bands)
    try:
        mask[chosen if chosen.size else []] = True
    except IndexError:
        raise InputError(f"bad_bands must be indices below {count}, or a mask that long") from None
    return mask
