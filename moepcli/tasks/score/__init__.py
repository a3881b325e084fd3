"""Measures of a cube, a set of masks or a set of pictures against its truth."""

from moepcli.tasks.score.api import score

__all__ = ["score"]
