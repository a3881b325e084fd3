"""The register of effects. Each finder returns those of its kind that the data show."""

from moepcli.tasks.hsi.effects.backfit import Finder
from moepcli.tasks.hsi.effects.patterns.banding import find_banding
from moepcli.tasks.hsi.effects.patterns.jitter import find_jittering_wave
from moepcli.tasks.hsi.effects.patterns.waves import find_waves
from moepcli.tasks.hsi.effects.pixels.flicker import find_flicker
from moepcli.tasks.hsi.effects.pixels.hot import find_hot_pixels

BEFORE_FIT: list[Finder] = [find_hot_pixels, find_banding, find_waves, find_jittering_wave]
"""These need no fit, so what they find stays out of the basis."""

AFTER_FIT: list[Finder] = [find_flicker]
"""These are given the fit, once the stripes are out."""
