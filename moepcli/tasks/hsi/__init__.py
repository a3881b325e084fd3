"""Restoring hyperspectral cubes."""

from moepcli.tasks.hsi.api import CubeResult, denoise_hsi

__all__ = ["CubeResult", "denoise_hsi"]
