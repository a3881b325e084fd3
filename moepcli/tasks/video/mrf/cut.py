"""The Markov random field on two labels, foreground and background, with bonds that respect edges.

Mean field sticks in whatever labelling it starts from once tau is large, and so loses small
objects or keeps false ones. With two labels there is a way around: the most probable labelling is
the sign of the log-odds after total-variation smoothing (Chambolle 2005), which is convex.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np

from moepcli.arrays import Floats, Integers, Mask
from moepcli.runtime.kernels import kernel
from moepcli.tasks.video.image.filters import f32
from moepcli.tasks.video.mrf.flow import Flow, stretches_around
from moepcli.tasks.video.settings import SETTINGS

_FREE_TAU = 4.5  # a bond that is full after one sweep
_CHROMA_WEIGHT = 4.0  # of a squared step, as chroma spans half the range of luma


@dataclass(frozen=True)
class Bonds:
    """The tau of Eq. (32) between two pixels, from `strongest` on flat ground to `weakest`.

    A step of `edge` levels between them brings it half way. A change of `change` levels between
    two frames halves `in_time`.
    """

    strongest: float
    weakest: float
    in_time: float
    edge: float
    change: float
    sweeps: int  # before and again after the frames hear from each other

    @classmethod
    def of(cls, tau: float, width: float) -> Self:
        """For objects whose luma departs from the background by `width` levels."""
        edge = SETTINGS.edge * width
        weakest = max(SETTINGS.weakest_bond * tau, min(SETTINGS.speck_bond, tau))
        # Stronger bonds carry a value further, and it moves a pixel or two in a sweep.
        sweeps = int(np.clip(SETTINGS.sweeps_per_tau * (tau - _FREE_TAU), *SETTINGS.sweep_range))
        return cls(tau, weakest, SETTINGS.bond_in_time * tau, edge, edge, sweeps)


def smooth(
    log_odds: Floats,
    frames: Floats,
    backgrounds: Floats,
    slope_variances: Sequence[Floats],
    bonds: Bonds,
) -> None:
    """Apply the field to the (frames, rows, cols) log-odds of consecutive frames, in place."""
    strengths = np.zeros((2, *log_odds.shape[1:]), np.float32)
    flows = []
    for index, picture in enumerate(log_odds):
        stretches = stretches_around(_candidates(picture, bonds))
        if not stretches.any():
            continue
        usual = f32(bonds.edge**2) + f32(SETTINGS.edge_deviations**2) * slope_variances[index]
        weakest, strongest = f32(bonds.weakest), f32(bonds.strongest)
        _bond(frames[index], backgrounds[index], usual, weakest, strongest, stretches, strengths)
        flows.append((index, Flow(picture, strengths, stretches)))
        flows[-1][1].advance(bonds.sweeps)
    idle = sorted(set(range(len(frames))) - {index for index, _ in flows})
    log_odds[idle] = -abs(log_odds[idle])
    if flows and len(frames) > 1:
        beliefs, luma = log_odds.reshape(len(frames), -1), frames.reshape(len(frames), -1)
        _exchange(luma, f32(bonds.in_time), f32(bonds.change**2), beliefs)
        log_odds[idle] = -abs(log_odds[idle])
    for _, flow in flows:
        flow.advance(bonds.sweeps)


def _candidates(log_odds: Floats, bonds: Bonds) -> Mask:
    """Where foreground could survive. Bonds that erase specks leave only what fills a window."""
    if bonds.weakest < SETTINGS.speck_bond:
        return log_odds > 0
    return np.asarray(cv2.blur(log_odds, (3, 3)) > 0)


@kernel
def _bond(
    frame: Floats,
    background: Floats,
    usual_steps: Floats,
    weakest: float,
    strongest: float,
    stretches: Integers,
    bonds: Floats,
) -> None:
    """Each pixel's bond to the next across and down: weak at an edge that the background lacks."""
    planes, rows, cols = frame.shape
    seen, new = np.empty(cols, np.float32), np.empty(cols, np.float32)
    for down in range(2):
        across = 1 - down
        for row in range(rows - down):
            start = 2 * stretches[row, 0]
            count = min(2 * stretches[row, 1], cols - across) - start
            for col in range(count):
                seen[col] = new[col] = 0
            for plane in range(planes):
                weight = f32(_CHROMA_WEIGHT if plane else 1.0)
                here, there = frame[plane, row, start:], frame[plane, row + down, start + across :]
                back = background[plane, row, start:]
                back_there = background[plane, row + down, start + across :]
                for col in range(count):
                    step = there[col] - here[col]
                    unexplained = step - (back_there[col] - back[col])
                    seen[col] += weight * step * step
                    new[col] += weight * unexplained * unexplained
            target, usual = bonds[down, row, start:], usual_steps[row, start:]
            for col in range(count):
                flatness = usual[col] / (usual[col] + min(seen[col], new[col]))
                target[col] = weakest + (strongest - weakest) * flatness


@kernel
def _exchange(frames: Floats, tau: float, usual: float, log_odds: Floats) -> None:
    """Pass each pixel's belief to the frames before and after, as far as its luma is unchanged."""
    before = log_odds[0].copy()  # what the earlier frame believed on its own
    for index in range(1, len(log_odds)):
        earlier, later = log_odds[index - 1], log_odds[index]
        for i in range(len(later)):
            change, belief = frames[index, i] - frames[index - 1, i], later[i]
            bond = tau * usual / (usual + change * change)
            earlier[i] += min(max(belief, -bond), bond)
            later[i] = belief + min(max(before[i], -bond), bond)
            before[i] = belief
