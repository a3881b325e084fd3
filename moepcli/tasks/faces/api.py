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
from moepcli.tasks.faces.normals import Lamps, find_surface
from moepcli.tasks.faces.photos import Photos
from moepcli.tasks.faces.pipeline import apply_model, fit_faces
from moepcli.tasks.faces.settings import LAMBERTIAN_RANK
from moepcli.tasks.keywords import solver_keywords
from moepcli.tasks.pixel_mask import as_pixel_mask


@dataclass(frozen=True)
class FaceResult:
    """What `model_faces` returns. Values are in the input's units.

    Attributes
    ----------
    restored, noise : ndarray
        Shaped like the input, to which they add up. Outside the mask `restored` is the input.
    components : ndarray of uint8
        Each value's most probable noise component, from 1 for the narrowest; 0 where it is
        missing or outside the mask.
    basis : ndarray
        `rank` images, strongest first, with NaN at pixels that were not modelled.
    summary : dict
        The fit and its `warnings`, as in summary.json.
    model : FaceModel
        Give it to `model_faces` with new photographs of the same subject.
    misalignment : ndarray
        How many pixels each image is out of place; 0 where no shift, turn or zoom is plain.
    normals : ndarray or None
        With `lights`: unit vectors in the lights' axes, as rows x cols x 3; NaN where unknown.
    albedo : ndarray or None
        With `lights`: the value of a surface that faces a light of strength 1, as one image.
    """

    restored: Floats
    noise: Floats
    components: Labels
    basis: Floats
    summary: dict[str, Any]
    model: FaceModel
    misalignment: Floats
    normals: Floats | None = None
    albedo: Floats | None = None


