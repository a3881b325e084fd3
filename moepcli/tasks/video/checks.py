"""Reasons to doubt a split, as warnings."""

from collections.abc import Iterator, Sequence

import numpy as np

from moepcli.tasks.video.em.background import Background
from moepcli.tasks.video.model import ClipModel
from moepcli.tasks.video.settings import SETTINGS

_ANY_FOREGROUND = 1e-3  # of all pixels

UNLIKE_EMPTY = "--empty is far brighter or darker than the frames, and was not used for them"


def about_masks(shares: Sequence[float], is_saved: bool) -> Iterator[str]:
    """`shares` has each frame's foreground, as a share of the pixels that count."""
    if len(shares) < SETTINGS.few_frames and not is_saved:
        yield f"{len(shares)} frames are few to tell the background from what moves"
    if np.median(shares) > SETTINGS.most_foreground:
        cause = "is the model of this view?" if is_saved else "does the camera move?"
        yield f"most of the picture is foreground in most frames: {cause}"


def about_fit(model: ClipModel, shares: Sequence[float]) -> Iterator[str]:
    """For a model that was fitted to frames with these shares of foreground."""
    if not isinstance(model, Background):
        return
    separation = model.separation
    has_objects = np.mean(shares) > _ANY_FOREGROUND
    if has_objects and separation.contrast < SETTINGS.least_contrast:
        yield (
            "the objects are faint beside the background's own variation, so some may be missing "
            "or false"
        )
    if separation.unrest > SETTINGS.most_unrest:
        yield "hardly any detail stays in place, so the masks are doubtful: does the camera move?"
    elif separation.clutter > SETTINGS.most_clutter:
        yield (
            "much of the background moves (water, leaves or the camera), so small objects may be "
            "missing and patches false; --mask can leave that part out"
        )
    if separation.hidden > SETTINGS.most_hidden:
        yield (
            "a part of the scene is covered in nearly every frame, so its background is uncertain; "
            "--empty can give it"
        )
    if has_objects and not model.fitted.history.converged:
        yield "the labels were still changing when the fit stopped; --max-iter allows more rounds"
