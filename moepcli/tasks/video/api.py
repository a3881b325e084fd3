"""Background subtraction on an array in memory."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from moepcli.arrays import Array, Floats, Labels, Mask
from moepcli.errors import InputError
from moepcli.options import SolverOptions
from moepcli.runtime.threads import using_threads
from moepcli.tasks.keywords import solver_keywords
from moepcli.tasks.pixel_mask import as_pixel_mask
from moepcli.tasks.video.clip import WINDOW, ClipOptions, Frame
from moepcli.tasks.video.image.levels import Levels
from moepcli.tasks.video.model import ClipModel, Split, Wanted
from moepcli.tasks.video.objects import Tracker, measure
from moepcli.tasks.video.pipeline import Subtraction


@dataclass(frozen=True)
class VideoResult:
    """`masks` and `components` are frames x rows x cols; the other arrays are like the input.

    `model` can be given to `subtract_background` with new footage of the same view.
    """

    masks: Mask
    background: Floats
    noise: Floats
    components: Labels
    summary: dict[str, Any]
    model: ClipModel

    @property
    def restored(self) -> Floats:
        """The background, under the name that cubes and faces give their signal."""
        return self.background

    @cached_property
    def objects(self) -> Array:
        """A structured array with a row for each object in each frame, as in `objects.csv`."""
        tracker, frames = Tracker(), enumerate(self.masks, self.summary["windows"][0]["start"])
        return np.concatenate([tracker.number(frame, measure(mask)) for frame, mask in frames])


def subtract_background(
    frames: ArrayLike,
    *,
    rank: int | None = None,
    method: str = "pmoep-mrf",
    window: int = WINDOW,
    mask: ArrayLike | None = None,
    empty: ArrayLike | None = None,
    span: tuple[int | None, int | None] = (None, None),
    camera: str = "auto",
    model: ClipModel | None = None,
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
    memory: int | None = None,
    threads: int | None = None,
) -> VideoResult:
    """Split a clip into a background and a foreground mask for each frame.

    Pixel i of frame j is ``u_i . v_j + e_ij``. The noise e is a mixture of exponential power
    densities, learned by penalised EM, whose last two components are shadow and foreground. A
    Markov random field makes neighbours tend to share a label: PMoEP-MRF [1]_.

    Parameters
    ----------
    frames : array_like
        Frames x rows x cols, with an optional last axis of 1 or 3 channels, in any dtype and
        range. NaN and masked entries are missing.
    rank : int, optional
        The background's rank. By default one for each light and two more, up to 6.
    method : {"pmoep-mrf", "pmoep", "pmog", "mog", "svd", "regl1alm", "cwm", "dw"}
        "pmoep" leaves out the field, and "pmog" also keeps to Gaussians. The rest are comparators.
    window : int, default 1000
        Refit about this often, in frames. What lies still through the last half of a window
        joins the background.
    mask : array_like, optional
        Rows x cols, nonzero where pixels count. The rest are never foreground.
    empty : array_like, optional
        A frame that shows the empty scene, in the units of `frames`.
    span : (start, stop), optional
        Use only ``frames[start:stop]``. Frames keep their numbers in `objects` and `summary`.
    camera : {"auto", "fixed", "moving"}
        Whether frames are registered to one another. By default the clip decides.
    model : optional
        An earlier result's `model`, to apply instead of fitting. One frame is then enough.
    solver : {"irls", "alm"}, optional
        The factor update: reweighted least squares by default, or the paper's Algorithm 1.
    shapes : sequence of float, optional
        The exponents p of the background's components: 1 is Laplace, 2 Gaussian. The foreground
        takes the least. By default each component chooses its own.
    penalty, penalties : float or sequence of float, optional
        Two names for lambda, or for the candidates among which BIC chooses. A larger one keeps
        fewer components.
    coupling : float, optional
        tau, the pull between neighbours' labels. A lower one keeps smaller objects and more
        specks. By default it is learned.
    paper : bool, default False
        Fit the published model. ``summary["departures"]`` says what still differs.
    init, starts : optional
        The first start, "svd" or "random", and how many are made, for `paper` and the comparators.
    max_iter : int, optional
        The most iterations of a fit.
    tol : float, optional
        Stop once less than this share of the foreground changes its label.
    random_state, seed : int, default 0
        Two names for the seed.
    memory : int, optional
        A budget in bytes for the work, beside the input and the result.
    threads : int, optional
        By default, all usable cores.

    Returns
    -------
    VideoResult
        With `masks`, `background`, `noise`, `components`, `objects`, `summary` and `model`.

    Raises
    ------
    InputError
        If the frames are too few, or do not match the mask, the empty scene or the model.

    References
    ----------
    .. [1] Cao, Zhao, Meng, Chen and Xu, "Low-rank matrix factorization under general mixture
           noise distributions".

    Examples
    --------
    A bright square crosses a noisy scene:

    >>> import numpy as np
    >>> from moepcli import subtract_background
    >>> rng = np.random.default_rng(0)
    >>> frames = rng.uniform(50, 150, (40, 80)) + rng.normal(0, 2, (20, 40, 80))
    >>> for number, frame in enumerate(frames):
    ...     frame[10:22, 3 * number : 3 * number + 12] = 240
    >>> result = subtract_background(frames)
    >>> bool(result.masks[5, 10:22, 15:27].all()), int(result.masks[5].sum())
    (True, 144)
    >>> result.objects[["frame", "object"]][5].item()
    (5, 1)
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
    if not isinstance(model, ClipModel | None):
        raise InputError("model must be the `model` of an earlier result of subtract_background")
    given = _as_numbers(frames)
    stack = given if given.ndim == 4 else given[..., None]
    extras = ClipOptions(
        window, span, as_pixel_mask(mask, stack.shape[1:3]), _as_empty(empty, stack), memory, camera
    )
    with using_threads(threads):
        subtraction = Subtraction(Stack(stack), options, model, extras)
        first, shape = subtraction.numbers.start, (len(subtraction.numbers), *stack.shape[1:])
        masks, components = np.empty(shape[:3], bool), np.empty(shape[:3], np.uint8)
        background = np.empty(shape, Levels.dtype_for(stack))

        def keep(name: str, pixels: Array, split: Split) -> None:
            index = int(name) - first
            assert split.background is not None and split.components is not None
            masks[index], components[index] = split.mask, split.components
            background[index] = split.background

        for _ in subtraction.run(keep, Wanted()):
            pass
    given = given[first : first + len(masks)]
    background = background.reshape(given.shape)
    return VideoResult(
        masks, background, given - background, components, subtraction.summary(), subtraction.model
    )


