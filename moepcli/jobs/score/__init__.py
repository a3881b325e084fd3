"""`score`: open a result and its truth, pair what they hold, and measure it."""

from moepcli.jobs.score.files import ScoreOptions, score_files
from moepcli.jobs.score.sides import Side

__all__ = ["ScoreOptions", "Side", "score_files"]
