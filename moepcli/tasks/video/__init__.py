"""Background subtraction: a mask and a clean background for each frame of a clip."""

from moepcli.tasks.video.api import VideoResult, subtract_background

__all__ = ["VideoResult", "subtract_background"]
