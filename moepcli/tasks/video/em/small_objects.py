"""Labelling small objects at full size, where frames are modelled at a fraction of it."""

from dataclasses import dataclass

import numpy as np

from moepcli.arrays import Array, Floats, Mask
from moepcli.tasks.video.em.labelling import PixelMaps, label_frames
from moepcli.tasks.video.em.mixture import ClipNoise
from moepcli.tasks.video.image.filters import dilate, enlarge, gradients, repeat
from moepcli.tasks.video.image.levels import Levels, brightness
from moepcli.tasks.video.image.regions import boxed_regions
from moepcli.tasks.video.mrf.outline import trim
from moepcli.tasks.video.sample import FrameSample
from moepcli.tasks.video.settings import SETTINGS

_MARGIN = 2  # modelled pixels around a candidate


@dataclass(frozen=True)
class FullSize:
    """The same mixture and field for a frame's own pixels."""

    levels: Levels
    noise: ClipNoise
    detail: Floats | None
    grain: Floats
    tau: float

    def relabel(
        self, mask: Mask, pixels: Array, background: Floats, squares: Floats, log_odds: Floats
    ) -> None:
        """Redraw `mask` around each small group of modelled pixels that speak for an object."""
        speaking = (squares > SETTINGS.small_change**2) | (log_odds > 0)
        regions, boxes = boxed_regions(dilate(speaking, _MARGIN))
        areas = np.bincount(regions[speaking], minlength=len(boxes) + 1)
        least, most = SETTINGS.small_areas
        small = np.flatnonzero((areas >= least) & (areas <= most))
        factor = self.levels.factor
        for number in small[np.argsort(-areas[small], kind="stable")][: SETTINGS.most_small]:
            box = boxes[number - 1]
            rows, cols = (slice(part.start * factor, part.stop * factor) for part in box)
            found = self._label(pixels, background, box, (rows, cols))
            np.copyto(
                mask[rows, cols], found, where=repeat(regions[box] == number, factor, found.shape)
            )

    def _label(
        self, pixels: Array, coarse: Floats, box: tuple[slice, slice], place: tuple[slice, slice]
    ) -> Mask:
        factor, frame = self.levels.factor, self.levels.full_planes(pixels[place])
        background = enlarge(coarse[:, box[0], box[1]], factor, frame.shape[1:])
        if self.detail is not None:
            background += self.detail[:, place[0], place[1]] * brightness(background)
        background = np.ascontiguousarray(background)
        np.copyto(frame, background, where=np.isnan(frame))
        variance = repeat(self.noise.variance[:, box[0], box[1]], factor, frame.shape)
        variance = np.ascontiguousarray(variance + self.grain[:, None, None])
        # An object must pay for its whole outline, also where the box cuts through a wave.
        (rows, cols), border = coarse.shape[1:], np.zeros_like(frame[0])
        border[0] -= self.tau * (box[0].start > 0)
        border[-1] -= self.tau * (box[0].stop < rows)
        border[:, 0] -= self.tau * (box[1].start > 0)
        border[:, -1] -= self.tau * (box[1].stop < cols)
        log_odds, _ = label_frames(
            self.noise, frame[None], background[None], self.tau, [PixelMaps(variance)], bias=border
        )
        trim(log_odds[0], frame, background)
        return np.asarray(log_odds[0] > 0)


def grain_of(sample: FrameSample, detail: Floats | None, foreground: Mask) -> Floats:
    """The variance, for each plane of one, that neither the shrunk frame nor `detail` holds."""
    if detail is None:
        return np.zeros(4, np.float32)
    levels, index = sample.levels, min(sample.originals, key=lambda i: foreground[i].sum())
    smooth = levels.enlarged(sample.planes[index])
    lost = levels.full_planes(sample.originals[index]) - smooth - detail * brightness(smooth)
    hidden = repeat(foreground[index] | sample.missing[index], levels.factor, lost.shape)
    lost[:, hidden] = 0
    lost = np.nan_to_num(lost, copy=False)
    luma, chroma = np.square(lost[0]).sum(), np.square(lost[1:]).sum() / 2
    slopes = np.square(gradients(lost[0])).sum() / 2
    return np.array([luma, luma, chroma, slopes], np.float32) / max(int((~hidden).sum()), 1)
