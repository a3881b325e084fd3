"""Fitting the work into `--memory`: how far frames are shrunk, and how many are held at once."""

from dataclasses import dataclass
from typing import Self

from moepcli.tasks.video.image.levels import SMALLEST_SIDE, reduction
from moepcli.tasks.video.settings import SETTINGS

# Bytes, from traced runs. A value is one channel of one pixel.
_PER_SAMPLED_VALUE, _PER_SAMPLED_PIXEL = 14, 14
_PER_FULL_VALUE = 32  # the originals, the detail and one frame's outputs, beside either stage
_PER_RUN_VALUE, _PER_RUN_PIXEL = 6, 36
_PER_MODEL_VALUE, _PER_MODEL_PIXEL = 28, 56  # of a mosaic that the camera may come back to
_FOR_MIXTURE, _PER_PAIR = 12 << 20, 12_000  # the M-step's pixels, and two frames' distances
_PIXELS_PER_RUN = 1 << 22


@dataclass(frozen=True)
class Budget:
    """`run` frames are labelled together, and `workers` such runs side by side.

    `needed` is the bytes that the plan takes, and `coarser` whether memory chose its factor. The
    field couples the frames of a run, so only `workers` may depend on the number of threads.
    `is_limited` says whether more memory could give other masks.
    """

    factor: int
    run: int
    workers: int
    needed: int
    coarser: bool
    is_limited: bool

    @classmethod
    def plan(
        cls,
        shape: tuple[int, int, int],
        sampled: int,
        memory: int | None,
        threads: int,
        moves: bool,
    ) -> Self:
        """For a fit to `sampled` frames, on mosaics if the camera `moves`."""
        rows, cols, channels = shape
        pixels = rows * cols
        factor = usual = reduction(shape, SETTINGS.most_pixels)
        run = usual_run = min(max(_PIXELS_PER_RUN // pixels, 2), SETTINGS.longest_run)
        fixed = _PER_FULL_VALUE * channels * pixels
        least = fixed + max(_FOR_MIXTURE, _PER_PAIR * sampled**2) * bool(sampled)

        modelled = int(pixels * SETTINGS.largest_mosaic) if moves else pixels
        held = moves * SETTINGS.held_models * (_PER_MODEL_VALUE * channels + _PER_MODEL_PIXEL)

        def fitting(factor: int) -> int:
            each = _PER_SAMPLED_VALUE * channels + _PER_SAMPLED_PIXEL
            return least + (sampled * each + held) * modelled // factor**2

        def streaming(run: int, workers: int) -> int:
            each = _PER_RUN_VALUE * channels * pixels + _PER_RUN_PIXEL * modelled // factor**2
            return fixed + held * modelled // factor**2 + (workers + 1) * run * each

        workers = threads
        if memory is not None:
            # Shrinking further cannot help once the frames themselves take most of the memory.
            most = max(memory, least + least // 4)
            while fitting(factor) > most and min(rows, cols) // (factor + 1) >= SMALLEST_SIDE:
                factor += 1
            while streaming(run, 1) > memory and run > 1:
                run -= 1
            while streaming(run, workers) > memory and workers > 1:
                workers -= 1
        needed = max(fitting(factor), streaming(run, workers))
        return cls(
            factor, run, workers, needed, factor > usual, (factor, run) != (usual, usual_run)
        )
