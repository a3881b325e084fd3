"""The cards that the reader steps through: false colour, and many single bands."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image as Pillow

from moepcli.arrays import Floats, Labels
from moepcli.report.cube_preview import CubePreview
from moepcli.report.images import Image, LabelColours, data_uri, embed, stretched, value_range

_MARGIN = 0.15  # of the restored band's range, beyond each end, so that the input's noise shows
_PICTURES_PER_CARD = 3.6  # the labels compress to little more than half a picture
_THINNED_ABOVE, _NOISE_SAMPLE = 40_000, 20_000  # pixels that are enough to set a contrast
_SHOWN_PERCENTILE = 99  # of the noise's sizes; larger ones are drawn black or white
_COLOUR_CARDS = 2  # false colour takes the room of two


def cards(preview: CubePreview, bands: Sequence[int]) -> list[dict[str, Any]]:
    """False colour, then each of these kept bands."""
    among = round(_PICTURES_PER_CARD * (len(bands) + _COLOUR_CARDS))
    slots = [preview.kept_bands.index(band) for band in bands]
    used = [np.flatnonzero(np.bincount(preview.labels[slot].ravel())) for slot in slots]
    colours = LabelColours(used)
    return [
        _colour_card(preview, among // _COLOUR_CARDS),
        *(
            _band_card(preview.pictures[:, slot], among)
            | _labels(preview.labels[slot], colours)
            | {"legend": colours.legend([values])}
            for slot, values in zip(slots, used, strict=True)
        ),
    ]


def _colour_card(preview: CubePreview, among: int) -> dict[str, Any]:
    slots = [preview.kept_bands.index(band) for band in preview.colour_bands]
    original, restored = np.moveaxis(preview.pictures[:, slots], 1, -1)
    low, high = np.transpose([value_range([restored[..., channel]]) for channel in range(3)])
    noise = (original - restored) / (high - low)
    full = _reach(noise)
    return {
        "note": "Red, green and blue are bands {}, {} and {}.".format(*preview.colour_bands),
        "original": embed(stretched(original, low, high), among),
        "restored": embed(stretched(restored, low, high), among),
        "noise": embed(stretched(noise, -full, full), among),
        "noise_note": f"Mid-grey is zero; the contrast is {_short(0.5 / full)} times the scene's.",
    }


def _band_card(pair: Floats, among: int) -> dict[str, Any]:
    original, restored = pair
    low, high = value_range([restored[::2, ::2] if restored.size > _THINNED_ABOVE else restored])
    low, high = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
    noise = original - restored
    full = _reach(noise)
    scale = f"Mid-grey is zero, and black and white are \N{PLUS-MINUS SIGN}{_short(full)}"
    return {
        "note": f"Black is {_short(low, 4)}, white {_short(high, 4)}.",
        "original": embed(_grey(original, low, high), among),
        "restored": embed(_grey(restored, low, high), among),
        "noise": embed(_grey(noise, -full, full), among),
        "noise_note": (
            f"{scale}: {_short((high - low) / (2 * full))} times the scene's contrast."
            if (np.abs(noise) > 0).any()
            else "Nothing was removed here."
        ),
    }


def _grey(picture: Floats, low: float, high: float) -> Labels:
    """As `stretched`, in one channel unless missing values need their colour."""
    if np.isnan(picture).any():
        return stretched(picture, low, high)
    levels = (picture - np.float32(low)) / np.float32(high - low) * 255 + 0.5
    return np.asarray(levels.clip(0, 255), np.uint8)[..., None]


def _labels(labels: Labels, colours: LabelColours) -> dict[str, Image | None]:
    """A PNG with a palette, as a lossy picture would not match its legend."""
    if not labels.any():
        return {"labels": None}
    present = np.bincount(labels.ravel()) > 0
    picture = Pillow.fromarray((present.cumsum() - 1).astype(np.uint8)[labels])
    picture.putpalette(colours.paint(np.flatnonzero(present)[None]).tobytes())
    picture.save(content := io.BytesIO(), "png", compress_level=3)
    return {"labels": Image(data_uri("image/png", content.getvalue()), *picture.size)}


def _reach(noise: Floats) -> float:
    """The size that all but the largest noise stays within. Sparse noise sets it too."""
    sizes = np.abs(noise.ravel()[:: 1 + noise.size // _NOISE_SAMPLE])
    sizes = sizes[sizes > 0]
    return float(np.percentile(sizes, _SHOWN_PERCENTILE)) if sizes.size else 1.0


def _short(value: float, digits: int = 2) -> str:
    """So many significant digits, with no exponent for ordinary sizes."""
    return f"{float(f'{value:.{digits}g}'):g}"
