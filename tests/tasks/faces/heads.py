"""Small renderings of the sample's head, whose truth is known."""

from functools import cache

import numpy as np

from moepcli import model_faces
from sample_data.faces.render import render


@cache
def head(count=24, shape=(40, 32), colour=False, seed=0):
    """The rendering, and its photographs as a camera would store them."""
    rendering = render(count, shape, colour=colour, seed=seed)
    return rendering, np.rint(rendering.photos).astype(np.uint8)


@cache
def fitted_head():
    return model_faces(head()[1])
