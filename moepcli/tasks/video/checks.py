"""Reasons to doubt a split, as warnings."""

from collections.abc import Iterator, Sequence

import numpy as np

from moepcli.arrays import Floats, Mask
from moepcli.tasks.video.em.background import Background
from moepcli.tasks.video.model import ClipModel
from moepcli.tasks.video.settings import SETTINGS

_ANY_FOREGROUND = 1e-3  # of all pixels
_NAMED_SPANS = 6

NOTHING_REGISTERED = (
    "the frames have too little detail to be registered, so the camera was taken as fixed"
)
UNREGISTERED_EMPTY = (
    "--empty was not found in all of the camera's views, and was not used for those"
)
UNLIKE_EMPTY = "--empty is far brighter or darker than the frames, and was not used for them"


def spans_of(flags: Mask, first: int) -> list[list[int]]:
    """The start and stop of each stretch of flagged frames, which count from `first`."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)) + first
    return list(edges.reshape(-1, 2).tolist())


def about_glitches(spans: dict[str, list[list[int]]]) -> Iterator[str]:
    """Repeated frames lose nothing, so they are only listed."""
    states = {
        "blank": "blank, and so without foreground",
        "corrupt": "corrupt or unlike the frames on both sides, and so without foreground",
        "unregistered": "not registered (too little of the scene shows), so doubtful or empty",
    }
    for kind, state in states.items():
        if spans[kind]:
            yield f"{state}: {_in_words(spans[kind])}"


def about_masks(shares: Floats, first: int, model: ClipModel, is_saved: bool) -> Iterator[str]:
    """`shares` has each frame's foreground, as a share of the pixels that count."""
    if len(shares) < SETTINGS.few_frames and not is_saved:
        yield f"{len(shares)} frames are few to tell the background from what moves"
    if not shares.any():
        yield f"every mask is empty: {_why_empty(model, is_saved)}"
    least = min(np.clip(SETTINGS.long_stretch * len(shares), SETTINGS.few_frames, 100), len(shares))
    full = shares > SETTINGS.most_foreground
    spans = spans_of(full, first)
    if full.mean() <= 0.5:
        spans = [[start, stop] for start, stop in spans if stop - start >= least]
    if spans:
        cause = "something is close to the lens, or the light changed more than the model follows"
        if is_saved:
            cause += ", or the model is not of this view"
        elif not model.summary().get("steadied"):
            cause += ", or the camera moves (try --camera moving)"
        yield f"half of the picture or more is foreground in {_in_words(spans)}: {cause}"


def _why_empty(model: ClipModel, is_saved: bool) -> str:
    if isinstance(model, Background) and model.separation.clutter > SETTINGS.clutter_range[0]:
        return (
            "the background moves so much (water or leaves) that small objects are lost in it; "
            "a lower --tau keeps more"
        )
    if is_saved:
        return "nothing differs from the model's background by more than its noise"
    return "nothing moves, or it is fainter than the noise; --empty reveals what never leaves"


def _in_words(spans: list[list[int]]) -> str:
    words = [f"{start}" if stop == start + 1 else f"{start} to {stop - 1}" for start, stop in spans]
    more = f" and {len(words) - _NAMED_SPANS} more stretches" * (len(words) > _NAMED_SPANS)
    noun = "frame" if sum(stop - start for start, stop in spans) == 1 else "frames"
    return f"{noun} {', '.join(words[:_NAMED_SPANS])}{more}"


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