def model_faces(
    images: ArrayLike,
    *,
    rank: int | None = LAMBERTIAN_RANK,
    method: str = "pmoep",
    mask: ArrayLike | None = None,
    lights: ArrayLike | None = None,
    model: FaceModel | None = None,
    solver: str | None = None,
    shapes: Sequence[float] | None = None,
    penalty: float | Sequence[float] | None = None,
    penalties: float | Sequence[float] | None = None,
    coupling: float | None = None,
    paper: bool = False,
    init: str = "svd",
    starts: int = 1,
    max_iter: int | None = None,
    tol: float | None = None,
    random_state: int = 0,
    seed: int | None = None,
    threads: int | None = None,
) -> FaceResult:
    """Remove cast shadows, highlights, occluders and noise from aligned photographs of one subject.

    Pixel i of image j is modelled as ``clip(max(u_i . v_j, ambient_ij)) + e_ij``. The noise e is a
    mixture of exponential power densities, learned with the factors by penalised EM [1]_.

    Parameters
    ----------
    images : array_like
        Images x rows x cols, with an optional last axis of 1 or 3 channels, in any dtype and
        range. NaN and masked entries are missing. A fit needs more images than `rank`.
    rank : int, default 4
        The number of basis images. A higher rank follows the light more closely, but can learn
        shadows and occluders.
    method : {"pmoep", "pmoep-mrf", "pmog", "mog", "svd", "regl1alm", "cwm", "dw"}
        "pmoep-mrf" makes neighbouring pixels tend to share a noise component. The last five are
        comparators.
    mask : array_like, optional
        Rows x cols, nonzero where pixels count. The rest pass through unchanged.
    lights : array_like, optional
        A row for each image: x, y and z towards its light, and optionally the light's strength.
        The result then has `normals` and `albedo` [2]_.
    model : FaceModel, optional
        An earlier result's `model`, to apply instead of fitting. One image is then enough.
    solver : {"irls", "alm"}, optional
        The factor update: reweighted least squares by default, or the paper's Algorithm 1.
    shapes : sequence of float, optional
        The exponents p with which the mixture starts: 1 is Laplace, 2 Gaussian. By default four
        components choose their own.
    penalty, penalties : float or sequence of float, optional
        Two names for lambda, or for the candidates among which BIC chooses. A larger one keeps
        fewer components.
    coupling : float, optional
        tau, the pull between neighbours' labels under "pmoep-mrf".
    paper : bool, default False
        Fit the model as published, with no shadows, clipping or priors.
    init : {"svd", "random"}
        How the first start is made.
    starts : int, default 1
        Keep the best of this many starts.
    max_iter : int, optional
        The most iterations of each stage.
    tol : float, optional
        Stop when the objective gains less than this for each observed value.
    random_state, seed : int, default 0
        Two names for the seed of the random starts.
    threads : int, optional
        By default, all usable cores.

    Returns
    -------
    FaceResult
        With `restored`, `noise`, `components`, `basis`, `summary`, `model` and `misalignment`,
        and with `lights` also `normals` and `albedo`.

    Raises
    ------
    InputError
        If the images are too few, or do not match the mask, the lights or the model.

    References
    ----------
    .. [1] Cao, Zhao, Meng, Chen and Xu, "Low-rank matrix factorization under general mixture
           noise distributions".
    .. [2] Woodham, "Photometric method for determining surface orientation from multiple
           images", Optical Engineering 19(1), 1980.

    Examples
    --------
    A matt dome under 20 lights, with a card before it in the first photograph:

    >>> import numpy as np
    >>> from moepcli import model_faces
    >>> rng = np.random.default_rng(0)
    >>> y, x = np.mgrid[0.6:-0.6:32j, -0.6:0.6:32j]
    >>> normals = np.dstack([x, y, np.sqrt(1 - x**2 - y**2)])
    >>> lights = rng.normal((0, 0, 1), (0.5, 0.5, 0), (20, 3))
    >>> lights /= np.linalg.norm(lights, axis=1, keepdims=True)
    >>> clean = 200 * np.einsum("rck,nk->nrc", normals, lights).clip(0)
    >>> photos = clean + rng.normal(0, 1, clean.shape)
    >>> photos[0, :12, :12] = 30
    >>> result = model_faces(photos, lights=lights)
    >>> bool(np.abs(result.restored - clean)[0].mean() < 1)
    True
    >>> bool(np.abs(result.normals - normals).mean() < 0.01), round(float(result.albedo.mean()), -1)
    (True, 200.0)
    """
    options = SolverOptions(
        rank=rank,
        method=method,
        solver=solver,
        coupling=coupling,
        paper=paper,
        max_iter=max_iter,
        tol=tol,
        starts=starts,
        init=init,
        **solver_keywords(shapes, penalty, penalties, random_state, seed),
    )
    if not isinstance(model, FaceModel | None):
        raise InputError("model must be the `model` of an earlier result of model_faces")
    given = _as_images(images)
    stack = given if given.ndim == 4 else given[..., None]
    photos = Photos(stack, stack.dtype, as_pixel_mask(mask, stack.shape[1:3]))
    lamps = None if lights is None else Lamps.of(lights, len(photos))
    with using_threads(threads):
        lit = apply_model(photos, model) if model else fit_faces(photos, options, no_progress)
        parts = parallel_map(lit.restore, range(len(photos)))
        surface = find_surface(lit, lamps) if lamps else None
    names = [str(index) for index in range(len(parts))]
    summary = lit.summary(names, [part.findings for part in parts])
    return FaceResult(
        restored=np.stack([part.restored for part in parts]).reshape(given.shape),
        noise=np.stack([part.noise for part in parts]).reshape(given.shape),
        components=np.stack([part.labels for part in parts]).reshape(given.shape),
        basis=lit.model.basis_images.reshape(-1, *given.shape[1:]).copy(),
        summary=surface.added_to(summary) if surface else summary,
        model=model or lit.model,
        misalignment=np.array(summary["misalignment"]),
        normals=surface.normals if surface else None,
        albedo=surface.albedo.reshape(given.shape[1:]) if surface else None,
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
