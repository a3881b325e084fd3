"""The Markov random field on two labels, foreground and background, with bonds that respect edges.

Mean field sticks in whatever labelling it starts from once tau is large, and so loses small
objects or keeps false ones. With two labels there is a way around: the most probable labelling is
the sign of the log-odds after total-variation smoothing (Chambolle 2005), which is convex.
"""

import math

import numpy as np

from moepcli.arrays import Floats
from moepcli.runtime.kernels import kernel
from moepcli.tasks.video.field.flow import Flow
from moepcli.tasks.video.filters import f32, side_of

_USUAL_SIDE = 200  # pixels; the picture for which a bond is tau
_SWEEPS = 12  # before and again after the frames hear from each other
_WEAKEST_BOND = 0.15  # of tau, across the sharpest edge: enough to erase a speck of two pixels
_EDGE_LEVELS, _EDGE_DEVIATIONS = 8.0, 2.5  # the step that halves a bond
_CHROMA_WEIGHT = 4.0
_BOND_IN_TIME = 0.1  # of tau, for a pixel that does not change
_CHANGE_LEVELS = 10.0


def smooth(
    log_odds: Floats,
    frames: Floats,
    backgrounds: Floats,
    slope_spread: Floats,
    coupling: float,
    *,
    in_time: bool,
) -> None:
    """Apply the field to (frames, rows, cols) of log-odds, in place."""
    bonds = np.zeros((2, *log_odds.shape[1:]), np.float32)
    flows = []
    # An outline grows more slowly than the area that it holds, so larger pictures need more.
    scale = math.sqrt(side_of(frames) / _USUAL_SIDE)
    weakest, strongest = f32(_WEAKEST_BOND * coupling), f32(max(scale, _WEAKEST_BOND) * coupling)
    for picture, frame, background in zip(log_odds, frames, backgrounds, strict=True):
        _bond(frame, background, slope_spread, weakest, strongest, bonds)
        flows.append(Flow(bonds))
        flows[-1].advance(picture, _SWEEPS)
    if in_time:
        beliefs = log_odds.reshape(len(frames), -1)
        luma = frames.reshape(len(frames), -1)
        _exchange(beliefs.copy(), luma, f32(_BOND_IN_TIME * coupling), beliefs)
    for picture, flow in zip(log_odds, flows, strict=True):
        flow.advance(picture, _SWEEPS)


@kernel
def _bond(
    frame: Floats,
    background: Floats,
    spread: Floats,
    weakest: float,
    strongest: float,
    bonds: Floats,
) -> None:
    """Each pixel's bond to the next across and down: weak at an edge that the background lacks."""
    planes, rows, cols = frame.shape
    seen, new = np.empty(cols, np.float32), np.empty(cols, np.float32)
    for down in range(2):
        across = 1 - down
        for row in range(rows - down):
            for col in range(cols):
                seen[col] = new[col] = 0
            for plane in range(planes):
                weight = f32(_CHROMA_WEIGHT if plane else 1.0)
                here, there = frame[plane, row], frame[plane, row + down, across:]
                back, back_there = background[plane, row], background[plane, row + down, across:]
                for col in range(cols - across):
                    step = there[col] - here[col]
                    unexplained = step - (back_there[col] - back[col])
                    seen[col] += weight * step * step
                    new[col] += weight * unexplained * unexplained
            target, noise = bonds[down, row], spread[row]
            for col in range(cols - across):
                usual = f32(_EDGE_LEVELS**2) + f32(_EDGE_DEVIATIONS**2) * noise[col]
                flatness = usual / (usual + min(seen[col], new[col]))
                target[col] = weakest + (strongest - weakest) * flatness


@kernel
def _exchange(beliefs: Floats, frames: Floats, tau: float, log_odds: Floats) -> None:
    """Pass each pixel's belief to the frames before and after, as far as its luma is unchanged."""
    usual = f32(_CHANGE_LEVELS**2)
    for index in range(1, len(beliefs)):
        earlier, later = log_odds[index - 1], log_odds[index]
        for i in range(len(later)):
            change = frames[index, i] - frames[index - 1, i]
            bond = tau * usual / (usual + change * change)
            earlier[i] += min(max(beliefs[index, i], -bond), bond)
            later[i] += min(max(beliefs[index - 1, i], -bond), bond)
