"""Cut the sample scene from the copy of Indian Pines that `tensorly` ships.

    pip install tensorly && python sample_data/indian_pines/cut.py

That copy went through a conversion of line ends, which turned every byte 13 into 10. In a value's
high byte this took 768 off the value; `undo_line_ends` gives it back.
"""

from pathlib import Path

import numpy as np
from tensorly.datasets import load_indian_pines

ROWS, COLS = slice(0, 86), slice(0, 86)
LINE_FEED, CARRIAGE_RETURN = 10, 13
LOSS = (CARRIAGE_RETURN - LINE_FEED) * 256
ROUNDS = 8
HEADER = """\
ENVI
description = {{
  Indian Pines, AVIRIS, 12 June 1992: the top left corner of the 200-band scene.
  Values that a conversion of line ends had lowered by 768 are repaired.
  Baumgardner, Biehl and Landgrebe, doi:10.4231/R7RX991C, CC BY 3.0.}}
samples = {cols}
lines = {rows}
bands = {bands}
header offset = 0
file type = ENVI Standard
data type = 12
interleave = bsq
byte order = 0
sensor type = AVIRIS
wavelength units = Nanometers
wavelength = {{
 {wavelengths}}}
"""


def undo_line_ends(spectra):
    """Pixels x bands, with 768 added to each value whose high byte was 13 before it became 10.

    Of the two readings of a suspect value, take the one nearer to what the pixel's other bands
    predict by linear regression. The first guess uses only the bands that are not suspect.
    """
    suspect = spectra >> 8 == LINE_FEED
    mended = spectra + LOSS * (suspect & (_from_sound_bands(spectra, suspect) > spectra + LOSS / 2))
    for _ in range(ROUNDS):
        mean, precision = mended.mean(0), np.linalg.inv(np.cov(mended.T))
        for band in np.flatnonzero(suspect.any(0)):
            error = (mended - mean) @ precision[band] / precision[band, band]
            is_low = mended[:, band] - error > spectra[:, band] + LOSS / 2
            mended[:, band] = spectra[:, band] + LOSS * (suspect[:, band] & is_low)
    return mended


def _from_sound_bands(spectra, suspect):
    """Each band's regression on the bands with no suspect value, fitted to its own sound values."""
    predictors = np.c_[spectra[:, ~suspect.any(0)], np.ones(len(spectra))]
    predicted = spectra.astype(float)
    for band in np.flatnonzero(suspect.any(0)):
        sound = ~suspect[:, band]
        predicted[:, band] = (
            predictors @ np.linalg.lstsq(predictors[sound], spectra[sound, band])[0]
        )
    return predicted


def main() -> None:
    scene = load_indian_pines()
    whole = np.asarray(scene.tensor).astype(np.int64)
    mended = undo_line_ends(whole.reshape(-1, whole.shape[2])).reshape(whole.shape)
    cube = mended[ROWS, COLS].astype("<u2")
    rows, cols, bands = cube.shape
    values = [f"{wavelength:g}" for wavelength in scene.ticks[1]]
    wavelengths = ",\n ".join(", ".join(values[i : i + 10]) for i in range(0, bands, 10))
    header = HEADER.format(rows=rows, cols=cols, bands=bands, wavelengths=wavelengths)
    folder = Path(__file__).parent
    (folder / "indian_pines.hdr").write_text(header, encoding="ascii")
    (folder / "indian_pines.img").write_bytes(cube.transpose(2, 0, 1).tobytes())


if __name__ == "__main__":
    main()
