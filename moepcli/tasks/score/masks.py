"""Precision, recall and F of foreground masks, with the labels of CDnet (Goyette et al., 2012)."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from moepcli.arrays import Array, Mask
from moepcli.errors import InputError
from moepcli.tasks.score.sums import ratio

STATIC, SHADOW, OUTSIDE, UNKNOWN, MOVING = 0, 50, 85, 170, 255
_LABELS = (STATIC, SHADOW, OUTSIDE, UNKNOWN, MOVING)
_OPENCV_SHADOW = 127  # what its subtractors write for a shadow
# Resizing and compression blur labels. A level above this is far nearer MOVING than UNKNOWN.
_LEAST_MOVING = 200
_RINGING = 16  # levels by which JPEG moves most of a mask's black and white


@dataclass(frozen=True)
class MaskScores:
    """The fields are described in `moepcli.score`."""

    kind: str = field(default="masks", init=False)
    precision: float
    recall: float
    f_measure: float
    specificity: float
    true_positives: int
    false_positives: int
    false_negatives: int
    true_negatives: int
    warnings: list[str]


def look_like_masks(pairs: Iterable[tuple[Array, Array]]) -> bool:
    """Whether the results hold only labels, and so do most pixels of the truths but black."""
    labels = others = nonzero = 0
    for result, truth in pairs:
        if not np.isin(_levels(result), (*_LABELS, _OPENCV_SHADOW)).all():
            return False
        levels = _levels(truth)
        nonzero += int(np.count_nonzero(levels))
        levels = levels[levels > _RINGING]
        is_label = np.isin(levels, _LABELS) | (np.abs(levels - float(MOVING)) <= _RINGING)
        labels, others = labels + is_label.sum(), others + (~is_label).sum()
    return bool(labels > others or not nonzero)


def score_masks(pairs: Iterable[tuple[Array, Array]], mask: Mask | None = None) -> MaskScores:
    """Pool the pixels of all pairs of a result and its truth, each rows x cols x channels."""
    counts = np.zeros(4, int)
    strays = np.zeros(2, int)
    for pair in pairs:
        result, truth = map(_levels, pair)
        counted = ~np.isnan(pair[1]).any(2) & (True if mask is None else mask)
        found = result > _OPENCV_SHADOW
        moving, static = counted & (truth > _LEAST_MOVING), counted & (truth <= SHADOW)
        counts += [np.count_nonzero(a & b) for a in (found, ~found) for b in (moving, static)]
        strays += [_count_strays(result, (*_LABELS, _OPENCV_SHADOW)), _count_strays(truth, _LABELS)]
    if not counts.any():
        raise InputError("no pixel of the truth is labelled static (0) or moving (255); check it")
    hits, false_alarms, misses, rejections = counts.tolist()
    return MaskScores(
        precision=float(ratio(hits, hits + false_alarms)),
        recall=float(ratio(hits, hits + misses)),
        f_measure=float(ratio(2 * hits, 2 * hits + false_alarms + misses)),
        specificity=float(ratio(rejections, rejections + false_alarms)),
        true_positives=hits,
        false_positives=false_alarms,
        false_negatives=misses,
        true_negatives=rejections,
        warnings=list(_warnings(*strays)),
    )


def _levels(picture: Array) -> Array:
    """Rows x cols from 0 to 255, by the brightest channel. A picture of 0 to 1 is scaled up."""
    levels: Array = np.nan_to_num(picture[..., 0] if picture.shape[2] == 1 else picture.max(2))
    highest = levels.max()
    if highest == np.iinfo(np.uint16).max:
        return levels / float(highest / MOVING)
    return levels * np.float32(MOVING) if highest <= 1 else levels


def _count_strays(levels: Array, labels: tuple[int, ...]) -> int:
    return int(np.isin(levels[levels != STATIC], labels, invert=True).sum())


def _warnings(in_result: int, in_truth: int) -> Iterator[str]:
    if in_result:
        yield (
            f"{in_result:,} pixels of the result are neither black nor white; those above "
            f"{_OPENCV_SHADOW} count as foreground"
        )
    if in_truth:
        yield (
            f"{in_truth:,} pixels of the truth hold no CDnet label; those up to {SHADOW} count as "
            f"static, those above {_LEAST_MOVING} as moving, and the rest are not scored"
        )
