"""Arrays as pictures embedded in the page, within a budget of bytes."""

import base64
import io
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from PIL import Image as Pillow

from moepcli.arrays import Array, Floats, Labels
from moepcli.report.sampling import STUCK

# Base64 makes this 4 MB, which leaves 1 MB for the charts and the text.
PAGE_BYTES = 3_000_000
_JPEG_QUALITIES = (90, 70, 50)  # below these, halving the size looks better
_TRIAL_STEP, _TRIAL_SLACK = 16, 1.3  # rows that lie apart compress less well
_RANGE_SAMPLE = 50_000  # values of each picture from which its percentiles are taken
_MISSING = (96, 100, 108)
_REFILLED = (0, 224, 208)
_NARROW_TO_WIDE = np.array([(24, 18, 62), (146, 42, 112), (238, 104, 52), (250, 238, 128)])


@dataclass(frozen=True)
class Image:
    uri: str
    width: int
    height: int


def data_uri(media_type: str, content: bytes) -> str:
    return f"data:{media_type};base64,{base64.b64encode(content).decode('ascii')}"


def embed(rgb: Labels, among: int) -> Image:
    """One `among` so many pictures: lossless if that fits its share of the page, else JPEG."""
    is_grey = bool((rgb == rgb[..., :1]).all())
    picture = Pillow.fromarray(rgb[..., 0] if is_grey else rgb)
    room, qualities = PAGE_BYTES // among, list(_JPEG_QUALITIES)
    content, kind = _lossless(picture, room), "png"
    while content is None or len(content) > room:
        content, kind = _encoded(picture, "jpeg", quality=qualities[0]), "jpeg"
        if len(qualities) > 1:
            del qualities[0]
        else:
            picture = picture.reduce(2)
    return Image(data_uri(f"image/{kind}", content), rgb.shape[1], rgb.shape[0])


def _lossless(picture: Pillow.Image, room: int) -> bytes | None:
    """None if some of its rows show that it is far from fitting. Compressing noise is slow."""
    width, height = picture.size
    if width * height > room and height > 4 * _TRIAL_STEP:
        rows = picture.resize((width, height // _TRIAL_STEP), Pillow.Resampling.NEAREST)
        if _TRIAL_STEP * len(_encoded(rows, "png", compress_level=1)) > _TRIAL_SLACK * room:
            return None
    return _encoded(picture, "png", compress_level=1)


def _encoded(picture: Pillow.Image, kind: str, **settings: int) -> bytes:
    buffer = io.BytesIO()
    picture.save(buffer, kind, **settings)
    return buffer.getvalue()


def value_range(pictures: Iterable[Array], clip: float = 1.0) -> tuple[float, float]:
    """From the percentile `clip` to 100 - `clip`; never empty."""
    values = np.concatenate([p.ravel()[:: 1 + p.size // _RANGE_SAMPLE] for p in pictures])
    values = values[np.isfinite(values)]
    low, high = np.percentile(values, [clip, 100 - clip]) if values.size else (0, 1)
    return float(low), float(high if high > low else low + max(abs(low), 1))


def stretched(picture: Array, low: float | Floats, high: float | Floats) -> Labels:
    """Grey or colour values as RGB, black at `low` and white at `high`."""
    picture = np.atleast_3d(picture).astype(np.float64)
    return _as_rgb((picture - low) / (high - low))


def signed(noise: Array, full: float) -> Labels:
    """Positive yellow and negative blue, as in the paper, at full strength from `full` up."""
    level = (np.atleast_3d(noise).mean(axis=2, keepdims=True) / (full or 1)).clip(-1, 1)
    return _as_rgb(np.where(level > 0, level * (1, 0.9, 0), -level * (0.15, 0.45, 1)))


def _as_rgb(shares: Floats) -> Labels:
    levels = np.rint(np.nan_to_num(shares).clip(0, 1) * 255).astype(np.uint8)
    rgb: Labels = np.where(np.isnan(shares).any(axis=2, keepdims=True), _MISSING, levels)
    return rgb.astype(np.uint8)


def _values_in(labels: Iterable[Array]) -> list[int]:
    return sorted({int(value) for picture in labels for value in np.unique(picture)})


class LabelColours:
    """Noise components from dark (narrowest) to bright (widest)."""

    def __init__(self, labels: Iterable[Array]) -> None:
        count = max((value for value in _values_in(labels) if value != STUCK), default=0)
        self._table = np.full((256, 3), _MISSING, np.uint8)
        self._table[STUCK] = _REFILLED
        places = np.linspace(0, len(_NARROW_TO_WIDE) - 1, count)
        for channel, stops in enumerate(_NARROW_TO_WIDE.T):
            self._table[1 : count + 1, channel] = np.interp(places, range(len(stops)), stops)

    def paint(self, labels: Array) -> Labels:
        rgb: Labels = self._table[np.atleast_3d(labels).max(axis=2).astype(np.uint8)]
        return rgb

    def legend(self, labels: Iterable[Array]) -> list[tuple[str, str]]:
        """The name and CSS colour of each label in these pictures."""
        names = {0: "not observed", STUCK: "stuck or dead, refilled"}
        return [
            (names.get(value, f"component {value}"), "#" + self._table[value].tobytes().hex())
            for value in _values_in(labels)
        ]
