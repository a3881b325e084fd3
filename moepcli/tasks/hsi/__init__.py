"""Restoring hyperspectral cubes."""

from moepcli.tasks.hsi.in_memory import CubeResult, denoise_hsi

__all__ = ["CubeResult", "denoise_hsi"]