def _as_empty(empty: ArrayLike | None, stack: Array) -> Array | None:
    if empty is None:
        return None
    picture = np.atleast_3d(np.asarray(empty))
    if picture.shape != stack.shape[1:]:
        raise InputError(f"the empty scene is {picture.shape}, but a frame is {stack.shape[1:]}")
    return picture


def _as_numbers(frames: ArrayLike) -> Array:
    if isinstance(frames, Sequence) and len({np.shape(frame) for frame in frames}) > 1:
        raise InputError("the frames differ in size; give frames of one size")
    stack = np.asarray(frames)
    if stack.dtype.kind not in "biuf":
        raise InputError(f"frames must be real numbers, not {stack.dtype}")
    if stack.ndim != 3 and (stack.ndim != 4 or stack.shape[3] not in (1, 3)):
        raise InputError(
            f"frames must be frames x rows x cols, with 1 or 3 channels if any, not {stack.shape}"
        )
    if np.ma.is_masked(frames):
        return np.where(np.ma.asarray(frames).mask, np.nan, stack.astype(Levels.dtype_for(stack)))
    return stack


class Stack:
    """Frames x rows x cols x channels in memory, as a `Clip`."""

    def __init__(self, stack: Array) -> None:
        self._stack = stack
        _, rows, cols, channels = stack.shape
        self.frame_shape = (rows, cols, channels)

    def counted(self) -> int:
        return len(self._stack)

    def read(self, indices: Iterable[int]) -> Iterator[Frame]:
        return ((str(index), self._stack[index]) for index in indices)
