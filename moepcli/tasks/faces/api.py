"""`model_faces`: the whole restoration of photographs held in memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from moepcli.arrays import Array, Floats, Labels
from moepcli.errors import InputError
from moepcli.options import SolverOptions
from moepcli.runtime.progress import no_progress
from moepcli.runtime.threads import parallel_map, using_threads
from moepcli.tasks.faces.model import FaceModel
from moepcli.tasks.faces.modelling import LAMBERTIAN_RANK, apply_model, fit_faces


@dataclass(frozen=True)
class FaceResult:
    """Arrays shaped like the input and in its units; `basis` has one image for each of the rank.

    `model` can be given to `model_faces` with new photographs of the same subject.
    """

    restored: Floats
    noise: Floats
    components: Labels
    basis: Floats
    summary: dict[str, Any]
    model: FaceModel


def model_faces(
    images: ArrayLike,
    *,
    rank: int | None = LAMBERTIAN_RANK,
    method: str = "pmoep",
    model: FaceModel | None = None,
    random_state: int = 0,
    threads: int | None = None,
    **settings: Any,
) -> FaceResult:
    """Remove cast shadows, highlights, occluders and noise from aligned photographs of one subject.

    `images` is images x rows x cols, with an optional last axis of 1 or 3 channels, in any dtype
    and range. NaN and masked entries are missing. `model` is an earlier result's, to apply instead
    of fitting. `settings` are further fields of `SolverOptions`, such as `shapes` and `paper`.
    """
    options = SolverOptions(rank=rank, method=method, **{"seed": random_state, **settings})
    given = _as_images(images)
    stack = given if given.ndim == 4 else given[..., None]
    with using_threads(threads):
        if model is None:
            lit = fit_faces(stack, options, no_progress, stack.dtype)
        else:
            lit = apply_model(stack, model, stack.dtype)
        parts = parallel_map(lit.restore, range(len(stack)))
    names = [str(index) for index in range(len(parts))]
    return FaceResult(
        np.stack([part.restored for part in parts]).reshape(given.shape),
        np.stack([part.noise for part in parts]).reshape(given.shape),
        np.stack([part.labels for part in parts]).reshape(given.shape),
        lit.model.basis_images.reshape(-1, *given.shape[1:]).copy(),
        lit.summary(names, [(part.outlier_share, part.clipped_share) for part in parts]),
        lit.model,
    )


def _as_images(images: ArrayLike) -> Array:
    if isinstance(images, Sequence) and len({np.shape(image) for image in images}) > 1:
        raise InputError("the images differ in size; give images of one size")
    stack = np.asanyarray(images)
    is_stack = stack.ndim == 3 or (stack.ndim == 4 and stack.shape[3] in (1, 3))
    if not (is_stack and stack.size and stack.dtype.kind in "biuf"):
        raise InputError(
            "images must be real numbers, as images x rows x cols with 1 or 3 channels if any, "
            f"not {stack.dtype} of shape {stack.shape}"
        )
    return stack
